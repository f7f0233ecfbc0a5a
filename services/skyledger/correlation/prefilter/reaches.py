"""How far an object can be from where its orbit puts it, and how that grows with time.

Each margin covers the filter's widest mode without a burn.
"""

import math
from collections.abc import Sequence

import numpy as np

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, MU_KM3_S2, SOLAR_PRESSURE_N_M2
from skyledger.astro.elements import perigee_heights_km, semi_major_axis_km
from skyledger.astro.propagator import Propagator
from skyledger.compiled import kernel, local_array
from skyledger.estimation.element_sets import priors
from skyledger.estimation.filter.habits import is_satellite
from skyledger.estimation.thrust import greatest_thrust_m_s2
from skyledger.model.arrays import Floats
from skyledger.model.orbit import DRAG, LONGITUDE, MOTION, RADIATION, STATE_SIZE, Estimate

# The terms of a reach: along the track with two derivatives, and across it with one. Last is the
# thrust that the object could switch on unforeseen.
ALONG_RAD, ALONG_RAD_S, ALONG_RAD_S2, ACROSS_RAD, ACROSS_RAD_S, THRUST_KM_S2 = range(6)
REACH_WIDTH = 6

_ESTIMATE_SIGMAS = 10.0
_ELEMENT_SET_SIGMAS = 35.0
_DENSITY_FACTOR = 4.0
_THRUST_FACTOR = 1.5
_SCALE_HEIGHT_KM = 60.0
_THRUSTER_KM_S2, _THRUSTERS_BELOW_KM = 1.5e-7, 1500.0  # 25 km of height a day


def element_set_reaches(figures: Floats, latest_tt_s: Floats) -> Floats:
    """Constant terms that hold up to a time, from `priors.element_set_figures`."""
    sigmas, _ = priors.element_set_sigmas(figures, latest_tt_s)
    reaches = np.zeros((len(figures), REACH_WIDTH))
    reaches[:, ALONG_RAD] = _ELEMENT_SET_SIGMAS * sigmas[:, LONGITUDE]
    reaches[:, ACROSS_RAD] = _ELEMENT_SET_SIGMAS * np.hypot(sigmas[:, 1], 2 * sigmas[:, 3])
    return reaches


def estimate_reaches(
    estimates: Sequence[Estimate],
    gaussians: tuple[Floats, Floats, Floats],
    propagator: Propagator,
    velocity_noise_mm_s: float,
) -> Floats:
    """Terms about each one's epoch. `gaussians` are their epochs, elements and covariances."""
    tt_s, elements, covariance = gaussians
    heights_km = perigee_heights_km(elements)
    able = np.array([is_satellite(e.fleet) or e.thrust is not None for e in estimates])
    densities_kg_m3 = propagator.density_kg_m3(tt_s, np.fmax(heights_km, 100.0))
    thrusts_m_s2, kick_km_s = greatest_thrust_m_s2(estimates), 1500 * velocity_noise_mm_s * 1e-6
    reaches = np.empty((len(estimates), REACH_WIDTH))
    _write_terms(
        elements, covariance, heights_km, densities_kg_m3, thrusts_m_s2, kick_km_s, reaches
    )
    reaches[:, THRUST_KM_S2] = _THRUSTER_KM_S2 * (able & (heights_km < _THRUSTERS_BELOW_KM))
    return reaches


@kernel
def _write_terms(
    elements: Floats,
    covariance: Floats,
    perigee_heights_km: Floats,
    densities_kg_m3: Floats,
    thrusts_m_s2: Floats,
    kick_km_s: float,
    out: Floats,
) -> None:
    """The terms along and across the track. The densities are those at perigee."""
    sigmas = local_array(STATE_SIZE)
    for row in range(len(out)):
        for k in range(STATE_SIZE):
            sigmas[k] = math.sqrt(covariance[row, k, k])
        n, p, q = elements[row, MOTION], elements[row, 3], elements[row, 4]
        axis_km = semi_major_axis_km(n)
        perigee_km = EARTH_RADIUS_KM + perigee_heights_km[row]
        plane = 2 * math.hypot(sigmas[3], sigmas[4]) / (1 + p * p + q * q)
        across = math.hypot(sigmas[1], sigmas[2]) + plane + sigmas[MOTION] / n
        drag = abs(elements[row, DRAG]) + 2 * sigmas[DRAG]
        radiation = abs(elements[row, RADIATION]) + 2 * sigmas[RADIATION]

        # The relative rate at which drag and thrust could change the semi-major axis.
        thinning = math.sqrt(1 + 2 * math.pi * (axis_km - perigee_km) / _SCALE_HEIGHT_KM)
        density = _DENSITY_FACTOR * densities_kg_m3[row] / thinning
        speed = math.sqrt(MU_KM3_S2 * (2 / perigee_km - 1 / axis_km))
        shrinking = 1000 * drag * density * speed * speed * speed * axis_km / MU_KM3_S2
        shrinking += _THRUST_FACTOR * 2 * thrusts_m_s2[row] / 1000 / (n * axis_km)
        pushed = 3 * SOLAR_PRESSURE_N_M2 / 1000 * radiation / (n * axis_km)
        kicked = kick_km_s / axis_km

        out[row, ALONG_RAD] = _ESTIMATE_SIGMAS * sigmas[LONGITUDE]
        out[row, ALONG_RAD_S] = _ESTIMATE_SIGMAS * sigmas[MOTION] + kicked
        out[row, ALONG_RAD_S2] = 1.5 * n * shrinking + kicked / DAY_S
        out[row, ACROSS_RAD] = _ESTIMATE_SIGMAS * across
        out[row, ACROSS_RAD_S] = shrinking + pushed
