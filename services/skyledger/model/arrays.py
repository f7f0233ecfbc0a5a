"""Names for the array types, and a quick way to gather many small arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def stacked(arrays: Sequence[Floats], *shape: int) -> Floats:
    """Arrays of floats end to end, as rows of a shape. This takes half the time of `np.array`."""
    buffers: Sequence[Any] = arrays
    try:
        content = bytearray().join(buffers)
    except TypeError:  # one of them is not contiguous
        content = bytearray().join(array.tobytes() for array in arrays)
    return np.frombuffer(content).reshape(-1, *shape)
