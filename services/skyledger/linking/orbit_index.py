"""The index that finds, for each orbit, the few others that are worth a Mahalanobis gate.

Orbits are sorted by mean motion. Within a window of that, a few operations compare the longitude
and the plane. Longitude is what tells apart the fragments of a break-up or the satellites of a
launch, which share all else. Each test uses an upper bound of its sigma, so it loses no match.
"""

import math

import numpy as np

from skyledger.astro.analytic import ADVANCE, DECAY, NODE, secular_rates
from skyledger.astro.constants import EARTH_RADIUS_KM, J2
from skyledger.astro.elements import semi_major_axes_km
from skyledger.compiled import allocating_kernel, kernel
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import DRAG, LONGITUDE, MOTION

# Columns of an orbit's key. The tilt is tan(i/2). Each sigma is a polynomial in the elapsed time.
_TT_S, _N, _N_RATE, _LONGITUDE, _ADVANCE, _TILT, _NODE, _NODE_RATE = range(8)
_N_SIGMA, _LONGITUDE_SIGMA, _PLANE_SIGMA = 8, 11, 14


@np.errstate(invalid="ignore")  # a failed orbit is NaN, and matches nothing
def index_keys(tt_s: Floats, mean: Floats, covariance: Floats, errors: Floats) -> Floats:
    """A row for each orbit. `errors` (N, 3, 6) are the model's sigmas, by powers of time."""
    n, h, k, p, q, longitude = mean[:, :6].T
    rates, sigmas = secular_rates(mean), np.sqrt(np.einsum("nii->in", covariance))
    tilt, tilt_sigma = np.hypot(p, q), np.hypot(sigmas[3], sigmas[4])
    eta_squared, slowing = 1 - h * h - k * k, np.abs(rates[:, DECAY]) * sigmas[DRAG]
    # The secular rates of J2 depend on the plane and on the shape.
    precession = 1.5 * J2 * n * (EARTH_RADIUS_KM / (semi_major_axes_km(n) * eta_squared)) ** 2
    shape = 4 * np.hypot(h, k) * np.hypot(sigmas[1], sigmas[2]) / eta_squared
    turning = precession * (2 * tilt_sigma / (1 + tilt**2) + shape + 7 / 3 * sigmas[MOTION] / n)
    none = np.zeros(len(n))
    return np.column_stack(
        [
            *(tt_s, n, rates[:, DECAY] * mean[:, DRAG], longitude, rates[:, ADVANCE]),
            *(tilt, np.arctan2(p, q), rates[:, NODE]),
            errors[:, :, MOTION] + np.transpose([sigmas[MOTION], slowing, none]),
            errors[:, :, LONGITUDE]
            + np.transpose([sigmas[LONGITUDE], sigmas[MOTION] + 4 * turning, slowing / 2]),
            errors[:, :, 3]
            + np.transpose([tilt_sigma, tilt * turning, tilt * precession * 7 / 6 * slowing / n]),
        ]
    )


class OrbitIndex:
    """Orbits in classes of uncertainty, so that vague ones widen no other search."""

    def __init__(self, keys: Floats) -> None:
        known = np.flatnonzero(np.isfinite(keys).all(axis=1))
        classes = np.ceil(0.5 * np.log2(np.maximum(keys[known, _N_SIGMA], 1e-8)))
        order = np.lexsort((keys[known, _N], classes))
        self._rows, self._keys = known[order], keys[known[order]]
        levels, starts = np.unique(classes[order], return_index=True)
        self._starts, self._sigmas = np.append(starts, len(known)), 4.0**levels
        self._motions = self._keys[:, _N].copy()
        times = self._keys[:, _TT_S]
        self._times = float(times.min(initial=np.inf)), float(times.max(initial=-np.inf))

    def nearest(self, keys: Floats, span_s: float, gate: float, most: int) -> tuple[Ints, int]:
        """Pairs (M, 2) of a place in `keys` and a row of the index, at most `most` for each place.

        Also returns how many further pairs passed, and were left out as less likely.
        """
        pairs = np.empty((most * len(keys), 2), np.int64)
        index = self._keys, self._motions, self._starts, self._sigmas, self._times
        count, left_out = _write_nearest(keys, *index, span_s, gate, most, pairs)
        return np.column_stack([pairs[:count, 0], self._rows[pairs[:count, 1]]]), left_out


