"""Initial-value linking (Pirovano and Armellin, 2019, §3): one orbit is carried to each tracklet.

The paper propagates and intersects Taylor maps (eqs. 9 and 10). This is Gauss-Newton on the
attributables, with the motion of `astro.kepler` and with what that leaves out added to the noise.
It is a coarse filter: the tree fits what passes with a better model.
"""

import math
from typing import NamedTuple

import numpy as np

from skyledger.astro.constants import EARTH_RADIUS_KM, LIGHT_KM_S, TIDAL_GRADIENT_PER_S2
from skyledger.astro.elements import (
    semi_major_axis_km,
    stepped,
    write_state_and_jacobian,
)
from skyledger.astro.kepler import angular_momentum_km2_s, oblateness, write_advanced
from skyledger.astro.vectors import cross, dot, plus, unit, vector_at
from skyledger.compiled import kernel
from skyledger.estimation.linalg import back_substitute, cholesky
from skyledger.linking.optical.admissible import TT_S
from skyledger.model.arrays import Floats, Ints
from skyledger.model.attributable import (
    AT_DIRECTION,
    AT_DIRECTION_RATE,
    AT_SIGMA_ANGLE,
    AT_SIGMA_ANGLE_RATE,
    AT_SITE,
)

_ITERATIONS = 10
_SETTLED = 0.5  # of chi-squared, still to be gained
_LONGEST_STEP = 0.15  # in eccentricity, and in ln n
_TIDE_PER_S2 = 0.39 * TIDAL_GRADIENT_PER_S2  # the secular part: 7e-5 radii a day on the ring
_SINKING_RAD_S2 = 1e-12  # of the mean motion, by drag, for a perigee at the height below
_SINKING_HEIGHT_KM, _SCALE_HEIGHT_KM = 200.0, 60.0


class Fit(NamedTuple):
    """A fit's inputs, results and scratch space, allocated once for many fits."""

    elements: Floats
    """The start, and then the result."""
    prior_mean: Floats
    prior_information: Floats
    triangle: Floats
    """The result's square-root information array, shape (6, 7)."""
    normal: Floats
    lower: Floats
    equations: Floats
    jacobian: Floats
    moved: Floats
    state: Floats

    @classmethod
    def blank(cls) -> "Fit":
        shapes = (6, 6, (6, 6), (6, 7), (7, 7), (7, 7), (4, 7), (6, 6), 6, 6)
        return cls(*(np.zeros(shape) for shape in shapes))


@kernel
def set_weak_prior(fit: Fit) -> None:
    """Set a prior about the start that only keeps an ill-determined fit from running away."""
    for i in range(6):
        fit.prior_mean[i] = fit.elements[i]
        for j in range(6):
            fit.prior_information[i, j] = 4.0 if i == j and i < 3 else 0.0
    fit.prior_information[0, 0] /= fit.elements[0] ** 2


@kernel
def model_errors_rad(elements: Floats, elapsed_s: float) -> tuple[float, float]:
    """What the motion leaves out, as seen from the Earth's centre: any way, and along the track."""
    n, eccentricity = elements[0], math.hypot(elements[1], elements[2])
    swept = min(n * abs(elapsed_s), 2.0)
    tide = _TIDE_PER_S2 / n * abs(elapsed_s)
    wobble = 0.25 * oblateness(angular_momentum_km2_s(elements)) * swept
    height_km = semi_major_axis_km(n) * (1.0 - eccentricity) - EARTH_RADIUS_KM
    air = math.exp(min((_SINKING_HEIGHT_KM - height_km) / _SCALE_HEIGHT_KM, 1.0))
    scatter = 0.5 * swept * (tide + wobble)
    return scatter, scatter + 0.5 * _SINKING_RAD_S2 * air * elapsed_s**2


@kernel
def converge(fit: Fit, regions: Floats, rows: Ints, tt_s: float, gate: float) -> float:
    """Fit the elements at `tt_s` to these rows and the prior. Returns chi-squared.

    Returns infinity as soon as it is plain that the result would be over `gate`.
    """
    elements, step = fit.elements, fit.moved
    for iteration in range(_ITERATIONS):
        chi_squared = linearise(fit, regions, rows, tt_s)
        back_substitute(fit.triangle, step)
        length = max(math.hypot(step[1], step[2]), abs(step[0]) / elements[0])
        # Chi-squared is a linear forecast, so a long step is given a wider gate.
        if not chi_squared < gate * (1.5 + 100.0 * length / (1 + iteration)):
            break
        for i in range(6):
            elements[i] += step[i] * min(_LONGEST_STEP / length, 1.0)
        if elements[1] ** 2 + elements[2] ** 2 > 0.92:
            break
        if fit.normal[6, 6] - chi_squared < _SETTLED or length < 1e-4 * iteration:
            return chi_squared if chi_squared < gate else math.inf
    return math.inf


