"""A sensor's true noise: the scatter within a pass, and the error that a pass's points share.

Each stays at what we assumed until the evidence excludes that, and moves only as far as it must.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skyledger.estimation.calibration.arcs import DRIFTS, OFFSETS, Arc
from skyledger.model.arrays import Floats, stacked
from skyledger.model.catalogue import Calibration
from skyledger.model.sensor import Sensor
from skyledger.observations.attributables import stated_sigmas, uncalibrated

_FEWEST_PASSES = 20
_PASSES_FOR_TAILS = 50  # fewer may not have shown how poor a real sensor's worst passes are
_STUDENT_FREEDOM = 8.0
_OFFSET_SIGMAS, _TILT_SIGMAS = 1.0, 3.0  # it takes more evidence to overrule a stated noise
_MULTIPLES = np.geomspace(0.1, 100.0, 91)  # of the stated sigma
_NOTABLE_SCALE = 1.15
_WILD_SCATTER = 10.0  # of the median pass's variance
_WILD_MISFIT = 10.0  # of the median arc's


class PassErrors(NamedTuple):
    """What arcs reveal of the errors of single passes, with a row for each pass."""

    sensor_ids: NDArray[np.str_]
    scatter: Floats
    systematic: Floats
    """These two are the attributable's."""
    pulls: Floats
    """Shape (P, FAULT_COUNT + 4): `Arc.partials` times the residuals."""
    information: Floats
    """Likewise, times themselves."""


def pass_errors(arcs: Sequence[Arc], residuals: Sequence[Floats]) -> PassErrors:
    """Only of passive objects that fit well, since small manoeuvres would pass for noise."""
    misfits = np.array([own @ own / arc.freedom for arc, own in zip(arcs, residuals, strict=True)])
    wild = (misfits > _WILD_MISFIT * max(np.median(misfits), 1.0)).tolist()
    rows = [row for row, arc in enumerate(arcs) if arc.passive and not wild[row]]
    passes = [attributable for row in rows for attributable in arcs[row].attributables]
    partials = [arcs[row].partials for row in rows]
    return PassErrors(
        np.array([attributable.sensor_id for attributable in passes], dtype=np.str_),
        stacked([attributable.scatter for attributable in passes], 4, 2),
        stacked([attributable.systematic for attributable in passes], 4),
        stacked([arcs[row].partials @ residuals[row] for row in rows], DRIFTS.stop),
        stacked([np.einsum("kfm,kfm->kf", own, own) for own in partials], DRIFTS.stop),
    )


def estimate_noise(
    sensor: Sensor, present: Calibration, errors: PassErrors
) -> tuple[Floats, Floats]:
    """`Calibration.noise_scale` and `pass_sigma`, from arcs that were weighted by `present`."""
    own = errors.sensor_ids == sensor.id
    _, scatter, shared, pulls, information = (column[own] for column in errors)
    noise_scale, pass_sigma = present.noise_scale.copy(), present.pass_sigma.copy()
    if len(scatter) < _FEWEST_PASSES:
        return noise_scale, pass_sigma

    stated, assumed = stated_sigmas(sensor), uncalibrated(sensor).pass_sigma
    for k in np.flatnonzero(np.isfinite(stated)):
        offset, drift = OFFSETS.start + k, DRIFTS.start + k
        own_variances = (shared[:, k] / stated[k]) ** 2
        offsets = pulls[:, offset] * stated[k], information[:, offset] * stated[k] ** 2
        least, most = _bounds(*offsets, own_variances, _OFFSET_SIGMAS)
        pass_sigma[k] = np.clip(assumed[k], least * stated[k], most * stated[k])

        # Smooth errors hide from the scatter about a polynomial, but they tilt the pass.
        scale = present.noise_scale[k]
        drifts = pulls[:, drift] / scale, information[:, drift] / scale**2
        least, most = _bounds(*drifts, np.full(len(pulls), scale**2), _TILT_SIGMAS)
        seen = _scatter_scale(scatter[:, k])
        scale = max(seen, least, min(most, 1.0))
        noise_scale[k] = scale if abs(np.log(scale)) > np.log(_NOTABLE_SCALE) else 1.0
    return noise_scale, pass_sigma


def _bounds(
    pulls: Floats, information: Floats, own_variances: Floats, sigmas: float
) -> tuple[float, float]:
    """The range of the sigma of an error that each pass has to itself, in stated sigmas.

    Pull over information is that error as all else reveals it: the pass's deleted residual. Its
    variance is one over the information, of which `own_variances` is what the weights assumed.
    """
    telling = information > 1e-9
    errors = pulls[telling] / information[telling]
    others = np.maximum(1 / information[telling] - own_variances[telling], 0.0)
    variances = others + _MULTIPLES[:, None] ** 2
    # Student's density of an error e with variance v goes as v^(ν/2) / (v + e²/(ν − 2))^((ν+1)/2).
    tails = np.log(variances + errors**2 / (_STUDENT_FREEDOM - 2)).sum(axis=1)
    cores = np.log(variances).sum(axis=1)
    log_likelihood = (_STUDENT_FREEDOM * cores - (_STUDENT_FREEDOM + 1) * tails) / 2
    allowed = _MULTIPLES[log_likelihood > log_likelihood.max() - sigmas**2 / 2]
    return allowed[0], allowed[-1] * (1 + _PASSES_FOR_TAILS / max(len(errors), 1))


def _scatter_scale(scatter: Floats) -> float:
    """The scatter about the polynomials over the stated noise; 1 unless it plainly differs."""
    squares, freedom = scatter[scatter[:, 1] > 0].T
    if len(squares) < _FEWEST_PASSES:
        return 1.0
    tame = squares <= _WILD_SCATTER * np.median(squares / freedom) * (freedom + 2)
    scale = float(np.sqrt(squares[tame].sum() / freedom[tame].sum()))
    return scale if abs(scale - 1) > 3 / np.sqrt(2 * freedom[tame].sum()) else 1.0
