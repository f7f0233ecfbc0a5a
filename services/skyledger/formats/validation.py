"""What a record must satisfy before the catalogue sees it, whatever format it came in."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.astro.time import iso_from_tt
from skyledger.formats.values import quoted, suggestion
from skyledger.model.arrays import Floats
from skyledger.model.errors import InputError
from skyledger.model.orbit import ElementSet, Orbit
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import MAX_IDENTIFIER_LENGTH, MAX_OBSERVATIONS, Frame, Tracklet

MAX_DETECTIONS = 50_000
"""In one frame."""

_YEAR_S = 365.25 * DAY_S
_FIRST_TT_S, _LAST_TT_S = -43 * _YEAR_S, 100 * _YEAR_S
_RIGHT_ANGLE = math.pi / 2 + 1e-12
# A mountain site sees a little below the horizontal, and refraction and noise add to that.
_LOWEST_ELEVATION_RAD = math.radians(-5.0)
# Both leave room for a sensor that reports the round trip.
_MAX_RANGE_KM = 9e5
_MAX_RANGE_RATE_KM_S = 25.0
_MAX_SPEED_KM_S = 11.2  # of escape


def check_identifier(text: str, name: str) -> None:
    """Refuse an identifier that is empty, very long, or holds control characters."""
    if not text.strip():
        raise InputError(f"{name} is empty")
    if len(text) > MAX_IDENTIFIER_LENGTH:
        raise InputError(f"{name} is longer than {MAX_IDENTIFIER_LENGTH} characters")
    if not text.isprintable():
        raise InputError(f"{name} {quoted(text)} holds a control character")


def unknown_sensor(name: str, sensors: Mapping[str, Sensor]) -> InputError:
    """The error for a name that the sensors file lacks."""
    hint = suggestion(name, sensors) or ": add it to the sensors file, as an id or an alias"
    return InputError(f"unknown sensor {quoted(name)}{hint}")


def check_tracklet(tracklet: Tracklet, sensors: Mapping[str, Sensor]) -> None:
    """Raise an `InputError` that names the first thing that is impossible about a tracklet."""
    _check_description(tracklet, sensors)
    _check_observations(tracklet, sensors[tracklet.sensor_id])


def faults_of(tracklets: Sequence[Tracklet], sensors: Mapping[str, Sensor]) -> dict[int, str]:
    """What `check_tracklet` would say of each that it refuses, by position, in less time."""
    faults: dict[int, str] = {}
    alike: defaultdict[tuple[str, str, bool], list[int]] = defaultdict(list)
    for position, tracklet in enumerate(tracklets):
        try:
            _check_description(tracklet, sensors)
        except InputError as error:
            faults[position] = str(error)
        else:
            kind = tracklet.sensor_id, tracklet.angle_frame, tracklet.sigmas is None
            alike[kind].append(position)
    for (sensor_id, _, _), positions in alike.items():
        if _all_possible([tracklets[position] for position in positions], sensors[sensor_id]):
            continue
        for position in positions:
            try:
                _check_observations(tracklets[position], sensors[sensor_id])
            except InputError as error:
                faults[position] = str(error)
    return faults


def _all_possible(alike: Sequence[Tracklet], sensor: Sensor) -> bool:
    """Whether `_check_observations` would pass all. They share a frame; all or none state sigmas.

    `check_observation` asks only that each number lies in an interval, and that the right ones
    are given. So it need see only each column's extremes, and one row of each pattern of NaN.
    """
    times_tt_s = [tracklet.tt_s for tracklet in alike]
    tt_s = np.concatenate(times_tt_s)
    ascending = tt_s[1:] > tt_s[:-1]
    ascending[np.cumsum([*map(len, times_tt_s)])[:-1] - 1] = True  # from one tracklet to the next
    if not ascending.all():
        return False
    columns = [tt_s, *np.concatenate([tracklet.values for tracklet in alike]).T]
    if stated := [tracklet.sigmas for tracklet in alike if tracklet.sigmas is not None]:
        columns += [*np.concatenate(stated).T]
    table = np.array(columns)
    absent = np.isnan(table)
    changes = np.flatnonzero((absent[:, 1:] != absent[:, :-1]).any(axis=0)) + 1
    least, greatest = np.where(absent, np.inf, table), np.where(absent, -np.inf, table)
    rows = {0, *changes.tolist(), *least.argmin(axis=1).tolist(), *greatest.argmax(axis=1).tolist()}
    try:
        for row in table.T[list(rows)].tolist():
            check_observation(row[0], row[1:5], row[5:] or None, alike[0].angle_frame, sensor)
    except InputError:
        return False
    return True


def _check_description(tracklet: Tracklet, sensors: Mapping[str, Sensor]) -> None:
    """Check all but the times, values and sigmas of the observations."""
    check_identifier(tracklet.tracklet_id, "tracklet_id")
    if tracklet.claimed_object_id is not None:
        check_identifier(tracklet.claimed_object_id, "the claimed object")
    sensor = sensors.get(tracklet.sensor_id)
    if sensor is None:
        raise unknown_sensor(tracklet.sensor_id, sensors)
    count = len(tracklet.tt_s)
    if not 0 < count <= MAX_OBSERVATIONS:
        raise InputError(f"a tracklet needs 1 to {MAX_OBSERVATIONS} observations, not {count}")
    stated = tracklet.sigmas
    if tracklet.values.shape != (count, 4) or (stated is not None and stated.shape != (count, 4)):
        raise InputError("every observation needs one time and four values")
    if tracklet.pointing_radec_rad is not None:
        _check_directions(np.array([tracklet.pointing_radec_rad]), "the pointing")
    if (
        tracklet.sigma_time_s is not None
        and ((tracklet.sigma_time_s < 0) | (tracklet.sigma_time_s > 1e3)).any()
    ):
        raise InputError("the sigma of a time must be from 0 to 1000 s")
    if sensor.in_orbit or tracklet.observer_gcrf is not None:
        _check_observers(tracklet, sensor)


def _check_observations(tracklet: Tracklet, sensor: Sensor) -> None:
    sigmas = [None] * len(tracklet.tt_s) if tracklet.sigmas is None else tracklet.sigmas.tolist()
    previous_tt_s, index = -math.inf, 0
    try:
        for tt_s, values in zip(tracklet.tt_s.tolist(), tracklet.values.tolist(), strict=True):
            check_observation(tt_s, values, sigmas[index], tracklet.angle_frame, sensor)
            if tt_s <= previous_tt_s:
                fault = "repeats with other values" if tt_s == previous_tt_s else "is out of order"
                raise InputError(f"the time {iso_from_tt(tt_s)} {fault}")
            previous_tt_s = tt_s
            index += 1
    except InputError as error:
        raise InputError(f"observation {index + 1}: {error}") from None


def check_observation(
    tt_s: float, values: list[float], sigmas: list[float] | None, angle_frame: str, sensor: Sensor
) -> None:
    """Check one row of a tracklet. A new kind of rule needs a change in `_all_possible` too."""
    _check_time(tt_s)
    first, second, range_km, rate_km_s = values
    if first == first or second == second:
        lowest = -_RIGHT_ANGLE if angle_frame == "radec" else _LOWEST_ELEVATION_RAD
        if not (-math.pi <= first <= math.tau and lowest <= second <= _RIGHT_ANGLE):
            raise _impossible_angle(first, second, angle_frame)
    elif range_km != range_km and rate_km_s != rate_km_s:
        raise InputError("it holds no angles, range or range-rate")
    if range_km == range_km:
        if not 0 < range_km < _MAX_RANGE_KM:
            raise InputError(
                f"a range of {range_km:g} km is impossible in Earth orbit: is it in m?"
            )
        if sensor.sigma_range_m is None and not (sigmas and sigmas[2] > 0):
            raise InputError(f"it has a range, but sensor {sensor.id!r} has no sigma_range_m")
    if rate_km_s == rate_km_s:
        if not abs(rate_km_s) < _MAX_RANGE_RATE_KM_S:
            raise InputError(
                f"a range-rate of {rate_km_s:g} km/s is impossible in Earth orbit: is it in m/s?"
            )
        if sensor.sigma_range_rate_m_s is None and not (sigmas and sigmas[3] > 0):
            raise InputError(
                f"it has a range-rate, but sensor {sensor.id!r} has no sigma_range_rate_m_s"
            )
    if sigmas and any(sigma <= 0 or sigma == math.inf for sigma in sigmas):
        raise InputError("a stated sigma must be positive and finite")


def check_observer(observer_gcrf: list[float] | None, sensor: Sensor) -> None:
    """Check where an observation says that its sensor was. An ephemeris may say it instead."""
    if observer_gcrf is None:
        if sensor.in_orbit and not sensor.ephemeris_of:
            raise InputError(
                f"sensor {sensor.id!r} is in orbit, but the observer's position is not given: "
                "add it, or name an ephemeris with ephemeris_of in the sensors file"
            )
    elif not sensor.in_orbit:
        raise InputError(
            f"the observer's position is given, but sensor {sensor.id!r} lacks in_orbit = true"
        )
    elif not EARTH_RADIUS_KM < (radius_km := math.hypot(*observer_gcrf[:3])) < _MAX_RANGE_KM:
        raise InputError(f"an observer {radius_km:g} km from the Earth's centre is not in orbit")
    elif math.hypot(*observer_gcrf[3:]) > _MAX_SPEED_KM_S:
        raise InputError("the observer's velocity is above escape speed: it must be in km/s")


def _check_observers(tracklet: Tracklet, sensor: Sensor) -> None:
    states = tracklet.observer_gcrf
    for state in [None] if states is None else states.tolist():
        check_observer(state, sensor)
    if tracklet.angle_frame == "azel" and np.isfinite(tracklet.values[:, 0]).any():
        raise InputError("a sensor in orbit has no horizon: give right ascension and declination")
    if states is not None and len(states) > 1 and np.ptp(tracklet.tt_s) > 0:
        path_km = np.linalg.norm(np.diff(states[:, :3], axis=0), axis=1).sum()
        if not 0 < path_km / np.ptp(tracklet.tt_s) < _MAX_SPEED_KM_S:
            raise InputError(
                "the observer's positions are no orbit: each observation needs its own"
            )


def _check_time(tt_s: float, name: str = "time") -> None:
    if not _FIRST_TT_S < tt_s < _LAST_TT_S:
        raise InputError(f"the {name} is not between 1957 and 2100")


def _impossible_angle(first: float, second: float, angle_frame: str) -> InputError:
    optical = angle_frame == "radec"
    names = ("right ascension", "declination") if optical else ("azimuth", "elevation")
    name, angle = (names[1], second) if -math.pi <= first <= math.tau else (names[0], first)
    if math.isnan(angle):
        return InputError(f"the {name} is missing or NaN: angles come in pairs")
    swapped = abs(first) <= _RIGHT_ANGLE < second <= math.tau
    hint = ": are the two angles swapped?" if swapped else ""
    return InputError(f"impossible angle: the {name} is {math.degrees(angle):g}°{hint}")


def _check_directions(radec_rad: Floats, name: str) -> None:
    ra, dec = radec_rad.T
    sound = (-math.pi <= ra) & (ra <= math.tau) & (np.abs(dec) <= _RIGHT_ANGLE)
    if not sound.all():
        first, second = radec_rad[np.argmin(sound)]
        raise InputError(f"{name}: {_impossible_angle(first, second, 'radec')}")


def check_frame(frame: Frame, sensors: Mapping[str, Sensor]) -> None:
    """Like `check_tracklet`, for the detections of one exposure. There may be none."""
    if frame.sensor_id not in sensors:
        raise unknown_sensor(frame.sensor_id, sensors)
    if frame.field_id:
        check_identifier(frame.field_id, "field_id")
    _check_time(frame.tt_s)
    observer = frame.observer_gcrf
    check_observer(None if observer is None else observer.tolist(), sensors[frame.sensor_id])
    if len(frame.radec_rad) > MAX_DETECTIONS:
        raise InputError(f"a frame may hold {MAX_DETECTIONS} detections at most")
    _check_directions(frame.radec_rad.reshape(-1, 2), "a detection")


def check_element_set(elements: ElementSet) -> None:
    """Refuse mean elements that describe no orbit."""
    if not 0 < elements.mean_motion_rev_day < 20:
        raise InputError(f"a mean motion of {elements.mean_motion_rev_day:g} rev/day is impossible")
    if not 0 <= elements.eccentricity < 1:
        raise InputError(f"an eccentricity of {elements.eccentricity:g} is not that of an orbit")
    if not 0 <= elements.inclination_deg <= 180:
        raise InputError(f"an inclination of {elements.inclination_deg:g}° is impossible")
    angles = elements.node_deg, elements.perigee_argument_deg, elements.mean_anomaly_deg
    if max(angles) > 360 or min(angles) < -360:
        raise InputError("the node, argument of perigee or mean anomaly is beyond 360°")


def check_orbit(orbit: Orbit) -> None:
    """Refuse a state that is not in Earth orbit, or a matrix that is no covariance."""
    check_identifier(orbit.object_id, "object_id")
    _check_time(orbit.tt_s, "epoch")
    radius_km, speed_km_s = math.hypot(*orbit.state_gcrf[:3]), math.hypot(*orbit.state_gcrf[3:])
    if not radius_km > 0.99 * EARTH_RADIUS_KM:
        raise InputError(f"a position {radius_km:g} km from the Earth's centre is underground")
    if not speed_km_s < math.sqrt(2 * MU_KM3_S2 / radius_km):
        raise InputError(
            f"{speed_km_s:g} km/s at {radius_km:g} km is above escape speed: the units must be km"
        )
    covariance = orbit.covariance_gcrf
    if covariance is None:
        return
    variances = np.diag(covariance)
    if not (np.isfinite(covariance).all() and (variances > 0).all()):
        raise InputError("the covariance is not positive definite")
    correlation = covariance / np.outer(np.sqrt(variances), np.sqrt(variances))
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError("the covariance is not symmetric")
    # Printing to seven digits can take the least eigenvalue a little below zero.
    if np.linalg.eigvalsh(correlation)[0] < -1e-6:
        raise InputError("the covariance is not positive definite")
