"""From tracklets to attributables: see docs/methods/observations.md."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from skyledger.astro.constants import ARCSEC_RAD, EARTH_ROTATION_RAD_S
from skyledger.astro.frames import horizon_axes_gcrf, site_gcrf
from skyledger.astro.measurements import directions_gcrf, range_factors
from skyledger.astro.vectors import cross, dot, norm, plus, put, scaled, unit, vector_at
from skyledger.compiled import allocating_kernel, kernel
from skyledger.model import attributable as column
from skyledger.model.arrays import Floats, Ints
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Calibration
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import RANGE, RANGE_RATE, AngleFrame, Tracklet
from skyledger.observations import normal_points
from skyledger.observations.normal_points import write_normal_points
from skyledger.observations.observer import observer_states

_DEFAULT_PASS_SIGMA = np.array([0.15, 0.15, 0.15, 0.1])
"""Before calibration, the sigma of an error common to a pass, as a fraction of the noise."""
_DEFAULT_CLOCK_SIGMA_S = 0.015  # for telescopes only: a radar times its own pulses
_LOW_ORBIT_RAD_S = 1.1e-3  # the mean motion at 500 km


def stated_sigmas(sensor: Sensor) -> Floats:
    """The noise of the four observables in rad, km and km/s; NaN where none is stated."""
    angle_rad = sensor.sigma_angle_arcsec * ARCSEC_RAD
    ranging = [sensor.sigma_range_m or np.nan, sensor.sigma_range_rate_m_s or np.nan]
    return np.array([angle_rad, angle_rad, *(sigma / 1000 for sigma in ranging)])


@lru_cache(maxsize=1000)
def uncalibrated(sensor: Sensor) -> Calibration:
    """What the sensors file says of a sensor, before its residuals have shown anything."""
    factors = np.array([1.0, ARCSEC_RAD, ARCSEC_RAD, *np.divide(1e-3, range_factors(sensor))])
    first_arcsec, second_arcsec = sensor.angle_bias_arcsec
    if sensor.kind == "radar":
        first_arcsec = -first_arcsec  # see `observation_rows`
    ranging = sensor.range_bias_m, sensor.range_rate_bias_m_s
    timed = sensor.kind == "radar" or sensor.sigma_time_s is not None
    stated = (
        sensor.clock_bias_sigma_s or (0.0 if timed else _DEFAULT_CLOCK_SIGMA_S),
        *[sensor.angle_bias_sigma_arcsec] * 2,
        sensor.range_bias_sigma_m,
        sensor.range_rate_bias_sigma_m_s,
    )
    bias_sigma = np.abs(factors) * [sigma or 0.0 for sigma in stated]
    pass_sigma = np.nan_to_num(stated_sigmas(sensor)) * _DEFAULT_PASS_SIGMA
    return Calibration(
        sensor_id=sensor.id,
        bias=factors * [sensor.clock_bias_s, first_arcsec, second_arcsec, *ranging] + 0.0,
        bias_sigma=bias_sigma,
        noise_scale=np.ones(4),
        pass_sigma=np.hypot(pass_sigma, bias_sigma[1:]),
    )


def compress(
    tracklets: Sequence[Tracklet],
    sensors: Mapping[str, Sensor],
    calibrations: Mapping[str, Calibration] | None = None,
) -> list[Attributable]:
    """The attributable of each valid tracklet. Each depends on its own tracklet alone."""
    groups: defaultdict[tuple[str, AngleFrame], list[int]] = defaultdict(list)
    for position, tracklet in enumerate(tracklets):
        groups[tracklet.sensor_id, tracklet.angle_frame].append(position)
    done: dict[int, Attributable] = {}
    for (sensor_id, _), positions in groups.items():
        sensor = sensors[sensor_id]
        calibration = (calibrations or {}).get(sensor_id) or uncalibrated(sensor)
        alike = [tracklets[position] for position in positions]
        done.update(zip(positions, _compress_alike(alike, sensor, calibration), strict=True))
    return [done[position] for position in range(len(tracklets))]


def _compress_alike(
    tracklets: Sequence[Tracklet], sensor: Sensor, calibration: Calibration
) -> list[Attributable]:
    counts = np.array([len(tracklet.tt_s) for tracklet in tracklets])
    first = np.concatenate([[0], np.cumsum(counts)])
    owner = np.repeat(np.arange(len(counts)), counts)
    rows = observation_rows(tracklets, sensor, calibration)
    starts_tt_s, ends_tt_s = rows[first[:-1], 0], rows[first[1:] - 1, 0]
    epochs_tt_s = starts_tt_s + np.bincount(owner, rows[:, 0] - starts_tt_s[owner]) / counts
    rows[:, normal_points.TIME] -= epochs_tt_s[owner]

    nodes = np.full_like(rows, np.nan)
    scatter, outliers = np.zeros((len(counts), 4, 2)), np.zeros_like(counts)
    site_rad_s = _LOW_ORBIT_RAD_S if sensor.in_orbit else EARTH_ROTATION_RAD_S
    write_normal_points(rows, first, site_rad_s, nodes, scatter, outliers)
    nodes[:, normal_points.SIGMAS :] *= _excess_noise(scatter)[owner]
    used = np.flatnonzero(np.isfinite(nodes[:, normal_points.TIME]))
    used = used[np.lexsort((nodes[used, normal_points.TIME], owner[used]))]
    first = np.searchsorted(owner[used], np.arange(len(counts) + 1))
    nodes, owner = nodes[used], owner[used]
    nodes_tt_s = epochs_tt_s[owner] + nodes[:, normal_points.TIME]
    sites = _sites(tracklets, sensor, nodes_tt_s, first)
    points = points_from_rows(nodes, epochs_tt_s[owner], sensor, tracklets[0].angle_frame, sites)

    summaries = np.full((len(counts), column.SUMMARY_WIDTH), np.nan)
    summaries[:, column.AT_SITE : column.AT_SITE + 6] = _sites(
        tracklets, sensor, epochs_tt_s, np.arange(len(counts) + 1)
    )
    systematic = np.tile(calibration.pass_sigma, (len(counts), 1))
    clock_sigma_s = math.hypot(calibration.bias_sigma[0], sensor.sigma_time_s or 0.0)
    sigmas_time_s = np.hypot(clock_sigma_s, [*map(_stated_timing_s, tracklets)])
    _write_summaries(points, first, sigmas_time_s, systematic, summaries)
    scatter[:, :, 0] *= calibration.noise_scale**2
    times = np.column_stack([epochs_tt_s, starts_tt_s, ends_tt_s, sigmas_time_s]).tolist()
    first_point, outlier_counts = first.tolist(), outliers.tolist()
    return [
        Attributable(
            tracklet_id=tracklet.tracklet_id,
            sensor_id=sensor.id,
            tt_s=times[i][0],
            start_tt_s=times[i][1],
            end_tt_s=times[i][2],
            observation_count=len(tracklet.tt_s),
            points=points[first_point[i] : first_point[i + 1]],
            systematic=systematic[i],
            summary=summaries[i],
            scatter=scatter[i],
            removed_bias=calibration.bias,
            outlier_count=outlier_counts[i],
            claimed_object_id=tracklet.claimed_object_id,
            field_radec_rad=_field(tracklet, sensor),
            sigma_time_s=times[i][3],
        )
        for i, tracklet in enumerate(tracklets)
    ]


def _sites(tracklets: Sequence[Tracklet], sensor: Sensor, tt_s: Floats, first: Ints) -> Floats:
    """The sensor's states at times, of which tracklet i has ``first[i]:first[i + 1]``."""
    if not sensor.in_orbit:
        return site_gcrf(sensor, tt_s)
    own_tt_s = np.split(tt_s, first[1:-1])
    return np.concatenate(
        [observer_states(t, sensor, own) for t, own in zip(tracklets, own_tt_s, strict=True)]
    )


