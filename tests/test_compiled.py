import numpy as np
import pytest
from numba.core.errors import NumbaError

from skyledger.compiled import allocating_kernel, kernel, local_array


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
