"""The kernels' cache on disk, which several processes fill together. Internal.

It differs from numba's own in three ways. An entry goes stale with the kernels that it calls. Only
one process compiles a kernel, and the others wait and load it. And it may be read-only.
"""

import fcntl
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

from skyledger.garbage import collecting_rarely

_PATIENCE_S = 180.0  # after which the other process is taken to be suspended
_POLL_S = 0.02


class _NamedFolder(caching.UserProvidedCacheLocator):  # type: ignore[misc]
    """``NUMBA_CACHE_DIR``. numba passes over one that it cannot write to, as in a container."""

    def ensure_cache_path(self) -> None:
        if not Path(self.get_cache_path()).is_dir():
            super().ensure_cache_path()


class _Format(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = [_NamedFolder, *caching.CacheImpl._locator_classes[1:]]


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    def _load_index(self) -> Any:
        """That of another version may name types that are gone. It is then as good as empty."""
        try:
            return super()._load_index()
        except (AttributeError, ImportError):
            return {}


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    _impl_class = _Format

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


def attach_cache(dispatcher: Any, source_digest: str) -> None:
    """With no folder to use, the kernel is compiled in each process."""
    with suppress(RuntimeError):
        dispatcher._cache = cache = _Cache(dispatcher.py_func)
        cache._cache_file = _Files(cache.cache_path, cache._impl.filename_base, source_digest)
        compile_alone: Callable[[Any], Any] = dispatcher.compile

        def compile_in_turn(signature: Any) -> Any:
            # Callers are claimed before the kernels that they call, so no two processes deadlock.
            with global_compiler_lock, _claimed(dispatcher, _PATIENCE_S), collecting_rarely():
                return _on_roomy_stack(compile_alone, signature)

        dispatcher.compile = compile_in_turn


def _on_roomy_stack(function: Callable[[Any], Any], argument: Any) -> Any:
    """CPython keeps frames in blocks of 16 KiB, which it maps and unmaps as the depth changes.

    That costs the compiler a twentieth of its time. This frame is declared so large that it gets a
    block of 1 MiB, and half of that is left for the calls below it.
    """
    return function(argument)


_on_roomy_stack.__code__ = _on_roomy_stack.__code__.replace(co_stacksize=1 << 16)


def is_claimed(dispatcher: Any) -> bool:
    """Whether another process is compiling it now."""
    with _claimed(dispatcher, 0.0) as ours:
        return not ours


@contextmanager
def _claimed(dispatcher: Any, patience_s: float) -> Iterator[bool]:
    """Hold the kernel's lock file. Yields False if another process has kept it for that long."""
    deadline, ours = time.monotonic() + patience_s, True
    with ExitStack() as stack:
        with suppress(OSError):  # a read-only folder, or a file system without locks
            path = Path(dispatcher._cache._cache_file._index_path).with_suffix(".lock")
            file = stack.enter_context(path.open("a"))
            while not (ours := _try_lock(file.fileno())) and time.monotonic() < deadline:
                time.sleep(_POLL_S)
        yield ours


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
