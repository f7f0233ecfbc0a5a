"""The known objects that a new orbit is compared with, found by their mean elements."""

from collections.abc import Sequence

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.tracked import Tracked
from skyledger.estimation.element_sets import priors
from skyledger.estimation.gaussians import stack
from skyledger.linking.mean_orbits import Matches, MeanOrbits, match, mean_orbits
from skyledger.model.arrays import Floats
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import MOTION, STATE_SIZE

_LONGEST_GAP_S = 30 * DAY_S  # between the epochs of two entries that are compared
_GATE_WIDENING = 25.0  # of variances, so that the gate passes what a small burn has changed
_MOST_MATCHES = 6  # for one orbit, itself included
_ALIKE = 0.01  # in the log of the mean motion, and in inclination (rad)


def orbits_of(entries: Sequence[Entry], now_tt_s: float) -> MeanOrbits:
    """With widened covariances. Entries with estimates must come first.

    Estimates stay at their own epochs, and element sets are carried to the present.
    """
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
    _, elements, _ = stack([arc.estimate for arc in arcs if arc.estimate])
    close = np.ones((len(arcs), len(tracked.entries)), np.bool_)
    for ours, theirs in zip(
        _size_and_tilt(elements), _size_and_tilt(tracked.elements), strict=True
    ):
        close &= np.abs(ours[:, None] - theirs) < _ALIKE
    return tracked.where(np.asarray(close.any(axis=0)))


def overdue(arcs: Sequence[Entry], tracked: Tracked) -> list[Entry]:
    """The tracked objects that had gone missing by the end of the latest arc."""
    return tracked.where(tracked.due_tt_s < max((a.visits[-1].tt_s for a in arcs), default=-np.inf))


def _size_and_tilt(elements: Floats) -> tuple[Floats, Floats]:
    return np.log(elements[:, MOTION]), 2 * np.arctan(np.hypot(elements[:, 3], elements[:, 4]))
