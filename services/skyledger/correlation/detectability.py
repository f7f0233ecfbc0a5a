"""How much likelier an object that we have seen is to make the next tracklet than one we have not.

Sensors see only part of a catalogue: what is bright, or large, or asked for. By the Good-Turing
estimate, the chance that the next tracklet is of an object not yet seen is N₁/n, where N₁ objects
have been seen exactly once among n tracklets. It is taken for each regime apart.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skyledger.model.arrays import Floats
from skyledger.model.catalogue import Entry, revolutions_a_day

_REGIMES = 3  # low, middle and high
_LOW_ABOVE_REV_DAY, _HIGH_BELOW_REV_DAY = 6.0, 1.5
_PRIOR_TRACKLETS = 10.0  # spread evenly over a regime's objects
_LEAST_RATE = 1e-2  # a newly listed object must still be able to win its first tracklet


@dataclass(slots=True)
class _Totals:
    """Of one regime."""

    objects: int = 0
    seen: int = 0
    seen_once: int = 0
    tracklets: int = 0

    def add(self, tracklets: int, sign: int) -> None:
        """Count an object with so many tracklets, or with a sign of -1 take it out again."""
        self.objects += sign
        self.seen += sign * (tracklets > 0)
        self.seen_once += sign * (tracklets == 1)
        self.tracklets += sign * tracklets

    def log_rates(self) -> tuple[float, float]:
        """Of an object's first tracklet, and of each later one."""
        prior = _PRIOR_TRACKLETS / (self.tracklets + _PRIOR_TRACKLETS)
        per_tracklet = self.objects / (self.tracklets + _PRIOR_TRACKLETS)
        first = prior + per_tracklet * self.seen_once / max(self.objects - self.seen, 1.0)
        again = prior + per_tracklet * (self.tracklets - self.seen_once) / max(self.seen, 1.0)
        # Early on nearly every tracklet is a first one, which says nothing against a second.
        return math.log(min(max(first, _LEAST_RATE), 1.0)), math.log(max(again, 1.0))


class Detectability:
    """Rates of tracklets, relative to that of the average object of the regime."""

    def __init__(self) -> None:
        self._counted: dict[str, tuple[_Totals, int]] = {}
        """By object: the totals that it is in, and with how many tracklets."""
        self._by_regime = [_Totals() for _ in range(_REGIMES)]

    def put(self, object_id: str, entry: Entry | None) -> None:
        """Count an object as it now stands, or no longer if None."""
        if object_id in self._counted:
            totals, tracklets = self._counted.pop(object_id)
            totals.add(tracklets, sign=-1)
        if entry is not None:
            # A lone tracklet is often still ambiguous, and to leave those out would bias N₁.
            tracklets = entry.tracklet_count or int(entry.tentative is not None)
            totals = self._by_regime[_regime(entry)]
            totals.add(tracklets, sign=1)
            self._counted[object_id] = totals, tracklets

    def log_rate(self, entry: Entry, *, seen: bool) -> float:
        """For an object that has been seen, or for its first tracklet."""
        return self._by_regime[_regime(entry)].log_rates()[seen]

    def log_rates(self, entries: Sequence[Entry]) -> Floats:
        """Shape (2, N): for each object's first tracklet, and for those after it has been seen."""
        by_regime = np.array([totals.log_rates() for totals in self._by_regime])
        return by_regime[[_regime(entry) for entry in entries]].T


def _regime(entry: Entry) -> int:
    rev_day = revolutions_a_day(entry)
    return (rev_day < _LOW_ABOVE_REV_DAY) + (rev_day < _HIGH_BELOW_REV_DAY)
