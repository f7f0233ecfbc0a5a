"""How far the errors of a force model move each element of an orbit over an arc."""

import math

import numpy as np

from skyledger.astro.analytic import DECAY, secular_rates
from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM
from skyledger.astro.elements import semi_major_axis_km
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats
from skyledger.model.orbit import LONGITUDE, MOTION

# The analytic model leaves out the tesseral field, higher zonals, radiation and what remains of the
# tides. These are its errors at the Earth's surface, from fits to a 16×16 field, and far from it.
_PERIODIC, _DISTANT_PERIODIC = np.array([2e-5, 2e-5, 2e-5, 3e-5, 3e-5, 7e-5]), 1e-6
_SECULAR_A_DAY, _DISTANT_SECULAR_A_DAY = np.array([0.0, 1.5e-5, 1.5e-5, 1e-5, 1e-5, 3e-5]), 2e-6


def model_sigmas(elements: Floats, neglected_share: float, wander_m2_kg: Floats) -> Floats:
    """Shape (N, 3, 6): the sigma of each element, by powers of time in seconds.

    The model leaves out a share of what the analytic one does, and the analytic drag coefficient
    strays by `wander_m2_kg` over the arc.
    """
    elements, sigmas = np.ascontiguousarray(elements), np.empty((len(elements), 3, 6))
    decays_rad_s2 = wander_m2_kg * secular_rates(elements)[:, DECAY]
    _write_sigmas(elements, neglected_share, decays_rad_s2, sigmas)
    return sigmas


@kernel
def _write_sigmas(elements: Floats, share: float, decays_rad_s2: Floats, sigmas: Floats) -> None:
    for i in range(len(elements)):
        own, out, decay = elements[i], sigmas[i], decays_rad_s2[i]
        n, axis_km = own[MOTION], semi_major_axis_km(own[MOTION])
        perigee_km = axis_km * (1.0 - math.sqrt(own[1] * own[1] + own[2] * own[2]))
        at_perigee = EARTH_RADIUS_KM / (6e3 if perigee_km < 6e3 else perigee_km)
        tilting = 0.5 * (1.0 + own[3] * own[3] + own[4] * own[4])
        for a in range(6):
            scale = share * (n if a == MOTION else tilting if a == 3 or a == 4 else 1.0)
            periodic = EARTH_RADIUS_KM / axis_km * at_perigee * _PERIODIC[a] + _DISTANT_PERIODIC
            secular = at_perigee * at_perigee * _SECULAR_A_DAY[a] + _DISTANT_SECULAR_A_DAY
            # An error in the decay shows in the mean motion, and so in the eccentricity.
            decaying = decay * (1.0 if a == MOTION else 0.4 / n if a < 3 else 0.0)
            out[0, a] = scale * periodic + 0.5 * DAY_S * decaying
            out[1, a] = scale * secular / DAY_S + decaying
            out[2, a] = 0.0
        out[0, LONGITUDE] += 0.05 * DAY_S * DAY_S * decay
        out[1, LONGITUDE] += 0.1 * DAY_S * decay
        out[2, LONGITUDE] += 0.1 * decay
