"""The measured departure of the air from its model, as a table that kernels read.

A row holds a time and the logarithm of measured over modelled density at `HEIGHTS_KM`. The rows are
`KNOT_S` apart. Between them and between heights the logarithm is linear, and beyond them constant.
"""

import numpy as np

from skyledger.compiled import allocating_kernel, kernel
from skyledger.model.arrays import Floats

KNOT_S = 7200.0
HEIGHTS_KM = np.array([300.0, 550.0, 800.0])
NO_CORRECTION = np.empty((0, 1 + len(HEIGHTS_KM)))


@kernel
def log_correction(table: Floats, tt_s: float, height_km: float) -> float:
    """Zero for an empty table, and for a NaN."""
    if len(table) < 2 or not abs(tt_s + height_km) < np.inf:
        return 0.0
    row, later = _bracket((tt_s - table[0, 0]) / KNOT_S, len(table))
    place = (height_km - HEIGHTS_KM[0]) / (HEIGHTS_KM[1] - HEIGHTS_KM[0])
    level, higher = _bracket(place, len(HEIGHTS_KM))
    low = (1.0 - later) * table[row, 1 + level] + later * table[row + 1, 1 + level]
    high = (1.0 - later) * table[row, 2 + level] + later * table[row + 1, 2 + level]
    return float((1.0 - higher) * low + higher * high)


@kernel
def _bracket(place: float, count: int) -> tuple[int, float]:
    """The node before a place among `count` nodes, and the fraction of the way to the next."""
    place = min(max(place, 0.0), count - 1.0)
    node = min(int(place), count - 2)
    return node, place - node


@allocating_kernel
def log_corrections(table: Floats, tt_s: Floats, heights_km: Floats) -> Floats:
    out = np.empty(len(tt_s))
    for i in range(len(out)):
        out[i] = log_correction(table, tt_s[i], heights_km[i])
    return out
