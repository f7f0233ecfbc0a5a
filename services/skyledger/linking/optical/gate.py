"""The cheap gates between orbits and further tracklets: plane, phase, then an iterated filter."""

import math
from typing import NamedTuple

import numpy as np

from skyledger.astro.analytic import TIDE_PER_S2
from skyledger.astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.astro.elements import orbit_axes, semi_major_axis_km
from skyledger.astro.kepler import (
    angular_momentum_km2_s,
    oblateness,
    precession,
    wrapped,
    write_advanced,
)
from skyledger.astro.vectors import dot, vector_at
from skyledger.compiled import in_parallel, kernel
from skyledger.linking.optical.admissible import (
    MOMENTA,
    TT_S,
    position_at,
    range_to_radius_km,
)
from skyledger.linking.optical.initial_value import Fit, converge, model_errors_rad
from skyledger.model.arrays import Floats, Ints
from skyledger.model.attributable import AT_DIRECTION, AT_DIRECTION_RATE, AT_SITE

_GATE = 25.0  # four degrees of freedom
_SIGMAS = 5.0
_MOST_TURNS = 3  # of doubt, either way
_MOST_PASSES = 24  # an orbit; one that lets in more says nothing


class Passes(NamedTuple):
    """Orbits and tracklets that passed, each with the orbit bent to meet its tracklet."""

    orbits: Ints
    rows: Ints
    elements: Floats


def bending(elements: Floats, covariance: Floats) -> Floats:
    """How far, in radii, a fit's valley bends away from the straight line of its covariance."""
    variances = (
        covariance[:, 0, 0] / elements[:, 0] ** 2 + covariance[:, 1, 1] + covariance[:, 2, 2]
    )
    result: Floats = 2.0 * variances
    return result


def gate(regions: Floats, rows: Ints, tt_s: Floats, elements: Floats, covariance: Floats) -> Passes:
    """Try osculating orbits (M, 6+) against these rows, allowing for bending and periodic terms."""
    units = np.ones((len(elements), 6))
    units[:, 0] = elements[:, 0]
    widened = covariance[:, :6, :6] / units[:, :, None] / units[:, None, :]
    orbits, periodic = np.array(elements[:, :6], order="C"), np.empty(len(elements))
    _write_periodic_sizes(orbits, periodic)
    widened += (bending(elements, covariance) ** 2 + periodic**2)[:, None, None] * np.eye(6)
    information = np.linalg.inv(widened) / units[:, :, None] / units[:, None, :]
    widened *= units[:, :, None] * units[:, None, :]
    candidates = regions[rows]

    def work(start: int, stop: int) -> Floats:
        out = np.empty((_MOST_PASSES * (stop - start), 8))
        part = slice(start, stop)
        given = tt_s[part], orbits[part], widened[part], information[part]
        passed = out[: _write_passes(candidates, *given, Fit.blank(), out)].copy()
        passed[:, 0] += start
        return passed

    found = np.concatenate([np.empty((0, 8)), *in_parallel(work, len(orbits), 256)])
    which = found[:, :2].astype(np.int64)
    return Passes(which[:, 0], rows[which[:, 1]], found[:, 2:])


@kernel
def _write_periodic_sizes(elements: Floats, out: Floats) -> None:
    """How far osculating elements stray from mean ones, by the Earth's shape and by tides."""
    for i in range(len(out)):
        tide = TIDE_PER_S2 / elements[i, 0] ** 2
        out[i] = oblateness(angular_momentum_km2_s(elements[i])) + tide


@kernel
def _write_passes(
    regions: Floats,
    tt_s: Floats,
    elements: Floats,
    covariances: Floats,
    information: Floats,
    fit: Fit,
    out: Floats,
) -> int:
    near, rows, count = np.empty(len(regions), np.int64), np.empty(1, np.int64), 0
    mean = fit.prior_mean
    for orbit in range(len(elements)):
        covariance, first = covariances[orbit], count
        for i in range(6):
            mean[i] = elements[orbit, i]
            for j in range(6):
                fit.prior_information[i, j] = information[orbit, i, j]
        for row in near[: _write_near(regions, tt_s[orbit], mean, covariance, near)]:
            rows[0], elapsed_s = row, regions[row, TT_S] - tt_s[orbit]
            lag_rad, variance = _phase_lag(regions[row], elapsed_s, mean, covariance, fit.moved)
            doubt = _SIGMAS * math.sqrt(variance) / (2.0 * math.pi) + 0.5
            turns = int(doubt) if doubt < _MOST_TURNS else _MOST_TURNS
            for turn in range(-turns, turns + 1):
                lead_rad = lag_rad + 2.0 * math.pi * turn
                if not lead_rad**2 < _SIGMAS**2 * variance or count - first == _MOST_PASSES:
                    continue
                for i in range(6):
                    lever = covariance[i, 5] + elapsed_s * covariance[i, 0]
                    fit.elements[i] = mean[i] + lever * lead_rad / variance
                chi_squared = converge(fit, regions, rows, tt_s[orbit], _GATE)
                out[count, 0], out[count, 1] = orbit, row
                for i in range(6):
                    out[count, 2 + i] = fit.elements[i]
                count += chi_squared < math.inf
    return count


