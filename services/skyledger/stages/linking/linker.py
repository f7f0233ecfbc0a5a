"""Linking in the stream: each sector's tree is in the store, and grown by one worker at a time."""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from skyledger.catalogue.engine import Engine
from skyledger.catalogue.records import fingerprint
from skyledger.linking.selection import choose
from skyledger.linking.tree import Grower, Tree
from skyledger.model.attributable import Attributable
from skyledger.model.budgets import note_exhausted
from skyledger.model.messages import PROMOTIONS, Promotion
from skyledger.stages.linking.lease import LinkingLease
from skyledger.stages.linking.sectors import Sectors
from skyledger.stages.linking.storage import read_tree, write_changes
from skyledger.store import tables
from skyledger.store.linking_tables import (
    HYPOTHESES,
    PROPOSAL,
    TREE,
    TREE_HEADS,
    Proposal,
    TreeHead,
)
from skyledger.store.store import Store
from skyledger.store.transaction import Transaction

UCTS_PER_STEP = 200  # about a second of work at most, for which other tracklets may have to wait


class Linker:
    """Links each UCT with those before it, and proposes new objects to promotion.

    The service divides the work into sectors. A single run has no one to share it with.
    """

    def __init__(self, engine: Engine) -> None:
        self._store = engine.store
        self._sectors = Sectors(engine.ucts, divided=engine.store.publish)
        grower = Grower(engine.settings)
        self._linkers = [
            _SectorLinker(engine.store, grower, self._sectors, sector)
            for sector in range(self._sectors.count)
        ]
        self._busy_with: _SectorLinker | None = None

    def step(self, transaction: Transaction, *, stand_in: bool = False) -> bool:
        """Do a bounded piece of linking; say whether there was any to do.

        With `stand_in`, do it even in another worker's sector, if that one is busy elsewhere.
        """
        self.go_away()
        # Read before the mirror is refreshed, so that it holds every UCT that these name.
        waiting = self._store.between(tables.AWAITING_LINKING)
        heads = self._store.get_many(TREE, TREE_HEADS[: self._sectors.count])
        if not (waiting or heads):
            return False
        self._sectors.refresh()
        queues: defaultdict[int, list[str]] = defaultdict(list)
        for key, _ in waiting:
            queues[self._sectors.home(key)].append(key)
        # Our own sectors come first, and of those the one with the oldest UCT.
        ranks = defaultdict(lambda: len(queues), {sector: n for n, sector in enumerate(queues)})
        for linker in sorted(self._linkers, key=lambda s: (not s.lease.held, ranks[s.sector])):
            queue = queues[linker.sector]
            if not (queue or linker.has_news(heads.get(TREE_HEADS[linker.sector]))):
                continue
            if linker.lease.take(stand_in=stand_in):
                self._busy_with = linker
                linker.step(transaction, queue)
                return True
            linker.forget()
        return False

    def go_away(self) -> None:
        """Let a worker with time to spare take over the sector that we were linking."""
        if self._busy_with:
            self._busy_with.lease.go_away()
        self._busy_with = None


