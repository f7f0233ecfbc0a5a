"""Whether one orbit leads into another by a single impulse: a large burn, or a break-up.

Two such orbits pass through one place at one time. With d the difference in position there, S its
covariance and Δv the difference in velocity, the later orbit has the density

    t₄(d; S) · p(Δv) · |det ∂(r, v)/∂(elements)|

where t₄ is Student's distribution, and p is isotropic with a log-normal speed.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyledger.astro.analytic import ADVANCE, APSE, NODE, mean_elements, secular_rates
from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.elements import cartesian_jacobian, semi_major_axis_km
from skyledger.astro.kepler import wrapped
from skyledger.compiled import allocating_kernel, kernel
from skyledger.estimation.filter.multiple_model import Filter, Known
from skyledger.estimation.gaussians import to_cartesian
from skyledger.linking.mean_orbits import MeanOrbits
from skyledger.model.arrays import Floats, Ints, stacked
from skyledger.model.orbit import LONGITUDE, MOTION, STATE_SIZE, Estimate

SAMPLES_PER_TURN = 48
"""With this many, relative motion is nearly straight between samples."""

_TAIL_FREEDOM = 4.0
_LOG_PEAK = math.lgamma(3.5) - 1.5 * math.log(4 * math.pi)  # of t₄ in three dimensions
_PLACE_FLOOR = 3e-5  # of the radius: what the force model leaves out, and the length of a burn
_MOST_LAPS = 4  # that one orbit may have gained on the other since the impulse


class Impulses(NamedTuple):
    log_density: Floats
    """Of the later orbit's elements, in the units of `population.LOG_CROWDING`."""
    speed_m_s: Floats


class Drifting(NamedTuple):
    """Mean elements at their epochs, with their `secular_rates`."""

    tt_s: Floats
    elements: Floats
    rates: Floats

    @classmethod
    def of(cls, orbits: MeanOrbits) -> "Drifting":
        return cls(orbits.tt_s, orbits.elements, secular_rates(orbits.elements))

    @classmethod
    def from_estimates(cls, estimates: Sequence[Estimate]) -> "Drifting":
        tt_s = np.array([estimate.tt_s for estimate in estimates])
        mean, _ = mean_elements(tt_s, stacked([e.elements for e in estimates], STATE_SIZE))
        return cls(tt_s, mean, secular_rates(mean))


@np.errstate(invalid="ignore")  # a failed prediction is NaN
def weigh_impulses(
    orbit_filter: Filter,
    before: Sequence[Known],
    after: Sequence[Known],
    tt_s: Floats,
    sigma_s: Floats,
    speeds_m_s: tuple[float, float],
) -> Impulses:
    """Weigh an impulse between each pair of orbits, at a time that is known to `sigma_s`.

    `speeds_m_s` holds the median of the speed's prior, and the factor that is one sigma of it.
    """
    first, second = orbit_filter.predict(before, tt_s), orbit_filter.predict(after, tt_s)
    (start, start_covariance), (end, end_covariance) = (
        to_cartesian(side.elements[:, :STATE_SIZE], side.covariance[:, :STATE_SIZE, :STATE_SIZE])
        for side in (first, second)
    )
    apart, covariance = (end - start)[:, :6], (start_covariance + end_covariance)[:, :6, :6]
    # A long error along the track curves away from its ellipsoid.
    radius_km = np.linalg.norm(start[:, :3], axis=1)
    curving_km = np.trace(covariance[:, :3, :3], axis1=1, axis2=2) / radius_km
    floor_km = np.hypot(_PLACE_FLOOR * radius_km, curving_km)
    timing_km = apart[:, 3:] * sigma_s[:, None]
    place = covariance[:, :3, :3] + floor_km[:, None, None] ** 2 * np.eye(3)
    place += timing_km[:, :, None] * timing_km[:, None, :]

    inverse = np.linalg.inv(np.where(np.isfinite(place), place, np.eye(3)))
    distance = np.einsum("ni,nij,nj->n", apart[:, :3], inverse, apart[:, :3])
    log_density = _LOG_PEAK + 0.5 * np.linalg.slogdet(inverse)[1]
    log_density -= 0.5 * (_TAIL_FREEDOM + 3) * np.log1p(distance / _TAIL_FREEDOM)
    # That the places agree also corrects the difference in velocity.
    gain = covariance[:, 3:, :3] @ inverse
    kick = apart[:, 3:] - (gain @ apart[:, :3, None])[..., 0]
    kick_variance = np.einsum("nii->n", covariance[:, 3:, 3:] - gain @ covariance[:, :3, 3:])
    speed_km_s = np.sqrt((kick**2).sum(axis=1) + kick_variance)
    spread = math.log(speeds_m_s[1])
    log_density -= 0.5 * (np.log(1000 * speed_km_s / speeds_m_s[0]) / spread) ** 2
    log_density -= np.log(4 * np.pi * speed_km_s**3 * spread * math.sqrt(math.tau))
    log_density += np.linalg.slogdet(cartesian_jacobian(second.elements[:, :6]))[1]
    log_density += 3 * math.log(math.tau)
    return Impulses(np.nan_to_num(log_density, nan=-np.inf), 1000 * np.linalg.norm(kick, axis=1))


