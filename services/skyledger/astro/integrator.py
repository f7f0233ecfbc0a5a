"""Follow eight arcs at once with the summed Adams method, of order 10.

The independent variable advances as dt/r^1.5 (a Sundman transformation), so equal steps crowd at
perigee and time is integrated with the state. A step costs one evaluation of the perturbations, at
the predicted state; only the central term is evaluated again after the corrector. The variational
equations are linear, so their corrector is solved outright, and it is of order 6. The start and all
output use the middle of the window, where its polynomial is a hundred times truer than at the ends.
"""

import math
from typing import NamedTuple

from skyledger.astro.adams import (
    AT_CENTRE,
    CORRECTOR,
    FROM_CENTRE,
    NEW_NODE_WEIGHT,
    NODES,
    PREDICTOR,
    REACH,
    SHORT_CORRECTOR,
    SHORT_NODES,
    WEIGHT_POLYNOMIALS,
)
from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.forces import (
    FORCE_ROWS,
    GRADIENT,
    PER_DRAG,
    PERTURBATION,
    Surroundings,
    write_forces,
)
from skyledger.astro.lanes import (
    Lanes,
    Rows,
    new_rows,
    spread,
)
from skyledger.astro.vectors import Vector, norm, plus, put, rotated, scaled, vector_at
from skyledger.compiled import kernel
from skyledger.model.orbit import DRAG, THRUSTING_SIZE

# Variables: position, velocity, elapsed time, then six for each column of the transition matrix.
ELAPSED, PARTIALS = 6, 7
VARIABLES = PARTIALS + 6 * THRUSTING_SIZE
_START_ROWS = NODES * PARTIALS

# Rows of the work space. The history holds each variable's change per step at every node, in slots
# that are reused in turn. Weights lie twice over, so that from NODES - oldest on they match those.
_SUMS = 0
_HISTORY = _SUMS + VARIABLES
_FORCES = _HISTORY + VARIABLES * NODES
_PREDICTOR = _FORCES + NODES * FORCE_ROWS
_CORRECTOR = _PREDICTOR + 2 * NODES
_AT_CENTRE = _CORRECTOR + 2 * NODES
WORK_ROWS = _AT_CENTRE + 2 * NODES

_START_ROUNDS = 3  # the first is Keplerian, and each of the others evaluates the perturbations
_START_SWEEPS = 6


class Flight(NamedTuple):
    """Eight objects under way."""

    around: Surroundings
    epoch_tt_s: Lanes
    pace: Lanes
    """The step in seconds over r^1.5; negative into the past."""
    variables: int
    """How many of `VARIABLES` are wanted: `PARTIALS`, and six for each column."""
    work: Rows


@kernel
def _weighted(history: Rows, weights: Rows) -> Lanes:
    total: Lanes = weights[0] * history[0]
    for node in range(1, NODES):
        total += weights[node] * history[node]
    return total


@kernel
def _combined(base: Rows, history: Rows, weights: Rows, first: int) -> Vector:
    """Three adjacent variables: their base, plus their weighted history."""
    own = history[first * NODES :]
    return (
        base[first] + _weighted(own, weights),
        base[first + 1] + _weighted(own[NODES:], weights),
        base[first + 2] + _weighted(own[2 * NODES :], weights),
    )


@kernel
def _record(history: Rows, first: int, slot: int, change: Vector) -> None:
    for i in range(3):
        history[(first + i) * NODES + slot] = change[i]


@kernel
def _step_s(state: Rows, pace: Lanes) -> Lanes:
    radius_km = norm(vector_at(state))
    return pace * radius_km * math.sqrt(radius_km)


@kernel
def _record_motion(history: Rows, slot: int, state: Rows, pace: Lanes, forces: Rows) -> None:
    """Enter the change per step of position, velocity and time at one node."""
    position, step_s = vector_at(state), _step_s(state, pace)
    pull = -MU_KM3_S2 * pace * pace / step_s
    kick = plus(scaled(pull, position), step_s, vector_at(forces[PERTURBATION:]))
    _record(history, 0, slot, scaled(step_s, vector_at(state[3:])))
    _record(history, 3, slot, kick)
    history[ELAPSED * NODES + slot] = step_s


@kernel
def _forcing(forces: Rows, column: int) -> Vector:
    """∂acceleration/∂(this entry of the initial state), other than through the position."""
    if column < DRAG:
        return spread(0.0), spread(0.0), spread(0.0)
    return vector_at(forces[PER_DRAG + 3 * (column - DRAG) :])


