"""Three-vectors for kernels, as tuples: they live in registers and allocate nothing.

Their components are floats, or else `lanes.Lanes`.
"""

import math

# A kernel that also takes lanes names their type in its cache. Were that the first mention, numba
# would learn their arithmetic in the middle of compiling something else, and fail.
from skyledger.astro import lanes  # noqa: F401
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats

Vector = tuple[float, float, float]


@kernel
def vector_at(values: Floats) -> Vector:
    """The first three entries."""
    return values[0], values[1], values[2]


@kernel
def put(out: Floats, a: Vector) -> None:
    """Write the first three entries."""
    out[0], out[1], out[2] = a


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def norm(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def scaled(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@kernel
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor · b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def unit(a: Vector) -> Vector:
    return scaled(1.0 / norm(a), a)


@kernel
def rotated(matrix: Floats, a: Vector) -> Vector:
    """Multiply by the matrix whose rows are the first nine entries."""
    return (
        matrix[0] * a[0] + matrix[1] * a[1] + matrix[2] * a[2],
        matrix[3] * a[0] + matrix[4] * a[1] + matrix[5] * a[2],
        matrix[6] * a[0] + matrix[7] * a[1] + matrix[8] * a[2],
    )


@kernel
def turned(a: Vector, angle_rad: float) -> Vector:
    """Turn anticlockwise about the z axis."""
    cosine, sine = math.cos(angle_rad), math.sin(angle_rad)
    return cosine * a[0] - sine * a[1], sine * a[0] + cosine * a[1], a[2]
