"""The Earth's field beyond its central term: EGM2008, in Cunningham's form.

Each Cartesian component of the acceleration is itself a series of solid harmonics, one degree
higher than the potential (Montenbruck and Gill, Satellite Orbits, §3.2.5). The series are
rearranged once, so that a term costs one step of a Legendre recursion and six multiply-adds.

J2 is apart. The rest is a thousand times smaller, so single precision holds it to 1e-14 km/s².
"""

import math
from functools import cache
from importlib.resources import files

import numpy as np

from skyledger.astro.constants import EARTH_RADIUS_KM, J2, MU_KM3_S2
from skyledger.astro.interpolation import piecewise_linear
from skyledger.astro.lanes import Lanes, double, new_single_rows, single, spread, where
from skyledger.astro.vectors import Vector, plus, scaled
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats32
from skyledger.model.settings.forces import MAX_GRAVITY_DEGREE

_SIDE = MAX_GRAVITY_DEGREE + 2
# A term's row: the x, y and z coefficients of its cosine and of its sine, and the recursion's.
_COSINE, _SINE, _RECURSION = 0, 3, 6
_NEGLIGIBLE_ATTENUATION = 1e-6
# Low down, the error of drag hides the high degrees; high up, they fade. From real orbits.
_HEIGHTS_KM = np.array([300.0, 500.0, 750.0, 850.0, 1400.0, 3000.0])
_PAYING_DEGREES = np.array([28.0, 42.0, 50.0, 50.0, 32.0, 16.0])


@cache
def field_terms() -> Floats32:
    """The table that `harmonics` reads, without J2: by order and then by degree, in km/s²."""
    text = files(__package__).joinpath("egm2008.txt").read_text(encoding="ascii")
    series = np.zeros((_SIDE, _SIDE, 3), dtype=np.complex128)
    for degree, order, c, s in np.loadtxt(text.splitlines())[1:].tolist():
        n, m = int(degree), int(order)
        scale = (2 if m else 1) * (2 * n + 1) * math.factorial(n - m) / math.factorial(n + m)
        term = complex(c, s) * math.sqrt(scale) * MU_KM3_S2 / EARTH_RADIUS_KM**2
        series[m, n + 1, 2] -= (n - m + 1) * term
        series[m + 1, n + 1, :2] -= (0.5 if m else 1.0) * term * np.array([1, 1j])
        if m:
            series[m - 1, n + 1, :2] += 0.5 * (n - m + 2) * (n - m + 1) * term * np.array([1, -1j])
    terms = np.zeros((_SIDE, _SIDE, _RECURSION + 1), np.float32)
    for m in range(_SIDE):
        for n in range(m, _SIDE):
            # The recursion makes polynomials that lead with 1, so their true lead goes here.
            lead = math.factorial(2 * n) / (2**n * math.factorial(n) * math.factorial(n - m))
            terms[m, n, _COSINE:_SINE] = lead * series[m, n].real
            terms[m, n, _SINE:_RECURSION] = lead * series[m, n].imag
            terms[m, n, _RECURSION] = ((n + 1) ** 2 - m * m) / (4 * (n + 1) ** 2 - 1)
    return terms


@kernel
def useful_degree(perigee_km: float, degree: int) -> int:
    """The degree for an orbit: at most `degree`, or if that is 0, what pays at its height.

    Terms that the orbit cannot feel are dropped, which leaves 8 when geostationary and 10 for GPS.
    """
    if degree == 0:
        degree = round(piecewise_linear(perigee_km - EARTH_RADIUS_KM, _HEIGHTS_KM, _PAYING_DEGREES))
    falloff = math.log(max(perigee_km / EARTH_RADIUS_KM, 1.01))
    return min(degree, math.ceil(-math.log(_NEGLIGIBLE_ATTENUATION) / falloff))


@kernel
def harmonics(
    terms: Floats32, top: int, degree: Lanes, up_itrf: Vector, per_radius: Lanes
) -> Vector:
    """The acceleration in ITRF, each lane to its own `degree`; `top` is the largest of these."""
    attenuation = new_single_rows(_SIDE)
    ratio = power = EARTH_RADIUS_KM * per_radius
    for n in range(top + 2):
        attenuation[n] = single(where(degree > n - 1.5, power, 0.0))
        power *= ratio
    x, y, z = up_itrf
    total, zero = _oblateness(up_itrf, per_radius), single(spread(0.0))
    cosine, sine = spread(1.0), spread(0.0)  # of m × longitude, each times cos(latitude) to the m
    for m in range(top + 2):
        of_cosine = of_sine = zero, zero, zero
        # The older part of each step is made ready a step ahead, which shortens the wait for it.
        legendre, older = single(spread(1.0)), zero
        of_order = terms[m, m:]
        for k in range(top + 2 - m):
            term, value = of_order[k], legendre * attenuation[m + k]
            of_cosine = plus(of_cosine, value, _coefficients(term, _COSINE))
            of_sine = plus(of_sine, value, _coefficients(term, _SINE))
            legendre, older = single(z) * legendre - older, single(term[_RECURSION]) * legendre
        total = plus(plus(total, cosine, _doubled(of_cosine)), sine, _doubled(of_sine))
        cosine, sine = x * cosine - y * sine, x * sine + y * cosine
    return total


@kernel
def _oblateness(up_itrf: Vector, per_radius: Lanes) -> Vector:
    x, y, z = up_itrf
    level, per_area = 5.0 * z * z - 1.0, per_radius * per_radius
    size = 1.5 * J2 * MU_KM3_S2 * EARTH_RADIUS_KM**2 * per_area * per_area
    return scaled(size, (level * x, level * y, (level - 2.0) * z))


@kernel
def _coefficients(term: Floats32, first: int) -> Vector:
    return single(term[first]), single(term[first + 1]), single(term[first + 2])


@kernel
def _doubled(a: Vector) -> Vector:
    return double(a[0]), double(a[1]), double(a[2])
