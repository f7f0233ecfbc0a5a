"""Numerical propagation of many objects at once, with transition matrices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skyledger.astro.almanac import ALMANAC, as_times
from skyledger.astro.arcs import (
    ARC_WIDTH,
    DEGREE,
    FIRST_TARGET,
    LAST_TARGET,
    OBJECT,
    PACE,
    PERIGEE,
    Request,
    follow_arcs,
)
from skyledger.astro.atmosphere import CEILING_KM, atmosphere, write_mean_density
from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.astro.density_correction import NO_CORRECTION, log_correction
from skyledger.astro.elements import (
    cartesian_from_equinoctial,
    cartesian_jacobian,
    equinoctial_from_cartesian,
    equinoctial_jacobian,
)
from skyledger.astro.forces import World
from skyledger.astro.gravity import field_terms, useful_degree
from skyledger.astro.lanes import WIDTH
from skyledger.astro.vectors import cross, dot, norm, vector_at
from skyledger.compiled import in_parallel, kernel
from skyledger.model.arrays import Floats, Ints
from skyledger.model.ephemeris import Ephemeris
from skyledger.model.orbit import STATE_SIZE, THRUSTING_SIZE
from skyledger.model.settings.forces import ForceSettings

LONGEST_ARC_S = 400 * DAY_S
"""Nothing is predicted further than this, so that one stray date cannot cost minutes."""

_HIGHEST_APOGEE_KM = 1.5e6  # the edge of the Earth's Hill sphere
_LONGEST_STEP_S = 7200.0  # for the Moon's sake
_OVERSHOOT_STEPS = 8.0  # the integrator's window reaches past both ends of an arc
_START_STEPS = 25.0  # what starting an arc costs
_TASK_STEPS = 2000.0  # half a millisecond: much less is not worth a thread
_STEPS_PER_TURN = 64.0
_STEPS_PER_DEGREE = 5.0
_STRONG_DEGREES, _STEPS_PER_WEAK_DEGREE = 16, 2.0  # higher terms are too small to need as many
_LOVE_NUMBER = 0.30  # k₂, IERS Conventions 2010, table 6.3

# Rows of the spans of time over which each arc needs the tables.
_SKY_FIRST, _AIR_FIRST, _LAST = range(3)


class Propagated(NamedTuple):
    """NaN wherever there is no answer."""

    states: Floats
    """Shape (N, S) or (N, K, S), as the targets are (N,) or (N, K)."""
    transition: Floats
    """∂state/∂(initial state), with two last axes of S; empty unless asked for."""


class Propagator:
    """The Earth's field, Sun, Moon, thrust, and drag and radiation pressure on a sphere.

    A state is position and velocity in GCRF, then C_D·A/m and C_R·A/m in m²/kg, of either sign,
    and perhaps thrust. The drag coefficient is that which gives the true drag in the uncorrected
    model's air, so it changes with time as the `correction` does.

    The answer for one object and target does not depend on what else is asked in the same call.
    """

    def __init__(self, settings: ForceSettings) -> None:
        self.gravity_degree = settings.gravity_degree or 0
        """0 if it is chosen for each orbit."""
        self.correction = NO_CORRECTION
        """Of the air's density, as in `density_correction`."""
        self.plans: Callable[[str], Ephemeris | None] = lambda key: None
        """Finds the operator's ephemeris that an `Estimate.plan` names."""
        self._air = atmosphere(settings)

    def propagate(
        self,
        tt_s: ArrayLike,
        states: Floats,
        targets_tt_s: ArrayLike,
        transition: bool = True,
        degrees: Ints | None = None,
    ) -> Propagated:
        """Take each state (N, S) from its epoch to its targets, in any order and on either side.

        One epoch, or one target, may stand for all. There is no answer for a NaN target or one
        beyond `LONGEST_ARC_S`, for an unbound object, or once it is below 100 km or near the Moon.
        `degrees` (N,) stands in for `gravity_degree`.
        """
        states = np.array(states, dtype=np.float64, order="C")
        if states.ndim != 2 or states.shape[1] not in (STATE_SIZE, THRUSTING_SIZE):
            shapes = f"(N, {STATE_SIZE}) or (N, {THRUSTING_SIZE})"
            raise ValueError(f"states must have the shape {shapes}, not {states.shape}")
        size, correction = states.shape[1], self.correction
        several = np.ndim(targets_tt_s) == 2
        count, width = len(states), np.shape(targets_tt_s)[1] if several else 1
        epochs, targets = np.empty(count), np.empty((count, width))
        epochs[:] = tt_s
        (targets if several else targets[:, 0])[:] = targets_tt_s
        order = targets.argsort(axis=1)
        out = np.full((count, width, size), np.nan)
        matrices = np.full((count if transition else 0, width, size, size), np.nan)

        arcs, work = np.empty((2 * count, ARC_WIDTH)), np.empty(2 * count)
        spans = np.full((3, 2 * count), np.nan)
        request = epochs, states, targets, order, out, matrices
        degrees = np.full(count, self.gravity_degree) if degrees is None else degrees
        used = _plan(request, degrees, correction, arcs, spans, work)
        # Lanes wait for the longest arc among them, so like goes with like.
        arcs = arcs[work[:used].argsort()[::-1]]
        sky = ALMANAC.covering(spans[_SKY_FIRST], spans[_LAST])
        air = self._air.covering(spans[_AIR_FIRST], spans[_LAST])
        love_number = 0.0 if self.gravity_degree else _LOVE_NUMBER
        world = World(sky, air, correction, field_terms(), love_number)
        mean_steps = work[:used].sum() / used if used else 1.0
        in_parallel(
            lambda start, stop: follow_arcs(request, arcs[start:stop], world),
            used,
            WIDTH * math.ceil(_TASK_STEPS / (WIDTH * mean_steps)),
        )
        return Propagated(out, matrices) if several else Propagated(out[:, 0], matrices[:, 0])

    def propagate_elements(
        self, tt_s: Floats, elements: Floats, targets: Floats, degrees: Ints | None = None
    ) -> Propagated:
        """Like `propagate`, in equinoctial elements."""
        moved = self.propagate(tt_s, cartesian_from_equinoctial(elements), targets, True, degrees)
        after, by_elements = equinoctial_from_cartesian(moved.states), cartesian_jacobian(elements)
        by_elements = by_elements[:, None] if targets.ndim == 2 else by_elements
        return Propagated(after, equinoctial_jacobian(after) @ moved.transition @ by_elements)

    def density_kg_m3(self, tt_s: ArrayLike, altitude_km: ArrayLike) -> Floats:
        """The global mean (geometric) of the uncorrected density; 0 from 2,500 km up."""
        times, altitudes = map(as_times, np.broadcast_arrays(tt_s, altitude_km))
        needed = np.where(altitudes < CEILING_KM, times, np.nan)
        out = np.empty(len(times))
        write_mean_density(self._air.covering(needed, needed), times, altitudes, out)
        return out


