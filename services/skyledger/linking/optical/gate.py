"""The gates between orbits and tracklets that have none: plane, phase, then an iterated filter."""

import math

import numpy as np

from skyledger.astro.analytic import mean_elements
from skyledger.astro.constants import EARTH_RADIUS_KM, J2, MU_KM3_S2, TIDAL_GRADIENT_PER_S2
from skyledger.astro.elements import orbit_axes, semi_major_axes_km, semi_major_axis_km
from skyledger.astro.kepler import angular_momentum_km2_s, precession, wrapped, write_advanced
from skyledger.astro.vectors import dot, norm, vector_at
from skyledger.compiled import allocating_kernel, in_parallel, kernel
from skyledger.linking.hypotheses import Extensions, Hypotheses
from skyledger.linking.optical.admissible import (
    MOMENTA,
    TT_S,
    Bounds,
    position_at,
    range_to_radius_km,
)
from skyledger.linking.optical.initial_value import Fit, converge, model_errors_rad
from skyledger.model.arrays import Floats, Ints
from skyledger.model.attributable import AT_DIRECTION, AT_DIRECTION_RATE, AT_SITE
from skyledger.model.budgets import note_exhausted

_MOST_TURNS = 3  # counts of revolutions on each side of the likeliest
_MOST_PASSES = 24  # tracklets for one orbit: those that fit it best


def bending(orbits: Hypotheses) -> Floats:
    """How far, in radii, each fit's confidence region curves away from its covariance ellipsoid."""
    n, h, k = np.einsum("nii->in", orbits.covariance)[:3]
    return np.asarray(2.0 * (n / orbits.elements[:, 0] ** 2 + h + k))


def gate(regions: Floats, rows: Ints, orbits: Hypotheses, bounds: Bounds) -> Extensions:
    """Try the orbits against these rows, allowing for bending and for periodic terms."""
    elements = np.array(orbits.elements[:, :6], order="C")
    elements[:, 0] = mean_elements(orbits.tt_s, orbits.elements)[0][:, 0]
    n, h, k = elements[:, :3].T
    latus_km = np.maximum(semi_major_axes_km(n) * (1 - h * h - k * k), EARTH_RADIUS_KM)
    periodic = J2 * (EARTH_RADIUS_KM / latus_km) ** 2 + 4 / 3 * TIDAL_GRADIENT_PER_S2 / n**2
    units = np.column_stack([n, np.ones((len(n), 5))])
    units = units[:, :, None] * units[:, None, :]
    widened = orbits.covariance[:, :6, :6] / units
    widened += (bending(orbits) ** 2 + periodic**2)[:, None, None] * np.eye(6)
    given = orbits.tt_s, elements, widened * units, np.linalg.inv(widened) / units
    candidates = regions[rows]

    def work(start: int, stop: int) -> tuple[Floats, int]:
        out = np.empty((_MOST_PASSES * (stop - start), 9))
        tt_s, means, covariances, information = (column[start:stop] for column in given)
        count, left_out = _write_passes(
            candidates, tt_s, means, covariances, information, bounds, Fit.blank(), out
        )
        out[:count, 0] += start
        return out[:count].copy(), left_out

    parts = in_parallel(work, len(orbits), 256)
    note_exhausted("optical_extensions", sum(left_out for _, left_out in parts))
    found = np.concatenate([passed for passed, _ in parts])
    parents, places = found[:, :2].astype(np.int64).T
    # The filter's orbit is the better start, unless the parent is surer than the filter's model.
    starts = orbits.elements[parents]
    vague = (orbits.covariance[:, 0, 0] > (periodic * n) ** 2)[parents]
    starts[vague, :6] += (found[:, 3:] - elements[parents])[vague]
    return Extensions(parents, rows[places], starts, -0.5 * found[:, 2])


