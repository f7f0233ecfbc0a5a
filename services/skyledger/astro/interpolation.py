"""Linear interpolation for kernels. numba's own `np.interp` takes seconds to compile."""

from skyledger.compiled import kernel
from skyledger.model.arrays import Floats


@kernel
def piecewise_linear(x: float, nodes: Floats, values: Floats) -> float:
    """Constant beyond the first and the last node."""
    value = values[0]
    for i in range(1, len(nodes)):
        if x > nodes[i - 1]:
            share = min((x - nodes[i - 1]) / (nodes[i] - nodes[i - 1]), 1.0)
            value = values[i - 1] + share * (values[i] - values[i - 1])
    return float(value)
