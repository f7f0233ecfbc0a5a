"""What one commit writes, and the calls to Redis that write it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

from msgspec import Struct

from skyledger.model.messages import TOPICS
from skyledger.store.codec import decode, encode
from skyledger.store.tables import Index, Table

_MESSAGES_PER_ENTRY = 2000
_CHANGES_KEPT = 5000  # commits; a mirror that is further behind loads its table afresh
_ARGUMENTS_PER_CALL = 2000  # Lua can unpack about 8,000


class Outgoing(Struct, frozen=True, array_like=True, gc=False):
    topic: str
    key: str
    content: bytes | None
    prepared: bytes | None = None
    """The same record as `Store.prepare` made it, which spares the one relay that work."""

    def message(self) -> Any:
        """The record, or None for a tombstone."""
        return None if self.content is None else decode(TOPICS[self.topic].message, self.content)

    def emitted(self) -> "Emitted":
        return Emitted(self.topic, self.key, self.message(), self.prepared)


class Emitted(Struct, frozen=True, gc=False):
    """A message before it is saved. In a run, the next stage takes it just as it is."""

    topic: str
    key: str
    message: Any
    prepared: bytes | None = None

    def outgoing(self) -> Outgoing:
        content = None if self.message is None else encode(self.message)
        return Outgoing(self.topic, self.key, content, self.prepared)


class Logged(NamedTuple):
    """One commit in the log of a mirrored table."""

    version: int
    stamp: bytes
    keys: list[str]


@dataclass
class Changes:
    """In `rows` and `members`, None removes the key."""

    rows: defaultdict[Table[Any], dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))
    members: defaultdict[Index, dict[str, float | None]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    counts: Counter[str] = field(default_factory=Counter)
    outgoing: list[Emitted] = field(default_factory=list)
    unqueued: list[bytes] = field(default_factory=list)
    """Receipts of entries to take out of the outbox."""

    def logged(self) -> list[tuple[Table[Any], list[str]]]:
        """The keys that change in each mirrored table."""
        return [(table, list(rows)) for table, rows in self.rows.items() if table.mirrored and rows]

    def calls(
        self, prefix: str, stamp: bytes, logged: Iterable[tuple[Table[Any], list[str]]]
    ) -> Iterator[list[Any]]:
        """As ``commit.lua`` takes them."""
        for table, records in self.rows.items():
            rows = [(k, stamp + encode(r)) for k, r in records.items() if r is not None]
            yield from _calls("HSET", key_of(prefix, table), chain.from_iterable(rows))
            yield from _calls("HDEL", key_of(prefix, table), _removed(records))
        for table, keys in logged:
            yield ["LOG", log_key_of(prefix, table), encode(keys), str(_CHANGES_KEPT)]
        for index, numbers in self.members.items():
            members = [(number, key) for key, number in numbers.items() if number is not None]
            yield from _calls("ZADD", key_of(prefix, index), chain.from_iterable(members))
            yield from _calls("ZREM", key_of(prefix, index), _removed(numbers))
        for name, amount in self.counts.items():
            yield ["HINCRBY", prefix + "counters", name, f"{amount:d}"]  # never as 1e+8
        yield from _calls("XDEL", prefix + "outbox", self.unqueued)
        for start in range(0, len(self.outgoing), _MESSAGES_PER_ENTRY):
            some = self.outgoing[start : start + _MESSAGES_PER_ENTRY]
            messages = encode([emitted.outgoing() for emitted in some])
            yield ["XADD", prefix + "outbox", "*", "messages", messages]


def key_of(prefix: str, part: Table[Any] | Index) -> str:
    return f"{prefix}{'table' if isinstance(part, Table) else 'index'}:{part.name}"


def log_key_of(prefix: str, table: Table[Any]) -> str:
    return f"{prefix}changes:{table.name}"


def _removed(changes: dict[str, Any]) -> list[str]:
    return [key for key, value in changes.items() if value is None]


def _calls(verb: str, key: str, arguments: Iterable[Any]) -> Iterator[list[Any]]:
    listed = list(arguments)
    for start in range(0, len(listed), _ARGUMENTS_PER_CALL):
        yield [verb, key, *listed[start : start + _ARGUMENTS_PER_CALL]]
