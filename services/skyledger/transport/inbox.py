"""A worker's input. A thread of its own polls Kafka, however long the work on a batch takes."""

import logging
import math
import threading
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from skyledger.model.settings.service import ServiceSettings
from skyledger.transport.clients import make_consumer
from skyledger.transport.topics import kafka_name

_log = logging.getLogger(__name__)

# For each partition. It is paused when it has this much waiting, and resumed at half.
_MOST_MESSAGES = 3000
_MOST_BYTES = 16 << 20


@dataclass(eq=False)
class Received:
    """A Kafka record. The feed decodes it once, and fills in either `message` or `cause`."""

    partition: int
    offset: int
    content: bytes
    sent_unix_s: float
    message: Any = None
    cause: str = ""
    """Why it is refused, if it cannot be decoded."""
    suspect: bool = False
    """Whether that cause may be the worker's own."""
    tt_s: float = -math.inf
    diverted: bool = False
    """Whether it is left to the worker's second loop."""
    done: bool = False


@dataclass
class Partition:
    """What has been fetched of one partition, and is not yet done."""

    records: deque[Received] = field(default_factory=deque)
    size_bytes: int = 0
    position: int = -1
    """The offset after all that was fetched. Transactions leave gaps before it."""
    stored: int = -1
    at_end: bool = False
    paused: bool = False
    mark: int | None = None
    """The offset up to which all is done, once the reader has set where it begins."""
    seek_to: int | None = None

    @property
    def next_offset(self) -> int:
        """Of the oldest record, or else of the next to be fetched. Negative until that is known."""
        position = self.position  # first, since the polling thread may add a record meanwhile
        return self.records[0].offset if self.records else position

    def fullness(self) -> float:
        return max(len(self.records) / _MOST_MESSAGES, self.size_bytes / _MOST_BYTES)


class Inbox:
    """The waiting messages of the partitions that this member of a group holds."""

    def __init__(self, settings: ServiceSettings, topic: str, group: str) -> None:
        self.topic = kafka_name(settings, topic)
        self.arrival = threading.Event()
        """Set when records arrive. The reader clears it."""
        self.joined = False
        self._consumer = make_consumer(settings, kafka_name(settings, group), commit=True)
        self._queues: dict[int, Partition] = {}
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="inbox", daemon=True)

    def start(self) -> None:
        self._consumer.subscribe(
            [self.topic], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._revoked
        )
        self._thread.start()

    def close(self, timeout_s: float) -> None:
        """Commit what is done and leave the group, unless Kafka keeps us waiting."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def waiting(self, diverted: bool = False) -> dict[int, list[Received] | None]:
        """By partition. None where there are messages still to be fetched, or may be."""
        found = {}
        with self._lock:
            for number, queue in self._queues.items():
                own = [r for r in queue.records if r.diverted == diverted and not r.done]
                found[number] = own if queue.records or queue.at_end or diverted else None
        return found

    def is_drained(self) -> bool:
        """Whether `waiting` would give nothing but empty lists."""
        with self._lock:
            return all(
                all(r.diverted or r.done for r in queue.records) if queue.records else queue.at_end
                for queue in self._queues.values()
            )

    def partitions(self) -> dict[int, Partition]:
        with self._lock:
            return dict(self._queues)

    def rewind(self, number: int, offset: int) -> None:
        """Drop what waits of a partition, and fetch it again from this offset."""
        with self._lock:
            if old := self._queues.get(number):
                self._queues[number] = Partition(paused=old.paused, mark=offset, seek_to=offset)

    def is_at_end(self, partition: int) -> bool:
        """Whether all that the broker had of a partition has been fetched."""
        queue = self._queues.get(partition)
        return queue is None or queue.at_end

    def done(self, records: Iterable[Received]) -> None:
        """Allow the offsets to pass these records, once those before them are done too."""
        with self._lock:
            # After a rebalance a record is in no queue, and will come again.
            for record in records:
                record.done = True
            for queue in self._queues.values():
                while queue.records and queue.records[0].done:
                    record = queue.records.popleft()
                    queue.size_bytes -= len(record.content)
                    queue.mark = None if queue.mark is None else record.offset + 1

    def _run(self) -> None:
        while not self._closing.is_set():
            self._seek()
            # Wait for one, then take the rest in one call: each call has to win back the GIL.
            if self._fetch(1, 0.1):
                self._fetch(1000, 0)
                self.arrival.set()
            self._store_offsets()
            self._regulate()
        self._store_offsets()
        self._consumer.close()

    def _seek(self) -> None:
        for number, queue in self.partitions().items():
            if queue.seek_to is not None:
                with suppress(KafkaException):  # not fetching yet, so try again
                    self._consumer.seek(TopicPartition(self.topic, number, queue.seek_to))
                    queue.seek_to = None

    def _fetch(self, count: int, timeout_s: float) -> bool:
        messages = self._consumer.consume(count, timeout_s)
        with self._lock:
            for message in messages:
                self._file(message)
            self._note_ends({message.partition() for message in messages})
        return bool(messages)

    def _file(self, message: Message) -> None:
        error, number, offset = message.error(), message.partition(), message.offset()
        if error and error.code() != KafkaError._PARTITION_EOF:
            if error.fatal():
                raise KafkaException(error)
            _log.warning("reading %s: %s", self.topic, error.str())
        elif number is not None and offset is not None and (queue := self._queues.get(number)):
            if queue.seek_to is not None:
                return
            if not error:
                content = message.value() or b""
                queue.records.append(
                    Received(number, offset, content, message.timestamp()[1] / 1e3)
                )
                queue.size_bytes += len(content)
            queue.at_end = error is not None
            queue.position = offset if error else offset + 1

    def _note_ends(self, partitions: set[int | None]) -> None:
        """Detect a partition's end by its high watermark, one fetch sooner than by EOF."""
        for number, queue in self._queues.items():
            if number in partitions and not queue.at_end:
                with suppress(KafkaException):
                    partition = TopicPartition(self.topic, number)
                    end = self._consumer.get_watermark_offsets(partition, cached=True)[1]
                    queue.at_end = 0 <= end <= queue.position

    def _store_offsets(self) -> None:
        for number, queue in self.partitions().items():
            with self._lock:
                offset = queue.next_offset
            if offset not in (queue.stored, -1):
                with suppress(KafkaException):  # just lost in a rebalance
                    self._consumer.store_offsets(
                        offsets=[TopicPartition(self.topic, number, offset)]
                    )
                    queue.stored = offset

    def _regulate(self) -> None:
        for number, queue in self.partitions().items():
            pause = queue.fullness() > (0.5 if queue.paused else 1.0)
            if pause != queue.paused:
                change = self._consumer.pause if pause else self._consumer.resume
                change([TopicPartition(self.topic, number)])
                queue.paused = pause

    def _assigned(self, _: object, partitions: list[TopicPartition]) -> None:
        with self._lock:
            self._queues.update({p.partition: Partition() for p in partitions})
        self.joined = True
        if partitions:
            _log.info("took partitions %s of %s", [p.partition for p in partitions], self.topic)

    def _revoked(self, _: object, partitions: list[TopicPartition]) -> None:
        self._store_offsets()
        # librdkafka would keep a partition paused when it comes back to us.
        self._consumer.resume(partitions)
        with self._lock:
            for partition in partitions:
                self._queues.pop(partition.partition, None)
