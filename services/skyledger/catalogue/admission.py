"""Which tracklets enter the store, and under which identifier."""

from collections.abc import Sequence

import numpy as np

from skyledger.astro.time import iso_from_tt
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.ephemerides import with_observer
from skyledger.catalogue.records import HORIZON, clock_tt_s, fingerprint, revise
from skyledger.catalogue.repeat_decisions import add_repeat, original_of
from skyledger.catalogue.repeats import EPOCH_MARGIN_S, find_originals
from skyledger.formats.grouping import named_by_content
from skyledger.formats.validation import check_identifier, faults_of
from skyledger.model.attributable import Attributable
from skyledger.model.decisions import Association
from skyledger.model.errors import InputError
from skyledger.model.tracklet import MAX_OBSERVATIONS, Tracklet
from skyledger.observations.attributables import compress
from skyledger.store import tables
from skyledger.store.transaction import Transaction

_ANOTHER_NIGHT_S = 6 * 3600.0  # after this long, any identifier may be used again


class Admission:
    """Stores the tracklets of a batch that are valid and new, and counts the repeats."""

    def __init__(self, engine: Engine, transaction: Transaction, batch: Sequence[Tracklet]) -> None:
        self.accepted: dict[str, Tracklet] = {}
        """By their identifiers in the store. The caller must compress them."""
        self.restored: dict[str, Association] = {}
        """The decisions on those that were decided before the store lost them."""
        sensors, valid = engine.sensors(), {}
        self.refusals = faults_of(batch, sensors)
        """Causes, by position in the batch."""
        self._transaction, store = transaction, transaction.store
        self._horizon_tt_s = store.get(tables.NUMBER, HORIZON)
        for position, tracklet in enumerate(batch):
            try:
                if position not in self.refusals:
                    valid[position] = with_observer(tracklet, sensors[tracklet.sensor_id], store)
            except InputError as error:
                self.refusals[position] = str(error)
        for position in sorted(self.refusals):
            set_aside(transaction, batch[position])
        names = [tracklet.tracklet_id for tracklet in valid.values()]
        transaction.get_many(tables.TRACKLET, names)
        transaction.get_many(tables.REPEAT, names)
        originals = find_originals(store, list(valid.values()), sensors)
        names += [original.tracklet_id for found in originals for original in found]
        self._decisions = store.get_many(tables.ASSOCIATION, names)
        stored_as: dict[Tracklet, str | None] = {}
        for (position, tracklet), found in zip(valid.items(), originals, strict=True):
            keys = [key for one in found if (key := stored_as.get(one, one.tracklet_id))]
            count = len(self.accepted)
            try:
                stored_as[tracklet] = self._admit(tracklet, keys)
                if len(self.accepted) == count:
                    transaction.count("repeated")
            except InputError as error:
                self.refusals[position] = str(error)
                stored_as[tracklet] = None

    def _admit(self, tracklet: Tracklet, originals: Sequence[str]) -> str:
        """The identifier under which the store has this pass. Raises `InputError` to refuse it."""
        transaction, key = self._transaction, tracklet.tracklet_id
        holder, decision = transaction.get(tables.TRACKLET, key), self._decisions.get(key)
        standing = [name for name in originals if not self._is_rejected(name)]
        if copy := transaction.get(tables.REPEAT, key):
            original_id = original_of(copy) or key
            if original_id in originals or not (
                transaction.get(tables.TRACKLET, original_id)  # a rebuilt store may still lack it
                or is_another_pass(tracklet, None, copy)
            ):
                return original_id
            return self._admit_renamed(tracklet, originals)
        if holder and holder.digest() == tracklet.digest():
            # One that a stage failed on is tried again. One that someone rejected stays out.
            if not (decision and decision.pending):
                return key
        elif key in standing:
            return key
        elif is_another_pass(tracklet, holder, decision):
            return self._admit_renamed(tracklet, originals)
        elif standing:
            if not (holder or decision):
                add_repeat(transaction, tracklet, standing[0])
            return standing[0]
        elif holder and not (decision and decision.outcome == "rejected"):
            raise InputError(
                f"the identifier {key} is already used by a tracklet with other content: give "
                "this one another, or replace that one with `skyledger reprocess --file`"
            )
        if self._horizon_tt_s is not None and tracklet.tt_s[0] <= self._horizon_tt_s:
            raise InputError(
                "it is older than the catalogue's memory, which begins at "
                f"{iso_from_tt(self._horizon_tt_s)}: raise correlation.retention_days to keep "
                "more or, if the clock has run ahead, withdraw the tracklets that were misdated"
            )
        if decision and not decision.pending:
            if holder:
                revise(transaction, decision, None, 0.0, "rejected", "replaced by a corrected one")
            else:
                self.restored[key] = decision
        self._decisions.pop(key, None)
        transaction.put(tables.TRACKLET, key, tracklet)
        transaction.count("tracklets", holder is None)
        self.accepted[key] = tracklet
        return key

    def _admit_renamed(self, tracklet: Tracklet, originals: Sequence[str]) -> str:
        renamed = named_by_content(tracklet, tracklet.tracklet_id)
        self._decisions |= self._transaction.store.get_many(
            tables.ASSOCIATION, [renamed.tracklet_id]
        )
        return self._admit(renamed, originals)

    def _is_rejected(self, key: str) -> bool:
        decision = self._decisions.get(key)
        return decision is not None and decision.outcome == "rejected" and not decision.pending


def is_another_pass(new: Tracklet, holder: Tracklet | None, decision: Association | None) -> bool:
    """Whether its identifier is taken by a different pass, as a sensor's track number may be."""
    if holder is None:  # a rebuilt store has the decision before it has the tracklet
        low, high = new.tt_s[0] - EPOCH_MARGIN_S, new.tt_s[-1] + EPOCH_MARGIN_S
        return decision is not None and not (
            decision.sensor_id == new.sensor_id and low <= decision.tt_s <= high
        )
    if np.array_equal(new.values, holder.values, equal_nan=True):
        return False  # the same pass, under another date or sensor
    gap_s = max(new.tt_s[0] - holder.tt_s[-1], holder.tt_s[0] - new.tt_s[-1])
    if new.tracklet_id.isdecimal():
        return bool(new.sensor_id != holder.sensor_id or gap_s > EPOCH_MARGIN_S)
    return bool(gap_s > _ANOTHER_NIGHT_S)


def store_attributables(
    engine: Engine, transaction: Transaction, tracklets: Sequence[Tracklet]
) -> list[Attributable]:
    """Compress tracklets with what is now known of their sensors."""
    if not tracklets:
        return []
    attributables = compress(tracklets, engine.sensors(), engine.calibrations())
    for attributable in attributables:
        transaction.put(tables.ATTRIBUTABLE, attributable.tracklet_id, attributable)
        transaction.index(tables.TRACKLETS_BY_TIME, attributable.tracklet_id, attributable.tt_s)
    return attributables


def set_aside(transaction: Transaction, tracklet: Tracklet) -> None:
    """Keep a refused tracklet whole, so that it can be tried again once the cause is mended."""
    try:
        check_identifier(tracklet.tracklet_id, "tracklet_id")
        key = fingerprint(tracklet)
    except (InputError, UnicodeError):
        return
    if 0 < len(tracklet.tt_s) <= MAX_OBSERVATIONS:
        transaction.put(tables.SET_ASIDE, key, tracklet)
        transaction.index(
            tables.SET_ASIDE_BY_TIME, key, clock_tt_s(transaction) or tracklet.tt_s[0]
        )
