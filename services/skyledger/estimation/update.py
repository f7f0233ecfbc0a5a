"""The measurement update: iterated, in square-root form, over rival accounts of the motion.

Each account, or mode, widens the prediction in its own way. Their evidence is summed for
correlation, and their posteriors are merged for the orbit. Evidence is given as a ratio to that of
an object about which nothing is known, so a tracklet's own misfit cancels.
"""

import math

import numpy as np

from skyledger.astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.astro.elements import write_cartesian, write_cartesian_jacobian
from skyledger.astro.vectors import norm, vector_at
from skyledger.compiled import kernel
from skyledger.estimation.linalg import (
    back_substitute,
    cholesky,
    fold_row,
    log_determinant,
    start_from_unit_prior,
    write_posterior,
)
from skyledger.estimation.residuals import RESIDUAL, write_equations, write_raw_equations
from skyledger.model.arrays import Floats
from skyledger.model.attributable import SIGMAS
from skyledger.model.orbit import LONGITUDE, MOTION

# A prediction's covariance in parts, each (8, 8).
CARRIED, NOISE, IMPULSE, NEIGHBOURHOOD = range(4)

# A mode: the factors on those four parts, the factor on the sensor's sigmas, its prior weight.
SENSOR_FACTOR, WEIGHT = 4, 5
USUAL_MODES = 2
"""The first so many are always tried, and the others if they leave doubt. The last is no account
of this object, but of an unknown neighbour."""

# The verdict on a pair.
LOG_RATIO, NEIGHBOUR_LOG_RATIO, DISTANCE_SQUARED, FREEDOM, REPAIRS = range(5)
INNOVATION, INNOVATION_SIGMA, ANGLE_COVARIANCE = 5, 9, 13
VERDICT_WIDTH = 14

_MAX_ITERATIONS = 12
_CONVERGED_CHI2 = 0.05
_MERGED_ABOVE = 0.02  # rarer modes would only blur the covariance
_UNKNOWN_POSITION, _UNKNOWN_VELOCITY = 0.4, 0.1  # sigmas, as fractions of radius and speed
_OSCULATION = 3e-3  # change of a low orbit's osculating elements, for each radian along it
_UNMAPPED_OSCULATION = 1e-4  # the part of that which the transition matrix misses


@kernel
def write_update(
    predicted: Floats,
    parts: Floats,
    modes: Floats,
    points: Floats,
    systematic: Floats,
    elements: Floats,
    covariance: Floats,
    probabilities: Floats,
    verdict: Floats,
) -> None:
    """Update one prediction with one attributable; the last four arguments are written."""
    count = len(modes)
    means, covariances = np.empty((count, 8)), np.empty((count, 8, 8))
    chi2, evidence = np.empty(count), np.full(count, -math.inf)
    prior, lower = np.empty((8, 8)), np.empty((8, 8))
    equations = np.empty((4 * len(points), 7))
    best = 0
    for mode in range(count):
        if USUAL_MODES <= mode < count - 1 and chi2[0] < 3 * len(points):
            continue
        _write_prior(predicted, parts, modes[mode], prior)
        verdict[REPAIRS] += cholesky(prior, lower)
        if mode == 0:
            _write_innovation(predicted, lower, points, systematic, equations, verdict)
        start = means[best] if evidence[best] > -math.inf else predicted
        for i in range(8):
            means[mode, i] = start[i]
        factor = modes[mode, SENSOR_FACTOR]
        chi2[mode], log_evidence = _iterate(
            predicted, lower, points, systematic, factor, equations, means[mode], covariances[mode]
        )
        if math.isfinite(log_evidence):
            evidence[mode] = log_evidence + math.log(modes[mode, WEIGHT])
            if mode < count - 1 and evidence[mode] > evidence[best]:
                best = mode

    total = 0.0
    for mode in range(count - 1):
        probabilities[mode] = math.exp(evidence[mode] - evidence[best])
        total += probabilities[mode]
    for mode in range(count - 1):
        probabilities[mode] /= total
    _merge(means, covariances, probabilities, elements, covariance)

    unknown = -math.inf
    for mode in range(count - 1):
        factor = modes[mode, SENSOR_FACTOR]
        if mode == 0 or factor != 1.0:
            misfit, log_evidence, freedom = _unknown(
                means[best], points, systematic, factor, equations
            )
            log_evidence += math.log(modes[mode, WEIGHT]) if mode else 0.0
            unknown = max(unknown, log_evidence) + math.log1p(
                math.exp(-abs(unknown - log_evidence))
            )
            if factor == modes[best, SENSOR_FACTOR]:
                verdict[DISTANCE_SQUARED], verdict[FREEDOM] = chi2[best] - misfit, freedom
    verdict[LOG_RATIO] = evidence[best] + math.log(total) - unknown
    verdict[NEIGHBOUR_LOG_RATIO] = evidence[count - 1] - unknown


