"""How much likelier an object that we have seen is to make the next tracklet than one we have not.

Sensors see only part of a catalogue: what is bright, or large, or asked for. By the Good-Turing
estimate, the chance that the next tracklet is of an object not yet seen is N₁/n, where N₁ objects
have been seen exactly once among n tracklets. It is taken for each regime apart.
"""

import math
from collections import defaultdict

from skyledger.model.catalogue import Entry, revolutions_a_day

_LOW_ABOVE_REV_DAY, _HIGH_BELOW_REV_DAY = 6.0, 1.5
_PRIOR_TRACKLETS = 10.0  # spread evenly over a regime's objects
_LEAST_RATE = 1e-2  # a newly listed object must still be able to win its first tracklet


class Detectability:
    """Rates of tracklets, relative to that of the average object of the regime."""

    def __init__(self) -> None:
        self._counted: dict[str, tuple[int, int]] = {}
        # By regime: objects; those seen; those seen once; tracklets.
        self._totals: defaultdict[int, list[int]] = defaultdict(lambda: [0] * 4)
        self._log_rates: dict[int, tuple[float, float]] = {}

    def put(self, object_id: str, entry: Entry | None) -> None:
        """Count an object as it now stands, or no longer if None."""
        self._log_rates.clear()
        if object_id in self._counted:
            self._add(*self._counted.pop(object_id), sign=-1)
        if entry is not None:
            # A lone tracklet is often still ambiguous, and to leave those out would bias N₁.
            tracklets = entry.tracklet_count or int(entry.tentative is not None)
            self._counted[object_id] = _regime(entry), tracklets
            self._add(*self._counted[object_id], sign=1)

    def log_rate(self, entry: Entry, *, seen: bool) -> float:
        """For an object that has been seen, or for its first tracklet."""
        regime = _regime(entry)
        if regime not in self._log_rates:
            objects, known, once, tracklets = self._totals[regime]
            prior = _PRIOR_TRACKLETS / (tracklets + _PRIOR_TRACKLETS)
            per_tracklet = objects / (tracklets + _PRIOR_TRACKLETS)
            first = prior + per_tracklet * once / max(objects - known, 1.0)
            again = prior + per_tracklet * (tracklets - once) / max(known, 1.0)
            # Early on nearly every tracklet is a first one, which says nothing against a second.
            first = min(max(first, _LEAST_RATE), 1.0)
            self._log_rates[regime] = math.log(first), math.log(max(again, 1.0))
        return self._log_rates[regime][seen]

    def _add(self, regime: int, tracklets: int, sign: int) -> None:
        totals = self._totals[regime]
        totals[0] += sign
        totals[1] += sign * (tracklets > 0)
        totals[2] += sign * (tracklets == 1)
        totals[3] += sign * tracklets


def _regime(entry: Entry) -> int:
    rev_day = revolutions_a_day(entry)
    return (rev_day < _LOW_ABOVE_REV_DAY) + (rev_day < _HIGH_BELOW_REV_DAY)
