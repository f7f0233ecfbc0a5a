"""Where unknown objects are thought to be, before anything is seen of them.

Angles alone fit many false orbits, but those fall anywhere, while real objects crowd into a few
families. The families are round figures for the known population; the last admits any orbit.
Densities are per unit of ln a, of the eccentricity vector, of the pole's solid angle and of mean
longitude.
"""

import math

import numpy as np

from skyledger.astro.kepler import semi_major_axis_km
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats

_COUNT, _AXIS_KM, _AXIS_SPREAD, _ECCENTRICITY, _ECCENTRICITY_SPREAD, _POLE_SPREAD_RAD = range(6)
_FAMILIES = np.array(
    [
        (450, 42165, 3e-4, 0.0, 4e-4, 0.003),  # kept on station
        (900, 42250, 8e-3, 0.0, 3e-3, 0.14),  # inclined, drifting or in the graveyard
        (300, 16000, 0.80, 0.0, 0.01, 3.0),  # circular at any height
        (300, 41500, 0.06, 0.0, 0.08, 0.17),  # debris about the ring
        (450, 24000, 0.12, 0.7, 0.05, 0.26),  # transfer orbits
        (600, 25000, 0.60, 0.0, 0.50, 1.0),  # anything
    ]
)
_CIRCULAR_FAMILIES = 3  # the first ones


@kernel
def _size_and_pole_density(
    family: int, axis_km: float, axis_variance: float, cos_inclination: float, pole_variance: float
) -> float:
    """Log-normal in size and Fisher's distribution in pole, widened by the given variances."""
    axis_variance += _FAMILIES[family, _AXIS_SPREAD] ** 2
    sharpness = 1.0 / (_FAMILIES[family, _POLE_SPREAD_RAD] ** 2 + pole_variance)
    exponent = math.log(axis_km / _FAMILIES[family, _AXIS_KM]) ** 2 / (-2.0 * axis_variance)
    shape = math.exp(exponent + sharpness * (cos_inclination - 1.0))
    scale = sharpness / (-math.expm1(-2.0 * sharpness) * math.sqrt(axis_variance))
    return float(_FAMILIES[family, _COUNT] * shape * scale / (2.0 * math.pi) ** 2.5)


@kernel
def _eccentricity_density(family: int, eccentricity: float, variance: float) -> float:
    variance += _FAMILIES[family, _ECCENTRICITY_SPREAD] ** 2
    mode = _FAMILIES[family, _ECCENTRICITY]
    area = 2.0 * math.pi * (variance + mode * math.sqrt(2.0 * math.pi * variance))
    return float(math.exp((eccentricity - mode) ** 2 / (-2.0 * variance)) / area)


@kernel
def circular_density(axis_km: float, cos_inclination: float, relative_noise: float) -> float:
    """Of nearly circular orbits, whatever their eccentricity vector, as one tracklet shows them.

    `relative_noise` is the tracklet's error in rate over its rate.
    """
    total = 0.0
    for family in range(_CIRCULAR_FAMILIES):
        spread = _FAMILIES[family, _ECCENTRICITY_SPREAD]
        axis_variance = (4.0 * spread**2 + relative_noise**2) * 4.0 / 9.0
        pole_variance = (0.3 * spread) ** 2 + relative_noise**2  # by parallax, and by heading
        total += _size_and_pole_density(
            family, axis_km, axis_variance, cos_inclination, pole_variance
        )
    return total


@kernel
def eccentric_density(axis_km: float, eccentricity: float, cos_inclination: float) -> float:
    """Of all the families that `circular_density` leaves out."""
    total = 0.0
    for family in range(_CIRCULAR_FAMILIES, len(_FAMILIES)):
        plane = _size_and_pole_density(family, axis_km, 0.0, cos_inclination, 0.0)
        total += plane * _eccentricity_density(family, eccentricity, 0.0)
    return total


@kernel
def log_element_density(elements: Floats, covariance: Floats) -> float:
    """Objects per unit of the equinoctial elements, averaged over an estimate's uncertainty."""
    n, eccentricity = elements[0], math.hypot(elements[1], elements[2])
    stretch = 2.0 / (1.0 + elements[3] ** 2 + elements[4] ** 2)
    axis_variance = covariance[0, 0] / (1.5 * n) ** 2
    eccentricity_variance = 0.5 * (covariance[1, 1] + covariance[2, 2])
    pole_variance = 0.5 * stretch**2 * (covariance[3, 3] + covariance[4, 4])
    axis_km, total = semi_major_axis_km(n), 1e-300
    for family in range(len(_FAMILIES)):
        plane = _size_and_pole_density(family, axis_km, axis_variance, stretch - 1.0, pole_variance)
        total += plane * _eccentricity_density(family, eccentricity, eccentricity_variance)
    return math.log(total * stretch**2 / (1.5 * n))