@kernel
def _write_prior(predicted: Floats, parts: Floats, mode: Floats, prior: Floats) -> None:
    for i in range(8):
        for j in range(8):
            prior[i, j] = 0.0
            for part in range(4):
                prior[i, j] += mode[part] * parts[part, i, j]

    # Osculating elements change along the orbit, so doubt along it is doubt about them too. The
    # carried part has that to first order already.
    state = np.empty(6)
    write_cartesian(predicted, state)
    radius_km = norm(vector_at(state))
    axis_km = (MU_KM3_S2 / predicted[MOTION] ** 2) ** (1 / 3)
    nearness = (EARTH_RADIUS_KM / radius_km) ** 2 * (axis_km / radius_km) ** 3
    along = prior[LONGITUDE, LONGITUDE]
    added = along - mode[CARRIED] * parts[CARRIED, LONGITUDE, LONGITUDE]
    variance = _OSCULATION**2 * (added + along**2) + _UNMAPPED_OSCULATION**2 * along
    variance = min(variance * nearness**2, (_OSCULATION * nearness) ** 2)
    prior[MOTION, MOTION] += variance * predicted[MOTION] ** 2
    for i in range(1, 5):
        prior[i, i] += variance * (0.5 if i < 3 else 0.02)


@kernel
def _iterate(
    predicted: Floats,
    lower: Floats,
    points: Floats,
    systematic: Floats,
    sensor_factor: float,
    equations: Floats,
    elements: Floats,
    covariance: Floats,
) -> tuple[float, float]:
    """Gauss-Newton from `elements` to the posterior. Return its χ² and the log of the evidence.

    The unknowns are ξ in elements = predicted + L ξ, whose prior is the unit Gaussian.
    """
    state, jacobian, by_elements = np.empty(6), np.empty((6, 6)), np.empty(6)
    triangle, row, shift = np.empty((8, 9)), np.empty(9), np.empty(8)
    chi2, measured = math.inf, 0
    for _ in range(_MAX_ITERATIONS):
        write_cartesian(elements, state)
        write_cartesian_jacobian(elements, jacobian)
        measured = write_equations(state, points, systematic, equations)
        start_from_unit_prior(triangle)
        chi2, before = 0.0, chi2
        for equation in equations:
            row[8] = equation[RESIDUAL] / sensor_factor
            if row[8] != 0.0:
                _write_product(equation, jacobian, 1.0 / sensor_factor, by_elements)
                _write_product(by_elements, lower, 1.0, row)
                for i in range(6):
                    row[8] += by_elements[i] * (elements[i] - predicted[i])
                chi2 += fold_row(triangle, row)
        back_substitute(triangle, shift)
        for i in range(8):
            elements[i] = predicted[i]
            for j in range(i + 1):
                elements[i] += lower[i, j] * shift[j]
        if not abs(chi2 - before) > _CONVERGED_CHI2 + 1e-3 * chi2:
            write_posterior(lower, triangle, covariance)
            return chi2, _log_evidence(chi2, triangle, measured, sensor_factor)
    return math.inf, -math.inf


