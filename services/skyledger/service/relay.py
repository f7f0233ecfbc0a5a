"""Carrying the outbox to Kafka, in order, by one process at a time.

A lease in Redis picks the relay, but a stalled holder cannot know that it has lost the lease, and
could write an old revision after a new one. So all relays of a namespace share one transactional
identifier. Taking it over makes the broker refuse whatever the former holder still sends, and a
relay reads the outbox only after it has taken over and checked the store against the topics.

What stages send each other does no harm if it comes twice or late. It goes outside the transaction,
which would cost the broker a marker in each partition, and the next stage the wait for those.
"""

import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import redis
from confluent_kafka import KafkaError, KafkaException, Message, murmur2
from msgspec.structs import replace

from skyledger.model.errors import InputError
from skyledger.model.messages import CANDIDATES, DEAD_LETTERS, ORBITS, PROMOTIONS, TOPICS
from skyledger.model.settings.service import ServiceSettings
from skyledger.model.tracklet import Rejection
from skyledger.service.avro_records import UNWRITABLE, write_headers, write_message
from skyledger.service.connection import REPUBLISH, initialised_key
from skyledger.service.integrity import check_store
from skyledger.service.positions import RolledBack
from skyledger.service.rebuilding import Relayed, verify
from skyledger.store.changes import Outgoing
from skyledger.store.outbox import outbox_key, relayed_key, undelivered
from skyledger.store.store import Store
from skyledger.transport.avro import AvroCodec
from skyledger.transport.clients import (
    MAX_DEAD_LETTER_BYTES,
    make_producer,
    raise_undelivered,
    send,
)
from skyledger.transport.topic_settings import SIZE_LIMIT
from skyledger.transport.topics import Cluster, kafka_name

_log = logging.getLogger(__name__)

LEASE_S = 4.0
_PATIENCE_S = 60.0
_COMMITS_AT_ONCE = 20
_BETWEEN_STAGES = {CANDIDATES.name, PROMOTIONS.name}
_FRAMING_BYTES = 4096  # room for a message's key, and for the headers of its batch
_KEPT_BYTES = 65536  # of a dead letter that is too large for its topic

# KEYS: the record and the outbox. ARGV: the record as it was, the new one, and the receipts.
_MARK = """
local found = redis.call('GET', KEYS[1]) or ''
if found == ARGV[2] then return 1 end
if found ~= ARGV[1] then return 0 end
for i = 3, #ARGV do
  if #redis.call('XRANGE', KEYS[2], ARGV[i], ARGV[i]) == 0 then return 0 end
end
redis.call('SET', KEYS[1], ARGV[2])
for i = 3, #ARGV do redis.call('XDEL', KEYS[2], ARGV[i]) end
return 1
"""

Delivered = Sequence[tuple[str, Any]]
"""Topics and messages."""


class _Producers:
    """One for subscribers' topics, which is fenced, and one for the stages'."""

    def __init__(self, settings: ServiceSettings) -> None:
        self.fenced = make_producer(settings, kafka_name(settings, "relay"))
        self.plain = make_producer(settings)
        self._settings = settings
        self._in_transaction = False
        self.relayed = Relayed({})
        """With the offsets of what Kafka has acknowledged."""

    def send(self, topic: str, key: str, value: bytes | None, headers: Any) -> None:
        name = kafka_name(self._settings, topic)
        if topic in _BETWEEN_STAGES:
            send(self.plain, name, key, value, on_delivery=raise_undelivered)
            return
        if not self._in_transaction:
            self.fenced.begin_transaction()
            self._in_transaction = True
        if (reach := self.relayed.topics.get(topic)) is None:
            send(self.fenced, name, key, value, headers=headers)
            return
        partition = murmur2(key.encode(errors="replace"), reach.partitions)
        noted = partial(_note_offset, reach.offsets)
        send(self.fenced, name, key, value, headers=headers, partition=partition, on_delivery=noted)

    def finish(self, timeout_s: float) -> None:
        """Return once Kafka has all that was sent. After a retriable error, call it again."""
        if self.plain.flush(timeout_s):
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, retriable=True))
        if self._in_transaction:
            self.fenced.commit_transaction(timeout_s)
            self._in_transaction = False


def _note_offset(offsets: list[int], error: KafkaError | None, message: Message) -> None:
    number, offset = message.partition(), message.offset()
    if not error and number is not None and offset is not None:
        offsets[number] = max(offsets[number], offset + 1)


