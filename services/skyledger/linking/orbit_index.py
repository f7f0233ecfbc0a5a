"""The index that finds, for each orbit, the few others that are worth a Mahalanobis gate.

Orbits are sorted by mean motion. Within a window of that, a few operations compare the longitude
and the plane. Longitude is what tells apart the fragments of a break-up or the satellites of a
launch, which share all else. Each test uses an upper bound of its sigma, so it loses no match.
"""

import math

import numpy as np
from numba import int64

from skyledger.astro.analytic import ADVANCE, DECAY, NODE
from skyledger.astro.constants import EARTH_RADIUS_KM, J2
from skyledger.astro.elements import semi_major_axis_km
from skyledger.astro.lanes import WIDTH, Lanes, Rows, any_lane, new_rows, rows_of, spread, where
from skyledger.compiled import allocating_kernel, in_parallel, kernel
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import DRAG, LONGITUDE, MOTION

# Columns of an orbit's key. The tilt is tan(i/2). Each sigma is a polynomial in the elapsed time.
_TT_S, _N, _N_RATE, _LONGITUDE, _ADVANCE, _TILT, _NODE, _NODE_RATE = range(8)
_N_SIGMA, LONGITUDE_SIGMA, _PLANE_SIGMA, KEY_WIDTH = 8, 11, 14, 17

_PAIRS_PER_TASK = 600_000  # of a key and an indexed orbit: about half a millisecond
_PAIRS_A_SEARCH = 100  # what it costs to find a key's windows


@kernel
def write_key(
    tt_s: float, mean: Floats, rates: Floats, covariance: Floats, errors: Floats, key: Floats
) -> None:
    """`errors` (3, 6) are the model's sigmas by powers of time. A failed orbit's key has a NaN."""
    n, squared = mean[MOTION], mean[1] * mean[1] + mean[2] * mean[2]
    n_sigma, tilt = math.sqrt(covariance[0, 0]), math.sqrt(mean[3] * mean[3] + mean[4] * mean[4])
    shape_sigma = math.sqrt(covariance[1, 1] + covariance[2, 2])
    tilt_sigma = math.sqrt(covariance[3, 3] + covariance[4, 4])
    slowing = abs(rates[DECAY]) * math.sqrt(covariance[DRAG, DRAG])
    # The secular rates of J2 depend on the plane and on the shape.
    nearness = EARTH_RADIUS_KM / (semi_major_axis_km(n) * (1.0 - squared))
    precession = 1.5 * J2 * n * nearness * nearness
    shape = 4.0 * math.sqrt(squared) * shape_sigma / (1.0 - squared)
    turning = precession * (2.0 * tilt_sigma / (1.0 + tilt * tilt) + shape + 7 / 3 * n_sigma / n)
    key[_TT_S], key[_N], key[_N_RATE] = tt_s, n, rates[DECAY] * mean[DRAG]
    key[_LONGITUDE], key[_ADVANCE] = mean[LONGITUDE], rates[ADVANCE]
    key[_TILT], key[_NODE], key[_NODE_RATE] = tilt, math.atan2(mean[3], mean[4]), rates[NODE]
    key[_N_SIGMA] = errors[0, MOTION] + n_sigma
    key[_N_SIGMA + 1] = errors[1, MOTION] + slowing
    key[_N_SIGMA + 2] = errors[2, MOTION]
    key[LONGITUDE_SIGMA] = errors[0, LONGITUDE] + math.sqrt(covariance[LONGITUDE, LONGITUDE])
    key[LONGITUDE_SIGMA + 1] = errors[1, LONGITUDE] + n_sigma + 4.0 * turning
    key[LONGITUDE_SIGMA + 2] = errors[2, LONGITUDE] + 0.5 * slowing
    key[_PLANE_SIGMA] = errors[0, 3] + tilt_sigma
    key[_PLANE_SIGMA + 1] = errors[1, 3] + tilt * turning
    key[_PLANE_SIGMA + 2] = errors[2, 3] + tilt * precession * 7 / 6 * slowing / n


