"""Finding when a sensor's biases jumped, as when its clock lost lock or was set right."""

from collections.abc import Sequence

import numpy as np

from skyledger.estimation.calibration_arcs import BIASES, Arc
from skyledger.model.arrays import Bools, Floats

_MOST_TRIALS = 64


def clearest_jump(
    arcs: Sequence[Arc], looks: Sequence[Bools], residuals: Sequence[Floats], weights: Floats
) -> tuple[float, float]:
    """The significance in sigmas, and the time, of the step in one bias that fits best.

    `looks` marks the sensor's own in each arc. The significance is the lesser of the formal one and
    that from the scatter between objects, so it takes many objects to show a jump.
    """
    rows = [row for row, own in enumerate(looks) if own.any()]
    times = [np.array([a.tt_s for a in arcs[row].attributables])[looks[row]] for row in rows]
    ordered = np.unique(np.concatenate([[], *times]))
    if len(ordered) < 2:
        return 0.0, -np.inf
    # Trials are spread evenly over the looks, and lie in the widest gap of each stretch.
    gaps_s = np.diff(ordered)
    stretches = np.array_split(np.arange(len(gaps_s)), min(_MOST_TRIALS, len(gaps_s)))
    places = [stretch[gaps_s[stretch].argmax()] for stretch in stretches]
    trials_tt_s = np.array([-np.inf, *(ordered[:-1] + gaps_s / 2)[places]])

    pulls = np.empty((len(rows), 5, len(trials_tt_s)))
    squares, overlaps = np.zeros((2, *pulls.shape[1:]))
    for pull, row, tt_s in zip(pulls, rows, times, strict=True):
        partials = arcs[row].by_fault[:, looks[row], BIASES].transpose(2, 1, 0)
        after = (tt_s[:, None] > trials_tt_s).astype(np.float64)
        information = weights[row] * partials @ partials.swapaxes(1, 2) @ after
        pull[:] = weights[row] * partials @ residuals[row] @ after
        squares += np.sum(after * information, axis=1)
        overlaps += information.sum(axis=1)

    # The first trial is a constant bias, which is no jump: take it out of the others.
    shares = overlaps / (squares[:, :1] + 1e-300)
    pulls -= shares * pulls[:, :, :1]
    formal = np.maximum(squares - shares * overlaps, 1e-9 * squares) + 1e-300
    total = pulls.sum(axis=0)
    scattered = np.maximum(np.sum(pulls**2, axis=0), formal)
    bias, trial = np.unravel_index(np.argmax(total**2 / scattered), total.shape)
    sigmas = abs(total[bias, trial]) / np.sqrt(scattered[bias, trial])
    return float(sigmas), float(trials_tt_s[np.argmax(total[bias] ** 2 / formal[bias])])
