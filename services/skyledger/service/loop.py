"""Taking a feed through a stage.

A batch is committed to Redis, together with its outgoing messages, before its offsets move. So a
worker may die at any point: what it had not committed comes again, and what it had changes nothing.
"""

import logging
import math
import time
from contextlib import nullcontext
from typing import Any

from skyledger.catalogue.records import reject
from skyledger.model.messages import CANDIDATES, TRACKLETS
from skyledger.model.settings.service import ServiceSettings
from skyledger.model.tracklet import MAX_IDENTIFIER_LENGTH, Rejection
from skyledger.service.backpressure import BackPressure
from skyledger.service.crashes import CrashGuard
from skyledger.service.crowds import divert_crowds
from skyledger.service.feed import Feed
from skyledger.service.integrity import check_store
from skyledger.service.metrics import Metrics
from skyledger.service.positions import Cursor
from skyledger.service.progress import Arrivals, Progress
from skyledger.stages.stage import Flood, Stage, give_up, take_through
from skyledger.store import tables
from skyledger.store.store import Store
from skyledger.store.transaction import Transaction, transact
from skyledger.transport.avro import AvroCodec
from skyledger.transport.clients import MAX_MESSAGE_BYTES
from skyledger.transport.inbox import Inbox, Received

_log = logging.getLogger(__name__)

_HELD_S, _IDLE_S = 0.02, 0.1
_HELD_SHARE = 0.25  # a worker that is held rests for this share of the time that it has waited
_RECUT_S = 0.5  # older messages may come while a batch is held
_QUIET_S = 0.5  # without any work anywhere, before a stage is flushed
_RECHECK_S = 1.0
_FAILURES_COUNT_S = 600.0
_BEFORE_FLUSH = (*tables.AWAITING.values(), tables.AWAITING_REPROCESSING, tables.AWAITING_FEED)
_OVERSIZE_KEPT_BYTES = 65536


