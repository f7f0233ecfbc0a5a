"""Calibrating the sensors as observation time passes, and refitting what a bias affected."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S
from skyledger.catalogue.calibration.events import report_changes
from skyledger.catalogue.calibration.sample import sample_sightings, sample_ucts
from skyledger.catalogue.calibration.time_scales import wrong_time_scale
from skyledger.catalogue.diagnosis.findings import standing_findings
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.ledger import Ledger
from skyledger.catalogue.records import CLOCK
from skyledger.estimation.calibration.arcs import linearise
from skyledger.estimation.calibration.ranging import wrong_range_settings
from skyledger.estimation.calibration.status import SensorStatus, review
from skyledger.model import attributable as column
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Visit
from skyledger.model.decisions import Association
from skyledger.observations.attributables import compress
from skyledger.store import tables
from skyledger.store.tables import Index, Table
from skyledger.store.transaction import Transaction

SENSOR_STATUS = Table("verdicts", SensorStatus)
_STALE_SINCE = Table("stale-sensors", float)
"""By sensor: from when its attributables were compressed with what we no longer believe."""
_STALE_OBJECTS = Index("stale-objects")
_STALE_UCTS = Index("stale-leftovers")

DUE = "calibration_due_tt_s"
"""Deleting this number calls for a review at once."""
_INTERVAL = "calibration_interval_s"
_SHORTEST_INTERVAL_S, _LONGEST_INTERVAL_S = 3600.0, 0.5 * DAY_S
_LOOK_BACK_S = 7 * DAY_S
_MENDED_PER_CALL = 500
_MUCH_MOVED_SIGMAS = 6.0


class Calibrator:
    """Every call that does anything reads and rewrites `DUE`, so workers take turns."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def follow_up(self, ledger: Ledger) -> bool:
        """Do a bounded piece of what is due; say whether anything was."""
        transaction = ledger.transaction
        numbers = transaction.store.get_many(tables.NUMBER, [CLOCK, DUE])
        if (now_tt_s := numbers.get(CLOCK)) is None or now_tt_s < numbers.get(DUE, now_tt_s):
            return False
        due_tt_s = transaction.get(tables.NUMBER, DUE)
        if due_tt_s is not None and now_tt_s < due_tt_s:
            return False
        if stale := transaction.get_many(_STALE_SINCE, self._engine.sensors()):
            unfinished = self._mend(ledger, stale)
        else:
            unfinished = self._review(transaction, now_tt_s)
        transaction.put(
            tables.NUMBER, DUE, now_tt_s if unfinished else _next(transaction, now_tt_s)
        )
        return True

    def _review(self, transaction: Transaction, now_tt_s: float) -> bool:
        """Judge every sensor. Say whether that has left anything to mend."""
        engine, since_tt_s = self._engine, now_tt_s - _LOOK_BACK_S
        sensors = transaction.get_many(tables.SENSOR, sorted(engine.sensors()))
        held = transaction.get_many(SENSOR_STATUS, sensors)
        untested = {name: SensorStatus.untested(sensor) for name, sensor in sensors.items()}
        if described_anew := [name for name in held if held[name].sensor != sensors[name]]:
            for name in described_anew:
                transaction.put(SENSOR_STATUS, name, untested[name])
            self._queue(transaction, dict.fromkeys(described_anew, since_tt_s))
            return True

        old, entries = untested | held, engine.catalogue.tracked().entries
        objects = sample_sightings(engine.store, entries, sensors, since_tt_s)
        measured = {name: status.measured for name, status in old.items()}
        new = old | review(old, linearise(objects, sensors, measured, engine.filter))
        engine.ucts.refresh()
        mistaken = {name for name, found in standing_findings(engine.store) if found.mistake}
        for name, own in sample_ucts(engine.ucts.rows.values(), entries).items():
            better = new[name].better_settings | wrong_range_settings(sensors[name], own)
            scale = None if name in mistaken else wrong_time_scale(engine, own)
            new[name] = replace(new[name], better_settings=better, time_scale=scale)

        stale = {}
        for name, status in new.items():
            report_changes(transaction, old[name], status, now_tt_s)
            transaction.put(SENSOR_STATUS, name, status)
            transaction.put(tables.CALIBRATION, name, status.calibration)
            if not np.array_equal(status.measured.bias, old[name].measured.bias):
                stale[name] = max(since_tt_s, status.since_tt_s)
        if stale:
            self._queue(transaction, stale)
        return bool(stale)

    def _queue(self, transaction: Transaction, stale: Mapping[str, float]) -> None:
        for name, tt_s in stale.items():
            transaction.put(_STALE_SINCE, name, tt_s)
        earliest_tt_s = min(stale.values())
        for entry in self._engine.catalogue.refresh().values():
            if (entry.visits or entry.tentative) and (
                entry.tentative or entry
            ).tt_s >= earliest_tt_s:
                transaction.index(_STALE_OBJECTS, entry.object_id, entry.tt_s)
        self._engine.ucts.refresh()
        for key, uct in self._engine.ucts.rows.items():
            if uct.tt_s >= stale.get(uct.sensor_id, np.inf):
                transaction.index(_STALE_UCTS, key, uct.tt_s)

    def _mend(self, ledger: Ledger, stale: Mapping[str, float]) -> bool:
        """Objects first, so that UCTs meet corrected orbits. Say whether there may be more."""
        transaction = ledger.transaction
        if object_ids := _take(transaction, _STALE_OBJECTS):
            self._refit(ledger, object_ids, stale)
        elif keys := _take(transaction, _STALE_UCTS):
            self._offer_again(transaction, keys)
        else:
            for name in stale:
                transaction.delete(_STALE_SINCE, name)
            return False
        return True

    def _refit(self, ledger: Ledger, object_ids: list[str], stale: Mapping[str, float]) -> None:
        """All of an object's tracklets change together, or the step would pass for a burn."""
        transaction, store = ledger.transaction, ledger.transaction.store
        histories = store.get_many(tables.HISTORY, object_ids)
        shared = [key for history in histories.values() for key in history.shared]
        decisions = store.get_many(tables.ASSOCIATION, shared)
        affected = {}
        for object_id, history in histories.items():
            taken: list[Visit | Association] = [*history.visits]
            taken += [decisions[key] for key in history.shared if key in decisions]
            affected[object_id] = [
                one.tracklet_id for one in taken if one.tt_s >= stale.get(one.sensor_id, np.inf)
            ]
        self._compress_again(transaction, [key for keys in affected.values() for key in keys])
        for draft in ledger.open([object_id for object_id, keys in affected.items() if keys]):
            draft.redo = True

    def _offer_again(self, transaction: Transaction, keys: Sequence[str]) -> None:
        """Queue UCTs for linking again, and for the catalogue too if they have moved far."""
        old = transaction.get_many(tables.UCT, keys)
        ucts = self._compress_again(transaction, list(old))
        for uct in ucts:
            transaction.put(tables.UCT, uct.tracklet_id, uct)
            transaction.index(tables.AWAITING_LINKING, uct.tracklet_id, uct.tt_s)
        moved = [new for new in ucts if _much_moved(old[new.tracklet_id], new)]
        passed = self._engine.catalogue.index().candidates(moved) if moved else []
        for uct, names in zip(moved, passed, strict=True):
            for object_id in names:
                transaction.index(tables.AWAITING_UCT_REVIEW, object_id, uct.tt_s)

    def _compress_again(self, transaction: Transaction, keys: Sequence[str]) -> list[Attributable]:
        engine, tracklets = self._engine, transaction.get_many(tables.TRACKLET, keys)
        attributables = compress(list(tracklets.values()), engine.sensors(), engine.calibrations())
        for attributable in attributables:
            transaction.put(tables.ATTRIBUTABLE, attributable.tracklet_id, attributable)
        return attributables


