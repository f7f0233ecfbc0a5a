"""The filter's full state: an orbit, its thrust, and the air that its drag was measured in.

An `Estimate` stores the last two only where they matter. Here all states have the width W.
"""

from collections.abc import Sequence

import numpy as np

from skyledger.estimation.gaussians import stack
from skyledger.model.arrays import Floats
from skyledger.model.orbit import STATE_SIZE, THRUST, THRUSTING_SIZE, Estimate

AIR = THRUSTING_SIZE
"""The logarithm of true over modelled density at the epoch. The drag coefficient holds it already,
so it moves nothing: it tells how far the state should follow a better measurement of the air."""
WIDTH = AIR + 1
THRUSTS = slice(THRUST, THRUSTING_SIZE)
AIRS = slice(AIR, WIDTH)


def widened(elements: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Means (N, W) and covariances (N, W, W), which are zero beyond the orbit."""
    means, full = np.zeros((len(elements), WIDTH)), np.zeros((len(elements), WIDTH, WIDTH))
    means[:, :STATE_SIZE], full[:, :STATE_SIZE, :STATE_SIZE] = elements, covariance
    return means, full


def full_states(estimates: Sequence[Estimate]) -> tuple[Floats, Floats, Floats]:
    """Epochs (N,), means (N, W) and covariances (N, W, W)."""
    tt_s, elements, covariance = stack(estimates)
    means, covariance = widened(elements, covariance)
    for entries, stored in (
        (THRUSTS, [e.thrust for e in estimates]),
        (AIRS, [e.air for e in estimates]),
    ):
        if rows := [row for row, block in enumerate(stored) if block is not None]:
            blocks = np.array([stored[row] for row in rows])
            means[rows, entries], covariance[rows, entries] = blocks[:, :, 0], blocks[:, :, 1:]
            covariance[rows, :, entries] = blocks[:, :, 1:].swapaxes(1, 2)
    return tt_s, means, covariance


def block_of(mean: Floats, covariance: Floats, entries: slice) -> Floats | None:
    """Some entries of one state as an `Estimate` stores them; None if they have no variance."""
    if not any(covariance.diagonal()[entries].tolist()):
        return None
    return np.concatenate([mean[entries, None], covariance[entries]], axis=1)


def observe(means: Floats, covariance: Floats, entry: int, value: Floats, variance: Floats) -> None:
    """In place, the Kalman update for a measurement of one entry of each state."""
    column = covariance[:, :, entry].copy()
    gain = column / (column[:, entry] + variance)[:, None]
    means += gain * (value - means[:, entry])[:, None]
    covariance -= gain[:, :, None] * column[:, None, :]
