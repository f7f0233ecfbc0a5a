"""The filter's full state: an orbit, its thrust, and the air that its drag was measured in.

An `Estimate` stores the last two only where they matter. Here all states have the width W.
"""

from collections.abc import Sequence

import numpy as np

from skyledger.compiled import kernel, local_array
from skyledger.estimation.gaussians import stack
from skyledger.model.arrays import Floats, stacked
from skyledger.model.orbit import STATE_SIZE, THRUST, THRUSTING_SIZE, Estimate

AIR = THRUSTING_SIZE
"""The logarithm of true over modelled density at the epoch. The drag coefficient holds it already,
so it moves nothing: it tells how far the state should follow a better measurement of the air."""
WIDTH = AIR + 1
THRUSTS = slice(THRUST, THRUSTING_SIZE)
AIRS = slice(AIR, WIDTH)
_NO_AIR = np.zeros((1, 1 + WIDTH))


def widened(elements: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Means (N, W) and covariances (N, W, W), which are zero beyond the orbit."""
    means, full = np.zeros((len(elements), WIDTH)), np.zeros((len(elements), WIDTH, WIDTH))
    means[:, :STATE_SIZE], full[:, :STATE_SIZE, :STATE_SIZE] = elements, covariance
    return means, full


def full_states(estimates: Sequence[Estimate]) -> tuple[Floats, Floats, Floats]:
    """Epochs (N,), means (N, W) and covariances (N, W, W)."""
    tt_s, elements, covariance = stack(estimates)
    means, covariance = widened(elements, covariance)
    if rows := [row for row, e in enumerate(estimates) if e.thrust is not None]:
        blocks = np.array([estimates[row].thrust for row in rows])
        means[rows, THRUSTS], covariance[rows, THRUSTS] = blocks[:, :, 0], blocks[:, :, 1:]
        covariance[rows, :, THRUSTS] = blocks[:, :, 1:].swapaxes(1, 2)
    air = stacked([_NO_AIR if e.air is None else e.air for e in estimates], 1 + WIDTH)
    means[:, AIR] = air[:, 0]
    covariance[:, AIR] = covariance[:, :, AIR] = air[:, 1:]
    return tt_s, means, covariance


def block_of(mean: Floats, covariance: Floats, entries: slice) -> Floats | None:
    """Some entries of one state as an `Estimate` stores them; None if they have no variance."""
    if not any(covariance.diagonal()[entries].tolist()):
        return None
    return np.concatenate([mean[entries, None], covariance[entries]], axis=1)


@kernel
def observe_air(means: Floats, covariance: Floats, values: Floats, variances: Floats) -> None:
    """In place, the Kalman update for a measurement of each state's air.

    A state that has no air of its own takes the measured value.
    """
    column = local_array(WIDTH)
    for n in range(len(means)):
        if not covariance[n, AIR, AIR] > 0.0:
            means[n, AIR] = values[n]
            continue
        for i in range(WIDTH):
            column[i] = covariance[n, i, AIR]
        innovation = values[n] - means[n, AIR]
        for i in range(WIDTH):
            gain = column[i] / (column[AIR] + variances[n])
            means[n, i] += gain * innovation
            for j in range(WIDTH):
                covariance[n, i, j] -= gain * column[j]
