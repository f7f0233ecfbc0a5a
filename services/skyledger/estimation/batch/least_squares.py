"""Batch least squares of many orbits at once, by Levenberg-Marquardt with multiple shooting.

Each tracklet has a state of its own, tied to the orbit within the errors of the dynamics. The
measurements are linearised about that state, which never strays far from them, and the dynamics in
equinoctial elements, where they are nearly linear. So a start that is thousands of km out along the
track converges in a few steps, provided that it has the right count of revolutions.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from skyledger.astro.elements import write_cartesian, write_equinoctial, write_state_and_jacobian
from skyledger.compiled import allocating_kernel, in_parallel, kernel, local_array
from skyledger.estimation.linalg import (
    back_substitute,
    fold_row,
    fold_rows,
    log_determinant,
    write_posterior,
)
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.columns import Columns
from skyledger.model.orbit import STATE_SIZE
from skyledger.observations.residuals import RESIDUAL, Packed, write_equations

_MAX_ITERATIONS = 15
_FITS_PER_TASK = 48
_FIRST_DAMPING = 1e-7
_UNKNOWNS = 6 + STATE_SIZE  # a tracklet's six errors of the dynamics, then the orbit
_UNKNOWNS_AND_RESIDUAL = _UNKNOWNS + 1
_TAIL = 3.0  # Student's degrees of freedom in the priors: area-to-mass ratios have long tails

# Columns of what one step reports.
_COST, _CHI_SQUARED, _MOVEMENT, _LOG_VOLUME = range(4)


class Dynamics(Protocol):
    """A force model for orbits given as osculating elements (N, S) at epochs (N,)."""

    def predict(self, tt_s: Floats, elements: Floats, targets: Floats) -> tuple[Floats, Floats]:
        """Elements (N, K, S) at NaN-padded times (N, K), and their partials (N, K, S, S)."""

    def error_sigmas(self, tt_s: Floats, elements: Floats) -> Floats:
        """Shape (N, 3, 6): each element's error, by powers of the time from the arc's middle."""

    def priors(self, tt_s: Floats, elements: Floats) -> Floats:
        """Shape (N, 2, 2): the centre and scale of the drag, then the radiation, coefficient."""


@dataclass(frozen=True)
class Fits(Columns):
    """Fitted orbits. One that failed has an infinite `chi_squared`."""

    elements: Floats
    covariance: Floats
    chi_squared: Floats
    log_volume: Floats
    """Half the log determinant of the covariance of all the unknowns. Drag, radiation and the
    errors of the dynamics count in units of their priors."""
    shares: Floats
    """Shape (N, K): each tracklet's part of `chi_squared`."""
    states: Floats
    """Shape (N, K, 6): each tracklet's own state, at its epoch."""

    def __setitem__(self, which: Ints | Bools, better: "Fits") -> None:
        for name, values in vars(better).items():
            getattr(self, name)[which] = values


def fit_orbits(
    dynamics: Dynamics,
    packed: Packed,
    members: Ints,
    tt_s: Floats,
    elements: Floats,
    states: Floats | None = None,
) -> Fits:
    """Fit an orbit at each epoch to a row of `members` (N, K): numbers in `packed`, or -1.

    `states` (N, K, 6) are guesses for the tracklets' own states, NaN where there is none.
    """
    count, width = members.shape
    targets = np.where(members >= 0, packed.tt_s[members], np.nan)
    from_middle_s = np.abs(targets - np.nanmean(targets, axis=1, keepdims=True))
    powers = from_middle_s[..., None] ** np.arange(3)
    priors = dynamics.priors(tt_s, elements)
    fits = Fits(
        np.array(elements, dtype=np.float64),
        np.full((count, STATE_SIZE, STATE_SIZE), np.nan),
        np.full(count, np.inf),
        np.zeros(count),
        np.zeros((count, width)),
        np.full((count, width, 6), np.nan) if states is None else states.copy(),
    )
    last_elements, last_states = fits.elements.copy(), fits.states.copy()
    costs, damping = np.full((count, 2), np.inf), np.zeros(count)
    active = np.arange(count)
    for _ in range(_MAX_ITERATIONS):
        if not len(active):
            break
        start = fits.elements[active], fits.states[active]
        predicted = dynamics.predict(tt_s[active], start[0], targets[active])
        sigmas = powers[active] @ dynamics.error_sigmas(tt_s[active], start[0])
        report = _step(
            packed,
            members[active],
            *predicted,
            sigmas,
            priors[active],
            damping[active],
            fits,
            active,
        )
        # A good step along a curved valley raises the cost for a moment, so a step is held against
        # the last two (Grippo, 1986).
        good = report[:, _COST] <= 2.0 * costs[active].max(axis=1) + 20.0
        good &= np.isfinite(report).all(axis=1)
        kept, undone = active[good], active[~good]
        last_elements[kept], last_states[kept] = start[0][good], start[1][good]
        costs[kept] = np.column_stack([report[good, _COST], costs[kept, 0]])
        fits.elements[undone], fits.states[undone] = last_elements[undone], last_states[undone]
        damping[undone] = np.maximum(100.0 * damping[undone], _FIRST_DAMPING)
        # An undone step is taken again next, with the damping that it was just given.
        damping[kept] *= np.where(damping[kept] > _FIRST_DAMPING / 2, 0.3, 0.0)

        done = good & (report[:, _MOVEMENT] < 0.5 + 0.02 * report[:, _CHI_SQUARED])
        fits.chi_squared[active[done]] = report[done, _CHI_SQUARED]
        fits.log_volume[active[done]] = report[done, _LOG_VOLUME]
        active = active[~done & np.isfinite(costs[active, 0])]
    return fits


