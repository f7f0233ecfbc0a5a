"""The pre-filter: the few objects that could have made a tracklet. It errs towards too many."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, MU_KM3_S2, SOLAR_PRESSURE_N_M2
from skyledger.astro.element_sets import satrec, states_gcrf
from skyledger.astro.elements import (
    cartesian_from_equinoctial,
    perigee_heights_km,
    semi_major_axes_km,
)
from skyledger.astro.propagator import Propagator
from skyledger.correlation.prefilter.ellipses import BIN_S
from skyledger.correlation.prefilter.time_bin import TimeBin
from skyledger.estimation.element_sets import priors
from skyledger.estimation.filter import plans
from skyledger.estimation.filter.habits import is_satellite
from skyledger.estimation.gaussians import stack
from skyledger.estimation.thrust import greatest_thrust_m_s2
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
from skyledger.model.orbit import DRAG, LONGITUDE, MOTION, RADIATION, Estimate
from skyledger.model.settings.correlation import CorrelationSettings

MOST_CANDIDATES, _MOST_AFTER_BURN = 48, 24
"""The budgets of one tracklet. Only a catalogue that is vague, or crowded, reaches them."""
_BINS_KEPT = 8
_SGP4_EVERY_S = 4 * BIN_S
_TIMING_SLACK = 0.005, 2.0  # rad/s and km/s: a quarter of a low pass's, as the gates are 20σ wide

# The columns of an object's row: a time, the GCRF state then, and the epoch of its orbit. A fitted
# orbit goes on with `_reaches`; an element set has `priors.element_set_figures` from _EPOCH on.
_TIME, _STATE, _EPOCH, _REACHES, _WIDTH = 0, slice(1, 7), 7, slice(8, 14), 17

# Each margin covers the filter's widest mode without a burn.
_ESTIMATE_SIGMAS = 10.0
_ELEMENT_SET_SIGMAS = 35.0
_DENSITY_FACTOR = 4.0
_THRUST_FACTOR = 1.5
_SCALE_HEIGHT_KM = 60.0
_THRUSTER_KM_S2, _THRUSTERS_BELOW_KM = 1.5e-7, 1500.0  # 25 km of height a day


class Passed(NamedTuple):
    """The objects that could have made a tracklet, each list in order of name."""

    coasting: list[str]
    after_burn: list[str]


def _thrusters_km_s2(estimates: Sequence[Estimate], elements: Floats) -> Floats:
    """The thrust that each could switch on unforeseen: only a low satellite's counts."""
    able = [is_satellite(e.fleet) or e.thrust is not None for e in estimates]
    low = perigee_heights_km(elements) < _THRUSTERS_BELOW_KM
    return np.where(low & np.array(able), _THRUSTER_KM_S2, 0.0)


