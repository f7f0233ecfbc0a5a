"""How numerical kernels are compiled, cached and spread over cores. Internal."""

import hashlib
import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numba import float64, types
from numba.core import cgutils, event
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

from skyledger.kernel_cache import attach_cache
from skyledger.kernel_linking import Kernel
from skyledger.precompiling import listed_kernels, name_of, start_helpers

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

# NaN and infinity keep their meaning: they mark absent measurements and failed propagations.
_FAST_MATH = {"contract", "arcp", "nsz"}
_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": _FAST_MATH,
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, release the GIL while it runs, and cache it on disk.

    It counts no references, so slices and calls are free. It can make only `local_array`s, and has
    no closures or comprehensions.
    """
    return _compile(function, allocates=False)


def allocating_kernel(function: _Function) -> _Function:
    """Like `kernel`, for one that makes arrays on the heap, or is handed an array by another."""
    return _compile(function, allocates=True)


if TYPE_CHECKING:

    def local_array(*shape: int) -> NDArray[np.float64]: ...

else:

    @intrinsic(prefer_literal=True)
    def local_array(_, *shape):
        """Floats on the stack, not initialised, that last until the calling kernel returns.

        Each size must be a constant, and not an expression.
        """
        if not all(isinstance(size, types.IntegerLiteral) for size in shape):
            return None
        sizes, kind = [size.literal_value for size in shape], types.Array(float64, len(shape), "C")

        def generate(context, builder, *_):
            data = cgutils.alloca_once(builder, context.get_data_type(float64), math.prod(sizes))
            array, number = context.make_array(kind)(context, builder), cgutils.intp_t
            strides = [number(8 * math.prod(sizes[axis + 1 :])) for axis in range(len(sizes))]
            populate_array(array, data, [*map(number, sizes)], strides, 8, None)
            return array._getvalue()

        return kind(types.StarArgTuple.from_types(shape)), generate


def _compile(function: _Function, allocates: bool) -> _Function:
    compiled = Kernel(function, _OPTIONS | {"_nrt": allocates})
    attach_cache(compiled, _source_digest(function.__module__))
    return cast(_Function, compiled)


@cache
def _source_digest(module_name: str) -> str:
    """Digest a module's source, and the kernels and constants that it takes from other modules."""
    module = sys.modules[module_name]
    names = list(vars(module).values())
    called = {value.py_func.__module__ for value in names if isinstance(value, Dispatcher)}
    # A kernel may also be called through its module's name.
    whole = [value for value in names if isinstance(value, ModuleType)]
    called |= {value.__name__ for value in whole if value.__name__.startswith("skyledger.")}
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes() + _constants(module))
    for name in sorted(called - {module_name}):
        digest.update(_source_digest(name).encode())
    return digest.hexdigest()


def _constants(module: ModuleType) -> bytes:
    named = [(name, value) for name, value in vars(module).items() if name.isupper()]
    numbers = [(name, value) for name, value in named if isinstance(value, int | float)]
    arrays = [value.tobytes() for _, value in named if isinstance(value, np.ndarray)]
    return b"".join([repr(numbers).encode(), *arrays])


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    say: Callable[[str], object] | None = None
    said = helped = False

    def on_start(self, compilation: Any) -> None:
        name = name_of(compilation.data["dispatcher"].py_func)
        if self.say and not self.helped and name in dict(listed_kernels()):
            self.helped = True
            start_helpers(thread_count())
        if self.say and not self.said:
            self.said = True
            self.say("Compiling the numerical kernels: this happens once, in about a minute.")

    def on_end(self, _: object) -> None:
        return


_first_compilation = _FirstCompilation()
event.register("numba:compile", _first_compilation)


def announce_compilation(say: Callable[[str], object]) -> None:
    """If a kernel is not in the cache, tell the user once, and compile the rest on all cores."""
    _first_compilation.say = say


@cache
def thread_count() -> int:
    """The cores that this process may use; ``SKYLEDGER_THREADS`` overrides it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, int(os.environ.get("SKYLEDGER_THREADS") or cores or 1))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count() - 1, thread_name_prefix="kernel")


def _start_afresh() -> None:
    """A forked child has none of its parent's threads, and leaves announcements to the parent."""
    _pool.cache_clear()
    _first_compilation.say = None


os.register_at_fork(after_in_child=_start_afresh)


def in_parallel(work: Callable[[int, int], _Result], count: int, chunk: int) -> list[_Result]:
    """The results of ``work(start, stop)`` over ``range(count)`` in chunks, made on all cores.

    The chunks do not depend on the number of cores, so neither do the results. The caller takes
    chunks too, so it never waits for a thread that has yet to wake.
    """
    starts = range(0, count, chunk)
    waiting, results = iter(starts), dict[int, _Result]()

    def take_chunks() -> None:
        for start in waiting:
            results[start] = work(start, min(start + chunk, count))

    others = [_pool().submit(take_chunks) for _ in range(min(thread_count(), len(starts)) - 1)]
    try:
        take_chunks()
    finally:
        for other in others:
            if not other.cancel():
                other.result()
    return [results[start] for start in starts]
