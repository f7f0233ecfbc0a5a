"""Trying each usual mistake on a few tracklets, to find one that makes them fit the catalogue.

A tracklet is scored by the filter's likelihood ratio for its best candidate, as in correlation. In
a crowded belt a wrong guess also finds candidates, so the best guess must then beat controls: the
same guess with the times shifted by amounts that no mistake would give.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.special import expit

from skyledger.astro.constants import DAY_S
from skyledger.astro.elements import cartesian_from_equinoctial
from skyledger.catalogue.diagnosis.mistakes import NO_MISTAKE, Mistake, usual_mistakes
from skyledger.catalogue.diagnosis.views import Views
from skyledger.catalogue.engine import Engine
from skyledger.estimation.filter.update import LOG_RATIO
from skyledger.model.arrays import Bools, Floats
from skyledger.model.attributable import AT_DIRECTION, AT_SITE, Attributable
from skyledger.model.budgets import note_exhausted
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import Tracklet
from skyledger.observations.attributables import compress

_USABLE_AGE_S = 90 * DAY_S  # an older orbit is so uncertain that it tells no guess from another
_MOST_PREDICTED, _MOST_WEIGHED = 1000, 16  # candidates of one tracklet
_FIRST_ROUND = 8  # tracklets, on which every mistake is tried
_FINALISTS = 3
_CONTROL_SHIFTS_S = (-1913.0, -1097.0, -431.0, 457.0, 1153.0, 1987.0)
MATCHES_OVER_GIVEN = 3
"""A mistake must multiply the matches so, lest an error common to all orbits pass for a clock's."""

# A tracklet's evidence for a guess, as a log odds. On a real geostationary night, the margin by
# which a chance match beats its controls has an exponential tail with a scale of about 3.
_MARGIN_SCALE = 3.0
_MOST_EVIDENCE = 8.0
_NO_MATCH = math.log(0.5)  # under the right guess, up to half of real tracklets do not match
_IMPOSSIBLE_VIEW = math.log(100.0)  # the odds that it gives on there being some mistake
_NAMED_PROBABILITY = 0.9


class Fit(NamedTuple):
    """How well each of some tracklets fits the catalogue."""

    log_odds: Floats
    """Of its best candidate against an unknown object, or zero if that is more."""
    matched: Bools
    """Whether that candidate fits with no burn, rough motion or bad pass to help it."""
    object_ids: list[str | None]

    @property
    def score(self) -> float:
        """The log odds of all the matches."""
        return float(self.log_odds[self.matched].sum())

    @property
    def matches(self) -> list[str | None]:
        """For each tracklet, the object that it matches."""
        return [
            name if ok else None for name, ok in zip(self.object_ids, self.matched, strict=True)
        ]

    @property
    def object_count(self) -> int:
        """How many different objects are matched."""
        return len({*self.matches} - {None})