def _stated_timing_s(tracklet: Tracklet) -> float:
    """The part of the stated timing uncertainty that all observations could share."""
    return (
        0.0 if tracklet.sigma_time_s is None else float(np.nan_to_num(tracklet.sigma_time_s).min())
    )


def _timing_noise(tracklet: Tracklet) -> Floats:
    """Shape (n, 4): how far each value moves within the stated uncertainty of its time."""
    noise = np.zeros(tracklet.values.shape)
    if tracklet.sigma_time_s is None:
        return noise
    for k, values in enumerate(tracklet.values.T):
        if np.count_nonzero(known := np.isfinite(values)) > 1:
            steady = np.unwrap(values[known]) if k == 0 else values[known]
            noise[known, k] = np.gradient(steady, tracklet.tt_s[known])
    noise[:, 0] *= np.cos(tracklet.values[:, 1])
    return np.nan_to_num(noise * tracklet.sigma_time_s[:, None])


def observation_rows(
    tracklets: Sequence[Tracklet], sensor: Sensor, calibration: Calibration
) -> Floats:
    """Observations in the layout of `normal_points`, with conventions and biases taken out.

    Angle biases are along the axes of `Attributable.points`, whose first is opposite to azimuth.
    They are on the sky, except for the stated one, which is added to the reported angle itself.
    """
    frame = tracklets[0].angle_frame
    tt_s = np.concatenate([tracklet.tt_s for tracklet in tracklets]) - calibration.bias[0]
    values = np.concatenate([tracklet.values for tracklet in tracklets])
    sigmas, first = np.full(values.shape, np.nan), 0
    for tracklet in tracklets:
        if tracklet.sigmas is not None:
            sigmas[first : first + len(tracklet.sigmas)] = tracklet.sigmas
        first += len(tracklet.tt_s)
    factors = np.array(range_factors(sensor))
    values[:, RANGE:] /= factors
    sigmas[:, RANGE:] /= np.abs(factors)
    values[:, 1:] -= calibration.bias[2:]
    found_rad = (calibration.bias[1] - uncalibrated(sensor).bias[1]) / np.cos(values[:, 1])
    values[:, 0] -= sensor.angle_bias_arcsec[0] * ARCSEC_RAD + found_rad * (
        1 if frame == "radec" else -1
    )
    sigmas = np.where(np.isnan(sigmas), stated_sigmas(sensor), sigmas) * calibration.noise_scale
    if any(tracklet.sigma_time_s is not None for tracklet in tracklets):
        noise = np.concatenate([_timing_noise(tracklet) for tracklet in tracklets])
        sigmas = np.hypot(sigmas, noise / [1.0, 1.0, *factors])
    values[np.isnan(sigmas)] = np.nan
    directions = directions_gcrf(sensor, frame, tt_s, values[:, :RANGE])
    directions[np.isnan(directions).any(axis=1)] = np.nan
    return np.column_stack([tt_s, directions, values[:, RANGE:], sigmas])


