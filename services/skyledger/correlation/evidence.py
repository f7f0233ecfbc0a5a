"""One tracklet's candidates: their gates, and their weights against an unknown object.

A weight is a likelihood ratio (Rodriguez Fernandez, 2019, eq. 7 and 11) times a prior rate. An
unknown object may be anywhere, or it may be a neighbour of a candidate: in its slot or its plane.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from skyledger.correlation.background import Background
from skyledger.correlation.field_of_view import log_absence
from skyledger.correlation.tracks import Track
from skyledger.estimation.filter import update
from skyledger.model.attributable import Attributable
from skyledger.model.budgets import note_exhausted
from skyledger.model.catalogue import Entry, chance_unseen
from skyledger.model.decisions import Association, Candidate
from skyledger.model.sensor import Sensor

_CLAIM_ODDS = 20.0  # a sensor's label is taken to be right 19 times in 20
_NEIGHBOUR_SHARE = 0.3  # of unknown objects, those beside a known one; tuned on real nights
_VISITS_THAT_TELL = 8  # a neighbour that more visits have not shown may have come since
_NEGLIGIBLE_LOG_ODDS = -9.0  # against an unknown object
_OUTCLASSED_LOG_ODDS = -25.0  # against the best candidate, which a rival tracklet may yet take
_MOST_CONTENDERS = 32  # the budget for one tracklet
_REFUSALS_KEPT = 5  # for the analyst's explanation
NO_WEIGHT = -1e300
"""The log of zero, in a form that sums and stores cleanly."""


def log_sum(logs: Iterable[float]) -> float:
    values = [NO_WEIGHT, *logs]
    top, total = max(values), 0.0
    for value in values:
        total += math.exp(value - top)
    return top + math.log(total)


@dataclass(slots=True)
class Option:
    """An object that has been weighed against the tracklet in this batch."""

    track: Track
    refusal: str | None
    log_favour: float
    """From the sensor's claim and its field of view."""
    log_weight: float
    neighbour_log_weight: float


