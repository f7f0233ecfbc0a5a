"""The pre-filter's tests, from the cheapest to the dearest. All vectors are in one frame of date.

A sighting is an attributable's summary. Each test passes what it cannot rule out, and passes no
object that is NaN.
"""

import math

from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.vectors import Vector, dot, norm, plus, scaled, unit, vector_at
from skyledger.compiled import kernel
from skyledger.model import attributable as at
from skyledger.model.arrays import Floats, Ints

# A track: mean elements at the middle of a slab of time, their rates, and how far off they may be.
AXIS, ECCENTRICITY, INCLINATION, NODE, PERIGEE, ANOMALY = range(6)
NODE_RATE, PERIGEE_RATE, ANOMALY_RATE = range(6, 9)
ALONG_RAD, ACROSS_KM, BURN_ALONG_RAD, BURN_ACROSS_KM = range(9, 13)

# Bounds: what holds of one object, or of a group of them, throughout the slab.
NORMAL, TILT = 0, 3  # a unit vector, and the greatest chord from it to the plane's normal
NEAREST_KM, FARTHEST_KM = 4, 5  # from the Earth's centre
FASTEST, SLOWEST_LEVEL, FASTEST_CLIMB = 6, 7, 8  # km/s
TOWARDS, SWEEP = 9, 12  # a unit vector, and the greatest chord from it to the object's direction

_VALUE_SIGMAS, _RATE_SIGMAS = 20.0, 15.0  # room for a bad pass
_SEARCH_STEP_RAD = 0.4


@kernel
def write_candidates(
    sighting: Floats,
    offset_s: float,
    with_burn: bool,
    groups: Floats,
    first: Ints,
    members: Ints,
    bounds: Floats,
    tracks: Floats,
    found: Ints,
) -> int:
    """Write the objects that could have made a sighting, and return their number.

    Group g holds ``members[first[g]:first[g + 1]]``. Members after the last group have none.
    """
    count = 0
    for group in range(len(groups) + 1):
        grouped = group < len(groups)
        if grouped and not _within_bounds(groups[group], sighting):
            continue
        for member in range(first[group], first[group + 1] if grouped else len(members)):
            slot = members[member]
            if _within_bounds(bounds[slot], sighting) and _on_track(
                tracks[slot], sighting, offset_s, with_burn
            ):
                found[count] = slot
                count += 1
    return count


@kernel
def _within_bounds(bounds: Floats, sighting: Floats) -> bool:
    """Whether the line of sight meets the shell, the plane and the arc, at a possible rate."""
    if not math.isfinite(sighting[at.AT_DIRECTION]):
        return math.isfinite(bounds[TILT])
    site, direction = vector_at(sighting[at.AT_SITE :]), vector_at(sighting[at.AT_DIRECTION :])
    upward_km = dot(site, direction)
    passing_km2 = dot(site, site) - upward_km**2
    low_km, high_km = max(bounds[NEAREST_KM], norm(site) + 1.0), bounds[FARTHEST_KM]
    slack_rad = _VALUE_SIGMAS * sighting[at.AT_SIGMA_ANGLE]
    near_km = far_km = sighting[at.AT_RANGE_KM]
    if math.isfinite(near_km):
        radius_km = math.sqrt(passing_km2 + (near_km + upward_km) ** 2)
        slack_km = slack_rad * near_km + _VALUE_SIGMAS * sighting[at.AT_SIGMA_RANGE]
        if not low_km - slack_km <= radius_km <= high_km + slack_km:
            return False
        low_km = high_km = radius_km
    else:
        near_km = math.sqrt(low_km**2 - passing_km2) - upward_km
        far_km = math.sqrt(high_km**2 - passing_km2) - upward_km

    site_velocity = vector_at(sighting[at.AT_SITE + 3 :])
    turning = vector_at(sighting[at.AT_DIRECTION_RATE :])
    rate_slack = _RATE_SIGMAS * sighting[at.AT_SIGMA_ANGLE_RATE]
    slowest = bounds[SLOWEST_LEVEL] * math.sqrt(1 - passing_km2 / low_km**2) - bounds[FASTEST_CLIMB]
    if far_km * (norm(turning) + rate_slack) + norm(site_velocity) < slowest:
        return False
    if near_km * (norm(turning) - rate_slack) - norm(site_velocity) > bounds[FASTEST]:
        return False

    normal = vector_at(bounds[NORMAL:])
    near = scaled(1 / low_km, plus(site, near_km, direction))
    far = scaled(1 / high_km, plus(site, far_km, direction))
    tilt = bounds[TILT] + slack_rad
    near_side, far_side = dot(normal, near), dot(normal, far)
    if not (min(near_side, far_side) <= tilt and max(near_side, far_side) >= -tilt):
        return False
    velocity = plus(site_velocity, sighting[at.AT_RANGE_KM], turning)
    velocity = plus(velocity, sighting[at.AT_RANGE_RATE_KM_S], direction)
    leeway = rate_slack * far_km + _RATE_SIGMAS * sighting[at.AT_SIGMA_RANGE_RATE]
    if abs(dot(normal, velocity)) > bounds[FASTEST] * tilt + leeway:
        return False
    apart = norm(plus(near, -1.0, vector_at(bounds[TOWARDS:])))
    return bool(apart <= bounds[SWEEP] + slack_rad + norm(plus(near, -1.0, far)))


