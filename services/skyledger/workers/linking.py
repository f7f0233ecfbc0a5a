"""Linking in the stream: the tree is kept in the store, and grown by one worker at a time."""

import uuid
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from skyledger.linking.choice import choose
from skyledger.linking.hypotheses import MAX_MEMBERS, Hypotheses, members_of
from skyledger.linking.optical.scout import OpticalScout
from skyledger.linking.pool import Pool
from skyledger.linking.ranged import RangedScout
from skyledger.linking.tree import Grower, Tree
from skyledger.model.arrays import Bools, Ints
from skyledger.model.attributable import Attributable
from skyledger.model.messages import PROMOTIONS, Promotion
from skyledger.store import tables
from skyledger.store.transaction import Transaction
from skyledger.workers.engine import Engine
from skyledger.workers.linking_tables import (
    HEAD,
    HYPOTHESIS,
    PROPOSAL,
    TREE,
    Proposal,
    StoredHypothesis,
    TreeHead,
)
from skyledger.workers.records import fingerprint

LEFTOVERS_PER_STEP = 600
_LEASE_MS = 10_000
_PROPOSALS_KEY = "founding"  # one partition, since foundings commit one after another anyway


class Linker:
    """Links each leftover with those before it, and proposes new objects to promotion.

    A hypothesis lives as long as all its tracklets are leftovers, so it expires with the oldest.
    """

    def __init__(self, engine: Engine) -> None:
        settings = engine.settings
        self._engine = engine
        self._grower = Grower(
            settings.linking, RangedScout(settings.linking), OpticalScout(settings)
        )
        self._name = uuid.uuid4().hex
        # By token: the tree before our last step and after it, for that step may not commit.
        self._trees: dict[str, Tree] = {}
        self._seen_version = -1

    def step(self, transaction: Transaction) -> bool:
        """Do a bounded piece of linking; say whether there was any to do."""
        store, leftovers = self._engine.store, self._engine.leftovers
        # An idle holder keeps the lease, since whoever takes it over must load the whole tree.
        if not self._takes_lease() or not self._has_work():
            return False
        head = transaction.get(TREE, HEAD) or TreeHead()
        # In this order: whatever is awaited or answered has then reached the mirror too.
        awaited = [
            key for key, _ in store.between(tables.AWAITING_LINKING, limit=LEFTOVERS_PER_STEP)
        ]
        pending = self._unanswered(head)
        leftovers.refresh()
        before = self._trees.get(head.token) or self._loaded(head, transaction)

        answered = {name: keys for name, keys in head.pending.items() if name not in pending}
        tree = self._pruned(before, leftovers.rows, {*awaited})
        tree = _reopened(tree, answered.values(), leftovers.rows)
        tree = self._grower.grow(tree, [leftovers.rows[k] for k in awaited if k in leftovers.rows])
        held = _rows_among(tree.pool, {key for keys in pending.values() for key in keys})
        tree, chosen, probabilities = choose(self._grower, tree, held)

        for key in awaited:
            transaction.unindex(tables.AWAITING_LINKING, key)
        for name in answered:
            transaction.delete(PROPOSAL, name)
        for row, probability in enumerate(probabilities):
            proposal = Proposal(
                tracklet_ids=_tracklet_ids(tree.pool, chosen.members[row]),
                tt_s=float(chosen.tt_s[row]),
                elements=chosen.elements[row],
                score=float(chosen.score[row]),
                probability=float(probability),
            )
            pending[_propose(transaction, proposal, head.token)] = proposal.tracklet_ids
        _write_changes(transaction, before, tree)
        token = uuid.uuid4().hex
        transaction.put(
            TREE, HEAD, TreeHead(token=token, next_number=tree.next_number, pending=pending)
        )
        self._trees = {head.token: before, token: tree}
        self._seen_version = leftovers.version
        return True

    def _has_work(self) -> bool:
        """New leftovers, answers to proposals, or rivals that have gone with their leftovers."""
        store, leftovers = self._engine.store, self._engine.leftovers
        if store.size(tables.AWAITING_LINKING):
            return True
        head = store.get(TREE, HEAD)
        if head is None:
            return False
        if self._unanswered(head) != head.pending:
            return True
        leftovers.refresh()
        return head.token in self._trees and leftovers.version != self._seen_version

    def _unanswered(self, head: TreeHead) -> dict[str, tuple[str, ...]]:
        waiting = (
            dict(self._engine.store.between(tables.AWAITING_PROMOTION)) if head.pending else {}
        )
        return {name: keys for name, keys in head.pending.items() if name in waiting}

    def _takes_lease(self) -> bool:
        """The lease only saves work: the head row is what keeps the tree consistent.

        A store with no subscribers is that of a single run, which must not wait for a dead one.
        """
        store = self._engine.store
        if not store.publish:
            return True
        key = store.prefix + "linking-lease"
        holder = store.client.set(key, self._name, nx=True, get=True, px=_LEASE_MS)
        if holder not in (None, self._name.encode()):
            self._trees.clear()
            return False
        store.client.pexpire(key, _LEASE_MS)
        return True

    def _pruned(self, tree: Tree, leftovers: Mapping[str, Attributable], awaited: set[str]) -> Tree:
        """Without the rows that are no longer leftovers, that come again, or that overflow."""
        keys = [attributable.tracklet_id for attributable in tree.pool.attributables]
        kept = np.array([key in leftovers and key not in awaited for key in keys], dtype=np.bool_)
        kept &= np.cumsum(kept[::-1])[::-1] + len(awaited) <= self._grower.settings.max_hypotheses
        return tree.keeping_rows(kept)

    def _loaded(self, head: TreeHead, transaction: Transaction) -> Tree:
        """The tree as the store has it. Rows that have lost a tracklet are deleted."""
        store, leftovers = self._engine.store, self._engine.leftovers.rows
        awaited = dict(store.between(tables.AWAITING_LINKING))
        linked = [attributable for key, attributable in leftovers.items() if key not in awaited]
        linked.sort(key=lambda attributable: (attributable.tt_s, attributable.tracklet_id))
        row_of = {attributable.tracklet_id: row for row, attributable in enumerate(linked)}
        stored = {}
        for key, hypothesis in sorted(store.scan(HYPOTHESIS), key=lambda item: int(item[0])):
            if row_of.keys() >= {*hypothesis.tracklet_ids}:
                stored[int(key)] = hypothesis
            else:
                transaction.delete(HYPOTHESIS, key)
        members = np.full((len(stored), MAX_MEMBERS), -1)
        for rows, hypothesis in zip(members, stored.values(), strict=True):
            rows[: len(hypothesis.tracklet_ids)] = [row_of[key] for key in hypothesis.tracklet_ids]
        columns = {
            name: np.array([getattr(h, name) for h in stored.values()]).reshape(-1, *none.shape[1:])
            for name, none in vars(Hypotheses.none()).items()
            if name != "members"
        }
        return Tree(
            Pool.of(linked, head.next_number),
            Hypotheses(members_of(members), **columns),
            np.array([*stored], dtype=np.int64),
            np.array([hypothesis.proposed for hypothesis in stored.values()], dtype=np.bool_),
            head.next_number + len(linked),
        )


