"""Putting sensors and outside catalogues into the store. Safe to repeat while workers run."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S
from skyledger.catalogue.calibration.calibrator import DUE
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.ephemerides import supersedes, with_ephemeris_last, with_plans
from skyledger.catalogue.founding.founder import call_for_review
from skyledger.catalogue.ledger import Ledger
from skyledger.catalogue.records import clock_tt_s, reject, usable
from skyledger.catalogue.refitting import Draft
from skyledger.catalogue.reprocessing import note_correction
from skyledger.correlation.orbit_to_orbit import compare
from skyledger.estimation.element_sets import priors
from skyledger.estimation.element_sets.priors import estimates_from_orbits, history_scale
from skyledger.formats.items import Notice
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import LONGITUDE, ElementSet, Orbit
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import Rejection
from skyledger.store import tables
from skyledger.store.store import Store
from skyledger.store.transaction import Transaction, transact

_OBJECTS_PER_COMMIT = 2000
_EARLIER_SETS_KEPT = 32  # every worker holds them in memory
_SURE = 0.99  # an identity less sure than this is judged again by any newer outside orbit
_FIT_SPAN_S = 3 * DAY_S  # about how long before its epoch an outside orbit's observations begin
_NEWER_S = 0.5 * DAY_S  # an outside epoch may be ahead of its last observation by about this


def load_sensors(store: Store, sensors: Mapping[str, Sensor]) -> None:
    """Add or replace sensors. One whose description changed must be calibrated afresh."""

    def work(transaction: Transaction) -> None:
        known = transaction.get_many(tables.SENSOR, sensors)
        for name, sensor in sensors.items():
            if known.get(name) != sensor:
                note_correction(transaction, known.get(name), sensor)
                transaction.put(tables.SENSOR, name, sensor)
                transaction.delete(tables.CALIBRATION, name)
                transaction.delete(tables.NUMBER, DUE)

    transact(store, work)


def load_catalogue(
    engine: Engine, items: Iterable[ElementSet | Orbit | Rejection | Notice]
) -> tuple[Counter[str], list[Notice]]:
    """Load what a reader yields.

    Returns how many objects were added, refreshed, kept or refused, and the notices. Promotion
    then finds among them the objects that we had founded ourselves.
    """
    notices: list[Notice] = []
    entries = _entries(engine, usable(engine.store, items, notices))
    store, tallies = engine.store, dict[int, Counter[str]]()

    def load_from(start: int) -> None:
        some = entries[start : start + _OBJECTS_PER_COMMIT]
        tallies[start] = transact(store, partial(_load, engine, some))

    try:
        for start in range(0, len(entries), _OBJECTS_PER_COMMIT):
            store.in_one_commit(partial(load_from, start))
    finally:
        store.wait_until_saved()
    tally = sum(tallies.values(), Counter[str]())
    if tally["added"] or tally["refreshed"]:
        transact(store, call_for_review)
    return tally, notices


def _entries(engine: Engine, records: Iterable[ElementSet | Orbit]) -> list[Entry]:
    """The latest record of each object."""
    engine.catalogue.refresh()
    histories: defaultdict[str, list[ElementSet | Orbit]] = defaultdict(list)
    for record in records:
        histories[record.object_id].append(record)
    numbered = {h[0].designator: name for name, h in histories.items() if name.isdecimal()}
    for name in [name for name in histories if not name.isdecimal()]:
        # An orbit message often gives the designator where an element set gives the number.
        if (better := numbered.get(name) or engine.catalogue.resolve(name) or name) != name:
            histories[better] += histories.pop(name)
    histories.update({name: with_ephemeris_last(history) for name, history in histories.items()})
    states = {name: h[-1] for name, h in histories.items() if isinstance(h[-1], Orbit)}
    estimates = {
        name: replace(estimate, thrusting=states[name].thrusting and estimate.thrust is not None)
        for name, estimate in zip(states, estimates_from_orbits([*states.values()]), strict=True)
    }
    estimates = with_plans(engine.store, engine.propagator, states, estimates)
    entries = []
    for name, history in histories.items():
        latest = history[-1]
        sets = [] if name in estimates else [r for r in history if isinstance(r, ElementSet)]
        entry = Entry(
            object_id=name,
            name=latest.name,
            designator=latest.designator,
            estimate=estimates.get(name),
            element_set=sets[-1] if sets else None,
            earlier_sets=_thinned(sets) if len(sets) > 1 else (),
            element_set_scale=history_scale(sets) if len(sets) > 1 else None,
        )
        entries.append(entry)
    return entries


def _thinned(sets: Sequence[ElementSet]) -> tuple[ElementSet, ...]:
    """A few of the sets before the latest, spread evenly in time."""
    step_s = max((sets[-1].tt_s - sets[0].tt_s) / _EARLIER_SETS_KEPT, DAY_S)
    by_step = {(sets[-1].tt_s - earlier.tt_s) // step_s: earlier for earlier in sets}
    return tuple(earlier for step, earlier in by_step.items() if step > 0)


def _load(engine: Engine, entries: Sequence[Entry], transaction: Transaction) -> Counter[str]:
    tally: Counter[str] = Counter()
    names = [entry.object_id for entry in entries]
    departures = transaction.get_many(tables.DEPARTURE, names)
    with Ledger(engine, transaction) as ledger:
        drafts = {draft.entry.object_id: draft for draft in ledger.open(names)}
        ours, now_tt_s = {name: d.entry for name, d in drafts.items()}, clock_tt_s(transaction)
        better = {
            e.object_id for e in entries if _is_better_start(e, drafts.get(e.object_id), now_tt_s)
        }
        by_plan = {
            e.object_id: supersedes(engine.propagator, e, draft.entry, draft.history)
            for e in entries
            if (draft := drafts.get(e.object_id))
        }
        planned = {name for name, replaces in by_plan.items() if replaces}
        news = [
            e
            for e in entries
            if e.object_id not in ours
            or e.object_id in better
            or e.object_id in planned
            or (e.tt_s > ours[e.object_id].tt_s and by_plan[e.object_id] is None)
        ]
        tally["kept"] = len(entries) - len(news)
        stale = _stale(engine, [(ours[e.object_id], e) for e in news if e.object_id in ours])
        for entry, sound in zip(news, _are_sound(news), strict=True):
            name, gone = entry.object_id, departures.get(entry.object_id)
            if not sound:
                cause = f"the orbit of {name} is not a bound orbit above the Earth"
                reject(transaction, Rejection(cause=cause, stage="catalogue"))
                tally["refused"] += 1
            elif name in better or (name in ours and ours[name].identity_probability < _SURE):
                since_tt_s = -np.inf if name in better else entry.tt_s - _FIT_SPAN_S
                ledger.reopen(_refreshed(ours[name], entry), since_tt_s)
                tally["refreshed"] += 1
            elif name in stale or name in planned:
                ledger.restart(_refreshed(ours[name], entry))
                tally["refreshed"] += 1
            elif name in ours or (gone and (gone.successor_id or gone.tt_s >= entry.tt_s)):
                tally["kept"] += 1
            else:
                ledger.enter(replace(entry, revision=gone.revision if gone else 0))
                if gone:
                    transaction.delete(tables.DEPARTURE, name)
                tally["added"] += 1
    return tally


def _are_sound(entries: Sequence[Entry]) -> list[bool]:
    """Whether each has a finite orbit and covariance at its own epoch."""
    sets = {entry: own for entry in entries if (own := entry.element_set) and not entry.estimate}
    tt_s = np.array([own.tt_s for own in sets.values()])
    sigmas, _ = priors.element_set_sigmas(priors.element_set_figures(list(sets)), tt_s)
    totals = priors.element_set_elements(list(sets.values()), tt_s).sum(axis=1) + sigmas.sum(axis=1)
    by_entry = dict(zip(sets, totals.tolist(), strict=True))
    for entry in entries:
        if estimate := entry.estimate:
            by_entry[entry] = estimate.elements.sum() + estimate.covariance.sum()
    return [math.isfinite(by_entry[entry]) for entry in entries]


def _is_better_start(theirs: Entry, ours: Draft | None, now_tt_s: float | None) -> bool:
    """Whether ours began from an old element set, and theirs is of a much nearer time.

    That is the time of our first tracklet or, if we have none, the present.
    """
    if ours is None or ours.history.anchor or ours.history.forgotten_count or now_tt_s is None:
        return False
    tt_s = ours.history.visits[0].tt_s if ours.history.visits else now_tt_s
    old, new = (abs(e.at(tt_s).tt_s - tt_s) for e in (replace(ours.entry, estimate=None), theirs))
    return old > 2 * new + _FIT_SPAN_S


def _refreshed(ours: Entry, theirs: Entry) -> Entry:
    return replace(
        theirs,
        revision=ours.revision,
        name=theirs.name or ours.name,
        designator=theirs.designator or ours.designator,
        founded=ours.founded,
    )


def _stale(engine: Engine, pairs: Sequence[tuple[Entry, Entry]]) -> set[str]:
    """Of our entries, each with a newer one from outside, those that the newer one should replace.

    An orbit that we have fitted gives way only if it has become the vaguer of the two, or if the
    other is clearly later and contradicts it: then the object has moved unseen.
    """
    stale = {ours.object_id for ours, _ in pairs if not ours.visits}
    fitted = [(ours, theirs) for ours, theirs in pairs if ours.visits]
    if not fitted:
        return stale
    known, news = zip(*fitted, strict=True)
    tt_s = np.array([theirs.tt_s for theirs in news])
    mine, other = engine.filter.predict(known, tt_s), engine.filter.predict(news, tt_s)
    sharper = mine.covariance[:, LONGITUDE, LONGITUDE] < other.covariance[:, LONGITUDE, LONGITUDE]
    coasting = np.zeros(len(fitted), np.bool_)
    same = compare(engine.filter, engine.settings.correlation, news, known, tt_s, coasting)
    worse = ~sharper | ((same.log_odds < 0) & (mine.elapsed_s > _NEWER_S))
    return stale | {ours.object_id for (ours, _), bad in zip(fitted, worse, strict=True) if bad}
