"""Each mode's Gaussian prior, put together from the parts of a prediction."""

import math
from typing import NamedTuple

import numpy as np

from skyledger.astro.constants import DAY_S, EARTH_ROTATION_RAD_S
from skyledger.astro.elements import semi_major_axis_km
from skyledger.astro.lanes import WIDTH as LANES
from skyledger.astro.lanes import rows_of
from skyledger.compiled import kernel, local_array
from skyledger.estimation.filter.osculation import add_unmapped, follow_longitude, write_slope
from skyledger.estimation.filter.parts import Parts
from skyledger.estimation.filter.state import WIDTH
from skyledger.model.arrays import Floats
from skyledger.model.orbit import LONGITUDE, MOTION, THRUST

# Columns of a mode. The first are factors on the parts that it adds to the carried covariance.
NOISE, SURFACE, STATION, NEIGHBOURHOOD, REGIME, LIGHT = range(6)
IMPULSE, ALONG_IMPULSE, NORMAL_IMPULSE, ALONG_STEP, NORMAL_STEP = range(6, 11)
PARTS = 11
CARRIED, SENSOR_FACTOR, START, WEIGHT = range(PARTS, PARTS + 4)
COVER = WEIGHT + 1  # the share of the mode's spread that the published covariance holds
COLUMNS = COVER + 1

# Where a mode starts: from the prediction; from the station of an element set; from the prediction
# given that there was no thrust; or given that the thrust stopped at some time in the gap.
AS_PREDICTED, ON_STATION, UNPOWERED, STOPPED = range(4)
STARTS = 4

# Sigmas of the elements, the first relative. Geostationary neighbours share a slot, and others a
# plane. An object that has left its element set is only in the same regime.
_SLOT = np.array([2e-5, 3e-4, 3e-4, 5e-4, 5e-4, 1.5e-3])
_PLANE = np.array([5e-5, 1.5e-4, 1.5e-4, 5e-4, 5e-4, 0.15])
_REGIME = np.array([0.01, 0.003, 0.003, 0.02, 0.02, math.pi])
_SYNCHRONOUS = 0.003  # the relative difference of mean motion within which an object has a slot

_LONGEST_THRUST_S = 10 * DAY_S  # that a change of thrust can have gone unseen


class Workspace(NamedTuple):
    """One prediction's starts, and its parts. It lies on the stack, so its sizes are constants."""

    centres: Floats
    carried: Floats
    parts: Floats


@kernel
def prepare(given: Parts, row: int, work: Workspace) -> None:
    centres, carried, parts = work
    mean, elapsed_s = given.means[row], given.elapsed_s[row]
    parts.fill(0.0)
    for start in range(len(centres)):
        for i in range(WIDTH):
            centres[start, i] = mean[i]
        _write_scaled(1.0, given.covariances[row, 0], carried[start])
    _write_scaled(1.0, given.covariances[row, 1], parts[NOISE])
    _write_scaled(1.0, given.covariances[row, 2], parts[SURFACE])
    _write_scaled(1.0, given.covariances[row, 3], parts[LIGHT])
    in_slot = abs(mean[MOTION] / EARTH_ROTATION_RAD_S - 1.0) < _SYNCHRONOUS
    for i in range(6):
        unit = mean[MOTION] if i == MOTION else 1.0
        parts[NEIGHBOURHOOD, i, i] = (unit * (_SLOT[i] if in_slot else _PLANE[i])) ** 2
        parts[REGIME, i, i] = (unit * _REGIME[i]) ** 2
        centres[ON_STATION, i] = given.stations[row, 0, i]
        for j in range(6):
            parts[STATION, i, j] = given.stations[row, 1 + i, j]
            for k in range(3):
                parts[IMPULSE + k, i, j] = given.impulses[row, k, i, j]

    effect, power = local_array(WIDTH), local_array(WIDTH)
    for k in range(THRUST, THRUST + 3):
        periodic = _write_thrust_effect(mean, elapsed_s, k, effect, power)
        part = parts[ALONG_STEP if k == THRUST else NORMAL_STEP]
        for i in range(WIDTH):
            for j in range(WIDTH if effect[i] else 0):
                part[i, j] += effect[i] * effect[j] / (power[i] + power[j] + 1.0)
        _add_periodic(part, k, periodic**2)
        if carried[AS_PREDICTED, k, k] > 0.0:
            condition_on_zero(centres[UNPOWERED], carried[UNPOWERED], k)
            _stop(centres[STOPPED], carried[STOPPED], k, effect, power, periodic)

    write_slope(mean, effect)
    for impulse in range(IMPULSE, ALONG_STEP):
        follow_longitude(effect, parts[impulse, :6])
    for step in range(ALONG_STEP, PARTS):
        follow_longitude(effect, parts[step])


@kernel
def _write_thrust_effect(
    mean: Floats, elapsed_s: float, k: int, effect: Floats, power: Floats
) -> float:
    """What 1 m/s² in entry k does over the gap, by Gauss's equations averaged over a circle.

    Each effect goes as a `power` of the time for which the thrust is on. Returns the size of the
    periodic terms that the average leaves out.
    """
    motion, span_s = mean[MOTION], min(max(elapsed_s, -_LONGEST_THRUST_S), _LONGEST_THRUST_S)
    per_speed = 1e-3 / (motion * semi_major_axis_km(motion))
    effect.fill(0.0)
    power.fill(1.0)
    effect[k], power[k], power[LONGITUDE] = 1.0, 0.0, 2.0
    if k == THRUST:
        effect[MOTION] = -3.0 * motion * per_speed * span_s
        effect[LONGITUDE] = 0.5 * effect[MOTION] * span_s
    else:
        tilt = 1.0 + mean[3] ** 2 + mean[4] ** 2
        effect[4 if k == THRUST + 1 else 3] = 0.25 * tilt * per_speed * span_s
    return float((2.0 if k == THRUST else 0.25) * per_speed * min(abs(span_s), 1.0 / motion))


