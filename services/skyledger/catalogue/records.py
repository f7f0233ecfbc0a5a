"""Writing down decisions, events and rejections: each is stored and published in one commit."""

import hashlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from msgspec.structs import replace

from skyledger.catalogue.repeat_decisions import revise_repeats
from skyledger.formats.items import Notice
from skyledger.model.catalogue import Update
from skyledger.model.decisions import Association, Candidate, Event, EventKind, Outcome, Revision
from skyledger.model.messages import ASSOCIATIONS, DEAD_LETTERS, EVENTS, PROMOTIONS, Promotion
from skyledger.model.tracklet import Rejection
from skyledger.store import tables
from skyledger.store.codec import encode
from skyledger.store.store import Store
from skyledger.store.transaction import Transaction, transact

_Item = TypeVar("_Item")

CLOCK = "clock_tt_s"
HORIZON = "horizon_tt_s"
"""What is older than this has expired, or is about to."""
_SHARED_PROBABILITY = 0.05  # an ambiguous tracklet moves each orbit with this chance of it
_REVISIONS_KEPT = 20
_CONTENT_KEPT_BYTES = 4096


def fingerprint(*parts: Any) -> str:
    return hashlib.blake2b(encode(parts), digest_size=10).hexdigest()


def moved_by(decision: Association) -> list[str]:
    """The objects whose orbits a decision bears on."""
    if decision.outcome == "ambiguous":
        return [c.object_id for c in decision.candidates if c.probability >= _SHARED_PROBABILITY]
    return [decision.object_id] if decision.object_id else []


def event_indexes(event: Event) -> list[tables.Index]:
    """Those that list an event, apart from that of all events."""
    names = {event.object_id, *map(event.details.get, ("successor_id", "previous_object_id"))}
    return [tables.events_of_kind(event.kind), *(tables.events_about(n) for n in names if n)]


def clock_tt_s(transaction: Transaction) -> float | None:
    """The observation clock, by which everything ages; None before the first tracklet."""
    return transaction.store.get(tables.NUMBER, CLOCK)


def decide(transaction: Transaction, decision: Association) -> Association:
    """Publish a decision about a tracklet, as the next revision if there was an earlier one.

    Return it as it is stored. Read the tracklets' associations in bulk first, or each call costs a
    round trip.
    """
    key = decision.tracklet_id
    if old := transaction.get(tables.ASSOCIATION, key):
        was = Revision(
            revision=old.revision,
            object_id=old.object_id,
            probability=old.probability,
            outcome=old.outcome,
            reason=old.reason,
        )
        earlier = (*old.earlier, was)[-_REVISIONS_KEPT:]
        decision = replace(decision, revision=old.revision + 1, earlier=earlier)
        if old.dispute_id:
            decision = _with_dispute(transaction, decision, old.dispute_id)
        transaction.count(f"outcome:{old.outcome}", -1)
        transaction.count("revised")
        transaction.unindex(tables.tracklets_with(old.outcome), key)
        if old.unsettled:
            transaction.delete(tables.UNSETTLED, key)
        if (old.linkable or old.object_id is None) and not decision.linkable:
            transaction.delete(tables.UCT, key)
            transaction.unindex(tables.AWAITING_LINKING, key)
    if decision.linkable and not (old and old.linkable):
        _keep_as_uct(transaction, key)
    if decision.unsettled:
        transaction.put(tables.UNSETTLED, key, decision)
    transaction.count(f"outcome:{decision.outcome}")
    transaction.put(tables.ASSOCIATION, key, decision)
    transaction.index(tables.tracklets_with(decision.outcome), key, decision.tt_s)
    transaction.index(tables.tracklets_from(decision.sensor_id), key, decision.tt_s)
    transaction.emit(ASSOCIATIONS, key, decision)
    transaction.before_commit(revise_repeats)
    return decision


def _with_dispute(transaction: Transaction, decision: Association, event_id: str) -> Association:
    """A dispute stands until the tracklet goes to the object that its sensor claimed."""
    dispute = transaction.get(tables.EVENT, event_id)
    if dispute and dispute.object_id != decision.object_id:
        return replace(decision, dispute_id=event_id)
    if dispute:
        withdraw_event(
            transaction, dispute, f"tracklet {decision.tracklet_id} is its own after all"
        )
    return replace(decision, dispute_id=None)


def _keep_as_uct(transaction: Transaction, tracklet_id: str) -> None:
    if attributable := transaction.get(tables.ATTRIBUTABLE, tracklet_id):
        transaction.put(tables.UCT, tracklet_id, attributable)
        transaction.index(tables.AWAITING_LINKING, tracklet_id, attributable.tt_s)


