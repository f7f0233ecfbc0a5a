"""The pre-filter: the few objects that could have made a tracklet. It errs towards too many."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from skyledger.astro.element_sets import satrec, states_gcrf
from skyledger.astro.elements import cartesian_from_equinoctial
from skyledger.astro.propagator import Propagator
from skyledger.correlation.prefilter.ellipses import BIN_S, EPOCH, REACH, STATE, TIME
from skyledger.correlation.prefilter.gates import COST, ROW, SLOT
from skyledger.correlation.prefilter.reaches import (
    REACH_WIDTH,
    element_set_reaches,
    estimate_reaches,
)
from skyledger.correlation.prefilter.time_bin import TimeBin
from skyledger.estimation.element_sets import priors
from skyledger.estimation.filter import plans
from skyledger.estimation.gaussians import stack
from skyledger.model.arrays import Floats, Ints, stacked
from skyledger.model.attributable import (
    AT_DIRECTION_RATE,
    AT_SIGMA_ANGLE,
    AT_SIGMA_RANGE,
    SUMMARY_WIDTH,
    Attributable,
)
from skyledger.model.budgets import note_exhausted
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import Estimate
from skyledger.model.settings.correlation import CorrelationSettings

MOST_CANDIDATES, _MOST_AFTER_BURN = 48, 24
"""The budgets of one tracklet. Only a catalogue that is vague, or crowded, reaches them."""
_BINS_KEPT = 8
_SGP4_EVERY_S = 4 * BIN_S
_TIMING_SLACK = 0.005, 2.0  # rad/s and km/s: a quarter of a low pass's, as the gates are 20σ wide

# A fitted orbit's row is what `write_ellipses` takes. An element set's is longer: it has
# `priors.element_set_figures` from EPOCH on, and its reach is found for each time bin.
_STATE, _REACH, _WIDTH = slice(STATE, STATE + 6), slice(REACH, REACH + REACH_WIDTH), 17


class Passed(NamedTuple):
    """The objects that could have made a tracklet, each list in order of name."""

    coasting: list[str]
    after_burn: list[str]


class Screen:
    """An index over some entries, built for each time bin when a tracklet first needs it."""

    def __init__(self, propagator: Propagator, settings: CorrelationSettings) -> None:
        self._propagator = propagator
        self._settings = settings
        self._slot_of: dict[str, int] = {}
        self._free: list[int] = []
        self._ids: list[str] = []
        self._rows = np.empty((0, _WIDTH))
        self._satrecs: dict[int, Any] = {}  # by slot, those that have only element sets
        self._with_history: dict[int, Entry] = {}  # by slot, those with several element sets
        self._planned: dict[int, Estimate] = {}  # by slot, those that follow an ephemeris
        self._time_bins: OrderedDict[int, tuple[TimeBin, set[int]]] = OrderedDict()

    def put(self, entries: Sequence[Entry]) -> None:
        if not entries:
            return
        slots = [self._slot(entry.object_id) for entry in entries]
        if len(self._ids) > len(self._rows):
            self._rows = np.vstack([self._rows, np.full((len(self._ids), _WIDTH), np.nan)])
        self._clear(slots)
        by_slot = dict(zip(slots, entries, strict=True))
        if unfitted := {slot: entry for slot, entry in by_slot.items() if entry.estimate is None}:
            self._put_element_sets(unfitted)
        if fitted := {slot: entry.estimate for slot, entry in by_slot.items() if entry.estimate}:
            self._put_estimates(fitted)

    def remove(self, object_ids: Iterable[str]) -> None:
        if slots := [self._slot_of.pop(name) for name in object_ids if name in self._slot_of]:
            self._clear(slots)
            self._free += slots

    def candidates(self, attributables: Sequence[Attributable]) -> list[list[str]]:
        """For each attributable, the objects that could have made it while coasting."""
        return [passed.coasting for passed in self.screen(attributables, with_burn=False)]

    def screen(self, attributables: Sequence[Attributable], with_burn: bool = True) -> list[Passed]:
        if not self._slot_of or not attributables:
            return [Passed([], [])] * len(attributables)
        summaries = _summaries(attributables)
        numbers, into_bin_s = np.divmod([one.tt_s for one in attributables], BIN_S)
        offsets_s, order = into_bin_s - BIN_S / 2, numbers.argsort(kind="stable")
        ends = [*(np.flatnonzero(np.diff(numbers[order])) + 1).tolist(), len(order)]
        pairs = []
        for first, stop in pairwise([0, *ends]):
            time_bin = self._time_bin(int(numbers[order[first]]))
            pairs += time_bin.candidates(summaries, offsets_s, order[first:stop], with_burn)
        return self._likeliest(np.concatenate(pairs), len(attributables))

    def _likeliest(self, pairs: Floats, count: int) -> list[Passed]:
        """For each of so many tracklets, the objects of its pairs that the budgets allow."""
        found = [Passed([], [])] * count
        rows, slots = pairs[:, ROW].astype(np.int64), pairs[:, SLOT].astype(np.int64)
        lists = 2 * rows + (slots < 0)  # a tracklet has two: coasting, and after a burn
        order = np.lexsort((slots, pairs[:, COST], lists))
        names = [*map(self._ids.__getitem__, np.maximum(slots, ~slots)[order].tolist())]
        rows = np.flatnonzero(np.bincount(rows))
        edges = lists[order].searchsorted(2 * rows[:, None] + (0, 1, 2))
        starts, ends = edges[:, :2], edges[:, 1:]
        stops = np.minimum(ends, np.add(starts, (MOST_CANDIDATES, _MOST_AFTER_BURN)))
        note_exhausted("prefilter", (ends - stops).sum())
        spans = np.column_stack([rows, starts, stops]).tolist()
        for row, start, burn_start, stop, burn_stop in spans:
            found[row] = Passed(sorted(names[start:stop]), sorted(names[burn_start:burn_stop]))
        return found

    def _slot(self, object_id: str) -> int:
        if object_id not in self._slot_of:
            if not self._free:
                self._free.append(len(self._ids))
                self._ids.append(object_id)
            self._slot_of[object_id] = slot = self._free.pop()
            self._ids[slot] = object_id
        return self._slot_of[object_id]

    def _clear(self, slots: list[int]) -> None:
        """Empty these slots, and have the time bins read them again."""
        self._rows[slots] = np.nan
        for by_slot in (self._satrecs, self._with_history, self._planned):
            for slot in by_slot.keys() & slots:
                del by_slot[slot]
        for _, stale in self._time_bins.values():
            stale.update(slots)

    def _put_element_sets(self, entries: dict[int, Entry]) -> None:
        for slot, entry in entries.items():
            self._satrecs[slot] = priors.cached_satrec(entry.element_set)
            if entry.earlier_sets:
                self._with_history[slot] = entry
        self._rows[list(entries), EPOCH:] = priors.element_set_figures(list(entries.values()))

    def _put_estimates(self, by_slot: dict[int, Estimate]) -> None:
        self._planned |= {slot: estimate for slot, estimate in by_slot.items() if estimate.plan}
        estimates, noise_mm_s = list(by_slot.values()), self._settings.velocity_noise_mm_s
        tt_s, elements, _ = gaussians = stack(estimates)
        states = cartesian_from_equinoctial(elements)[:, :6]
        reaches = estimate_reaches(estimates, gaussians, self._propagator, noise_mm_s)
        self._rows[list(by_slot), : _REACH.stop] = np.column_stack([tt_s, states, tt_s, reaches])

    def _time_bin(self, number: int) -> TimeBin:
        middle_tt_s = (number + 0.5) * BIN_S
        if number not in self._time_bins:
            if len(self._time_bins) == _BINS_KEPT:
                self._time_bins.popitem(last=False)
            rows = self._rows_at(np.arange(len(self._ids)), middle_tt_s)
            burn_km_s = self._settings.largest_burn_m_s / 1000
            self._time_bins[number] = TimeBin(middle_tt_s, burn_km_s, rows), set()
        self._time_bins.move_to_end(number)
        time_bin, stale = self._time_bins[number]
        if stale:
            slots = np.array(sorted(stale))
            time_bin.place(slots, self._rows_at(slots, middle_tt_s))
            stale.clear()
        return time_bin

    def _rows_at(self, slots: Ints, middle_tt_s: float) -> Floats:
        """What `write_ellipses` takes of these objects, for the time bin with this middle."""
        if self._with_history:
            self._take_nearest_sets(slots, middle_tt_s)
        if self._planned:
            self._follow_plans(slots, middle_tt_s)
        rows = self._rows.take(slots, axis=0)
        if self._satrecs and len(unfitted := np.flatnonzero(np.isfinite(rows[:, -1]))):
            tt_s = (middle_tt_s // _SGP4_EVERY_S + 0.5) * _SGP4_EVERY_S
            if len(distant := unfitted[rows[unfitted, TIME] != tt_s]):
                satrecs = [*map(self._satrecs.__getitem__, slots[distant].tolist())]
                rows[distant, TIME], rows[distant, _STATE] = tt_s, states_gcrf(satrecs, tt_s)
                self._rows[slots[distant]] = rows[distant]
            figures = rows.take(unfitted, axis=0)[:, EPOCH:]
            span_s = np.abs(middle_tt_s - figures[:, 0]) + BIN_S / 2 + _SGP4_EVERY_S / 2
            rows[unfitted, _REACH] = element_set_reaches(figures, figures[:, 0] + span_s)
        return rows

    def _take_nearest_sets(self, slots: Ints, tt_s: float) -> None:
        for slot in self._with_history.keys() & slots.tolist():
            entry = self._with_history[slot].at(tt_s)
            if entry.element_set and entry.tt_s != self._rows[slot, EPOCH]:
                self._satrecs[slot], self._rows[slot] = satrec(entry.element_set), np.nan
                self._rows[slot, EPOCH:] = priors.element_set_figures([entry])

    def _follow_plans(self, slots: Ints, tt_s: float) -> None:
        planned = sorted(self._planned.keys() & slots.tolist())
        estimates = [self._planned[slot] for slot in planned]
        moved = plans.advanced(self._propagator, estimates, np.full(len(planned), tt_s))
        for row, (estimate, _, _) in moved.items():
            state = cartesian_from_equinoctial(estimate.elements[None])[0, :6]
            self._rows[planned[row], TIME], self._rows[planned[row], _STATE] = estimate.tt_s, state


def _summaries(attributables: Sequence[Attributable]) -> Floats:
    """A lone point has no rate by which its timing error entered its sigmas, so it is added."""
    summaries = stacked([one.summary for one in attributables], SUMMARY_WIDTH)
    if lone := np.flatnonzero(np.isnan(summaries[:, AT_DIRECTION_RATE])).tolist():
        slack = np.outer([attributables[row].sigma_time_s for row in lone], _TIMING_SLACK)
        summaries[np.ix_(lone, [AT_SIGMA_ANGLE, AT_SIGMA_RANGE])] += slack
    return summaries
