"""One mode's update: an iterated square-root information filter (SRIF; Bierman, 1977).

Equations and triangles have seven columns, and are `PADDED` so that a row is one vector operation.
"""

import math
from typing import NamedTuple

from skyledger.astro.elements import semi_major_axis_km, write_state_and_jacobian
from skyledger.astro.lanes import WIDTH as PADDED
from skyledger.astro.lanes import rows_of, spread
from skyledger.astro.vectors import norm, plus, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.estimation.linalg import back_substitute, fold_padded_rows, start_from_unit_prior
from skyledger.model.arrays import Floats
from skyledger.model.attributable import SIGMAS, SITE
from skyledger.model.orbit import MOTION
from skyledger.observations.residuals import RESIDUAL, write_equations

_MAX_ITERATIONS = 12
# What a tangent may leave out, at the solution and at the first guess. They are compared with
# `_left_out_sigmas`, a bound that lies far above the true error.
_NEGLIGIBLE_SIGMAS, _STARTING_SIGMAS = 2.0, 300.0
_PLAUSIBLE_CHI2 = 40.0
_CONVERGED_CHI2 = 0.05

MISFIT, _CURVATURE = range(2)


class Tangent(NamedTuple):
    """An attributable's equations, linear about some elements. Several priors can share it."""

    about: Floats
    """Six elements; NaN until it is first made."""
    triangle: Floats
    """[R | z], by the elements less `about`."""
    figures: Floats
    """The χ² that no orbit would remove, and about how many sigmas a step of one squared adds."""
    equations: Floats
    """Room for four rows at each point, as `write_equations` fills it."""
    rows: Floats
    """Room for as many padded ones."""


@kernel
def iterate(
    centre: Floats,
    lower: Floats,
    points: Floats,
    systematic: Floats,
    sensor_factor: float,
    tangent: Tangent,
    triangle: Floats,
    elements: Floats,
) -> float:
    """Go from the first guess in `elements` to the posterior; return its χ², infinite if none.

    The unknowns are ξ in elements = centre + L ξ, whose prior is the unit Gaussian. L is lower
    triangular, so only the first six are measured, and `triangle` receives their [R | z]. The
    tangent is made anew only where the one at hand is too far off. `lower` has padded rows.
    """
    rows, shift = local_array(6, PADDED), local_array(6)
    chi2, allowed_sigmas = math.inf, _STARTING_SIGMAS
    for _ in range(_MAX_ITERATIONS):
        if not _left_out_sigmas(tangent, elements) < allowed_sigmas:
            _linearise(elements, points, systematic, tangent)
        _write_whitened(tangent, centre, lower, 1.0 / sensor_factor, rows)
        start_from_unit_prior(triangle)
        distance_squared, before = fold_padded_rows(triangle, rows), chi2
        chi2 = distance_squared + tangent.figures[MISFIT] / sensor_factor**2
        back_substitute(triangle, shift)
        for i in range(6):
            elements[i] = centre[i]
            for j in range(i + 1):
                elements[i] += lower[i, j] * shift[j]
        if not math.isfinite(chi2):
            break
        # A mode that is far from fitting needs no exact answer.
        excess = max(distance_squared - _PLAUSIBLE_CHI2, 0.0)
        allowed_sigmas = (_NEGLIGIBLE_SIGMAS + math.sqrt(excess)) * sensor_factor
        steady = abs(chi2 - before) < _CONVERGED_CHI2 + 1e-3 * chi2 + 0.1 * excess
        if steady or _left_out_sigmas(tangent, elements) < allowed_sigmas:
            return float(chi2)
    return math.inf


@kernel
def _write_whitened(
    tangent: Tangent, centre: Floats, lower: Floats, weight: float, rows: Floats
) -> None:
    """The tangent's equations for ξ. Its triangle is upper and L is lower."""
    for i in range(6):
        partials, residual = spread(0.0), tangent.triangle[i, RESIDUAL]
        for k in range(i, 6):
            partials += tangent.triangle[i, k] * rows_of(lower)[k]
            residual += tangent.triangle[i, k] * (tangent.about[k] - centre[k])
        rows_of(rows)[i] = weight * partials
        rows[i, RESIDUAL] = weight * residual


@kernel
def _left_out_sigmas(tangent: Tangent, elements: Floats) -> float:
    """A bound on the tangent's error at these elements; NaN if there is no tangent."""
    step_squared = (elements[MOTION] / tangent.about[MOTION] - 1.0) ** 2
    for i in range(1, 6):
        step_squared += (elements[i] - tangent.about[i]) ** 2
    return float(step_squared * tangent.figures[_CURVATURE])


@kernel
def _linearise(elements: Floats, points: Floats, systematic: Floats, tangent: Tangent) -> None:
    state, jacobian = local_array(6), local_array(6, PADDED)
    jacobian.fill(0.0)
    write_state_and_jacobian(elements, state, jacobian)
    write_equations(state, points, systematic, tangent.equations)
    rows, steepness = tangent.rows[: write_measured_rows(tangent, points, jacobian, 1.0)], 0.0
    for k in range(len(rows)):
        for i in range(1, 6):
            steepness += rows[k, i] ** 2
    for i in range(6):
        tangent.about[i] = elements[i]
        rows_of(tangent.triangle)[i] = 0.0
    misfit = fold_padded_rows(tangent.triangle, rows)

    # The geometry bends over the range, and the orbit itself most sharply at perigee.
    axis_km = semi_major_axis_km(elements[MOTION])
    position = vector_at(state)
    range_km = norm(plus(position, -1.0, vector_at(points[0, SITE:])))
    bending = axis_km / range_km * max(axis_km / norm(position), 1.0) ** 2
    tangent.figures[MISFIT], tangent.figures[_CURVATURE] = misfit, math.sqrt(steepness) * bending


@kernel
def write_measured_rows(tangent: Tangent, points: Floats, jacobian: Floats, weight: float) -> int:
    """Change the unknowns of `tangent.equations` by a padded matrix, into `tangent.rows`.

    Equations of what was not measured are all zero, and are left out. Returns how many remain.
    """
    count = 0
    for k in range(len(tangent.equations)):
        equation, partials = tangent.equations[k], spread(0.0)
        if math.isfinite(points[k // 4, SIGMAS + k % 4]):
            for i in range(6):
                partials += equation[i] * rows_of(jacobian)[i]
            rows_of(tangent.rows)[count] = weight * partials
            tangent.rows[count, RESIDUAL] = weight * equation[RESIDUAL]
            count += 1
    return count


@kernel
def write_product(vector: Floats, matrix: Floats, factor: float, product: Floats) -> None:
    """The first six entries of a row vector times the leading six by six of a matrix."""
    for j in range(6):
        total = 0.0
        for i in range(6):
            total += vector[i] * matrix[i, j]
        product[j] = factor * total
