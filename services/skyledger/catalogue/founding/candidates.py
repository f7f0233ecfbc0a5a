"""The known objects that a new orbit is compared with, found by their mean elements."""

from collections.abc import Sequence

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.tracked import Tracked
from skyledger.compiled import in_parallel
from skyledger.estimation.element_sets import priors
from skyledger.estimation.filter.habits import UNNAMED_SATELLITES, is_unlisted_satellite
from skyledger.estimation.gaussians import stack
from skyledger.linking.mean_orbits import Matches, MeanOrbits, match, mean_orbits
from skyledger.model.arrays import Bools, Floats
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import MOTION, STATE_SIZE

_LONGEST_GAP_S = 30 * DAY_S  # between the epochs of two entries that are compared
_GATE_WIDENING = 25.0  # of variances, so that the gate passes what a small burn has changed
_MOST_MATCHES = 6  # for one orbit, itself included
_ORBITS_PER_TASK = 1000  # whose arrays stay in the cache
_SMALLEST_TRAIN = 3
_ALIKE = 0.01  # in the log of the mean motion, and in inclination (rad)


def orbits_of(entries: Sequence[Entry], now_tt_s: float) -> MeanOrbits:
    """With widened covariances. Entries with estimates must come first.

    Estimates stay at their own epochs, and element sets are carried to the present.
    """

    def work(start: int, stop: int) -> MeanOrbits:
        return _orbits_of(entries[start:stop], now_tt_s)

    return MeanOrbits.joined(in_parallel(work, len(entries), _ORBITS_PER_TASK) or [work(0, 0)])


def _orbits_of(entries: Sequence[Entry], now_tt_s: float) -> MeanOrbits:
    tt_s, elements, covariance = stack([entry.estimate for entry in entries if entry.estimate])
    if unfitted := entries[len(tt_s) :]:
        now = np.full(len(unfitted), now_tt_s)
        sets = [entry.element_set for entry in unfitted if entry.element_set]
        by_sgp4 = priors.element_set_elements(sets, now)
        errors = priors.element_set_covariance(priors.element_set_figures(unfitted), by_sgp4, now)
        tt_s, elements = np.append(tt_s, now), np.concatenate([elements, by_sgp4[:, :STATE_SIZE]])
        covariance = np.concatenate([covariance, errors[:, :STATE_SIZE, :STATE_SIZE]])
    return mean_orbits(tt_s, elements, _GATE_WIDENING * covariance)


def close_orbits(engine: Engine, ours: MeanOrbits, theirs: MeanOrbits) -> Matches:
    miss_probability = engine.settings.correlation.gate_miss_probability
    return match(ours, theirs, _LONGEST_GAP_S, miss_probability, _MOST_MATCHES)


def alike(arcs: Sequence[Entry], tracked: Tracked) -> list[Entry]:
    """The tracked objects that have about the size and inclination of one of the arcs."""
    return tracked.where(np.asarray(_are_alike(arcs, tracked.elements).any(axis=0)))


def in_trains(arcs: Sequence[Entry], tracked: Tracked) -> Bools:
    """Whether each arc is like several of the satellites that have no name."""
    unnamed = tracked.fleet == tracked.fleets.get(UNNAMED_SATELLITES, -1)
    return np.asarray(_are_alike(arcs, tracked.elements[unnamed]).sum(axis=1) >= _SMALLEST_TRAIN)


def _are_alike(arcs: Sequence[Entry], others: Floats) -> Bools:
    _, elements, _ = stack([arc.estimate for arc in arcs if arc.estimate])
    close = np.ones((len(arcs), len(others)), np.bool_)
    for ours, theirs in zip(_size_and_tilt(elements), _size_and_tilt(others), strict=True):
        close &= np.abs(ours[:, None] - theirs) < _ALIKE
    return close


def overdue(arcs: Sequence[Entry], tracked: Tracked) -> list[Entry]:
    """The tracked objects that had gone missing by the end of the latest arc, perhaps by a burn.

    An unlisted satellite is left out: its thrust, and the others of its train, explain more.
    """
    now_tt_s = max((arc.visits[-1].tt_s for arc in arcs), default=-np.inf)
    return [e for e in tracked.where(tracked.due_tt_s < now_tt_s) if not is_unlisted_satellite(e)]


def _size_and_tilt(elements: Floats) -> tuple[Floats, Floats]:
    return np.log(elements[:, MOTION]), 2 * np.arctan(np.hypot(elements[:, 3], elements[:, 4]))
