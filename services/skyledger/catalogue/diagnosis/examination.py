"""Examining each sensor's tracklets as they arrive, before any decision is made on them.

A sensor is examined afresh every few hours, until enough of its tracklets match the catalogue.
While few do, the usual mistakes are tried each time that the evidence has doubled.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from skyledger.astro.constants import DAY_S
from skyledger.catalogue.diagnosis import findings
from skyledger.catalogue.diagnosis.findings import FINDINGS, Cause, Finding, Findings
from skyledger.catalogue.diagnosis.trial import MATCHES_OVER_GIVEN, Fit, Trial, spread
from skyledger.catalogue.diagnosis.trust import SUSPICION, suspect
from skyledger.catalogue.diagnosis.views import Views, plainly_possible
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.records import raise_event
from skyledger.model.budgets import note_exhausted
from skyledger.model.decisions import EventKind
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import Tracklet
from skyledger.observations.attributables import compress
from skyledger.store import tables
from skyledger.store.tables import Table
from skyledger.store.transaction import Transaction

SAMPLE_SIZE = 16
_PERIOD_S = 0.25 * DAY_S  # short enough that each night begins a new one
_RETRIAL_S = 0.75 * DAY_S
_CONFIRMING_OBJECTS = 4  # different ones, matched in one sample
_CONFIRMING_TRACKLETS = 12  # or so many matches with fewer objects
_IMPOSSIBLE_SHARE = 0.25  # of a sample; fewer may be false tracklets
_LASTING_S = 1.5 * DAY_S  # a wrong site makes only a part of each night impossible
_ACQUITTING_LOG_ODDS = 7.0
_MOST_REVISED = 2000


class Watch(Struct, kw_only=True):
    """How far the examination of one sensor has come."""

    sensor: Sensor
    opened_tt_s: float = -math.inf
    """When the present period began."""
    confirmed: bool = False
    """Whether the catalogue has shown in this period that the sensor is described rightly."""
    ever_confirmed: bool = False
    targets: tuple[str, ...] = ()
    """The few objects that made nearly all of a full sample, if the sensor follows so few."""
    matches: dict[str, str | None] = {}
    """The sample, oldest first: for each tracklet, the object that it matches as given."""
    tried_tt_s: float = -math.inf
    tried_count: int = 0
    """How many tracklets the last trial had."""
    supported_tt_s: float = -math.inf
    """When a tracklet last bore out the suspicion of the sensor."""
    unsupported_count: int = 0
    """How many have been examined since."""


WATCH = Table("watches", Watch)
"""Not guarded, or workers would conflict over every batch. Either one's sample will do."""


