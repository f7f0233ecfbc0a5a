"""The store as a single run uses it: many transactions in one commit, and recent rows in memory.

A run is nearly always its store's only writer. So what one stage writes, the next can read without
a trip to Redis, and what one stage queues and the next takes need never get there. If anyone else
has committed meanwhile, nothing is written, and the work is done again one commit at a time.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import chain
from typing import Any, TypeVar

from msgspec import Struct

from skyledger.store.changes import Changes, Emitted, Logged
from skyledger.store.codec import decode, encode
from skyledger.store.memory import Memory, Rows, Tail
from skyledger.store.outbox import outbox_key
from skyledger.store.store import STAMP_BYTES, Conflict, Guards, Store
from skyledger.store.tables import Index, Table

_Record = TypeVar("_Record")
_MOST_KEYS_READ = 50_000  # a larger table is asked about each key that is not in memory


class BufferedStore(Store):
    """Outside `in_one_commit` it is a plain store. Inside, only one thread may use it."""

    def __init__(self, client: Any) -> None:
        super().__init__(client, publish=False)
        self._plain = Store(client, publish=False)
        self._memory = Memory(b"")
        self._unsaved: Changes | None = None
        self._logged: list[tuple[Table[Any], list[str]]] = []
        self._stamp = b""
        self._sender = ThreadPoolExecutor(1, thread_name_prefix="commit")
        self._saving: tuple[Future[None], Callable[[], object]] | None = None

    def in_one_commit(self, work: Callable[[], object]) -> None:
        """The work goes ahead while Redis is still taking the commit before it."""
        if self._saving is None:
            latest_stamp = self.client.get(self.prefix + "latest-commit") or b""
            if self.client.xlen(outbox_key(self)):  # left by another command, or an interrupted run
                work()
                return
            if latest_stamp != self._memory.latest_stamp:
                self._memory = Memory(latest_stamp)
        self._unsaved = changes = Changes()
        self._logged, self._stamp = [], os.urandom(STAMP_BYTES)
        # The memory now runs ahead of Redis, and is void unless this commit gets there.
        before, self._memory.latest_stamp = self._memory.latest_stamp, self._stamp
        try:
            work()
            calls = self._packed_if_possible(changes)
        finally:
            self._unsaved = None
            standing = self._finish_saving()
        if calls is None or not standing:
            work()
            return
        self._memory.note_saved(changes)
        self._saving = self._sender.submit(self._send, calls, self._stamp, before), work
        if changes.outgoing:  # The next work must find these in the outbox.
            self.wait_until_saved()

    def wait_until_saved(self) -> None:
        self._finish_saving()

    def _finish_saving(self) -> bool:
        """False if the last commit met a conflict, and its work was therefore done again."""
        saving, self._saving = self._saving, None
        if saving:
            try:
                saving[0].result()
            except Conflict:
                saving[1]()
                return False
        return True

    def _packed_if_possible(self, changes: Changes) -> bytes | None:
        try:
            return self._packed([*changes.calls(self.prefix, self._stamp, self._logged)])
        except Exception:  # One commit at a time, the record at fault is found and set aside.
            return None

    @property
    def _saved(self) -> Store:
        """Redis itself, once it has had the last commit."""
        if self._saving:
            self._saving[0].exception()
        return self._plain

    def commit(self, changes: Changes, guards: Guards) -> None:
        if (unsaved := self._unsaved) is None:
            return super().commit(changes, guards)
        copies = {table: _own_copies(table, rows) for table, rows in changes.rows.items() if rows}
        for table, keys in changes.logged():
            log = self._log(table)
            log.append(Logged(log[-1].version + 1 if log else 1, self._stamp, keys))
            self._logged.append((table, keys))
        for table, rows in copies.items():
            self._rows(table).update(rows)
            self._merge(table, rows, unsaved.rows[table])
        for index, numbers in changes.members.items():
            if tail := self._memory.tails.get(index):
                tail.changes.update(numbers)
            self._merge(index, numbers, unsaved.members[index])
        unsaved.counts.update(changes.counts)
        unsaved.outgoing += changes.outgoing

    def take_unsaved_messages(self) -> list[Emitted] | None:
        if self._unsaved is None:
            return None
        taken, self._unsaved.outgoing = self._unsaved.outgoing, []
        return taken

    def read(
        self, table: Table[_Record], keys: Sequence[str], stamps: dict[str, bytes] | None = None
    ) -> dict[str, _Record | None]:
        if self._unsaved is None:
            return super().read(table, keys, stamps)
        remembered = self._rows(table)
        rows = remembered.known(keys)
        if len(rows) < len(keys) and (unread := [key for key in keys if key not in rows]):
            remembered.update(self._saved.read(table, unread))
            rows = remembered.known(keys)
        return _own_copies(table, rows)

    def keys(self, table: Table[Any]) -> list[str]:
        if self._unsaved is None:
            return super().keys(table)
        if (known := self._rows(table).keys) is not None:
            return list(known)
        changed = self._unsaved.rows[table]
        saved = [key for key in self._saved.keys(table) if key not in changed]
        return saved + [key for key, record in changed.items() if record is not None]

    def scan(self, table: Table[_Record]) -> Iterator[tuple[str, _Record]]:
        if self._unsaved is None:
            return super().scan(table)
        if self._rows(table).keys is not None and table.mirrored:
            return iter(self.get_many(table, self.keys(table)).items())
        changed = _own_copies(table, self._unsaved.rows[table])
        saved = (row for row in self._saved.scan(table) if row[0] not in changed)
        return chain(saved, (row for row in changed.items() if row[1] is not None))

    def size(self, part: Table[Any] | Index) -> int:
        if self._unsaved is None:
            return super().size(part)
        if isinstance(part, Table):
            return len(self.keys(part))
        changed = self._unsaved.members[part]
        return len(self.between(part)) if changed else self._saved_size(part)

    def between(
        self,
        index: Index,
        low: float = float("-inf"),
        high: float = float("inf"),
        *,
        limit: int = -1,
        newest_first: bool = False,
    ) -> list[tuple[str, float]]:
        if self._unsaved is None:
            return super().between(index, low, high, limit=limit, newest_first=newest_first)
        changed, tails = self._unsaved.members[index], self._memory.tails
        if index not in tails:
            tails[index] = Tail(self._saved, index)
            tails[index].changes.update(changed)
        if (found := tails[index].between(low, high, limit, newest_first)) is not None:
            return found
        enough = limit if limit < 0 else limit + len(changed)
        saved = self._saved.between(index, low, high, limit=enough, newest_first=newest_first)
        both = [(n, key) for key, n in changed.items() if n is not None and low <= n <= high]
        both += [(number, key) for key, number in saved if key not in changed]
        both.sort(reverse=newest_first)
        return [(key, number) for number, key in both[: None if limit < 0 else limit]]

    def within(self, index: Index, spans: Iterable[Sequence[float]]) -> list[str]:
        if self._unsaved is None:
            return super().within(index, spans)
        return [key for low, high in spans for key, _ in self.between(index, low, high)]

    def counters(self) -> dict[str, int]:
        totals = Counter(self._saved.counters())
        totals.update(self._unsaved.counts if self._unsaved else {})
        return dict(totals)

    def log_from(self, table: Table[Any], version: int) -> list[Logged]:
        if self._unsaved is None:
            return super().log_from(table, version)
        log = self._log(table)
        if not log or log[0].version <= max(version, 1):
            return log[max(version - log[0].version, 0) :] if log else []
        return [c for c in self._saved.log_from(table, version) if c.version < log[0].version] + log

    def last_logged(self, table: Table[Any]) -> list[Logged]:
        return super().last_logged(table) if self._unsaved is None else self._log(table)[-1:]

    def _rows(self, table: Table[Any]) -> Rows:
        if table not in self._memory.rows:
            small = self._saved_size(table) <= _MOST_KEYS_READ
            self._memory.rows[table] = Rows(set(self._saved.keys(table)) if small else None)
        return self._memory.rows[table]

    def _log(self, table: Table[Any]) -> list[Logged]:
        if table not in self._memory.logs:
            self._memory.logs[table] = self._saved.last_logged(table)
        return self._memory.logs[table]

    def _saved_size(self, part: Table[Any] | Index) -> int:
        if part not in self._memory.saved_sizes:
            self._memory.saved_sizes[part] = self._saved.size(part)
        return self._memory.saved_sizes[part]

    def _merge(
        self, part: Table[Any] | Index, new: dict[str, Any], unsaved: dict[str, Any]
    ) -> None:
        """A key that comes and goes between two commits leaves no trace."""
        unsaved.update(new)
        gone = [key for key, value in new.items() if value is None]
        for key in gone if gone and not self._saved_size(part) else ():
            del unsaved[key]


@cache
def _is_frozen(table: Table[Any]) -> bool:
    record: Any = table.record
    kind = isinstance(record, type) and issubclass(record, Struct)
    return record in (str, float) or (kind and record.__struct_config__.frozen)


def _own_copies(table: Table[Any], rows: dict[str, Any]) -> dict[str, Any]:
    """Frozen records are shared. Any other could be changed by a transaction that then fails."""
    if _is_frozen(table):
        return rows
    return {key: row and decode(table.record, encode(row)) for key, row in rows.items()}
