"""Where the Sun is: geometric and geocentric, good to about 10 km."""

from numpy.typing import ArrayLike

from skyledger.astro.almanac import SUN_KM, look_up
from skyledger.model.arrays import Floats


def sun_gcrf_km(tt_s: ArrayLike) -> Floats:
    """Shape (N, 3)."""
    return look_up(tt_s, SUN_KM, 3)
