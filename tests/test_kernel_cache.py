"""Processes share the work of compiling, and can use a cache that they cannot write to."""

import os
import subprocess
import sys

import numpy as np
from numba import typeof

from skyledger.precompiling import describe_type, find, listed_kernels, read_type

PROGRAM = """
import sys, tempfile
from numba.core import caching
from skyledger.compiled import kernel

def refuse(*_, **__):
    raise OSError(30, "Read-only file system")

if "read-only" in sys.argv:
    tempfile.TemporaryFile = caching.IndexDataCacheFile._open_for_write = refuse

@kernel
def double(x):
    return 2 * x

print(double(1.5 if "float" in sys.argv else 2), len(double.stats.cache_misses))
"""


def test_one_process_compiles_and_the_others_load_even_from_a_read_only_folder(tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM + f"# {tmp_path}\n")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def together(*commands):
        started = [
            subprocess.Popen(
                [sys.executable, program, *words],
                env=environment,
                stdout=subprocess.PIPE,
                text=True,
            )
            for words in commands
        ]
        return [process.communicate()[0].strip() for process in started]

    assert sorted(together([], [])) == ["4 0", "4 1"]
    assert together(["read-only"], ["read-only", "float"]) == ["4 0", "3.0 1"]


RENAMED = """
from typing import NamedTuple
from skyledger.compiled import kernel

class NAME(NamedTuple):
    x: float

@kernel
def first(pair):
    return pair.x

print(first(NAME(1.5)))
"""


def test_a_cache_that_names_a_type_which_is_gone_is_filled_again(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for name in ("Old", "New"):
        (program := tmp_path / "program.py").write_text(RENAMED.replace("NAME", name))
        assert subprocess.check_output([sys.executable, program], env=environment) == b"1.5\n"


def test_types_survive_their_description():
    frozen = np.zeros((2, 3))
    frozen.flags.writeable = False
    kind = typeof(
        (1, 2.0, True, (frozen, frozen), np.zeros((4, 4), np.int32)[::2], np.ones(1, bool))
    )
    assert read_type(describe_type(kind)) == kind


def test_the_list_of_kernels_is_mostly_up_to_date():
    """If not, the first run is slow: `make kernels` mends it."""

    def stands(name, arguments):
        try:
            return find(name).py_func.__code__.co_argcount == len([*map(read_type, arguments)])
        except (ImportError, AttributeError):
            return False

    assert np.mean([stands(*listed) for listed in listed_kernels()]) > 0.75
