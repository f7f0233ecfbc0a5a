"""One Levenberg-Marquardt step of many orbit fits, in square-root information form.

The unknowns of a tracklet are the six errors of the dynamics there, in sigmas, and then the
corrections to the orbit. Its six are eliminated before the next tracklet comes.
"""

import math

import numpy as np

from skyledger.astro.elements import write_cartesian, write_equinoctial, write_state_and_jacobian
from skyledger.compiled import allocating_kernel, kernel, local_array
from skyledger.estimation.linalg import (
    back_substitute,
    fold_row,
    fold_rows,
    log_determinant,
    write_posterior,
)
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import STATE_SIZE
from skyledger.observations.residuals import RESIDUAL, write_equations

# Columns of a fit's progress. The costs are those before its last two good steps. CHI_SQUARED is
# infinite until it has converged.
COST, _EARLIER_COST, CHI_SQUARED, LOG_VOLUME, _DAMPING = range(5)
NO_PROGRESS = np.array([np.inf, np.inf, np.inf, 0.0, 0.0])

_FIRST_DAMPING = 1e-7
_UNKNOWNS = 6 + STATE_SIZE
_UNKNOWNS_AND_RESIDUAL = _UNKNOWNS + 1
_TAIL = 3.0  # Student's degrees of freedom in the priors: area-to-mass ratios have long tails


@allocating_kernel
def take_steps(
    active: Ints,
    predicted: Floats,
    transition: Floats,
    sigmas: Floats,
    members: Ints,
    from_middle_s: Floats,
    priors: Floats,
    first: Ints,
    points: Floats,
    systematic: Floats,
    elements: Floats,
    states: Floats,
    covariance: Floats,
    shares: Floats,
    last_elements: Floats,
    last_states: Floats,
    progress: Floats,
) -> None:
    """Move each active fit in place, or take it back to where its last good step began.

    The three arrays after `active` come from the dynamics, with a row for each active fit.
    """
    width, most = members.shape[1], 0
    for own in active:
        for row in members[own]:
            if row >= 0:
                most = max(most, 4 * (first[row + 1] - first[row]))
    equations, reduced = np.empty((most, 7)), np.empty((width, 6, 7))
    motion = np.empty((width, 6, _UNKNOWNS + 1))
    triangles = np.empty((width, _UNKNOWNS, _UNKNOWNS + 1))
    orbit = np.empty((STATE_SIZE, STATE_SIZE + 1))
    unknowns, scratch = np.empty(_UNKNOWNS + 1), local_array(STATE_SIZE, STATE_SIZE)
    errors = local_array(6)
    for i in range(len(active)):
        own, chi_squared = active[i], 0.0
        log_volume = -math.log(priors[own, 0, 1] * priors[own, 1, 1])
        for a in range(STATE_SIZE):
            for b in range(STATE_SIZE + 1):
                orbit[a, b] = 0.0
        for k in range(width):
            row, time_s = members[own, k], from_middle_s[own, k]
            if row >= 0:
                for a in range(6):
                    growth = sigmas[i, 1, a] + time_s * sigmas[i, 2, a]
                    errors[a] = sigmas[i, 0, a] + time_s * growth
                seen = points[first[row] : first[row + 1]]
                state, rows = states[own, k], equations[: 4 * len(seen)]
                _write_motion(state, predicted[i, k], transition[i, k], errors, motion[k])
                write_equations(state, seen, systematic[row], rows)
                reduced[k].fill(0.0)
                shares[own, k] = fold_rows(reduced[k], rows)
                chi_squared += shares[own, k]
                chi_squared += _fold_tracklet(reduced[k], motion[k], triangles[k], orbit)
                log_volume -= log_determinant(triangles[k, :6])
        chi_squared += _fold_priors(elements[own], priors[own], orbit, unknowns)
        log_volume -= log_determinant(orbit)
        movement, damping = 0.0, progress[own, _DAMPING]
        for a in range(STATE_SIZE):
            movement += orbit[a, STATE_SIZE] ** 2
            for b in range(STATE_SIZE):
                scratch[a, b] = 1.0 if a == b else 0.0
        write_posterior(scratch, orbit, covariance[own])

        cost = chi_squared + movement if math.isfinite(log_volume) else math.nan
        if not _accept(cost, progress[own]):
            _copy_orbit(last_elements[own], last_states[own], elements[own], states[own])
            continue
        _copy_orbit(elements[own], states[own], last_elements[own], last_states[own])
        if damping > 0.0:
            _damp(orbit, damping, unknowns)
        for k in range(width):
            if members[own, k] >= 0:
                for a in range(STATE_SIZE):
                    for b in range(STATE_SIZE + 1):
                        triangles[k, 6 + a, 6 + b] = orbit[a, b]
                back_substitute(triangles[k], unknowns)
                share, moved = _move_state(reduced[k], motion[k], unknowns, states[own, k])
                shares[own, k] += share
                movement += moved
        for a in range(STATE_SIZE):
            elements[own, a] += unknowns[6 + a]
        if movement < 0.5 + 0.02 * chi_squared:
            progress[own, CHI_SQUARED], progress[own, LOG_VOLUME] = chi_squared, log_volume


