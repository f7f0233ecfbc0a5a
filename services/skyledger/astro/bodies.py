"""Where the Sun and the Moon are: geometric and geocentric, good to about 10 km."""

from numpy.typing import ArrayLike

from skyledger.astro.almanac import MOON_KM, SUN_KM, look_up
from skyledger.model.arrays import Floats


def sun_gcrf_km(tt_s: ArrayLike) -> Floats:
    """Shape (N, 3)."""
    return look_up(tt_s, SUN_KM, 3)


def moon_gcrf_km(tt_s: ArrayLike) -> Floats:
    """Shape (N, 3)."""
    return look_up(tt_s, MOON_KM, 3)
