"""What the force model cannot foresee, as covariance in equinoctial elements.

A steady error in a force parameter changes each entry of the state as a power of time: 0 for the
parameter itself, 2 for the longitude under drag, else 1. Its column of the transition matrix gives
the effect over the whole gap, and the powers give that of an error that began later.
"""

import math

import numpy as np

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, SOLAR_PRESSURE_N_M2
from skyledger.astro.elements import orbit_axes, semi_major_axis_km, write_equinoctial_jacobian
from skyledger.astro.gravity import useful_degree
from skyledger.astro.interpolation import piecewise_linear
from skyledger.astro.vectors import dot, unit, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.estimation.filter.state import AIR, WIDTH
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import DRAG, LONGITUDE, MOTION, RADIATION

SAMPLES = 8
REMAINING = (np.arange(SAMPLES) + 0.5) / SAMPLES
"""The times at which a gap is sampled, as the fraction of it that is still to come."""
_GOLDEN = 0.6180339887498949

# For drag and for radiation, as fractions of the parameter: the random walk in a day, and the sigma
# of white noise averaged over a day. Set on simulated objects whose areas vary by 5 to 15%.
_DRIFT, _FLICKER = np.array([0.05, 0.03]), np.array([0.04, 0.04])
_FLICKER_S = 0.25 * DAY_S  # over shorter gaps that noise is not white, but steady
_MISDIRECTED_DRAG = np.array([0.2, 0.2, 0.03, 0.03])  # in h, k, p, q, of the axis's relative loss
RADIATION_PER_DRAG = 1.3 / 2.2  # the usual C_R over the usual C_D
# By C_R·A/m, the share of sunlight's push that is misdirected, in each axis over a day.
# It is small for compact, steady satellites, as navigation satellites show, and more for debris.
_RADIATION_M2_KG, _MISDIRECTED_RADIATION = np.array([0.025, 0.06]), np.array([0.006, 0.03])

_KAULA = 1e-5  # the normalised coefficients of degree n are about this over n²
_OMITTED_DEGREES = 40  # higher ones add little to the sum


def _powers(which: int, steady: tuple[int, ...] = ()) -> Ints:
    power = np.ones(WIDTH, np.int64)
    power[[which, *steady]], power[LONGITUDE] = 0, 2 if which == DRAG else 1
    return power


# For each pair of entries, the integrals over the gap for a random walk and for white noise.
_POWERS = np.array([_powers(DRAG), _powers(RADIATION)])
_SUMS, _PRODUCTS = _POWERS[:, :, None] + _POWERS[:, None], _POWERS[:, :, None] * _POWERS[:, None]
_WALK, _WHITE = 1 / (_SUMS + 1), _PRODUCTS / np.maximum(_SUMS - 1, 1)
_AIR_POWERS = _powers(DRAG, (AIR,))


@kernel
def add_impulses(elements: Floats, elapsed_s: float, covariances: Floats) -> None:
    """Add three: for a kick of 1 km/s in each axis, along the velocity, and along the normal.

    The kick comes at any time in the gap just gone. White noise in acceleration has the same form.
    """
    then, jacobian, effects = local_array(6), local_array(6, 6), local_array(5, 6)
    for i in range(6):
        then[i] = elements[i]
    pole = orbit_axes(elements[3], elements[4])[2]
    for sample in range(SAMPLES):
        ago_s = elapsed_s * REMAINING[sample]
        back_rad = then[MOTION] * ago_s
        if abs(then[MOTION] * elapsed_s) > 3 * math.pi:
            back_rad = 2 * math.pi * _GOLDEN * sample  # even steps could all hit one phase
        then[LONGITUDE] = elements[LONGITUDE] - back_rad
        write_equinoctial_jacobian(then, jacobian)
        for axis in range(3, 6):
            jacobian[LONGITUDE, axis] += ago_s * jacobian[MOTION, axis]
        ahead = unit(vector_at(jacobian[MOTION, 3:]))  # energy changes most along the velocity
        for i in range(6):
            by_kick = jacobian[i, 3], jacobian[i, 4], jacobian[i, 5]
            effects[0, i], effects[1, i], effects[2, i] = by_kick
            effects[3, i], effects[4, i] = dot(by_kick, ahead), dot(by_kick, pole)
        for direction in range(5):
            add_outer(1 / SAMPLES, effects[direction], covariances[max(direction - 2, 0)])


@kernel
def add_outer(factor: float, vector: Floats, matrix: Floats) -> None:
    """Add factor · v vᵀ to the leading rows and columns."""
    for i in range(len(vector)):
        scaled = factor * vector[i]
        for j in range(len(vector)):
            matrix[i, j] += scaled * vector[j]


