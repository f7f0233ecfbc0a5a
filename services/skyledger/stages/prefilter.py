"""The pre-filter stage: admit a tracklet, compress it, and name its candidates."""

import math
from collections.abc import Mapping, Sequence

from skyledger.catalogue.admission import Admission, set_aside, store_attributables
from skyledger.catalogue.clock import advance_clock, latest_arrival_tt_s
from skyledger.catalogue.diagnosis.examination import examine
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.misdating import hold_misdated, judge_gap
from skyledger.catalogue.reprocessing import take_out_queued
from skyledger.catalogue.restoring import resume
from skyledger.correlation.prefilter.index import Passed
from skyledger.model.attributable import Attributable
from skyledger.model.messages import CANDIDATES, TRACKLETS, Candidates, field_key
from skyledger.model.tracklet import Tracklet
from skyledger.stages.stage import BATCH_SIZE, BATCH_SPAN_S, FIELD_S, Refusals, Stage
from skyledger.store import tables
from skyledger.store.transaction import Transaction

_MOST_AWAITING = 5000  # room for a crowd, so that other sensors' tracklets still pass


class Prefilter(Stage[Tracklet]):
    name = "prefilter"
    topic = TRACKLETS

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def ready(self) -> bool:
        return self._engine.store.size(tables.AWAITING_ASSOCIATION) < _MOST_AWAITING

    def process(self, batch: Sequence[Tracklet], transaction: Transaction) -> Refusals:
        admission = Admission(self._engine, transaction, batch)
        accepted, restored = list(admission.accepted.values()), admission.restored
        attributables = store_attributables(self._engine, transaction, accepted)
        fresh = [one for one in attributables if one.tracklet_id not in restored]
        passed = hold_misdated(transaction, fresh) if fresh else []
        self._screen(passed, admission.accepted, transaction)
        resume(transaction, restored)
        arrivals_tt_s = [d.tt_s for d in restored.values() if d.outcome != "rejected"]
        if arrivals_tt_s := arrivals_tt_s + [attributable.tt_s for attributable in passed]:
            advance_clock(transaction, arrivals_tt_s)
        return admission.refusals

    def abandon(self, message: Tracklet, transaction: Transaction) -> None:
        set_aside(transaction, message)

    def follow_up(self, transaction: Transaction) -> bool:
        return (
            judge_gap(self._engine, transaction, paused=False)
            or take_out_queued(self._engine, transaction)
            or self._feed_queued(transaction)
        )

    def flush(self, transaction: Transaction) -> None:
        judge_gap(self._engine, transaction, paused=True)

    def _feed_queued(self, transaction: Transaction) -> bool:
        """Send on the oldest batch of the stored tracklets, once the batch before it is through."""
        store = self._engine.store
        queued = store.between(tables.AWAITING_FEED, limit=2 * BATCH_SIZE)
        if not queued:
            return False
        start_tt_s = queued[0][1]
        for index in (tables.AWAITING_ASSOCIATION, tables.AWAITING_PROMOTION):
            if store.between(index, high=start_tt_s, limit=1):
                return False
        end_tt_s = min(start_tt_s + BATCH_SPAN_S, queued[:BATCH_SIZE][-1][1]) + FIELD_S
        keys = [key for key, tt_s in queued if tt_s <= end_tt_s]
        for key in keys:
            transaction.unindex(tables.AWAITING_FEED, key)
        decided = {
            k for k, d in transaction.get_many(tables.ASSOCIATION, keys).items() if not d.pending
        }
        tracklets = transaction.get_many(tables.TRACKLET, (k for k in keys if k not in decided))
        attributables = store_attributables(self._engine, transaction, list(tracklets.values()))
        self._screen(attributables, tracklets, transaction)
        latest_tt_s = latest_arrival_tt_s(store) or -math.inf
        if arrivals_tt_s := [one.tt_s for one in attributables if one.tt_s > latest_tt_s]:
            advance_clock(transaction, arrivals_tt_s)
        return True

    def _screen(
        self,
        attributables: Sequence[Attributable],
        tracklets: Mapping[str, Tracklet],
        transaction: Transaction,
    ) -> None:
        if not attributables:
            return
        catalogue = self._engine.catalogue
        # The tracklets of a sensor with a named mistake could match only by chance.
        mistaken = examine(
            self._engine, transaction, [tracklets[a.tracklet_id] for a in attributables]
        )
        sound = [one for one in attributables if one.sensor_id not in mistaken]
        screened = iter(catalogue.index().screen(sound) if sound else ())
        passed = [
            Passed([], []) if a.sensor_id in mistaken else next(screened) for a in attributables
        ]
        version = catalogue.mirror.version
        for attributable, (coasting, after_burn) in zip(attributables, passed, strict=True):
            key, tt_s = attributable.tracklet_id, attributable.tt_s
            transaction.index(tables.AWAITING_ASSOCIATION, key, tt_s)
            message = Candidates(
                tracklet_id=key,
                sensor_id=attributable.sensor_id,
                tt_s=tt_s,
                object_ids=tuple(coasting),
                after_burn_ids=tuple(after_burn),
                catalogue_version=version,
            )
            transaction.emit(CANDIDATES, field_key(attributable.sensor_id, tt_s), message)
        transaction.count("candidates", sum(len(own.coasting) for own in passed))
