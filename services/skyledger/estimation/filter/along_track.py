"""Where to linearise when a prediction may be far along its track.

A measurement is linear in the state only over a small part of the range, and near the perigee of
an eccentric orbit a degree of mean anomaly is thousands of km. So the track is searched first.
"""

import math

from skyledger.astro.elements import positions_km, semi_major_axis_km
from skyledger.astro.lanes import WIDTH, Lanes, new_rows, spread, where
from skyledger.astro.vectors import Vector, dot, norm, plus, vector_at
from skyledger.compiled import kernel
from skyledger.model import attributable as column
from skyledger.model.arrays import Floats
from skyledger.model.orbit import LONGITUDE, MOTION
from skyledger.model.tracklet import RANGE

LINEAR_SIGMA_RAD = 2e-3
"""With a smaller sigma of longitude, the prediction itself is near enough to start from."""
WRAPPING_SIGMA_RAD = 1.0
"""With a larger one, the count of revolutions is in doubt."""
_SEARCHED_SIGMAS = 6.0
_FEWEST_SAMPLES, _MOST_SAMPLES, _MOST_ROUNDS = 4, 32, 8  # samples on each side


@kernel
def search_along_track(centre: Floats, prior: Floats, points: Floats, start: Floats) -> None:
    """Write the elements that come nearest to the measurement, for their distance from `centre`.

    The other elements follow the longitude by their regression on it. Each round samples the two
    steps about the best place of the round before.
    """
    point, shifts_rad, costs = points[len(points) // 2], new_rows(1), new_rows(1)
    variance = prior[LONGITUDE, LONGITUDE]
    axis_km = semi_major_axis_km(centre[MOTION])
    across = prior[1, 1] + prior[2, 2] + 4.0 * (prior[3, 3] + prior[4, 4])
    best_rad, reach_rad = 0.0, min(_SEARCHED_SIGMAS * math.sqrt(variance), math.pi)
    # An eccentric orbit passes its perigee in about this much of the mean anomaly's radian.
    scale = (1.0 - math.sqrt(centre[1] ** 2 + centre[2] ** 2)) ** 2
    for _ in range(_MOST_ROUNDS):
        if not reach_rad > 0.5 * LINEAR_SIGMA_RAD * scale:
            break
        samples = _FEWEST_SAMPLES + int(
            (_MOST_SAMPLES - _FEWEST_SAMPLES) * min(reach_rad / scale, 1.0)
        )
        middle_rad, step_rad, least = best_rad, reach_rad / samples, math.inf
        tolerance_km2 = axis_km**2 * (across + step_rad**2)
        for first in range(-samples, samples + 1, WIDTH):
            for lane in range(WIDTH):
                shifts_rad[0, lane] = middle_rad + min(first + lane, samples) * step_rad
            shift_rad = shifts_rad[0]
            miss_km = _miss_km(_shifted_km(centre, prior, axis_km, shift_rad, point), point)
            costs[0] = miss_km * miss_km / tolerance_km2 + shift_rad * shift_rad / variance
            for lane in range(WIDTH):
                if costs[0, lane] < least:
                    best_rad, least = shifts_rad[0, lane], costs[0, lane]
        reach_rad = step_rad
    _write_shifted(centre, prior, best_rad, start)


@kernel
def unwrap_longitude(centre: Floats, prior: Floats, at_rad: float) -> None:
    """Replace a prior that wraps round the orbit by a Gaussian with the same density at `at_rad`.

    The wrapped density is the sum over all counts of revolutions. The longitude then says nothing
    of the other elements, so its correlations go.
    """
    variance, shift_rad = prior[LONGITUDE, LONGITUDE], at_rad - centre[LONGITUDE]
    series = 1.0
    for harmonic in range(1, 6):
        series += 2.0 * math.exp(-0.5 * harmonic**2 * variance) * math.cos(harmonic * shift_rad)
    for i in range(len(prior)):
        prior[i, LONGITUDE] = prior[LONGITUDE, i] = 0.0
    prior[LONGITUDE, LONGITUDE] = 2.0 * math.pi / series**2
    centre[LONGITUDE] = at_rad


@kernel
def _write_shifted(centre: Floats, prior: Floats, shift_rad: float, out: Floats) -> None:
    for i in range(6):
        out[i] = centre[i] + shift_rad * prior[i, LONGITUDE] / prior[LONGITUDE, LONGITUDE]


@kernel
def _shifted_km(
    centre: Floats, prior: Floats, axis_km: float, shift_rad: Lanes, point: Floats
) -> Vector:
    """Where the object is at the time of a point, if it is so far ahead of `centre`."""
    elements = new_rows(6)
    _write_shifted(centre, prior, shift_rad, elements)
    elements[LONGITUDE] += elements[MOTION] * point[column.OFFSET_S]
    # The axis goes as the mean motion to the -2/3. A series will do, since this is only a start.
    gain = elements[MOTION] / centre[MOTION] - 1.0
    return positions_km(elements, axis_km * (1 - gain * (2 / 3 - gain * (5 / 9 - gain * 40 / 81))))


@kernel
def _miss_km(position_km: Vector, point: Floats) -> Lanes:
    """The distance from a position to the nearest that the measured angles and range allow."""
    line = plus(position_km, spread(-1.0), vector_at(point[column.SITE :]))
    ranged = math.isfinite(point[column.SIGMAS + RANGE])
    if not math.isfinite(point[column.SIGMAS]):
        return abs(norm(line) - point[column.RANGE_KM]) if ranged else spread(0.0)
    direction = vector_at(point[column.DIRECTION :])
    range_km = spread(point[column.RANGE_KM]) if ranged else dot(line, direction)
    return norm(plus(line, -where(range_km > 0.0, range_km, 0.0), direction))
