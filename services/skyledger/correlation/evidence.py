"""A batch's tracklets and their candidates: the gates, and the weights against an unknown object.

A weight is a likelihood ratio (Rodriguez Fernandez, 2019, eq. 7 and 11) times a prior rate. An
unknown object may be anywhere, or it may be a neighbour of a candidate: in its slot or its plane.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skyledger.correlation.background import Background
from skyledger.correlation.detectability import Detectability
from skyledger.correlation.field_of_view import log_absences
from skyledger.correlation.pairs import (
    KEPT,
    LIKELIHOOD,
    LIVE,
    NO_WEIGHT,
    SEEN_ELSEWHERE,
    Pairs,
    gate,
    integers,
    joined,
    log_sums,
)
from skyledger.correlation.tracks import Track
from skyledger.estimation.filter import update
from skyledger.estimation.filter.multiple_model import Posteriors
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.attributable import Attributable, simultaneous
from skyledger.model.budgets import note_exhausted
from skyledger.model.catalogue import Entry, Step, chance_unseen
from skyledger.model.decisions import Association
from skyledger.model.sensor import Sensor

_CLAIM_ODDS = 20.0  # a sensor's label is taken to be right 19 times in 20
_NEIGHBOUR_SHARE = 0.3  # of unknown objects, those beside a known one; tuned on real nights
_VISITS_THAT_TELL = 8  # a neighbour that more visits have not shown may have come since
_NEGLIGIBLE_LOG_ODDS = -9.0  # against an unknown object
_OUTCLASSED_LOG_ODDS = -25.0  # against the best candidate, which a rival tracklet may yet take
_MOST_CONTENDERS = 32  # the budget for one tracklet

_UNSEEN = np.array([chance_unseen(visits) for visits in range(_VISITS_THAT_TELL + 1)])


class Priors(NamedTuple):
    """What is known of some tracklets before any object is weighed."""

    tracklets: Sequence[Attributable]
    old: Sequence[Association | None]
    claimed_ids: Sequence[str | None]
    trust: Floats
    """The probability that the sensor's site, times and angles are as stated."""
    background: Background


