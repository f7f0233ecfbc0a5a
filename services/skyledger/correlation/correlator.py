"""Weighing a batch of tracklets together: how probable each object is as the origin of each."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from skyledger.correlation.assignment import marginals
from skyledger.correlation.detectability import Detectability
from skyledger.correlation.evidence import Evidence, Option, log_sum
from skyledger.correlation.exact_sum import TrackTable
from skyledger.correlation.growth import grow, tempered
from skyledger.correlation.published_rules import FrameTest, mhf_weights
from skyledger.correlation.tracks import Track, extend
from skyledger.estimation.filter import update
from skyledger.estimation.filter.habits import is_unlisted_satellite
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Entry, chance_unseen
from skyledger.model.sensor import Sensor
from skyledger.model.settings.correlation import CorrelationSettings

_CONVINCING_LOG_ODDS = 7.0  # below this, objects that would need a burn are weighed too
_BEYOND_DOUBT_LOG_ODDS = 10.0  # below this, an unknown neighbour gets tracks of its own
_CLOSE_LOG_ODDS = 3.0  # within this of the best, a candidate takes the multi-frame test

Chain = tuple[Attributable, ...]


@dataclass
class Beliefs:
    """The marginal probabilities of a batch. Tracklets are keyed by their `Evidence`."""

    of_object: defaultdict[Evidence, dict[str, float]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """That each object made the tracklet."""
    of_unknown: defaultdict[Evidence, float] = field(default_factory=lambda: defaultdict(float))
    """That one unknown object made it and other tracklets too."""
    silent: dict[str, float] = field(default_factory=dict)
    """That an object made none of the tracklets."""
    rest: dict[Evidence, float] = field(default_factory=dict)
    """That it has one of the origins in `Evidence.log_rest`; 1 if it is absent here."""
    tracks: dict[str, list[Track]] = field(default_factory=dict)


class Correlator:
    """One batch's reasoning: `weigh` tracklets against their candidates, then `solve` them all."""

    def __init__(
        self,
        orbit_filter: Filter,
        settings: CorrelationSettings,
        catalogue: Mapping[str, Entry],
        sensors: Mapping[str, Sensor],
        detectability: Detectability,
    ) -> None:
        self.entries: dict[str, Entry] = {}
        """Those that were weighed, as first read: the catalogue may move on meanwhile."""
        self.evidence: dict[str, Evidence] = {}
        """By tracklet."""
        self._filter = orbit_filter
        self._settings = settings
        self._catalogue = catalogue
        self._sensors = sensors
        self._detectability = detectability

    def weigh(self, candidates: Mapping[Evidence, Iterable[str]]) -> None:
        """Gate and weigh the pairs that are new."""
        pairs = []
        for evidence, object_ids in candidates.items():
            self.evidence[evidence.tracklet.tracklet_id] = evidence
            for object_id in dict.fromkeys(object_ids):
                if object_id in self._catalogue and object_id not in evidence.options:
                    entry = self.entries.setdefault(object_id, self._catalogue[object_id])
                    pairs.append((entry, evidence.tracklet))
        miss = self._settings.gate_miss_probability
        for track, (entry, tracklet) in zip(extend(self._filter, pairs), pairs, strict=True):
            log_rate = self._detectability.log_rate(entry, seen=entry.tracklet_count > 0)
            sensor = self._sensors[tracklet.sensor_id]
            self.evidence[tracklet.tracklet_id].add(track, entry, log_rate, sensor, miss)
        for evidence in candidates:
            evidence.rank()

    def after_burn(self, evidence: Mapping[Evidence, Iterable[str]]) -> dict[Evidence, list[str]]:
        """Of some objects that could have made each tracklet by a burn, those worth weighing.

        None is, if an object that we follow has the tracklet to itself as predicted. If only an
        element set has, the objects that we follow are: one of them may have left its track.
        """
        wanted = {own: list(evidence[own]) for own in self._unconvinced() if own in evidence}
        for own in (own for own in evidence if own not in wanted):
            if self.entries[own.live[0].track.object_id].estimate is None:
                entries = filter(None, map(self._catalogue.get, evidence[own]))
                wanted[own] = [e.object_id for e in entries if e.estimate or e.tentative]
        return wanted

    def _unconvinced(self) -> list[Evidence]:
        """The tracklets that have no convincing candidate to themselves."""
        by_leader: defaultdict[str, list[Evidence]] = defaultdict(list)
        found = []
        for evidence in self.evidence.values():
            best = evidence.live[0] if evidence.live else None
            if (
                best
                and evidence.log_odds(best) > _CONVINCING_LOG_ODDS
                and not best.track.needs_burn()
            ):
                by_leader[best.track.object_id].append(evidence)
            else:
                found.append(evidence)
        for rivals in by_leader.values():
            tracklets = [evidence.tracklet for evidence in rivals]
            found += [e for e in rivals if sum(map(e.tracklet.overlaps, tracklets)) > 1]
        return found

    def contenders(self) -> dict[str, float]:
        """The objects still in the running, each with its highest odds on any tracklet, up to 1."""
        found: defaultdict[str, float] = defaultdict(float)
        for evidence in self.evidence.values():
            top = max([evidence.log_rest, *(option.log_weight for option in evidence.live[:1])])
            for option in evidence.live:
                name = option.track.object_id
                found[name] = max(found[name], math.exp(option.log_weight - top))
        return found

    def solve(self, frames: FrameTest, budget: int) -> Beliefs:
        """`budget` is about how many updates of the filter may go into longer tracks."""
        for track in frames.refused(self._close_contests()):
            evidence = self.evidence[track.tracklet.tracklet_id]
            evidence.options[track.object_id].refusal = "multi-frame"
            evidence.rank()
        contested = [evidence for evidence in self.evidence.values() if evidence.live]
        if not contested:
            beliefs = Beliefs()
        elif self._settings.rule == "joint":
            beliefs = self._jointly(contested, budget)
        else:
            beliefs = self._one_at_a_time(contested, frames)
        for evidence in self.evidence.values():
            objects = beliefs.of_object[evidence]
            left = max(1 - sum(objects.values()) - beliefs.of_unknown[evidence], 0)
            for name, (log_weight, _) in evidence.kept.items():
                objects[name] = left * math.exp(log_weight - evidence.log_rest)
        return beliefs

    def _close_contests(self) -> list[list[Track]]:
        """The front runners of each tracklet that has several, and no bad frame."""
        contests = []
        for evidence in self.evidence.values():
            if len(evidence.live) > 1 and not evidence.tracklet.outlier_count:
                least = evidence.live[0].log_weight - _CLOSE_LOG_ODDS
                contests.append([o.track for o in evidence.live if o.log_weight > least])
        return [tracks for tracks in contests if len(tracks) > 1]

    def _jointly(self, contested: Sequence[Evidence], budget: int) -> Beliefs:
        roots = {option.track: e.log_odds(option) for e in contested for option in e.live}
        log_prices = {}
        for evidence in contested:
            # Tracklets that agree with each other would agree as well if an unknown object made
            # them all. So a doubtful one also begins a track of its likeliest object's neighbour.
            if evidence.log_odds(evidence.live[-1]) < _BEYOND_DOUBT_LOG_ODDS:
                nearest = max(evidence.live, key=lambda option: option.neighbour_log_weight)
                near = log_sum(option.neighbour_log_weight for option in evidence.options.values())
                if nearest.neighbour_log_weight > near - _BEYOND_DOUBT_LOG_ODDS > -1e299:
                    roots[nearest.track.of_neighbour()] = near - evidence.log_rest
            runner_up = [evidence.log_odds(option) for option in evidence.live[1:2]]
            log_prices[evidence.tracklet] = max([0.0, *runner_up])
        weights = grow(self._filter, roots, self._log_gain, log_prices, budget)
        weights = tempered(
            weights, {n for n, e in self.entries.items() if is_unlisted_satellite(e)}
        )
        return _beliefs(contested, weights, self._at_large(weights))

    def _at_large(self, weights: Mapping[Track, float]) -> dict[Chain, float]:
        """The log weights with which an unknown object, near no known one, made the same tracks.

        Once a few tracklets fix an orbit, later ones fit it whoever it belongs to. So a whole track
        favours its object only by the prior density at that orbit, over that of unknown objects.
        We take the ratio of the most telling tracklet, scaled from its dimensions to all six.
        """
        found: dict[Chain, float] = {}
        log_odds: dict[Track, float] = {}
        for track, weight in weights.items():  # a parent comes before its children
            if track.unknown:
                continue
            evidence = self.evidence[track.tracklet.tracklet_id]
            option = evidence.options[track.object_id]
            unmeasured = max(6 / option.track.statistics[update.FREEDOM] - 1, 0.0)
            own = option.log_weight + unmeasured * max(option.track.log_ratio, 0.0)
            own -= log_sum([evidence.log_at_large, evidence.unlisted])
            log_odds[track] = max(own, log_odds[track.parent]) if track.parent else own
            if track.parent and log_odds[track] < _BEYOND_DOUBT_LOG_ODDS:
                chain = tuple(link.tracklet for link in track.chain())
                found[chain] = max(found.get(chain, -math.inf), weight - log_odds[track])
        return found

    def _log_gain(self, track: Track) -> float:
        """What the last tracklet of a longer track adds to its log weight."""
        if track.refusal(self._settings.gate_miss_probability):
            return -math.inf
        evidence = self.evidence[track.tracklet.tracklet_id]
        option: Option = evidence.options[track.object_id]
        log_rate = self._detectability.log_rate(self.entries[track.object_id], seen=True)
        log_prior = option.log_favour
        if track.unknown:  # Then the known object, if it is close by, has been missed once more.
            beside, passes = option.track.chance_beside(), len(track.chain()) - 1
            now, before = (1 - beside + beside * chance_unseen(n) for n in (passes, passes - 1))
            log_prior = math.log(now / before)
        return track.log_ratio + log_rate + log_prior - evidence.log_rest

    def _one_at_a_time(self, contested: Sequence[Evidence], frames: FrameTest) -> Beliefs:
        """The published rules share out whatever the unknown object leaves."""
        rivals = [[option.track for option in evidence.live] for evidence in contested]
        by_mhf = self._settings.rule == "rodriguez"
        shares = mhf_weights(self._filter, rivals) if by_mhf else frames.weights(rivals)
        beliefs = Beliefs()
        for evidence, tracks, weights in zip(contested, rivals, shares, strict=True):
            rest = math.exp(-log_sum([0.0, *map(evidence.log_odds, evidence.live)]))
            beliefs.rest[evidence] = rest
            for track, weight in zip(tracks, weights.tolist(), strict=True):
                beliefs.of_object[evidence][track.object_id] = (1 - rest) * weight
        return beliefs