def _excess_noise(scatter: Floats) -> Floats:
    """The factor on the sigmas of a pass whose χ² is over four sigmas above its expectation."""
    squares, freedom = scatter[..., 0], scatter[..., 1]
    excessive = squares > freedom + 4 * np.sqrt(2 * freedom) + 4
    return np.sqrt(np.where(excessive & (freedom > 0), squares / np.maximum(freedom, 1), 1.0))


def points_from_rows(
    rows: Floats,
    epochs_tt_s: Floats | float,
    sensor: Sensor,
    frame: AngleFrame,
    sites_gcrf: Floats | None = None,
) -> Floats:
    """`Attributable.points` from rows of `normal_points`, whose times count from the epochs.

    A sensor in orbit needs `sites_gcrf`, its `observer_states` at those times.
    """
    tt_s = epochs_tt_s + rows[:, normal_points.TIME]
    poles = horizon_axes_gcrf(sensor, tt_s)[:, 2].copy() if frame == "azel" else np.eye(3)[2:]
    points = np.empty((len(rows), column.POINT_WIDTH))
    _write_points(
        rows, site_gcrf(sensor, tt_s) if sites_gcrf is None else sites_gcrf, poles, points
    )
    return points


def _field(tracklet: Tracklet, sensor: Sensor) -> tuple[float, float, float, float] | None:
    if tracklet.pointing_radec_rad is None or sensor.field_of_view_deg is None:
        return None
    width_deg, height_deg = sensor.field_of_view_deg
    return *tracklet.pointing_radec_rad, math.radians(width_deg), math.radians(height_deg)


@kernel
def _write_points(rows: Floats, sites: Floats, poles: Floats, points: Floats) -> None:
    for i in range(len(rows)):
        point, values = points[i], rows[i, normal_points.VALUES :]
        point[column.OFFSET_S] = rows[i, normal_points.TIME]
        for k in range(6):
            point[column.SITE + k] = sites[i, k]
        # The tiny offset keeps the cross product from vanishing for a direction at the pole.
        pole = plus(vector_at(poles[i % len(poles)]), 1e-12, (1.0, 2.0, 0.0))
        put(point[column.DIRECTION :], unit(vector_at(values)))
        put(point[column.AXIS :], unit(cross(pole, vector_at(values))))
        point[column.RANGE_KM], point[column.RANGE_RATE_KM_S] = values[3], values[4]
        for k in range(4):
            measured = math.isfinite(values[k + 1])
            point[column.SIGMAS + k] = rows[i, normal_points.SIGMAS + k] if measured else math.inf


