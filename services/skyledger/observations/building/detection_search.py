"""The compiled search for runs of detections that move as one object would."""

import math
from typing import NamedTuple

import numpy as np

from skyledger.astro.vectors import Vector, dot, plus, unit
from skyledger.compiled import allocating_kernel, kernel
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.observations.building.sky_motion import (
    CLOSING_PER_S,
    advanced,
    log_density,
    spread_rad2,
    started,
    updated,
)

# Columns of `Sky.frames`. Each frame has a square grid on a plane through its middle.
TIME_S, COUNT, DENSITY_SR, FIRST_CELL, SIDE, CELLS_PER_RAD, CORNER, AXES = 0, 1, 2, 3, 4, 5, 6, 8
FRAME_WIDTH = 14
FORWARD, BACKWARD = 1.0, -1.0  # as floats, since numba compiles anew for each literal integer
NONE = -1
"""In a track, which has an entry for each frame: no detection."""

_SEEN = 0.85  # the probability that a frame detects an object
_LOG_SEEN, _LOG_MISSED = math.log(_SEEN), math.log(1.0 - _SEEN)
_HOPELESS = -2.0  # the log-likelihood ratio below which a track is no longer extended
_GATE = 25.0  # χ² with two degrees of freedom
# The third detection costs most, so its gate is tighter. A track lost here is found from later on.
_START_GATE = 12.0
_START_MISSES = 2
# What one frame may cost. Past these, the search leaves out the starts that it needs least:
# those that skip a frame, then those that curve most, then the fastest.
_PAIRS_ACROSS_GAPS = 50_000
_TRIPLES = 20_000
_PAIRS = 2_000_000


class Sky(NamedTuple):
    """A sequence of frames, indexed for search."""

    frames: Floats
    directions: Floats
    """Unit vectors, in order of frame and then of cell."""
    cell_starts: Ints
    free: Bools
    """Whether no tracklet has taken the detection."""
    sigma_rad: float


@kernel
def _seen(directions: Floats, detection: int) -> Vector:
    return directions[detection, 0], directions[detection, 1], directions[detection, 2]


@kernel
def _apart_rad2(a: Vector, b: Vector) -> float:
    chord = plus(a, -1.0, b)
    return dot(chord, chord)


@kernel
def _cell_range(frames: Floats, frame: int, along_rad: float, radius_rad: float) -> tuple[int, int]:
    scale, side = frames[frame, CELLS_PER_RAD], frames[frame, SIDE]
    low, high = (along_rad - radius_rad) * scale, (along_rad + radius_rad) * scale + 1.0
    return int(min(max(low, 0.0), side)), int(min(max(high, 0.0), side))


@kernel
def _near(sky: Sky, frame: int, at: Vector, radius_rad2: float, out: Ints) -> int:
    """Write the free detections of a frame within a circle, and return how many they are."""
    frames, directions, cell_starts, free, _ = sky
    radius_rad = math.sqrt(radius_rad2)
    x_rad, y_rad = -frames[frame, CORNER], -frames[frame, CORNER + 1]
    for component in range(3):
        x_rad += frames[frame, AXES + component] * at[component]
        y_rad += frames[frame, AXES + 3 + component] * at[component]
    left, right = _cell_range(frames, frame, x_rad, radius_rad)
    bottom, top = _cell_range(frames, frame, y_rad, radius_rad)
    count = 0
    for row in range(bottom, top):
        cell = int(frames[frame, FIRST_CELL] + row * frames[frame, SIDE])
        for detection in range(cell_starts[cell + left], cell_starts[cell + right]):
            if _apart_rad2(at, _seen(directions, detection)) <= radius_rad2 and free[detection]:
                out[count] = detection
                count += 1
    return count


@kernel
def _nearest(sky: Sky, frame: int, at: Vector, radius_rad2: float, scratch: Ints) -> int:
    nearest, least_rad2 = NONE, math.inf
    for index in range(_near(sky, frame, at, radius_rad2, scratch)):
        miss_rad2 = _apart_rad2(at, _seen(sky.directions, scratch[index]))
        if miss_rad2 < least_rad2:
            nearest, least_rad2 = scratch[index], miss_rad2
    return nearest


