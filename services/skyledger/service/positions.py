"""How far the store has taken in the topics that sensors write.

The positions are committed with each batch, so they go back when the store does. A consumer group's
offsets do not, and they outlive a topic that is made again. So where the two differ, a worker reads
from the store's position. Reading a message twice is harmless.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import redis
from msgspec import Struct

from skyledger.catalogue.records import reject
from skyledger.model.messages import DETECTIONS, TRACKLETS
from skyledger.model.tracklet import Rejection
from skyledger.service.integrity import check_store
from skyledger.store import tables
from skyledger.store.store import Store
from skyledger.store.tables import Table
from skyledger.store.transaction import Transaction, transact
from skyledger.transport.inbox import Inbox, Received
from skyledger.transport.topics import Cluster, TopicState

_log = logging.getLogger(__name__)

SENSOR_TOPICS = (DETECTIONS.name, TRACKLETS.name)
LOST_INPUT = "lost_input"
"""A counter of the messages that retention took unread, and a number until `init` reports it."""


class _Position(Struct, frozen=True):
    topic_id: str
    offset: int


_POSITION = Table("positions", _Position)


class RolledBack(redis.RedisError):
    """The store has lost input that this worker had committed."""


def stored_positions(store: Store, topic: str, state: TopicState) -> dict[int, int]:
    """By partition, for those that have one. A topic that was made again is unread."""
    keys = {f"{topic}:{number}": number for number in range(state.partitions)}
    found = store.get_many(_POSITION, list(keys))
    return {keys[key]: _offset(position, state.identity) for key, position in found.items()}


def _offset(position: _Position | None, topic_id: str) -> int:
    return position.offset if position and position.topic_id == topic_id else 0


def begin_positions(store: Store, cluster: Cluster) -> bool:
    """Have partitions without a position read whole. Return whether all unread input is there."""
    whole, states = True, cluster.describe()
    for topic in SENSOR_TOPICS:
        known, state = stored_positions(store, topic, states[topic]), states[topic]
        starts, _ = cluster.extent(topic, state.partitions)
        whole &= all(known.get(number, 0) >= start for number, start in enumerate(starts))
        unknown = {number: start for number, start in enumerate(starts) if number not in known}
        transact(store, partial(_put, topic, state.identity, unknown))
    return whole


def _put(topic: str, topic_id: str, offsets: Mapping[int, int], transaction: Transaction) -> None:
    for number, offset in offsets.items():
        transaction.put(_POSITION, f"{topic}:{number}", _Position(topic_id, offset))


class Cursor:
    """Keeps one worker's inbox and the store's positions in step."""

    def __init__(
        self, store: Store, cluster: Cluster, inbox: Inbox, topic: str, topic_id: str
    ) -> None:
        self._store, self._cluster, self._inbox = store, cluster, inbox
        self._topic, self._topic_id = topic, topic_id

    def align(self) -> None:
        """Go back where the store is behind the inbox, and pass offsets that hold no message."""
        held = {n: one for n, one in self._inbox.partitions().items() if one.next_offset >= 0}
        rows = self._store.get_many(_POSITION, [f"{self._topic}:{number}" for number in held])
        for number, partition in held.items():
            row, first = rows.get(f"{self._topic}:{number}"), partition.next_offset
            stored = _offset(row, self._topic_id)
            if partition.mark is None and row is None:
                if transact(self._store, partial(self._adopt, number, first)):
                    partition.mark = first
            elif stored < (first if partition.mark is None else partition.mark):
                _log.info("reading %s[%d] again from offset %d", self._inbox.topic, number, stored)
                self._inbox.rewind(number, stored)
            elif partition.mark is None or first < partition.mark:
                partition.mark = first
            elif not partition.records and first > partition.mark:
                transact(self._store, self._advance({number: (partition.mark, [], first)}))
                partition.mark = first

    def _adopt(self, number: int, group_offset: int, transaction: Transaction) -> bool:
        """Take the group's offset for a partition that is new, or an upgraded store's.

        A lost store has no positions either. It must get none, or `init` would not have the input
        read again.
        """
        if transaction.get(_POSITION, f"{self._topic}:{number}"):
            return False
        check_store(self._store)
        _put(self._topic, self._topic_id, {number: group_offset}, transaction)
        return True

    def covers(self, batch: Sequence[Received]) -> bool:
        """False if some of it comes from a partition that has yet to be aligned."""
        aligned = {n for n, one in self._inbox.partitions().items() if one.mark is not None}
        return all(record.partition in aligned for record in batch)

    def passing(self, batch: Sequence[Received]) -> Callable[[Transaction], None]:
        """The writes that move the positions past a batch. They raise if the store went back."""
        spans: dict[int, tuple[int, list[int], int]] = {}
        held = self._inbox.partitions()
        for number in {record.partition for record in batch} & held.keys():
            offsets = [record.offset for record in batch if record.partition == number]
            if (mark := held[number].mark) is not None:
                spans[number] = mark, offsets, offsets[-1] + 1
        return self._advance(spans)

    def _advance(
        self, spans: dict[int, tuple[int, list[int], int]]
    ) -> Callable[[Transaction], None]:
        """Each span is its first offset, the offsets of its messages, and its end."""
        lost = {}
        if gaps := [n for n, (first, read, end) in spans.items() if end - first > len(read)]:
            starts, _ = self._cluster.extent(self._topic, max(gaps) + 1)
            for number in gaps:
                first, read, end = spans[number]
                gone_until = min(starts[number], end)
                lost[number] = gone_until - first - sum(offset < gone_until for offset in read)

        def work(transaction: Transaction) -> None:
            for number, (first, _, end) in spans.items():
                row = transaction.get(_POSITION, f"{self._topic}:{number}")
                if row is None or _offset(row, self._topic_id) < first:
                    raise RolledBack("the store has gone back, so input is read again")
                _put(self._topic, self._topic_id, {number: end}, transaction)
                if lost.get(number, 0) > 0:
                    self._report_loss(transaction, number, first, lost[number])

        return work

    def _report_loss(self, transaction: Transaction, number: int, first: int, count: int) -> None:
        cause = f"retention deleted up to {count:,} messages from this offset before they were read"
        place = f"{self._inbox.topic}[{number}]"
        _log.error("%s, offset %d: %s", place, first, cause)
        reject(transaction, Rejection(cause=cause, file=place, line=first))
        transaction.count(LOST_INPUT, count)
        earlier = transaction.get(tables.NUMBER, LOST_INPUT) or 0
        transaction.put(tables.NUMBER, LOST_INPUT, earlier + count)