@kernel
def _write_near(regions: Floats, tt_s: float, mean: Floats, covariance: Floats, near: Ints) -> int:
    """List the rows that lie and move in the orbit's plane, on the right side of the Earth."""
    n, axis_km, momentum = mean[0], semi_major_axis_km(mean[0]), angular_momentum_km2_s(mean)
    f, g, pole = orbit_axes(mean[3], mean[4])
    n_doubt = _SIGMAS * math.sqrt(covariance[0, 0])
    doubt = n_doubt / n + _SIGMAS * math.sqrt(covariance[1, 1] + covariance[2, 2]) + 1e-3
    reach = math.hypot(mean[1], mean[2]) + doubt
    tilt = 2.0 * _SIGMAS * math.sqrt(covariance[3, 3] + covariance[4, 4]) + 1e-3
    node, perigee = precession(momentum, pole[2])
    tilt_rate = n * abs(node) * math.sqrt(1.0 - pole[2] ** 2) + 2e-9
    far_km, speed = axis_km * (1.0 + reach), MU_KM3_S2 / momentum * (1.0 + reach)
    near_km = max(axis_km * (1.0 - reach) - EARTH_RADIUS_KM, 0.0)
    width_rad = 2.5 * reach + 1.6 * EARTH_RADIUS_KM / (near_km + EARTH_RADIUS_KM)
    count = 0
    for row in range(len(regions)):
        elapsed_s = regions[row, TT_S] - tt_s
        if regions[row, MOMENTA] > momentum * (1.0 + doubt):
            continue
        slack = tilt + tilt_rate * abs(elapsed_s)
        direction = _column(regions, row, AT_DIRECTION)
        height_km, slope = dot(_column(regions, row, AT_SITE), pole), dot(direction, pole)
        if _least(height_km, slope, near_km, far_km) > slack * far_km:
            continue
        rise = dot(_column(regions, row, AT_SITE + 3), pole)
        rise_slope = dot(_column(regions, row, AT_DIRECTION_RATE), pole)
        timed = math.isfinite(regions[row, MOMENTA])
        allowed = (slack + abs(slope) * (reach + 0.3) + 0.01) * speed
        if timed and _least(rise, rise_slope, near_km, far_km) > allowed:
            continue
        longitude = mean[5] + n * (1.0 + node + perigee) * elapsed_s
        lag_rad = wrapped(math.atan2(dot(direction, g), dot(direction, f)) - longitude)
        if abs(lag_rad) < width_rad + n_doubt * abs(elapsed_s):
            near[count] = row
            count += 1
    return count


@kernel
def _column(regions: Floats, row: int, column: int) -> tuple[float, float, float]:
    return regions[row, column], regions[row, column + 1], regions[row, column + 2]


@kernel
def _least(value: float, slope: float, low: float, high: float) -> float:
    """Of |value + slope · x| between two x."""
    first, last = value + slope * low, value + slope * high
    return 0.0 if first * last <= 0.0 else min(abs(first), abs(last))


@kernel
def _phase_lag(
    region: Floats, elapsed_s: float, mean: Floats, covariance: Floats, moved: Floats
) -> tuple[float, float]:
    """The mean longitude where the line of sight meets the orbit, less the predicted one, and the
    variance of that."""
    write_advanced(mean, elapsed_s, moved)
    h, k = moved[1], moved[2]
    f, g, _ = orbit_axes(moved[3], moved[4])
    axis_km, root = semi_major_axis_km(moved[0]), math.sqrt(1.0 - h * h - k * k)
    position, true_rad, e_cosine = vector_at(region[AT_DIRECTION:]), 0.0, 0.0
    for _ in range(4):
        true_rad = math.atan2(dot(position, g), dot(position, f))
        e_cosine = k * math.cos(true_rad) + h * math.sin(true_rad)
        radius_km = axis_km * root**2 / (1.0 + e_cosine)
        position = position_at(region, range_to_radius_km(region, radius_km))
    e_sine = k * math.sin(true_rad) - h * math.cos(true_rad)
    centre_rad = 2.0 * math.atan(e_sine / (1.0 + root + e_cosine)) + root * e_sine / (1 + e_cosine)

    along = covariance[5, 5] + elapsed_s * (2.0 * covariance[0, 5] + elapsed_s * covariance[0, 0])
    shape = covariance[1, 1] + covariance[2, 2] + covariance[0, 0] / mean[0] ** 2
    _, model_rad = model_errors_rad(mean, elapsed_s)
    nearness = (EARTH_RADIUS_KM / axis_km) ** 2  # the loop above converges slowly in a low orbit
    variance = along + (9.0 * shape + (1e-3 + 0.02 * nearness) ** 2) / root**6 + model_rad**2
    return wrapped(true_rad - centre_rad - moved[5]), float(variance)