class Evidence:
    """All that speaks for each origin of each tracklet, before other tracklets are considered.

    Tracklets and objects are numbered as they come. If a tracklet was decided before, the
    candidates that are not weighed again keep their old weights.
    """

    def __init__(self, catalogue: Mapping[str, Entry]) -> None:
        self.catalogue = catalogue

        # By tracklet. The first five are as in `Priors`.
        self.tracklets: list[Attributable] = []
        self.old: list[Association | None] = []
        self.claimed_ids: list[str | None] = []
        self.trust: Floats = np.empty(0)
        self.background = Background(np.empty((0, 3), np.int64), *np.empty((3, 0)))
        self.unlisted: Floats = np.empty(0)
        """The log weight of the candidates that have no pair here."""
        self.log_rest: Floats = np.empty(0)
        """The weight of every origin but the live pairs."""
        self.numbers: dict[str, int] = {}
        """By tracklet identifier."""

        self.entries: list[Entry] = []
        """By object, as first read: the catalogue may move on meanwhile."""
        self.object_numbers: dict[str, int] = {}
        """By object identifier."""

        self.pairs = Pairs.kept(integers([]), integers([]), np.empty((0, 2)))
        self.weighed: set[tuple[int, str]] = set()
        """The tracklet and the object's identifier, of each pair that the filter has seen."""
        self.live = integers([])
        """The live pairs, by tracklet, and each tracklet's best first."""
        self.first_live = integers([0])
        """Tracklet t has ``live[first_live[t]:first_live[t + 1]]``."""
        self._updates: list[Posteriors] = []

    def include(self, priors: Priors) -> None:
        """Take in more tracklets. Call `rank` when their candidates are in."""
        unlisted = np.full(len(priors.tracklets), NO_WEIGHT)
        kept = []
        for place, old in enumerate(priors.old):
            if old and old.weights:
                unlisted[place], number = old.weights.unlisted, len(self.tracklets) + place
                weights = old.weights.by_object.items()
                kept += [(number, name, own) for name, own in weights if name in self.catalogue]
        if kept:
            numbers, names, log_weights = map(list, zip(*kept, strict=True))
            pairs = Pairs.kept(
                integers(numbers), self._number_objects(names), np.array(log_weights)
            )
            self.pairs = joined(self.pairs, pairs)
        numbered = enumerate(priors.tracklets, len(self.tracklets))
        self.numbers |= {tracklet.tracklet_id: number for number, tracklet in numbered}
        self.tracklets += priors.tracklets
        self.old += priors.old
        self.claimed_ids += priors.claimed_ids
        self.trust = np.concatenate([self.trust, priors.trust])
        self.background = joined(self.background, priors.background)
        self.unlisted = np.concatenate([self.unlisted, unlisted])

    def _number_objects(self, object_ids: Sequence[str]) -> Ints:
        """Their places in `entries`, which takes in those that are new."""
        numbers = self.object_numbers
        new = [name for name in dict.fromkeys(object_ids) if name not in numbers]
        numbers.update(zip(new, range(len(numbers), len(numbers) + len(new)), strict=True))
        self.entries += [self.catalogue[name] for name in new]
        return integers([numbers[name] for name in object_ids])

    def take_new(self, candidates: Mapping[int, Iterable[str]]) -> tuple[Ints, Ints]:
        """The tracklets and objects of those pairs that are not yet `weighed`. `add` them next."""
        catalogue, weighed = self.catalogue, self.weighed
        offered = [(n, name) for n, own in candidates.items() for name in own if name in catalogue]
        new = [pair for pair in dict.fromkeys(offered) if pair not in weighed]
        weighed.update(new)
        return integers([n for n, _ in new]), self._number_objects([name for _, name in new])

    def add(
        self,
        numbers: Ints,
        objects: Ints,
        posteriors: Posteriors,
        detectability: Detectability,
        sensors: Mapping[str, Sensor],
        miss_probability: float,
    ) -> None:
        """Gate and weigh the updates of these objects with the tracklets of these numbers.

        Call `rank` when all are in.
        """
        entries = [self.entries[own] for own in objects.tolist()]
        tracklets, statistics = posteriors.attributables, posteriors.statistics
        status, count = gate(statistics, miss_probability), len(entries)
        elsewhere = [
            row
            for row in np.flatnonzero(status == LIVE).tolist()
            for visit in entries[row].visits
            if visit.end_tt_s >= tracklets[row].start_tt_s and simultaneous(tracklets[row], visit)
        ]
        status[elsewhere] = SEEN_ELSEWHERE

        passed, log_favour = np.flatnonzero(status == LIVE), np.zeros(count)
        rows, claims = passed.tolist(), [self.claimed_ids[n] for n in numbers[passed].tolist()]
        claimed = [entries[row].object_id == claim for row, claim in zip(rows, claims, strict=True)]
        seen_before = np.array([bool(entries[row].visits) for row in rows], np.bool_)
        log_favour[passed] = math.log(_CLAIM_ODDS) * np.array(claimed) - log_absences(
            [tracklets[row] for row in rows], statistics[passed], seen_before, sensors
        )

        visits = integers([entry.tracklet_count for entry in entries])
        log_rate_first, log_rate_again = detectability.log_rates(entries)
        log_rate = np.where(visits > 0, log_rate_again, log_rate_first)
        log_weight = statistics[:, update.LOG_RATIO] + log_rate + log_favour
        # If an element set is years old, a successor may well have taken its object's place.
        outdated = posteriors.predictions.circumstances.outdated
        neighbours = self._neighbours(numbers, entries, visits) + outdated / (1 - outdated)
        neighbour = statistics[:, update.NEIGHBOUR_LOG_RATIO] + log_rate + np.log(neighbours)
        new = Pairs(
            tracklet=numbers,
            object=objects,
            status=status,
            log_weight=np.where(status == LIVE, log_weight, NO_WEIGHT),
            neighbour_log_weight=np.where(np.isfinite(neighbour), neighbour, NO_WEIGHT),
            log_favour=log_favour,
            log_rate_again=log_rate_again,
            statistics=statistics,
            needs_burn=posteriors.burn_probability > 0.5,
            source=np.column_stack([np.full(count, len(self._updates)), np.arange(count)]),
        )
        self._updates.append(posteriors)
        self.pairs = joined(self._not_superseded(), new)

    def _neighbours(self, numbers: Ints, entries: Sequence[Entry], visits: Ints) -> Floats:
        """How many unknown objects to expect in each object's slot or plane."""
        share, crowd = self.background.share[numbers], self.background.crowd[numbers]
        # One that is not yet seen may be the one listed member of a whole launch.
        return np.where(
            [entry.estimate is None for entry in entries],
            _NEIGHBOUR_SHARE * np.maximum(share, crowd),
            _NEIGHBOUR_SHARE * share * _UNSEEN[np.minimum(visits, _VISITS_THAT_TELL)],
        )

    def _not_superseded(self) -> Pairs:
        """The pairs, less the kept ones that have been weighed again."""
        pairs = self.pairs
        kept = np.flatnonzero(pairs.status == KEPT).tolist()
        if again := [
            pair
            for pair in kept
            if (pairs.tracklet.item(pair), self.entry_of(pair).object_id) in self.weighed
        ]:
            staying = np.delete(np.arange(len(pairs.status)), again)
            return Pairs._make(column[staying] for column in pairs)
        return pairs

    def rank(self) -> None:
        """Refuse the hopeless. Those beyond the budget go too, but their weight still counts."""
        pairs, every = self.pairs, np.arange(len(self.tracklets) + 1)
        log_unknown = log_sums(self.log_anywhere, pairs.tracklet, pairs.neighbour_log_weight)

        ranked = np.flatnonzero(pairs.status <= KEPT)
        ranked = ranked[np.lexsort((-pairs.log_weight[ranked], pairs.tracklet[ranked]))]
        numbers, log_weights = pairs.tracklet[ranked], pairs.log_weight[ranked]
        best = np.searchsorted(numbers, numbers)
        least = np.maximum(
            log_unknown[numbers] + _NEGLIGIBLE_LOG_ODDS, log_weights[best] + _OUTCLASSED_LOG_ODDS
        )
        was_live = pairs.status[ranked] == LIVE
        live = was_live & (log_weights >= least)
        beyond = np.flatnonzero(live & (np.arange(len(ranked)) - best >= _MOST_CONTENDERS))
        live[beyond] = log_weights[beyond] >= log_weights[best[beyond] + _MOST_CONTENDERS - 1]
        note_exhausted("candidates", int(np.count_nonzero(~live[beyond])))
        pairs.status[ranked[was_live & ~live]] = LIKELIHOOD

        self.live, self.first_live = ranked[live], np.searchsorted(numbers[live], every)
        others = (pairs.status == LIKELIHOOD) | (pairs.status == KEPT)
        self.log_rest = log_sums(log_unknown, pairs.tracklet[others], pairs.log_weight[others])

    def allow_for_unweighed(self, numbers: Sequence[int]) -> None:
        """Count objects that the pre-filter's budget left out, each like a poor one that it kept.

        None counts for more than an object of which nothing is known.
        """
        for number in numbers:
            own = (self.pairs.tracklet == number) & (self.pairs.status != KEPT)
            weights = sorted(self.pairs.log_weight[own].tolist()) or [NO_WEIGHT]
            left_out = math.log(len(self.catalogue)) + min(weights[len(weights) // 4], 0.0)
            self.unlisted[number] = max(self.unlisted[number], left_out)
        self.rank()

    @property
    def log_anywhere(self) -> Floats:
        """The weight of the unknown objects that are near no known one, and of the unlisted."""
        return np.logaddexp(np.log((1 - _NEIGHBOUR_SHARE) * self.background.objects), self.unlisted)

    @property
    def contested(self) -> Ints:
        """The tracklets that have a live pair."""
        return np.flatnonzero(np.diff(self.first_live))

    def log_odds(self, pairs: Ints) -> Floats:
        return self.pairs.log_weight[pairs] - self.log_rest[self.pairs.tracklet[pairs]]

    def log_unlisted(self) -> Floats:
        """`OpenWeights.unlisted`: with the neighbours of the refused pairs, and the dropped."""
        pairs = self.pairs
        refused, dropped = pairs.status > KEPT, pairs.status == LIKELIHOOD
        logs = log_sums(self.unlisted, pairs.tracklet[dropped], pairs.log_weight[dropped])
        return log_sums(logs, pairs.tracklet[refused], pairs.neighbour_log_weight[refused])

    def share_objects(self, pairs: Ints) -> Bools:
        """Which of these pairs have the same object as another of them."""
        objects = self.pairs.object[pairs]
        return np.bincount(objects)[objects] > 1

    def entry_of(self, pair: int) -> Entry:
        return self.entries[self.pairs.object.item(pair)]

    def tracks(self, pairs: Ints) -> list[Track]:
        """Each of these weighed pairs, as a track of one tracklet."""
        columns = self.pairs
        return [
            Track(
                self.entries[own].object_id,
                self.tracklets[number],
                (pair,),
                self._updates[call],
                row,
                log_ratio,
            )
            for pair, own, number, (call, row), log_ratio in zip(
                pairs.tolist(),
                columns.object[pairs].tolist(),
                columns.tracklet[pairs].tolist(),
                columns.source[pairs].tolist(),
                columns.statistics[pairs, update.LOG_RATIO].tolist(),
                strict=True,
            )
        ]

    def step(self, pair: int) -> Step:
        """The filter's update for a weighed pair."""
        call, row = self.pairs.source.item(pair, 0), self.pairs.source.item(pair, 1)
        return self._updates[call].step(row, self.entry_of(pair).object_id)
