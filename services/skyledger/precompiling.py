"""Compiling ahead, on the other cores, the kernels that a first run is about to need. Internal.

``kernels.txt`` lists them in order of first use, with their arguments' types; ``make kernels``
writes it. It is only a hint: a kernel that it lacks or has wrong is compiled when it is called.
``python -m skyledger.precompiling 0.5`` goes round the list from half way, and takes each that no
other process is compiling.
"""

import atexit
import json
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from numba import types

from skyledger.garbage import collecting_rarely
from skyledger.kernel_cache import is_claimed

KERNEL_LIST = Path(__file__).with_name("kernels.txt")
_MOST_PROCESSES = 6  # more would only wait for the largest kernel


def name_of(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__name__}"


def describe_type(kind: Any) -> Any:
    """A numba type as JSON: a scalar's name, or a list that begins with the kind of container."""
    if isinstance(kind, types.Array):
        return ["array", str(kind.dtype), kind.ndim, kind.layout, not kind.mutable]
    if isinstance(kind, types.BaseTuple):
        named = isinstance(kind, types.BaseNamedTuple)
        return [name_of(kind.instance_class) if named else "tuple", *map(describe_type, kind)]
    return str(kind)


def read_type(described: Any) -> Any:
    match described:
        case ["array", scalar, dimensions, layout, read_only]:
            return types.Array(read_type(scalar), dimensions, layout, read_only)
        case [name, *members]:
            named = None if name == "tuple" else find(name)
            return types.BaseTuple.from_types([read_type(member) for member in members], named)
    return types.boolean if described == "bool" else getattr(types, described)


def find(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)


@cache
def listed_kernels() -> list[tuple[str, Any]]:
    lines = (line.partition(" ") for line in KERNEL_LIST.read_text().splitlines())
    return [(name, json.loads(arguments)) for name, _, arguments in lines]


def start_helpers(cores: int) -> None:
    """One on each other core. They end with this process, which meets the kernels in order.

    Each process compiles for itself all that its kernels call. Neighbours in the list call much the
    same, so each helper gets a stretch of its own.
    """
    count, quiet = min(cores, _MOST_PROCESSES), subprocess.DEVNULL
    with suppress(OSError):
        for share in range(1, count):
            command = [sys.executable, "-P", "-m", __name__, str(share / count)]
            helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            atexit.register(helper.wait)
            atexit.register(helper.kill)


@collecting_rarely()
def main(fraction: float = 0.0) -> None:
    parent, kernels = os.getppid(), listed_kernels()
    place = round(fraction * len(kernels))
    for name, arguments in kernels[place:] + kernels[:place]:
        with suppress(Exception):  # the list is out of date, or there is no cache to fill
            kernel = find(name)
            if not is_claimed(kernel):
                kernel.compile(tuple(map(read_type, arguments)))
        if os.getppid() != parent:
            return


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