def closest_approaches(relative: Floats, step_s: float) -> tuple[Floats, Floats]:
    """From relative states (..., 6), the least distance within a step of each, and its delay."""
    apart, speed = relative[..., :3], relative[..., 3:]
    delay_s = -_dots(apart, speed) / np.maximum(_dots(speed, speed), 1e-300)
    delay_s = np.clip(delay_s, -step_s, step_s)
    nearest = apart + delay_s[..., None] * speed
    return np.sqrt(_dots(nearest, nearest)), delay_s


def least_distances_km(relative: Floats, within_s: float, perigee_km: float) -> Floats:
    """From relative states (..., 6), a lower bound on the distance within some time of each.

    A gravity gradient G, at most 2μ/r³, bends the relative path from a straight line by under
    (cosh(√G t) - 1)(|r| + |v| t). That is doubled here, for other forces and for second order.
    """
    apart, speed = relative[..., :3], relative[..., 3:]
    furthest_km = np.sqrt(_dots(apart, apart)) + within_s * np.sqrt(_dots(speed, speed))
    bending = 2 * (np.cosh(min(within_s * math.sqrt(2 * MU_KM3_S2 / perigee_km**3), 10.0)) - 1)
    return np.asarray(closest_approaches(relative, within_s)[0] - bending * furthest_km)


def _dots(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", first, second))


@allocating_kernel
def least_kicks_km_s(
    orbits: Drifting, row: int, seen_tt_s: float, sources: Ints, since_tt_s: Floats, limits: Floats
) -> Floats:
    """Roughly the Δv that leads from each source to an orbit, by their mean elements.

    The two must have been at one longitude between `since_tt_s` and `seen_tt_s`. The result is
    infinite if they were not, or if it is over the source's limit. Both are indexed by source.
    """
    _, elements, rates = orbits
    motion, tilt = elements[row, MOTION], math.hypot(elements[row, 3], elements[row, 4])
    speed_km_s, kicks = motion * semi_major_axis_km(motion), np.full(len(sources), np.inf)
    _, node, longitude = _at(orbits, row, seen_tt_s)
    for i, source in enumerate(sources):
        limit, window_s = limits[i] / speed_km_s, seen_tt_s - since_tt_s[i]
        if not (window_s > 0 and abs(elements[source, MOTION] / motion - 1) < 3 * limit):
            continue
        other_tilt = math.sqrt(elements[source, 3] ** 2 + elements[source, 4] ** 2)
        if 2 * abs(other_tilt - tilt) > limit * (1 + other_tilt * tilt):
            continue
        _, other_node, other_longitude = _at(orbits, source, seen_tt_s)
        drift = other_tilt * abs(rates[row, NODE] - rates[source, NODE]) * window_s
        if 2 * (abs(node - other_node) - drift) > limit * (1 + tilt**2):
            continue
        gaining = rates[row, ADVANCE] - rates[source, ADVANCE] + 1e-300
        ahead_rad = math.copysign(1.0, gaining) * (longitude - other_longitude)
        for laps in range(-1, _MOST_LAPS):
            ago_s = (ahead_rad % math.tau + laps * math.tau) / abs(gaining)
            tt_s = seen_tt_s - min(max(ago_s, 0.0), window_s)
            ours, theirs = _at(orbits, row, tt_s), _at(orbits, source, tt_s)
            shape, plane = abs(ours[0] - theirs[0]), 2 * abs(ours[1] - theirs[1]) / (1 + tilt**2)
            kick = math.sqrt(plane**2 + (shape / 2) ** 2 + (gaining / (3 * motion)) ** 2)
            if kick < limit and abs(wrapped(ours[2] - theirs[2])) < 3 * (kick + shape) + 0.02:
                kicks[i] = min(kicks[i], kick * speed_km_s)
            if ago_s > window_s:
                break
    return kicks


@kernel
def _at(orbits: Drifting, row: int, tt_s: float) -> tuple[complex, complex, float]:
    """The eccentricity and node vectors, as complex numbers, and the longitude."""
    epochs_tt_s, elements, rates = orbits
    elapsed_s = tt_s - epochs_tt_s[row]
    return (
        complex(elements[row, 2], elements[row, 1]) * cmath.rect(1.0, rates[row, APSE] * elapsed_s),
        complex(elements[row, 4], elements[row, 3]) * cmath.rect(1.0, rates[row, NODE] * elapsed_s),
        elements[row, LONGITUDE] + rates[row, ADVANCE] * elapsed_s,
    )
