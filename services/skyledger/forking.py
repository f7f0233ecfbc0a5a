"""Python work on another core, in a forked copy of this process. Internal.

Kernels release the interpreter, so threads serve for them. Reading and writing files do not.
"""

import fcntl
import io
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, NoReturn, TypeVar

import numpy as np

from skyledger.compiled import thread_count
from skyledger.model.errors import SkyledgerError

_Item = TypeVar("_Item")

_ITEMS_PER_PARCEL = 200
_PIPE_BYTES = 1 << 20  # how far the child may run ahead; the most that Linux grants by default


@contextmanager
def made_ahead(items: Iterable[_Item]) -> Iterator[Iterator[_Item]]:
    """The items of a lazy iterable, which another process makes while the block goes on.

    Whatever else it changes in memory is lost, and an error that it raises is raised in its place
    among the items. With one core, or on a system where forking is unsafe, there is no other
    process, and each item is made when it is asked for.
    """
    if thread_count() == 1 or sys.platform != "linux":
        yield iter(items)
        return
    reading, writing = os.pipe()
    with suppress(OSError):
        fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    with os.fdopen(reading, "rb") as inlet, os.fdopen(writing, "wb") as outlet:
        try:
            child = os.fork()
        except OSError:  # too little memory, or too many processes
            child = None
        if child is None:
            yield iter(items)
            return
        if child == 0:
            inlet.close()
            _send_all(items, outlet)
        outlet.close()
        try:
            yield _received(inlet)
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Do `work` as `made_ahead` would, and wait for it at the end of the block."""
    with made_ahead(work() for _ in range(1)) as results:
        yield
        list(results)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """numpy's own form of a small array takes several times as long to load."""
        if type(value) is np.ndarray and value.dtype == np.float64:
            return np.ndarray, (value.shape, None, bytearray(value.tobytes()))
        return NotImplemented


def _send_all(items: Iterable[Any], outlet: IO[bytes]) -> NoReturn:
    """Send lists of items, then None or an error. The child never returns to its caller's code."""
    try:
        for parcel in _parcels(items):
            _Pickler(pickled := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(parcel)
            outlet.write(pickled.getbuffer())
            outlet.flush()
    finally:
        os._exit(0)


def _parcels(items: Iterable[Any]) -> Iterator[list[Any] | Exception | None]:
    parcel: list[Any] = []
    ending = None
    try:
        for item in items:
            parcel.append(item)
            if len(parcel) == _ITEMS_PER_PARCEL:
                yield parcel
                parcel = []
    except Exception as error:
        error.add_note(f"In another process:\n{traceback.format_exc()}")
        ending = error
    yield parcel
    yield ending


def _received(inlet: IO[bytes]) -> Iterator[Any]:
    while isinstance(parcel := _next_parcel(inlet), list):
        yield from parcel
    if parcel is not None:
        raise parcel


def _next_parcel(inlet: IO[bytes]) -> Any:
    try:
        return pickle.load(inlet)
    except (EOFError, pickle.UnpicklingError):
        raise SkyledgerError("a second process of this command died, or was killed") from None
