"""Finding the parent and the time of a break-up, and the fragments that belong to it.

A break-up is found from a few of its fragments. Every other new object then costs one prediction.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.astro.elements import semi_major_axes_km
from skyledger.compiled import in_parallel
from skyledger.correlation.encounters import (
    SAMPLES_PER_TURN,
    Drifting,
    closest_approaches,
    least_distances_km,
    least_kicks_km_s,
    weigh_impulses,
)
from skyledger.correlation.orbit_to_orbit import log_unknown_density
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.estimation.filter.predictions import Predictions
from skyledger.estimation.gaussians import stack
from skyledger.model.arrays import Floats, Ints
from skyledger.model.budgets import note_exhausted
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import LONGITUDE, MOTION, Estimate
from skyledger.model.settings.correlation import CorrelationSettings

FEWEST_FRAGMENTS = 3
LOOK_BACK_S = 5 * DAY_S
"""How long before their first tracklets the fragments that reveal a break-up may have been shed."""

_FASTEST_KM_S = 0.3  # of those fragments
_PAIRS_SCREENED = 5_000_000  # of a new object and a possible parent, in one search
_PARENTS_PER_FRAGMENT = 30
_PARENTS_TRACED, _FRAGMENTS_TRACED = 12, 24  # by numerical propagation, in one search
_COARSE_SAMPLES_PER_TURN = 12  # of the first look at the paths, which rules out most parents
_SIGMAS = 4.0
_NEAREST, _FURTHEST = 3e-4, 5e-3  # the reach that counts as one place, over the semi-major axis
_CONVERGENCE = 3.0  # a fragment ends up this many reaches away; a satellite on station does not
_SPEED_FACTOR = 3.0  # one sigma of the fragments' speeds about their median
_TIME_SIGMA_RAD = 0.05  # of a break-up's time, as an arc of the parent's orbit


class Breakup(NamedTuple):
    parent: int
    """Its position in the entries."""
    origin: Estimate
    """The parent's orbit at the time of the break-up."""
    speeds_m_s: Floats
    """Of the fragments that revealed it."""


class _Family(NamedTuple):
    """A possible parent, and then its possible fragments."""

    members: Ints
    """Their positions in the entries."""
    starts: Ints
    """Their rows among the predictions. Each fragment's is at its first tracklet, and the parent's
    at the earliest of those."""
    earliest_tt_s: float
    latest_tt_s: float