def revise(
    transaction: Transaction,
    old: Association,
    object_id: str | None,
    probability: float,
    outcome: Outcome,
    reason: str,
    candidates: Sequence[Candidate] | None = None,
) -> None:
    """Overturn a decision, keeping its candidates unless new ones are given."""
    new = replace(old, object_id=object_id, probability=probability, outcome=outcome, reason=reason)
    new = replace(new, weights=None, identity_probability=1.0, in_train=False)
    decide(transaction, new if candidates is None else replace(new, candidates=tuple(candidates)))


def take_back(transaction: Transaction, old: Association, reason: str) -> None:
    """Make a tracklet uncorrelated. Its other candidates share what its object had."""
    others = [c for c in old.candidates if c.object_id != old.object_id]
    left = 1.0 - sum(c.probability for c in old.candidates if c.object_id == old.object_id)
    left = max(left, sum(c.probability for c in others), sys.float_info.epsilon)
    others = [replace(c, probability=c.probability / left) for c in others]
    unknown = max(1.0 - sum(c.probability for c in others), 0.0)
    revise(transaction, old, None, unknown, "uncorrelated", reason, others)


def request_update(
    transaction: Transaction,
    update: Update,
    tt_s: float,
    decisions: Iterable[Association] | None = None,
) -> None:
    """Ask promotion to bring an object in line with the decisions just made on some tracklets.

    Those are read from the transaction, unless they are given as they are stored.
    """
    if decisions is None:
        decisions = transaction.get_many(tables.ASSOCIATION, update.tracklet_ids).values()
    key = fingerprint(update.object_id, [(d.tracklet_id, d.revision) for d in decisions])
    transaction.put(tables.UPDATE, key, update)
    transaction.index(tables.AWAITING_PROMOTION, key, tt_s)
    call = Promotion(promotion_id=key, object_id=update.object_id, tracklet_ids=update.tracklet_ids)
    transaction.emit(PROMOTIONS, update.object_id, call)


def raise_event(
    transaction: Transaction,
    kind: EventKind,
    tt_s: float,
    object_id: str | None,
    message: str,
    *,
    sensor_id: str | None = None,
    **details: Any,
) -> str:
    """Store and publish an event, and return its identifier."""
    event = Event(
        event_id=fingerprint(kind, float(tt_s), object_id, sensor_id, message),
        kind=kind,
        tt_s=float(tt_s),
        object_id=object_id,
        message=message,
        sensor_id=sensor_id,
        details=details,
    )
    transaction.put(tables.EVENT, event.event_id, event)
    for index in (tables.EVENTS_BY_TIME, *event_indexes(event)):
        transaction.index(index, event.event_id, tt_s)
    transaction.count(f"event:{kind}")
    transaction.emit(EVENTS, object_id or sensor_id or kind, event)
    return event.event_id


def withdraw_event(transaction: Transaction, event: Event, reason: str) -> None:
    """Take an event out of the store, and tell subscribers by a ``withdrawn`` event."""
    transaction.delete(tables.EVENT, event.event_id)
    for index in (tables.EVENTS_BY_TIME, *event_indexes(event)):
        transaction.unindex(index, event.event_id)
    raise_event(
        transaction,
        "withdrawn",
        max(event.tt_s, clock_tt_s(transaction) or event.tt_s),
        event.object_id,
        f"{event.kind} is withdrawn: {reason}",
        sensor_id=event.sensor_id,
        withdrawn_event_id=event.event_id,
        withdrawn_kind=event.kind,
    )


def reject(transaction: Transaction, rejection: Rejection) -> None:
    """Publish a dead letter whole, and keep its beginning. The same one twice counts once."""
    key = fingerprint(rejection)
    if transaction.get(tables.REJECTION, key) is None:
        start = rejection.content and rejection.content[:_CONTENT_KEPT_BYTES]
        transaction.put(tables.REJECTION, key, replace(rejection, content=start))
        transaction.index(tables.REJECTIONS_BY_TIME, key, clock_tt_s(transaction) or 0.0)
        transaction.count("rejected")
        transaction.emit(DEAD_LETTERS, rejection.tracklet_id or key, rejection)


def usable(
    store: Store, items: Iterable[_Item | Rejection | Notice], notices: list[Notice]
) -> Iterator[_Item]:
    """The records among what a reader yields. Its rejections are stored, and its notices listed."""
    for item in items:
        if isinstance(item, Notice):
            notices.append(item)
        elif isinstance(item, Rejection):
            transact(store, partial(reject, rejection=item))
        else:
            yield item
