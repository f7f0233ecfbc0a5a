"""The tree of hypotheses in the store: a row for each, under its number."""

from collections.abc import Mapping, Sequence

import numpy as np

from skyledger.linking.hypotheses import MAX_MEMBERS, Hypotheses, contains, members_of
from skyledger.linking.radar.generation import search_keys
from skyledger.linking.tree import Tree
from skyledger.model.attributable import Attributable
from skyledger.store.linking_tables import StoredHypothesis, TreeHead
from skyledger.store.tables import Table
from skyledger.store.transaction import Transaction


def read_tree(
    transaction: Transaction,
    table: Table[StoredHypothesis],
    head: TreeHead,
    ucts: Mapping[str, Attributable],
    old: Tree,
) -> Tree:
    """The tree as the store has it, over these UCTs. Rows that have lost a tracklet are deleted.

    Only what is new since `old`, an earlier state, is read. A row never changes but for its mark
    of `proposed`, and if we miss that being set, promotion merely refuses the same set again.
    """
    store, linked = transaction.store, dict(ucts)
    numbers = np.array([*map(int, store.keys(table))], dtype=np.int64)
    old = old.keeping_rows(old.pool.unchanged_in(linked))
    old = old.keeping(np.isin(old.numbers, numbers) & ~old.proposed)

    for key in old.pool.ids:
        del linked[key]
    pool = old.pool.extended(sorted(linked.values(), key=lambda a: (a.tt_s, a.tracklet_id)))
    row_of = {key: row for row, key in enumerate(pool.ids)}
    unread = [*map(str, np.setdiff1d(numbers, old.numbers).tolist())]
    stored = {}
    for key, hypothesis in store.get_many(table, unread).items():
        if row_of.keys() >= {*hypothesis.tracklet_ids}:
            stored[int(key)] = hypothesis
        else:
            transaction.delete(table, key)

    numbers = np.array([*old.numbers.tolist(), *stored], dtype=np.int64)
    proposed = np.array([*old.proposed, *(h.proposed for h in stored.values())], dtype=np.bool_)
    read, order = _as_columns([*stored.values()], row_of), numbers.argsort()
    hypotheses = Hypotheses.joined([old.hypotheses, read])[order]
    keys = np.concatenate([old.search_keys, search_keys(pool, read)])[order]
    return Tree(pool, hypotheses, keys, numbers[order], proposed[order], head.next_number)


def _as_columns(stored: Sequence[StoredHypothesis], row_of: Mapping[str, int]) -> Hypotheses:
    members = np.full((len(stored), MAX_MEMBERS), -1)
    for rows, hypothesis in zip(members, stored, strict=True):
        rows[: len(hypothesis.tracklet_ids)] = [row_of[key] for key in hypothesis.tracklet_ids]
    columns = {
        name: np.array([getattr(h, name) for h in stored]).reshape(-1, *none.shape[1:])
        for name, none in vars(Hypotheses.none()).items()
        if name != "members"
    }
    return Hypotheses(members_of(members), **columns)


def write_changes(
    transaction: Transaction, table: Table[StoredHypothesis], before: Tree, after: Tree
) -> None:
    for number in before.numbers[~contains(after.numbers, before.numbers)].tolist():
        transaction.delete(table, str(number))
    same = contains(2 * before.numbers + before.proposed, 2 * after.numbers + after.proposed)
    changed = after.keeping(~same)
    rows = changed.hypotheses
    columns = zip(
        map(after.pool.tracklet_ids, rows.members),
        rows.tt_s.tolist(),
        rows.elements,
        rows.covariance,
        rows.chi_squared.tolist(),
        rows.log_volume.tolist(),
        rows.score.tolist(),
        changed.proposed.tolist(),
        strict=True,
    )
    for number, fields in zip(changed.numbers.tolist(), columns, strict=True):
        transaction.put(table, str(number), StoredHypothesis(*fields))
