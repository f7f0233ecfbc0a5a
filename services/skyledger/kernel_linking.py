"""Turning only the outermost kernel into machine code. Internal.

By itself numba optimises and assembles every function, together with a copy of all that it calls,
so a small one deep in a chain of calls is compiled many times over. Here a kernel that another one
calls stays as LLVM code. The kernel that Python calls is then optimised once, as a whole program,
which also lets the constant sizes of arrays reach the loops over them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from llvmlite.binding import Linkage  # type: ignore[import-untyped]
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """Code that is only linked into other code."""

    def _optimize_final_module(self) -> None:
        return

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(JITCodeLibrary):  # type: ignore[misc]
    """Code that Python calls. Nothing else calls its parts, so LLVM may change them freely."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _PartCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        state.flags.no_compile = state.flags.no_cpython_wrapper = True
        state.library = _Part(state.targetctx.codegen(), function.__qualname__)
        result, key = super().compile_extra(function), object()
        state.targetctx.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


class _WholeCompiler(Compiler):  # type: ignore[misc]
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
