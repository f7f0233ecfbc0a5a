"""Gates between orbits that each fix all six dimensions: an index, then a Mahalanobis distance.

They replace the time and state gates of Pastor et al. (2022, eqs. 5 and 6) by eq. 1, with each
orbit's own uncertainty for fixed limits. Mean elements drift so nearly linearly that a Gaussian
holds over many revolutions. Each count of revolutions that it allows is a separate match.
"""

import math
from dataclasses import dataclass

import numpy as np

from skyledger.astro import analytic
from skyledger.astro.analytic import write_drift
from skyledger.astro.constants import TIDAL_GRADIENT_PER_S2
from skyledger.compiled import in_parallel, kernel, local_array
from skyledger.estimation.batch.dynamics import AnalyticDynamics
from skyledger.estimation.gaussians import chi_squared_gate
from skyledger.estimation.linalg import cholesky
from skyledger.linking.hypotheses import ranks
from skyledger.linking.orbit_index import OrbitIndex, index_keys
from skyledger.model.arrays import Floats, Ints
from skyledger.model.budgets import note_exhausted
from skyledger.model.columns import Columns
from skyledger.model.orbit import LONGITUDE, MOTION, STATE_SIZE

_GATES_A_MATCH = 8  # pairs that the index may pass, for each match that is wanted
_GATES_A_CALL = 200_000  # about a microsecond each
_ORBITS_PER_TASK = 400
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
    covariance = covariance.copy()
    with_motion = np.einsum("nij,nj->ni", covariance, energy_partials)
    covariance[:, MOTION, :] = covariance[:, :, MOTION] = with_motion
    covariance[:, MOTION, MOTION] = np.einsum("ni,ni->n", with_motion, energy_partials)

    scales = np.ones((len(mean), 6))
    scales[:, MOTION] = mean[:, MOTION]
    scales[:, 3:5] = 0.5 * (1 + mean[:, 3:4] ** 2 + mean[:, 4:5] ** 2)
    # One track leaves its heading uncertain, and the elements depend on that to second order.
    swing = (covariance[:, 3, 3] + covariance[:, 4, 4]) / scales[:, 3] ** 2
    covariance[:, range(6), range(6)] += (_CURVATURE * scales * swing[:, None]) ** 2
    errors = _MODEL_MARGIN * AnalyticDynamics().error_sigmas(tt_s, elements)
    tide = _TIDE_PER_S2 / mean[:, MOTION] / (1 - mean[:, 1] ** 2 - mean[:, 2] ** 2)
    errors[:, 1, 1:] += tide[:, None] * scales[:, 1:]
    errors[:, 0, MOTION] += 3.0 * tide
    errors[:, 1, LONGITUDE] += 3.0 * tide
    keys = index_keys(tt_s, mean, covariance, errors)
    return MeanOrbits(tt_s, mean, covariance, errors, energy_partials, keys)


def match(
    first: MeanOrbits, second: MeanOrbits, span_s: float, miss_probability: float, most: int
) -> Matches:
    """For each first orbit, the second ones that it can drift into within a span of time.

    It gets at most `most` of them, the likeliest first.
    """
    index, gate = OrbitIndex(second.keys), chi_squared_gate(6, miss_probability)
    tries = max(min(_GATES_A_MATCH * most, _GATES_A_CALL // max(len(first), 1)), 2)
    drifting = first.tt_s, first.elements, first.covariance, first.errors
    fixed = second.tt_s, second.elements, second.covariance

    def work(start: int, stop: int) -> tuple[Floats, int, int]:
        pairs, left_out = index.nearest(first.keys[start:stop], span_s, gate, tries)
        pairs[:, 0] += start
        found = np.empty((len(pairs) * (2 * _MAX_TURNS + 1), _MATCH_WIDTH))
        count, uncounted = _gate(pairs, *drifting, *fixed, gate, found)
        best = found[:count][ranks(found[:count, 0].astype(np.int64), found[:count, 2]) < most]
        return best, left_out + count - len(best), uncounted

    parts = in_parallel(work, len(first), _ORBITS_PER_TASK)
    note_exhausted("orbit_matches", sum(left_out for _, left_out, _ in parts))
    note_exhausted("revolution_counts", sum(uncounted for _, _, uncounted in parts))
    found = np.concatenate([np.empty((0, _MATCH_WIDTH)), *(best for best, _, _ in parts)])
    found = found[np.lexsort((found[:, 1], -found[:, 2], found[:, 0]))]
    ours, corrections = found[:, 0].astype(np.int64), found[:, 3:]
    partials = first.energy_partials[ours]
    corrections[:, MOTION] -= (corrections[:, 1:] * partials[:, 1:]).sum(axis=1)
    corrections[:, MOTION] /= partials[:, MOTION]
    return Matches(ours, found[:, 1].astype(np.int64), found[:, 2], corrections)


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