@dataclass(eq=False, slots=True)
class Evidence:
    """All that speaks for each origin of one tracklet, before other tracklets are considered.

    If it was decided before, the candidates that are not weighed again keep their old weights.
    """

    tracklet: Attributable
    background: Background
    claimed_id: str | None
    old: Association | None = None
    cells: tuple[str, ...] = ()
    """Those of `background` in which it is tallied."""
    trust: float = 1.0
    """The probability that its sensor's site, times and angles are as stated."""
    options: dict[str, Option] = field(default_factory=dict)
    kept: dict[str, tuple[float, float]] = field(default_factory=dict)
    """As in `OpenWeights.by_object`."""
    unlisted: float = NO_WEIGHT
    live: list[Option] = field(default_factory=list)
    """The options that no gate refused, the best first."""
    log_rest: float = 0.0
    """The weight of every origin but the live options."""

    def add(
        self, track: Track, entry: Entry, log_rate: float, sensor: Sensor, miss_probability: float
    ) -> None:
        """Gate and weigh one object. Call `rank` when all are in."""
        refusal, log_favour = track.refusal(miss_probability), 0.0
        if not refusal and any(map(self.tracklet.overlaps, entry.visits)):
            refusal = "seen elsewhere in the field"
        if not refusal:
            log_favour = -log_absence(track, sensor, bool(entry.visits))
            log_favour += math.log(_CLAIM_ODDS) * (entry.object_id == self.claimed_id)
        neighbour = track.statistics[update.NEIGHBOUR_LOG_RATIO] + log_rate
        # If an element set is years old, a successor may well have taken its object's place.
        outdated = track.posteriors.predictions.circumstances.outdated.item(track.row)
        successor_odds = outdated / (1 - outdated)
        neighbour += math.log(self._neighbours(entry) + successor_odds)
        self.kept.pop(entry.object_id, None)
        self.options[entry.object_id] = Option(
            track,
            refusal,
            log_favour,
            NO_WEIGHT if refusal else track.log_ratio + log_rate + log_favour,
            neighbour if math.isfinite(neighbour) else NO_WEIGHT,
        )

    def _neighbours(self, entry: Entry) -> float:
        """How many unknown objects to expect in an object's slot or plane."""
        if entry.estimate is None:  # Not yet seen, it may be one listed member of a whole launch.
            return _NEIGHBOUR_SHARE * max(self.background.share, self.background.crowd)
        unseen = chance_unseen(min(entry.tracklet_count, _VISITS_THAT_TELL))
        return _NEIGHBOUR_SHARE * self.background.share * unseen

    def rank(self) -> None:
        """Refuse the hopeless. Those beyond the budget go too, but their weight still counts."""
        unknown = [
            self.log_at_large,
            self.unlisted,
            *(option.neighbour_log_weight for option in self.options.values()),
            *(neighbour for _, neighbour in self.kept.values()),
        ]
        passed = [option for option in self.options.values() if not option.refusal]
        weights = [option.log_weight for option in passed] + [own for own, _ in self.kept.values()]
        weights.sort(reverse=True)
        if weights:
            least = max(log_sum(unknown) + _NEGLIGIBLE_LOG_ODDS, weights[0] + _OUTCLASSED_LOG_ODDS)
            if len(weights) > _MOST_CONTENDERS:
                note_exhausted("candidates", sum(w >= least for w in weights[_MOST_CONTENDERS:]))
                least = max(least, weights[_MOST_CONTENDERS - 1])
            for option in passed:
                if option.log_weight < least:
                    option.refusal = "likelihood"
        self.live = sorted((o for o in passed if not o.refusal), key=lambda o: -o.log_weight)
        self.log_rest = log_sum([*unknown, *self._dropped(), *(w for w, _ in self.kept.values())])

    def allow_for_unweighed(self, count: int) -> None:
        """Count objects that the pre-filter's budget left out, each like a poor one that it kept.

        None counts for more than an object of which nothing is known.
        """
        weights = sorted(option.log_weight for option in self.options.values()) or [NO_WEIGHT]
        self.unlisted = max(self.unlisted, math.log(count) + min(weights[len(weights) // 4], 0.0))
        self.rank()

    @property
    def log_at_large(self) -> float:
        """The weight of the unknown objects that are near no known one."""
        return math.log((1 - _NEIGHBOUR_SHARE) * self.background.objects)

    def log_odds(self, option: Option) -> float:
        return option.log_weight - self.log_rest

    def log_unlisted(self) -> float:
        """`OpenWeights.unlisted`."""
        neighbours = [o.neighbour_log_weight for o in self.options.values() if o.refusal]
        return log_sum([self.unlisted, *self._dropped(), *neighbours])

    def _dropped(self) -> list[float]:
        return [o.log_weight for o in self.options.values() if o.refusal == "likelihood"]

    def candidates(self, probabilities: dict[str, float]) -> tuple[Candidate, ...]:
        """Those still in, the likeliest first, and the best few of the refused."""
        refused = sorted(
            (option for option in self.options.values() if option.refusal),
            key=lambda o: -o.track.log_ratio if math.isfinite(o.track.log_ratio) else math.inf,
        )
        listed = [
            _candidate(option, probabilities.get(option.track.object_id, 0.0))
            for option in self.live + refused[:_REFUSALS_KEPT]
        ]
        for old in self.old.candidates if self.old else ():
            if old.object_id in self.kept or (
                old.rejected_at and old.object_id not in self.options
            ):
                listed.append(replace(old, probability=probabilities.get(old.object_id, 0.0)))
        listed.sort(key=lambda c: (c.rejected_at is not None, -c.probability))
        return tuple(listed[: len(self.live) + len(self.kept) + _REFUSALS_KEPT])


def _candidate(option: Option, probability: float) -> Candidate:
    track, statistics = option.track, option.track.statistics
    solved = math.isfinite(track.log_ratio)
    first, second = statistics[update.INNOVATION : update.INNOVATION + 2]
    first_sigma, second_sigma = statistics[update.INNOVATION_SIGMA : update.INNOVATION_SIGMA + 2]
    spread = first_sigma**2, statistics[update.ANGLE_COVARIANCE], second_sigma**2
    return Candidate(
        object_id=track.object_id,
        distance_squared=statistics[update.DISTANCE_SQUARED] if solved else None,
        degrees_of_freedom=int(statistics[update.FREEDOM]) if solved else 0,
        log_likelihood_ratio=track.log_ratio if solved else None,
        probability=min(probability, 1.0),
        rejected_at=option.refusal,
        offset_rad=(-first, -second) if math.isfinite(first) else None,
        offset_covariance_rad2=spread if math.isfinite(first) else None,
    )