class OrbitIndex:
    """Orbits in classes of uncertainty, so that vague ones widen no other search.

    Each class fills blocks of eight lanes in order of mean motion, and is padded with NaN.
    """

    def __init__(self, keys: Floats, rows: Ints | None = None) -> None:
        """Of all the keys, or of these rows."""
        rows = np.arange(len(keys)) if rows is None else rows
        rows = rows[np.isfinite(np.einsum("ni->n", keys.take(rows, 0)))]
        classes = np.ceil(0.5 * np.log2(np.maximum(keys[rows, _N_SIGMA], 1e-8))).astype(np.int16)
        order = np.lexsort((keys[rows, _N], classes))
        levels, sizes = np.unique(classes, return_counts=True)
        self._sigmas, self._starts = 4.0 ** levels.astype(float), np.zeros(len(sizes) + 1, np.int64)
        self._starts[1:] = np.cumsum(-(-sizes // WIDTH))
        paddings = WIDTH * self._starts[:-1] - (np.cumsum(sizes) - sizes)
        self._rows = np.full(WIDTH * self._starts[-1], -1)
        self._rows[np.arange(len(rows)) + np.repeat(paddings, sizes)] = rows[order]
        lanes = keys.take(self._rows, 0)
        lanes[self._rows < 0] = np.nan
        self._blocks = lanes.reshape(-1, WIDTH, KEY_WIDTH).transpose(0, 2, 1).copy()
        self._lowest_motions = lanes[::WIDTH, _N].copy()
        times = keys[rows, _TT_S]
        self._times = float(times.min(initial=np.inf)), float(times.max(initial=-np.inf))

    def nearest(self, keys: Floats, span_s: float, gate: float, most: int) -> tuple[Ints, int]:
        """Pairs (M, 2) of a place in `keys` and a row of the index, at most `most` for each place.

        Also returns how many further pairs passed, and were left out as less likely.
        """
        index = self._rows, self._blocks, self._lowest_motions, self._starts, self._sigmas

        def work(start: int, stop: int) -> tuple[Ints, int]:
            pairs = np.empty((most * (stop - start), 2), np.int64)
            gates = self._times, span_s, gate, most
            count, left_out = _write_nearest(keys, start, stop, *index, *gates, pairs)
            return pairs[:count].copy(), left_out

        keys_per_task = max(_PAIRS_PER_TASK // (len(self._rows) + _PAIRS_A_SEARCH), 16)
        parts = in_parallel(work, len(keys), keys_per_task)
        pairs = np.concatenate([np.empty((0, 2), np.int64), *(pairs for pairs, _ in parts)])
        return pairs, sum(left_out for _, left_out in parts)


@allocating_kernel
def _write_nearest(
    keys: Floats,
    start: int,
    stop: int,
    rows: Ints,
    blocks: Floats,
    lowest_motions: Floats,
    starts: Ints,
    sigmas: Floats,
    times: tuple[float, float],
    span_s: float,
    gate: float,
    most: int,
    pairs: Ints,
) -> tuple[int, int]:
    passed, costs, lanes = np.empty(len(rows), np.int64), np.empty(len(rows)), new_rows(2)
    count, left_out = 0, 0
    for i in range(start, stop):
        key, found = keys[i], 0
        longest_s = min(max(key[_TT_S] - times[0], times[1] - key[_TT_S]), span_s)
        drift = abs(key[_N_RATE]) * longest_s
        own = key[_N_SIGMA] + longest_s * (key[_N_SIGMA + 1] + longest_s * key[_N_SIGMA + 2])
        for level in range(len(sigmas) if math.isfinite(drift + own) else 0):
            reach = 1.5 * drift + math.sqrt(gate * (own * own + sigmas[level] * sigmas[level]))
            block, end = starts[level], starts[level + 1]
            block = _last_below(lowest_motions, block, end, key[_N] - reach)
            while block < end and lowest_motions[block] <= key[_N] + reach:
                lanes[0], lanes[1] = _distances(key, rows_of(blocks[block]), span_s, gate)
                for lane in range(WIDTH if any_lane(lanes[0] < math.inf) else 0):
                    if lanes[0, lane] < math.inf:
                        # This is roughly twice the negative log likelihood of the pair.
                        costs[found] = lanes[0, lane] + math.log(lanes[1, lane])
                        passed[found] = rows[WIDTH * block + lane]
                        found += 1
                block += 1
        limit = _limit_for(costs[:found], most) if found > most else math.inf
        last = count + min(found, most)
        for place in range(found):
            if costs[place] <= limit and count < last:
                pairs[count, 0], pairs[count, 1] = i, passed[place]
                count += 1
        left_out += max(found - most, 0)
    return count, left_out


@kernel
def _last_below(ascending: Floats, first: int, end: int, value: float) -> int:
    """The last place before `end` that holds less than the value, but at least `first`."""
    while end - first > 1:
        middle = (first + end) // 2
        first, end = (middle, end) if ascending[middle] < value else (first, middle)
    return first


@kernel
def _limit_for(costs: Floats, count: int) -> float:
    """A limit that about `count` of the costs are within, by bisection."""
    low, high = math.inf, -math.inf
    for cost in costs:
        low, high = min(low, cost), max(high, cost)
    for _ in range(24):
        middle, within = 0.5 * (low + high), 0
        for cost in costs:
            within += cost <= middle
        low, high = (middle, high) if within < count else (low, middle)
    return float(high)


@kernel
def _distances(key: Floats, others: Rows, span_s: float, gate: float) -> tuple[Lanes, Lanes]:
    """The squared distance of each pair, infinite outside a gate, and its variance of longitude."""
    elapsed_s = others[_TT_S] - key[_TT_S]
    gap_s, gain = abs(elapsed_s), key[_N_RATE] * elapsed_s
    lead_rad = 0.5 * gain * elapsed_s
    turned_rad = key[_NODE_RATE] * (elapsed_s + 7 / 3 / key[_N] * lead_rad)
    node_rad = _wrapped(others[_NODE] - key[_NODE] - turned_rad)
    chord = node_rad - node_rad * node_rad * node_rad * (1 / 24)  # at most 2 sin(x/2)
    tilted = others[_TILT] - key[_TILT]
    plane = tilted * tilted + key[_TILT] * others[_TILT] * chord * chord
    plane_variance = _variance(key, others, int64(_PLANE_SIGMA), gap_s)
    near = (plane < gate * plane_variance) & ~(gap_s > span_s)
    if not any_lane(near):
        return spread(math.inf), spread(math.inf)
    ahead = _wrapped(others[_LONGITUDE] - key[_LONGITUDE] - key[_ADVANCE] * elapsed_s - lead_rad)
    variance = _variance(key, others, int64(LONGITUDE_SIGMA), gap_s)
    faster = others[_N] - key[_N] - gain
    along = ahead * ahead / variance
    motion = faster * faster / _variance(key, others, int64(_N_SIGMA), gap_s)
    near = near & (along < gate) & (motion < gate)
    return where(near, along + motion + plane / plane_variance, math.inf), variance


@kernel
def _variance(key: Floats, others: Rows, column: int, gap_s: Lanes) -> Lanes:
    """Of a difference between the orbit, carried over a gap, and the others."""
    sigma = key[column] + gap_s * (key[column + 1] + gap_s * key[column + 2])
    return sigma * sigma + others[column] * others[column]  # type: ignore[no-any-return]


@kernel
def _wrapped(angle_rad: Lanes) -> Lanes:
    return math.tau * ((angle_rad * (1 / math.tau) + 0.5) % 1.0 - 0.5)
