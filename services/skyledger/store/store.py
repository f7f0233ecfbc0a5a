"""The store in Redis. Stages write to it through `Transaction`."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.resources import files
from itertools import chain
from typing import Any, TypeVar

import msgpack
import redis

from skyledger import __version__
from skyledger.model.errors import SkyledgerError
from skyledger.store.changes import Changes, Emitted, Logged, key_of, log_key_of
from skyledger.store.codec import decode
from skyledger.store.tables import FORMAT_VERSION, Index, Table

_Record = TypeVar("_Record")

STAMP_BYTES = 12
"""Each row begins with the stamp of the commit that wrote it."""
_ROWS_PER_CALL = 2000
_WRITTEN, _PAUSED = 1, -1  # what the commit script returns

Guards = Mapping[Table[Any], Mapping[str, bytes]]
"""The stamps of the rows that a transaction read; empty for a row that was absent."""


class Conflict(Exception):
    """A row that the transaction read has changed since. Nothing was written: do the work again."""


class Store:
    """One catalogue in one Redis database, under a namespace."""

    def __init__(
        self,
        client: Any,
        namespace: str = "skyledger",
        *,
        publish: bool = True,
        prepare: Callable[[str, Any], bytes | None] = lambda topic, message: None,
    ) -> None:
        """`client` is a ``redis.Redis``. Unless `publish`, only stages' messages are queued.

        `prepare` makes a message ready for its transport as it is queued.
        """
        self.client = client
        self.prefix = f"{namespace}:"
        self.publish = publish
        self.prepare = prepare
        self.pause_token = ""
        """Set in the one view that may commit during a pause."""
        self.commit_script = client.register_script(
            files("skyledger.store").joinpath("commit.lua").read_text()
        )
        self._check_format()

    def _check_format(self) -> None:
        key = self.prefix + "format"
        found = self.client.get(key)
        if found is None:
            self.client.set(key, FORMAT_VERSION, nx=True)
        elif int(found) > FORMAT_VERSION:
            raise SkyledgerError(
                f"the store has format version {int(found)}, and skyledger {__version__} reads "
                f"up to version {FORMAT_VERSION}: upgrade skyledger"
            )

    def key(self, part: Table[Any] | Index) -> str:
        return key_of(self.prefix, part)

    def log_key(self, table: Table[Any]) -> str:
        return log_key_of(self.prefix, table)

    def rows(self, table: Table[Any], keys: Sequence[str]) -> list[bytes | None]:
        """In several calls if they are many, so as not to hold up other clients."""
        parts = (keys[at : at + _ROWS_PER_CALL] for at in range(0, len(keys), _ROWS_PER_CALL))
        return [row for part in parts for row in self.client.hmget(self.key(table), part)]

    def keys(self, table: Table[Any]) -> list[str]:
        return [key.decode() for key in self.client.hkeys(self.key(table))]

    def get(self, table: Table[_Record], key: str) -> _Record | None:
        return self.get_many(table, [key]).get(key)

    def get_many(self, table: Table[_Record], keys: Sequence[str]) -> dict[str, _Record]:
        """The records that exist, in the order asked for."""
        return {key: record for key, record in self.read(table, keys).items() if record is not None}

    def read(
        self, table: Table[_Record], keys: Sequence[str], stamps: dict[str, bytes] | None = None
    ) -> dict[str, _Record | None]:
        """Each key's record, or None. `stamps` receives what a commit needs to guard them."""
        rows = dict(zip(keys, self.rows(table, keys), strict=True))
        if stamps is not None:
            stamps.update({key: row[:STAMP_BYTES] if row else b"" for key, row in rows.items()})
        return {key: decode_row(table, row) if row else None for key, row in rows.items()}

    def scan(self, table: Table[_Record]) -> Iterator[tuple[str, _Record]]:
        """Every record once, in no order, without holding up other clients."""
        seen = set()
        for key, row in self.client.hscan_iter(self.key(table), count=_ROWS_PER_CALL):
            if key not in seen:
                seen.add(key)
                yield key.decode(), decode_row(table, row)

    def size(self, part: Table[Any] | Index) -> int:
        count = self.client.hlen if isinstance(part, Table) else self.client.zcard
        return int(count(self.key(part)))

    def between(
        self,
        index: Index,
        low: float = float("-inf"),
        high: float = float("inf"),
        *,
        limit: int = -1,
        newest_first: bool = False,
    ) -> list[tuple[str, float]]:
        """Keys with their numbers, from `low` to `high` inclusive."""
        first, last = (high, low) if newest_first else (low, high)
        found = self.client.zrange(
            self.key(index),
            float(first),
            float(last),
            desc=newest_first,
            byscore=True,
            withscores=True,
            offset=0,
            num=limit,
        )
        return [(key.decode(), number) for key, number in found]

    def within(self, index: Index, spans: Iterable[Sequence[float]]) -> list[str]:
        """The keys in any of several spans, each a lowest and a highest number."""
        pipeline = self.client.pipeline(transaction=False)
        for low, high in spans:
            pipeline.zrangebyscore(self.key(index), low, high)
        return [key.decode() for keys in pipeline.execute() for key in keys]

    def counters(self) -> dict[str, int]:
        """Totals since the store was made; see `Transaction.count`."""
        found = self.client.hgetall(self.prefix + "counters")
        return {name.decode(): int(total) for name, total in found.items()}

    def log_from(self, table: Table[Any], version: int) -> list[Logged]:
        """The commits to a mirrored table that the log still has, from this one on."""
        return _logged(self.client.xrange(self.log_key(table), min=f"{version}-0"))

    def last_logged(self, table: Table[Any]) -> list[Logged]:
        """The latest of them, if there is one."""
        return _logged(self.client.xrevrange(self.log_key(table), count=1))

    def commit(self, changes: Changes, guards: Guards) -> None:
        """Write all of the changes, or raise `Conflict`."""
        stamp = os.urandom(STAMP_BYTES)
        if writes := list(changes.calls(self.prefix, stamp, changes.logged())):
            checks = [
                ["GUARD", self.key(table), *chain.from_iterable(stamps.items())]
                for table, stamps in guards.items()
            ]
            self._send(self._packed(checks + writes), stamp)

    def in_one_commit(self, work: Callable[[], object]) -> None:
        """Do some transactions. A `BufferedStore` commits them together, and may repeat `work`.

        It may return before they are saved: call it again, or `wait_until_saved`, before any other
        use of the store.
        """
        work()

    def wait_until_saved(self) -> None:
        return

    def take_unsaved_messages(self) -> list[Emitted] | None:
        """Those queued within `in_one_commit`, or None if messages go straight to the outbox."""
        return None

    @staticmethod
    def _packed(calls: list[list[Any]]) -> bytes:
        """As one argument, since redis-py takes a microsecond over each. Lua has no binary type."""
        packed: bytes = msgpack.packb(calls, use_bin_type=False)
        return packed

    def _send(self, calls: bytes, stamp: bytes, *after: bytes) -> None:
        """With `after`, it is a conflict unless that is the stamp of the latest commit."""
        outcome = self.commit_script(args=[self.prefix, stamp, calls, self.pause_token, *after])
        if outcome == _PAUSED and self.pause_token:
            raise redis.RedisError("the pause of the other writers lapsed")
        while outcome == _PAUSED and self.client.exists(self.prefix + "pause"):
            time.sleep(0.05)
        if outcome != _WRITTEN:
            raise Conflict


def _logged(entries: list[tuple[bytes, dict[bytes, bytes]]]) -> list[Logged]:
    return [
        Logged(int(at.partition(b"-")[0]), fields[b"stamp"], decode(list[str], fields[b"keys"]))
        for at, fields in entries
    ]


def decode_row(table: Table[_Record], row: bytes) -> _Record:
    return decode(table.record, memoryview(row)[STAMP_BYTES:])
