"""Turning only the outermost kernel into machine code. Internal.

By itself numba optimises and assembles every function, together with a copy of all that it calls,
so a small one deep in a chain of calls is compiled many times over. Here a kernel that another one
calls stays as LLVM code. The kernel that Python calls is then optimised once, as a whole program,
which also lets the constant sizes of arrays reach the loops over them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from llvmlite.binding import Linkage, create_new_module_pass_manager  # type: ignore[import-untyped]
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

# Passes for what no kernel has: with blocks, closures, comprehensions, and array expressions.
_UNUSED = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
    typed_passes.DumpParforDiagnostics,
)


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Only shrink them. The full passes would be repeated when the whole is optimised."""
        module.data_layout = self._codegen._data_layout
        passes = create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())


class _Part(_Library):
    """Code that is only linked into other code. What it calls is left for the whole to link."""

    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Library):
    """Code that Python calls. Nothing else calls its parts, so LLVM may change them freely."""

    def finalize(self) -> None:
        """LLVM links only what is already called, so each part must follow all its callers."""
        callees_first: dict[Any, None] = {}

        def visit(libraries: list[Any]) -> None:
            for library in libraries:
                if library not in callees_first:
                    visit(library._linking_libraries if isinstance(library, _Part) else [])
                    callees_first[library] = None

        visit(self._linking_libraries)
        self._linking_libraries: list[Any] = [*reversed(callees_first)]
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        # What should be vectors is written as `Lanes`, and the other loops are too short to gain.
        passes, builder = self._codegen._module_pass_manager(opt=2, loop_vectorize=False)
        passes.run(self._final_module, builder)


class _LeanCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [(step, why) for step, why in pipeline.passes if step not in _UNUSED]
        pipeline.finalize()
        return [pipeline]


class _PartCompiler(_LeanCompiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        state.library = _Part(state.targetctx.codegen(), function.__qualname__)
        result, key = super().compile_extra(function), object()
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)

    def define_pipelines(self) -> Any:
        """Flags that are set this late do not reach numba's own functions, which compile once."""
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
        return super().define_pipelines()


class _WholeCompiler(_LeanCompiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _PartDispatcher(CPUDispatcher):  # type: ignore[misc]
    def add_overload(self, result: Any) -> None:
        """Python cannot call it, so it is only noted for the type checker."""
        self.overloads[tuple(result.signature.args)] = result


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A compiled function, with a second form for the kernels that call it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options, pipeline_class=_WholeCompiler)

    @cached_property
    def _as_part(self) -> Any:
        options = self.targetoptions
        return _PartDispatcher(self.py_func, targetoptions=options, pipeline_class=_PartCompiler)

    @property
    def _numba_type_(self) -> Any:
        return self._as_part._numba_type_
