"""Reporting burns and spells of thrust, and withdrawing burns that a new fit refutes."""

from bisect import bisect_right
from collections.abc import Sequence
from operator import attrgetter

import numpy as np
from msgspec.structs import replace

from skyledger.astro.time import iso_from_tt
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.records import raise_event, withdraw_event
from skyledger.catalogue.refitting import Draft
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.estimation.manoeuvres import (
    BurnHypothesis,
    estimate_burn,
    keeps_height,
    natural_delta_v_m_s,
    net_delta_v_m_s,
    weigh_burns,
)
from skyledger.estimation.thrust import height_rate_km_day
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Visit
from skyledger.model.orbit import Estimate
from skyledger.store import tables
from skyledger.store.tables import step_key
from skyledger.store.transaction import Transaction

_SUSPICIOUS = 0.03  # one visit's own probability of a manoeuvre
_SUSPICIOUS_OF_HABIT = 0.5  # likewise, for an object that is known to manoeuvre
_CONFIRMED_LOG_ODDS, _WITHDRAWN_LOG_ODDS = 3.0, 0.0
_VISITS_BEFORE = 2  # with fewer, a poor starting orbit looks like a burn
_VISITS_WEIGHED = 8
_ROUTINE_M_S = 0.5  # about a kilometre of height
_POWERED = 0.5  # with a greater chance of thrust, no burn is sought


def report_manoeuvres(engine: Engine, transaction: Transaction, drafts: Sequence[Draft]) -> None:
    """Report spells of thrust, and weigh an object's latest visits if one was a surprise."""
    drafts = [draft for draft in drafts if draft.history.visits]
    for draft in drafts:
        _report_thrust(transaction, draft)
    _withdraw_refuted(engine, transaction, [draft for draft in drafts if draft.redo])
    suspects = [(draft, first) for draft in drafts if (first := _first_suspect(draft))]
    orbit_filter = engine.filter
    suspects = [one for one in suspects if not _is_routine(orbit_filter, transaction, *one)]
    for (draft, first), (burnt, log_odds) in zip(
        suspects, _weigh(engine, transaction, suspects), strict=True
    ):
        powered = burnt.before.thrust_probability > _POWERED
        if burnt.gap is not None and log_odds > _CONFIRMED_LOG_ODDS and not powered:
            visit = draft.history.visits[first + burnt.gap]
            report_burn(engine, transaction, draft, burnt.before, burnt.latest, visit)


def _is_routine(orbit_filter: Filter, transaction: Transaction, draft: Draft, first: int) -> bool:
    """Whether the visits from this number on show only a low object keeping its height."""
    estimate, name = draft.entry.estimate, draft.entry.object_id
    if estimate is None or not keeps_height(orbit_filter, estimate):
        return False
    step = transaction.get(tables.STEP, step_key(name, draft.history.visits[first - 1].tracklet_id))
    return step is not None and net_delta_v_m_s(step.estimate, estimate) < _ROUTINE_M_S


def _weigh(
    engine: Engine, transaction: Transaction, suspects: Sequence[tuple[Draft, int]]
) -> list[tuple[BurnHypothesis, float]]:
    """`weigh_burns` on each object's visits from the one with this number."""
    if not suspects:
        return []
    runs = [draft.history.visits[first : first + _VISITS_WEIGHED] for draft, first in suspects]
    keys = [step_key(d.entry.object_id, d.history.visits[n - 1].tracklet_id) for d, n in suspects]
    steps = transaction.get_many(tables.STEP, keys)
    known = transaction.get_many(tables.ATTRIBUTABLE, (k.tracklet_id for run in runs for k in run))
    tracklets = [[known[visit.tracklet_id] for visit in run] for run in runs]
    return weigh_burns(engine.filter, [steps[key].estimate for key in keys], tracklets)


