"""What the passing of observation time does: things expire, and objects are lost or decay."""

from collections import defaultdict
from itertools import compress
from typing import Any

import numpy as np

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM
from skyledger.astro.elements import perigee_heights_km, semi_major_axes_km
from skyledger.astro.time import iso_from_tt
from skyledger.catalogue.clock import EXPIRED, SWEPT, confirmed_clock_tt_s
from skyledger.catalogue.diagnosis.trust import SUSPICION
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.ledger import Ledger
from skyledger.catalogue.records import HORIZON, event_indexes, moved_by
from skyledger.estimation.element_sets import priors
from skyledger.estimation.gaussians import stack
from skyledger.model.arrays import Bools
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import ElementSet
from skyledger.store import tables

_SWEEP_S = 0.5 * DAY_S
_EXPIRED_PER_CALL = 2000
_LOW_PERIGEE_KM = 350.0
# By SGP4, a set whose perigee is above 450 km sinks by under 300 km a day for each unit of B*.
_SAFE_PERIGEE_KM, _SAFE_BSTAR_DAYS = 450.0, 0.1
_ROUND_ECCENTRICITY = 0.1  # the Sun and Moon can bring down a more eccentric orbit
_BISECTIONS = 10  # for the time at which SGP4 begins to fail
_GRACE_S = 2 * DAY_S  # a forecast of re-entry is good to a fraction of its span, so wait
_LONGEST_FORECAST_S = 365 * DAY_S
_EXPIRING: dict[tables.Index, tuple[tables.Table[Any], ...]] = {
    tables.EVENTS_BY_TIME: (tables.EVENT,),
    tables.REJECTIONS_BY_TIME: (tables.REJECTION,),
    tables.REPEATS_BY_TIME: (tables.REPEAT,),
    tables.SET_ASIDE_BY_TIME: (tables.SET_ASIDE,),
    tables.TRACKLETS_BY_TIME: (*tables.BY_TRACKLET, SUSPICION),
}


def keep_house(engine: Engine, ledger: Ledger) -> bool:
    """Do one bounded piece of the expiry and ageing that is due. False if none was."""
    transaction = ledger.transaction
    now_tt_s = confirmed_clock_tt_s(transaction)
    if now_tt_s is None:
        return False
    if _expire(ledger):
        return True
    swept_tt_s = transaction.get(tables.NUMBER, SWEPT)
    if swept_tt_s is not None and now_tt_s < swept_tt_s + _SWEEP_S:
        return False
    transaction.put(tables.NUMBER, SWEPT, now_tt_s)
    settings = engine.settings.correlation
    if settings.retention_days:
        transaction.put(tables.NUMBER, HORIZON, now_tt_s - settings.retention_days * DAY_S)
    for mirror, table in ((engine.ucts, tables.UCT), (engine.unsettled, tables.UNSETTLED)):
        mirror.refresh()
        for key, row in mirror.rows.items():
            if row.tt_s < now_tt_s - settings.leftover_days * DAY_S:
                transaction.delete(table, key)
    entries = list(engine.catalogue.refresh().values())
    decayed = _decayed(engine, entries, now_tt_s - _GRACE_S)
    for draft in ledger.open([entry.object_id for entry in decayed]):
        last = iso_from_tt(draft.entry.tt_s)
        ledger.retire(draft.entry.object_id, "decayed", f"its orbit of {last} has re-entered")
    _mark_lost(ledger, entries, now_tt_s, settings.lost_after_days)
    return True


def _expire(ledger: Ledger) -> bool:
    """Drop what lies beyond the horizon. Orbits keep what the tracklets taught them."""
    transaction, store = ledger.transaction, ledger.transaction.store
    horizon_tt_s = store.get(tables.NUMBER, HORIZON)
    if horizon_tt_s is None:
        return False
    expired = {
        index: dict(store.between(index, high=horizon_tt_s, limit=_EXPIRED_PER_CALL))
        for index in _EXPIRING
    }
    owned, tracklet_ids = defaultdict(list), expired[tables.TRACKLETS_BY_TIME]
    if tracklet_ids:
        transaction.put(tables.NUMBER, EXPIRED, max(tracklet_ids.values()))
    for key, decision in transaction.get_many(tables.ASSOCIATION, tracklet_ids).items():
        transaction.unindex(tables.FAILED, key)
        transaction.unindex(tables.tracklets_with(decision.outcome), key)
        transaction.unindex(tables.tracklets_from(decision.sensor_id), key)
        for object_id in moved_by(decision):
            owned[object_id].append(key)
    for key, event in store.get_many(tables.EVENT, list(expired[tables.EVENTS_BY_TIME])).items():
        for index in event_indexes(event):
            transaction.unindex(index, key)
    ledger.open(list(owned))
    for object_id, keys in owned.items():
        ledger.forget(object_id, keys)
    for index, members in expired.items():
        for key in members:
            transaction.unindex(index, key)
            for table in _EXPIRING[index]:
                transaction.delete(table, key)
    return any(expired.values())


