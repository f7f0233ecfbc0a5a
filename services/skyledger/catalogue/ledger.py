"""The one way in which objects are founded, changed, merged and retired.

An orbit is always the filter's result over the tracklets that the decisions give its object,
in order of time. So late, repeated and withdrawn tracklets need no code of their own.
"""

from collections.abc import Iterable, Sequence
from typing import Literal, Self

from msgspec.structs import replace

from skyledger.astro.time import iso_from_tt
from skyledger.catalogue.diagnosis.trust import SUSPICION, sensor_trust
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.manoeuvres import report_manoeuvres
from skyledger.catalogue.numbering import next_identity
from skyledger.catalogue.open_decisions import AWAITING_RECONSIDERATION
from skyledger.catalogue.publishing import publish
from skyledger.catalogue.records import clock_tt_s, moved_by, raise_event, revise, take_back
from skyledger.catalogue.refitting import Draft, refit
from skyledger.correlation.settling import identity_ceiling
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Departure, Entry, History, Update
from skyledger.model.decisions import Association
from skyledger.model.messages import ORBITS
from skyledger.model.orbit import Estimate
from skyledger.store import tables
from skyledger.store.tables import step_key
from skyledger.store.transaction import Transaction

_MOST_FOLDED = 200


class Ledger:
    """Gathers changes to objects. When its ``with`` block ends, they are fitted and published."""

    def __init__(self, engine: Engine, transaction: Transaction) -> None:
        self.transaction = transaction
        self._engine = engine
        self._drafts: dict[str, Draft] = {}
        self._doubts: dict[str, float] = {}  # by tracklet, a factor on its probability

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None and self._drafts:
            drafts = list(self._drafts.values())
            refit(self._engine, self.transaction, drafts)
            changed = [draft for draft in drafts if draft.changed]
            report_manoeuvres(self._engine, self.transaction, changed)
            publish(self._engine, self.transaction, changed)

    def reconcile(self, updates: Sequence[Update]) -> None:
        """Bring objects in line with the present decisions on some tracklets."""
        self.open([update.object_id for update in updates])
        for update in updates:
            if (draft := self._drafts.get(update.object_id)) is None:
                self._redirect(update.object_id, update.tracklet_ids)
                continue
            draft.touched.update(update.tracklet_ids)
            if update.base_revision == draft.entry.revision and update.steps:
                draft.offered = update.steps
            if update.identity_probability < 1 or update.impostor_odds:
                entry = draft.entry
                draft.entry = replace(
                    entry,
                    unswapped_probability=entry.unswapped_probability * update.identity_probability,
                    impostor_odds=entry.present_impostor_odds + update.impostor_odds,
                    impostor_count=entry.tracklet_count + len(update.tracklet_ids),
                )

    def found(
        self, anchor: Estimate, attributables: Sequence[Attributable], probability: float
    ) -> str:
        """Number a new object and give it its tracklets.

        The filter takes them in from `anchor`, which should be their fit with a covariance widened
        so far that they do not count twice.
        """
        object_id, revision = next_identity(
            self.transaction, [a.tracklet_id for a in attributables]
        )
        self.enter(Entry(object_id=object_id, revision=revision, estimate=anchor, founded=True))
        self._give(object_id, attributables, probability, "linked into a new object")
        raise_event(
            self.transaction,
            "new_object",
            max(attributable.tt_s for attributable in attributables),
            object_id,
            f"founded on {len(attributables)} tracklets",
            tracklet_ids=[attributable.tracklet_id for attributable in attributables],
        )
        return object_id

    def adopt(
        self,
        object_id: str,
        anchor: Estimate,
        attributables: Sequence[Attributable],
        probability: float,
        reason: str,
    ) -> None:
        """Give linked tracklets to a known object, whose filter starts again from their fit."""
        [draft] = self.open([object_id])
        probability *= _take_name(draft, anchor.tt_s)
        self.restart(replace(draft.entry, estimate=anchor))
        self._give(object_id, attributables, probability, reason)

    def enter(self, entry: Entry) -> None:
        """Add an object that has no tracklets yet."""
        self._drafts[entry.object_id] = Draft(entry, History(anchor=entry.estimate), redo=True)
        self.transaction.index(tables.AWAITING_UCT_REVIEW, entry.object_id, entry.tt_s)

    def restart(self, entry: Entry, since_tt_s: float | None = None) -> None:
        """Start a known object's filter again from this entry, with its tracklets since a time.

        That is the entry's epoch unless given.
        """
        since_tt_s = entry.tt_s if since_tt_s is None else since_tt_s
        [draft] = self.open([entry.object_id])
        earlier = [visit.tracklet_id for visit in draft.history.visits if visit.tt_s < since_tt_s]
        self.fold(entry.object_id, earlier)
        draft.entry, draft.redo = entry, True
        draft.history = replace(draft.history, anchor=entry.estimate, shared={})
        self.transaction.index(tables.AWAITING_UCT_REVIEW, entry.object_id, entry.tt_s)

    def reopen(self, entry: Entry, since_tt_s: float) -> None:
        """Like `restart`, but have the object's tracklets since a time decided afresh."""
        [draft] = self.open([entry.object_id])
        keys = [visit.tracklet_id for visit in draft.history.visits if visit.tt_s >= since_tt_s]
        for old in self.transaction.get_many(tables.ASSOCIATION, keys).values():
            if old.outcome != "amended":
                take_back(self.transaction, old, "a better outside orbit has arrived")
                self.transaction.index(AWAITING_RECONSIDERATION, old.tracklet_id, old.tt_s)
                draft.touched.add(old.tracklet_id)
        self.restart(entry, since_tt_s)

    def fold(self, object_id: str, tracklet_ids: Sequence[str]) -> None:
        """Like `forget`, for tracklets whose decisions stay, and so must follow a later merge."""
        for draft in self.open([object_id]):
            folded_ids = (*draft.history.folded_ids, *tracklet_ids)[-_MOST_FOLDED:]
            draft.history = replace(draft.history, folded_ids=folded_ids)
        self.forget(object_id, tracklet_ids)

    def forget(self, object_id: str, tracklet_ids: Iterable[str]) -> None:
        """Fold old tracklets, and any before them, into the anchor. The orbit stays as it is."""
        for draft in self.open([object_id]):
            history, gone = draft.history, set(tracklet_ids)
            places = [n for n, visit in enumerate(history.visits, 1) if visit.tracklet_id in gone]
            count = max(places, default=0)
            keys = [step_key(object_id, visit.tracklet_id) for visit in history.visits[:count]]
            last = self.transaction.get(tables.STEP, keys[-1]) if keys else None
            for key in keys:
                self.transaction.delete(tables.STEP, key)
            draft.history = replace(
                history,
                anchor=last.estimate if last else history.anchor,
                visits=history.visits[count:],
                shared={key: p for key, p in history.shared.items() if key not in gone},
                forgotten_count=history.forgotten_count + count,
            )
            self.transaction.put(tables.HISTORY, object_id, draft.history)

    def merge(self, keep_id: str, drop_id: str, reason: str, probability: float = 1.0) -> None:
        """Make two objects one. The filter starts from whichever has the earlier tracklets.

        The tracklets that change their name take on the doubt of the merge, and of the new name.
        """
        keep, drop = self.open([keep_id, drop_id])
        factor = probability * _take_name(keep, drop.entry.tt_s)
        keys = [*drop.history.folded_ids, *(visit.tracklet_id for visit in drop.history.visits)]
        self._doubts.update(dict.fromkeys(keys, factor))
        if drop.first_tt_s < keep.first_tt_s and drop.history.anchor is not None:
            keep.history = replace(keep.history, anchor=drop.history.anchor)
        keep.redo = True
        for old in self.transaction.get_many(tables.ASSOCIATION, drop.history.folded_ids).values():
            if old.object_id == drop_id:
                self._pass_on(old, drop_id, keep_id)
        folded_ids = (*keep.history.folded_ids, *drop.history.folded_ids)[-_MOST_FOLDED:]
        keep.history = replace(keep.history, folded_ids=folded_ids)
        self._depart(drop, keep_id, "merged", f"merged into {keep_id}: {reason}")
        self.transaction.index(tables.AWAITING_UCT_REVIEW, keep_id, keep.entry.tt_s)

    def retire(self, object_id: str, kind: Literal["retired", "decayed"], reason: str) -> None:
        """Take an object out of the catalogue. Its tracklets stay its own."""
        for draft in self.open([object_id]):
            self._depart(draft, None, kind, reason)

    def mark_lost(self, object_id: str, now_tt_s: float) -> None:
        """Flag an object as lost. It keeps its orbit, so that it can be found under its name."""
        for draft in self.open([object_id]):
            draft.entry, last = replace(draft.entry, lost=True), iso_from_tt(draft.entry.tt_s)
            self.transaction.put(tables.ENTRY, object_id, draft.entry)
            message = f"not seen since {last}"
            raise_event(self.transaction, "lost", now_tt_s, object_id, message, last_seen=last)

    def open(self, object_ids: Sequence[str]) -> list[Draft]:
        """The drafts of those that exist. Opening many in one call saves round trips."""
        unread = [name for name in object_ids if name not in self._drafts]
        entries = self.transaction.get_many(tables.ENTRY, unread)
        histories = self.transaction.get_many(tables.HISTORY, entries)
        for name, entry in entries.items():
            self._drafts[name] = Draft(entry, histories.get(name) or History())
        return [self._drafts[name] for name in object_ids if name in self._drafts]

    def read_ahead(self, tracklet_ids: Sequence[str]) -> None:
        """Read at once what founding objects on these tracklets will need, to save round trips."""
        self.transaction.get_many(tables.FORMER_OBJECT, tracklet_ids)
        self.transaction.get_many(SUSPICION, tracklet_ids)

    def _give(
        self, object_id: str, attributables: Sequence[Attributable], probability: float, reason: str
    ) -> None:
        keys = [attributable.tracklet_id for attributable in attributables]
        probability *= min(sensor_trust(self.transaction, keys).values(), default=1.0)
        for old in self.transaction.get_many(tables.ASSOCIATION, keys).values():
            for rival in self.open(moved_by(old)):
                rival.touched.add(old.tracklet_id)
            revise(self.transaction, old, object_id, probability, "linked", reason)
        self._drafts[object_id].touched.update(keys)

    def _depart(
        self,
        draft: Draft,
        successor_id: str | None,
        kind: Literal["merged", "retired", "decayed"],
        message: str,
    ) -> None:
        transaction, entry = self.transaction, draft.entry
        object_id = entry.object_id
        # The clock trails the newest tracklets, and a departure must follow the object's events.
        events = transaction.store.between(
            tables.events_about(object_id), limit=1, newest_first=True
        )
        tt_s = max(clock_tt_s(transaction) or entry.tt_s, entry.tt_s, *(at for _, at in events))
        own = [visit.tracklet_id for visit in draft.history.visits]
        del self._drafts[object_id]
        for table in (tables.ENTRY, tables.HISTORY, tables.ORBIT):
            transaction.delete(table, object_id)
        for key in own:
            transaction.delete(tables.STEP, step_key(object_id, key))
        departure = Departure(successor_id=successor_id, revision=entry.revision, tt_s=tt_s)
        transaction.put(tables.DEPARTURE, object_id, departure)
        transaction.emit(ORBITS, object_id, None)
        details = {"successor_id": successor_id} if successor_id else {}
        raise_event(transaction, kind, tt_s, object_id, message, sensor_id=None, **details)
        self._redirect(object_id, [*own, *draft.history.shared, *sorted(draft.touched)])

    def _redirect(self, gone_id: str, tracklet_ids: Sequence[str]) -> None:
        """Pass tracklets on from an object that was merged to the one that it became."""
        heir_id: str | None = gone_id
        while heir_id and not self.open([heir_id]):
            departure = self.transaction.get(tables.DEPARTURE, heir_id)
            heir_id = departure.successor_id if departure else None
        if heir_id is None:
            return
        for old in self.transaction.get_many(tables.ASSOCIATION, tracklet_ids).values():
            if gone_id in (old.object_id, *(c.object_id for c in old.candidates if not old.firm)):
                self._pass_on(old, gone_id, heir_id)
                self._drafts[heir_id].touched.add(old.tracklet_id)

    def _pass_on(self, old: Association, gone_id: str, heir_id: str) -> None:
        """The two objects are one, so the probabilities that a tracklet gave them add up."""
        if old.object_id not in (gone_id, heir_id):
            return
        both = sum(c.probability for c in old.candidates if c.object_id in (gone_id, heir_id))
        probability = min(max(old.probability, both), 1.0)
        settled = probability >= self._engine.settings.correlation.settled_probability
        probability *= self._doubts.pop(old.tracklet_id, 1.0)
        outcome = "correlated" if settled and not old.firm else old.outcome
        candidates = [
            replace(c, object_id=heir_id, probability=probability)
            if c.object_id == old.object_id
            else c
            for c in old.candidates
            if c.object_id == old.object_id or c.object_id not in (gone_id, heir_id)
        ]
        reason = f"{gone_id} was merged into {heir_id}"
        revise(self.transaction, old, heir_id, probability, outcome, reason, candidates)


def _take_name(draft: Draft, tt_s: float) -> float:
    """A linked orbit is to go under this name. Note and return the probability that it is right."""
    unswapped = draft.entry.unswapped_probability * identity_ceiling(draft.entry, tt_s)
    draft.entry = replace(draft.entry, unswapped_probability=unswapped)
    return draft.entry.identity_probability