def _much_moved(old: Attributable, new: Attributable) -> bool:
    """Whether a gate that refused the one might pass the other."""
    apart = np.abs(new.summary - old.summary)
    turn_rad = np.linalg.norm(apart[column.AT_DIRECTION :][:3])
    turn_rad += np.linalg.norm(new.summary[column.AT_DIRECTION_RATE :][:3]) * abs(
        new.tt_s - old.tt_s
    )
    moves = np.array([turn_rad, apart[column.AT_RANGE_KM], apart[column.AT_RANGE_RATE_KM_S]])
    sigmas = new.summary[[column.AT_SIGMA_ANGLE, column.AT_SIGMA_RANGE, column.AT_SIGMA_RANGE_RATE]]
    return bool(np.any(moves > _MUCH_MOVED_SIGMAS * sigmas))


def _next(transaction: Transaction, now_tt_s: float) -> float:
    """When the next review is due. The first come sooner, to catch a wrong setting early."""
    last_s = transaction.get(tables.NUMBER, _INTERVAL) or 0.0
    interval_s = min(max(2 * last_s, _SHORTEST_INTERVAL_S), _LONGEST_INTERVAL_S)
    transaction.put(tables.NUMBER, _INTERVAL, interval_s)
    return now_tt_s + interval_s


def _take(transaction: Transaction, index: Index) -> list[str]:
    keys = [key for key, _ in transaction.store.between(index, limit=_MENDED_PER_CALL)]
    for key in keys:
        transaction.unindex(index, key)
    return keys
