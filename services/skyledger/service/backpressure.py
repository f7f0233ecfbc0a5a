"""Back-pressure in observation time.

Counts alone would let a thin backlog through at once, and an object's second pass would be judged
before its first had improved the orbit. No stage waits for one upstream, so there is no deadlock.
"""

import math
import time

from skyledger.service.progress import Senders
from skyledger.stages.stage import BATCH_SPAN_S
from skyledger.store import tables
from skyledger.store.store import Store
from skyledger.store.tables import Index

_ONE_BATCH_S = 1.25 * BATCH_SPAN_S  # with less, association and promotion could not overlap
_LEADS_S = {
    "prefilter": {tables.AWAITING_ASSOCIATION: 2 * BATCH_SPAN_S},
    "association": {
        tables.AWAITING_PROMOTION: _ONE_BATCH_S,
        tables.AWAITING_LINKING: 3 * _ONE_BATCH_S,  # a new object collects what it missed
        tables.AWAITING_UCT_REVIEW: _ONE_BATCH_S,
    },
}
"""How far the start of a stage's batch may be ahead of unfinished work."""

_LATE_SHARE = 0.1
"""This share of the unfinished work may be older, since late tracklets do not mean a backlog."""

_PATIENCE_S = {tables.AWAITING_LINKING: 60.0, tables.AWAITING_UCT_REVIEW: 60.0}
"""Background work that keeps failing stays queued, so the wait for it is limited."""


class BackPressure:
    def __init__(self, stage: str, store: Store) -> None:
        self._leads_s = _LEADS_S.get(stage, {})
        self._store = store
        self._waiting_for: dict[Index, tuple[list[bytes], float]] = {}

    def holds(self, start_tt_s: float) -> bool:
        return any(self._is_behind(index, start_tt_s - s) for index, s in self._leads_s.items())

    def _is_behind(self, index: Index, due_tt_s: float) -> bool:
        known, since = self._waiting_for.pop(index, (None, 0.0))
        waiting, overdue, oldest = self._count(index, due_tt_s)
        if overdue <= int(_LATE_SHARE * waiting):
            return False
        now = time.monotonic()
        since = since if oldest == known else now
        self._waiting_for[index] = oldest, since
        return now - since < _PATIENCE_S.get(index, math.inf)

    def _count(self, index: Index, due_tt_s: float) -> tuple[int, int, list[bytes]]:
        """How many wait, how many are overdue, and the oldest.

        A crowd does not count while it would hold up another sensor. Otherwise it does, or a
        backlog of crowds would be screened and examined against orbits that are days out of date.
        """
        store, pipeline = self._store, self._store.client.pipeline()
        pipeline.zrange(store.key(index), 0, 0)
        for key in map(store.key, (index, tables.IN_CROWDS)):
            pipeline.zcard(key).zcount(key, -math.inf, due_tt_s)
        oldest, waiting, overdue, crowded, crowded_overdue = pipeline.execute()
        if index is tables.AWAITING_ASSOCIATION and crowded and Senders(store).any_without_crowd():
            return max(waiting - crowded, 0), overdue - crowded_overdue, oldest
        return waiting, overdue, oldest