@kernel
def linearise(fit: Fit, regions: Floats, rows: Ints, tt_s: float) -> float:
    """Write `fit.triangle` at the present elements. Returns chi-squared after a linear step."""
    _write_prior_equations(fit)
    for row in rows:
        _add_tracklet(fit, regions[row], regions[row, TT_S] - tt_s)
    cholesky(fit.normal, fit.lower)
    for i in range(6):
        for j in range(7):
            fit.triangle[i, j] = fit.lower[j, i]
    return float(fit.lower[6, 6] ** 2)


@kernel
def _write_prior_equations(fit: Fit) -> None:
    """Start the normal equations, whose seventh row and column are those of the residual."""
    fit.normal[6, 6] = 0.0
    for i in range(6):
        pull = 0.0
        for j in range(6):
            fit.normal[i, j] = fit.prior_information[i, j]
            pull += fit.prior_information[i, j] * (fit.prior_mean[j] - fit.elements[j])
        fit.normal[6, i] = pull
        fit.normal[6, 6] += pull * (fit.prior_mean[i] - fit.elements[i])


@kernel
def _add_tracklet(fit: Fit, region: Floats, elapsed_s: float) -> None:
    equations = fit.equations
    perigee_rad, node_rad = write_advanced(fit.elements, elapsed_s, fit.moved)
    scatter_rad, lag_rad = model_errors_rad(fit.elements, elapsed_s)
    _write_equations(fit, region, scatter_rad)

    # Whiten against the error along the track, which is of rank one (Sherman and Morrison).
    weight = 0.0
    for k in range(4):
        fit.state[k] = lag_rad * equations[k, 5]
        weight += fit.state[k] ** 2
    shrink = 1.0 / (1.0 + weight + math.sqrt(1.0 + weight))
    for j in range(7):
        along = 0.0
        for k in range(4):
            along += fit.state[k] * equations[k, j]
        for k in range(4):
            equations[k, j] -= shrink * along * fit.state[k]

    for j, angle_rad in ((1, perigee_rad), (3, node_rad)):
        sine, cosine = stepped(0.0, 1.0, angle_rad)
        for k in range(4):
            first, second = equations[k, j], equations[k, j + 1]
            equations[k, j] = cosine * first - sine * second
            equations[k, j + 1] = cosine * second + sine * first
    for k in range(4):
        equations[k, 0] += elapsed_s * equations[k, 5]
        for i in range(7):
            for j in range(i + 1):
                fit.normal[i, j] += equations[k, i] * equations[k, j]


@kernel
def _write_equations(fit: Fit, region: Floats, scatter_rad: float) -> None:
    """Write the whitened partials and residuals of two angles and their rates, for `fit.moved`.

    Angles are taken on the plane that touches the sky at the measured direction.
    """
    write_state_and_jacobian(fit.moved, fit.state, fit.jacobian)
    position, velocity = vector_at(fit.state), vector_at(fit.state[3:])
    direction, rate = vector_at(region[AT_DIRECTION:]), vector_at(region[AT_DIRECTION_RATE:])
    offset = plus(position, -1.0, vector_at(region[AT_SITE:]))
    range_km = dot(offset, direction)
    range_km = range_km if range_km > 0.0 else math.nan
    offset = plus(offset, -range_km / LIGHT_KM_S, velocity)
    motion = plus(velocity, -1.0, vector_at(region[AT_SITE + 3 :]))
    receding = dot(motion, direction) / range_km

    scatter_rad *= math.sqrt(dot(position, position)) / range_km
    angle_weight = 1.0 / math.sqrt(region[AT_SIGMA_ANGLE] ** 2 + scatter_rad**2)
    rate_weight = 1.0 / math.sqrt(
        region[AT_SIGMA_ANGLE_RATE] ** 2 + (scatter_rad * fit.moved[0]) ** 2
    )
    east = unit(cross((1e-9, 2e-9, 1.0), direction))
    for k, axis in enumerate((east, cross(direction, east))):
        angle = dot(offset, axis) / range_km
        angle_rate = dot(motion, axis) / range_km - angle * receding
        fit.equations[k, 6] = -angle * angle_weight
        fit.equations[2 + k, 6] = (dot(rate, axis) - angle_rate) * rate_weight
        square = plus(axis, -angle, direction)
        for j in range(6):
            shift = fit.jacobian[0, j], fit.jacobian[1, j], fit.jacobian[2, j]
            push = fit.jacobian[3, j], fit.jacobian[4, j], fit.jacobian[5, j]
            turn = dot(shift, square)
            speeding = dot(push, square) - turn * receding - angle_rate * dot(shift, direction)
            fit.equations[k, j] = turn / range_km * angle_weight
            fit.equations[2 + k, j] = speeding / range_km * rate_weight