@allocating_kernel
def _write_passes(
    regions: Floats,
    tt_s: Floats,
    elements: Floats,
    covariances: Floats,
    information: Floats,
    bounds: Bounds,
    fit: Fit,
    out: Floats,
) -> tuple[int, int]:
    """Write the orbit, row, chi-squared and six elements of each pass. Count those left out too."""
    near, rows, count = np.empty(len(regions), np.int64), np.empty(1, np.int64), 0
    mean, sigmas, left_out = fit.prior_mean, math.sqrt(bounds.gates[1]), 0
    for orbit in range(len(elements)):
        covariance, first = covariances[orbit], count
        for i in range(6):
            mean[i] = elements[orbit, i]
            for j in range(6):
                fit.prior_information[i, j] = information[orbit, i, j]
        for row in near[: _write_near(regions, tt_s[orbit], mean, covariance, sigmas, near)]:
            rows[0], elapsed_s = row, regions[row, TT_S] - tt_s[orbit]
            lag_rad, variance = _phase_lag(regions[row], elapsed_s, mean, covariance, fit.moved)
            reach = sigmas * math.sqrt(variance) / (2.0 * math.pi) + 0.5
            turns = int(reach) if reach < _MOST_TURNS else _MOST_TURNS
            for turn in range(-turns, turns + 1):
                lead_rad = lag_rad + 2.0 * math.pi * turn
                if not lead_rad**2 < sigmas**2 * variance:
                    continue
                for i in range(6):
                    lever = covariance[i, 5] + elapsed_s * covariance[i, 0]
                    fit.elements[i] = mean[i] + lever * lead_rad / variance
                chi_squared = converge(fit, regions, rows, tt_s[orbit], bounds.gates[4])
                if chi_squared == math.inf:
                    continue
                place = count
                if count - first < _MOST_PASSES:
                    count += 1
                else:
                    place, left_out = first + int(out[first:count, 2].argmax()), left_out + 1
                    if out[place, 2] <= chi_squared:
                        continue
                out[place, 0], out[place, 1], out[place, 2] = orbit, row, chi_squared
                for i in range(6):
                    out[place, 3 + i] = fit.elements[i]
    return count, left_out


@kernel
def _write_near(
    regions: Floats, tt_s: float, mean: Floats, covariance: Floats, sigmas: float, near: Ints
) -> int:
    """List the rows that lie and move in the orbit's plane, on the right side of the Earth."""
    n, axis_km, momentum = mean[0], semi_major_axis_km(mean[0]), angular_momentum_km2_s(mean)
    f, g, pole = orbit_axes(mean[3], mean[4])
    n_error = sigmas * math.sqrt(covariance[0, 0])
    error = n_error / n + sigmas * math.sqrt(covariance[1, 1] + covariance[2, 2]) + 1e-3
    reach = math.hypot(mean[1], mean[2]) + error
    tilt = 2.0 * sigmas * math.sqrt(covariance[3, 3] + covariance[4, 4]) + 1e-3
    node, perigee = precession(momentum, pole[2])
    tilt_rate = n * abs(node) * math.sqrt(1.0 - pole[2] ** 2) + 2e-9
    speed = MU_KM3_S2 / momentum * (1.0 + reach)
    count = 0
    for row in range(len(regions)):
        elapsed_s = regions[row, TT_S] - tt_s
        if regions[row, MOMENTA] > momentum * (1.0 + error):
            continue
        slack = tilt + tilt_rate * abs(elapsed_s)
        site, direction = _column(regions, row, AT_SITE), _column(regions, row, AT_DIRECTION)
        # A telescope in orbit is higher than the ground, and may look down past the Earth.
        site_km, downward_km = norm(site), max(-dot(site, direction), 0.0)
        near_km = max(axis_km * (1.0 - reach) - site_km, 0.0)
        far_km = axis_km * (1.0 + reach) + downward_km
        width_rad = 2.5 * reach + 1.6 * (site_km + downward_km) / (near_km + site_km)
        height_km, slope = dot(site, pole), dot(direction, pole)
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
        if abs(lag_rad) < width_rad + n_error * abs(elapsed_s):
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
    """Mean longitude where the line of sight meets the orbit, less predicted; and its variance."""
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
