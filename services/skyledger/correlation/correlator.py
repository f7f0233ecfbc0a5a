"""Weighing a batch of tracklets together: how probable each object is as the origin of each."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, groupby

import numpy as np

from skyledger.correlation.beliefs import Beliefs, jointly, one_at_a_time
from skyledger.correlation.detectability import Detectability
from skyledger.correlation.evidence import Evidence
from skyledger.correlation.pairs import MULTI_FRAME
from skyledger.correlation.published_rules import FrameTest, mhf_weights
from skyledger.correlation.tracks import Track
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.model.arrays import Ints
from skyledger.model.attributable import simultaneous
from skyledger.model.catalogue import Entry
from skyledger.model.sensor import Sensor
from skyledger.model.settings.correlation import CorrelationSettings

_CONVINCING_LOG_ODDS = 7.0  # below this, objects that would need a burn are weighed too
_CLOSE_LOG_ODDS = 3.0  # within this of the best, a candidate takes the multi-frame test


class Correlator:
    """One batch's reasoning: `weigh` tracklets against their candidates, then `solve` them all.

    Tracklets go by their numbers in `evidence`.
    """

    def __init__(
        self,
        orbit_filter: Filter,
        settings: CorrelationSettings,
        catalogue: Mapping[str, Entry],
        sensors: Mapping[str, Sensor],
        detectability: Detectability,
    ) -> None:
        self.evidence = Evidence(catalogue)
        self._filter = orbit_filter
        self._settings = settings
        self._sensors = sensors
        self._detectability = detectability

    def weigh(self, candidates: Mapping[int, Iterable[str]]) -> None:
        """Gate and weigh the pairs that are new."""
        evidence, miss = self.evidence, self._settings.gate_miss_probability
        numbers, objects = evidence.take_new(candidates)
        if tracklets := [evidence.tracklets[number] for number in numbers.tolist()]:
            known = [
                evidence.entries[own].at(tracklet.tt_s)
                for own, tracklet in zip(objects.tolist(), tracklets, strict=True)
            ]
            posteriors = self._filter.step(known, tracklets)
            evidence.add(numbers, objects, posteriors, self._detectability, self._sensors, miss)
        unranked = len(evidence.log_rest) < len(evidence.tracklets)
        if tracklets or unranked:
            evidence.rank()

    def after_burn(self, candidates: Mapping[int, Sequence[str]]) -> dict[int, Sequence[str]]:
        """Of some objects that could have made each tracklet by a burn, those worth weighing.

        None is, if an object that we follow has the tracklet to itself as predicted. If only an
        element set has, the objects that we follow are: one of them may have left its track.
        """
        evidence, wanted = self.evidence, dict[int, Sequence[str]]()
        leaders = self._convincing_leaders() if candidates else {}
        for number, object_ids in candidates.items():
            if number not in leaders:
                wanted[number] = object_ids
            elif evidence.entries[leaders[number]].estimate is None:
                entries = filter(None, map(evidence.catalogue.get, object_ids))
                wanted[number] = [e.object_id for e in entries if e.estimate or e.tentative]
        return wanted

    def _convincing_leaders(self) -> dict[int, int]:
        """By tracklet, its best object, if that is convincing and has no other in the field."""
        evidence, pairs = self.evidence, self.evidence.pairs
        best = evidence.live[evidence.first_live[evidence.contested]]
        best = best[(evidence.log_odds(best) > _CONVINCING_LOG_ODDS) & ~pairs.needs_burn[best]]
        leaders = dict(zip(pairs.tracklet[best].tolist(), pairs.object[best].tolist(), strict=True))
        led = defaultdict(list)
        for number in pairs.tracklet[best[evidence.share_objects(best)]].tolist():
            led[leaders[number]].append(number)
        for rivals in led.values():
            for one, other in combinations(rivals, 2):
                if simultaneous(evidence.tracklets[one], evidence.tracklets[other]):
                    leaders.pop(one, None)
                    leaders.pop(other, None)
        return leaders

    def contenders(self) -> dict[str, float]:
        """The objects still in the running, each with its highest odds on any tracklet, up to 1."""
        evidence, live = self.evidence, self.evidence.live
        numbers, log_weights = evidence.pairs.tracklet[live], evidence.pairs.log_weight[live]
        top = np.maximum(evidence.log_rest[numbers], log_weights[evidence.first_live[numbers]])
        objects, highest = evidence.pairs.object[live], np.zeros(len(evidence.entries))
        np.maximum.at(highest, objects, np.exp(log_weights - top))
        names = [evidence.entries[own].object_id for own in objects.tolist()]
        return dict(zip(names, highest[objects].tolist(), strict=True))

    def solve(self, frames: FrameTest, budget: int) -> Beliefs:
        """`budget` is about how many updates of the filter may go into longer tracks."""
        evidence, rule = self.evidence, self._settings.rule
        if refused := frames.refused(self._close_contests()):
            evidence.pairs.status[[track.pairs[0] for track in refused]] = MULTI_FRAME
            evidence.rank()
        if rule == "joint" and len(evidence.live):
            return jointly(evidence, self._filter, self._settings.gate_miss_probability, budget)
        rivals = self._by_tracklet(evidence.live)
        shares = (
            mhf_weights(self._filter, rivals) if rule == "rodriguez" else frames.weights(rivals)
        )
        return one_at_a_time(evidence, shares)

    def _close_contests(self) -> list[list[Track]]:
        """The front runners of each tracklet that has several, and no bad frame."""
        evidence, live = self.evidence, self.evidence.live
        numbers, log_weights = evidence.pairs.tracklet[live], evidence.pairs.log_weight[live]
        close = log_weights > log_weights[evidence.first_live[numbers]] - _CLOSE_LOG_ODDS
        close &= np.bincount(numbers, close)[numbers] > 1
        return [own for own in self._by_tracklet(live[close]) if not own[0].tracklet.outlier_count]

    def _by_tracklet(self, pairs: Ints) -> list[list[Track]]:
        """The tracks of pairs that are in order of tracklet."""
        runs = groupby(self.evidence.tracks(pairs), lambda track: track.tracklet)
        return [list(tracks) for _, tracks in runs]
