"""The pre-filter's geometric gates, from the cheapest to the dearest, in one frame of date.

They extend the angular-velocity and line-of-sight checks of Rodriguez Fernandez (2019, §3.1). Each
takes an attributable's summary, and passes any object that it cannot rule out, unless that is NaN.
"""

import math
from typing import NamedTuple

from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.elements import eccentric_longitude, stepped
from skyledger.astro.lanes import (
    WIDTH,
    Lanes,
    Rows,
    any_lane,
    cosine_and_sine,
    new_rows,
    rows_of,
    spread,
    where,
)
from skyledger.astro.vectors import (
    Vector,
    cross,
    dot,
    norm,
    plus,
    put,
    rotated,
    scaled,
    unit,
    vector_at,
)
from skyledger.compiled import kernel, local_array
from skyledger.correlation.prefilter.ellipses import (
    ACROSS_KM,
    ALONG_RAD,
    ANOMALY,
    ANOMALY_RATE,
    AXIS,
    BIN_S,
    BURN_ACROSS_KM,
    BURN_ALONG_RAD,
    ECCENTRICITY,
    FARTHEST_KM,
    FASTEST,
    FASTEST_CLIMB,
    NEAREST_KM,
    NORMAL,
    SLOWEST_LEVEL,
    STEADY_RAD_S,
    SWEEP,
    TILT,
    TOWARDS,
    perifocal_axes,
)
from skyledger.model import attributable as at
from skyledger.model.arrays import Floats, Ints
from skyledger.model.attributable import SUMMARY_WIDTH

# A pair that passes the gates: a tracklet's row, an object's slot or, if it needs a burn, the
# complement of that, and a cost, which is about minus the log of the likelihood.
ROW, SLOT, COST, PAIR_WIDTH = range(4)

GROUP_SIZE = 32
_BLOCKS_A_GROUP = GROUP_SIZE // WIDTH

_VALUE_SIGMAS, _RATE_SIGMAS = 20.0, 15.0  # wide enough for the filter's bad-pass mode
_ROOM_SIGMAS = 20.0  # about how many sigmas a reach spans
_SEARCH_STEP_RAD = 0.4


class Orbits(NamedTuple):
    """Group g has the `GROUP_SIZE` places from g times that on. Later places are in no group.

    Bounds lie in blocks of eight, shape (B, BOUNDS_WIDTH, 8), and are NaN for an empty place.
    """

    group_count: int
    groups: Floats
    members: Ints
    """The slot of the object in each place."""
    bounds: Floats
    ellipses: Floats
    """By slot."""


@kernel
def write_candidates(
    summaries: Floats,
    offsets_s: Floats,
    rows: Ints,
    of_date: Floats,
    with_burn: bool,
    orbits: Orbits,
    pairs: Floats,
) -> tuple[int, int]:
    """Pair the tracklets in `rows` with the objects that could have made them.

    `offsets_s` count from the middle of the bin, and `of_date` is the matrix from GCRF. Returns how
    many tracklets were done before `pairs` ran short of room for all the objects, and how many
    pairs were written.
    """
    summary, count = local_array(SUMMARY_WIDTH), 0
    for done in range(len(rows)):
        if count + len(orbits.members) > len(pairs):
            return done, count
        row = rows[done]
        for k in range(SUMMARY_WIDTH):
            summary[k] = summaries[row, k]
        for k in range(at.AT_SITE, at.AT_DIRECTION_RATE + 3, 3):
            put(summary[k:], rotated(of_date, vector_at(summary[k:])))
        count += _sift(row, summary, offsets_s[row], with_burn, orbits, pairs[count:])
    return len(rows), count


