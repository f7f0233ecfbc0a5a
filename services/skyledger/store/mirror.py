"""A worker's copy of a table, kept fresh by following the log of its changes."""

from collections import deque
from typing import Generic, TypeVar

from skyledger.store.store import Store
from skyledger.store.tables import Table

_Record = TypeVar("_Record")
_VERSIONS_REMEMBERED = 2000


class Mirror(Generic[_Record]):
    """`rows` holds every change up to `version`, and perhaps some later ones."""

    def __init__(self, store: Store, table: Table[_Record]) -> None:
        self.rows: dict[str, _Record] = {}
        self.version = 0
        self.loads = 0
        """How often the table was loaded whole; whatever was derived before a load is void."""
        self._store = store
        self._table = table
        self._stamp: bytes | None = None
        self._changes: deque[tuple[int, list[str]]] = deque(maxlen=_VERSIONS_REMEMBERED)

    def refresh(self) -> None:
        log = self._store.log_from(self._table, self.version) if self.loads else []
        if self.version:
            # Our place is gone if the log was trimmed past it, or a backup was restored.
            intact = bool(log) and log.pop(0)[:2] == (self.version, self._stamp)
        else:
            intact = self.loads > 0 and (not log or log[0].version == 1)
        if not intact:
            self._load()
        elif log:
            changes = [(version, keys) for version, _, keys in log]
            keys = list(dict.fromkeys(key for _, changed in changes for key in changed))
            fresh = self._store.get_many(self._table, keys)
            self.rows.update(fresh)
            for key in keys:
                if key not in fresh:
                    self.rows.pop(key, None)
            self._changes.extend(changes)
            self.version, self._stamp = log[-1][:2]

    def changed_since(self, version: int) -> list[str] | None:
        """Keys written or deleted after a version, or None if that is too long ago to tell."""
        oldest = self._changes[0][0] - 1 if self._changes else self.version
        if not oldest <= version <= self.version:
            return None
        recent = [self._changes[-back][1] for back in range(self.version - version, 0, -1)]
        return list(dict.fromkeys(key for keys in recent for key in keys))

    def _load(self) -> None:
        latest = self._store.last_logged(self._table)
        self.rows = dict(sorted(self._store.scan(self._table), key=lambda row: row[0]))
        self.version, self._stamp = latest[0][:2] if latest else (0, None)
        self._changes.clear()
        self.loads += 1


class Follower(Generic[_Record]):
    """One reader's place in a mirror that several share."""

    def __init__(self, mirror: Mirror[_Record]) -> None:
        self.mirror = mirror
        self._place = (-1, 0)

    def advance(self) -> list[str] | None:
        """Refresh the mirror. Return the keys changed since the last call, or None for all."""
        self.mirror.refresh()
        loads, version = self._place
        self._place = (self.mirror.loads, self.mirror.version)
        return self.mirror.changed_since(version) if loads == self.mirror.loads else None
