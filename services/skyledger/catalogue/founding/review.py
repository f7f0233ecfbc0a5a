"""A review of the founded objects: are any of them known already, or pieces of one parent?"""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from skyledger.catalogue.engine import Engine
from skyledger.catalogue.founding.candidates import close_orbits, orbits_of, overdue
from skyledger.catalogue.founding.fragments import report_breakups
from skyledger.catalogue.founding.recognition import Recognition, all_visits, recognise
from skyledger.catalogue.ledger import Ledger
from skyledger.catalogue.manoeuvres import report_burn
from skyledger.correlation.breakups import LOOK_BACK_S
from skyledger.correlation.large_burns import missing_sources
from skyledger.linking.mean_orbits import MeanOrbits
from skyledger.model.budgets import note_exhausted
from skyledger.model.catalogue import Entry
from skyledger.store.linking_tables import NEWCOMERS

_NEW_FOR_S = 2 * LOOK_BACK_S
_OLDEST_SET_S = 3.2e7  # a year: an older element set cannot prove a merge, which is final
_MOST_PAIRS = 500  # of objects on close orbits that one review compares, the closest
_MOST_NEWCOMERS = 500  # that one review tries against missing objects, the latest


def review(engine: Engine, ledger: Ledger, now_tt_s: float) -> None:
    """Merge duplicates and report break-ups."""
    transaction = ledger.transaction
    first_seen = dict(engine.store.between(NEWCOMERS))
    for object_id, tt_s in first_seen.items():
        if tt_s < now_tt_s - _NEW_FOR_S:
            transaction.unindex(NEWCOMERS, object_id)
    # Those with only an element set come last, and the rest by name, which for ours is by age.
    entries = sorted(
        engine.catalogue.refresh().values(), key=lambda e: (not e.estimate, e.object_id)
    )
    orbits = orbits_of(entries, now_tt_s)
    merged: dict[str, str] = {}
    for object_id, elder in _duplicates(engine, ledger, entries, orbits, first_seen).items():
        unchanged = elder.object_id not in merged  # the others wait for the next review
        if elder.fits and unchanged and len(ledger.open([elder.object_id, object_id])) == 2:
            _merge(engine, ledger, object_id, elder)
            merged[elder.object_id] = object_id
    report_breakups(engine, transaction, entries, orbits, first_seen, {*merged.values()}, now_tt_s)


def _duplicates(
    engine: Engine,
    ledger: Ledger,
    entries: Sequence[Entry],
    orbits: MeanOrbits,
    first_seen: Mapping[str, float],
) -> dict[str, Recognition]:
    """The founded objects that are catalogued ones, or ones that were founded before them."""
    founded = np.array([entry.founded for entry in entries], dtype=np.bool_)
    rows = np.flatnonzero(founded)
    close = close_orbits(engine, orbits[rows], orbits)
    close = close[(close.second < rows[close.first]) | ~founded[close.second]]
    note_exhausted("duplicate_review", len(close) - _MOST_PAIRS)
    close = close[np.argsort(-close.log_likelihood, kind="stable")[:_MOST_PAIRS]]
    pairs = [(entries[i], entries[j]) for i, j in zip(rows[close.first], close.second, strict=True)]

    known = engine.catalogue.entries
    latest = [name for name in first_seen if name in known]
    note_exhausted("large_burns", len(latest) - _MOST_NEWCOMERS)
    latest = latest[-_MOST_NEWCOMERS:]
    names = sorted({*latest, *(entry.object_id for entry, _ in pairs)})
    arcs = {
        name: replace(known[name], visits=visits)
        for name, visits in all_visits(engine.store, names).items()
        if known[name].visits
    }
    near = [
        (arcs[ours.object_id], theirs)
        for ours, theirs in pairs
        if ours.object_id in arcs
        and (theirs.estimate or abs(ours.tt_s - theirs.at(ours.tt_s).tt_s) < _OLDEST_SET_S)
    ]
    new = [arcs[name] for name in latest if name in arcs]
    missing = missing_sources(new, [], overdue(new, engine.catalogue.tracked()))
    return recognise(engine, ledger.transaction, list(arcs.values()), near, missing)


def _merge(engine: Engine, ledger: Ledger, object_id: str, elder: Recognition) -> None:
    """After a burn, the elder's filter starts again from the later object's first orbit."""
    kept, dropped = ledger.open([elder.object_id, object_id])
    before, after, visits = kept.entry.estimate, dropped.entry.estimate, dropped.history.visits
    if elder.after_burn and before and after and visits and before.tt_s < visits[0].tt_s:
        report_burn(engine, ledger.transaction, kept, before, after, visits[0])
        ledger.fold(elder.object_id, [visit.tracklet_id for visit in kept.history.visits])
        reason = "a burn leads from one orbit to the other"
    else:
        reason = "their orbits are the same"
    ledger.merge(elder.object_id, object_id, reason, elder.probability)
