"""Work in another process gives what it would have given in this one."""

import os
import signal
import sys
from itertools import count

import numpy as np
import pytest

from skyledger import forking
from skyledger.forking import made_ahead, meanwhile
from skyledger.model.errors import InputError, SkyledgerError

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@pytest.fixture(params=[1, 2])
def cores(request, monkeypatch):
    monkeypatch.setattr(forking, "thread_count", lambda: request.param)
    return request.param if sys.platform == "linux" else 1


def test_items_come_whole_and_in_order(cores):
    arrays = [np.arange(6.0).reshape(2, 3).T, np.empty((0, 4)), np.arange(3), np.array(np.nan)]
    with made_ahead((n, os.getpid(), arrays[n % 4]) for n in range(1001)) as items:
        numbers, makers, made = zip(*items, strict=True)
    assert numbers == tuple(range(1001))
    assert (makers[0] == os.getpid()) == (cores == 1)
    for ours, theirs in zip(arrays, made, strict=False):
        np.testing.assert_array_equal(theirs, ours, strict=True)
        assert theirs.flags.writeable


def test_an_error_comes_after_the_items_before_it(cores):
    def failing():
        yield from range(3)
        raise InputError("line 4")

    taken = []
    with pytest.raises(InputError, match="line 4"), made_ahead(failing()) as items:
        taken.extend(items)
    assert taken == [0, 1, 2]


def test_work_is_done_by_the_end_of_the_block(cores, tmp_path):
    with meanwhile(lambda: (tmp_path / "done").write_text("yes")):
        pass
    assert (tmp_path / "done").read_text() == "yes"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_a_child_that_dies_is_no_end_of_input_and_none_outlives_its_block(monkeypatch):
    monkeypatch.setattr(forking, "thread_count", lambda: 2)
    with made_ahead(os.getpid() for _ in count()) as items:
        abandoned = next(items)
    with pytest.raises(ProcessLookupError):
        os.kill(abandoned, 0)
    with made_ahead(os.getpid() for _ in count()) as items:
        os.kill(next(items), signal.SIGKILL)
        with pytest.raises(SkyledgerError, match="died"):
            list(items)


def test_without_room_for_a_child_the_work_is_done_here(monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(forking, "thread_count", lambda: 2)
    monkeypatch.setattr(os, "fork", refuse)
    with made_ahead(range(3)) as items:
        assert list(items) == [0, 1, 2]