@kernel
def _add_periodic(covariance: Floats, k: int, variance: float) -> None:
    for i in (1, 2, LONGITUDE) if k == THRUST else (3, 4, LONGITUDE):
        covariance[i, i] += variance


@kernel
def condition_on_zero(mean: Floats, covariance: Floats, k: int) -> None:
    """In place, the Gaussian given that entry k is zero."""
    for i in range(WIDTH if covariance[k, k] > 0.0 else 0):
        if i != k:
            gain = covariance[i, k] / covariance[k, k]
            mean[i] -= gain * mean[k]
            for j in range(WIDTH):
                covariance[i, j] -= gain * covariance[k, j]
    mean[k] = 0.0
    for i in range(WIDTH):
        covariance[i, k] = covariance[k, i] = 0.0


@kernel
def _stop(
    mean: Floats, covariance: Floats, k: int, effect: Floats, power: Floats, periodic: float
) -> None:
    """In place, the moments after the thrust in entry k steps to zero at a uniform time."""
    thrust, variance, with_thrust = mean[k], covariance[k, k], local_array(WIDTH)
    for i in range(WIDTH):
        with_thrust[i] = covariance[k, i]
    square = thrust**2 + variance
    for i in range(WIDTH):
        lost = effect[i] / (power[i] + 1.0)
        mean[i] -= thrust * lost
        for j in range(WIDTH):
            other = effect[j] / (power[j] + 1.0)
            covariance[i, j] += square * effect[i] * effect[j] / (power[i] + power[j] + 1.0)
            covariance[i, j] -= lost * with_thrust[j] + other * with_thrust[i]
            covariance[i, j] -= thrust**2 * lost * other
    _add_periodic(covariance, k, square * periodic**2)
    for i in range(WIDTH):
        covariance[i, k] = covariance[k, i] = 0.0


@kernel
def write_prior(work: Workspace, mode: Floats, centre: Floats, prior: Floats) -> None:
    """A mode's mean and covariance: as many leading entries and rows as there is room for."""
    start = int(mode[START])
    for i in range(len(centre)):
        centre[i] = work.centres[start, i]
    _write_scaled(mode[CARRIED], work.carried[start], prior)
    for part in range(PARTS):
        factor = mode[part]
        if factor:
            for k in range(len(prior) * WIDTH // LANES):
                rows_of(prior)[k] += factor * rows_of(work.parts[part])[k]


@kernel
def _write_scaled(factor: float, covariance: Floats, out: Floats) -> None:
    """Its leading rows. Their number is even and their length W, so they fill whole `Lanes`."""
    for k in range(len(out) * WIDTH // LANES):
        rows_of(out)[k] = factor * rows_of(covariance)[k]


@kernel
def add_osculation(work: Workspace, mode: Floats, near: float, prior: Floats) -> None:
    """Add what an error in longitude implies, and the prior lacks. `near` is from `nearness`."""
    unmapped_rad2 = 0.0
    for part in range(IMPULSE):
        unmapped_rad2 += mode[part] * work.parts[part, LONGITUDE, LONGITUDE]
    if mode[START] == STOPPED:
        unmapped_rad2 += prior[LONGITUDE, LONGITUDE]
    add_unmapped(unmapped_rad2, near, work.centres[AS_PREDICTED, MOTION], prior)


@kernel
def write_published(work: Workspace, modes: Floats, predicted: Floats, covariance: Floats) -> None:
    """The first mode's mean, and the covariance about it: its own, and each other's `COVER`."""
    size = len(covariance)
    usual, prior = local_array(WIDTH, WIDTH)[:size], local_array(WIDTH, WIDTH)[:size]
    centre = local_array(WIDTH)[:size]
    write_prior(work, modes[0], predicted, usual)
    _write_scaled(1.0, usual, covariance)
    for m in range(1, len(modes)):
        mode = modes[m]
        if mode[COVER] > 0.0:
            write_prior(work, mode, centre, prior)
            for i in range(size):
                for j in range(size):
                    apart = (centre[i] - predicted[i]) * (centre[j] - predicted[j])
                    covariance[i, j] += mode[COVER] * (prior[i, j] + apart - usual[i, j])


def published(given: Parts, modes: Floats) -> tuple[Floats, Floats]:
    """`write_published` for K sets of modes of each prediction, shape (N, K, M, COLUMNS).

    Returns means (N, K, W) and covariances (N, K, W, W). A set of one mode gives its own prior.
    """
    means = np.empty((*modes.shape[:2], WIDTH))
    covariances = np.empty((*means.shape, WIDTH))
    _write_all_published(given, modes, means, covariances)
    return means, covariances


@kernel
def _write_all_published(given: Parts, modes: Floats, means: Floats, covariances: Floats) -> None:
    work = Workspace(
        local_array(STARTS, WIDTH),
        local_array(STARTS, WIDTH, WIDTH),
        local_array(PARTS, WIDTH, WIDTH),
    )
    for row in range(len(modes)):
        prepare(given, row, work)
        for k in range(modes.shape[1]):
            write_published(work, modes[row, k], means[row, k], covariances[row, k])
