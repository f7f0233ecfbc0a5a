"""Driving the stages in one process, with the outbox for a transport."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import redis

from skyledger.catalogue.engine import Engine
from skyledger.catalogue.records import fingerprint, reject
from skyledger.formats.items import Notice, Sourced
from skyledger.garbage import collecting_rarely
from skyledger.model.tracklet import Frame, Rejection, Tracklet
from skyledger.stages.association import AssociationStage
from skyledger.stages.prefilter import Prefilter
from skyledger.stages.promotion import PromotionStage
from skyledger.stages.stage import BATCH_SIZE, BATCH_SPAN_S, Stage, take_through
from skyledger.stages.tracklets import TrackletStage
from skyledger.store import outbox, tables
from skyledger.store.store import Store
from skyledger.store.transaction import Transaction, transact

_log = logging.getLogger(__name__)

_FRAMES_PER_BATCH = 50
_Item = Sourced | Frame | Rejection | Notice


class LocalRun:
    """Takes each batch through every stage before the next, so that results are reproducible."""

    def __init__(self, engine: Engine) -> None:
        engine.propagator  # noqa: B018  (a missing file must stop the run, not fail each message)
        self._store = engine.store
        self._faulty: set[str] = set()
        self._builder = TrackletStage(engine.store, engine.settings)
        self._prefilter = Prefilter(engine)
        self._stages: list[Stage[Any]] = [
            self._builder,
            self._prefilter,
            AssociationStage(engine),
            PromotionStage(engine),
        ]
        # The pre-filter's background work feeds the next stored batch, so it comes last.
        self._background = sorted(self._stages, key=lambda stage: stage is self._prefilter)

    @collecting_rarely()
    def feed(
        self,
        items: Iterable[_Item],
        progress: Callable[[int], None] = lambda count: None,
    ) -> list[Notice]:
        """Finish what an interrupted run left, then decide `items`. Return the readers' notices.

        `progress` is told the number of tracklets or frames in each batch that is done.
        """
        store, notices, rejections = self._store, list[Notice](), list[Rejection]()
        store.in_one_commit(self.settle)
        store.wait_until_saved()
        earlier = _EarlierRejections(store)

        def commit(batch: Sequence[Sourced | Frame]) -> None:
            store.in_one_commit(partial(self._take_in, batch, [*rejections]))
            rejections.clear()

        def usable() -> Iterator[Sourced | Frame]:
            for item in map(earlier.note, items):
                if isinstance(item, Notice):
                    notices.append(item)
                elif isinstance(item, Rejection):
                    rejections.append(item)
                    if len(rejections) >= BATCH_SIZE:
                        commit([])
                else:
                    yield item

        try:
            for batch in _batches(usable()):
                commit(batch)
                progress(len(batch))
            commit([])
            store.in_one_commit(self._flush)
        finally:
            store.wait_until_saved()
        transact(store, earlier.clear_mended)
        return notices

    def settle(self) -> None:
        """Deliver messages and do follow-up work until there is none."""
        while self._deliver() or any(map(self._follow_up, self._background)):
            pass

    def _flush(self) -> None:
        for stage in self._stages:
            transact(self._store, stage.flush)
            self.settle()

    def _follow_up(self, stage: Stage[Any]) -> bool:
        """An error here is logged and counted once, and the run goes on to write its results."""
        try:
            return transact(self._store, stage.follow_up)
        except redis.RedisError:
            raise
        except Exception:
            if stage.name not in self._faulty:
                self._faulty.add(stage.name)
                _log.exception("the %s stage failed between batches", stage.name)
                transact(self._store, lambda transaction: transaction.count("failures"))
            return False

    def _take_in(self, batch: Sequence[Sourced | Frame], rejections: Sequence[Rejection]) -> None:
        for rejection in rejections:
            transact(self._store, partial(reject, rejection=rejection))
        read = [item for item in batch if isinstance(item, Sourced)]

        def describe(position: int, cause: str) -> Rejection:
            at = read[position]
            return Rejection(
                cause=cause, file=at.file, line=at.line, tracklet_id=at.tracklet.tracklet_id
            )

        take_through(self._prefilter, self._store, [item.tracklet for item in read], describe)
        self._hand_to(self._builder, [item for item in batch if isinstance(item, Frame)])
        self.settle()

    def _deliver(self) -> bool:
        unsaved = self._store.take_unsaved_messages()
        commits = outbox.undelivered(self._store) if unsaved is None else []
        queued = unsaved or [outgoing.emitted() for _, sent in commits for outgoing in sent]
        for stage in self._stages:
            self._hand_to(stage, [o.message for o in queued if o.topic == stage.topic.name])
        outbox.mark_delivered(self._store, [receipt for receipt, _ in commits])
        return bool(queued or commits)

    def _hand_to(self, stage: Stage[Any], messages: Sequence[Any]) -> None:
        def describe(position: int, cause: str) -> Rejection:
            tracklet_id = getattr(messages[position], "tracklet_id", None)
            return Rejection(cause=cause, tracklet_id=tracklet_id, stage=stage.name)

        take_through(stage, self._store, messages, describe)


class _EarlierRejections:
    """Drops an earlier run's rejection of a tracklet that this run has read and admitted."""

    def __init__(self, store: Store) -> None:
        self._open = {key: r.tracklet_id for key, r in store.scan(tables.REJECTION) if r.file}
        names = {name for name in self._open.values() if name}
        self._names = names - store.get_many(tables.TRACKLET, list(names)).keys()
        self._read: dict[str, Tracklet] = {}

    def note(self, item: _Item) -> _Item:
        if isinstance(item, Rejection):
            self._open.pop(fingerprint(item), None)
        elif isinstance(item, Sourced) and item.tracklet.tracklet_id in self._names:
            self._read[item.tracklet.tracklet_id] = item.tracklet
        return item

    def clear_mended(self, transaction: Transaction) -> None:
        stored = transaction.store.get_many(tables.TRACKLET, list(self._read))
        mended = {name for name, one in stored.items() if one.digest() == self._read[name].digest()}
        for key, name in self._open.items():
            if name in mended:
                transaction.delete(tables.REJECTION, key)
                transaction.unindex(tables.REJECTIONS_BY_TIME, key)


def _batches(items: Iterable[Sourced | Frame]) -> Iterator[list[Sourced | Frame]]:
    """Batches bounded in size and in observation time, cut between fields where possible."""
    batch: list[Sourced | Frame] = []
    field_ends_tt_s: dict[str, float] = {}
    opened_tt_s = newest_tt_s = float("-inf")
    for item in items:
        if isinstance(item, Frame):
            cut = len(batch) >= _FRAMES_PER_BATCH
        else:
            tracklet = item.tracklet
            start_tt_s, end_tt_s = float(tracklet.tt_s[0]), float(tracklet.tt_s[-1])
            newest_tt_s = max(newest_tt_s, start_tt_s)
            full = len(batch) >= BATCH_SIZE or newest_tt_s > opened_tt_s + BATCH_SPAN_S
            in_field = start_tt_s <= field_ends_tt_s.get(tracklet.sensor_id, float("-inf"))
            cut = full and (not in_field or len(batch) >= 2 * BATCH_SIZE)
            field_ends_tt_s[tracklet.sensor_id] = end_tt_s
            if cut:
                opened_tt_s = newest_tt_s = start_tt_s
        if cut and batch:
            yield batch
            batch = []
        batch.append(item)
    if batch:
        yield batch