class Screen:
    """An index over some entries, built for each time bin when a tracklet first needs it."""

    def __init__(self, propagator: Propagator, settings: CorrelationSettings) -> None:
        self._propagator = propagator
        self._settings = settings
        self._slot_of: dict[str, int] = {}
        self._free: list[int] = []
        self._ids: list[str] = []
        self._satrecs: list[Any] = []  # None unless the slot holds an element set
        self._rows = np.empty((0, _WIDTH))
        self._with_history: dict[int, Entry] = {}  # by slot, those with several element sets
        self._planned: dict[int, Estimate] = {}  # by slot, those that follow an ephemeris
        self._time_bins: OrderedDict[int, tuple[TimeBin, set[int]]] = OrderedDict()

    def put(self, entries: Sequence[Entry]) -> None:
        if not entries:
            return
        slots = np.array([self._slot(entry.object_id) for entry in entries])
        if len(self._ids) > len(self._rows):
            self._rows = np.vstack([self._rows, np.full((len(self._ids), _WIDTH), np.nan)])
        for slot, entry in zip(slots.tolist(), entries, strict=True):
            element_set = None if entry.estimate else entry.element_set
            self._satrecs[slot] = element_set and priors.cached_satrec(element_set)
            self._with_history.pop(slot, None)
            self._planned.pop(slot, None)
            if entry.estimate and entry.estimate.plan:
                self._planned[slot] = entry.estimate
            if element_set and entry.earlier_sets:
                self._with_history[slot] = entry
        fitted = np.array([entry.estimate is not None for entry in entries])
        self._rows[slots] = np.nan
        self._rows[slots[~fitted], _EPOCH:] = priors.element_set_figures(
            [entry for entry in entries if entry.estimate is None]
        )
        if fitted.any():
            estimates = [entry.estimate for entry in entries if entry.estimate]
            tt_s, elements, covariance = stack(estimates)
            states = cartesian_from_equinoctial(elements)[:, :6]
            reaches = self._reaches(tt_s, elements, covariance, greatest_thrust_m_s2(estimates))
            self._rows[slots[fitted], : _REACHES.stop] = np.column_stack(
                [tt_s, states, tt_s, *reaches, _thrusters_km_s2(estimates, elements)]
            )
        self._mark(slots.tolist())

    def remove(self, object_ids: Iterable[str]) -> None:
        slots = [self._slot_of.pop(name) for name in object_ids if name in self._slot_of]
        for slot in slots:
            self._satrecs[slot], self._rows[slot] = None, np.nan
            self._with_history.pop(slot, None)
            self._planned.pop(slot, None)
        self._free += slots
        self._mark(slots)

    def candidates(self, attributables: Sequence[Attributable]) -> list[list[str]]:
        """For each attributable, the objects that could have made it while coasting."""
        return [passed.coasting for passed in self.screen(attributables, with_burn=False)]

    def screen(self, attributables: Sequence[Attributable], with_burn: bool = True) -> list[Passed]:
        found = [Passed([], [])] * len(attributables)
        if not self._slot_of or not attributables:
            return found
        tt_s = np.array([attributable.tt_s for attributable in attributables])
        summaries = stacked([one.summary for one in attributables], SUMMARY_WIDTH)
        # A lone point has no rate by which its timing error could have entered its sigmas.
        lone = np.isnan(summaries[:, AT_DIRECTION_RATE])
        timing_s = lone * [attributable.sigma_time_s for attributable in attributables]
        summaries[:, [AT_SIGMA_ANGLE, AT_SIGMA_RANGE]] += np.outer(timing_s, _TIMING_SLACK)
        numbers = np.floor(tt_s / BIN_S).astype(np.int64)
        for number in np.unique(numbers).tolist():
            rows = np.flatnonzero(numbers == number)
            own, passed = self._time_bin(number).candidates(summaries[rows], tt_s[rows], with_burn)
            pairs = zip(rows[own].tolist(), passed.tolist(), strict=True)
            for row, group in groupby(pairs, itemgetter(0)):
                slots = [slot for _, slot in group]
                coasting, after_burn = [s for s in slots if s >= 0], [~s for s in slots if s < 0]
                found[row] = Passed(
                    self._best(coasting, MOST_CANDIDATES), self._best(after_burn, _MOST_AFTER_BURN)
                )
        return found

    def _best(self, slots: list[int], budget: int) -> list[str]:
        if len(slots) > budget:
            note_exhausted("prefilter", len(slots) - budget)
        return sorted(map(self._ids.__getitem__, slots[:budget]))

    def _slot(self, object_id: str) -> int:
        if object_id not in self._slot_of:
            if not self._free:
                self._free.append(len(self._ids))
                self._ids.append(object_id)
                self._satrecs.append(None)
            self._slot_of[object_id] = slot = self._free.pop()
            self._ids[slot] = object_id
        return self._slot_of[object_id]

    def _mark(self, slots: list[int]) -> None:
        for _, stale in self._time_bins.values():
            stale.update(slots)

    def _time_bin(self, number: int) -> TimeBin:
        if number not in self._time_bins:
            if len(self._time_bins) == _BINS_KEPT:
                self._time_bins.popitem(last=False)
            time_bin = TimeBin((number + 0.5) * BIN_S, self._settings.largest_burn_m_s / 1000)
            self._place(time_bin, np.arange(len(self._ids)))
            self._time_bins[number] = time_bin, set()
        self._time_bins.move_to_end(number)
        time_bin, stale = self._time_bins[number]
        if stale:
            self._place(time_bin, np.sort(np.fromiter(stale, np.int64, len(stale))))
            stale.clear()
        return time_bin

    def _take_nearest_sets(self, slots: Ints, tt_s: float) -> None:
        for slot in self._with_history.keys() & slots.tolist() if self._with_history else ():
            entry = self._with_history[slot].at(tt_s)
            if entry.element_set and entry.tt_s != self._rows[slot, _EPOCH]:
                self._satrecs[slot], self._rows[slot] = satrec(entry.element_set), np.nan
                self._rows[slot, _EPOCH:] = priors.element_set_figures([entry])

    def _follow_plans(self, slots: Ints, tt_s: float) -> None:
        planned = sorted(self._planned.keys() & slots.tolist()) if self._planned else []
        estimates = [self._planned[slot] for slot in planned]
        moved = plans.advanced(self._propagator, estimates, np.full(len(planned), tt_s))
        for row, (estimate, _, _) in moved.items():
            state = cartesian_from_equinoctial(estimate.elements[None])[0, :6]
            self._rows[planned[row], _TIME], self._rows[planned[row], _STATE] = estimate.tt_s, state

    def _place(self, time_bin: TimeBin, slots: Ints) -> None:
        self._take_nearest_sets(slots, time_bin.middle_tt_s)
        self._follow_plans(slots, time_bin.middle_tt_s)
        rows = self._rows[slots]
        unfitted = np.isfinite(rows[:, -1])
        tt_s = (time_bin.middle_tt_s // _SGP4_EVERY_S + 0.5) * _SGP4_EVERY_S
        distant = unfitted & (rows[:, _TIME] != tt_s)
        if distant.any():
            satrecs = [self._satrecs[slot] for slot in slots[distant].tolist()]
            rows[distant, _TIME], rows[distant, _STATE] = tt_s, states_gcrf(satrecs, tt_s)
            self._rows[slots[distant]] = rows[distant]

        age_s = time_bin.middle_tt_s - rows[:, _EPOCH]
        span_s = np.abs(age_s) + BIN_S / 2
        along, drift, decay, across, spread, thruster = rows[:, _REACHES].T
        reach = np.column_stack(
            [
                along + drift * span_s + decay * span_s**2 / 2,
                across + spread * span_s,
                thruster * span_s,
            ]
        )
        if unfitted.any():
            figures = rows[unfitted, _EPOCH:]
            latest_tt_s = figures[:, 0] + span_s[unfitted] + _SGP4_EVERY_S / 2
            sigmas, _ = priors.element_set_sigmas(figures, latest_tt_s)
            reach[unfitted, 2] = 0.0
            reach[unfitted, 0] = _ELEMENT_SET_SIGMAS * sigmas[:, LONGITUDE]
            reach[unfitted, 1] = _ELEMENT_SET_SIGMAS * np.hypot(sigmas[:, 1], 2 * sigmas[:, 3])
        time_bin.place(slots, rows[:, _STATE], rows[:, _TIME], age_s, reach)

    def _reaches(
        self, tt_s: Floats, elements: Floats, covariance: Floats, thrust_m_s2: Floats
    ) -> list[Floats]:
        """The reach along the track with its two derivatives, and across it with one, in rad."""
        sigmas = np.sqrt(np.einsum("nii->ni", covariance))
        n, height_km = elements[:, MOTION], perigee_heights_km(elements)
        axis, perigee = semi_major_axes_km(n), EARTH_RADIUS_KM + height_km
        plane = 2 * np.hypot(sigmas[:, 3], sigmas[:, 4]) / (1 + np.sum(elements[:, 3:5] ** 2, 1))
        across = np.hypot(sigmas[:, 1], sigmas[:, 2]) + plane + sigmas[:, MOTION] / n
        drag, radiation = (np.abs(elements[:, i]) + 2 * sigmas[:, i] for i in (DRAG, RADIATION))

        density = self._propagator.density_kg_m3(tt_s, np.fmax(height_km, 100.0))
        density = density / np.sqrt(1 + 2 * np.pi * (axis - perigee) / _SCALE_HEIGHT_KM)
        speed = np.sqrt(MU_KM3_S2 * (2 / perigee - 1 / axis))
        shrinking = _DENSITY_FACTOR * 1000 * drag * density * speed**3 * axis / MU_KM3_S2
        shrinking += _THRUST_FACTOR * 2 * thrust_m_s2 / 1000 / (n * axis)
        pushed = 3 * SOLAR_PRESSURE_N_M2 / 1000 * radiation / (n * axis)
        kicked = 1500 * self._settings.velocity_noise_mm_s * 1e-6 / axis
        return [
            _ESTIMATE_SIGMAS * sigmas[:, LONGITUDE],
            _ESTIMATE_SIGMAS * sigmas[:, MOTION] + kicked,
            1.5 * n * shrinking + kicked / DAY_S,
            _ESTIMATE_SIGMAS * across,
            shrinking + pushed,
        ]
