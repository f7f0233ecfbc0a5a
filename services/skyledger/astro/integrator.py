"""Follow eight arcs at once with the summed Adams method, of order 10.

The independent variable advances as dt/r^1.5 (a Sundman transformation), so equal steps crowd at
perigee and time is integrated with the state. A step costs one evaluation of the perturbations, at
the predicted state; only the central term is evaluated again after the corrector. The variational
equations are linear, so their corrector is solved outright. The start and all output use the middle
of the window, where its polynomial is some hundred times truer than at the ends.
"""

import math

from numba import int64

from skyledger.astro.adams import (
    AT_CENTRE,
    CORRECTOR,
    FROM_CENTRE,
    NEW_NODE_WEIGHT,
    NODES,
    PREDICTOR,
    REACH,
    WEIGHT_POLYNOMIALS,
)
from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.daily import Table
from skyledger.astro.forces import (
    FORCE_ROWS,
    GRADIENT,
    MEMORY_ROWS,
    PER_DRAG,
    PERTURBATION,
    Surroundings,
    forget,
    write_forces,
)
from skyledger.astro.lanes import (
    WIDTH,
    Lanes,
    Rows,
    any_lane,
    borrowed,
    new_rows,
    rows_of,
    spread,
    where,
)
from skyledger.astro.vectors import Vector, norm, plus, put, rotated, scaled, vector_at
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import DRAG, RADIATION

# Columns of an arc: one object, followed one way from its epoch.
OBJECT = 0
FIRST_TARGET = 1  # places in the object's row of `order`: the nearest target, and the farthest
LAST_TARGET = 2
DEGREE = 3
PACE = 4  # the step in seconds over r^1.5; negative into the past
ARC_WIDTH = 5

# Variables: position, velocity, elapsed time, then six for each column of the transition matrix.
_ELAPSED, _PARTIALS = 6, 7
_VARIABLES = _PARTIALS + 6 * 8
_HISTORY_ROWS = _VARIABLES * NODES
_START_FORCE_ROWS = NODES * FORCE_ROWS
_START_ROWS = NODES * _PARTIALS
_TWICE_NODES = 2 * NODES

_START_ROUNDS = 3  # the first is Keplerian, and each of the others evaluates the perturbations
_START_SWEEPS = 6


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
    history[_ELAPSED * NODES + slot] = step_s


@kernel
def _forcing(forces: Rows, column: int) -> Vector:
    """∂acceleration/∂(this entry of the initial state), other than through the position."""
    if column < DRAG:
        return spread(0.0), spread(0.0), spread(0.0)
    return vector_at(forces[PER_DRAG + 3 * (column - DRAG) :])


@kernel
def _start_motion(
    around: Surroundings, epoch: Lanes, pace: Lanes, initial: Rows, history: Rows, forces: Rows
) -> None:
    """Fill the window about the epoch by Picard iteration, and leave each node's forces."""
    states, weights = new_rows(_START_ROWS), new_rows(NODES)
    for node in range(NODES):
        put(forces[node * FORCE_ROWS + PERTURBATION :], (0.0, 0.0, 0.0))
        _record_motion(history, node, initial, pace, forces[node * FORCE_ROWS :])
    for round_number in range(_START_ROUNDS):
        for node in range(NODES if round_number else 0):
            state, felt = states[node * _PARTIALS :], forces[node * FORCE_ROWS :]
            write_forces(around, epoch + state[_ELAPSED], state, _step_s(state, pace), felt)
            _record_motion(history, node, state, pace, felt)
        for _ in range(_START_SWEEPS):
            for node in range(NODES):
                _write_start_weights(node, weights)
                state = states[node * _PARTIALS :]
                for i in range(_PARTIALS):
                    state[i] = initial[i] + _weighted(history[i * NODES :], weights)
            for node in range(NODES):
                state, felt = states[node * _PARTIALS :], forces[node * FORCE_ROWS :]
                _record_motion(history, node, state, pace, felt)


@kernel
def _write_start_weights(node: int, out: Rows) -> None:
    for other in range(NODES):
        out[other] = FROM_CENTRE[node, other]


