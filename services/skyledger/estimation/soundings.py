"""Soundings of the air: the drag that low objects have felt between their passes.

The filter keeps for each low object how far drag has put it ahead of a drag-free orbit. A second
difference of that lead over three passes is the object's drag, averaged with a triangular weight.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from skyledger.astro import analytic
from skyledger.astro.constants import EARTH_RADIUS_KM
from skyledger.astro.density_correction import KNOT_S, log_correction
from skyledger.astro.elements import semi_major_axes_km
from skyledger.astro.propagator import Propagator
from skyledger.compiled import kernel
from skyledger.estimation.gaussians import stack
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import LONGITUDE, MOTION, Estimate

# Columns of an object's series, which has a row for each pass.
TT_S, LEAD_RAD, SIGMA_RAD, HEIGHT_KM = range(4)

_SHORTEST_GAP_S = 3600.0  # a second difference over less is mostly noise
_NODES = (np.arange(8) + 0.5) / 8  # of the quadrature on each side of a triangle
_VAGUEST = 0.5  # a sounding with a larger relative sigma is not used


class Soundings(NamedTuple):
    owners: Ints
    """The numbers of their objects, ascending."""
    values: Floats
    sigmas: Floats
    """Relative."""
    heights_km: Floats
    nodes_tt_s: Floats
    """Shape (n, Q), as is the next."""
    modelled: Floats
    """Each node's share of the value in the model's air, up to a factor for each object."""


def series_of(objects: Sequence[Sequence[Estimate]]) -> list[Floats]:
    """From the filter's estimates after each of an object's passes, in order of time."""
    kept: list[list[Estimate]] = []
    for estimates in objects:
        own: list[Estimate] = []
        for estimate in estimates:
            if estimate.lead is None or estimate.thrusting or estimate.plan:
                own = []
            elif not own or estimate.tt_s > own[-1].tt_s + _SHORTEST_GAP_S:
                own.append(estimate)
        kept.append(own)
    estimates = [estimate for own in kept for estimate in own]
    tt_s, elements, covariance = stack(estimates)
    mean, _ = analytic.mean_elements(tt_s, elements)
    rows = np.column_stack(
        [
            tt_s,
            [estimate.lead[0] for estimate in estimates if estimate.lead],
            np.sqrt(covariance[:, LONGITUDE, LONGITUDE]),
            semi_major_axes_km(mean[:, MOTION]) - EARTH_RADIUS_KM,
        ]
    )
    return [rows[start:stop] for start, stop in pairwise(accumulate(map(len, kept), initial=0))]


def soundings_of(passes: Floats, owners: Ints, propagator: Propagator) -> Soundings | None:
    """From series end to end, those soundings that show drag well above their noise."""
    starts = np.flatnonzero((owners[:-2] == owners[2:]) & (np.bincount(owners)[owners[2:]] > 3))
    if not len(starts):
        return None
    _, owners = np.unique(owners[starts], return_inverse=True)
    threes = passes[starts[:, None] + np.arange(3)]
    middle, (early_s, late_s) = threes[:, 1], np.diff(threes[:, :, TT_S]).T
    factors = np.column_stack([1 / early_s, -1 / early_s - 1 / late_s, 1 / late_s])
    values = np.sum(factors * threes[:, :, LEAD_RAD], axis=1)
    sigmas = np.linalg.norm(factors * threes[:, :, SIGMA_RAD], axis=1)

    offsets_s = np.hstack([np.outer(-early_s, _NODES), np.outer(late_s, _NODES)])
    nodes_tt_s, heights_km = middle[:, [TT_S]] + offsets_s, middle[:, HEIGHT_KM]
    air = propagator.density_kg_m3(nodes_tt_s, heights_km[:, None]).reshape(nodes_tt_s.shape)
    modelled = air * np.hstack([np.outer(early_s, 1 - _NODES), np.outer(late_s, 1 - _NODES)])
    # Signal is judged by the object's mean drag, since choosing by the value would bias it.
    coefficients = np.bincount(owners, values) / np.bincount(owners, modelled.sum(axis=1))
    expected = coefficients[owners] * modelled.sum(axis=1)
    used = (sigmas < _VAGUEST * expected) & (values > 0)
    used &= np.bincount(owners, used)[owners] > 1
    np.divide(sigmas, expected, out=sigmas, where=used)
    columns = owners, values, sigmas, heights_km, nodes_tt_s, modelled
    return Soundings(*(column[used] for column in columns)) if used.any() else None


def linearised(
    soundings: Soundings, table: Floats, count: int, by_height: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The logarithms of measured over predicted, and their partials by the table's last steps.

    Each of those `count` steps from knot to knot has H unknowns, and `by_height` (n, H) has their
    effect at each sounding's height. Each object's weighted mean is taken off the residuals and the
    partials, which eliminates its coefficient.
    """
    equations = np.empty((len(weights), 1 + count * by_height.shape[1]))
    _write_equations(soundings, table, by_height, np.empty(count + 1), equations)
    _take_off_means(soundings.owners, weights, np.empty(equations.shape[1]), equations)
    return equations[:, 0], equations[:, 1:]


@kernel
def _write_equations(
    soundings: Soundings, table: Floats, by_height: Floats, felt: Floats, equations: Floats
) -> None:
    """A step acts in full on the nodes after it, and in part on those between its knots."""
    count, width = len(felt) - 1, by_height.shape[1]
    closed_tt_s = table[len(table) - count - 1, 0]
    for i in range(len(equations)):
        predicted = 0.0
        for knot in range(count + 1):
            felt[knot] = 0.0
        for node in range(soundings.nodes_tt_s.shape[1]):
            tt_s = soundings.nodes_tt_s[i, node]
            correction = log_correction(table, tt_s, soundings.heights_km[i])
            share = soundings.modelled[i, node] * math.exp(correction)
            predicted += share
            place = min(max((tt_s - closed_tt_s) / KNOT_S, 0.0), float(count))
            knot = min(int(place), count - 1)
            felt[knot] += share * (1.0 - (place - knot))
            felt[knot + 1] += share * (place - knot)
        equations[i, 0] = math.log(soundings.values[i] / predicted)
        later = 0.0
        for step in range(count - 1, -1, -1):
            later += felt[step + 1] / predicted
            for k in range(width):
                equations[i, 1 + step * width + k] = later * by_height[i, k]


@kernel
def _take_off_means(owners: Ints, weights: Floats, sums: Floats, equations: Floats) -> None:
    start = 0
    for stop in range(1, len(owners) + 1):
        if stop < len(owners) and owners[stop] == owners[start]:
            continue
        total = 0.0
        for j in range(len(sums)):
            sums[j] = 0.0
        for i in range(start, stop):
            total += weights[i]
            for j in range(len(sums)):
                sums[j] += weights[i] * equations[i, j]
        for i in range(start, stop):
            for j in range(len(sums)):
                equations[i, j] -= sums[j] / total
        start = stop
