"""Finding when a sensor's biases jumped, as when its clock lost lock or was set right."""

from collections.abc import Sequence

import numpy as np

from skyledger.estimation.calibration.arcs import BIASES, Arc
from skyledger.model.arrays import Floats, Ints

_MOST_TRIALS = 64
_FEWEST_OBJECTS = 6  # on each side of a jump
_TINY = 1e-100  # the information on a bias of something that the sensor does not measure


def clearest_jumps(
    arcs: Sequence[Arc],
    owners: Ints,
    times_tt_s: Floats,
    residuals: Sequence[Floats],
    weights: Floats,
    wanders: Sequence[Floats],
) -> list[tuple[float, float]]:
    """For each sensor's best-fitting step in one bias, its significance in sigmas and its time.

    `owners` has the number of each pass's sensor and `times_tt_s` its time, laid out by `by_pass`.
    A sensor's wander, of shape (5,), is the sigma of a step that means nothing: our models' errors
    are common to all objects.
    """
    count, most = owners.shape
    information, pulls = np.zeros((count, 5, most, most)), np.zeros((count, 5, most))
    for n, (arc, own) in enumerate(zip(arcs, residuals, strict=True)):
        partials, passes = arc.partials[:, BIASES].swapaxes(0, 1), len(arc.partials)
        information[n, :, :passes, :passes] = partials @ partials.swapaxes(1, 2)
        pulls[n, :, :passes] = partials @ own
    information *= weights[:, None, None, None]
    pulls *= weights[:, None, None]
    jumps = []
    for number, wander in enumerate(wanders):
        rows = (owners == number).any(axis=1)
        own_tt_s = np.where(owners[rows] == number, times_tt_s[rows], np.nan)
        jumps.append(_clearest_jump(own_tt_s, information[rows], pulls[rows], wander))
    return jumps


def _trial_times_tt_s(ordered_tt_s: Floats) -> Floats:
    """Trials are spread evenly over the passes, and lie in the widest gap of each stretch."""
    gaps_s = np.diff(ordered_tt_s)
    stretches = np.array_split(np.arange(len(gaps_s)), min(_MOST_TRIALS, len(gaps_s)))
    places = [stretch[gaps_s[stretch].argmax()] for stretch in stretches]
    return np.array([-np.inf, *(ordered_tt_s[:-1] + gaps_s / 2)[places]])


def _clearest_jump(
    times_tt_s: Floats, by_passes: Floats, pass_pulls: Floats, wander: Floats
) -> tuple[float, float]:
    """From each arc's normal equations for each bias by pass. Another sensor's pass has no time.

    The significance is the lesser of the formal one and the jackknife's over objects, so that one
    object's burn is no jump.
    """
    ordered_tt_s = np.unique(times_tt_s[np.isfinite(times_tt_s)])
    if len(ordered_tt_s) < 2:
        return 0.0, -np.inf
    trials_tt_s = _trial_times_tt_s(ordered_tt_s)
    after = (times_tt_s[:, :, None] > trials_tt_s).astype(np.float64)
    products = by_passes @ after[:, None]
    pulls, squares = pass_pulls @ after, np.einsum("nkt,nbkt->nbt", after, products)
    overlaps = products[:, :, :, 0] @ after

    # The first trial is a constant bias, which is no jump: take it out of the others.
    shares = overlaps.sum(axis=0) / (squares[:, :, :1].sum(axis=0) + _TINY)
    pulls -= shares * pulls[:, :, :1]
    information = squares - 2 * shares * overlaps + shares**2 * squares[:, :, :1]
    total = np.maximum(information.sum(axis=0), 1e-9 * squares.sum(axis=0)) + _TINY
    steps = pulls.sum(axis=0) / total
    left_out = (pulls - information * steps) / np.maximum(total - information, 1e-9 * total)
    variances = np.maximum(np.sum(left_out**2, axis=0), 1 / total) + wander[:, None] ** 2
    earlier = np.sum(np.nanmin(times_tt_s, axis=1)[:, None] < trials_tt_s, axis=0)
    later = np.sum(np.nanmax(times_tt_s, axis=1)[:, None] > trials_tt_s, axis=0)
    steps *= np.minimum(earlier, later) >= _FEWEST_OBJECTS
    sigmas = np.abs(steps) / np.sqrt(variances)
    bias = sigmas.max(axis=1).argmax()
    trial = np.argmax(steps[bias] ** 2 * total[bias])
    return float(sigmas[bias, trial]), float(trials_tt_s[trial])