def find_breakup(
    orbit_filter: Filter,
    entries: Sequence[Entry],
    orbits: Drifting,
    known_since_tt_s: Floats,
    newcomers: Ints,
) -> Breakup | None:
    """The likeliest parent that several newcomers meet at one time.

    Numbers are positions in `entries`. `known_since_tt_s` is the time of a founded object's first
    tracklet, and minus infinity for an object that has always been there.
    """
    # Earlier searches had the older newcomers, so the budget goes to the latest.
    screened = newcomers[np.argsort(-known_since_tt_s[newcomers], kind="stable")]
    screened = screened[: max(_PAIRS_SCREENED // len(entries), _FRAGMENTS_TRACED)]
    note_exhausted("breakup_newcomers", len(newcomers) - len(screened))
    votes: dict[int, dict[int, float]] = {}
    likeliest = _possible_parents(orbits, known_since_tt_s, screened)
    for fragment, parents in zip(screened.tolist(), likeliest, strict=True):
        note_exhausted("breakup_parents", len(parents) - _PARENTS_PER_FRAGMENT)
        for place, parent in enumerate(parents[:_PARENTS_PER_FRAGMENT].tolist()):
            votes.setdefault(parent, {})[fragment] = 1.0 / (1 + place)

    likely = [parent for parent, voters in votes.items() if len(voters) >= FEWEST_FRAGMENTS]
    likely.sort(key=lambda parent: -sum(votes[parent].values()))
    note_exhausted("breakup_parents", len(likely) - _PARENTS_TRACED)
    start_of: dict[tuple[int, float], int] = {}  # families share many fragments
    families = []
    for parent in likely[:_PARENTS_TRACED]:
        voters = sorted(votes[parent], key=lambda row: (-votes[parent][row], known_since_tt_s[row]))
        members = [parent, *voters[:_FRAGMENTS_TRACED]]
        seen_tt_s = known_since_tt_s[members[1:]].tolist()
        wanted = zip(members, [min(seen_tt_s), *seen_tt_s], strict=True)
        rows = [start_of.setdefault(start, len(start_of)) for start in wanted]
        earliest_tt_s = max(min(seen_tt_s) - LOOK_BACK_S, known_since_tt_s[parent])
        families.append(_Family(np.array(members), np.array(rows), earliest_tt_s, max(seen_tt_s)))
    if not families:
        return None
    objects, tt_s = [entries[row] for row, _ in start_of], [tt_s for _, tt_s in start_of]
    starts = orbit_filter.predict(objects, np.array(tt_s))
    estimates = [starts.estimate(row) for row in range(len(objects))]
    families = [family for family in families if starts.elements[family.starts[0], MOTION] > 0]
    traced = [
        _trace(orbit_filter, entries[family.members[0]], family, starts, estimates)
        for family in _converging(orbit_filter, families, estimates)
    ]
    # A neighbour on station with the parent is near the same place, so the closest fit wins.
    return min(filter(None, traced), key=lambda found: found[0], default=(0.0, None))[1]


def weigh_fragments(
    orbit_filter: Filter,
    settings: CorrelationSettings,
    origin: Estimate,
    known_speeds_m_s: Sequence[float],
    suspects: Sequence[Entry],
) -> tuple[Floats, Floats]:
    """For each suspect, the log odds that it left a break-up, and its speed in m/s if it did.

    As many more fragments are expected as are known, and at like speeds.
    """
    count = len(suspects)
    tt_s, sigma_s = np.full(count, origin.tt_s), _TIME_SIGMA_RAD / origin.elements[MOTION]
    speeds = float(np.median(known_speeds_m_s)), _SPEED_FACTOR
    left = weigh_impulses(
        orbit_filter, [origin] * count, suspects, tt_s, np.full(count, sigma_s), speeds
    )
    _, elements, covariance = stack([entry.estimate for entry in suspects if entry.estimate])
    unrelated = log_unknown_density(settings, elements, covariance)
    return left.log_density + np.log(len(known_speeds_m_s)) - unrelated, left.speed_m_s


def _possible_parents(orbits: Drifting, known_since_tt_s: Floats, fragments: Ints) -> list[Ints]:
    """For each fragment, the older objects that were at its longitude, in order of Δv."""
    by_age = np.argsort(known_since_tt_s, kind="stable")
    counts = np.searchsorted(known_since_tt_s[by_age], known_since_tt_s[fragments] - DAY_S)
    limits = np.full(len(by_age), _FASTEST_KM_S)

    def parents_of(fragment: int, elders: Ints) -> Ints:
        seen_tt_s = known_since_tt_s[fragment]
        since_tt_s = np.full(len(elders), seen_tt_s - LOOK_BACK_S)
        kicks = least_kicks_km_s(orbits, fragment, seen_tt_s, elders, since_tt_s, limits)
        met = np.flatnonzero(kicks < np.inf)
        return elders[met[np.argsort(kicks[met], kind="stable")]]

    def work(start: int, stop: int) -> list[Ints]:
        return [parents_of(fragments[i], by_age[: counts[i]]) for i in range(start, stop)]

    return [parents for part in in_parallel(work, len(fragments), 16) for parents in part]


def _converging(
    orbit_filter: Filter, families: Sequence[_Family], starts: Sequence[Estimate]
) -> list[_Family]:
    """The families for which `_trace` could find a time, from one coarse sampling of all paths."""
    if not families:
        return []
    motions = np.array([starts[family.starts[0]].elements[MOTION] for family in families])
    step_s = 2 * np.pi / motions.max() / _COARSE_SAMPLES_PER_TURN
    earliest_tt_s = min(family.earliest_tt_s for family in families)
    tt_s = np.arange(earliest_tt_s, max(f.latest_tt_s for f in families) + step_s, step_s)
    states = orbit_filter.trajectories(starts, np.tile(tt_s, (len(starts), 1)))
    converging = []
    for family, motion in zip(families, motions, strict=True):
        own = starts[family.starts[0]].elements
        # `_trace` samples within half of our step, and looks one of its own steps further.
        within_s = 0.5 * step_s + 2 * np.pi / motion / SAMPLES_PER_TURN
        relative, axis_km = (
            states[family.starts[1:]] - states[family.starts[0]],
            semi_major_axes_km(motion),
        )
        perigee_km = axis_km * (1 - np.hypot(own[1], own[2]))
        apart = least_distances_km(relative, within_s, perigee_km) > _FURTHEST * axis_km
        if ((~apart).sum(axis=0) >= FEWEST_FRAGMENTS).any():
            converging.append(family)
    return converging


def _trace(
    orbit_filter: Filter,
    parent: Entry,
    family: _Family,
    starts: Predictions,
    estimates: Sequence[Estimate],
) -> tuple[float, Breakup] | None:
    """The time at which most fragments were with the parent, and a cost: the lower the better."""
    rows = family.starts
    motion, epochs_tt_s = starts.elements[rows[0], MOTION], starts.tt_s[rows]
    step_s, axis_km = 2 * np.pi / motion / SAMPLES_PER_TURN, semi_major_axes_km(motion)
    tt_s = np.arange(family.earliest_tt_s, family.latest_tt_s + step_s, step_s)
    own = [estimates[row] for row in rows]
    states = orbit_filter.trajectories(own, np.tile(tt_s, (len(own), 1)))
    relative = states[1:] - states[0]
    miss_km, delay_s = closest_approaches(relative, step_s)
    speed_km_s = np.linalg.norm(relative[..., 3:], axis=-1)

    along = np.sqrt(starts.covariance[rows, LONGITUDE, LONGITUDE])
    drift = np.sqrt(starts.covariance[rows, MOTION, MOTION])
    sigmas = np.hypot(along[:, None], drift[:, None] * (tt_s - epochs_tt_s[:, None]))
    reach_km = axis_km * np.clip(_SIGMAS * np.hypot(sigmas[1:], sigmas[0]), _NEAREST, _FURTHEST)
    furthest_km = np.maximum.accumulate(np.nan_to_num(miss_km)[:, ::-1], axis=1)[:, ::-1]
    there = (miss_km < reach_km) & (furthest_km > _CONVERGENCE * reach_km)
    there &= (tt_s < epochs_tt_s[1:, None]) & (speed_km_s < _FASTEST_KM_S)
    cost = np.where(there, np.log(np.maximum(miss_km / axis_km, 1e-5) / _FURTHEST), 0.0).sum(axis=0)
    best = int(np.where(there.sum(axis=0) >= FEWEST_FRAGMENTS, cost, 0.0).argmin())
    shed = there[:, best]
    if shed.sum() < FEWEST_FRAGMENTS:
        return None
    when_tt_s = tt_s[[best]] + np.median(delay_s[shed, best])
    origin = orbit_filter.predict([parent], when_tt_s).estimate(0)
    return float(cost[best]), Breakup(int(family.members[0]), origin, 1000 * speed_km_s[shed, best])
