"""The association stage: correlate tracklets, revise ambiguous ones, and link the UCTs."""

from collections.abc import Sequence
from functools import cached_property

from skyledger.catalogue.deciding import Decider
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.reconsidering import reconsider
from skyledger.catalogue.records import decide
from skyledger.correlation.prefilter.index import Passed
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Entry
from skyledger.model.decisions import Association
from skyledger.model.messages import CANDIDATES, Candidates
from skyledger.stages.linking.linker import Linker
from skyledger.stages.stage import Refusals, Stage
from skyledger.store import tables
from skyledger.store.transaction import Transaction

_MOST_AWAITING = 1000
_YOUNG_TRACKLETS = 16  # an object that we founded may be new while it has no more than this
_RESCREEN_WHOLE = 200  # with more changed objects than this the index is cheaper


class AssociationStage(Stage[Candidates]):
    name = "association"
    topic = CANDIDATES

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._decider = Decider(engine)

    @cached_property
    def _linker(self) -> Linker:
        return Linker(self._engine)

    def ready(self) -> bool:
        return self._engine.store.size(tables.AWAITING_PROMOTION) < _MOST_AWAITING

    def process(self, batch: Sequence[Candidates], transaction: Transaction) -> Refusals:
        self._linker.go_away()
        messages = {message.tracklet_id: message for message in batch}
        known = transaction.get_many(tables.ASSOCIATION, messages)
        decided = {key for key, decision in known.items() if not decision.pending}
        fresh = transaction.get_many(tables.ATTRIBUTABLE, (k for k in messages if k not in decided))
        for key in messages:
            transaction.unindex(tables.AWAITING_ASSOCIATION, key)
        if fresh:
            candidates = self._screened_afresh([messages[key] for key in fresh], fresh)
            self._decider.decide(
                transaction, dict(zip(fresh.values(), candidates, strict=True)), {}
            )
        return {}

    def abandon(self, message: Candidates, transaction: Transaction) -> None:
        transaction.unindex(tables.AWAITING_ASSOCIATION, message.tracklet_id)
        if transaction.get(tables.ASSOCIATION, message.tracklet_id) is None:
            failure = Association(
                tracklet_id=message.tracklet_id,
                sensor_id=message.sensor_id,
                tt_s=message.tt_s,
                object_id=None,
                probability=0.0,
                outcome="rejected",
                reason="association failed; the dead letter has the cause",
            )
            decide(transaction, failure)

    def close(self) -> None:
        self._linker.go_away()

    def follow_up(self, transaction: Transaction) -> bool:
        return self._reconsider(transaction) or self._linker.step(transaction)

    def use_wait(self, transaction: Transaction) -> bool:
        """Linking goes to a worker with time to spare, or all would wait for the one with it."""
        if not self._engine.store.size(tables.AWAITING_LINKING):
            return False
        return self._reconsider(transaction) or self._linker.step(transaction, stand_in=True)

    def _reconsider(self, transaction: Transaction) -> bool:
        return reconsider(self._engine, self._decider, transaction)

    def _screened_afresh(
        self, messages: Sequence[Candidates], tracklets: dict[str, Attributable]
    ) -> list[Passed]:
        """Each message's candidates, and those among the objects that changed since."""
        catalogue = self._engine.catalogue
        catalogue.refresh()
        changed = catalogue.mirror.changed_since(min(m.catalogue_version for m in messages))
        listed, entries = list(tracklets.values()), catalogue.entries
        moved = [name for name in changed or () if name in entries and _has_moved(entries[name])]
        if changed is None or len(moved) > _RESCREEN_WHOLE:
            return catalogue.index().screen(listed)
        more = catalogue.index_of(moved).screen(listed)
        return [
            Passed(sorted({*m.object_ids, *coasting}), sorted({*m.after_burn_ids, *after_burn}))
            for m, (coasting, after_burn) in zip(messages, more, strict=True)
        ]


def _has_moved(entry: Entry) -> bool:
    """Whether it may be new, or outside its old reach. An ordinary update only narrows that."""
    young = entry.founded and entry.tracklet_count <= _YOUNG_TRACKLETS
    return young or not entry.visits or any(visit.burn_probability > 0.1 for visit in entry.visits)