@kernel
def _start_partials(initial: Rows, history: Rows, forces: Rows) -> None:
    """The same for the transition matrix. Position and velocity take turns, which halves it."""
    weights = new_rows(NODES)
    for row in range(_PARTIALS * NODES, _HISTORY_ROWS):
        history[row] = 0.0
    for turn in range(2 * _START_SWEEPS):
        for node in range(NODES):
            _write_start_weights(node, weights)
            felt, step_s = forces[node * FORCE_ROWS :], history[_ELAPSED * NODES + node]
            for column in range(8):
                first = _PARTIALS + 6 * column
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
def _step_motion(
    around: Surroundings,
    epoch: Lanes,
    pace: Lanes,
    sums: Rows,
    history: Rows,
    slot: int,
    predictor: Rows,
    corrector: Rows,
    forces: Rows,
) -> None:
    """Put a new node in the slot of the oldest, and leave the forces there."""
    state, known = new_rows(_PARTIALS), new_rows(_PARTIALS)
    for i in range(_PARTIALS):
        state[i] = sums[i] + _weighted(history[i * NODES :], predictor)
        known[i] = sums[i] + _weighted(history[i * NODES :], corrector)
    write_forces(around, epoch + state[_ELAPSED], state, _step_s(state, pace), forces)
    _record_motion(history, slot, state, pace, forces)
    for i in range(_ELAPSED):
        state[i] = known[i] + NEW_NODE_WEIGHT * history[i * NODES + slot]
    _record_motion(history, slot, state, pace, forces)
    for i in range(_PARTIALS):
        sums[i] += history[i * NODES + slot]


@kernel
def _step_partials(sums: Rows, history: Rows, slot: int, corrector: Rows, forces: Rows) -> None:
    step_s, gradient = history[_ELAPSED * NODES + slot], forces[GRADIENT:]
    lag_s, one = NEW_NODE_WEIGHT * step_s, spread(1.0)
    for column in range(8):
        first, forcing = _PARTIALS + 6 * column, _forcing(forces, column)
        drift = _combined(sums, history, corrector, first + 3)
        coasted = plus(_combined(sums, history, corrector, first), lag_s, drift)
        # The shift is coasted + lag² · pull, and each round gains a factor of a thousand.
        pull = plus(forcing, one, rotated(gradient, coasted))
        for _ in range(2):
            pull = plus(forcing, one, rotated(gradient, plus(coasted, lag_s * lag_s, pull)))
        moved, kicked = scaled(step_s, plus(drift, lag_s, pull)), scaled(step_s, pull)
        _record(history, first, slot, moved)
        _record(history, first + 3, slot, kicked)
        put(sums[first:], plus(vector_at(sums[first:]), one, moved))
        put(sums[first + 3 :], plus(vector_at(sums[first + 3 :]), one, kicked))


@kernel
def _interpolate(
    sums: Rows, history: Rows, oldest: int, elapsed_s: Lanes, count: int, out: Rows
) -> None:
    """The first `count` variables at a time within a step of the window's centre."""
    weights, slopes, steps_s = new_rows(NODES), new_rows(NODES), history[_ELAPSED * NODES :]
    steps = spread(0.0)
    for _ in range(5):  # Newton's method for the place at which the time is right
        for node in range(NODES):
            weight = slope = spread(0.0)
            for coefficient in WEIGHT_POLYNOMIALS[node]:
                weight, slope = weight * steps + coefficient, slope * steps + weight
            weights[(oldest + node) % NODES], slopes[(oldest + node) % NODES] = weight, slope
        late_s = sums[_ELAPSED] + _weighted(steps_s, weights) - elapsed_s
        steps -= late_s / _weighted(steps_s, slopes)
    for i in range(count):
        out[i] = sums[i] + _weighted(history[i * NODES :], weights)


@kernel
def _twice_over(weights: Floats, out: Rows) -> None:
    """Lay the weights out so that ``out[NODES - oldest:]`` matches the slots of the history."""
    for node in range(NODES):
        out[node] = out[NODES + node] = weights[node]