@kernel
def _start_motion(flight: Flight, initial: Rows) -> None:
    """Fill the window about the epoch by Picard iteration, and leave each node's forces."""
    around, epoch, pace, _, work = flight
    history, forces = work[_HISTORY:], work[_FORCES:]
    states, weights = new_rows(_START_ROWS), new_rows(NODES)
    for node in range(NODES):
        put(forces[node * FORCE_ROWS + PERTURBATION :], (0.0, 0.0, 0.0))
        _record_motion(history, node, initial, pace, forces[node * FORCE_ROWS :])
    for round_number in range(_START_ROUNDS):
        for node in range(NODES if round_number else 0):
            state, felt = states[node * PARTIALS :], forces[node * FORCE_ROWS :]
            write_forces(around, epoch + state[ELAPSED], state, _step_s(state, pace), felt)
            _record_motion(history, node, state, pace, felt)
        for _ in range(_START_SWEEPS):
            for node in range(NODES):
                _write_start_weights(node, weights)
                state = states[node * PARTIALS :]
                for i in range(PARTIALS):
                    state[i] = initial[i] + _weighted(history[i * NODES :], weights)
            for node in range(NODES):
                state, felt = states[node * PARTIALS :], forces[node * FORCE_ROWS :]
                _record_motion(history, node, state, pace, felt)


@kernel
def _write_start_weights(node: int, out: Rows) -> None:
    for other in range(NODES):
        out[other] = FROM_CENTRE[node, other]


@kernel
def _start_partials(initial: Rows, history: Rows, forces: Rows, columns: int) -> None:
    """The same for the transition matrix. Position and velocity take turns, which halves it."""
    weights = new_rows(NODES)
    for row in range(PARTIALS * NODES, (PARTIALS + 6 * columns) * NODES):
        history[row] = 0.0
    for turn in range(2 * _START_SWEEPS):
        for node in range(NODES):
            _write_start_weights(node, weights)
            felt, step_s = forces[node * FORCE_ROWS :], history[ELAPSED * NODES + node]
            for column in range(columns):
                first = PARTIALS + 6 * column
                if turn % 2:
                    shift = _combined(initial, history, weights, first)
                    pull = plus(
                        _forcing(felt, column), spread(1.0), rotated(felt[GRADIENT:], shift)
                    )
                    _record(history, first + 3, node, scaled(step_s, pull))
                else:
                    drift = _combined(initial, history, weights, first + 3)
                    _record(history, first, node, scaled(step_s, drift))


@kernel
def _step_motion(flight: Flight, slot: int) -> None:
    """Put a new node in the slot of the oldest, and leave the forces there."""
    around, epoch, pace, _, work = flight
    sums, history, forces = work[_SUMS:], work[_HISTORY:], work[_FORCES:]
    predictor, corrector = work[_PREDICTOR + NODES - slot :], work[_CORRECTOR + NODES - slot :]
    state, known = new_rows(PARTIALS), new_rows(PARTIALS)
    for i in range(PARTIALS):
        state[i] = sums[i] + _weighted(history[i * NODES :], predictor)
        known[i] = sums[i] + _weighted(history[i * NODES :], corrector)
    write_forces(around, epoch + state[ELAPSED], state, _step_s(state, pace), forces)
    _record_motion(history, slot, state, pace, forces)
    for i in range(ELAPSED):
        state[i] = known[i] + NEW_NODE_WEIGHT * history[i * NODES + slot]
    _record_motion(history, slot, state, pace, forces)
    for i in range(PARTIALS):
        sums[i] += history[i * NODES + slot]


@kernel
def _short_of_new(sums: Rows, history: Rows, slot: int, variable: int) -> Lanes:
    """A partial by the short corrector, but for the term of the node that is to go in `slot`."""
    total: Lanes = sums[variable]
    for age in range(1, SHORT_NODES):
        older = slot - age if slot >= age else slot - age + NODES
        total += SHORT_CORRECTOR[age] * history[variable * NODES + older]
    return total


@kernel
def _vector_short_of_new(sums: Rows, history: Rows, slot: int, first: int) -> Vector:
    return (
        _short_of_new(sums, history, slot, first),
        _short_of_new(sums, history, slot, first + 1),
        _short_of_new(sums, history, slot, first + 2),
    )