class Trial:
    """Compares one sensor's tracklets with the objects that came from outside catalogues.

    Objects that we founded may rest on the same mistake. They count only `with_founded`, for a
    sensor that was once found to be right.
    """

    def __init__(self, engine: Engine, sensor: Sensor, with_founded: bool = False) -> None:
        self._engine = engine
        self._sensor = sensor
        self._with_founded = with_founded

    @cached_property
    def epochs_tt_s(self) -> Floats:
        """Of the orbits of the objects from outside."""
        return self._engine.catalogue.outside_epochs_tt_s()

    def fit(self, tracklets: Sequence[Tracklet], mistake: Mistake = NO_MISTAKE) -> Fit:
        """With a mistake undone. No mistake can put a tracklet in an impossible view."""
        count = len(tracklets)
        fit = Fit(np.zeros(count), np.zeros(count, np.bool_), [None] * count)
        true_tt_s = tracklets[-1].tt_s[0] - mistake.ahead_s
        if not np.any(np.abs(self.epochs_tt_s - true_tt_s) < _USABLE_AGE_S):
            return fit
        sensor, undone = mistake.undo(self._sensor, tracklets)
        attributables = compress(undone, {sensor.id: sensor})
        possible = ~Views.of(sensor, attributables).impossible | (mistake.name == NO_MISTAKE.name)
        rows = np.flatnonzero(possible).tolist()
        passed = self._candidates([attributables[row] for row in rows])
        pairs = [(row, name) for row, names in zip(rows, passed, strict=True) for name in names]
        if not pairs:
            return fit
        engine = self._engine
        updates = engine.filter.step(
            [engine.catalogue.entries[name] for _, name in pairs],
            [attributables[row] for row, _ in pairs],
        )
        unknown = math.log(engine.settings.correlation.unknown_objects)
        log_odds = updates.statistics[:, LOG_RATIO] - unknown
        for place, (row, name) in enumerate(pairs):
            if log_odds[place] > fit.log_odds[row]:
                fit.log_odds[row], fit.object_ids[row] = log_odds[place], name
                fit.matched[row] = updates.behaviour(place) == "quiet"
        return fit

    def likeliest_mistake(
        self, tracklets: Sequence[Tracklet], given: Fit, impossible_view: bool
    ) -> tuple[Mistake, float, Fit] | None:
        """The one that makes the tracklets fit, with its probability, if that is high.

        `given` is their fit as they stand.
        """
        few = spread(tracklets, _FIRST_ROUND)
        mistakes = usual_mistakes(self._sensor, tracklets, float(np.median(self.epochs_tt_s)))

        def merit(pair: tuple[Mistake, Fit]) -> float:
            return math.log(pair[0].prior) + pair[1].score

        tried = sorted(((m, self.fit(few, m)) for m in mistakes), key=merit, reverse=True)
        finalists = [(m, self.fit(tracklets, m)) for m, _ in tried[:_FINALISTS]]
        mistake, fit = max([(NO_MISTAKE, given), *finalists], key=merit)
        if fit.object_count < max(MATCHES_OVER_GIVEN * given.object_count, 1):
            return None
        controls = [
            self.fit(tracklets, replace(mistake, ahead_s=mistake.ahead_s + shift_s))
            for shift_s in _CONTROL_SHIFTS_S
        ]
        log_odds = math.log(mistake.prior) + _evidence(fit, [given, *controls])
        probability = float(expit(log_odds + _IMPOSSIBLE_VIEW * impossible_view))
        return (mistake, probability, fit) if probability > _NAMED_PROBABILITY else None

    def _candidates(self, attributables: Sequence[Attributable]) -> list[list[str]]:
        passed = self._engine.catalogue.index().candidates(attributables) if attributables else []
        return [self._nearest(a, names) for a, names in zip(attributables, passed, strict=True)]

    def _nearest(self, attributable: Attributable, names: Sequence[str]) -> list[str]:
        """The usable candidates or, if they are many, those predicted nearest on the sky."""
        entries = [
            entry
            for entry in map(self._engine.catalogue.entries.__getitem__, names)
            if (self._with_founded or not entry.founded)
            and abs(entry.tt_s - attributable.tt_s) < _USABLE_AGE_S
        ]
        if len(entries) > _MOST_WEIGHED:
            note_exhausted("diagnosis", len(entries) - _MOST_WEIGHED)
            entries, summary = entries[:_MOST_PREDICTED], attributable.summary
            tt_s = np.full(len(entries), attributable.tt_s)
            states = cartesian_from_equinoctial(self._engine.filter.predict(entries, tt_s).elements)
            towards = states[:, :3] - summary[AT_SITE : AT_SITE + 3]
            cosine = towards @ summary[AT_DIRECTION:][:3] / np.linalg.norm(towards, axis=1)
            entries = [entries[row] for row in np.argsort(-cosine, kind="stable")[:_MOST_WEIGHED]]
        return [entry.object_id for entry in entries]


def spread(tracklets: Sequence[Tracklet], count: int) -> list[Tracklet]:
    """At most so many, evenly spaced, since those of one field tend to match or miss together."""
    places = np.linspace(0, len(tracklets) - 1, min(count, len(tracklets))).round()
    return [tracklets[int(place)] for place in places]


def _evidence(fit: Fit, controls: Sequence[Fit]) -> float:
    """The log odds that the matches are not chance. Each object counts once, by its best one."""
    margins = fit.log_odds - np.max([control.log_odds for control in controls], axis=0)
    won = fit.matched & (margins > 0)
    by_object: dict[str | None, float] = {}
    for row in np.flatnonzero(won):
        name = fit.object_ids[row]
        by_object[name] = max(by_object.get(name, 0.0), margins[row] / _MARGIN_SCALE)
    gained = sum(min(1 + margin, _MOST_EVIDENCE) for margin in by_object.values())
    return float(gained + _NO_MATCH * np.count_nonzero(~won))