@kernel
def follow_arcs(
    sky: Table,
    air: Table,
    field: Floats,
    arcs: Floats,
    tt_s: Floats,
    states: Floats,
    targets_tt_s: Floats,
    order: Ints,
    out_states: Floats,
    out_transition: Floats,
) -> None:
    """Write the states at each arc's targets, and the transitions unless that array is empty.

    Targets beyond the point where an arc fails are left as they are.
    """
    sky, air = (borrowed(sky[0]), borrowed(sky[1])), (borrowed(air[0]), borrowed(air[1]))
    count = _VARIABLES if len(out_transition) else _PARTIALS
    sums, values, history = new_rows(_VARIABLES), new_rows(_VARIABLES), new_rows(_HISTORY_ROWS)
    memory, forces = new_rows(MEMORY_ROWS), new_rows(_START_FORCE_ROWS)
    predictor, corrector = new_rows(_TWICE_NODES), new_rows(_TWICE_NODES)
    at_centre = new_rows(_TWICE_NODES)
    _twice_over(PREDICTOR, predictor)
    _twice_over(CORRECTOR, corrector)
    _twice_over(AT_CENTRE, at_centre)
    arc, given, epoch = new_rows(ARC_WIDTH), new_rows(8), new_rows(1)
    wanted_s, due = new_rows(1), new_rows(1)

    for block in range(0, len(arcs), WIDTH):
        top_degree = 0
        for lane in range(WIDTH):
            # A lane without an arc repeats the last one, and has no target.
            source = min(block + lane, len(arcs) - 1)
            for k in range(ARC_WIDTH):
                arc[k, lane] = arcs[source, k]
            i, place = int(arc[OBJECT, lane]), int(arc[FIRST_TARGET, lane])
            for k in range(8):
                given[k, lane] = states[i, k]
            epoch[0, lane] = tt_s[i]
            spare = source < block + lane
            wanted_s[0, lane] = math.nan if spare else targets_tt_s[i, order[i, place]] - tt_s[i]
            top_degree = max(top_degree, int(arc[DEGREE, lane]))
        forget(memory)
        around = Surroundings(
            sky, air, rows_of(field), memory, top_degree, arc[DEGREE], given[DRAG], given[RADIATION]
        )
        pace = arc[PACE]

        for k in range(count):
            values[k] = given[k] if k < _ELAPSED else spread(0.0)
        _start_motion(around, epoch[0], pace, values, history, forces)
        if count > _PARTIALS:
            for k in range(6):
                values[_PARTIALS + 6 * k + k] = 1.0
            _start_partials(values, history, forces)
        for k in range(count):
            sums[k] = values[k] - _weighted(history[k * NODES :], at_centre)

        oldest = int64(0)
        while True:
            turn, steps_s = NODES - oldest, history[_ELAPSED * NODES :]
            centre_s = sums[_ELAPSED] + _weighted(steps_s, at_centre[turn:])
            steps_to_go = (wanted_s[0] - centre_s) / steps_s[(oldest + REACH) % NODES]
            if any_lane(steps_to_go < 0.5):
                due[0] = where(steps_to_go < 0.5, 1.0, 0.0)
                _interpolate(sums, history, oldest, wanted_s[0], count, values)
                for lane in range(WIDTH):
                    if due[0, lane]:
                        i, place = int(arc[OBJECT, lane]), int(arc[FIRST_TARGET, lane])
                        target = order[i, place]
                        _deliver(values, lane, states[i], out_states[i, target])
                        if count > _PARTIALS:
                            _deliver_transition(values, lane, out_transition[i, target])
                        wanted_s[0, lane] = math.nan
                        if place != arc[LAST_TARGET, lane]:
                            place += 1 if arc[PACE, lane] > 0.0 else -1
                            arc[FIRST_TARGET, lane] = float(place)
                            wanted_s[0, lane] = targets_tt_s[i, order[i, place]] - tt_s[i]
            elif any_lane(steps_to_go > 0.0):  # NaN in a lane that is done, or has failed
                weights = corrector[turn:]
                _step_motion(
                    around, epoch[0], pace, sums, history, oldest, predictor[turn:], weights, forces
                )
                if count > _PARTIALS:
                    _step_partials(sums, history, oldest, weights, forces)
                oldest = (oldest + 1) % NODES
            else:
                break


@kernel
def _deliver(values: Rows, lane: int, initial: Floats, out: Floats) -> None:
    if not math.isnan(values[3, lane]):
        for k in range(8):
            out[k] = values[k, lane] if k < DRAG else initial[k]


@kernel
def _deliver_transition(values: Rows, lane: int, out: Floats) -> None:
    if not math.isnan(values[3, lane]):
        for row in range(8):
            for column in range(8):
                if row < DRAG:
                    out[row, column] = values[_PARTIALS + 6 * column + row, lane]
                else:
                    out[row, column] = 1.0 if row == column else 0.0
