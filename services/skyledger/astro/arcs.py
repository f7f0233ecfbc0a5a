"""Load arcs into lanes, fly them, and hand out the answers as their targets go by.

An arc is one object, followed one way from its epoch through all its targets on that side.
"""

import math

from numba import int64

from skyledger.astro.density_correction import log_correction
from skyledger.astro.forces import MEMORY_ROWS, Surroundings, World, forget
from skyledger.astro.integrator import (
    PARTIALS,
    VARIABLES,
    WORK_ROWS,
    Flight,
    advance,
    interpolate,
    start,
    steps_until,
)
from skyledger.astro.lanes import WIDTH, Rows, any_lane, new_rows
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import DRAG, THRUSTING_SIZE

Request = tuple[Floats, Floats, Floats, Ints, Floats, Floats]
"""Epochs (N,), states (N, S), targets (N, K) and the order (N, K) that sorts each object's; then
for the answers, states (N, K, S) and transitions (N, K, S, S), the last empty if not wanted."""

# Columns of an arc.
OBJECT = 0
FIRST_TARGET = 1  # places in the object's order: of its nearest target, and of its farthest
LAST_TARGET = 2
DEGREE = 3
PACE = 4  # as in `Flight`
PERIGEE = 5  # two, as in `Surroundings`
ARC_WIDTH = 7

# In lanes, each column is a row, FIRST_TARGET moves on, and these rows follow.
_EPOCH_TT_S, _WANTED_S, _STEPS_TO_GO, _STATE = range(ARC_WIDTH, ARC_WIDTH + 4)
_BLOCK_ROWS = _STATE + THRUSTING_SIZE


@kernel
def follow_arcs(request: Request, arcs: Floats, world: World) -> None:
    """Write the answers. Those beyond the point where an arc fails are left as they are."""
    size = request[1].shape[1]
    variables = PARTIALS + (6 * size if len(request[-1]) else 0)
    block, values = new_rows(_BLOCK_ROWS), new_rows(VARIABLES)
    memory, work = new_rows(MEMORY_ROWS), new_rows(WORK_ROWS)
    for first in range(0, len(arcs), WIDTH):
        top_degree = _load(request, arcs[first : first + WIDTH], block)
        forget(memory)
        thrusts = size == THRUSTING_SIZE
        around = Surroundings(
            world, memory, top_degree, block[DEGREE], block[_STATE:], thrusts, block[PERIGEE:]
        )
        flight = Flight(around, block[_EPOCH_TT_S], block[PACE], variables, work)
        for k in range(6):
            values[k] = block[_STATE + k]
        start(flight, values)
        oldest = int64(0)
        while True:
            # NaN in a lane that is done, or has failed.
            block[_STEPS_TO_GO] = steps_until(flight, oldest, block[_WANTED_S])
            if any_lane(block[_STEPS_TO_GO] < 0.5):
                interpolate(flight, oldest, block[_WANTED_S], values)
                _deliver(request, world.correction, block, values)
            elif any_lane(block[_STEPS_TO_GO] > 0.0):
                oldest = advance(flight, oldest)
            else:
                break


@kernel
def _load(request: Request, arcs: Floats, block: Rows) -> int:
    """Return the highest degree. A lane without an arc repeats the last one, and wants nothing."""
    tt_s, states, targets_tt_s, order, _, _ = request
    top_degree = 0
    for lane in range(WIDTH):
        arc = arcs[min(lane, len(arcs) - 1)]
        i = int(arc[OBJECT])
        for k in range(ARC_WIDTH):
            block[k, lane] = arc[k]
        for k in range(states.shape[1]):
            block[_STATE + k, lane] = states[i, k]
        wanted_s = targets_tt_s[i, order[i, int(arc[FIRST_TARGET])]] - tt_s[i]
        block[_EPOCH_TT_S, lane] = tt_s[i]
        block[_WANTED_S, lane] = wanted_s if lane < len(arcs) else math.nan
        top_degree = max(top_degree, int(arc[DEGREE]))
    return top_degree


@kernel
def _deliver(request: Request, correction: Floats, block: Rows, values: Rows) -> None:
    """Answer for each lane that has reached its target, and aim it at the next."""
    tt_s, states, targets_tt_s, order, out_states, out_transition = request
    for lane in range(WIDTH):
        if not block[_STEPS_TO_GO, lane] < 0.5:
            continue
        i, place = int(block[OBJECT, lane]), int(block[FIRST_TARGET, lane])
        target = order[i, place]
        failed = math.isnan(values[3, lane])  # a failure reaches the velocity first
        thickening = log_correction(correction, targets_tt_s[i, target], block[PERIGEE, lane])
        for row in range(0 if failed else states.shape[1]):
            gain = math.exp(thickening - block[PERIGEE + 1, lane]) if row == DRAG else 1.0
            out_states[i, target, row] = values[row, lane] if row < DRAG else gain * states[i, row]
            for column in range(states.shape[1] if len(out_transition) else 0):
                partial = values[PARTIALS + 6 * column + row, lane] if row < DRAG else row == column
                out_transition[i, target, row, column] = gain * partial
        block[_WANTED_S, lane] = math.nan
        if place != block[LAST_TARGET, lane]:
            place += 1 if block[PACE, lane] > 0.0 else -1
            block[FIRST_TARGET, lane] = float(place)
            block[_WANTED_S, lane] = targets_tt_s[i, order[i, place]] - tt_s[i]