def _tracklet_ids(pool: Pool, members: Ints) -> tuple[str, ...]:
    return tuple(pool.attributables[row].tracklet_id for row in members.tolist() if row >= 0)


def _rows_among(pool: Pool, keys: set[str]) -> Bools:
    if not keys:
        return np.zeros(len(pool), np.bool_)
    return np.array([a.tracklet_id in keys for a in pool.attributables], dtype=np.bool_)


def _reopened(
    tree: Tree, answered: Iterable[tuple[str, ...]], leftovers: Mapping[str, Attributable]
) -> Tree:
    """A proposal that lost some of its tracklets was not refused: what is left may try again."""
    left = {key for keys in answered if not {*keys} <= leftovers.keys() for key in keys}
    touched = tree.hypotheses.having(_rows_among(tree.pool, left))
    return replace(tree, proposed=tree.proposed & ~touched)


def _propose(transaction: Transaction, proposal: Proposal, token: str) -> str:
    name = fingerprint(proposal.tracklet_ids, token)
    transaction.put(PROPOSAL, name, proposal)
    transaction.index(tables.AWAITING_PROMOTION, name, proposal.tt_s)
    call = Promotion(promotion_id=name, object_id=None, tracklet_ids=proposal.tracklet_ids)
    transaction.emit(PROMOTIONS, _PROPOSALS_KEY, call)
    return name


def _write_changes(transaction: Transaction, before: Tree, after: Tree) -> None:
    for number in np.setdiff1d(before.numbers, after.numbers, assume_unique=True).tolist():
        transaction.delete(HYPOTHESIS, str(number))
    same = np.isin(2 * after.numbers + after.proposed, 2 * before.numbers + before.proposed)
    hypotheses = after.hypotheses
    for row in np.flatnonzero(~same).tolist():
        stored = StoredHypothesis(
            _tracklet_ids(after.pool, hypotheses.members[row]),
            float(hypotheses.tt_s[row]),
            hypotheses.elements[row],
            hypotheses.covariance[row],
            float(hypotheses.chi_squared[row]),
            float(hypotheses.log_volume[row]),
            float(hypotheses.score[row]),
            bool(after.proposed[row]),
        )
        transaction.put(HYPOTHESIS, str(after.numbers[row]), stored)