@kernel
def daily_sunlight_km_s(mean: Floats) -> float:
    """The sigma of velocity that misdirected sunlight adds in a day."""
    share = piecewise_linear(mean[RADIATION], _RADIATION_M2_KG, _MISDIRECTED_RADIATION)
    return float(share * SOLAR_PRESSURE_N_M2 / 1000 * mean[RADIATION] * DAY_S)


@kernel
def add_parameter_noise(
    mean: Floats, variances: Floats, transition: Floats, span_s: float, level: float, noise: Floats
) -> None:
    """From the object's own area, and local air, which wander. `variances` are the state's."""
    span_s, effect = max(span_s, 1.0), local_array(WIDTH)
    for k in range(2):
        square = level * (mean[DRAG + k] ** 2 + variances[DRAG + k])
        walk = square * _DRIFT[k] ** 2 * span_s / DAY_S
        white = square * _FLICKER[k] ** 2 * DAY_S / max(span_s, _FLICKER_S)
        for i in range(WIDTH):
            effect[i] = transition[i, DRAG + k]
        for i in range(WIDTH):
            for j in range(WIDTH):
                spread = walk * _WALK[k, i, j] + white * _WHITE[k, i, j]
                noise[i, j] += spread * effect[i] * effect[j]
    add_outer(level * _radiation_shortfall(mean, variances) ** 2, effect, noise)

    # The day-time bulge and the winds also push in directions that the model's drag does not.
    sunk = 2 / 3 * transition[MOTION, DRAG] * mean[DRAG] / mean[MOTION]
    for i in range(1, 5):
        noise[i, i] += level * (sunk * _MISDIRECTED_DRAG[i - 1]) ** 2


@kernel
def _radiation_shortfall(mean: Floats, variances: Floats) -> float:
    """The sigma to add to a radiation coefficient that is a guess, if drag shows a light object.

    Both coefficients go as the area-to-mass ratio, but drag is measured days sooner.
    """
    implied = float(RADIATION_PER_DRAG * mean[DRAG])
    size, sigma = abs(mean[RADIATION]), math.sqrt(variances[RADIATION])
    measured_drag, guessed = mean[DRAG] > math.sqrt(variances[DRAG]), size < 2 * sigma
    return implied if measured_drag and guessed and implied > 2 * (size + 3 * sigma) else 0.0


@kernel
def add_air_noise(
    mean: Floats, variances: Floats, transition: Floats, gains: Floats, tracked: bool, noise: Floats
) -> None:
    """From a random walk of the logarithm of density, which the state holds if it is `tracked`.

    `gains` has the variance that it would gain over the whole gap, at each sample's rate.
    """
    moments, effect = local_array(5), local_array(WIDTH)
    moments.fill(0.0)
    for sample in range(SAMPLES):
        term = gains[sample] / SAMPLES
        for power in range(5):
            moments[power] += term
            term *= REMAINING[sample]
    size = math.copysign(math.sqrt(mean[DRAG] ** 2 + variances[DRAG]), mean[DRAG])
    for i in range(WIDTH):
        effect[i] = transition[i, DRAG] * size
    effect[AIR] = tracked and transition[MOTION, DRAG] != 0.0
    for i in range(WIDTH):
        for j in range(WIDTH):
            noise[i, j] += moments[_AIR_POWERS[i] + _AIR_POWERS[j]] * effect[i] * effect[j]


@kernel
def gravity_variance(elements: Floats, span_s: float, gravity_degree: int) -> float:
    """What the omitted harmonics add to each element but n, by Kaula's rule. They keep the energy.

    Degree n pulls in each axis with about 1.15 n^1.5 (R/r)ⁿ times its coefficients' size, of the
    central term, and keeps its sign for about 1/n of a radian.
    """
    perigee_km = semi_major_axis_km(elements[MOTION]) * (1 - math.hypot(elements[1], elements[2]))
    if not perigee_km > 0.0:
        return 0.0
    ratio = min(EARTH_RADIUS_KM / perigee_km, 1.0) ** 2
    first = useful_degree(perigee_km, gravity_degree) + 1
    attenuation, per_rad = math.pow(ratio, first), 0.0
    for n in range(first, first + _OMITTED_DEGREES):
        per_rad += 4.0 / 3.0 * (_KAULA / n) ** 2 * attenuation
        attenuation *= ratio
    return float(elements[MOTION] * span_s * per_rad)
