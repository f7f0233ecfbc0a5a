"""Cutting a worker's input into batches, in order of observation time across the partitions.

Kafka serves a backlog one partition at a time. Taken like that, Friday's tracklets would be
decided before Monday's, so a worker merges the partitions that it holds. On the topics that sensors
write, it also stays within one batch of the other workers.
"""

import heapq
import logging
import math
import time
from typing import Any

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.astro.time import iso_from_tt, tt_from_unix_us
from skyledger.catalogue.misdating import GAP_S
from skyledger.model.errors import InputError
from skyledger.model.messages import DETECTIONS, TRACKLETS, Topic
from skyledger.model.tracklet import Frame, Tracklet
from skyledger.service.avro_records import read_message
from skyledger.service.crashes import CrashGuard
from skyledger.service.progress import Heads, Senders
from skyledger.stages.stage import BATCH_SIZE, BATCH_SPAN_S, FIELD_S
from skyledger.store.store import Store
from skyledger.transport.avro import AvroCodec, UnknownSchema
from skyledger.transport.clients import MAX_MESSAGE_BYTES
from skyledger.transport.inbox import Inbox, Received
from skyledger.transport.registry import RegistryError

_log = logging.getLogger(__name__)

_UNIX_EPOCH_TT_S = float(tt_from_unix_us(0))
_PATIENCE_S = 30.0  # the longest wait for a partition that is offline, or that no worker reads


class Feed:
    def __init__(
        self,
        topic: Topic[Any],
        inbox: Inbox,
        codec: AvroCodec,
        store: Store,
        guard: CrashGuard,
        diverted: bool,
    ) -> None:
        self.heads = Heads(store, topic.name) if topic in (TRACKLETS, DETECTIONS) else None
        self.partition_count = 0
        """Of the whole topic; the worker keeps it current."""
        self._topic = topic
        self._inbox = inbox
        self._codec = codec
        self._guard = guard
        self._senders = Senders(store)
        self._diverted = diverted
        self._complete_at = time.monotonic()

    def next_batch(self) -> list[Received]:
        """The oldest records, decoded. They are returned again until `Inbox.done` is called."""
        waiting = self._inbox.waiting(self._diverted)
        queues = {number: records for number, records in waiting.items() if records}
        heads = {number: self._sort_time(records, 0) for number, records in queues.items()}
        if self._topic is TRACKLETS:
            newest = [r for own in queues.values() if (r := self._decoded(own[-1])).message]
            self._senders.note_sent((r.message.sensor_id, r.sent_unix_s) for r in newest)
        others = []
        if self.heads:
            drained = {number: math.inf for number, records in waiting.items() if records == []}
            self.heads.announce(heads | drained)
            others = self.heads.of_others(self.partition_count) if queues else []
        if not queues or not (None in waiting.values() or any(map(math.isnan, others))):
            self._complete_at = time.monotonic()
        elif time.monotonic() < self._complete_at + _PATIENCE_S:
            return []  # a partition that we cannot see yet may hold older records
        oldest = min((t for t in (*heads.values(), *others) if math.isfinite(t)), default=math.inf)
        return self._merge(queues, heads, oldest + BATCH_SPAN_S)

    def is_drained(self) -> bool:
        """Whether nothing waits: with us, or on a topic that sensors write, with any worker."""
        others = self.heads.of_others(self.partition_count) if self.heads else []
        return self._inbox.is_drained() and all(head == math.inf for head in others)

    def _merge(
        self, queues: dict[int, list[Received]], heads: dict[int, float], until_tt_s: float
    ) -> list[Received]:
        heap = sorted((tt_s, number, 0) for number, tt_s in heads.items())
        batch: list[Received] = []
        size_bytes, most = 0, 1 if self._guard.one_at_a_time else 2 * BATCH_SIZE
        while heap and len(batch) < most and size_bytes < MAX_MESSAGE_BYTES:
            tt_s, number, at = heapq.heappop(heap)
            if tt_s > until_tt_s + FIELD_S:
                break
            if len(batch) >= BATCH_SIZE and math.isfinite(tt_s):
                until_tt_s = min(until_tt_s, tt_s)
            records = queues[number]
            batch.append(records[at])
            size_bytes += len(records[at].content)
            if at + 1 < len(records):
                heapq.heappush(heap, (self._sort_time(records, at + 1), number, at + 1))
            elif not self._inbox.is_at_end(number):
                break
        return batch

    def _sort_time(self, records: list[Received], at: int) -> float:
        """The earlier time of a record and the next, so that one wrong date delays nothing.

        Nor must a misdated burst hold up what follows it, so that goes first.
        """
        first, *rest = [self._decoded(record).tt_s for record in records[at : at + 2]]
        if -math.inf < self._decoded(records[-1]).tt_s < first - GAP_S and self.heads:
            return -math.inf
        return min([first, *filter(math.isfinite, rest)])

    def _decoded(self, record: Received) -> Received:
        if record.message is None and not record.cause:
            with self._guard.single("decoding", record) as record.cause:
                if not record.cause:
                    self._decode(record)
        return record

    def _decode(self, record: Received) -> None:
        try:
            message = read_message(self._codec, self._topic, record.content)
            record.tt_s, record.message = _time_of(message, record), message
        except InputError as error:
            record.cause, record.suspect = str(error), isinstance(error, UnknownSchema)
        except RegistryError:
            raise
        except Exception as error:
            _log.error("a message could not be read", exc_info=error)
            record.cause, record.suspect = f"reading failed: {type(error).__name__}: {error}", True


def _time_of(message: Any, record: Received) -> float:
    """The observation time. Raises `InputError` if it is over a day ahead of the wall clock."""
    if not isinstance(message, Tracklet | Frame):
        return float(getattr(message, "tt_s", record.sent_unix_s))
    tomorrow_tt_s = _UNIX_EPOCH_TT_S + time.time() + DAY_S
    if (latest_tt_s := float(np.max(message.tt_s, initial=-math.inf))) > tomorrow_tt_s:
        raise InputError(f"the time {iso_from_tt(latest_tt_s)} is in the future")
    return float(np.min(message.tt_s, initial=tomorrow_tt_s))
