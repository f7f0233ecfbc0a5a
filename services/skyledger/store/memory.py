"""What a run remembers of its store, so that it seldom has to ask Redis."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

from skyledger.store.changes import Changes, Logged
from skyledger.store.store import Store
from skyledger.store.tables import Index, Table

_TAIL_LENGTH = 4000
_ROWS_A_GENERATION = 4000  # of one table; two generations are kept
_LOG_KEPT = 200
_NUMBER = itemgetter(0)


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
        self._numbers = dict(newest)
        self._ordered = [(number, key) for key, number in reversed(newest)]
        self._floor: float | None = None
        self.changes: dict[str, float | None] = {}
        """As in `Changes.members`. They are sorted in only when that is needed."""
        if len(newest) == _TAIL_LENGTH:
            self._raise_floor(newest[-1][1])

    def between(
        self, low: float, high: float, limit: int, newest_first: bool
    ) -> list[tuple[str, float]] | None:
        """As `Store.between`, or None if the answer may reach below the floor."""
        ordered = self._in_order()
        start = bisect_left(ordered, low, key=_NUMBER)
        stop = bisect_right(ordered, high, start, key=_NUMBER)
        count = stop - start if limit < 0 else min(stop - start, limit)
        if self._floor is not None and low <= self._floor and not (newest_first and count == limit):
            return None
        found = (
            ordered[stop - count : stop][::-1] if newest_first else ordered[start : start + count]
        )
        return [(key, number) for number, key in found]

    def trim(self) -> bool:
        """False if nothing is left above its floor, so that it should be read again."""
        if len(self._in_order()) > 2 * _TAIL_LENGTH:
            self._raise_floor(self._ordered[-_TAIL_LENGTH][0])
        return self._floor is None or bool(self._ordered)

    def _in_order(self) -> list[tuple[float, str]]:
        """As Redis has them: by number, and then by key."""
        numbers, ordered, floor = self._numbers, self._ordered, self._floor
        for key, number in self.changes.items():
            if key in numbers:
                del ordered[bisect_left(ordered, (numbers.pop(key), key))]
            if number is not None and (floor is None or number > floor):
                numbers[key] = number
                insort(ordered, (number, key))
        self.changes.clear()
        return ordered

    def _raise_floor(self, floor: float) -> None:
        del self._ordered[: bisect_right(self._ordered, floor, key=_NUMBER)]
        self._numbers, self._floor = {key: number for number, key in self._ordered}, floor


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
            if rows and (keys := self.rows[table].keys) is not None:
                self.saved_sizes[table] = len(keys)
            elif rows:
                self.saved_sizes.pop(table, None)
        for index, numbers in changes.members.items():
            if numbers:
                self.saved_sizes.pop(index, None)
                if index in self.tails and not self.tails[index].trim():
                    del self.tails[index]
        for table, own in self.rows.items():
            # A mirror holds the same records, so to keep them all costs little.
            own.trim(_ROWS_A_GENERATION + (len(own.keys or ()) if table.mirrored else 0))
        for log in self.logs.values():
            del log[:-_LOG_KEPT]