class Loop:
    def __init__(
        self,
        stage: Stage[Any],
        store: Store,
        settings: ServiceSettings,
        inbox: Inbox,
        cursor: Cursor | None,
        metrics: Metrics,
        *,
        diverted: bool = False,
    ) -> None:
        """With `diverted`, it takes only the crowds that the worker's main loop leaves to it."""
        self._diverted = diverted
        self._guard = CrashGuard(store, inbox.topic)
        self.feed = Feed(stage.topic, inbox, AvroCodec(settings), store, self._guard, diverted)
        self._cursor = cursor
        self._failure_limit = settings.failure_limit
        self._failed_at: list[float] = []
        self._stage = stage
        self._store = store
        self._inbox = inbox
        self._metrics = metrics
        self._backpressure = BackPressure(stage.name, store)
        self._progress = Progress(store)
        self._activity = -1
        self._active_at = self._followed_up_at = self._flushed_at = -math.inf
        self._settled = -1
        self._waiting = False
        self._held_at_tt_s: float | None = None
        self._cut_at = self._free_at = -math.inf

    def take_input(self) -> float:
        """Process a batch if there is one and its time has come. Returns how long to rest."""
        if not self._diverted:
            self._inbox.arrival.clear()
        if self._is_still_held():
            return self._held_rest_s()
        if self._cursor:
            self._cursor.align()
        queues = [records for records in self._inbox.waiting(self._diverted).values() if records]
        with self._guard.batch(queues) if queues else nullcontext():
            if batch := self._next_batch():
                self._take(batch)
        held, self._waiting = self._held_at_tt_s is not None, not batch
        self._metrics.held_back.labels(self._stage.name).set(held)
        if held:
            return self._held_rest_s()
        self._free_at = time.monotonic()
        return 0.0 if batch else _HELD_S if queues else _IDLE_S

    def _held_rest_s(self) -> float:
        return min(max(_HELD_SHARE * (time.monotonic() - self._free_at), _HELD_S), _IDLE_S)

    def _take(self, batch: list[Received]) -> None:
        check_store(self._store)  # one that has lost its sensors would refuse every tracklet
        started = time.monotonic()
        self._process(batch)
        elapsed_s = time.monotonic() - started
        self._progress.note_work()
        self._inbox.done(batch)
        self._guard.passed(len(batch))
        self._metrics.messages.labels(self._stage.name).inc(len(batch))
        self._metrics.batch_seconds.labels(self._stage.name).observe(elapsed_s)
        _log.debug("took %d messages in %.3f s", len(batch), elapsed_s)

    def follow_up(self) -> bool:
        """Do one piece of the stage's background work, and return whether there was any."""
        if self._waiting and transact(self._store, self._stage.use_wait):
            self._progress.note_work()
            return True
        now, activity = time.monotonic(), self._progress.activity()
        if activity != self._activity:
            self._activity, self._active_at, self._followed_up_at = activity, now, -math.inf
        flush = self._is_quiet() and (
            activity != self._settled or now > self._flushed_at + _RECHECK_S
        )
        if flush:
            transact(self._store, self._stage.flush)
            self._flushed_at = now
        if flush or now > self._followed_up_at + _RECHECK_S:
            if transact(self._store, self._stage.follow_up):
                self._progress.note_work()
                return True
            self._followed_up_at = now
        if flush:  # again each time, since a store that has gone back has forgotten it
            self._progress.note_settled(self._stage.name, activity)
            self._settled = activity
        return False

    def _is_quiet(self) -> bool:
        if self.feed.heads:  # sensors feed this stage, so the other stages' queues do not matter
            return self.feed.is_drained()
        return (
            time.monotonic() > self._active_at + _QUIET_S
            and self.feed.is_drained()
            and not any(map(self._store.size, _BEFORE_FLUSH))
        )

    def _is_still_held(self) -> bool:
        """Under back-pressure, the batch is cut again only now and then."""
        held_at_tt_s, recent = self._held_at_tt_s, time.monotonic() < self._cut_at + _RECUT_S
        return held_at_tt_s is not None and recent and self._holds(held_at_tt_s)

    def _next_batch(self) -> list[Received]:
        """Empty under back-pressure."""
        batch, self._cut_at = self.feed.next_batch(), time.monotonic()
        if not (self._diverted or self._guard.one_at_a_time) and divert_crowds(
            self._store, self._inbox, batch
        ):
            batch = [record for record in batch if not record.diverted]
        if self._cursor and not self._cursor.covers(batch):
            batch = []
        start_tt_s = min((x.tt_s for x in batch if not x.cause), default=-math.inf)
        self._held_at_tt_s = start_tt_s if batch and self._holds(start_tt_s) else None
        return batch if self._held_at_tt_s is None else []

    def _holds(self, start_tt_s: float) -> bool:
        return not self._stage.ready() or self._backpressure.holds(start_tt_s)

    def _process(self, batch: list[Received]) -> None:
        with self._guard.single("processing", batch[0]) as fatal:
            batch[0].cause = batch[0].cause or fatal
            now = time.monotonic()
            self._failed_at = [at for at in self._failed_at if at > now - _FAILURES_COUNT_S]
            suspects = [record for record in batch if record.suspect]
            allowed = self._failure_limit - len(self._failed_at) - len(suspects)
            try:
                if suspects and allowed < 0:
                    raise Flood(suspects[0].cause)
                self._failed_at += [now] * (len(suspects) + self._commit(batch, allowed))
            except Flood as error:
                raise Flood(
                    f"over {self._failure_limit} messages fail, so they are left in Kafka: mend "
                    f"this worker or, if they are at fault, raise failure_limit ({error})"
                ) from error

    def _commit(self, batch: list[Received], most_failures: int) -> int:
        sound = [record for record in batch if not record.cause]
        move_positions = self._cursor and self._cursor.passing(batch)

        def finish(transaction: Transaction) -> None:
            if move_positions:
                move_positions(transaction)
            for record in batch:
                if self._stage.topic is CANDIDATES:
                    transaction.unindex(tables.IN_CROWDS, _identifier(record))
                if record.cause and record.message:
                    rejection = self._describe(record, record.cause)
                    give_up(self._stage, transaction, record.message, rejection)
                elif record.cause:
                    reject(transaction, self._describe(record, record.cause))

        if self._stage.topic is TRACKLETS:
            Arrivals(self._store).note({_identifier(one): one.sent_unix_s for one in sound})
        return take_through(
            self._stage,
            self._store,
            [record.message for record in sound],
            lambda at, cause: self._describe(sound[at], cause),
            most_failures=most_failures,
            finish=finish,
        )

    def _describe(self, record: Received, cause: str) -> Rejection:
        whole = len(record.content) <= MAX_MESSAGE_BYTES
        return Rejection(
            cause=_storable(cause, 2000),
            file=f"{self._inbox.topic}[{record.partition}]",
            line=record.offset,
            tracklet_id=_identifier(record) or None,
            content=record.content if whole else record.content[:_OVERSIZE_KEPT_BYTES],
            stage=self._stage.name,
        )


def _identifier(record: Received) -> str:
    return _storable(getattr(record.message, "tracklet_id", ""), MAX_IDENTIFIER_LENGTH)


def _storable(text: str, length: int) -> str:
    """Bad input may be quoted, and may be long or hold half of a surrogate pair."""
    return text[:length].encode(errors="backslashreplace").decode()