@kernel
def _apsides_km(state: Floats) -> tuple[float, float]:
    """Perigee, taken no lower than the ground, and apogee; NaN for a state that is no orbit."""
    position, velocity = vector_at(state), vector_at(state[3:])
    axis = 1.0 / (2.0 / norm(position) - dot(velocity, velocity) / MU_KM3_S2)
    momentum = cross(position, velocity)
    reach = math.sqrt(abs(axis * (axis - dot(momentum, momentum) / MU_KM3_S2)))
    if norm(position) > EARTH_RADIUS_KM and 0.0 < axis < _HIGHEST_APOGEE_KM - reach:
        return max(axis - reach, EARTH_RADIUS_KM), axis + reach
    return math.nan, math.nan


@kernel
def _pace(perigee_km: float, apogee_km: float, degree: int) -> float:
    """The step over r^1.5 that resolves the orbit's shape and the field's ripples at perigee."""
    eccentricity = (apogee_km - perigee_km) / (apogee_km + perigee_km)
    weak = max(degree - _STRONG_DEGREES, 0)
    ripples = _STEPS_PER_DEGREE * (degree - weak) + _STEPS_PER_WEAK_DEGREE * weak
    ripples *= math.sqrt(EARTH_RADIUS_KM / perigee_km)
    steps_per_turn = max(_STEPS_PER_TURN, ripples) * (1.0 + eccentricity)
    pace = 2.0 * math.pi / (steps_per_turn * math.sqrt(MU_KM3_S2))
    return float(min(pace, _LONGEST_STEP_S / apogee_km**1.5))


@kernel
def _plan(
    request: Request,
    degrees: Ints,
    correction: Floats,
    arcs: Floats,
    spans: Floats,
    work: Floats,
) -> int:
    """Answer the targets at the epoch itself, gather the rest into arcs, and count those."""
    tt_s, states, targets_tt_s, order, out_states, out_transition = request
    used = 0
    for i in range(len(states)):
        perigee_km, apogee_km = _apsides_km(states[i])
        check = perigee_km
        for k in range(6, states.shape[1]):
            check += states[i, k]
        if not math.isfinite(check):
            continue
        degree = useful_degree(perigee_km, degrees[i])
        pace = _pace(perigee_km, apogee_km, degree)
        overshoot_s = _OVERSHOOT_STEPS * pace * apogee_km**1.5
        mean_step_s = pace * (0.5 * (perigee_km + apogee_km)) ** 1.5
        for way in (-1.0, 1.0):
            span_s = 0.0
            for k in range(order.shape[1]):
                place = k if way > 0.0 else order.shape[1] - 1 - k
                ahead_s = way * (targets_tt_s[i, order[i, place]] - tt_s[i])
                if 0.0 < ahead_s <= LONGEST_ARC_S:
                    if span_s == 0.0:
                        arcs[used, FIRST_TARGET] = place
                    arcs[used, LAST_TARGET], span_s = place, ahead_s
            if span_s > 0.0:
                arcs[used, OBJECT], arcs[used, DEGREE], arcs[used, PACE] = i, degree, way * pace
                height_km = arcs[used, PERIGEE] = perigee_km - EARTH_RADIUS_KM
                arcs[used, PERIGEE + 1] = log_correction(correction, tt_s[i], height_km)
                work[used] = _START_STEPS + span_s / mean_step_s
                first_tt_s = tt_s[i] + min(way * span_s, 0.0) - overshoot_s
                spans[_SKY_FIRST, used] = first_tt_s
                spans[_LAST, used] = first_tt_s + span_s + 2.0 * overshoot_s
                # Sun and Moon can bring a high eccentric orbit's perigee down into the air.
                if perigee_km - 0.5 * (apogee_km - perigee_km) < EARTH_RADIUS_KM + 2 * CEILING_KM:
                    spans[_AIR_FIRST, used] = first_tt_s
                used += 1
        for k in range(order.shape[1]):
            if targets_tt_s[i, k] == tt_s[i]:
                for row in range(states.shape[1]):
                    out_states[i, k, row] = states[i, row]
                    for column in range(states.shape[1] if len(out_transition) else 0):
                        out_transition[i, k, row, column] = 1.0 if row == column else 0.0
    return used