def _withdraw_refuted(engine: Engine, transaction: Transaction, refitted: Sequence[Draft]) -> None:
    """Weigh reported burns again, as when a sensor's bias has been found or withdrawn."""
    events, suspects = [], []
    for draft in refitted:
        if draft.history.reported_burn_tt_s is not None:
            places = {visit.tracklet_id: n for n, visit in enumerate(draft.history.visits)}
            listed = transaction.store.between(tables.events_about(draft.entry.object_id))
            for event in transaction.get_many(tables.EVENT, [key for key, _ in listed]).values():
                place = places.get(event.details.get("tracklet_id", ""), 0)
                if event.kind == "manoeuvre" and 0 < place < len(places) - 1:
                    events.append(event)
                    suspects.append((draft, max(place - 1, 1)))
    for event, (_, log_odds) in zip(events, _weigh(engine, transaction, suspects), strict=True):
        if log_odds < _WITHDRAWN_LOG_ODDS:
            withdraw_event(transaction, event, "the orbit was fitted again, and needs no burn")


def _report_thrust(transaction: Transaction, draft: Draft) -> None:
    """One event when a spell of thrust starts, and one when it ends."""
    estimate, visits = draft.entry.estimate, draft.history.visits
    if not estimate or estimate.thrusting == (draft.history.thrust_since_tt_s is not None):
        return
    thrust_m_s2 = np.zeros(3) if estimate.thrust is None else estimate.thrust[:, 0]
    rate_km_day = height_rate_km_day(estimate.elements, thrust_m_s2[0])
    strength = f"{np.linalg.norm(thrust_m_s2):.2g} m/s², {rate_km_day:+.2g} km of height a day"
    raise_event(
        transaction,
        "thrust_started" if estimate.thrusting else "thrust_ended",
        estimate.tt_s,
        draft.entry.object_id,
        f"it is thrusting at {strength}" if estimate.thrusting else "it has stopped thrusting",
        thrust_m_s2=thrust_m_s2.tolist(),
        height_rate_km_day=rate_km_day,
        tracklet_id=visits[-1].tracklet_id,
    )
    since_tt_s = estimate.tt_s if estimate.thrusting else None
    # The change of thrust is no burn, so the visits up to here are not weighed for one.
    draft.history = replace(
        draft.history, thrust_since_tt_s=since_tt_s, reported_burn_tt_s=estimate.tt_s
    )


def report_burn(
    engine: Engine,
    transaction: Transaction,
    draft: Draft,
    before: Estimate,
    after: Estimate,
    first: Visit | Attributable,
) -> None:
    """Raise the event for a burn between two orbits; `first` is the first tracklet after it."""
    burn = estimate_burn(engine.filter, before, after, first.tt_s)
    if burn is None:
        return
    object_id, size_m_s = draft.entry.object_id, float(np.linalg.norm(burn.delta_v_rtn_m_s))
    left_plan = bool(before.plan and not after.plan)
    if not left_plan and size_m_s < natural_delta_v_m_s(engine.filter, before, first.tt_s):
        return
    draft.history = replace(draft.history, reported_burn_tt_s=after.tt_s)
    transaction.index(tables.AWAITING_UCT_REVIEW, object_id, after.tt_s)
    raise_event(
        transaction,
        "manoeuvre",
        burn.tt_s,
        object_id,
        "it has left its operator's ephemeris, with " * left_plan
        + f"a burn of about {size_m_s:.2g} m/s",
        left_ephemeris=left_plan,
        delta_v_m_s=size_m_s,
        delta_v_rtn_sigma_m_s=burn.sigma_rtn_m_s.tolist(),
        delta_v_rtn_m_s=burn.delta_v_rtn_m_s.tolist(),
        last_seen_before=iso_from_tt(before.tt_s),
        first_seen_after=iso_from_tt(first.tt_s),
        tracklet_id=first.tracklet_id,
    )


def _first_suspect(draft: Draft) -> int | None:
    """The first of the visits to weigh. None are from before the last burn reported."""
    history, estimate = draft.history, draft.entry.estimate
    visits, reported_tt_s = history.visits, history.reported_burn_tt_s
    least = _SUSPICIOUS if reported_tt_s is None else _SUSPICIOUS_OF_HABIT
    recent = range(len(visits))[-len(draft.touched) - 2 :]
    surprises = [n for n in recent if visits[n].burn_probability > least]
    if not surprises or estimate is None or estimate.thrust_probability > _POWERED:
        return None
    first = max(
        _VISITS_BEFORE - history.forgotten_count,
        len(visits) - _VISITS_WEIGHED,
        bisect_right(visits, reported_tt_s or -np.inf, key=attrgetter("tt_s")),
        1,
    )
    return first if first <= min(surprises[-1], len(visits) - 2) else None