class Relay:
    def __init__(self, settings: ServiceSettings, store: Store) -> None:
        self._settings = settings
        self._store = store
        self._codec = AvroCodec(settings)
        self._lease = store.prefix + "relay"
        self._name = os.urandom(8).hex().encode()
        self._renewed_at = 0.0
        self._producers: _Producers | None = None
        self._record = b""
        self._limits_bytes: dict[str, int] = {}

    def step(self, wait_s: float) -> Delivered | None:
        """Deliver the oldest commits, waiting a while for some. None if another relay is at work.

        After an error, the next call begins afresh.
        """
        try:
            if not self._hold_lease():
                self._drop_producers()
                return None
            producers = self._producers or self._take_over()
            commits = undelivered(self._store, _COMMITS_AT_ONCE)
            if not commits and wait_s:
                self._store.client.xread({outbox_key(self._store): 0}, 1, round(wait_s * 1000))
                commits = undelivered(self._store, _COMMITS_AT_ONCE)
            # After the outbox was read, so that what it held is known to be of the same store.
            identity = producers.relayed.topics[ORBITS.name].identity
            recorded = self._store.client.get(relayed_key(self._store))
            if recorded != self._record or check_store(self._store) != identity:
                self._drop_producers()
                return []
            if not commits:
                producers.fenced.poll(0)
                producers.plain.poll(0)
                return []
            delivered = [self._send(producers, item) for _, items in commits for item in items]
            self._retry(producers.finish)
            self._mark(producers, [receipt for receipt, _ in commits])
            return delivered
        except Exception:
            self.resign()
            raise

    def drain(self) -> None:
        """Return once all that is committed now is in Kafka, whichever relay takes it there."""
        client, key = self._store.client, outbox_key(self._store)
        while client.get(initialised_key(self._store)) == REPUBLISH.encode():
            if self.step(0) is None:
                time.sleep(0.05)
        for newest, _ in client.xrevrange(key, count=1):
            while client.xrange(key, newest, newest):
                if self.step(0) is None:
                    time.sleep(0.05)
        self.resign()

    def resign(self) -> None:
        self._drop_producers()
        if self._renewed_at:
            self._renewed_at = 0.0
            if self._store.client.get(self._lease) == self._name:
                self._store.client.delete(self._lease)

    def _hold_lease(self) -> bool:
        """Not atomic, and need not be: the broker decides who may write."""
        if time.monotonic() - self._renewed_at > LEASE_S / 8:
            client = self._store.client
            holder = client.get(self._lease)
            held = holder in (None, self._name) and client.set(
                self._lease, self._name, nx=holder is None, px=round(LEASE_S * 1000)
            )
            self._renewed_at = time.monotonic() if held else 0.0
        return self._renewed_at > 0

    def _take_over(self) -> _Producers:
        check_store(self._store)
        self._producers = producers = _Producers(self._settings)
        self._retry(producers.fenced.init_transactions)
        self._record = self._store.client.get(relayed_key(self._store)) or b""
        cluster = Cluster(self._settings)
        with self._keeping_lease():
            producers.relayed = verify(self._settings, self._store, cluster)
        self._mark(producers, [])
        for topic in TOPICS:
            entry = cluster.configuration(topic).get(SIZE_LIMIT)
            limit = int(entry.value) if entry and entry.value else MAX_DEAD_LETTER_BYTES
            self._limits_bytes[topic] = min(limit, MAX_DEAD_LETTER_BYTES) - _FRAMING_BYTES
        _log.info("relaying the outbox")
        return producers

    @contextmanager
    def _keeping_lease(self) -> Iterator[None]:
        ended = threading.Event()

        def renew() -> None:
            while not ended.wait(LEASE_S / 4):
                with suppress(redis.RedisError):
                    self._hold_lease()

        threading.Thread(target=renew, name="lease", daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def _mark(self, producers: _Producers, receipts: Sequence[bytes]) -> None:
        """Record what is delivered, unless the store is no longer the one that it came from."""
        store, record = self._store, producers.relayed.written()
        keys = relayed_key(store), outbox_key(store)
        if not store.client.eval(_MARK, 2, *keys, self._record, record, *receipts):
            raise RolledBack("the store has gone back, or another relay has taken over")
        self._record = record

    def _retry(self, call: Callable[[float], None]) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            try:
                return call(LEASE_S / 4)
            except KafkaException as error:
                transient = error.args[0].retriable() and time.monotonic() < deadline
                if not (transient and self._hold_lease()):
                    raise

    def _send(self, producers: _Producers, item: Outgoing) -> tuple[str, Any]:
        self._hold_lease()
        topic, message = item.topic, item.message()
        self._codec.header(topic)  # a registry's outage is not the message's fault
        try:
            value = message and write_message(self._codec, topic, message, item.prepared)
            if isinstance(message, Rejection) and len(value) > self._limits_bytes[topic]:
                message = replace(
                    message, content=message.content and message.content[:_KEPT_BYTES]
                )
                value = write_message(self._codec, topic, message)
            if value and len(value) > self._limits_bytes[topic]:
                raise InputError(f"it has {len(value)} bytes")
        except UNWRITABLE as error:
            cause = f"a message for {topic} could not be written: {str(error)[:500]}"
            _log.error("%s", cause)
            start = item.content and item.content[:_KEPT_BYTES]
            topic, message = DEAD_LETTERS.name, Rejection(cause=cause, content=start, stage="relay")
            value = write_message(self._codec, topic, message)
        producers.send(topic, item.key, value, write_headers(message))
        return topic, message

    def _drop_producers(self) -> None:
        # An open transaction is aborted when the next relay takes over.
        if self._producers:
            self._producers.fenced.purge(blocking=False)
            self._producers.plain.purge(blocking=False)
            self._producers = None
