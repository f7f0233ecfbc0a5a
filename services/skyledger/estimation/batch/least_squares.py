"""Batch least squares of many orbits at once, by Levenberg-Marquardt with multiple shooting.

Each tracklet has a state of its own, tied to the orbit within the errors of the dynamics. The
measurements are linearised about that state, which never strays far from them, and the dynamics in
equinoctial elements, where they are nearly linear. So a start that is thousands of km out along the
track converges in a few steps, provided that it has the right count of revolutions.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from skyledger.compiled import in_parallel
from skyledger.estimation.batch.marquardt import (
    CHI_SQUARED,
    COST,
    LOG_VOLUME,
    NO_PROGRESS,
    take_steps,
)
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.columns import Columns
from skyledger.model.orbit import STATE_SIZE
from skyledger.observations.residuals import Packed

_MAX_ITERATIONS = 15
_FITS_PER_TASK = 48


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
    present, targets = members >= 0, np.where(members >= 0, packed.tt_s[members], np.nan)
    middle_tt_s = np.where(present, targets, 0.0).sum(axis=1) / present.sum(axis=1)
    from_middle_s = np.ascontiguousarray(np.abs(targets - middle_tt_s[:, None]))
    priors = dynamics.priors(tt_s, elements)
    elements = np.array(elements, dtype=np.float64, order="C")
    states = np.full((count, width, 6), np.nan) if states is None else states.copy()
    covariance, shares = np.full((count, STATE_SIZE, STATE_SIZE), np.nan), np.zeros((count, width))
    progress = np.tile(NO_PROGRESS, (count, 1))
    problem: list[Any] = [np.ascontiguousarray(members), from_middle_s, priors]
    problem += [packed.first, packed.points, packed.systematic]
    problem += [elements, states, covariance, shares, elements.copy(), states.copy(), progress]

    active = np.arange(count)
    for _ in range(_MAX_ITERATIONS):
        if not len(active):
            break
        orbits = tt_s[active], elements[active]
        predicted, transition = dynamics.predict(*orbits, targets[active])
        _step([active, predicted, transition, dynamics.error_sigmas(*orbits)], problem)
        # A fit whose start has no finite cost has nowhere to go back to.
        active = active[(np.isinf(progress[:, CHI_SQUARED]) & (progress[:, COST] < np.inf))[active]]
    chi_squared, log_volume = progress[:, CHI_SQUARED].copy(), progress[:, LOG_VOLUME].copy()
    return Fits(elements, covariance, chi_squared, log_volume, shares, states)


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


def _step(of_active: list[Any], problem: list[Any]) -> None:
    """`take_steps` on all cores. Its first arguments have a row for each active fit."""
    columns = [np.ascontiguousarray(column) for column in of_active]

    def work(start: int, stop: int) -> None:
        take_steps(*[column[start:stop] for column in columns], *problem)

    in_parallel(work, len(columns[0]), _FITS_PER_TASK)