@kernel
def _write_summaries(
    points: Floats, first: Ints, sigmas_time_s: Floats, systematic: Floats, summaries: Floats
) -> None:
    """Fill in the values and rates at each epoch, with their sigmas."""
    for i in range(len(summaries)):
        own, summary, shared = points[first[i] : first[i + 1]], summaries[i], systematic[i]
        sigma, rate_sigma = 0.0, 0.0
        for axis in range(3):
            value, rate, sigma, rate_sigma = _at_epoch(own, column.DIRECTION + axis, column.SIGMAS)
            summary[column.AT_DIRECTION + axis] = value
            summary[column.AT_DIRECTION_RATE + axis] = rate
        # Interpolation does not keep the direction a unit vector, nor its rate perpendicular.
        direction = vector_at(summary[column.AT_DIRECTION :])
        turning = scaled(1.0 / norm(direction), vector_at(summary[column.AT_DIRECTION_RATE :]))
        direction = unit(direction)
        turning = plus(turning, -dot(turning, direction), direction)
        put(summary[column.AT_DIRECTION :], direction)
        put(summary[column.AT_DIRECTION_RATE :], turning)
        timing = sigmas_time_s[i] * norm(turning) if math.isfinite(rate_sigma) else 0.0
        variance = sigma**2 + max(shared[0], shared[1]) ** 2 + timing**2
        summary[column.AT_SIGMA_ANGLE] = math.sqrt(variance)
        summary[column.AT_SIGMA_ANGLE_RATE] = rate_sigma

        value, rate, sigma, rate_sigma = _at_epoch(own, column.RANGE_KM, column.SIGMAS + RANGE)
        summary[column.AT_RANGE_KM] = value
        summary[column.AT_SIGMA_RANGE] = math.sqrt(sigma**2 + shared[RANGE] ** 2)
        value, _, sigma, _ = _at_epoch(own, column.RANGE_RATE_KM_S, column.SIGMAS + RANGE_RATE)
        if math.isfinite(value):
            rate, rate_sigma = value, math.sqrt(sigma**2 + shared[RANGE_RATE] ** 2)
        summary[column.AT_RANGE_RATE_KM_S] = rate
        summary[column.AT_SIGMA_RANGE_RATE] = rate_sigma
        if math.isfinite(rate):
            timing = sigmas_time_s[i] * rate
            summary[column.AT_SIGMA_RANGE] = math.hypot(summary[column.AT_SIGMA_RANGE], timing)


@allocating_kernel
def _at_epoch(points: Floats, values: int, sigmas: int) -> tuple[float, float, float, float]:
    """A column's value and rate at the epoch, and their sigmas, by Lagrange's polynomial."""
    times, near = np.empty(6), np.empty(6, np.int64)
    count = 0
    for i in range(len(points)):
        time_s = points[i, column.OFFSET_S]
        if math.isfinite(points[i, sigmas]) and (count == 0 or time_s > times[count - 1] + 1e-3):
            if count == 6:
                if time_s > -times[0]:
                    break
                count -= 1
                for j in range(count):
                    times[j], near[j] = times[j + 1], near[j + 1]
            times[count], near[count] = time_s, i
            count += 1
    if count == 0:
        return math.nan, math.nan, math.nan, math.nan
    value, rate, variance, rate_variance = 0.0, 0.0, 0.0, 0.0
    for i in range(count):
        weight, slope = 1.0, 0.0
        for j in range(count):
            if j != i:
                gap_s = times[i] - times[j]
                weight, slope = -weight * times[j] / gap_s, (weight - slope * times[j]) / gap_s
        value += weight * points[near[i], values]
        rate += slope * points[near[i], values]
        variance += (weight * points[near[i], sigmas]) ** 2
        rate_variance += (slope * points[near[i], sigmas]) ** 2
    if count == 1:
        return value, math.nan, math.sqrt(variance), math.nan
    return value, rate, math.sqrt(variance), math.sqrt(rate_variance)