def fit_without_outliers(
    dynamics: Dynamics,
    packed: Packed,
    members: Ints,
    tt_s: Floats,
    elements: Floats,
    states: Floats | None,
    limits: Floats,
    fewest: int,
) -> tuple[Fits, Bools]:
    """Like `fit_orbits`, and say which members stayed in.

    While a tracklet's share of chi-squared is over its limit (N, K), one is left out, until only
    `fewest` remain. An outlier drags its neighbours along, so each is tried in turn.
    """
    fits = fit_orbits(dynamics, packed, members, tt_s, elements, states)
    kept = members >= 0
    while True:
        spare = np.isfinite(fits.chi_squared) & (kept.sum(axis=1) > fewest)
        again = np.flatnonzero(spare & (kept & (fits.shares > limits)).any(axis=1))
        if not len(again):
            return fits, kept
        trial, place = np.nonzero(kept[again])
        rows = again[trial]
        rest = np.where(kept[rows], members[rows], -1)
        rest[np.arange(len(rows)), place] = -1
        trials = fit_orbits(
            dynamics, packed, rest, tt_s[rows], fits.elements[rows], fits.states[rows]
        )
        order = np.lexsort((trials.chi_squared, trial))
        best = order[np.searchsorted(trial, np.arange(len(again)))]
        fits[again], kept[again, place[best]] = trials[best], False


def _step(
    packed: Packed,
    members: Ints,
    predicted: Floats,
    transition: Floats,
    sigmas: Floats,
    priors: Floats,
    damping: Floats,
    fits: Fits,
    active: Ints,
) -> Floats:
    """Move the active fits one step, in place."""
    report = np.full((len(active), 4), np.nan)
    given = (members, predicted, transition, sigmas, priors, damping, active, report)
    whole: list[Any] = [packed.first, packed.points, packed.systematic]
    whole += [fits.elements, fits.states, fits.covariance, fits.shares]

    def work(start: int, stop: int) -> None:
        parts: list[Any] = [np.ascontiguousarray(array[start:stop]) for array in given]
        _step_all(*parts, *whole)

    in_parallel(work, len(active), _FITS_PER_TASK)
    return report


@allocating_kernel
def _step_all(
    members: Ints,
    predicted: Floats,
    transition: Floats,
    sigmas: Floats,
    priors: Floats,
    damping: Floats,
    active: Ints,
    report: Floats,
    first: Ints,
    points: Floats,
    systematic: Floats,
    elements: Floats,
    states: Floats,
    covariance: Floats,
    shares: Floats,
) -> None:
    """The unknowns of a tracklet are the six errors of the dynamics there, in sigmas, and then the
    corrections to the orbit. Its six are eliminated before the next tracklet comes."""
    width, most = members.shape[1], 0
    for row in members.ravel():
        if row >= 0:
            most = max(most, 4 * (first[row + 1] - first[row]))
    equations, reduced = np.empty((most, 7)), np.empty((width, 6, 7))
    motion = np.empty((width, 6, _UNKNOWNS + 1))
    triangles = np.empty((width, _UNKNOWNS, _UNKNOWNS + 1))
    orbit = np.empty((STATE_SIZE, STATE_SIZE + 1))
    unknowns, scratch = np.empty(_UNKNOWNS + 1), local_array(STATE_SIZE, STATE_SIZE)
    for i in range(len(members)):
        own, chi_squared = active[i], 0.0
        log_volume = -math.log(priors[i, 0, 1] * priors[i, 1, 1])
        for a in range(STATE_SIZE):
            for b in range(STATE_SIZE + 1):
                orbit[a, b] = 0.0
        for k in range(width):
            row = members[i, k]
            if row >= 0:
                seen = points[first[row] : first[row + 1]]
                state, rows = states[own, k], equations[: 4 * len(seen)]
                _write_motion(state, predicted[i, k], transition[i, k], sigmas[i, k], motion[k])
                write_equations(state, seen, systematic[row], rows)
                reduced[k].fill(0.0)
                shares[own, k] = fold_rows(reduced[k], rows)
                chi_squared += shares[own, k]
                chi_squared += _fold_tracklet(reduced[k], motion[k], triangles[k], orbit)
                log_volume -= log_determinant(triangles[k, :6])
        chi_squared += _fold_priors(elements[own], priors[i], orbit, unknowns)
        movement = 0.0
        for a in range(STATE_SIZE):
            movement += orbit[a, STATE_SIZE] ** 2
            for b in range(STATE_SIZE):
                scratch[a, b] = 1.0 if a == b else 0.0
        report[i, _COST], report[i, _CHI_SQUARED] = chi_squared + movement, chi_squared
        report[i, _LOG_VOLUME] = log_volume - log_determinant(orbit)
        write_posterior(scratch, orbit, covariance[own])
        if damping[i] > 0.0:
            _damp(orbit, damping[i], unknowns)
        for k in range(width):
            if members[i, k] >= 0:
                for a in range(STATE_SIZE):
                    for b in range(STATE_SIZE + 1):
                        triangles[k, 6 + a, 6 + b] = orbit[a, b]
                back_substitute(triangles[k], unknowns)
                share, moved = _move_state(reduced[k], motion[k], unknowns, states[own, k])
                shares[own, k] += share
                movement += moved
        for a in range(STATE_SIZE):
            elements[own, a] += unknowns[6 + a]
        report[i, _MOVEMENT] = movement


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
