"""Telling thrust from drag.

Over a few days a steady push along the track looks like drag, so element sets and batch fits report
it as drag. A coefficient that no object could have is therefore taken as thrust.
"""

from collections.abc import Sequence

import numpy as np

from skyledger.astro import analytic
from skyledger.astro.constants import DAY_S
from skyledger.astro.elements import perigee_heights_km, semi_major_axes_km
from skyledger.astro.propagator import Propagator
from skyledger.estimation.filter.state import THRUSTS, WIDTH
from skyledger.model.arrays import Bools, Floats
from skyledger.model.orbit import DRAG, MOTION, STATE_SIZE, THRUST, Estimate

LEAST_THRUST_M_S2 = 1e-6
"""About 150 m of height in a day. Less is not told from the errors of other forces."""
SATELLITE_DRAG_M2_KG, _SATELLITE_DRAG_SIGMA_M2_KG = 0.02, 0.015
MOST_SATELLITE_DRAG_M2_KG = 0.15
"""For a working satellite, with room for air five times as dense as the model's."""
LEAST_DRAG_M2_KG = 0.007
"""Of all but the densest objects."""
TELLING_AIR_KM = 1200.0
"""Above this perigee height, a satellite's drag is far below the least thrust on any day."""
_SET_DECAY_ERROR = 0.4  # of the acceleration that an element set's decay terms give
_ROUND_AND_LOW = 0.1, 2000.0  # eccentricity and perigee height in km for which those terms hold it
_STATED_ERROR = 0.2  # of the thrust of an outside orbit
_START_SIGMAS, _START_CHANCE, _START_OVER_DRAG = 4.0, 0.9, 1.0
_END_CHANCE, _END_FRACTION = 0.2, 0.5


def drag_m_s2(propagator: Propagator, tt_s: Floats, elements: Floats) -> Floats:
    """The mean deceleration along the track for a drag coefficient of 1 m²/kg."""
    height_km = np.fmin(np.fmax(perigee_heights_km(elements), 120.0), 2400.0)
    ours = propagator.density_kg_m3(tt_s, height_km) / analytic.density_kg_m3(height_km)
    decay_rad_s2 = ours * analytic.secular_rates(elements)[:, analytic.DECAY]
    return -along_track_m_s2(elements, decay_rad_s2)


def along_track_m_s2(elements: Floats, motion_rate_rad_s2: Floats) -> Floats:
    """The acceleration that changes the mean motion of a nearly circular orbit at this rate."""
    return -1000 / 3 * semi_major_axes_km(elements[:, MOTION]) * motion_rate_rad_s2


def height_rate_km_day(elements: Floats, along_m_s2: float) -> float:
    return float(2e-3 * along_m_s2 / elements[MOTION] * DAY_S)


def drag_to_thrust(means: Floats, covariance: Floats, rows: Bools, unit_m_s2: Floats) -> None:
    """In place, give these rows a satellite's usual drag, and make the rest of theirs thrust.

    `unit_m_s2` is `drag_m_s2` for those rows.
    """
    means[rows, THRUST] += unit_m_s2 * (SATELLITE_DRAG_M2_KG - means[rows, DRAG])
    means[rows, DRAG] = SATELLITE_DRAG_M2_KG
    own, usual = covariance[rows], np.zeros((len(unit_m_s2), WIDTH))
    for side in own, own.swapaxes(1, 2):
        side[:, THRUST] -= unit_m_s2[:, None] * side[:, DRAG]
        side[:, DRAG] = 0.0
    usual[:, DRAG] = _SATELLITE_DRAG_SIGMA_M2_KG
    usual[:, THRUST] = _SATELLITE_DRAG_SIGMA_M2_KG * unit_m_s2
    covariance[rows] = own + usual[:, :, None] * usual[:, None, :]


