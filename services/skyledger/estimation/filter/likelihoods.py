"""A tracklet's likelihood under a fitted prior, and under that of an unknown object."""

import math

from skyledger.astro.lanes import WIDTH as PADDED
from skyledger.astro.vectors import norm, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.estimation.filter.gauss_newton import Tangent, write_measured_rows
from skyledger.estimation.linalg import (
    fold_padded_rows,
    log_determinant,
    start_from_unit_prior,
    write_posterior,
)
from skyledger.model.arrays import Floats

_UNKNOWN_POSITION, _UNKNOWN_VELOCITY = 0.4, 0.1  # sigmas, as fractions of radius and speed


@kernel
def log_evidence_of(chi2: float, triangle: Floats, measured: int, sensor_factor: float) -> float:
    return -0.5 * chi2 - log_determinant(triangle) - measured * math.log(sensor_factor)


@kernel
def fit_unknown(
    state: Floats, points: Floats, tangent: Tangent, sensor_factor: float
) -> tuple[float, float, int]:
    """For a state known only roughly: χ², log evidence, and how many dimensions are measured.

    `tangent.equations` must be those at this state.
    """
    sigmas, triangle = local_array(6, PADDED), local_array(6, PADDED)
    sigmas.fill(0.0)
    for i in range(3):
        sigmas[i, i] = _UNKNOWN_POSITION * norm(vector_at(state))
        sigmas[i + 3, i + 3] = _UNKNOWN_VELOCITY * norm(vector_at(state[3:]))
    start_from_unit_prior(triangle)
    measured = write_measured_rows(tangent, points, sigmas, 1.0 / sensor_factor)
    chi2 = fold_padded_rows(triangle, tangent.rows[:measured])
    lower, left = local_array(6, 6), local_array(6, 6)
    start_from_unit_prior(lower)
    write_posterior(lower, triangle, left)
    freedom = 6.0
    for i in range(6):
        freedom -= left[i, i]
    rounded = int(freedom + 0.5) if freedom > 1.0 else 1
    return chi2, log_evidence_of(chi2, triangle, measured, sensor_factor), rounded
