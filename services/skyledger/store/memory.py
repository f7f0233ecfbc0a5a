"""What a run remembers of its store, so that it seldom has to ask Redis."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any

from skyledger.store.changes import Changes, Logged
from skyledger.store.store import Store
from skyledger.store.tables import Index, Table

_TAIL_LENGTH = 4000
_ROWS_A_GENERATION = 4000  # of one table; two generations are kept
_LOG_KEPT = 200
_NUMBER = itemgetter(1)


class Rows:
    """The recent rows of one table, and perhaps all its keys. None stands for no row."""

    def __init__(self, keys: set[str] | None) -> None:
        self.keys = keys
        self._recent: dict[str, Any] = {}
        self._older: dict[str, Any] = {}

    def known(self, keys: Sequence[str]) -> dict[str, Any]:
        """Those of the rows that are remembered, or known to be absent."""
        recent, older, present = self._recent, self._older, self.keys
        found = {}
        for key in keys:
            if key in recent:
                found[key] = recent[key]
            elif key in older:
                found[key] = recent[key] = older.pop(key)
            elif present is not None and key not in present:
                found[key] = None
        return found

    def update(self, rows: Mapping[str, Any]) -> None:
        self._recent.update(rows)
        if self.keys is not None:
            self.keys.update(rows)
            self.keys.difference_update([key for key, row in rows.items() if row is None])

    def trim(self, kept: int) -> None:
        if len(self._recent) > kept:
            self._older, self._recent = self._recent, {}


class Tail:
    """The members of an index whose numbers are above a floor: all of them, if it is small."""

    def __init__(self, saved: Store, index: Index) -> None:
        newest = saved.between(index, limit=_TAIL_LENGTH, newest_first=True)
        self._numbers = dict(newest[::-1])
        self._ordered: list[tuple[str, float]] | None = None
        self._floor: float | None = None
        if len(newest) == _TAIL_LENGTH:
            self._raise_floor(newest[-1][1])

    def update(self, numbers: Mapping[str, float | None]) -> None:
        own, floor, self._ordered = self._numbers, self._floor, None
        for key, number in numbers.items():
            if number is not None and (floor is None or number > floor):
                own[key] = number
            else:
                own.pop(key, None)

    def between(
        self, low: float, high: float, limit: int, newest_first: bool
    ) -> list[tuple[str, float]] | None:
        """As `Store.between`, or None if the answer may reach below the floor."""
        ordered = self._in_order()
        start = bisect_left(ordered, low, key=_NUMBER)
        stop = bisect_right(ordered, high, key=_NUMBER)
        count = max(stop - start, 0) if limit < 0 else min(max(stop - start, 0), limit)
        if self._floor is not None and low <= self._floor and not (newest_first and count == limit):
            return None
        return (
            ordered[stop - count : stop][::-1] if newest_first else ordered[start : start + count]
        )

    def trim(self) -> None:
        if len(self._numbers) > 2 * _TAIL_LENGTH:
            self._raise_floor(self._in_order()[-_TAIL_LENGTH][1])

    def _in_order(self) -> list[tuple[str, float]]:
        if self._ordered is None:
            self._ordered = in_order(self._numbers.items())
        return self._ordered

    def _raise_floor(self, floor: float) -> None:
        self._numbers = {key: number for key, number in self._numbers.items() if number > floor}
        self._floor, self._ordered = floor, None


def in_order(members: Iterable[tuple[str, float]]) -> list[tuple[str, float]]:
    """As Redis has them: by number, and then by key."""
    return sorted(members, key=itemgetter(1, 0))


class Memory:
    """What Redis holds after the commit with a given stamp, with the changes made since."""

    def __init__(self, latest_stamp: bytes) -> None:
        self.latest_stamp = latest_stamp
        self.rows: dict[Table[Any], Rows] = {}
        self.tails: dict[Index, Tail] = {}
        self.logs: dict[Table[Any], list[Logged]] = {}
        self.saved_sizes: dict[Table[Any] | Index, int] = {}

    def note_saved(self, changes: Changes) -> None:
        """Only what is saved may be forgotten."""
        for table, rows in changes.rows.items():
            if rows:
                self.saved_sizes.pop(table, None)
        for index, numbers in changes.members.items():
            if numbers:
                self.saved_sizes.pop(index, None)
                if tail := self.tails.get(index):
                    tail.trim()
        for table, own in self.rows.items():
            # A mirror holds the same records, so to keep them all costs little.
            own.trim(_ROWS_A_GENERATION + (len(own.keys or ()) if table.mirrored else 0))
        for log in self.logs.values():
            del log[:-_LOG_KEPT]
