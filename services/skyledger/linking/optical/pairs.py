"""The orbits that join a tracklet to each of its partners (Pirovano and Armellin, 2019)."""

import math

import numpy as np

from skyledger.astro.elements import write_equinoctial, write_state_and_jacobian
from skyledger.astro.kepler import write_advanced
from skyledger.astro.vectors import dot, plus, put, vector_at
from skyledger.compiled import allocating_kernel, kernel, local_array
from skyledger.estimation.linalg import log_determinant, start_from_unit_prior, write_posterior
from skyledger.linking.optical.admissible import (
    CROWDING,
    RANGES_KM,
    TT_S,
    Bounds,
    admits_estimate,
    position_at,
    range_rate_interval,
    velocity_at,
)
from skyledger.linking.optical.boundary_value import search_ranges, turn_counts
from skyledger.linking.optical.initial_value import Fit, converge, model_errors_rad, set_weak_prior
from skyledger.linking.population import log_element_density
from skyledger.model.arrays import Floats, Ints
from skyledger.model.attributable import AT_DIRECTION, AT_SIGMA_ANGLE, AT_SITE

# Columns of a table of pairs. All is at the epoch of the tracklet that they share.
PARTNER = 0
LOG_ODDS = 1
ELEMENTS = 2  # six
RANGING = 8  # range and range-rate
RANGING_COVARIANCE = 10  # three: of range, the cross term, of range-rate
WIDTH = 13

_CELLS_IN_RANGE, _CELLS_IN_RATE = 24, 7  # starts of the initial-value method
_MOST_STARTS = _CELLS_IN_RANGE * _CELLS_IN_RATE


def pair_orbits(
    regions: Floats, row: int, partners: Ints, bounds: Bounds, lambert: bool
) -> tuple[Floats, int]:
    """The table of pairs, by the boundary-value search or else from a grid over the region.

    Also returns how many counts of revolutions were left untried.
    """
    pairs = np.empty((_MOST_STARTS * len(partners), WIDTH))
    count, untried = _write_pairs(regions, row, partners, bounds, lambert, Fit.blank(), pairs)
    return pairs[:count], untried


@kernel
def log_odds(
    fit: Fit, regions: Floats, rows: Ints, chi_squared: float, bounds: Bounds, covariance: Floats
) -> float:
    """The log odds of the set just fitted, or -∞ if out of bounds. Writes the covariance."""
    elements = fit.elements
    identity = local_array(6, 6)
    start_from_unit_prior(identity)
    write_posterior(identity, fit.triangle, covariance)
    if not admits_estimate(bounds, elements, covariance):
        return -math.inf
    total = log_element_density(elements, covariance) - log_determinant(fit.triangle)
    for row in rows:
        region = regions[row]
        scatter_rad, lag_rad = model_errors_rad(elements, region[TT_S] - regions[rows[0], TT_S])
        variance = region[AT_SIGMA_ANGLE] ** 2 + scatter_rad**2
        area = 2.0 * math.pi * math.sqrt(variance * (variance + lag_rad**2))
        total -= math.log(area * region[CROWDING])
    return total + 3.0 * math.log(2.0 * math.pi) - 0.5 * chi_squared


@allocating_kernel
def _write_pairs(
    regions: Floats, row: int, partners: Ints, bounds: Bounds, lambert: bool, fit: Fit, out: Floats
) -> tuple[int, int]:
    own, rows, covariance = regions[row], np.empty(2, np.int64), np.empty((6, 6))
    rows[0], count, untried = row, 0, 0
    for partner in partners:
        other, rows[1], first = regions[partner], partner, count
        early, late = (other, own) if other[TT_S] < own[TT_S] else (own, other)
        fewest, most, omitted = turn_counts(early, late) if lambert else (0, _MOST_STARTS, 0)
        untried += omitted
        for start in range(fewest, most):
            if not lambert:
                _write_cell_centre(own, start, bounds, fit.state)
            elif not search_ranges(early, late, start, bounds.gates[2], fit.state):
                continue
            write_equinoctial(fit.state, fit.moved)
            write_advanced(fit.moved, own[TT_S] - late[TT_S] if lambert else 0.0, fit.elements)
            if math.isnan(fit.elements[5]):
                continue
            set_weak_prior(fit)
            chi_squared = converge(fit, regions, rows, own[TT_S], bounds.gates[2])
            if chi_squared == math.inf:
                continue
            odds = log_odds(fit, regions, rows, chi_squared, bounds, covariance)
            out[count, PARTNER], out[count, LOG_ODDS] = partner, odds
            _write_ranging(fit, own, covariance, out[count])
            repeated = False
            for earlier in range(first, count):
                repeated |= ranging_distance_squared(out[earlier], out[count]) < 1.0
            count += odds > -math.inf and not repeated
    return count, untried


@kernel
def _write_cell_centre(region: Floats, cell: int, bounds: Bounds, state: Floats) -> None:
    """The state at the centre of one cell of a grid over the admissible region."""
    node, part = divmod(cell, _CELLS_IN_RATE)
    near_km, far_km = region[RANGES_KM], region[RANGES_KM + 1]
    range_km = near_km + (far_km - near_km) * (node + 0.5) / _CELLS_IN_RANGE
    centre, half_width = range_rate_interval(region, range_km, bounds)
    range_rate_km_s = centre + half_width * ((2 * part + 1) / _CELLS_IN_RATE - 1.0)
    put(state, position_at(region, range_km))
    put(state[3:], velocity_at(region, range_km, range_rate_km_s))


@kernel
def _write_ranging(fit: Fit, region: Floats, covariance: Floats, pair: Floats) -> None:
    """Project the orbit just fitted onto the plane of the admissible region."""
    write_state_and_jacobian(fit.elements, fit.state, fit.jacobian)
    direction, partials = vector_at(region[AT_DIRECTION:]), fit.equations
    for k in range(2):
        relative = plus(vector_at(fit.state[3 * k :]), -1.0, vector_at(region[AT_SITE + 3 * k :]))
        pair[RANGING + k] = dot(relative, direction)
        for j in range(6):
            column = fit.jacobian[3 * k, j], fit.jacobian[3 * k + 1, j], fit.jacobian[3 * k + 2, j]
            partials[k, j] = dot(column, direction)
    for k in range(3):
        pair[RANGING_COVARIANCE + k] = 0.0
        for i in range(6):
            pair[ELEMENTS + i] = fit.elements[i]
            for j in range(6):
                product = partials[k // 2, i] * covariance[i, j] * partials[(k + 1) // 2, j]
                pair[RANGING_COVARIANCE + k] += product


@kernel
def ranging_distance_squared(first: Floats, second: Floats) -> float:
    """Mahalanobis, between two pairs on the plane of range and range-rate."""
    x, y = first[RANGING] - second[RANGING], first[RANGING + 1] - second[RANGING + 1]
    xx = first[RANGING_COVARIANCE] + second[RANGING_COVARIANCE]
    xy = first[RANGING_COVARIANCE + 1] + second[RANGING_COVARIANCE + 1]
    yy = first[RANGING_COVARIANCE + 2] + second[RANGING_COVARIANCE + 2]
    xy *= 0.99  # the ellipses are long, thin and a little bent
    return float((yy * x * x - 2.0 * xy * x * y + xx * y * y) / (xx * yy - xy * xy))
