"""Lambert's problem for ellipses, with any number of revolutions.

The problem is posed in the orbit's plane, so the caller chooses the plane and the sense of motion.
The variables are those of Lancaster and Blanchard (1969), with the derivatives of Izzo (2015):
x lies in (-1, 1), and the semi-major axis is that of the least-energy ellipse over 1 - x².
"""

import math

from skyledger.astro.constants import MU_KM3_S2
from skyledger.compiled import kernel

_ITERATIONS = 40
_TOLERANCE = 1e-6  # of a Halley step, which leaves its cube


@kernel
def solve_lambert(
    first_km: float, second_km: float, swept_rad: float, elapsed_s: float, x: float
) -> tuple[float, float, float, float]:
    """The ellipse from one radius to another, through an angle that includes whole turns.

    With whole turns there are two such ellipses, or none. The search starts from `x` and keeps to
    the side of the quickest transfer on which that lies, so ±0.99 give both, and an earlier
    solution gives its neighbour. Returns x, the radial velocity at each end (km/s) and the angular
    momentum (km²/s), or NaN if no ellipse takes that time.
    """
    turns = math.floor(swept_rad / (2.0 * math.pi))
    half_rad = 0.5 * swept_rad - math.pi * turns
    mean_km = math.sqrt(first_km * second_km)
    across_km = 2.0 * mean_km * math.sin(half_rad)
    chord_km = math.sqrt((first_km - second_km) ** 2 + across_km**2)
    semiperimeter_km = 0.5 * (first_km + second_km + chord_km)
    shape = mean_km * math.cos(half_rad) / semiperimeter_km
    time = elapsed_s * math.sqrt(2.0 * MU_KM3_S2 / semiperimeter_km**3)
    x = _root(shape, math.pi * turns, time, x) if turns >= 0 else math.nan

    y = math.sqrt(1.0 - shape**2 * (1.0 - x * x))
    scale = math.sqrt(0.5 * MU_KM3_S2 * semiperimeter_km)
    common, fall = shape * y - x, (first_km - second_km) / chord_km * (shape * y + x)
    momentum_km2_s = scale * across_km / chord_km * (y + shape * x)
    return (
        x,
        scale * (common - fall) / first_km,
        -scale * (common + fall) / second_km,
        momentum_km2_s,
    )


@kernel
def _root(shape: float, whole_rad: float, time: float, x: float) -> float:
    """Solve the time equation by Halley's rule, inside a bracket on the branch of `x`."""
    if whole_rad == 0.0 and time <= 2.0 / 3.0 * (1.0 - shape**3):
        return math.nan  # quicker than the parabola
    low, high, side = -1.0, 1.0, 0.0
    for _ in range(_ITERATIONS):
        value, slope, curve = _time(shape, whole_rad, x)
        miss = value - time
        side = side or math.copysign(1.0, slope)
        if miss > 0.0 and slope * side <= 0.0:
            break  # over the quickest transfer, and still too slow
        if (miss > 0.0) == (side > 0.0):
            high = x
        else:
            low = x
        # Halley's step could jump over the quickest transfer; Newton's stops short of the root.
        bend = min(max(1.0 - 0.5 * miss * curve / slope**2, 0.5), 2.0)
        if miss > 0.0 and whole_rad > 0.0 and bend < 0.99:
            bend = 1.0
        step = -miss / (slope * bend)
        if abs(step) < _TOLERANCE:
            return x + step
        x = x + step if low < x + step < high else 0.5 * (low + high)
    return math.nan


@kernel
def _time(shape: float, whole_rad: float, x: float) -> tuple[float, float, float]:
    """The time of flight without dimension, and its first two derivatives."""
    deficit = 1.0 - x * x
    root, y = math.sqrt(deficit), math.sqrt(1.0 - shape**2 * deficit)
    angle_rad = math.acos(min(max(x * y + shape * deficit, -1.0), 1.0))
    value = ((angle_rad + whole_rad) / root - x + shape * y) / deficit
    slope = (3.0 * value * x - 2.0 + 2.0 * shape**3 * x / y) / deficit
    curve = (3.0 * value + 5.0 * x * slope + 2.0 * (1.0 - shape**2) * (shape / y) ** 3) / deficit
    return value, slope, curve
