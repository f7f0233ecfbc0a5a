"""Confirming a burn that the filter suspects, and reporting it."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from skyledger.astro.time import iso_from_tt
from skyledger.estimation.burns import estimate_burn
from skyledger.store import tables
from skyledger.store.tables import step_key
from skyledger.store.transaction import Transaction
from skyledger.workers.engine import Engine
from skyledger.workers.records import raise_event
from skyledger.workers.refitting import Draft

_SUSPECTED = 0.3
_CONFIRMED = 0.98
_LOOKS_BEFORE = 2  # with fewer, a poor starting orbit looks like a burn
_LOOKS_TO_CONFIRM = 3


def report_manoeuvres(engine: Engine, transaction: Transaction, drafts: Sequence[Draft]) -> None:
    """A burn stands when a later tracklet, taken by itself, also needs one.

    So an outlier, after which the object is back on its old orbit, raises nothing.
    """
    suspects = [(draft, place) for draft in drafts if (place := _suspect(draft)) is not None]
    if not suspects:
        return
    keys = [step_key(d.entry.object_id, d.history.looks[n - 1].tracklet_id) for d, n in suspects]
    before = [step.estimate for step in transaction.get_many(tables.STEP, keys).values()]
    latest = [draft.history.looks[-1].tracklet_id for draft, _ in suspects]
    witnesses = transaction.get_many(tables.ATTRIBUTABLE, latest)
    needed = engine.filter.step(before, [witnesses[key] for key in latest]).burn_probability
    for row in np.flatnonzero(needed > _CONFIRMED).tolist():
        draft, place = suspects[row]
        entry, first = draft.entry, draft.history.looks[place]
        burn = entry.estimate and estimate_burn(
            engine.filter, before[row], entry.estimate, first.tt_s
        )
        if not burn:
            continue
        draft.history = replace(draft.history, reported_burn_tt_s=entry.tt_s)
        transaction.index(tables.AWAITING_LEFTOVERS, entry.object_id, entry.tt_s)
        size_m_s = float(np.linalg.norm(burn.delta_v_rtn_m_s))
        raise_event(
            transaction,
            "manoeuvre",
            burn.tt_s,
            entry.object_id,
            f"a burn of about {size_m_s:.2g} m/s",
            delta_v_m_s=size_m_s,
            delta_v_rtn_m_s=burn.delta_v_rtn_m_s.tolist(),
            last_seen_before=iso_from_tt(before[row].tt_s),
            first_seen_after=iso_from_tt(first.tt_s),
            tracklet_id=first.tracklet_id,
        )


def _suspect(draft: Draft) -> int | None:
    """Where among the object's latest looks the first unreported burn may lie."""
    looks, reported_tt_s = draft.history.looks, draft.history.reported_burn_tt_s or -np.inf
    earliest = max(_LOOKS_BEFORE - draft.history.forgotten_count, 1)
    for place in range(max(earliest, len(looks) - 1 - _LOOKS_TO_CONFIRM), len(looks) - 1):
        if looks[place].burn_probability > _SUSPECTED and looks[place - 1].tt_s >= reported_tt_s:
            return place
    return None