@kernel
def _log_evidence(chi2: float, triangle: Floats, measured: int, sensor_factor: float) -> float:
    return -0.5 * chi2 - log_determinant(triangle) - measured * math.log(sensor_factor)


@kernel
def _write_product(vector: Floats, matrix: Floats, factor: float, product: Floats) -> None:
    """The first six entries of a row vector times the first six rows of a matrix."""
    for j in range(matrix.shape[1]):
        total = 0.0
        for i in range(6):
            total += vector[i] * matrix[i, j]
        product[j] = factor * total


@kernel
def _unknown(
    elements: Floats, points: Floats, systematic: Floats, sensor_factor: float, equations: Floats
) -> tuple[float, float, int]:
    """For a state known only roughly: χ², log evidence, and how many dimensions are measured."""
    state, triangle = np.empty(6), np.empty((6, 7))
    write_cartesian(elements, state)
    measured = write_equations(state, points, systematic, equations)
    position_km = _UNKNOWN_POSITION * norm(vector_at(state))
    velocity_km_s = _UNKNOWN_VELOCITY * norm(vector_at(state[3:]))
    start_from_unit_prior(triangle)
    chi2 = 0.0
    for equation in equations:
        for i in range(7):
            equation[i] *= (position_km if i < 3 else velocity_km_s if i < 6 else 1) / sensor_factor
        chi2 += fold_row(triangle, equation)
    lower, left = np.empty((6, 6)), np.empty((6, 6))
    start_from_unit_prior(lower)
    write_posterior(lower, triangle, left)
    freedom = 6.0
    for i in range(6):
        freedom -= left[i, i]
    rounded = int(freedom + 0.5) if freedom > 1.0 else 1
    return chi2, _log_evidence(chi2, triangle, measured, sensor_factor), rounded


@kernel
def _merge(
    means: Floats, covariances: Floats, probabilities: Floats, elements: Floats, covariance: Floats
) -> None:
    """One Gaussian with the mean and covariance of the mixture. The outputs start at zero."""
    total = 0.0
    for mode in range(len(probabilities)):
        if probabilities[mode] > _MERGED_ABOVE:
            total += probabilities[mode]
            for i in range(8):
                elements[i] += probabilities[mode] * means[mode, i]
    for i in range(8):
        elements[i] /= total
    for mode in range(len(probabilities)):
        if probabilities[mode] > _MERGED_ABOVE:
            for i in range(8):
                for j in range(8):
                    apart = (means[mode, i] - elements[i]) * (means[mode, j] - elements[j])
                    covariance[i, j] += (
                        probabilities[mode] / total * (covariances[mode, i, j] + apart)
                    )


@kernel
def _write_innovation(
    predicted: Floats,
    lower: Floats,
    points: Floats,
    systematic: Floats,
    equations: Floats,
    verdict: Floats,
) -> None:
    """Each observable's mean residual before the update, and the sigma expected of it."""
    state, jacobian, mean = np.empty(6), np.empty((6, 6)), np.empty(7)
    by_elements, by_shift = np.empty(6), np.empty((4, 8))
    write_cartesian(predicted, state)
    write_cartesian_jacobian(predicted, jacobian)
    write_raw_equations(state, points, equations)
    for k in range(4):
        information = 0.0
        for j in range(7):
            mean[j] = 0.0
        for i in range(len(points)):
            weight = points[i, SIGMAS + k] ** -2
            information += weight
            for j in range(7 if weight > 0.0 else 0):
                mean[j] += weight * equations[4 * i + k, j]
        _write_product(mean, jacobian, 1.0 / information, by_elements)
        _write_product(by_elements, lower, 1.0, by_shift[k])
        variance = 1.0 / information + systematic[k] ** 2
        for j in range(8):
            variance += by_shift[k, j] ** 2
        verdict[INNOVATION + k] = mean[RESIDUAL] / information
        verdict[INNOVATION_SIGMA + k] = math.sqrt(variance)
    for j in range(8):
        verdict[ANGLE_COVARIANCE] += by_shift[0, j] * by_shift[1, j]
