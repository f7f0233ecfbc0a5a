"""Tracing new objects back to the place and time at which they left a parent."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skyledger.astro.analytic import ADVANCE, APSE, NODE, secular_rates
from skyledger.astro.constants import DAY_S, MU_KM3_S2
from skyledger.astro.elements import cartesian_from_equinoctial, semi_major_axes_km
from skyledger.estimation.filter import Filter
from skyledger.linking.mean_orbits import MeanOrbits
from skyledger.model.arrays import Floats, Ints
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import LONGITUDE, MOTION

FEWEST_FRAGMENTS = 3
LOOK_BACK_S = 5 * DAY_S
"""How long before its first tracklet a fragment may have been shed."""

_FASTEST_KM_S = 0.3
_PARENTS_PER_FRAGMENT = 30
_PARENTS_TRACED = 30
_FRAGMENTS_TRACED = 300
_SAMPLES_PER_TURN = 48
_SIGMAS = 4.0
_NEAREST, _FURTHEST = 3e-4, 5e-3  # the reach that counts as one place, over the semi-major axis
_CONVERGENCE = 3.0  # a fragment ends up this many reaches away; a satellite on station does not


class Breakup(NamedTuple):
    parent: int
    tt_s: float
    fragments: Ints
    speeds_m_s: Floats


def find_breakups(
    orbit_filter: Filter,
    entries: Sequence[Entry],
    orbits: MeanOrbits,
    known_since_tt_s: Floats,
    newcomers: Ints,
) -> Iterator[Breakup]:
    """Parents that several newcomers meet at one time. All numbers are positions in `entries`.

    `known_since_tt_s` is the time of a founded object's first tracklet, and minus infinity for an
    object that has always been there.
    """
    suspects: dict[int, dict[int, float]] = {}
    rates = secular_rates(orbits.elements)
    by_age = np.argsort(known_since_tt_s, kind="stable")
    elders = np.searchsorted(known_since_tt_s[by_age], known_since_tt_s[newcomers] - DAY_S)
    for fragment, count in zip(newcomers.tolist(), elders.tolist(), strict=True):
        parents = _possible_parents(orbits, rates, by_age[:count], fragment, known_since_tt_s)
        for place, parent in enumerate(parents.tolist()):
            suspects.setdefault(parent, {})[fragment] = 1.0 / (1 + place)

    explained: set[int] = set()
    likely = [parent for parent, votes in suspects.items() if len(votes) >= FEWEST_FRAGMENTS]
    likely.sort(key=lambda parent: -sum(suspects[parent].values()))
    traced = [
        _trace(orbit_filter, entries, known_since_tt_s, parent, np.array([*suspects[parent]]))
        for parent in likely[:_PARENTS_TRACED]
    ]
    # A neighbour on station with the parent is near the same place: the closer fit takes all.
    for _, breakup in sorted(filter(None, traced), key=lambda found: found[0]):
        if len({*breakup.fragments.tolist()} - explained) >= FEWEST_FRAGMENTS:
            explained.update(breakup.fragments.tolist())
            yield breakup


def _possible_parents(
    orbits: MeanOrbits, rates: Floats, elders: Ints, fragment: int, known_since_tt_s: Floats
) -> Ints:
    """Those that were at the fragment's longitude on a like orbit, in order of the Δv between."""
    own = orbits.elements[fragment]
    speed_km_s = np.cbrt(MU_KM3_S2 * own[MOTION])
    limit = _FASTEST_KM_S / speed_km_s
    elders = elders[np.abs(orbits.elements[elders, MOTION] / own[MOTION] - 1) < 3 * limit]
    tilts = np.arctan(np.hypot(orbits.elements[elders, 3], orbits.elements[elders, 4]))
    elders = elders[2 * np.abs(tilts - np.arctan(np.hypot(own[3], own[4]))) < limit]
    latest_tt_s = known_since_tt_s[fragment]

    def at(rows: Ints, before_s: Floats) -> Floats:
        """The eccentricity and node vectors, as complex numbers, and the longitude."""
        h, k, p, q, longitude = orbits.elements[rows, 1:6].T
        turned = rates[rows].T[:, None] * (latest_tt_s - before_s - orbits.tt_s[rows])
        vectors = (k + 1j * h) * np.exp(1j * turned[APSE]), (q + 1j * p) * np.exp(1j * turned[NODE])
        return np.array([*vectors, longitude + turned[ADVANCE]])

    now, ours = np.zeros((1, len(elders))), np.full(len(elders), fragment)
    ahead_rad = (at(ours, now) - at(elders, now))[2].real
    gaining = rates[fragment, ADVANCE] - rates[elders, ADVANCE] + 1e-300
    laps = np.arange(-1, 4)[:, None] * 2 * np.pi
    before_s = np.clip(
        ((ahead_rad * np.sign(gaining)) % (2 * np.pi) + laps) / np.abs(gaining), 0, LOOK_BACK_S
    )
    shape, plane, longitude = at(ours, before_s) - at(elders, before_s)
    shape, plane = np.abs(shape), 2 * np.abs(plane) / (1 + own[3] ** 2 + own[4] ** 2)
    kick = np.sqrt(plane**2 + (shape / 2) ** 2 + (gaining / (3 * own[MOTION])) ** 2)
    met = np.abs(np.angle(np.exp(1j * longitude.real))) < 3 * kick + 3 * shape + 0.02
    least = np.where(met, kick, np.inf).min(axis=0)
    order = np.argsort(least, kind="stable")[:_PARENTS_PER_FRAGMENT]
    parents: Ints = elders[order[least[order] < limit]]
    return parents