def examine(engine: Engine, transaction: Transaction, tracklets: Sequence[Tracklet]) -> set[str]:
    """Raise or withdraw warnings, and mark suspect tracklets. These must be stored, and new.

    Returns the sensors with a named mistake, whose tracklets are not worth screening.
    """
    mistaken = set()
    by_sensor = defaultdict(list)
    for tracklet in tracklets:
        by_sensor[tracklet.sensor_id].append(tracklet)
    watches = transaction.store.get_many(WATCH, list(by_sensor))
    for name, own in by_sensor.items():
        sensor, watch = engine.sensors()[name], watches.get(name)
        if watch is None or watch.sensor != sensor:
            watch = Watch(sensor=sensor)
        now_tt_s = float(own[len(own) // 2].tt_s[0])
        if abs(now_tt_s - watch.opened_tt_s) > _PERIOD_S:
            if watch.confirmed:
                watch = Watch(sensor=sensor, ever_confirmed=True, targets=watch.targets)
            watch.opened_tt_s = now_tt_s
        if not watch.confirmed:
            if "mistake" in _Examination(engine, transaction, watch, now_tt_s).take(own).by_cause:
                mistaken.add(name)
            transaction.put(WATCH, name, watch)
    return mistaken


class _Examination:
    """Of one sensor, with one batch."""

    def __init__(
        self, engine: Engine, transaction: Transaction, watch: Watch, now_tt_s: float
    ) -> None:
        self._transaction, self._watch, self._now_tt_s = transaction, watch, now_tt_s
        self._sensor = sensor = watch.sensor
        self._trial = Trial(engine, sensor, with_founded=watch.ever_confirmed)
        held = transaction.get(FINDINGS, sensor.id)
        self._held = held if held and held.sensor == sensor else Findings(sensor=sensor)
        self._found = dict(self._held.by_cause)

    def take(self, batch: Sequence[Tracklet]) -> Findings:
        watch, new = self._watch, spread(batch, SAMPLE_SIZE)
        given = self._trial.fit(new)
        if self._held.trust < 1:
            self._reconsider(new, given)
        fitted = zip((tracklet.tracklet_id for tracklet in new), given.matches, strict=True)
        watch.matches = dict([*watch.matches.items(), *fitted][-SAMPLE_SIZE:])
        older_ids = list(watch.matches)[: -len(new)]
        sample = [*self._transaction.store.get_many(tables.TRACKLET, older_ids).values(), *new]
        if "mistake" not in self._found:
            self._judge(sample)
        self._note("height", findings.of_height(self._sensor))
        epochs_tt_s, age = self._trial.epochs_tt_s, None
        if len(epochs_tt_s) and "mistake" not in self._found:
            observed_tt_s = float(np.median([tracklet.tt_s[0] for tracklet in sample]))
            age = findings.of_catalogue_age(float(np.median(epochs_tt_s)), observed_tt_s)
        self._note("catalogue_age", age)

        now = Findings(sensor=self._sensor, by_cause=self._found)
        if now != self._held:
            self._publish(now)
        if now.trust < 1:
            earlier = self._earlier_ids(sample) if now.trust < self._held.trust else []
            keys = [*earlier, *(tracklet.tracklet_id for tracklet in batch)]
            suspect(self._transaction, self._sensor, keys, now.trust)
        return now

    def _note(self, cause: Cause, finding: Finding | None) -> None:
        """A finding that stands already keeps its first wording."""
        if finding:
            self._found.setdefault(cause, finding)
        else:
            self._found.pop(cause, None)

    def _judge(self, sample: Sequence[Tracklet]) -> None:
        watch = self._watch
        matched = {key: name for key, name in watch.matches.items() if name}
        if MATCHES_OVER_GIVEN * len(matched) >= len(watch.matches):
            objects = set(matched.values())
            several = len(objects) >= _CONFIRMING_OBJECTS
            if len(matched) >= _CONFIRMING_TRACKLETS:
                watch.targets = () if several else tuple(sorted(objects))
            watch.confirmed = several or objects.issubset(watch.targets)
            if watch.confirmed and "impossible_view" in self._found:
                self._note("impossible_view", None)
                for key in matched:
                    self._transaction.delete(SUSPICION, key)
            return
        if not plainly_possible(self._sensor, sample):
            self._judge_views(sample)
        rested = abs(self._now_tt_s - watch.tried_tt_s) > _RETRIAL_S
        grown = min(2 * watch.tried_count, SAMPLE_SIZE) <= len(sample) > watch.tried_count
        if len(self._trial.epochs_tt_s) and (rested or grown):
            watch.tried_tt_s, watch.tried_count = self._now_tt_s, len(sample)
            self._try_mistakes(sample)

    def _judge_views(self, sample: Sequence[Tracklet]) -> None:
        attributables = compress(sample, {self._sensor.id: self._sensor})
        views = Views.of(self._sensor, attributables)
        # A sensor with a good record is not suspected for its first false tracklet of a night.
        needed = _IMPOSSIBLE_SHARE * (SAMPLE_SIZE if self._watch.ever_confirmed else len(sample))
        if views.impossible.sum() >= needed:
            self._note("impossible_view", findings.of_views(self._sensor, attributables, views))
            self._support()

    def _try_mistakes(self, sample: Sequence[Tracklet]) -> None:
        given, impossible = self._trial.fit(sample), "impossible_view" in self._found
        if named := self._trial.likeliest_mistake(sample, given, impossible):
            mistake, probability, fit = named
            counts = (
                f"Of {len(sample)} examined, {fit.matched.sum()} then match a known object "
                f"closely, against {given.matched.sum()} as given."
            )
            self._note("mistake", findings.of_mistake(self._sensor, mistake, probability, counts))
            self._support()

    def _support(self) -> None:
        self._watch.supported_tt_s, self._watch.unsupported_count = self._now_tt_s, 0

    def _reconsider(self, new: Sequence[Tracklet], given: Fit) -> None:
        """Drop a suspicion that new tracklets contradict, or that none has borne out for long."""
        watch, contradicted = self._watch, False
        watch.unsupported_count += len(new)
        if (finding := self._found.get("mistake")) and finding.mistake:
            undone = self._trial.fit(new, finding.mistake)
            contradicted = given.score - undone.score > _ACQUITTING_LOG_ODDS
            if undone.matched.any():
                self._support()
        elapsed = abs(self._now_tt_s - watch.supported_tt_s) > _LASTING_S
        if contradicted or (elapsed and watch.unsupported_count > SAMPLE_SIZE):
            self._note("mistake", None)
            self._note("impossible_view", None)
            watch.matches, watch.tried_count = {}, 0

    def _publish(self, now: Findings) -> None:
        transaction, name, before = self._transaction, self._sensor.id, self._held
        told = {finding.cause for _, finding in findings.standing_findings(transaction.store)}
        for cause, finding in now.by_cause.items():
            shared = cause == "catalogue_age" and cause in told
            if cause not in before.by_cause and not shared:
                kind, details = finding.event()
                self._report(kind, finding.message, details)
        if now.trust == 1 > before.trust:
            message = f"{name} is no longer under suspicion"
            self._report("input_warning", message, {"cause": "cleared"})
        transaction.put(FINDINGS, name, now)

    def _report(self, kind: EventKind, message: str, details: dict[str, Any]) -> None:
        name = self._sensor.id
        raise_event(
            self._transaction, kind, self._now_tt_s, None, message, sensor_id=name, **details
        )

    def _earlier_ids(self, sample: Sequence[Tracklet]) -> list[str]:
        """The sensor's tracklets from the span of the sample and the period, decided or not."""
        store, name = self._transaction.store, self._sensor.id
        times_tt_s = [self._watch.opened_tt_s, *(t for one in sample for t in one.tt_s[[0, -1]])]
        span = min(times_tt_s), max(times_tt_s)
        decided = store.between(tables.tracklets_from(name), *span, newest_first=True)
        note_exhausted("diagnosis", len(decided) - _MOST_REVISED)
        waiting = [key for key, _ in store.between(tables.AWAITING_ASSOCIATION, *span)]
        own = store.get_many(tables.ATTRIBUTABLE, waiting).values()
        return [
            *(key for key, _ in decided[:_MOST_REVISED]),
            *(attributable.tracklet_id for attributable in own if attributable.sensor_id == name),
        ]