@allocating_kernel
def _write_nearest(
    keys: Floats,
    others: Floats,
    motions: Floats,
    starts: Ints,
    sigmas: Floats,
    times: tuple[float, float],
    span_s: float,
    gate: float,
    most: int,
    pairs: Ints,
) -> tuple[int, int]:
    passed, costs = np.empty(len(others), np.int64), np.empty(len(others))
    count, left_out = 0, 0
    for i in range(len(keys)):
        longest_s = min(max(keys[i, _TT_S] - times[0], times[1] - keys[i, _TT_S]), span_s)
        drift, own = abs(keys[i, _N_RATE]) * longest_s, _sigma(keys, i, _N_SIGMA, longest_s)
        found = 0
        for level in range(len(sigmas) if math.isfinite(drift + own) else 0):
            reach = 1.5 * drift + math.sqrt(gate * (own**2 + sigmas[level] ** 2))
            j = starts[level]
            j += np.searchsorted(motions[j : starts[level + 1]], keys[i, _N] - reach)
            while j < starts[level + 1] and motions[j] <= keys[i, _N] + reach:
                passed[found], costs[found] = j, _cost(keys, i, others, j, span_s, gate)
                found += costs[found] < math.inf
                j += 1
        limit = _limit_for(costs[:found], most) if found > most else math.inf
        last = count + min(found, most)
        for place in range(found):
            if costs[place] <= limit and count < last:
                pairs[count, 0], pairs[count, 1] = i, passed[place]
                count += 1
        left_out += max(found - most, 0)
    return count, left_out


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
def _cost(keys: Floats, i: int, others: Floats, j: int, span_s: float, gate: float) -> float:
    """Roughly twice the negative log likelihood of a pair, or infinity if it is outside a gate."""
    elapsed_s = others[j, _TT_S] - keys[i, _TT_S]
    gap_s, gain = abs(elapsed_s), keys[i, _N_RATE] * elapsed_s
    lead_rad = 0.5 * gain * elapsed_s
    ahead = others[j, _LONGITUDE] - keys[i, _LONGITUDE] - keys[i, _ADVANCE] * elapsed_s - lead_rad
    variance = _sigma(keys, i, _LONGITUDE_SIGMA, gap_s) ** 2 + others[j, _LONGITUDE_SIGMA] ** 2
    along = _wrapped(ahead) ** 2
    if not (gap_s <= span_s and along < gate * variance):
        return math.inf
    motion = (others[j, _N] - keys[i, _N] - gain) ** 2
    motion /= _sigma(keys, i, _N_SIGMA, gap_s) ** 2 + others[j, _N_SIGMA] ** 2
    turned_rad = keys[i, _NODE_RATE] * (elapsed_s + 7 / 3 * lead_rad / keys[i, _N])
    node_rad = _wrapped(others[j, _NODE] - keys[i, _NODE] - turned_rad)
    chord = node_rad - node_rad**3 / 24  # at most 2 sin(x/2)
    plane = (others[j, _TILT] - keys[i, _TILT]) ** 2 + keys[i, _TILT] * others[j, _TILT] * chord**2
    plane /= _sigma(keys, i, _PLANE_SIGMA, gap_s) ** 2 + others[j, _PLANE_SIGMA] ** 2
    if not (motion < gate and plane < gate):
        return math.inf
    return float(along / variance + math.log(variance) + motion + plane)


@kernel
def _sigma(keys: Floats, i: int, column: int, gap_s: float) -> float:
    return float(keys[i, column] + gap_s * (keys[i, column + 1] + gap_s * keys[i, column + 2]))


@kernel
def _wrapped(angle_rad: float) -> float:
    """Like `kepler.wrapped`, without its slow remainder."""
    return float(angle_rad - math.tau * np.rint(angle_rad / math.tau))
