"""Gates between orbits that each fix all six dimensions: an index, then a Mahalanobis distance.

They replace the time and state gates of Pastor et al. (2022, eqs. 5 and 6) by eq. 1, with each
orbit's own uncertainty for fixed limits. Mean elements drift so nearly linearly that a Gaussian
holds over many revolutions. Each count of revolutions that it allows is a separate match.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skyledger.astro import analytic
from skyledger.astro.analytic import write_drift
from skyledger.astro.constants import TIDAL_GRADIENT_PER_S2
from skyledger.compiled import in_parallel, kernel, local_array
from skyledger.estimation.batch.dynamics import AnalyticDynamics
from skyledger.estimation.gaussians import chi_squared_gate
from skyledger.estimation.linalg import cholesky
from skyledger.linking.orbit_index import KEY_WIDTH, LONGITUDE_SIGMA, OrbitIndex, write_key
from skyledger.model.arrays import Floats, Ints
from skyledger.model.budgets import note_exhausted
from skyledger.model.columns import Columns
from skyledger.model.orbit import LONGITUDE, MOTION, STATE_SIZE

_GATES_A_MATCH = 8  # pairs that the index may pass, for each match that is wanted
_GATES_A_CALL = 200_000  # about a microsecond each
_GATES_PER_TASK = 600
_MAX_TURNS = 2  # counts of revolutions on each side of the likeliest
_CURVATURE = np.array([0.3, 1.5, 1.5, 1.5, 1.5, 1.5])  # each element's error per rad² of heading
_MODEL_MARGIN = 3.0  # on the analytic model's errors, since the drift omits periodic terms too
_TIDE_PER_S2 = 4 / 3 * TIDAL_GRADIENT_PER_S2
_MATCH_WIDTH = 3 + STATE_SIZE


@dataclass(frozen=True)
class MeanOrbits(Columns):
    """Orbits in mean elements, with what is needed to gate them."""

    tt_s: Floats
    elements: Floats
    covariance: Floats
    errors: Floats
    """Shape (N, 3, 6): sigmas of what the secular drift leaves out, by powers of time."""
    energy_partials: Floats
    keys: Floats
    """For `OrbitIndex`."""

    def spread_along(self, sigma_rad: float) -> Self:
        """With a further error in longitude."""
        covariance, keys = self.covariance.copy(), self.keys.copy()
        covariance[:, LONGITUDE, LONGITUDE] += sigma_rad**2
        sigmas_rad = np.sqrt(covariance[:, LONGITUDE, LONGITUDE])
        keys[:, LONGITUDE_SIGMA] = self.errors[:, 0, LONGITUDE] + sigmas_rad
        return replace(self, covariance=covariance, keys=keys)


@dataclass(frozen=True)
class Matches(Columns):
    """Pairs of orbits that may be one."""

    first: Ints
    second: Ints
    log_likelihood: Floats
    corrections: Floats
    """What the second orbit changes in the osculating elements of the first."""


def mean_orbits(tt_s: Floats, elements: Floats, covariance: Floats) -> MeanOrbits:
    """From osculating elements and their covariance."""
    mean, energy_partials = analytic.mean_elements(tt_s, elements)
    covariance, keys = covariance.copy(), np.empty((len(mean), KEY_WIDTH))
    errors = _MODEL_MARGIN * AnalyticDynamics().error_sigmas(tt_s, elements)
    tt_s, rates = np.ascontiguousarray(tt_s), analytic.secular_rates(mean)
    _complete(tt_s, mean, rates, energy_partials, covariance, errors, keys)
    return MeanOrbits(tt_s, mean, covariance, errors, energy_partials, keys)


@kernel
def _complete(
    tt_s: Floats,
    mean: Floats,
    rates: Floats,
    energy_partials: Floats,
    covariances: Floats,
    errors: Floats,
    keys: Floats,
) -> None:
    """Make each covariance that of mean elements, add the tides to the errors, and write a key."""
    for i in range(len(mean)):
        own, covariance, variance = mean[i], covariances[i], 0.0
        for a in range(STATE_SIZE):
            with_motion = 0.0
            for b in range(STATE_SIZE):
                with_motion += covariance[a, b] * energy_partials[i, b]
            variance += with_motion * energy_partials[i, a]
            covariance[MOTION, a] = covariance[a, MOTION] = with_motion
        covariance[MOTION, MOTION] = variance

        # One track leaves its heading uncertain, and the elements depend on that to second order.
        tilting = 0.5 * (1.0 + own[3] * own[3] + own[4] * own[4])
        swing = (covariance[3, 3] + covariance[4, 4]) / (tilting * tilting)
        tide = _TIDE_PER_S2 / own[MOTION] / (1.0 - own[1] * own[1] - own[2] * own[2])
        for a in range(6):
            scale = own[MOTION] if a == MOTION else tilting if a == 3 or a == 4 else 1.0
            curving = _CURVATURE[a] * scale * swing
            covariance[a, a] += curving * curving
            errors[i, 1, a] += 0.0 if a == MOTION else tide * scale
        errors[i, 0, MOTION] += 3.0 * tide
        errors[i, 1, LONGITUDE] += 3.0 * tide
        write_key(tt_s[i], own, rates[i], covariance, errors[i], keys[i])


class Matcher:
    """Some orbits, indexed once for any number of searches."""

    def __init__(self, orbits: MeanOrbits, rows: Ints | None = None) -> None:
        """All the orbits, or these rows. `Matches.second` numbers them as `orbits` does."""
        self._orbits, self._index = orbits, OrbitIndex(orbits.keys, rows)

    def match(
        self, first: MeanOrbits, span_s: float, miss_probability: float, most: int
    ) -> Matches:
        """For each first orbit, those of ours that it can drift into within a span of time.

        It gets at most `most` of them, the likeliest first.
        """
        return self.match_keys(first.keys, first.__getitem__, span_s, miss_probability, most)

    def match_keys(
        self,
        keys: Floats,
        orbits_at: Callable[[Ints], MeanOrbits],
        span_s: float,
        miss_probability: float,
        most: int,
    ) -> Matches:
        """Like `match`, but it asks for a first orbit only if the index passes its key."""
        gate = chi_squared_gate(6, miss_probability)
        tries = max(min(_GATES_A_MATCH * most, _GATES_A_CALL // max(len(keys), 1)), 2)
        pairs, left_out = self._index.nearest(keys, span_s, gate, tries)
        if not len(pairs):
            return Matches(pairs[:, 0], pairs[:, 1], np.empty(0), np.empty((0, STATE_SIZE)))
        places, pairs[:, 0] = np.unique(pairs[:, 0], return_inverse=True)
        first, second = orbits_at(places), self._orbits
        drifting = first.tt_s, first.elements, first.covariance, first.errors
        fixed = second.tt_s, second.elements, second.covariance

        def work(start: int, stop: int) -> tuple[Floats, int]:
            found = np.empty(((stop - start) * (2 * _MAX_TURNS + 1), _MATCH_WIDTH))
            count, uncounted = _gate(pairs[start:stop], *drifting, *fixed, gate, found)
            return found[:count].copy(), uncounted

        parts = in_parallel(work, len(pairs), _GATES_PER_TASK)
        found = np.concatenate([part for part, _ in parts])
        order = np.lexsort((found[:, 1], -found[:, 2], found[:, 0]))
        ours = found[order, 0].astype(np.int64)
        best = np.arange(len(ours)) - np.searchsorted(ours, ours) < most
        found, ours = found.take(order[best], 0), ours[best]
        note_exhausted("orbit_matches", left_out + len(best) - len(ours))
        note_exhausted("revolution_counts", sum(uncounted for _, uncounted in parts))
        corrections, partials = found[:, 3:], first.energy_partials.take(ours, 0)
        corrections[:, MOTION] -= np.einsum("ni,ni->n", corrections[:, 1:], partials[:, 1:])
        corrections[:, MOTION] /= partials[:, MOTION]
        return Matches(places[ours], found[:, 1].astype(np.int64), found[:, 2], corrections)


def match(
    first: MeanOrbits, second: MeanOrbits, span_s: float, miss_probability: float, most: int
) -> Matches:
    """`Matcher.match`, for a single search."""
    return Matcher(second).match(first, span_s, miss_probability, most)


@kernel
def _gate(
    pairs: Ints,
    tt_s: Floats,
    elements: Floats,
    covariance: Floats,
    errors: Floats,
    other_tt_s: Floats,
    other_elements: Floats,
    other_covariance: Floats,
    gate: float,
    found: Floats,
) -> tuple[int, int]:
    """Write a row for each match: both numbers, the log likelihood and the corrections.

    Returns the count of rows, and of pairs that allow more counts of revolutions than were tried.
    """
    drifted, transition = local_array(STATE_SIZE), local_array(STATE_SIZE, STATE_SIZE)
    cross = local_array(6, STATE_SIZE)
    spread, lower, miss = local_array(6, 6), local_array(6, 6), local_array(6)
    count, uncounted = 0, 0
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        elapsed_s = other_tt_s[j] - tt_s[i]
        write_drift(elements[i], elapsed_s, drifted, transition)
        for a in range(6):
            cross[a] = 0.0
            for c in range(STATE_SIZE):
                for b in range(STATE_SIZE):
                    cross[a, b] += transition[a, c] * covariance[i, c, b]
            for b in range(a + 1):
                total = other_covariance[j, a, b]
                for c in range(STATE_SIZE):
                    total += cross[a, c] * transition[b, c]
                spread[a, b] = total
            growth = errors[i, 1, a] + abs(elapsed_s) * errors[i, 2, a]
            spread[a, a] += (errors[i, 0, a] + abs(elapsed_s) * growth) ** 2
        cholesky(spread, lower)
        distance, log_spread = 0.0, 1.0
        for a in range(6):
            miss[a] = other_elements[j, a] - drifted[a]
            for b in range(a):
                miss[a] -= lower[a, b] * miss[b]
            if a < LONGITUDE:
                miss[a] /= lower[a, a]
                distance += miss[a] ** 2
            log_spread *= lower[a, a]
        if not distance < gate:
            continue
        for a in range(6):
            for c in range(STATE_SIZE):
                for b in range(a):
                    cross[a, c] -= lower[a, b] * cross[b, c]
                cross[a, c] /= lower[a, a]
        # What is left in longitude, given the other five, is known only to within whole turns.
        nearest_rad = miss[LONGITUDE] - 2 * math.pi * np.rint(miss[LONGITUDE] / (2 * math.pi))
        room_rad = lower[LONGITUDE, LONGITUDE] * math.sqrt(gate - distance) + abs(nearest_rad)
        uncounted += room_rad > 2 * math.pi * (_MAX_TURNS + 1)
        for turns in range(-_MAX_TURNS, _MAX_TURNS + 1):
            miss[LONGITUDE] = (nearest_rad + 2 * math.pi * turns) / lower[LONGITUDE, LONGITUDE]
            if distance + miss[LONGITUDE] ** 2 < gate:
                found[count, 0], found[count, 1] = i, j
                found[count, 2] = -0.5 * (distance + miss[LONGITUDE] ** 2) - math.log(log_spread)
                for c in range(STATE_SIZE):
                    found[count, 3 + c] = 0.0
                    for a in range(6):
                        found[count, 3 + c] += cross[a, c] * miss[a]
                count += 1
    return count, uncounted
