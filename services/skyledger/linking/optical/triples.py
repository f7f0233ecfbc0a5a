"""From pairs to sets of three, the least that can tell a true orbit from a false one.

Two pairs that share a tracklet can be one object only if they meet on its admissible region. The
boundary-value method then asks for a third Lambert arc, and for ranges at which the arcs meet
(Pirovano and Armellin, 2019, fig. 5). The others fit one orbit to all three, as it does too where
Lambert's problem is singular. All methods give the resulting orbit the same odds.
"""

import math
from typing import NamedTuple

import numpy as np

from skyledger.compiled import allocating_kernel, kernel
from skyledger.linking.optical.admissible import TT_S, Bounds
from skyledger.linking.optical.boundary_value import search_ranges, turn_counts
from skyledger.linking.optical.initial_value import Fit, converge, linearise, set_weak_prior
from skyledger.linking.optical.meeting_arcs import meeting_misfit
from skyledger.linking.optical.pairs import (
    ELEMENTS,
    PARTNER,
    log_odds,
    ranging_distance_squared,
)
from skyledger.model.arrays import Floats, Ints


class Triples(NamedTuple):
    """The likeliest first."""

    rows: Ints
    """Shape (M, 3): the shared tracklet, then its two partners."""
    elements: Floats
    """Shape (M, 6), at the epoch of the shared tracklet."""
    log_odds: Floats


def join_pairs(regions: Floats, row: int, pairs: Floats, bounds: Bounds, fitted: bool) -> Triples:
    """The sets of three that the pairs of one row make."""
    most = len(pairs) ** 2 // 2
    found = Triples(np.full((most, 3), row), np.empty((most, 6)), np.empty(most))
    count = _write_triples(regions, pairs, bounds, fitted, Fit.blank(), *found)
    order = np.argsort(-found.log_odds[:count], kind="stable")
    return Triples(found.rows[order], found.elements[order], found.log_odds[order])


@allocating_kernel
def _write_triples(
    regions: Floats,
    pairs: Floats,
    bounds: Bounds,
    fitted: bool,
    fit: Fit,
    rows: Ints,
    elements: Floats,
    odds: Floats,
) -> int:
    covariance, count = np.empty((6, 6)), 0
    for i in range(len(pairs)):
        for j in range(i):
            first, second = pairs[i], pairs[j]
            distance_squared = ranging_distance_squared(first, second)
            if first[PARTNER] == second[PARTNER] or not distance_squared < bounds.gates[2]:
                continue
            members = rows[count]
            members[1], members[2] = int(first[PARTNER]), int(second[PARTNER])
            tt_s = regions[members[0], TT_S]
            # The longer pair knows the period, and with it the count of revolutions.
            longer = abs(regions[members[1], TT_S] - tt_s) > abs(regions[members[2], TT_S] - tt_s)
            for k in range(6):
                fit.elements[k] = (first if longer else second)[ELEMENTS + k]
            chi_squared = math.nan
            if not fitted:
                if not _joined(regions[members[1]], regions[members[2]], bounds, fit.state):
                    continue
                chi_squared = meeting_misfit(_in_order(regions, members), tt_s, fit.elements)
            set_weak_prior(fit)
            if math.isnan(chi_squared):
                chi_squared = converge(fit, regions, members, tt_s, bounds.gates[6])
            else:
                linearise(fit, regions, members, tt_s)  # for the covariance, which the odds need
            if not chi_squared < bounds.gates[6]:
                continue
            odds[count] = log_odds(fit, regions, members, chi_squared, bounds, covariance)
            for k in range(6):
                elements[count, k] = fit.elements[k]
            count += odds[count] > -math.inf
    return count


@allocating_kernel
def _in_order(regions: Floats, rows: Ints) -> Floats:
    """The regions of three rows, in order of time."""
    three = np.empty((3, regions.shape[1]))
    for k in range(3):
        place = 0
        for j in range(3):
            earlier_s = regions[rows[k], TT_S] - regions[rows[j], TT_S]
            place += earlier_s > 0.0 or (earlier_s == 0.0 and j < k)
        for column in range(regions.shape[1]):
            three[place, column] = regions[rows[k], column]
    return three


@kernel
def _joined(first: Floats, second: Floats, bounds: Bounds, state: Floats) -> bool:
    """Whether any Lambert arc agrees with the rates of both."""
    early, late = (first, second) if first[TT_S] < second[TT_S] else (second, first)
    fewest, most, _ = turn_counts(early, late)
    found = False
    for turns in range(fewest, most):
        found = found or search_ranges(early, late, turns, bounds.gates[2], state)
    return found