@kernel
def _on_track(track: Floats, sighting: Floats, offset_s: float, with_burn: bool) -> bool:
    """Whether any place on the object's stretch of its ellipse agrees with the sighting."""
    along_rad = track[ALONG_RAD] + with_burn * track[BURN_ALONG_RAD]
    across_km = track[ACROSS_KM] + with_burn * track[BURN_ACROSS_KM]
    anomaly = track[ANOMALY] + track[ANOMALY_RATE] * offset_s
    first = _eccentric_anomaly(anomaly - min(along_rad, math.pi), track[ECCENTRICITY])
    last = _eccentric_anomaly(anomaly + min(along_rad, math.pi), track[ECCENTRICITY])
    axes = _perifocal_axes(track, offset_s)
    stretches = 1 + int((last - first) / _SEARCH_STEP_RAD)
    width = (last - first) / stretches
    for stretch in range(stretches):
        low = first + stretch * width
        if _on_stretch(track, axes, low, low + width, across_km, sighting):
            return True
    return False


@kernel
def _on_stretch(
    track: Floats,
    axes: tuple[Vector, Vector],
    low_rad: float,
    high_rad: float,
    across_km: float,
    sighting: Floats,
) -> bool:
    """Slide between two eccentric anomalies to the best place, then compare the rates there."""
    site, direction = vector_at(sighting[at.AT_SITE :]), vector_at(sighting[at.AT_DIRECTION :])
    axis_km, eccentricity = track[AXIS], track[ECCENTRICITY]
    minor_km = axis_km * math.sqrt(1.0 - eccentricity**2)
    anomaly = 0.5 * (low_rad + high_rad)
    # Range alone may agree in two places, so without a direction the stretch is judged whole.
    aimed = math.isfinite(direction[0])
    for attempt in range(4 if aimed else 1):
        sin, cos = math.sin(anomaly), math.cos(anomaly)
        position = plus(scaled(axis_km * (cos - eccentricity), axes[0]), minor_km * sin, axes[1])
        tangent = plus(scaled(-axis_km * sin, axes[0]), minor_km * cos, axes[1])
        relative = plus(position, -1.0, site)
        range_km = norm(relative)
        seen = unit(relative)
        line = direction if aimed else seen
        reach_km = dot(relative, line)
        slope, room_km = tangent, across_km
        if math.isfinite(sighting[at.AT_RANGE_KM]):
            reach_km = sighting[at.AT_RANGE_KM]
            room_km += _VALUE_SIGMAS * sighting[at.AT_SIGMA_RANGE]
        else:
            slope = plus(slope, -dot(tangent, line), line)
        if aimed:
            room_km += _VALUE_SIGMAS * sighting[at.AT_SIGMA_ANGLE] * range_km
        else:
            slope = (0.0, 0.0, 0.0)
        miss = plus(relative, -max(reach_km, 0.0), line)
        if norm(miss) > room_km + (axis_km * (high_rad - low_rad) if attempt < 3 else 0.0):
            return False
        step = -dot(miss, slope) / (dot(slope, slope) + 1.0)
        anomaly = min(max(anomaly + step, low_rad), high_rad)

    # How far the object could be from that place, and so how different its motion.
    doubt_km = room_km + axis_km * min(high_rad - low_rad, room_km / (norm(slope) + 1e-9))
    radius_km = norm(position)
    velocity = scaled(math.sqrt(MU_KM3_S2 / axis_km) / radius_km, tangent)
    closing = plus(velocity, -1.0, vector_at(sighting[at.AT_SITE + 3 :]))
    room_km_s = 2.0 * doubt_km * (norm(velocity) / radius_km + norm(closing) / range_km)
    range_rate = dot(closing, seen)
    across = plus(closing, -range_rate, seen)
    miss = plus(across, -range_km, vector_at(sighting[at.AT_DIRECTION_RATE :]))
    if norm(miss) > room_km_s + _RATE_SIGMAS * sighting[at.AT_SIGMA_ANGLE_RATE] * range_km:
        return False
    room_km_s += _RATE_SIGMAS * sighting[at.AT_SIGMA_RANGE_RATE]
    return not abs(range_rate - sighting[at.AT_RANGE_RATE_KM_S]) > room_km_s


@kernel
def _eccentric_anomaly(mean_anomaly: float, eccentricity: float) -> float:
    anomaly = mean_anomaly + math.copysign(0.85 * eccentricity, math.sin(mean_anomaly))
    for _ in range(20):
        step = mean_anomaly - anomaly + eccentricity * math.sin(anomaly)
        anomaly += step / (1.0 - eccentricity * math.cos(anomaly))
        if abs(step) < 1e-4:
            break
    return anomaly


@kernel
def _perifocal_axes(track: Floats, offset_s: float) -> tuple[Vector, Vector]:
    node = track[NODE] + track[NODE_RATE] * offset_s
    perigee = track[PERIGEE] + track[PERIGEE_RATE] * offset_s
    tilt_cos, tilt_sin = math.cos(track[INCLINATION]), math.sin(track[INCLINATION])
    to_node = (math.cos(node), math.sin(node), 0.0)
    to_apex = (-tilt_cos * to_node[1], tilt_cos * to_node[0], tilt_sin)
    sin, cos = math.sin(perigee), math.cos(perigee)
    return plus(scaled(cos, to_node), sin, to_apex), plus(scaled(cos, to_apex), -sin, to_node)
