import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core.errors import NumbaError

from skyledger import compiled
from skyledger.compiled import allocating_kernel, in_parallel, kernel, local_array


@kernel
def trace_of_outer(vector):
    outer = local_array(3, 3)
    for i in range(3):
        for j in range(3):
            outer[i, j] = vector[i] * vector[j]
    return outer[0, 0] + outer[1, 1] + outer[2, 2]


@allocating_kernel
def squared_norms(vectors):
    out = np.empty(len(vectors))
    for row in range(len(vectors)):
        out[row] = trace_of_outer(vectors[row])
    return out


def test_a_kernel_serves_both_python_and_other_kernels():
    vectors = np.arange(12.0).reshape(4, 3)
    assert squared_norms(vectors).tolist() == (vectors**2).sum(axis=1).tolist()
    assert trace_of_outer(vectors[1]) == 50


def test_a_kernel_that_counts_no_references_may_not_allocate():
    with pytest.raises((NumbaError, RuntimeError), match="NRT"):
        kernel(lambda size: np.empty(size))(3)


@pytest.fixture
def three_threads(monkeypatch):
    with ThreadPoolExecutor(2) as pool:
        monkeypatch.setattr(compiled, "thread_count", lambda: 3)
        monkeypatch.setattr(compiled, "_pool", lambda: pool)
        yield


def test_chunks_are_shared_by_all_threads_and_come_back_in_order(three_threads):
    meeting = threading.Barrier(3, timeout=60)

    def work(start, stop):
        meeting.wait()
        return start, stop

    assert in_parallel(work, 17, 3) == [(0, 3), (3, 6), (6, 9), (9, 12), (12, 15), (15, 17)]
    assert in_parallel(work, 0, 3) == []


def test_an_error_in_another_thread_reaches_the_caller(three_threads):
    meeting, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def work(start, stop):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise ValueError("a fault")

    with pytest.raises(ValueError, match="a fault"):
        in_parallel(work, 2, 1)
