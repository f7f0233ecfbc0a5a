"""What is known of an object before we have seen it: from an element set, or from a state."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from skyledger.astro.analytic import APSE, NODE, secular_rates
from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, TIDAL_GRADIENT_PER_S2
from skyledger.astro.element_sets import satrec, states_gcrf
from skyledger.astro.elements import (
    cartesian_from_equinoctial,
    equinoctial_from_cartesian,
    equinoctial_jacobian,
    perigee_heights_km,
    semi_major_axes_km,
)
from skyledger.astro.propagator import Propagator
from skyledger.compiled import kernel, local_array
from skyledger.estimation.filter.habits import fleet_of
from skyledger.estimation.gaussians import difference, mapped
from skyledger.estimation.thrust import stated_thrust
from skyledger.model.arrays import Floats
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import (
    DRAG,
    LONGITUDE,
    MOTION,
    RADIATION,
    STATE_SIZE,
    ElementSet,
    Estimate,
    Orbit,
)

TYPICAL_DRAG_M2_KG, TYPICAL_RADIATION_M2_KG = 0.03, 0.02
_DRAG_SIGMA_M2_KG, _RADIATION_SIGMA_M2_KG = 0.05, 0.03

# Along-track sigma at the epoch, and its growth, by semi-major axis.
_AXIS_KM = (8000.0, 26000.0, 42000.0)
_ALONG_KM = (1.0, 3.0, 8.0)
_DRIFT_KM_DAY = (1.0, 1.0, 2.0)
_ECCENTRIC_FACTOR = 4.0  # for each unit of eccentricity
_CROSS, _RADIAL = 0.2, 0.1  # of the along-track sigma: 10:2:1, as in Harris (2024)
_DOUBLING_DAYS = 7.0  # of the cross-track and radial sigmas
_DECAY_ERROR = 0.3  # of the decay that the set foresees
_OLD_FACTOR, _OLD_S = 2.8, 15 * DAY_S  # with a low perigee, errors outgrow all this after weeks

# Relative sizes of the periodic terms that SGP4 omits, from comparison with the full force model.
_OMITTED_TESSERAL, _OMITTED_OBLATE, _OMITTED_SHAPE = 8e-6, 2e-3, 2.5e-4

_HISTORY_DAYS = 30.0
_REGIME_SAMPLES = 3.0  # the regime's sigma counts as this many sets of history

_BSTAR_DENSITY_KG_M3 = 2.461e-8  # SGP4's at 120 km; it falls as the fourth power from 78 km
_DRAG_PER_BSTAR_M2_KG = 12.741621

# Columns of `element_set_figures`. The last six are `Entry.element_set_scale`.
EPOCH, REVOLUTIONS, ECCENTRICITY, HALF_RATE, _SCALE = range(5)

cached_satrec = lru_cache(maxsize=50_000)(satrec)


def element_set_elements(sets: Sequence[ElementSet], tt_s: Floats) -> Floats:
    """Osculating elements (N, S) by SGP4, with typical coefficients; NaN where it fails."""
    return with_typical_coefficients(states_gcrf([*map(cached_satrec, sets)], tt_s))


def with_typical_coefficients(states: Floats) -> Floats:
    """Elements (N, S) from states (N, 6)."""
    full = np.empty((len(states), STATE_SIZE))
    full[:, :6], full[:, DRAG:] = states, (TYPICAL_DRAG_M2_KG, TYPICAL_RADIATION_M2_KG)
    return equinoctial_from_cartesian(full)


def element_set_figures(entries: Sequence[Entry]) -> Floats:
    """What `element_set_sigmas` needs of each set, shape (N, 10)."""
    figures, values = np.ones((len(entries), _SCALE + 6)), list[float]()
    for row, entry in enumerate(entries):
        if s := entry.element_set:
            values += s.tt_s, s.mean_motion_rev_day, s.eccentricity, s.mean_motion_dot
        if entry.element_set_scale is not None:
            figures[row, _SCALE:] = entry.element_set_scale
    figures[:, :_SCALE] = np.fromiter(values, np.float64).reshape(len(entries), _SCALE)
    return figures


def element_set_sigmas(figures: Floats, tt_s: Floats | float) -> tuple[Floats, Floats]:
    """Sigmas (N, 6) of the elements at a time, and the correlation of n with λ.

    Those of p and q are for a plane near the equator; they grow with 1 + p² + q².
    """
    epoch_tt_s, revolutions, eccentricity, half_rate = figures[:, :_SCALE].T
    age_s = tt_s - epoch_tt_s
    semi_major_km = semi_major_axes_km(revolutions * 2 * np.pi / DAY_S)
    per_km = (1 + _ECCENTRIC_FACTOR * eccentricity) / semi_major_km
    along = np.interp(semi_major_km, _AXIS_KM, _ALONG_KM) * per_km
    drift = np.interp(semi_major_km, _AXIS_KM, _DRIFT_KM_DAY) * per_km / DAY_S
    decay = _DECAY_ERROR * 2 * half_rate * 2 * np.pi / DAY_S**2 * (semi_major_km < 30_000)
    # The fit ends at the epoch, so an error of the decay has begun to tell a day before it.
    since_s = np.copysign(np.abs(age_s) + 0.5 * DAY_S, age_s)
    motion = np.hypot(drift, decay * since_s)
    longitude = np.sqrt(along**2 + (drift * age_s) ** 2 + (decay * since_s**2 / 2) ** 2)
    together = (drift**2 * age_s + decay**2 * since_s**2 * since_s / 2) / (motion * longitude)
    aged = along * (1 + np.abs(age_s) / (_DOUBLING_DAYS * DAY_S))
    shape, plane = _RADIAL * aged, _CROSS * aged / 2
    sigmas = np.column_stack([motion, shape, shape, plane, plane, longitude])
    low = semi_major_km * (1 - eccentricity) < _AXIS_KM[0]
    sigmas *= 1 + ((_OLD_FACTOR - 1) * low * age_s**2 / (age_s**2 + _OLD_S**2))[:, None]
    return sigmas * figures[:, _SCALE:], 0.95 * together


def element_set_covariance(figures: Floats, elements: Floats, tt_s: Floats) -> Floats:
    """Shape (N, S, S), zero for the coefficients."""
    sigmas, together = element_set_sigmas(figures, tt_s)
    elements = np.ascontiguousarray(elements)
    radii_km = np.linalg.norm(cartesian_from_equinoctial(elements)[:, :3], axis=1)
    oblate = (EARTH_RADIUS_KM / radii_km) ** 2
    motion, eccentricity = elements[:, MOTION], figures[:, ECCENTRICITY]

    # SGP4 leaves out periodic terms: tesseral, of J2 times eccentricity, and of the Sun and Moon.
    coupled = _OMITTED_OBLATE * eccentricity * oblate * semi_major_axes_km(motion) / radii_km
    tidal = 2 / 3 * TIDAL_GRADIENT_PER_S2 / motion**2
    omitted = (_OMITTED_TESSERAL * oblate) ** 2 + coupled**2 + tidal**2
    of_shape = 0.5 * omitted + (_OMITTED_SHAPE * eccentricity) ** 2

    covariance = np.zeros((len(elements), STATE_SIZE, STATE_SIZE))
    ages_s = tt_s - figures[:, EPOCH]
    _write_with_precession(elements, sigmas, together, secular_rates(elements), ages_s, covariance)
    covariance[:, MOTION, MOTION] += omitted * motion**2
    covariance[:, 1, 1] += of_shape
    covariance[:, 2, 2] += of_shape
    return covariance


@kernel
def _write_with_precession(
    elements: Floats, sigmas: Floats, together: Floats, rates: Floats, ages_s: Floats, out: Floats
) -> None:
    """An error in mean motion also turns the node and the perigee, whose rates go as n to the 7/3.

    The turn that an error in longitude implies is linear at first. Its square counts as noise.
    """
    slope = local_array(6)  # of each element, by the longitude
    for row in range(len(elements)):
        own, sigma, covariance = elements[row], sigmas[row], out[row]
        along_rad2 = sigma[LONGITUDE] ** 2
        gained = abs(ages_s[row]) > DAY_S  # before that, the error in longitude is the fit's own
        for i in range(1, 5, 2):
            turn = 7 / 3 * rates[row, APSE if i == 1 else NODE] / own[MOTION] * gained
            variance, square = turn**2 * along_rad2, own[i] ** 2 + own[i + 1] ** 2
            turn /= math.sqrt(1.0 + variance)
            slope[i], slope[i + 1] = turn * own[i + 1], -turn * own[i]
            tilt = 1.0 if i == 1 else 1.0 + square
            for j in range(i, i + 2):
                covariance[j, j] = (tilt * sigma[j]) ** 2 + square * (
                    variance / (1.0 + variance)
                ) ** 2
        slope[LONGITUDE], covariance[MOTION, MOTION] = 1.0, sigma[MOTION] ** 2
        linked = together[row] * sigma[MOTION] * sigma[LONGITUDE]
        for i in range(1, 6):
            covariance[MOTION, i] = covariance[i, MOTION] = slope[i] * linked
            for j in range(1, 6):
                covariance[i, j] += slope[i] * slope[j] * along_rad2


def history_scale(history: Sequence[ElementSet]) -> Floats | None:
    """How an object's element sets scatter, over how those of its regime do; oldest set first.

    As in Rodriguez Fernandez (2019) §2.3, earlier sets are carried to the epoch of the latest and
    compared with it. Each difference is first divided by the regime's sigma at that set's age, or
    the month-old sets would decide the covariance of a fresh one.
    """
    prime = history[-1]
    earlier = [s for s in history if 0.1 * DAY_S < prime.tt_s - s.tt_s <= _HISTORY_DAYS * DAY_S]
    if len(earlier) < 3:
        return None
    elements = with_typical_coefficients(states_gcrf([*map(satrec, [*earlier, prime])], prime.tt_s))
    figures = element_set_figures([Entry(object_id="", element_set=s) for s in earlier])
    sigmas, _ = element_set_sigmas(figures, prime.tt_s)
    sigmas[:, 3:5] *= 1 + elements[-1, 3] ** 2 + elements[-1, 4] ** 2
    ratios = difference(elements[:-1], elements[-1])[:, :6] / sigmas
    ratios = ratios[np.isfinite(ratios).all(axis=1)]
    if len(ratios) < 3:
        return None
    # The median, because a burn in the history makes every set before it wrong.
    variance = (1.4826 * np.median(np.abs(ratios), axis=0)) ** 2
    for pair in ([1, 2], [3, 4], [MOTION, LONGITUDE]):
        variance[pair] = variance[pair].mean()
    samples = len(ratios) / 3  # successive sets share most of their observations
    scale: Floats = np.sqrt((samples * variance + _REGIME_SAMPLES) / (samples + _REGIME_SAMPLES))
    return scale


def drag_from_bstar(
    sets: Sequence[ElementSet], elements: Floats, tt_s: Floats, propagator: Propagator
) -> tuple[Floats, Floats]:
    """The coefficient with which our atmosphere gives each set's decay, and its sigma."""
    height_km = np.fmin(np.fmax(perigee_heights_km(elements), 130.0), 1000.0)
    theirs = _BSTAR_DENSITY_KG_M3 * (42.0 / (height_km - 78.0)) ** 4
    bstar = np.array([element_set.bstar for element_set in sets])
    drag = _DRAG_PER_BSTAR_M2_KG * bstar * theirs / propagator.density_kg_m3(tt_s, height_km)
    believable = (drag > 0) & (drag < 20) & (height_km < 1000)
    drag = np.where(believable, drag, TYPICAL_DRAG_M2_KG)
    return drag, np.hypot(0.5 * drag, np.where(believable, 0.01, _DRAG_SIGMA_M2_KG))