def guess_from_decay(
    propagator: Propagator,
    half_rates_rev_day2: Floats,
    satellites: Bools,
    tt_s: Floats,
    means: Floats,
    covariance: Floats,
) -> Bools:
    """In place, give thrust to those whose element sets climb, or sink too fast for a satellite.

    The rates are `ElementSet.mean_motion_dot`. Returns which were given thrust.
    """
    along_m_s2 = along_track_m_s2(means, half_rates_rev_day2 * 4 * np.pi / DAY_S**2)
    powered: Bools = np.abs(along_m_s2) > LEAST_THRUST_M_S2
    powered &= np.hypot(means[:, 1], means[:, 2]) < _ROUND_AND_LOW[0]
    powered &= perigee_heights_km(means) < _ROUND_AND_LOW[1]
    if (rows := powered.nonzero()[0]).size:
        unit_m_s2 = drag_m_s2(propagator, tt_s[rows], means[rows, :STATE_SIZE])
        implied = -along_m_s2[rows] / unit_m_s2
        absurd = np.where(satellites[rows], np.abs(implied), -implied) > MOST_SATELLITE_DRAG_M2_KG
        powered[rows] = absurd
        if absurd.any():
            means[powered, DRAG] = implied[absurd]
            covariance[powered, DRAG, DRAG] = (_SET_DECAY_ERROR * implied[absurd]) ** 2
            drag_to_thrust(means, covariance, powered, unit_m_s2[absurd])
    return powered


def greatest_thrust_m_s2(estimates: Sequence[Estimate]) -> Floats:
    """A bound on each estimate's present thrust: its size, and three sigmas."""
    bounds = np.zeros(len(estimates))
    if blocks := {row: e.thrust for row, e in enumerate(estimates) if e.thrust is not None}:
        own = np.array([*blocks.values()])
        variances = np.einsum("nii->n", own[:, :, 1:][:, :, THRUSTS])
        bounds[[*blocks]] = np.linalg.norm(own[:, :, 0], axis=1) + 3 * np.sqrt(variances)
    return bounds


def stated_thrust(thrust_m_s2: Floats | None) -> Floats | None:
    """`Estimate.thrust` from an outside orbit's, which comes without a covariance."""
    if thrust_m_s2 is None or not np.any(thrust_m_s2):
        return None
    variances = np.diag((_STATED_ERROR * np.asarray(thrust_m_s2)) ** 2)
    return np.column_stack([thrust_m_s2, variances @ np.eye(WIDTH)[THRUSTS]])


def defies_drag(means: Floats, covariance: Floats, unit_m_s2: Floats) -> Bools:
    """Whether each sinks more slowly than nearly any object would, in air thick enough to tell."""
    partials = np.zeros(means.shape)
    partials[:, DRAG], partials[:, THRUST] = unit_m_s2, -1.0
    sigmas_m_s2 = np.sqrt(np.abs(np.einsum("ni,nij,nj->n", partials, covariance, partials)))
    slow = (partials * means).sum(axis=1) + 2 * sigmas_m_s2 < LEAST_DRAG_M2_KG * unit_m_s2
    defiant: Bools = slow & (SATELLITE_DRAG_M2_KG * unit_m_s2 > LEAST_THRUST_M_S2)
    return defiant


def is_thrusting(
    means: Floats, covariance: Floats, powered: Floats, was: Bools, unit_m_s2: Floats
) -> Bools:
    """Whether a spell of thrust is under way. It takes more to start one than to keep it going."""
    sizes = np.abs(means[:, THRUSTS])
    least = np.full_like(sizes, LEAST_THRUST_M_S2)
    least[:, 0] += _START_OVER_DRAG * unit_m_s2 * np.abs(means[:, DRAG])
    sigmas = np.sqrt(np.abs(np.einsum("nii->ni", covariance)[:, THRUSTS]))
    starts = (sizes > np.maximum(least, _START_SIGMAS * sigmas)).any(axis=1)
    lasts = (sizes + sigmas > _END_FRACTION * least).any(axis=1)
    going: Bools = np.where(
        was, lasts & (powered > _END_CHANCE), starts & (powered > _START_CHANCE)
    )
    return going