@kernel
def _sift(
    row: int, summary: Floats, offset_s: float, with_burn: bool, orbits: Orbits, pairs: Floats
) -> int:
    line, passed, count = _line_of_sight(summary), new_rows(2), 0
    grouped = orbits.group_count * _BLOCKS_A_GROUP
    block, blocks = 0, (len(orbits.members) + WIDTH - 1) // WIDTH
    while block < blocks:
        group = block // _BLOCKS_A_GROUP
        if block < grouped and block % (_BLOCKS_A_GROUP * WIDTH) == 0:
            passed[0] = _within_bounds(rows_of(orbits.groups[group // WIDTH]), line, 0.0)
        # A group fills its places in order, so it ends at the first that is empty.
        if block < grouped and (not passed[0, group % WIDTH] or orbits.members[WIDTH * block] < 0):
            block = _BLOCKS_A_GROUP * (group + 1)
            continue
        passed[1] = _within_bounds(rows_of(orbits.bounds[block]), line, offset_s)
        for lane in range(WIDTH if any_lane(passed[1] > 0.0) else 0):
            if not passed[1, lane]:
                continue
            slot = orbits.members[WIDTH * block + lane]
            widest, coasting = _ellipse_costs(orbits.ellipses[slot], summary, offset_s, with_burn)
            if widest < math.inf:
                pairs[count, ROW] = row
                pairs[count, SLOT] = slot if coasting < math.inf else ~slot
                pairs[count, COST] = coasting if coasting < math.inf else widest
                count += 1
        block += 1
    return count


class _Line(NamedTuple):
    """What the bounds are tested against. Whatever was not measured is NaN."""

    site: Vector
    direction: Vector
    site_km: float
    upward_km: float
    """How far the site is past the line's nearest approach to the Earth's centre,"""
    passing_km2: float
    """and the square of that distance."""
    range_km: float
    radius_km: float
    velocity: Vector
    site_km_s: float
    slowest_rad_s: float
    fastest_rad_s: float
    slack_rad: float
    slack_km: float
    slack_km_s: float


@kernel
def _line_of_sight(summary: Floats) -> _Line:
    site, direction = vector_at(summary[at.AT_SITE :]), vector_at(summary[at.AT_DIRECTION :])
    site_velocity = vector_at(summary[at.AT_SITE + 3 :])
    turning, range_km = vector_at(summary[at.AT_DIRECTION_RATE :]), summary[at.AT_RANGE_KM]
    slack_rad = _VALUE_SIGMAS * summary[at.AT_SIGMA_ANGLE]
    slack_rad_s = _RATE_SIGMAS * summary[at.AT_SIGMA_ANGLE_RATE]
    return _Line(
        site,
        direction,
        norm(site),
        dot(site, direction),
        dot(site, site) - dot(site, direction) ** 2,
        range_km,
        norm(plus(site, range_km, direction)),
        plus(plus(site_velocity, range_km, turning), summary[at.AT_RANGE_RATE_KM_S], direction),
        norm(site_velocity),
        norm(turning) - slack_rad_s,
        norm(turning) + slack_rad_s,
        slack_rad,
        slack_rad * range_km + _VALUE_SIGMAS * summary[at.AT_SIGMA_RANGE],
        slack_rad_s * range_km + _RATE_SIGMAS * summary[at.AT_SIGMA_RANGE_RATE],
    )


@kernel
def _within_bounds(bounds: Rows, line: _Line, offset_s: float) -> Lanes:
    """1 where the line of sight meets the shell, the plane and the arc, at a possible rate.

    A test of something that was not measured compares with NaN, and rules nothing out.
    """
    none, possible = spread(0.0), bounds[TILT] > 0.0
    if math.isnan(line.upward_km):
        return where(possible, 1.0, 0.0)
    low_km, high_km = bounds[NEAREST_KM], bounds[FARTHEST_KM]
    if math.isfinite(line.range_km):
        possible = low_km < line.radius_km + line.slack_km
        possible = possible & (high_km > line.radius_km - line.slack_km)
        low_km = high_km = spread(line.radius_km)
        near_km = far_km = spread(line.range_km)
    else:
        low_km = where(low_km > line.site_km, low_km, line.site_km)
        beyond_km = math.sqrt(abs(low_km * low_km - line.passing_km2))
        near_km = beyond_km - line.upward_km
        far_km = math.sqrt(high_km * high_km - line.passing_km2) - line.upward_km
        fastest_km_s = far_km * line.fastest_rad_s + line.site_km_s + bounds[FASTEST_CLIMB]
        too_slow = fastest_km_s * low_km < bounds[SLOWEST_LEVEL] * beyond_km
        too_fast = near_km * line.slowest_rad_s - line.site_km_s > bounds[FASTEST]
        possible = possible & ~(too_slow | too_fast)
    if not any_lane(possible):
        return none

    normal, tilt = vector_at(bounds[NORMAL:]), bounds[TILT] + line.slack_rad
    height_km, steepness = dot(normal, line.site), dot(normal, line.direction)
    near_side_km, far_side_km = height_km + near_km * steepness, height_km + far_km * steepness
    possible = possible & ((near_side_km < tilt * low_km) | (far_side_km < tilt * high_km))
    possible = possible & ((near_side_km > -tilt * low_km) | (far_side_km > -tilt * high_km))
    crossing = abs(dot(normal, line.velocity)) > bounds[FASTEST] * tilt + line.slack_km_s
    if not any_lane(possible & ~crossing):
        return none

    towards, back = vector_at(bounds[TOWARDS:]), spread(-1.0)
    if offset_s:
        cosine, sine = cosine_and_sine(bounds[STEADY_RAD_S] * (offset_s / math.tau))
        towards = plus(scaled(cosine, towards), sine, cross(normal, towards))
    near = scaled(1.0 / low_km, plus(line.site, near_km, line.direction))
    far = scaled(1.0 / high_km, plus(line.site, far_km, line.direction))
    room = bounds[SWEEP] + line.slack_rad + norm(plus(near, back, far))
    room -= bounds[STEADY_RAD_S] * (BIN_S / 2)
    return where(possible & ~crossing & (norm(plus(near, back, towards)) < room), 1.0, 0.0)


@kernel
def _ellipse_costs(
    ellipse: Floats, summary: Floats, offset_s: float, with_burn: bool
) -> tuple[float, float]:
    """`_ellipse_cost` with a burn if that is allowed, and without."""
    axes = perifocal_axes(ellipse, offset_s)
    widest = _ellipse_cost(ellipse, axes, summary, offset_s, with_burn)
    if with_burn and widest < math.inf:
        return widest, _ellipse_cost(ellipse, axes, summary, offset_s, not with_burn)
    return widest, widest


@kernel
def _ellipse_cost(
    ellipse: Floats, axes: tuple[Vector, Vector], summary: Floats, offset_s: float, with_burn: bool
) -> float:
    """The cost of the best place within reach on the ellipse; infinite if none fits."""
    along_rad = ellipse[ALONG_RAD] + with_burn * ellipse[BURN_ALONG_RAD]
    across_km = ellipse[ACROSS_KM] + with_burn * ellipse[BURN_ACROSS_KM]
    room_km = across_km + _slack_km(2.0 * ellipse[AXIS], summary)
    if _misses_ellipse(ellipse, axes, room_km, summary):
        return math.inf
    anomaly = ellipse[ANOMALY] + ellipse[ANOMALY_RATE] * offset_s
    first = eccentric_longitude(0.0, ellipse[ECCENTRICITY], anomaly - min(along_rad, math.pi))
    last = eccentric_longitude(0.0, ellipse[ECCENTRICITY], anomaly + min(along_rad, math.pi))
    stretches = 1 + int((last - first) / _SEARCH_STEP_RAD)
    width, least = (last - first) / stretches, math.inf
    aside_km = new_rows(1)
    for stretch in range(stretches):
        low = first + stretch * width
        if stretch % WIDTH == 0:
            aside_km[0] = _aside_km(ellipse, axes, low + 0.5 * width, width, summary)
        if aside_km[0, stretch % WIDTH] > room_km + ellipse[AXIS] * width:
            continue
        cost, place = _stretch_cost(ellipse, axes, low, low + width, across_km, summary)
        if cost < math.inf:
            ahead_rad = place - ellipse[ECCENTRICITY] * math.sin(place) - anomaly
            least = min(least, cost + _cost(abs(ahead_rad), min(along_rad, math.pi)))
    return least


@kernel
def _cost(miss: float, room: float) -> float:
    """Minus the log of a Cauchy density whose scale follows the room; 0 if unmeasured."""
    cost = math.log(room) + math.log1p((_ROOM_SIGMAS * miss / room) ** 2)
    return cost if math.isfinite(cost) else 0.0


@kernel
def _slack_km(radius_km: float, summary: Floats) -> float:
    """The most that measurement errors could displace an object within this radius."""
    farthest_km = radius_km + norm(vector_at(summary[at.AT_SITE :]))
    ranging_km = summary[at.AT_SIGMA_RANGE] if math.isfinite(summary[at.AT_RANGE_KM]) else 0.0
    return float(_VALUE_SIGMAS * (summary[at.AT_SIGMA_ANGLE] * farthest_km + ranging_km))


@kernel
def _aside_km(
    ellipse: Floats, axes: tuple[Vector, Vector], first_rad: float, step_rad: float, summary: Floats
) -> Lanes:
    """How far from what was measured eight evenly spaced eccentric anomalies lie."""
    anomalies = new_rows(1)
    for lane in range(WIDTH):
        anomalies[0, lane] = first_rad + lane * step_rad
    cos, sin = cosine_and_sine(anomalies[0] * (1.0 / math.tau))
    site, direction = vector_at(summary[at.AT_SITE :]), vector_at(summary[at.AT_DIRECTION :])
    relative = plus(_position_km(ellipse, axes, sin, cos), spread(-1.0), site)
    range_km = summary[at.AT_RANGE_KM]
    reach_km = spread(range_km) if math.isfinite(range_km) else dot(relative, direction)
    return norm(plus(relative, -where(reach_km > 0.0, reach_km, 0.0), direction))


@kernel
def _position_km(ellipse: Floats, axes: tuple[Vector, Vector], sin: float, cos: float) -> Vector:
    """At an eccentric anomaly."""
    axis_km, eccentricity = ellipse[AXIS], ellipse[ECCENTRICITY]
    minor_km = axis_km * math.sqrt(1.0 - eccentricity**2)
    return plus(scaled(axis_km * (cos - eccentricity), axes[0]), minor_km * sin, axes[1])


@kernel
def _misses_ellipse(
    ellipse: Floats, axes: tuple[Vector, Vector], room_km: float, summary: Floats
) -> bool:
    """Whether the line of sight goes through the orbit's plane well inside or outside the orbit."""
    site, direction = vector_at(summary[at.AT_SITE :]), vector_at(summary[at.AT_DIRECTION :])
    normal, eccentricity = cross(axes[0], axes[1]), ellipse[ECCENTRICITY]
    steepness = dot(normal, direction)
    crossing = plus(site, -dot(normal, site) / steepness, direction)
    miss_km = norm(crossing) + eccentricity * dot(crossing, axes[0])
    miss_km -= ellipse[AXIS] * (1.0 - eccentricity**2)
    return bool(abs(miss_km * steepness) > (1.0 + eccentricity) * room_km)


@kernel
def _stretch_cost(
    ellipse: Floats,
    axes: tuple[Vector, Vector],
    low_rad: float,
    high_rad: float,
    across_km: float,
    summary: Floats,
) -> tuple[float, float]:
    """Slide between two eccentric anomalies to the best place, then compare the rates there.

    Returns the cost, infinite if the tracklet does not fit, and that place.
    """
    site, direction = vector_at(summary[at.AT_SITE :]), vector_at(summary[at.AT_DIRECTION :])
    axis_km, eccentricity = ellipse[AXIS], ellipse[ECCENTRICITY]
    minor_km = axis_km * math.sqrt(1.0 - eccentricity**2)
    anomaly = 0.5 * (low_rad + high_rad)
    # Range alone may agree in two places, so without a direction the stretch is judged whole.
    aimed = math.isfinite(direction[0])
    sin, cos = math.sin(anomaly), math.cos(anomaly)
    for attempt in range(4 if aimed else 1):
        position = _position_km(ellipse, axes, sin, cos)
        tangent = plus(scaled(-axis_km * sin, axes[0]), minor_km * cos, axes[1])
        relative = plus(position, -1.0, site)
        range_km = norm(relative)
        seen = unit(relative)
        line = direction if aimed else seen
        reach_km = dot(relative, line)
        slope, room_km = tangent, across_km
        if math.isfinite(summary[at.AT_RANGE_KM]):
            reach_km = summary[at.AT_RANGE_KM]
            room_km += _VALUE_SIGMAS * summary[at.AT_SIGMA_RANGE]
        else:
            slope = plus(slope, -dot(tangent, line), line)
        if aimed:
            room_km += _VALUE_SIGMAS * summary[at.AT_SIGMA_ANGLE] * range_km
        else:
            slope = (0.0, 0.0, 0.0)
        miss = plus(relative, -max(reach_km, 0.0), line)
        if norm(miss) > room_km + (axis_km * (high_rad - low_rad) if attempt < 3 else 0.0):
            return math.inf, anomaly
        step = -dot(miss, slope) / (dot(slope, slope) + 1.0)
        step = min(max(step, low_rad - anomaly), high_rad - anomaly)
        sin, cos = stepped(sin, cos, step)
        anomaly += step

    cost = _cost(norm(miss) / range_km, room_km / range_km) if aimed else 0.0

    # How far the object could be from that place, and so how different its motion.
    offset_km = room_km + axis_km * min(high_rad - low_rad, room_km / (norm(slope) + 1e-9))
    radius_km = norm(position)
    velocity = scaled(math.sqrt(MU_KM3_S2 / axis_km) / radius_km, tangent)
    closing = plus(velocity, -1.0, vector_at(summary[at.AT_SITE + 3 :]))
    room_km_s = 2.0 * offset_km * (norm(velocity) / radius_km + norm(closing) / range_km)
    range_rate = dot(closing, seen)
    across = plus(closing, -range_rate, seen)
    miss = plus(across, -range_km, vector_at(summary[at.AT_DIRECTION_RATE :]))
    across_km_s = room_km_s + _RATE_SIGMAS * summary[at.AT_SIGMA_ANGLE_RATE] * range_km
    radial_km_s = room_km_s + _RATE_SIGMAS * summary[at.AT_SIGMA_RANGE_RATE]
    radial_miss = abs(range_rate - summary[at.AT_RANGE_RATE_KM_S])
    if norm(miss) > across_km_s or radial_miss > radial_km_s:
        return math.inf, anomaly
    cost += 2 * _cost(norm(miss) / range_km, across_km_s / range_km)
    return cost + _cost(radial_miss, radial_km_s), anomaly