class _SectorLinker:
    """A hypothesis lives as long as all its tracklets are UCTs, so it expires with the oldest."""

    def __init__(self, store: Store, grower: Grower, sectors: Sectors, sector: int) -> None:
        self.sector, self.lease = sector, LinkingLease(store, sector)
        self._store, self._grower, self._sectors = store, grower, sectors
        # By token: the tree before our last step and after it, since that step may not commit.
        self._trees: dict[str, Tree] = {}
        self._last_read = Tree.empty()
        self._seen_version = -1

    def has_news(self, head: TreeHead | None) -> bool:
        """Answers to proposals, or rivals that may have gone with their UCTs."""
        if head is None:
            return False
        changed = head.token in self._trees and self._sectors.version != self._seen_version
        return changed or self._unanswered(head) != head.pending

    def forget(self) -> None:
        self._trees.clear()

    def step(self, transaction: Transaction, queue: list[str]) -> None:
        """`queue` has the UCTs that wait and are at home here, the oldest first."""
        table, head_key = HYPOTHESES[self.sector], TREE_HEADS[self.sector]
        head = transaction.get(TREE, head_key) or TreeHead()
        awaited, pending = queue[:UCTS_PER_STEP], self._unanswered(head)
        self._sectors.refresh()  # An answer that we have seen must show among the UCTs.
        ucts = self._sectors.members(self.sector)
        if (before := self._trees.get(head.token)) is None:
            queued = {*queue}
            linked = {key: uct for key, uct in ucts.items() if key not in queued}
            before = read_tree(transaction, table, head, linked, self._last_read)
        self._last_read = before

        answered = {name: keys for name, keys in head.pending.items() if name not in pending}
        tree = self._pruned(before, ucts, {*awaited})
        tree = _reopened(tree, answered.values(), ucts)
        fresh = [ucts[key] for key in awaited if key in ucts]
        tree = self._grower.grow(tree, fresh, self._new_guests(tree, ucts, len(fresh)))
        held = tree.pool.among({key for keys in pending.values() for key in keys})
        tree, chosen, probabilities = choose(self._grower, tree, held)

        for key in awaited:
            transaction.unindex(tables.AWAITING_LINKING, key)
        for name in answered:
            transaction.delete(PROPOSAL, name)
        for row, probability in enumerate(probabilities):
            proposal = Proposal(
                tracklet_ids=tree.pool.tracklet_ids(chosen.members[row]),
                tt_s=float(chosen.tt_s[row]),
                elements=chosen.elements[row],
                score=float(chosen.score[row]),
                probability=float(probability),
            )
            name = _propose(transaction, proposal, head.token, self.sector)
            pending[name] = proposal.tracklet_ids
        write_changes(transaction, table, before, tree)
        token = uuid.uuid4().hex
        transaction.put(
            TREE, head_key, TreeHead(token=token, next_number=tree.next_number, pending=pending)
        )
        self._trees = {head.token: before, token: tree}
        self._seen_version = self._sectors.version

    def _new_guests(
        self, tree: Tree, ucts: Mapping[str, Attributable], fresh_count: int
    ) -> list[Attributable]:
        """If the pool has no room for all, the latest. Nothing needs them until a UCT is fresh."""
        room = self._grower.settings.max_hypotheses - len(tree.pool) - fresh_count
        if self._sectors.count == 1 or not fresh_count or room <= 0:
            return []
        absent = ucts.keys() - tree.pool.ids
        guests = [ucts[key] for key in absent if self._sectors.home(key) != self.sector]
        return sorted(guests, key=lambda uct: (uct.tt_s, uct.tracklet_id))[-room:]

    def _unanswered(self, head: TreeHead) -> dict[str, tuple[str, ...]]:
        waiting = dict(self._store.between(tables.AWAITING_PROMOTION)) if head.pending else {}
        return {name: keys for name, keys in head.pending.items() if name in waiting}

    def _pruned(self, tree: Tree, ucts: Mapping[str, Attributable], awaited: set[str]) -> Tree:
        """Without the rows that are no longer UCTs, that come again, or that overflow.

        A full pool drops the UCTs that are in no hypothesis first, and of those the oldest.
        """
        pool = tree.pool
        kept = pool.among(ucts) & ~pool.among(awaited)
        if self._sectors.count > 1:  # A guest that was compressed again waits in no queue of ours.
            for row in np.flatnonzero(kept & ~pool.unchanged_in(ucts)).tolist():
                kept[row] = ucts[pool.ids[row]].summary.tobytes() == pool.summary[row].tobytes()
        if (excess := int(kept.sum()) + len(awaited) - self._grower.settings.max_hypotheses) > 0:
            rows = np.flatnonzero(kept)
            linked = np.isin(rows, tree.hypotheses.members)
            kept[rows[np.argsort(linked, kind="stable")[:excess]]] = False
            note_exhausted("linking_pool", excess)
        return tree.keeping_rows(kept)


def _reopened(
    tree: Tree, answered: Iterable[tuple[str, ...]], ucts: Mapping[str, Attributable]
) -> Tree:
    """A proposal that lost some of its tracklets was not refused: what is left may try again."""
    left = {key for keys in answered if not {*keys} <= ucts.keys() for key in keys}
    touched = tree.hypotheses.having(tree.pool.among(left & ucts.keys()))
    return replace(tree, proposed=tree.proposed & ~touched)


def _propose(transaction: Transaction, proposal: Proposal, token: str, sector: int) -> str:
    name = fingerprint(proposal.tracklet_ids, token or sector or "")
    transaction.put(PROPOSAL, name, proposal)
    transaction.index(tables.AWAITING_PROMOTION, name, proposal.tt_s)
    call = Promotion(promotion_id=name, object_id=None, tracklet_ids=proposal.tracklet_ids)
    transaction.emit(PROMOTIONS, f"founding{sector or ''}", call)
    return name