def coefficient_covariance(drag_sigma_m2_kg: Floats) -> Floats:
    """Shape (N, S, S), zero for the elements."""
    covariance = np.zeros((len(drag_sigma_m2_kg), STATE_SIZE, STATE_SIZE))
    covariance[:, DRAG, DRAG] = drag_sigma_m2_kg**2
    covariance[:, RADIATION, RADIATION] = _RADIATION_SIGMA_M2_KG**2
    return covariance


def estimates_from_orbits(orbits: Sequence[Orbit]) -> list[Estimate]:
    """An orbit that has no covariance gets that of a fresh element set. NaN if it is unbound."""
    elements = with_typical_coefficients(np.array([o.state_gcrf for o in orbits]).reshape(-1, 6))
    tt_s = np.array([orbit.tt_s for orbit in orbits])
    cartesian = np.zeros((len(orbits), STATE_SIZE, STATE_SIZE))
    for row, orbit in enumerate(orbits):
        if orbit.covariance_gcrf is not None:
            cartesian[row, :6, :6] = orbit.covariance_gcrf
        for which, given in ((DRAG, orbit.drag_m2_kg), (RADIATION, orbit.radiation_m2_kg)):
            elements[row, which] = elements[row, which] if given is None else given
    revolutions = elements[:, MOTION] * DAY_S / (2 * np.pi)
    eccentricity = np.hypot(elements[:, 1], elements[:, 2])
    figures = np.column_stack([tt_s, revolutions, eccentricity, 0 * tt_s, np.ones((len(tt_s), 6))])
    covariance = np.where(
        cartesian.any(axis=(1, 2), keepdims=True),
        mapped(equinoctial_jacobian(elements), cartesian),
        element_set_covariance(figures, elements, tt_s),
    )
    told = np.array([orbit.drag_m2_kg is not None for orbit in orbits])
    covariance += coefficient_covariance(
        np.hypot(0.5 * elements[:, DRAG], np.where(told, 0.002, _DRAG_SIGMA_M2_KG))
    )
    return [
        Estimate(
            tt_s=orbit.tt_s,
            elements=elements[row],
            covariance=covariance[row],
            thrust=stated_thrust(orbit.thrust_m_s2),
            fleet=fleet_of(orbit.name),
        )
        for row, orbit in enumerate(orbits)
    ]
