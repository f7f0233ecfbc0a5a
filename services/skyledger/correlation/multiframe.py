"""The multi-frame test of Harris and others (2024), on a tracklet's raw observations.

The unscented transform takes an orbit's covariance to the observations. The paper then adds up one
χ² a frame, as if each frame had a state error of its own ("block_diagonal"). In truth they share
one, so that sum is far more variable than its degrees of freedom say, and once the orbit's error
outweighs the sensor's it rejects the true object too often. The "joint" form keeps the covariance
between frames, and rejects at the stated rate.
"""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from skyledger.astro.elements import write_cartesian
from skyledger.astro.vectors import norm, vector_at
from skyledger.compiled import allocating_kernel
from skyledger.estimation.linalg import cholesky, fold_row, start_from_unit_prior
from skyledger.model.arrays import Floats
from skyledger.model.catalogue import Calibration
from skyledger.model.orbit import Estimate
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import Tracklet
from skyledger.observations import normal_points
from skyledger.observations.attributables import observation_rows, points_from_rows, uncalibrated
from skyledger.observations.observer import observer_states
from skyledger.observations.residuals import (
    RESIDUAL,
    TIMING,
    whiten,
    whiten_timing,
    write_raw_equations,
)

Form = Literal["joint", "block_diagonal"]

_SIGMA_POINTS = 12  # two for each element, equally weighted, so that no weight is negative


def multi_frame_statistic(
    tracklet: Tracklet,
    sensor: Sensor,
    predicted: Estimate,
    form: Form = "joint",
    systematic: Floats | None = None,
    calibration: Calibration | None = None,
) -> tuple[float, int]:
    """The test statistic (eq. 4 to 8) and its degrees of freedom; infinite with no prediction.

    `predicted` must be at a time within the tracklet. `systematic` holds the sigmas of errors
    that its frames share, as in `Packed`, and `calibration` the sensor's biases and noise.
    """
    rows = observation_rows([tracklet], sensor, calibration or uncalibrated(sensor))
    sites = observer_states(tracklet, sensor, rows[:, normal_points.TIME])
    rows[:, normal_points.TIME] -= predicted.tt_s
    return _statistic(
        points_from_rows(rows, predicted.tt_s, sensor, tracklet.angle_frame, sites),
        np.array(predicted.elements, dtype=np.float64),
        np.array(predicted.covariance[:6, :6], dtype=np.float64, order="C"),
        np.zeros(TIMING + 1) if systematic is None else np.array(systematic, dtype=np.float64),
        len(rows) if form == "joint" else 1,
    )


def association_weights(statistics: ArrayLike, degrees_of_freedom: int) -> Floats:
    """Eq. 13: each of a tracklet's objects in proportion to the χ² tail beyond its statistic."""
    values = np.asarray(statistics, dtype=np.float64)
    tails: Floats = chdtrc(degrees_of_freedom, values)
    if not tails.any():  # All are too far out for floating point, where only the exponent counts.
        tails = np.exp(-0.5 * (values - values.min()))
    return tails / float(tails.sum())


@allocating_kernel
def _unscented_equations(points: Floats, elements: Floats, covariance: Floats) -> Floats:
    """Four rows a frame: the partials by the state, which the timing error needs; a square root D
    of the predicted covariance; and the innovation."""
    lower, sigma_point, state = np.empty((6, 6)), np.empty(6), np.empty(6)
    equations = np.empty((4 * len(points), RESIDUAL + _SIGMA_POINTS + 1))
    raw, unscented = np.empty((len(equations), RESIDUAL + 1)), equations[:, RESIDUAL:]
    write_cartesian(elements, state)
    write_raw_equations(state, points, equations)
    unscented[:] = 0.0
    cholesky(covariance, lower)
    for j in range(_SIGMA_POINTS):
        reach = math.sqrt(_SIGMA_POINTS / 2) * (1.0 if j % 2 else -1.0)
        for i in range(6):
            sigma_point[i] = elements[i] + reach * lower[i, j // 2]
        write_cartesian(sigma_point, state)
        write_raw_equations(state, points, raw)
        for i in range(len(raw)):
            unscented[i, j] = raw[i, RESIDUAL]
            unscented[i, _SIGMA_POINTS] += raw[i, RESIDUAL] / _SIGMA_POINTS
    for row in unscented:
        for j in range(_SIGMA_POINTS):
            row[j] = (row[j] - row[_SIGMA_POINTS]) / math.sqrt(_SIGMA_POINTS)
    return equations


@allocating_kernel
def _statistic(
    points: Floats, elements: Floats, covariance: Floats, systematic: Floats, block: int
) -> tuple[float, int]:
    """νᵀ (D Dᵀ + R)⁻¹ ν, summed over blocks of so many frames.

    That is the least of |ξ|² + (ν - D ξ)ᵀ R⁻¹ (ν - D ξ), which takes time linear in the frames.
    """
    equations = _unscented_equations(points, elements, covariance)
    state, triangle = np.empty(6), np.empty((_SIGMA_POINTS, _SIGMA_POINTS + 1))
    write_cartesian(elements, state)
    statistic, freedom = 0.0, 0
    for first in range(0, len(points), block):
        own = equations[4 * first : 4 * (first + block)]
        freedom += whiten(points[first : first + block], systematic, norm(vector_at(state)), own)
        whiten_timing(state, points[first : first + block], systematic[TIMING], own)
        start_from_unit_prior(triangle)
        for equation in own:
            statistic += fold_row(triangle, equation[RESIDUAL:])
    if freedom == 0 or math.isnan(statistic):
        return math.inf, max(freedom, 1)
    return statistic, freedom