def _trace(
    orbit_filter: Filter,
    entries: Sequence[Entry],
    known_since_tt_s: Floats,
    parent: int,
    fragments: Ints,
) -> tuple[float, Breakup] | None:
    """The time at which most fragments were with the parent, and a cost: the lower the better."""
    fragments = fragments[np.argsort(known_since_tt_s[fragments], kind="stable")][
        :_FRAGMENTS_TRACED
    ]
    seen_tt_s = known_since_tt_s[fragments]
    objects = [entries[row] for row in (parent, *fragments)]
    starts = orbit_filter.predict(objects, np.array([seen_tt_s[0], *seen_tt_s]))
    motion = starts.elements[0, MOTION]
    if not motion > 0:
        return None
    step_s, axis_km = 2 * np.pi / motion / _SAMPLES_PER_TURN, semi_major_axes_km(motion)
    earliest_tt_s = max(seen_tt_s[0] - LOOK_BACK_S, known_since_tt_s[parent])
    tt_s = np.arange(earliest_tt_s, seen_tt_s[-1] + step_s, step_s)
    states = orbit_filter.propagator.propagate(
        starts.tt_s,
        cartesian_from_equinoctial(starts.elements),
        np.tile(tt_s, (len(objects), 1)),
        transition=False,
    ).states
    apart, speed = np.split((states[1:] - states[0])[..., :6], 2, axis=-1)
    delay_s = -(apart * speed).sum(axis=-1) / np.maximum((speed * speed).sum(axis=-1), 1e-300)
    delay_s = np.clip(delay_s, -step_s, step_s)
    miss_km = np.linalg.norm(apart + delay_s[..., None] * speed, axis=-1)

    along = np.sqrt(starts.covariance[:, LONGITUDE, LONGITUDE])
    drift = np.sqrt(starts.covariance[:, MOTION, MOTION])
    sigmas = np.hypot(along[:, None], drift[:, None] * (tt_s - starts.tt_s[:, None]))
    reach_km = axis_km * np.clip(_SIGMAS * np.hypot(sigmas[1:], sigmas[0]), _NEAREST, _FURTHEST)
    furthest_km = np.maximum.accumulate(np.nan_to_num(miss_km)[:, ::-1], axis=1)[:, ::-1]
    there = (miss_km < reach_km) & (furthest_km > _CONVERGENCE * reach_km)
    there &= (tt_s < seen_tt_s[:, None]) & (np.linalg.norm(speed, axis=-1) < _FASTEST_KM_S)
    cost = np.where(there, np.log(np.maximum(miss_km / axis_km, 1e-5) / _FURTHEST), 0.0).sum(axis=0)
    best = int(np.where(there.sum(axis=0) >= FEWEST_FRAGMENTS, cost, 0.0).argmin())
    shed = there[:, best]
    if shed.sum() < FEWEST_FRAGMENTS:
        return None
    when_tt_s = float(tt_s[best] + np.median(delay_s[shed, best]))
    speeds_m_s = 1000 * np.linalg.norm(speed[shed, best], axis=-1)
    return float(cost[best]), Breakup(parent, when_tt_s, fragments[shed], speeds_m_s)