def _decayed(engine: Engine, entries: list[Entry], by_tt_s: float) -> list[Entry]:
    overdue = [entry for entry in entries if 0 < by_tt_s - entry.tt_s < _LONGEST_FORECAST_S]
    fitted = [entry for entry in overdue if entry.estimate]
    _, elements, _ = stack([entry.estimate for entry in fitted if entry.estimate])
    low = perigee_heights_km(elements) < _LOW_PERIGEE_KM
    fitted = [entry for entry, falling in zip(fitted, low, strict=True) if falling]
    forecasts = engine.filter.predict(fitted, np.full(len(fitted), by_tt_s)).elements
    fallen = [entry for entry, at in zip(fitted, forecasts, strict=True) if np.isnan(at[0])]
    unfitted = [entry for entry in overdue if entry.estimate is None]
    down = _re_entered([entry.element_set for entry in unfitted if entry.element_set], by_tt_s)
    return fallen + [entry for entry, gone in zip(unfitted, down, strict=True) if gone]


def _re_entered(sets: list[ElementSet], by_tt_s: float) -> Bools:
    """Whether SGP4 fails by then, and drag had brought the orbit low just before it did.

    SGP4 also fails on an orbit that a negative drag term inflates, or whose eccentricity it takes
    out of range. Such an object is still up there, at an unknown place.
    """
    down = _could_sink(sets, by_tt_s)
    down[down] = np.isnan(
        priors.element_set_elements(list(compress(sets, down)), np.array([by_tt_s]))[:, 0]
    )
    if failing := list(compress(sets, down)):
        last_tt_s = np.array([one.tt_s for one in failing])
        step_s = by_tt_s - last_tt_s
        for _ in range(_BISECTIONS):
            step_s /= 2
            works = np.isfinite(priors.element_set_elements(failing, last_tt_s + step_s)[:, 0])
            last_tt_s += works * step_s
        heights_km = perigee_heights_km(priors.element_set_elements(failing, last_tt_s))
        down[down] = ~(heights_km > _LOW_PERIGEE_KM)
    return down


def _could_sink(sets: list[ElementSet], by_tt_s: float) -> Bools:
    """Whether each has drag, and is not plainly too high for it to bring the perigee low."""
    figures = [(s.tt_s, s.mean_motion_rev_day, s.eccentricity, s.bstar) for s in sets]
    tt_s, revolutions, eccentricity, bstar = np.array(figures).reshape(-1, 4).T
    perigee_km = semi_major_axes_km(revolutions * 2 * np.pi / DAY_S) * (1 - eccentricity)
    safe = (perigee_km > EARTH_RADIUS_KM + _SAFE_PERIGEE_KM) & (eccentricity < _ROUND_ECCENTRICITY)
    safe &= bstar * (by_tt_s - tt_s) / DAY_S < _SAFE_BSTAR_DAYS
    could: Bools = (bstar > 0) & ~safe
    return could


def _mark_lost(ledger: Ledger, entries: list[Entry], now_tt_s: float, after_days: float) -> None:
    """A lost object stays in the catalogue, so that it can be found again under its own name."""
    since_tt_s = now_tt_s - after_days * DAY_S

    def missing(entries: list[Entry]) -> list[str]:
        return [
            entry.object_id
            for entry in entries
            if entry.visits
            and not entry.lost
            and (entry.tentative or entry.estimate or entry).tt_s < since_tt_s
        ]

    for object_id in missing([draft.entry for draft in ledger.open(missing(entries))]):
        ledger.mark_lost(object_id, now_tt_s)
