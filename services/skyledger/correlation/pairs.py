"""A batch's pairs of an object and a tracklet, in columns, and the gates that a pair must pass."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from skyledger.estimation.filter import update
from skyledger.estimation.gaussians import chi_squared_gate
from skyledger.model.arrays import Bools, Floats, Ints

_Table = TypeVar("_Table", bound=tuple[Any, ...])

NO_WEIGHT = -1e300
"""The log of zero, in a form that sums and stores cleanly."""

# A pair's status. It is live once it is weighed in this batch and has passed every gate. It is
# kept if it has only its weights from an earlier decision. The others are refusals.
LIVE, KEPT, NO_SOLUTION, CHI_SQUARED, SEEN_ELSEWHERE, LIKELIHOOD, MULTI_FRAME = range(7)
REJECTED_AT = {
    NO_SOLUTION: "no solution",
    CHI_SQUARED: "chi-squared",
    SEEN_ELSEWHERE: "seen elsewhere in the field",
    LIKELIHOOD: "likelihood",
    MULTI_FRAME: "multi-frame",
}
"""`Candidate.rejected_at`, for each status that is a refusal."""

_BESIDE_RAD = 0.02  # along the track, within which an object would be seen beside another


class Pairs(NamedTuple):
    """One row for each pair. Elsewhere, a *pair* is the number of its row."""

    tracklet: Ints
    object: Ints
    """Both as they are numbered in the batch's `Evidence`."""
    status: Ints
    log_weight: Floats
    neighbour_log_weight: Floats
    """Of an unknown neighbour of the object."""
    log_favour: Floats
    """The part of the weight that comes from the sensor's claim and its field of view."""
    log_rate_again: Floats
    """The object's rate of tracklets once it has been seen, as in `Detectability`."""
    statistics: Floats
    """Columns as in `estimation.filter.update`."""
    needs_burn: Bools
    source: Ints
    """Shape (N, 2): which call of the filter made the update, and its row in that call."""

    @classmethod
    def kept(cls, tracklets: Ints, objects: Ints, log_weights: Floats) -> "Pairs":
        """Pairs that the filter has not seen. `log_weights` is as in `OpenWeights.by_object`."""
        count = len(tracklets)
        return cls(
            tracklet=tracklets,
            object=objects,
            status=np.full(count, KEPT),
            log_weight=log_weights[:, 0],
            neighbour_log_weight=log_weights[:, 1],
            log_favour=np.zeros(count),
            log_rate_again=np.zeros(count),
            statistics=np.full((count, update.STATISTICS_WIDTH), np.nan),
            needs_burn=np.zeros(count, np.bool_),
            source=np.full((count, 2), -1),
        )

    def chance_beside(self, pair: int) -> float:
        """That the object is close by if a neighbour made the tracklet. A vague one need not be."""
        return 1.0 / (1.0 + self.statistics.item(pair, update.LONGITUDE_VARIANCE) / _BESIDE_RAD**2)


def gate(statistics: Floats, miss_probability: float) -> Ints:
    """The status of each update after the χ² gate (Harris, 2024, eq. 3)."""
    solved = np.isfinite(statistics[:, update.LOG_RATIO])
    freedom = np.where(solved, statistics[:, update.FREEDOM], 0).astype(np.int64)
    limits = [chi_squared_gate(n, miss_probability) for n in range(freedom.max(initial=0) + 1)]
    outside = statistics[:, update.DISTANCE_SQUARED] > np.array(limits)[freedom]
    return np.where(solved, np.where(outside, CHI_SQUARED, LIVE), NO_SOLUTION)


def log_sums(first: Floats, numbers: Ints, terms: Floats) -> Floats:
    """For each tracklet, the sum of its first term and those with its number, all as logs."""
    top = first.copy()
    np.maximum.at(top, numbers, terms)
    total = np.exp(first - top) + np.bincount(numbers, np.exp(terms - top[numbers]), len(top))
    logs: Floats = top + np.log(total)
    return logs


def joined(first: _Table, second: _Table) -> _Table:
    """The rows of two named tuples of columns."""
    return type(first)(*map(np.concatenate, zip(first, second, strict=True)))


def integers(values: list[int]) -> Ints:
    return np.array(values, np.int64)
