"""An attributable's residuals and their partials, for a state at its epoch."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from skyledger.astro.constants import EARTH_RADIUS_KM, J2, MU_KM3_S2, TIDAL_GRADIENT_PER_S2
from skyledger.astro.lanes import WIDTH, Lanes, Rows, new_rows, rows_of
from skyledger.astro.measurements import sight
from skyledger.astro.vectors import Vector, cross, dot, norm, plus, put, scaled, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.model import attributable as column
from skyledger.model.arrays import Floats, Ints, stacked
from skyledger.model.attributable import Attributable

RESIDUAL = 6
"""An equation is six partials by the GCRF state at the epoch, then measured less predicted."""

TIMING = 4
"""Where a row of `Packed.systematic` holds the sigma of the shared timing error."""

WIDEST_EQUATION = 32
_IDENTITY = np.eye(6, WIDTH)
_STEP_RAD = 0.03  # the short arc's longest step, in orbital angle
_TESSERAL_KM_S2 = 2e-7  # gravity beyond J2 at the Earth's surface, which the short arc omits


class Packed(NamedTuple):
    """Attributables as arrays; number i owns ``points[first[i]:first[i + 1]]``."""

    tt_s: Floats
    first: Ints
    points: Floats
    systematic: Floats
    """Shape (N, 5): `Attributable.systematic`, then `Attributable.sigma_time_s`."""


def pack(attributables: Sequence[Attributable]) -> Packed:
    points = [attributable.points for attributable in attributables]
    systematic = np.empty((len(attributables), TIMING + 1))
    systematic[:, :TIMING] = stacked([a.systematic for a in attributables], TIMING)
    systematic[:, TIMING] = [attributable.sigma_time_s for attributable in attributables]
    return Packed(
        np.array([attributable.tt_s for attributable in attributables], dtype=np.float64),
        np.fromiter(accumulate(map(len, points), initial=0), np.int64, len(points) + 1),
        stacked(points, column.POINT_WIDTH),
        systematic,
    )


@kernel
def write_equations(state: Floats, points: Floats, systematic: Floats, equations: Floats) -> int:
    """Write whitened equations, so that their errors are independent and of unit variance.

    `equations` has at least four rows of seven for each point: row 4i + k is observable k at point
    i, and all zero if it was not measured. Returns the number of those that were.
    """
    write_raw_equations(state, points, equations)
    measured = whiten(points, systematic, norm(vector_at(state)), equations)
    if len(systematic) > TIMING and systematic[TIMING] > 0.0:
        whiten_timing(state, points, systematic[TIMING], equations)
    return measured


@kernel
def write_raw_equations(state: Floats, points: Floats, equations: Floats) -> None:
    """Like `write_equations`, in rad, km and km/s; NaN where not measured."""
    moved, transition = local_array(6), new_rows(6)
    for i in range(len(points)):
        point = points[i]
        site = point[column.SITE : column.SITE + 6]
        _integrate(state, point[column.OFFSET_S], moved, transition)
        x, y, z, range_km, range_rate_km_s = sight(moved, site)
        predicted, measured = (x, y, z), vector_at(point[column.DIRECTION :])

        # Angle residuals are stereographic coordinates about the measured direction. These do not
        # wrap, have no pole, and are not small for an object on the opposite side of the sky.
        stretch = 2.0 / (1.0 + dot(predicted, measured))
        axis = vector_at(point[column.AXIS :])
        for k in range(2):
            offset = stretch * dot(axis, predicted)
            turn = plus(axis, -0.5 * offset, measured)
            turn = scaled(stretch / range_km, plus(turn, -dot(turn, predicted), predicted))
            _write_equation(_times(turn, transition), -offset, equations[4 * i + k])
            axis = cross(measured, axis)

        miss_km = point[column.RANGE_KM] - range_km
        _write_equation(_times(predicted, transition), miss_km, equations[4 * i + 2])
        relative = plus(vector_at(moved[3:]), -1.0, vector_at(site[3:]))
        sweep = scaled(1.0 / range_km, plus(relative, -range_rate_km_s, predicted))
        miss_km_s = point[column.RANGE_RATE_KM_S] - range_rate_km_s
        partials = _times(sweep, transition) + _times(predicted, transition[3:])
        _write_equation(partials, miss_km_s, equations[4 * i + 3])


@kernel
def whiten(points: Floats, systematic: Floats, radius_km: float, equations: Floats) -> int:
    """Whiten raw equations, up to `WIDEST_EQUATION` wide, in place. Return how many were measured.

    An observable's covariance is diag(σᵢ²) + s²·11ᵀ, where s is the error common to the pass. Its
    inverse square root subtracts 1 − (1 + s²·Σσᵢ⁻²)^−½ of the weighted mean, then divides by σᵢ.
    """
    neglected_km_s2 = _TESSERAL_KM_S2 * (EARTH_RADIUS_KM / radius_km) ** 4
    neglected_km_s2 += TIDAL_GRADIENT_PER_S2 * radius_km
    sums, width, measured = local_array(WIDEST_EQUATION), equations.shape[1], 0
    for k in range(4):
        lever_km = max(radius_km - EARTH_RADIUS_KM, 200.0) if k < 2 else 1.0
        information = 0.0
        for i in range(len(points)):
            weight = 1.0 / _variance(points[i], k, neglected_km_s2 / lever_km)
            for j in range(width if weight > 0.0 else 0):
                sums[j] = weight * equations[4 * i + k, j] + (sums[j] if information else 0.0)
            information += weight
            measured += weight > 0.0
        if not information > 0.0:
            for i in range(len(points)):
                equations[4 * i + k].fill(0.0)
            continue
        share = (1.0 - 1.0 / math.sqrt(1.0 + systematic[k] ** 2 * information)) / information
        for i in range(len(points)):
            weight = 1.0 / math.sqrt(_variance(points[i], k, neglected_km_s2 / lever_km))
            for j in range(width):
                whitened = weight * (equations[4 * i + k, j] - share * sums[j])
                equations[4 * i + k, j] = whitened if weight > 0.0 else 0.0
    return measured


@kernel
def _variance(point: Floats, k: int, neglected: float) -> float:
    """Of observable k, with the drift that a neglected acceleration causes since the epoch."""
    offset_s = point[column.OFFSET_S]
    drift = neglected * (offset_s if k == 3 else 0.5 * offset_s**2)
    return float(point[column.SIGMAS + k] ** 2 + drift**2)


@kernel
def whiten_timing(state: Floats, points: Floats, sigma_time_s: float, equations: Floats) -> None:
    """Allow for a timing error that the points share, in equations that `whiten` has been through.

    The error moves all observables along the predicted motion u, so their covariance is I + u·uᵀ.
    Its inverse square root subtracts 1 − (1 + uᵀu)^−½ of the part along u.
    """
    along, length_squared = local_array(WIDEST_EQUATION), 0.0
    along.fill(0.0)
    pull = oblate_gravity(vector_at(state))
    for row in range(4 * len(points)):
        motion = sigma_time_s * time_partial(state, pull, points[row // 4], equations[row])
        length_squared += motion**2
        for j in range(equations.shape[1] if motion else 0):
            along[j] += motion * equations[row, j]
    root = math.sqrt(1.0 + length_squared)
    for row in range(4 * len(points)):
        motion = sigma_time_s * time_partial(state, pull, points[row // 4], equations[row])
        for j in range(equations.shape[1] if motion else 0):
            equations[row, j] -= motion * along[j] / (root * (root + 1.0))


@kernel
def time_partial(state: Floats, pull: Vector, point: Floats, equation: Floats) -> float:
    """How fast the predicted value of an equation changes, as object and sensor move.

    `pull` is the `oblate_gravity` on the state.
    """
    relative = plus(vector_at(state[3:]), -1.0, vector_at(point[column.SITE + 3 :]))
    return dot(vector_at(equation), relative) + dot(vector_at(equation[3:]), pull)


@kernel
def _times(vector: Vector, rows: Rows) -> Lanes:
    """A row vector times the first three rows of a matrix."""
    return dot(vector, (rows[0], rows[1], rows[2]))


@kernel
def _write_equation(partials: Lanes, residual: float, equation: Floats) -> None:
    row = new_rows(1)
    row[0] = partials
    for j in range(6):
        equation[j] = row[0, j]
    equation[RESIDUAL] = residual


@kernel
def follow_short_arc(state: Floats, elapsed_s: float, moved: Floats, transition: Floats) -> None:
    """Runge-Kutta-Nyström under J2. The transition matrix is that of the central field."""
    rows = new_rows(6)
    _integrate(state, elapsed_s, moved, rows)
    for i in range(6):
        for j in range(6):
            transition[i, j] = rows[i, j]


@kernel
def _integrate(state: Floats, elapsed_s: float, moved: Floats, transition: Rows) -> None:
    """`follow_short_arc`, with each row of the transition matrix in one `Lanes`."""
    position, velocity = vector_at(state), vector_at(state[3:])
    for i in range(6):
        transition[i] = rows_of(_IDENTITY)[i]
    turn_rad = abs(elapsed_s) * math.sqrt(MU_KM3_S2 / norm(position) ** 3)
    steps = 1 + int(turn_rad / _STEP_RAD) if turn_rad < 100.0 else 1
    step_s = elapsed_s / steps
    for _ in range(steps):
        early = oblate_gravity(position)
        halfway = plus(plus(position, step_s / 2, velocity), step_s**2 / 8, early)
        middle = oblate_gravity(halfway)
        coasted = plus(position, step_s, velocity)
        late = oblate_gravity(plus(coasted, step_s**2 / 2, middle))
        position = plus(coasted, step_s**2 / 6, plus(early, 2.0, middle))
        velocity = plus(velocity, step_s / 6, plus(plus(early, 4.0, middle), 1.0, late))
        _drift_and_kick(transition, halfway, step_s)
    put(moved, position)
    put(moved[3:], velocity)


@kernel
def _drift_and_kick(transition: Rows, halfway_km: Vector, step_s: float) -> None:
    radius_squared = dot(halfway_km, halfway_km)
    kick = step_s * MU_KM3_S2 / (radius_squared * math.sqrt(radius_squared))
    for k in range(3):
        transition[k] += 0.5 * step_s * transition[k + 3]
    outward = 3.0 / radius_squared * _times(halfway_km, transition)
    for k in range(3):
        transition[k + 3] += kick * (outward * halfway_km[k] - transition[k])
        transition[k] += 0.5 * step_s * transition[k + 3]


@kernel
def oblate_gravity(position_km: Vector) -> Vector:
    """The pull of the central term and J2, in km/s²."""
    x, y, z = position_km
    radius_squared = dot(position_km, position_km)
    central = -MU_KM3_S2 / (radius_squared * math.sqrt(radius_squared))
    oblate = 1.5 * J2 * EARTH_RADIUS_KM**2 / radius_squared
    level = central * (1.0 + oblate * (1.0 - 5.0 * z * z / radius_squared))
    return level * x, level * y, (level + 2.0 * central * oblate) * z