def _beliefs(
    contested: Sequence[Evidence], weights: Mapping[Track, float], at_large: Mapping[Chain, float]
) -> Beliefs:
    """Sum over the joint assignments. Unknown objects are told apart by their first tracklets."""
    beliefs = Beliefs()
    by_owner: defaultdict[str | Attributable, list[tuple[Chain, float]]] = defaultdict(list)
    for track, weight in weights.items():
        chain = tuple(link.tracklet for link in track.chain())
        by_owner[chain[0] if track.unknown else track.object_id].append((chain, weight))
        if not track.unknown:
            beliefs.tracks.setdefault(track.object_id, []).append(track)
    for chain, weight in at_large.items():
        by_owner[chain[0]].append((chain, weight))
    number = {evidence.tracklet: place for place, evidence in enumerate(contested)}
    owners, rows = list(by_owner), [row for own in by_owner.values() for row in own]
    found = marginals(
        TrackTable(
            np.cumsum([0, *map(len, by_owner.values())]),
            np.cumsum([0, *(len(chain) for chain, _ in rows)]),
            np.array([number[tracklet] for chain, _ in rows for tracklet in chain]),
            np.array([weight for _, weight in rows]),
        )
    )
    for owner, place, probability in zip(*(column.tolist() for column in found[:3]), strict=True):
        if isinstance(name := owners[owner], str):
            beliefs.of_object[contested[place]][name] = probability
        else:
            beliefs.of_unknown[contested[place]] += probability
    silent = zip(owners, found.silent.tolist(), strict=True)
    beliefs.silent = {name: chance for name, chance in silent if isinstance(name, str)}
    beliefs.rest = dict(zip(contested, found.unclaimed.tolist(), strict=True))
    return beliefs
