"""The atomic commit: changes, messages and done-marks are written together or not at all."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from skyledger.model.budgets import COUNTER_PREFIX, exhausted_budgets
from skyledger.model.messages import ASSOCIATIONS, DEAD_LETTERS, EVENTS, ORBITS, Topic
from skyledger.store.changes import Changes, Emitted, Outgoing
from skyledger.store.outbox import all_undelivered
from skyledger.store.store import Conflict, Store
from skyledger.store.tables import Index, Table

_Record = TypeVar("_Record")
_Result = TypeVar("_Result")

_FOR_SUBSCRIBERS = {ASSOCIATIONS.name, DEAD_LETTERS.name, EVENTS.name, ORBITS.name}


class Transaction:
    """Buffers writes, and commits them provided that every row it read still stands.

    Reads see the transaction's own writes. Reads through `store` or a mirror are not guarded.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self._stamps: defaultdict[Table[Any], dict[str, bytes]] = defaultdict(dict)
        self._known: defaultdict[Table[Any], dict[str, Any]] = defaultdict(dict)
        self._changes = Changes()
        self._last_steps: dict[Callable[[Transaction], None], None] = {}

    def get(self, table: Table[_Record], key: str) -> _Record | None:
        known: dict[str, _Record | None] = self._known[table]
        return known[key] if key in known else self.get_many(table, [key]).get(key)

    def get_many(self, table: Table[_Record], keys: Iterable[str]) -> dict[str, _Record]:
        """The records that exist, in the order asked for."""
        keys, known = dict.fromkeys(keys), self._known[table]
        if missing := [key for key in keys if key not in known]:
            known.update(self.store.read(table, missing, self._stamps[table]))
        return {key: record for key in keys if (record := known[key]) is not None}

    def put(self, table: Table[_Record], key: str, record: _Record) -> None:
        self._known[table][key] = self._changes.rows[table][key] = record

    def delete(self, table: Table[Any], key: str) -> None:
        self._known[table][key] = self._changes.rows[table][key] = None

    def written(self, table: Table[Any]) -> list[str]:
        """The keys that it has put so far."""
        return [key for key, record in self._changes.rows[table].items() if record is not None]

    def before_commit(self, step: "Callable[[Transaction], None]") -> None:
        """Have `step` called once, after all the other work."""
        self._last_steps[step] = None

    def index(self, index: Index, key: str, number: float) -> None:
        self._changes.members[index][key] = float(number)

    def unindex(self, index: Index, key: str) -> None:
        self._changes.members[index][key] = None

    def count(self, name: str, amount: int = 1) -> None:
        """Add to a total. Names are few and fixed, since they become metrics."""
        self._changes.counts[name] += int(amount)

    def emit(self, topic: Topic[_Record], key: str, message: _Record | None) -> None:
        """Queue a message in the outbox; None is a tombstone."""
        if not self.store.publish and topic.name in _FOR_SUBSCRIBERS:
            return
        prepared = None if message is None else self.store.prepare(topic.name, message)
        self._changes.outgoing.append(Emitted(topic.name, key, message, prepared))

    def drop_undelivered(self, unwanted: Callable[[Outgoing], bool]) -> None:
        """Take messages out of the outbox. The store must be paused, and no relay at work."""
        for receipt, items in all_undelivered(self.store):
            self._changes.unqueued.append(receipt)
            self._changes.outgoing += [item.emitted() for item in items if not unwanted(item)]

    def commit(self) -> None:
        for step in self._last_steps:
            step(self)
        self.store.commit(self._changes, self._stamps)


def transact(store: Store, work: Callable[[Transaction], _Result]) -> _Result:
    """Do `work` and commit it, as many times as it takes to get through without a conflict."""
    while True:
        transaction = Transaction(store)
        with exhausted_budgets() as tally:
            result = work(transaction)
        for search, count in tally.items():
            transaction.count(COUNTER_PREFIX + search, count)
        try:
            transaction.commit()
        except Conflict:
            continue
        return result
