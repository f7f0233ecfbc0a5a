"""Square-root linear algebra for small matrices, as plain loops."""

import math

from skyledger.astro.lanes import new_rows, rows_of
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats

_SMALLEST_PIVOT = 1e-14  # of the diagonal entry; below this only rounding is left


@kernel
def cholesky(matrix: Floats, lower: Floats) -> int:
    """Write L with L Lᵀ = matrix. Return how many pivots had to be raised to stay positive."""
    repairs = 0
    for j in range(len(matrix)):
        rest = matrix[j, j]
        for k in range(j):
            rest -= lower[j, k] * lower[j, k]
        floor = _SMALLEST_PIVOT * abs(matrix[j, j]) + 1e-300
        repairs += rest < floor and matrix[j, j] != 0.0
        pivot = lower[j, j] = math.sqrt(floor if rest < floor else rest)
        for i in range(j + 1, len(matrix)):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j], lower[j, i] = rest / pivot, 0.0
    return repairs


@kernel
def fold_row(triangle: Floats, row: Floats) -> float:
    """Rotate one equation into the square-root information array [R | z], shape (n, n + 1).

    `row` holds n partials and a residual, and is overwritten. Returns what the equation adds to
    the least sum of squares.
    """
    n = len(triangle)
    for i in range(n):
        if row[i] != 0.0:
            length = math.sqrt(triangle[i, i] ** 2 + row[i] ** 2)
            cos, sin = triangle[i, i] / length, row[i] / length
            for j in range(i, n + 1):
                triangle[i, j], row[j] = (
                    cos * triangle[i, j] + sin * row[j],
                    cos * row[j] - sin * triangle[i, j],
                )
    return float(row[n] ** 2)


@kernel
def fold_rows(triangle: Floats, rows: Floats) -> float:
    """Like `fold_row` for several equations at once, by one Householder reflection a column."""
    n = len(triangle)
    for i in range(n):
        below = 0.0
        for k in range(len(rows)):
            below += rows[k, i] ** 2
        if below == 0.0:
            continue
        # The diagonal is never negative, so the reflector's first entry suffers no cancellation.
        length = math.sqrt(triangle[i, i] ** 2 + below)
        first = triangle[i, i] + length
        scale, triangle[i, i] = 1.0 / (length * first), length
        for j in range(i + 1, n + 1):
            along = first * triangle[i, j]
            for k in range(len(rows)):
                along += rows[k, i] * rows[k, j]
            along *= scale
            triangle[i, j] = along * first - triangle[i, j]
            for k in range(len(rows)):
                rows[k, j] -= along * rows[k, i]
    left = 0.0
    for k in range(len(rows)):
        left += rows[k, n] ** 2
    return left


@kernel
def fold_padded_rows(triangle: Floats, rows: Floats) -> float:
    """`fold_rows` for six unknowns, with each row of both arrays padded to one `Lanes`.

    Rounding errors are left below the diagonal, in place of zeros.
    """
    upper, equations, products = rows_of(triangle), rows_of(rows), new_rows(1)
    for i in range(6):
        products[0] = 0.0
        for k in range(len(rows)):
            products[0] += rows[k, i] * equations[k]
        below = products[0, i]
        if below == 0.0:
            continue
        length = math.sqrt(triangle[i, i] ** 2 + below)
        first = triangle[i, i] + length
        along = (first * upper[i] + products[0]) * (1.0 / (length * first))
        upper[i] = along * first - upper[i]
        for k in range(len(rows)):
            equations[k] -= along * rows[k, i]
    left = 0.0
    for k in range(len(rows)):
        left += rows[k, 6] ** 2
    return left


@kernel
def back_substitute(triangle: Floats, solution: Floats) -> None:
    """Solve R x = z for the array [R | z]."""
    n = len(triangle)
    for i in range(n - 1, -1, -1):
        rest = triangle[i, n]
        for j in range(i + 1, n):
            rest -= triangle[i, j] * solution[j]
        solution[i] = rest / triangle[i, i]


@kernel
def start_from_unit_prior(triangle: Floats) -> None:
    """Set [R | z] to [I | 0]."""
    for i in range(triangle.shape[0]):
        for j in range(triangle.shape[1]):
            triangle[i, j] = 1.0 if i == j else 0.0


@kernel
def log_determinant(triangle: Floats) -> float:
    """Of R."""
    product = 1.0
    for i in range(len(triangle)):
        product *= triangle[i, i]
    return math.log(product)


@kernel
def write_posterior(lower: Floats, triangle: Floats, covariance: Floats) -> None:
    """Write (L R⁻¹)(L R⁻¹)ᵀ, which rounding cannot make indefinite. `lower` is overwritten.

    R may be smaller than L, and is then the identity beyond its size.
    """
    n = len(lower)
    for j in range(len(triangle)):
        inverse = 1.0 / triangle[j, j]
        for i in range(n):
            rest = lower[i, j]
            for k in range(j):
                rest -= lower[i, k] * triangle[k, j]
            lower[i, j] = rest * inverse
    for i in range(n):
        for j in range(i + 1):
            total = 0.0
            for k in range(len(triangle)):
                total += lower[i, k] * lower[j, k]
            for k in range(len(triangle), j + 1):
                total += lower[i, k] * lower[j, k]
            covariance[i, j] = covariance[j, i] = total
