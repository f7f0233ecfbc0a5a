"""The boundary-value test of three tracklets (Pirovano and Armellin, 2019, §4, fig. 5).

Three ranges fix two Lambert arcs. They are one orbit only if the first arrives at the middle
tracklet with the velocity with which the second leaves it. The paper intersects boxes of states to
find such ranges. Here Gauss-Newton minimises that jump together with the misfit of all six rates.
"""

import math

from skyledger.astro.elements import write_cartesian, write_equinoctial
from skyledger.astro.kepler import angular_momentum_km2_s, precession, write_advanced
from skyledger.astro.vectors import Vector, dot, norm, plus, put, scaled, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.estimation.linalg import back_substitute, fold_row, start_from_unit_prior
from skyledger.linking.optical.admissible import POLE, TT_S, position_at, range_to_radius_km
from skyledger.linking.optical.boundary_value import lambert_arc
from skyledger.linking.optical.initial_value import model_errors_rad
from skyledger.model.arrays import Floats
from skyledger.model.attributable import AT_SIGMA_ANGLE

_ITERATIONS = 12
_NUDGE, _LONGEST_STEP, _SETTLED = 1e-7, 0.1, 1e-6  # of a range
_RESIDUALS = 12  # the rates of three tracklets, and the jump in velocity, each as a vector


@kernel
def meeting_misfit(three: Floats, tt_s: float, elements: Floats) -> float:
    """The least chi-squared, of six degrees of freedom, for three regions in order of time.

    `elements`, at `tt_s`, are the start and then the result. Where Lambert's problem is singular
    they stay as they are, and the misfit is NaN.
    """
    ranges_km, roots, state = local_array(3), local_array(2), local_array(6)
    moved, residuals = local_array(6), local_array(4, _RESIDUALS)
    for k in range(3):
        write_advanced(elements, three[k, TT_S] - tt_s, moved)
        write_cartesian(moved, state)
        ranges_km[k] = range_to_radius_km(three[k], norm(vector_at(state)))
    # An arc of whole turns has two branches. Take the pair of branches that fits best.
    least, best = math.inf, -1
    for branches in range(4):
        roots[0], roots[1] = 1.4 * (branches % 2) - 0.7, 1.4 * (branches // 2) - 0.7
        misfit = _write_residuals(three, elements, ranges_km, roots, residuals[3])[0]
        if misfit < least:
            least, best = misfit, branches
    if best < 0:
        return math.nan
    roots[0], roots[1] = 1.4 * (best % 2) - 0.7, 1.4 * (best // 2) - 0.7

    triangle, row, step = local_array(3, 4), local_array(4), local_array(3)
    for _ in range(_ITERATIONS):
        misfit, velocity = _write_residuals(three, elements, ranges_km, roots, residuals[3])
        if math.isnan(misfit):
            break
        if misfit <= least:
            least = misfit
            put(state, position_at(three[1], ranges_km[1]))
            put(state[3:], velocity)
        for k in range(3):
            ranges_km[k] *= 1.0 + _NUDGE
            _write_residuals(three, elements, ranges_km, roots, residuals[k])
            ranges_km[k] /= 1.0 + _NUDGE
        start_from_unit_prior(triangle)
        for i in range(_RESIDUALS):
            for k in range(3):
                row[k] = (residuals[k, i] - residuals[3, i]) / _NUDGE
            row[3] = -residuals[3, i]
            fold_row(triangle, row)
        back_substitute(triangle, step)
        length = max(abs(step[0]), abs(step[1]), abs(step[2]))
        if not length > _SETTLED:
            break
        for k in range(3):
            ranges_km[k] *= 1.0 + step[k] * min(_LONGEST_STEP / length, 1.0)
    write_equinoctial(state, moved)
    write_advanced(moved, tt_s - three[1, TT_S], elements)
    return least


@kernel
def _write_residuals(
    three: Floats, elements: Floats, ranges_km: Floats, roots: Floats, out: Floats
) -> tuple[float, Vector]:
    """Write the whitened residuals, and return their sum of squares and the middle velocity."""
    node, perigee = precession(angular_momentum_km2_s(elements), three[1, POLE + 2])
    velocity, jump, variance = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0
    for k in range(2):
        elapsed_s = three[k + 1, TT_S] - three[k, TT_S]
        swept_rad = elements[0] * elapsed_s
        guess = swept_rad, node * swept_rad, perigee * swept_rad
        rates, _, arriving, leaving = lambert_arc(
            three[k], three[k + 1], ranges_km[k], ranges_km[k + 1], guess, roots[k]
        )
        put(out[3 * k :], rates[0])
        put(out[3 * k + 3 :], rates[1])
        if k == 0:
            velocity = arriving
        else:
            jump = plus(velocity, -1.0, leaving)
        # An error at either end turns the velocity by its angle over the sine of the arc.
        start, end = (
            position_at(three[k], ranges_km[k]),
            position_at(three[k + 1], ranges_km[k + 1]),
        )
        sine_squared = 1.0 - dot(start, end) ** 2 / (dot(start, start) * dot(end, end))
        lag_rad = model_errors_rad(elements, elapsed_s)[1]
        angle_variance = 3.0 * three[1, AT_SIGMA_ANGLE] ** 2 + lag_rad**2
        variance += dot(arriving, arriving) * angle_variance / sine_squared
    put(out[9:], scaled(1.0 / math.sqrt(variance), jump))
    total = 0.0
    for value in out:
        total += value**2
    return total, velocity