@kernel
def _write_implicit_gradient(gradient: Rows, lag_s: Lanes, out: Rows) -> None:
    """(I - lag² G)⁻¹ G, by three terms of its series. Each is a thousandth of the one before."""
    for k in range(3):
        column = gradient[k], gradient[3 + k], gradient[6 + k]
        solved = column
        for _ in range(2):
            solved = plus(column, lag_s * lag_s, rotated(gradient, solved))
        out[k], out[3 + k], out[6 + k] = solved


@kernel
def _step_partials(work: Rows, slot: int, columns: int) -> None:
    """The new shift is `coasted` + lag² · pull, and the pull is G · shift + forcing."""
    sums, history, forces = work[_SUMS:], work[_HISTORY:], work[_FORCES:]
    step_s, implicit = history[ELAPSED * NODES + slot], new_rows(9)
    lag_s, one = SHORT_CORRECTOR[0] * step_s, spread(1.0)
    _write_implicit_gradient(forces[GRADIENT:], lag_s, implicit)
    for column in range(columns):
        first, forcing = PARTIALS + 6 * column, _forcing(forces, column)
        drift = _vector_short_of_new(sums, history, slot, first + 3)
        coasted = plus(_vector_short_of_new(sums, history, slot, first), lag_s, drift)
        pull = plus(forcing, one, rotated(implicit, plus(coasted, lag_s * lag_s, forcing)))
        moved, kicked = scaled(step_s, plus(drift, lag_s, pull)), scaled(step_s, pull)
        _record(history, first, slot, moved)
        _record(history, first + 3, slot, kicked)
        put(sums[first:], plus(vector_at(sums[first:]), one, moved))
        put(sums[first + 3 :], plus(vector_at(sums[first + 3 :]), one, kicked))


@kernel
def start(flight: Flight, initial: Rows) -> None:
    """Centre the window on the epoch, with its oldest node in slot 0.

    `initial` has `VARIABLES` rows, of which the first six are given and the others overwritten.
    """
    work = flight.work
    for k in range(2 * NODES):
        work[_PREDICTOR + k], work[_CORRECTOR + k] = PREDICTOR[k % NODES], CORRECTOR[k % NODES]
        work[_AT_CENTRE + k] = AT_CENTRE[k % NODES]
    for k in range(ELAPSED, VARIABLES):
        initial[k] = 0.0
    for k in range(6):
        initial[PARTIALS + 6 * k + k] = 1.0
    _start_motion(flight, initial)
    if flight.variables > PARTIALS:
        _start_partials(
            initial, work[_HISTORY:], work[_FORCES:], (flight.variables - PARTIALS) // 6
        )
    for k in range(flight.variables):
        work[_SUMS + k] = initial[k] - _weighted(work[_HISTORY + k * NODES :], work[_AT_CENTRE:])


@kernel
def advance(flight: Flight, oldest: int) -> int:
    """Take one step. Return the slot that then holds the oldest node."""
    _step_motion(flight, oldest)
    if flight.variables > PARTIALS:
        _step_partials(flight.work, oldest, (flight.variables - PARTIALS) // 6)
    return (oldest + 1) % NODES


@kernel
def steps_until(flight: Flight, oldest: int, elapsed_s: Lanes) -> Lanes:
    """Roughly how far a time lies beyond the window's centre; NaN in a lane that has failed."""
    work, steps_s = flight.work, flight.work[_HISTORY + ELAPSED * NODES :]
    centre_s: Lanes = work[_SUMS + ELAPSED] + _weighted(
        steps_s, work[_AT_CENTRE + NODES - oldest :]
    )
    step_s: Lanes = steps_s[(oldest + REACH) % NODES]
    return (elapsed_s - centre_s) / step_s


@kernel
def interpolate(flight: Flight, oldest: int, elapsed_s: Lanes, out: Rows) -> None:
    """The variables at a time within a step of the window's centre."""
    sums, history = flight.work[_SUMS:], flight.work[_HISTORY:]
    weights, slopes, steps_s = new_rows(NODES), new_rows(NODES), history[ELAPSED * NODES :]
    steps = spread(0.0)
    for _ in range(5):  # Newton's method for the place at which the time is right
        for node in range(NODES):
            weight = slope = spread(0.0)
            for coefficient in WEIGHT_POLYNOMIALS[node]:
                weight, slope = weight * steps + coefficient, slope * steps + weight
            weights[(oldest + node) % NODES], slopes[(oldest + node) % NODES] = weight, slope
        late_s = sums[ELAPSED] + _weighted(steps_s, weights) - elapsed_s
        steps -= late_s / _weighted(steps_s, slopes)
    for i in range(flight.variables):
        out[i] = sums[i] + _weighted(history[i * NODES :], weights)
