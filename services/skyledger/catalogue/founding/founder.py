"""Promotion of hypotheses to objects, if they are real and new (Pastor et al., 2022, §2.4)."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.founding.candidates import alike, close_orbits, orbits_of, overdue
from skyledger.catalogue.founding.recognition import Pair, Recognition, recognise
from skyledger.catalogue.founding.review import review
from skyledger.catalogue.ledger import Ledger
from skyledger.catalogue.manoeuvres import report_burn
from skyledger.catalogue.records import clock_tt_s
from skyledger.correlation.large_burns import missing_sources
from skyledger.linking.confirmation import Confirmed, confirm
from skyledger.model.catalogue import Entry
from skyledger.model.messages import Promotion
from skyledger.store import tables
from skyledger.store.linking_tables import (
    FOUNDING,
    HEAD,
    NEWCOMERS,
    PROPOSAL,
    FoundingHead,
    Proposal,
)
from skyledger.store.transaction import Transaction

_REVIEW_EVERY_S = DAY_S
_NEWCOMERS = 300  # the latest, which show whether a fit is one of a crowd


def call_for_review(transaction: Transaction) -> None:
    """Have the founded objects, if there are any, compared with the catalogue at once."""
    if transaction.get(FOUNDING, HEAD):
        transaction.put(FOUNDING, HEAD, FoundingHead(reviewed_tt_s=-np.inf))


class Founder:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._fits: dict[bytes, Confirmed | None] = {}

    def found(self, promotions: Sequence[Promotion], ledger: Ledger) -> None:
        """Fit each proposal with the full model; found an object, or hand it to a known one."""
        engine, transaction = self._engine, ledger.transaction
        proposals = self._claimed(promotions, transaction)
        if not proposals:
            return
        # Read before the catalogue is, so that a founding which it does not show is a conflict.
        head = transaction.get(FOUNDING, HEAD) or FoundingHead(reviewed_tt_s=proposals[0].tt_s)
        fits = self._confirmed(proposals, transaction)
        passed = [(fit, p.probability) for fit, p in zip(fits, proposals, strict=True) if fit]
        transaction.count("proposals_refuted", len(proposals) - len(passed))
        arcs = [_as_entry(f"proposal {place}", fit) for place, (fit, _) in enumerate(passed)]
        candidates = self._candidates(arcs, [fit for fit, _ in passed]) if arcs else ([], [])
        known = recognise(engine, transaction, arcs, *candidates)
        ledger.read_ahead([one.tracklet_id for fit, _ in passed for one in fit.attributables])
        # Poor passes of a known object stay UCTs.
        # A second fit of one object is dropped: correlation gives its tracklets to the first.
        served = {arc.object_id for arc in arcs}
        for arc, (fit, probability) in zip(arcs, passed, strict=True):
            if (recognition := known.get(arc.object_id)) is None:
                object_id = ledger.found(fit.anchor, fit.attributables, probability)
                transaction.index(NEWCOMERS, object_id, fit.attributables[0].tt_s)
            elif recognition.fits and recognition.object_id not in served:
                served.add(recognition.object_id)
                self._hand_over(fit, probability, recognition, ledger)
        transaction.put(FOUNDING, HEAD, replace(head, unreviewed=True))

    def follow_up(self, ledger: Ledger) -> bool:
        """Review the founded objects once in each day of observations."""
        transaction = ledger.transaction
        head, now_tt_s = self._engine.store.get(FOUNDING, HEAD), clock_tt_s(transaction)
        if head is None or now_tt_s is None or now_tt_s < head.reviewed_tt_s + _REVIEW_EVERY_S:
            return False
        if transaction.get(FOUNDING, HEAD) == head:
            review(self._engine, ledger, now_tt_s)
            transaction.put(FOUNDING, HEAD, FoundingHead(reviewed_tt_s=now_tt_s))
        return True

    def flush(self, transaction: Transaction) -> None:
        """The input has paused: review the objects founded since the last review at once."""
        head = transaction.get(FOUNDING, HEAD)
        if head and head.unreviewed:
            call_for_review(transaction)

    def _claimed(self, promotions: Sequence[Promotion], transaction: Transaction) -> list[Proposal]:
        """The proposals whose tracklets are all still UCTs, best first. The commit checks this."""
        names = [promotion.promotion_id for promotion in promotions]
        proposals = transaction.get_many(PROPOSAL, names)
        for name in proposals:
            transaction.delete(PROPOSAL, name)
        keys = [key for proposal in proposals.values() for key in proposal.tracklet_ids]
        decisions = transaction.get_many(tables.ASSOCIATION, keys)
        free = {key for key, decision in decisions.items() if decision.linkable}
        unknown = {
            key for key in free if decisions[key].object_id is None or decisions[key].in_train
        }
        claimed = []
        for proposal in sorted(proposals.values(), key=lambda p: (-p.score, p.tracklet_ids)):
            # Tracklets that all fit a listed object are no proof of a new one.
            new = not unknown.isdisjoint(proposal.tracklet_ids)
            if new and free.issuperset(proposal.tracklet_ids):
                free.difference_update(proposal.tracklet_ids)
                claimed.append(proposal)
        return claimed

    def _confirmed(
        self, proposals: Sequence[Proposal], transaction: Transaction
    ) -> list[Confirmed | None]:
        """The fits are most of the work. They are kept, in case another worker commits first."""
        keys = [key for proposal in proposals for key in proposal.tracklet_ids]
        attributables = transaction.get_many(tables.ATTRIBUTABLE, keys)
        groups = [[attributables[key] for key in proposal.tracklet_ids] for proposal in proposals]
        marks = [
            b"".join([proposal.elements.tobytes(), *(one.summary.tobytes() for one in group)])
            for proposal, group in zip(proposals, groups, strict=True)
        ]
        rows = [row for row, mark in enumerate(marks) if mark not in self._fits]
        fits = confirm(
            self._engine.propagator,
            self._engine.settings.linking,
            [groups[row] for row in rows],
            np.array([proposals[row].tt_s for row in rows]),
            np.array([proposals[row].elements for row in rows]),
        )
        known = self._fits | {marks[row]: fit for row, fit in zip(rows, fits, strict=True)}
        self._fits = {mark: known[mark] for mark in marks}
        return [known[mark] for mark in marks]

    def _candidates(
        self, arcs: Sequence[Entry], fits: Sequence[Confirmed]
    ) -> tuple[list[Pair], list[Pair]]:
        """The objects and earlier fits that are near each fit, and those that went missing."""
        catalogue = self._engine.catalogue
        passed = catalogue.index().screen([fit.attributables[-1] for fit in fits])
        entries = catalogue.entries
        near = [
            (arc, entries[name])
            for arc, (coasting, after_burn) in zip(arcs, passed, strict=True)
            for name in sorted(coasting + after_burn)
        ]
        # The pre-filter may have refused these very tracklets, so orbits are compared too.
        tracked = catalogue.tracked()
        others = [*arcs, *alike(arcs, tracked)]
        orbits = orbits_of(others, arcs[0].tt_s)
        close = close_orbits(self._engine, orbits[: len(arcs)], orbits)
        for ours, theirs in zip(close.first, close.second, strict=True):
            if not ours <= theirs < len(arcs):
                near.append((arcs[ours], others[theirs]))
        first_seen = self._engine.store.between(NEWCOMERS, limit=_NEWCOMERS, newest_first=True)
        newcomers = [(entries[name], tt_s) for name, tt_s in first_seen if name in entries]
        return near, missing_sources(arcs, newcomers, overdue(arcs, tracked))

    def _hand_over(
        self, fit: Confirmed, probability: float, known: Recognition, ledger: Ledger
    ) -> None:
        [draft] = ledger.open([known.object_id])
        first = fit.attributables[0]
        if known.after_burn and draft.entry.estimate and draft.entry.tt_s < first.tt_s:
            report_burn(
                self._engine, ledger.transaction, draft, draft.entry.estimate, fit.estimate, first
            )
        reason = f"linked, and then recognised as {known.object_id}"
        probability *= known.probability
        ledger.adopt(known.object_id, fit.anchor, fit.attributables, probability, reason)


def _as_entry(name: str, fit: Confirmed) -> Entry:
    visits = tuple(attributable.visit for attributable in fit.attributables)
    return Entry(object_id=name, estimate=fit.estimate, visits=visits)