@kernel
def follow(sky: Sky, track: Ints, way: float, closing_per_s: float, found: Ints) -> float:
    """Filter a track forward or backward in time, and return its log-likelihood ratio.

    The ratio is that of the detections after the second, as an object's against as clutter. If
    `found` has room, a frame where the track has no detection is searched for one. The track ends
    once it has missed more frames in a row than it has detections, or its score is `_HOPELESS`.
    """
    frames, directions, sigma_rad = sky.frames, sky.directions, sky.sigma_rad
    step = int(way)
    first = 0 if step > 0 else len(track) - 1
    while track[first] == NONE:
        first += step
    last = first + step
    while track[last] == NONE:
        last += step
    step_s = frames[last, TIME_S] - frames[first, TIME_S]
    one, two = _seen(directions, track[first]), _seen(directions, track[last])
    motion = started(one, two, step_s, sigma_rad, closing_per_s)
    score, count = (abs(last - first) - 1) * _LOG_MISSED, 2
    for frame in range(last + step, len(track) if step > 0 else -1, step):
        missed = abs(frame - last) - 1
        hopeless = missed > count or score + missed * _LOG_MISSED < _HOPELESS
        if track[frame] == NONE and (hopeless or count == 2 or len(found) == 0):
            continue
        expected = advanced(motion, frames[frame, TIME_S] - frames[last, TIME_S])
        at, variance = unit(expected[0]), spread_rad2(expected, sigma_rad)
        if track[frame] == NONE:
            # Beyond this, a detection is less likely to be the object than the object to be missed.
            odds = _SEEN / ((1.0 - _SEEN) * 2.0 * math.pi * variance * frames[frame, DENSITY_SR])
            gate = min(_GATE, 2.0 * math.log(max(odds, 1.0)))
            track[frame] = _nearest(sky, frame, at, gate * variance, found)
        if track[frame] == NONE:
            continue
        seen = _seen(directions, track[frame])
        gain = _LOG_SEEN + log_density(_apart_rad2(at, seen), variance)
        score += gain - math.log(frames[frame, DENSITY_SR]) + missed * _LOG_MISSED
        motion, last, count = updated(expected, seen, sigma_rad), frame, count + 1
    return score


@allocating_kernel
def evidence(sky: Sky, track: Ints) -> float:
    """The log-likelihood ratio as linear motion or as quadratic, whichever fits better."""
    no_search = np.empty(0, np.int64)
    linear = follow(sky, track, FORWARD, 0.0, no_search)
    return max(linear, follow(sky, track, FORWARD, CLOSING_PER_S, no_search))


@allocating_kernel
def search(sky: Sky, first: int, max_rate_rad_s: float, least_score: float, out: Ints) -> int:
    """Write the promising tracks that start in one frame, and return how many there are.

    Each pair of detections predicts a third, and each three are followed to the end.
    """
    frames, directions = sky.frames, sky.directions
    room = int(max(frames[:, COUNT]))
    seconds, thirds = np.empty(room, np.int64), np.empty(room, np.int64)
    scratch, track = np.empty(room, np.int64), np.empty(len(frames), np.int64)
    start, count, written = sky.cell_starts[int(frames[first, FIRST_CELL])], frames[first, COUNT], 0
    for second in range(first + 1, min(first + 2 + _START_MISSES, len(frames) - 2)):
        pairs = count * frames[second, COUNT]
        misses = _START_MISSES if pairs <= _PAIRS_ACROSS_GAPS else 0
        if second - first - 1 > misses or pairs == 0:
            continue
        step_s = frames[second, TIME_S] - frames[first, TIME_S]
        reach_rad2 = (max_rate_rad_s * step_s) ** 2
        if pairs > _PAIRS:
            reach_rad2 = min(reach_rad2, _PAIRS / (count * math.pi * frames[second, DENSITY_SR]))
        for a in range(start, start + int(count)):
            one = _seen(directions, a)
            for index in range(_near(sky, second, one, reach_rad2, seconds)):
                b = seconds[index]
                motion = started(one, _seen(directions, b), step_s, sky.sigma_rad, CLOSING_PER_S)
                for third in range(second + 1, min(first + 3 + misses, len(frames) - 1)):
                    expected = advanced(motion, frames[third, TIME_S] - frames[second, TIME_S])
                    affordable_rad2 = _TRIPLES / (pairs * math.pi * frames[third, DENSITY_SR])
                    # The budget never narrows the gate below the measurement noise.
                    widest_rad2 = max(affordable_rad2, 6.0 * _START_GATE * sky.sigma_rad**2)
                    gate_rad2 = min(_START_GATE * spread_rad2(expected, sky.sigma_rad), widest_rad2)
                    for choice in range(_near(sky, third, unit(expected[0]), gate_rad2, thirds)):
                        track.fill(NONE)
                        track[first], track[second], track[third] = a, b, thirds[choice]
                        if _promising(sky, track, least_score, scratch):
                            for frame in range(len(track) if written < len(out) else 0):
                                out[written, frame] = track[frame]
                            written += 1
    return written


@kernel
def _promising(sky: Sky, track: Ints, least_score: float, scratch: Ints) -> bool:
    follow(sky, track, FORWARD, CLOSING_PER_S, scratch)
    count = 0
    for detection in track:
        count += detection != NONE
    return count > 3 and evidence(sky, track) > least_score