@kernel
def _accept(cost: float, progress: Floats) -> bool:
    """Whether the step that led to this cost stands. If not, it is taken again with more damping.

    A good step along a curved valley raises the cost for a moment, so a step is held against the
    last two (Grippo, 1986).
    """
    damping, limit = progress[_DAMPING], 2.0 * max(progress[COST], progress[_EARLIER_COST]) + 20.0
    if not (math.isfinite(cost) and cost <= limit):
        progress[_DAMPING] = max(100.0 * damping, _FIRST_DAMPING)
        return False
    progress[COST], progress[_EARLIER_COST] = cost, progress[COST]
    progress[_DAMPING] = 0.3 * damping if damping > _FIRST_DAMPING / 2 else 0.0
    return True


@kernel
def _copy_orbit(elements: Floats, states: Floats, to_elements: Floats, to_states: Floats) -> None:
    for a in range(STATE_SIZE):
        to_elements[a] = elements[a]
    for k in range(len(states)):
        for a in range(6):
            to_states[k, a] = states[k, a]


@kernel
def _write_motion(
    state: Floats, predicted: Floats, transition: Floats, sigmas: Floats, motion: Floats
) -> None:
    """Write how a tracklet's state moves with the unknowns (6 rows), then with none of them."""
    own, jacobian = local_array(6), local_array(6, 6)
    write_equinoctial(state, own)
    if not own[0] > 0.0:
        write_cartesian(predicted, state)
        write_equinoctial(state, own)
    write_state_and_jacobian(own, local_array(6), jacobian)
    own[5] += 2.0 * math.pi * np.rint((predicted[5] - own[5]) / (2.0 * math.pi))
    for a in range(6):
        for b in range(6, _UNKNOWNS + 1):
            motion[a, b] = 0.0
        for j in range(6):
            motion[a, j] = jacobian[a, j] * sigmas[j]
            motion[a, _UNKNOWNS] += jacobian[a, j] * (predicted[j] - own[j])
            for b in range(STATE_SIZE):
                motion[a, 6 + b] += jacobian[a, j] * transition[j, b]


@kernel
def _fold_tracklet(reduced: Floats, motion: Floats, triangle: Floats, orbit: Floats) -> float:
    """`reduced` is the [R | z] of the tracklet's equations for its own state."""
    rows = local_array(6, _UNKNOWNS_AND_RESIDUAL)
    rows.fill(0.0)
    for i in range(6):
        for a in range(i, 6):
            for b in range(_UNKNOWNS + 1):
                rows[i, b] += reduced[i, a] * motion[a, b]
        rows[i, _UNKNOWNS] = reduced[i, RESIDUAL] - rows[i, _UNKNOWNS]
    for a in range(_UNKNOWNS):
        for b in range(_UNKNOWNS + 1):
            triangle[a, b] = orbit[a - 6, b - 6] if a >= 6 and b >= 6 else (1.0 if a == b else 0.0)
    added = fold_rows(triangle, rows)
    for a in range(STATE_SIZE):
        for b in range(STATE_SIZE + 1):
            orbit[a, b] = triangle[6 + a, 6 + b]
    return added


@kernel
def _fold_priors(elements: Floats, priors: Floats, orbit: Floats, row: Floats) -> float:
    """Student's t, as the Gaussian that touches it at the present value."""
    added = 0.0
    for k in range(2):
        offset = (elements[6 + k] - priors[k, 0]) / priors[k, 1]
        weight = math.sqrt((_TAIL + 1.0) / (_TAIL + offset**2))
        for b in range(STATE_SIZE):
            row[b] = weight / priors[k, 1] if b == 6 + k else 0.0
        row[STATE_SIZE] = -weight * offset
        added += fold_row(orbit, row)
        added += (_TAIL + 1.0) * math.log(1.0 + offset**2 / _TAIL) - (weight * offset) ** 2
    return added


@kernel
def _damp(orbit: Floats, damping: float, row: Floats) -> None:
    """With Marquardt's scaling, by the information on each unknown."""
    for a in range(STATE_SIZE):
        information = 0.0
        for b in range(STATE_SIZE + 1):
            row[b] = 0.0
        for b in range(a + 1):
            information += orbit[b, a] ** 2
        row[a] = math.sqrt(damping * information)
        fold_row(orbit, row)


@kernel
def _move_state(
    equations: Floats, motion: Floats, unknowns: Floats, state: Floats
) -> tuple[float, float]:
    """Return the tracklet's share of chi-squared, and the square of its measurements' change."""
    share, moved = 0.0, 0.0
    for a in range(6):
        for b in range(_UNKNOWNS):
            motion[a, _UNKNOWNS] += motion[a, b] * unknowns[b]
        state[a] += motion[a, _UNKNOWNS]
        share += unknowns[a] ** 2
    for i in range(len(equations)):
        change = 0.0
        for a in range(6):
            change += equations[i, a] * motion[a, _UNKNOWNS]
        share += (equations[i, RESIDUAL] - change) ** 2
        moved += change**2
    return share, moved
