"""Compressing a pass into a few independent normal points.

A polynomial with k coefficients is given by its values at the k Gauss nodes of the observation
times. Those values have independent errors, and the first term that the polynomial leaves out is
zero at exactly those nodes, so they can be modelled as if they were observations.
"""

import math

import numpy as np

from skyledger.compiled import allocating_kernel, kernel, local_array
from skyledger.model.arrays import Floats, Ints

# A row, of observations or of normal points. Values are NaN where not measured.
TIME = 0
VALUES = 1  # five: a unit vector, range, range-rate
SIGMAS = 6  # four
WIDTH = 10

_RANGE, _RATE = VALUES + 3, VALUES + 4
_MOST_NODES = 6  # a pass that needs more is cut into pieces
_OUTLIER_CHI2 = 22.0  # 4.7 sigmas
_OUTLIER_OVER_REST = 10.0  # an outlier's χ² also exceeds the mean of the others by this factor
_FASTEST_KM_S = 8.0  # orbital speed in low orbit


@allocating_kernel
def write_normal_points(
    rows: Floats, first: Ints, site_rad_s: float, points: Floats, scatter: Floats, outliers: Ints
) -> None:
    """Compress the tracklets ``rows[first[i]:first[i + 1]]`` into the same rows of `points`.

    `site_rad_s` is the rate at which the sensor goes round the Earth's centre. Unused rows keep
    their NaN. See `Attributable.scatter` for `scatter`.
    """
    for i in range(len(first) - 1):
        written = first[i]
        series = np.empty((first[i + 1] - first[i], WIDTH))
        for pattern in range(1, 8):
            count = 0
            for j in range(first[i], first[i + 1]):
                if _pattern(rows[j]) == pattern:
                    _copy(rows[j], series[count])
                    count += 1
            start = 0
            while start < count:
                stop = count
                while _nodes(series[start:stop], site_rad_s) > _MOST_NODES:
                    stop = start + (stop - start) // 2
                nodes, dropped = _compress(
                    series[start:stop], site_rad_s, points[written:], scatter[i]
                )
                written += nodes
                outliers[i] += dropped
                start = stop


@kernel
def _pattern(row: Floats) -> int:
    """Which of angles, range and range-rate are measured, as bits."""
    return int(
        math.isfinite(row[VALUES]) + 2 * math.isfinite(row[_RANGE]) + 4 * math.isfinite(row[_RATE])
    )


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _nodes(series: Floats, site_rad_s: float) -> int:
    """The normal points that a piece needs: one fewer than its terms, as the last is zero there."""
    nodes = 2 if _pattern(series[0]) == 1 else 3
    for group in range(3):
        nodes = max(nodes, _terms(series, site_rad_s, group, 0.5 / math.sqrt(len(series))) - 1)
    return nodes


@kernel
def _terms(series: Floats, site_rad_s: float, group: int, sigmas: float) -> int:
    """How many Chebyshev terms of angles (`group` 0), range (1) or range-rate (2) exceed `sigmas`.

    With ω = speed / range and a span T, each term is about ωT/4 times the one before.
    """
    head, middle, tail = series[0], series[len(series) // 2], series[-1]
    span_s = tail[TIME] - head[TIME]
    range_km = min(head[_RANGE], middle[_RANGE], tail[_RANGE])
    if math.isfinite(range_km):
        rate_rad_s = _FASTEST_KM_S / max(range_km, 100.0)
    elif math.isfinite(head[VALUES]):
        rate_rad_s = max(_turn_rate(head, middle), _turn_rate(middle, tail), site_rad_s)
    else:
        rate_rad_s = 0.01
    if not _pattern(head) >> group & 1:
        return 0
    if group == 0:
        precision = min(head[SIGMAS], head[SIGMAS + 1])
    elif group == 1:
        precision = 2.0 * head[SIGMAS + 2] / range_km
    else:
        precision = 0.5 * head[SIGMAS + 3] / _FASTEST_KM_S
    terms, size = 1, 0.5 * rate_rad_s * span_s
    while size > sigmas * precision and terms < len(series):
        terms, size = terms + 1, size * 0.25 * rate_rad_s * span_s
    return terms


@kernel
def _turn_rate(early: Floats, late: Floats) -> float:
    chord = 0.0
    for column in range(VALUES, VALUES + 3):
        chord += (late[column] - early[column]) ** 2
    return float(math.sqrt(chord) / max(late[TIME] - early[TIME], 1e-3))


@allocating_kernel
def _compress(
    series: Floats, site_rad_s: float, points: Floats, scatter: Floats
) -> tuple[int, int]:
    """Write the normal points of one piece. Return their number, and that of the outliers."""
    nodes, own_terms = _nodes(series, site_rad_s), np.empty(3, np.int64)
    terms = nodes
    for group in range(3):
        own_terms[group] = min(max(_terms(series, site_rad_s, group, 0.7), 2), nodes + 1)
        terms = max(terms, own_terms[group])
    basis, recurrence = np.empty((len(series), terms)), np.empty((terms, 2))
    coefficients, squares = np.empty((terms, 5)), np.empty((len(series), 3))
    whole = len(series)
    while True:
        terms = _write_basis(series, basis, recurrence, terms)
        for group in range(3):
            own_terms[group] = min(own_terms[group], terms)
        _fit(series, basis, coefficients[:terms], own_terms, squares)
        worst = _outlier(series, basis, own_terms, squares)
        if worst < 0 or whole - len(series) >= max(1, whole // 5):
            break
        for i in range(worst, len(series) - 1):
            _copy(series[i + 1], series[i])
        series = series[:-1]

    nodes = min(nodes, terms)
    for j in range(nodes):
        _write_node(j, recurrence[:nodes], coefficients, series, points[j])
    for observable in range(4):
        if math.isfinite(series[0, VALUES + 1 + observable]):
            for i in range(len(series)):
                part = squares[i, max(observable - 1, 0)]
                scatter[observable, 0] += 0.5 * part if observable < 2 else part
            scatter[observable, 1] += len(series) - own_terms[max(observable - 1, 0)]
    return nodes, whole - len(series)


@kernel
def _weight(row: Floats) -> float:
    """The weight of the first observable measured. All use it, so that all have the same nodes."""
    observable = 0
    while not math.isfinite(row[VALUES + 1 + observable]):
        observable += 1
    return float(row[SIGMAS + observable] ** -2)


@kernel
def _write_basis(series: Floats, basis: Floats, recurrence: Floats, terms: int) -> int:
    """Orthonormal polynomials at the observation times, times the root of the weights (Stieltjes).

    Row k of `recurrence` holds a and b of b[k+1] p[k+1] = (t − a[k]) p[k] − b[k] p[k−1]. Returns
    the number of terms, which is lower if there are too few distinct times.
    """
    span_s = series[-1, TIME] - series[0, TIME]
    for k in range(terms):
        length = 0.0
        for i in range(len(series)):
            if k == 0:
                basis[i, k] = math.sqrt(_weight(series[i]))
            else:
                basis[i, k] = (series[i, TIME] - recurrence[k - 1, 0]) * basis[i, k - 1]
            if k > 1:
                basis[i, k] -= recurrence[k - 1, 1] * basis[i, k - 2]
            length += basis[i, k] ** 2
        length = math.sqrt(length)
        if k == len(series) or (k > 0 and length < 1e-5 * span_s + 1e-7):
            return k
        recurrence[k, 0], recurrence[k, 1] = 0.0, length
        for i in range(len(series)):
            basis[i, k] /= length
            recurrence[k, 0] += series[i, TIME] * basis[i, k] ** 2
    return terms


@kernel
def _fit(series: Floats, basis: Floats, coefficients: Floats, terms: Ints, squares: Floats) -> None:
    """Write the coefficients, and each observation's χ² in angles, range and range-rate.

    Each χ² is about the fit with only `terms` terms, since further ones would absorb an outlier.
    """
    for k in range(len(coefficients)):
        for column in range(5):
            coefficients[k, column] = 0.0
            for i in range(len(series)):
                coefficients[k, column] += basis[i, 0] * basis[i, k] * series[i, VALUES + column]
    miss = local_array(5)
    for i in range(len(series)):
        row, outward, total = series[i], 0.0, 0.0
        for column in range(5):
            miss[column] = row[VALUES + column]
            for k in range(terms[max(column - 2, 0)]):
                miss[column] -= coefficients[k, column] * basis[i, k] / basis[i, 0]
        for column in range(3):
            outward += miss[column] * row[VALUES + column]
            total += miss[column] ** 2
        squares[i, 0] = 2.0 * (total - outward**2) / (row[SIGMAS] ** 2 + row[SIGMAS + 1] ** 2)
        squares[i, 1] = (miss[3] / row[SIGMAS + 2]) ** 2
        squares[i, 2] = (miss[4] / row[SIGMAS + 3]) ** 2


@kernel
def _outlier(series: Floats, basis: Floats, terms: Ints, squares: Floats) -> int:
    """The observation whose studentised residual stands out most, or -1 if none does."""
    worst, worst_chi2 = -1, _OUTLIER_CHI2
    for group in range(3):
        spare = len(series) - terms[group] - 1
        if spare < 1:
            continue
        total = 0.0
        for i in range(len(series)):
            total += squares[i, group]
        for i in range(len(series)):
            freedom = 1.0
            for k in range(terms[group]):
                freedom -= basis[i, k] ** 2
            chi2 = squares[i, group] / max(freedom, 1e-6)
            if chi2 > worst_chi2 and chi2 > _OUTLIER_OVER_REST * (total - chi2) / spare:
                worst, worst_chi2 = i, chi2
    return worst


@kernel
def _write_node(
    node: int, recurrence: Floats, coefficients: Floats, series: Floats, point: Floats
) -> None:
    time_s = _root(node, recurrence, series[0, TIME], series[-1, TIME])
    point[TIME] = time_s
    for column in range(5):
        point[VALUES + column] = 0.0
    before, value, leverage = 0.0, 1.0, 0.0
    for k in range(len(recurrence)):
        leverage += value**2
        for column in range(5):
            point[VALUES + column] += coefficients[k, column] * value
        if k + 1 < len(recurrence):
            following = (time_s - recurrence[k, 0]) * value - recurrence[k, 1] * before
            before, value = value, following / recurrence[k + 1, 1]
    for observable in range(4):
        variance = 0.0
        for row in series:
            variance += (_weight(row) * row[SIGMAS + observable]) ** 2
        point[SIGMAS + observable] = math.sqrt(leverage * variance) / recurrence[0, 1] ** 2


@kernel
def _root(node: int, recurrence: Floats, low_s: float, high_s: float) -> float:
    """Root number `node` of the first polynomial left out, by bisection on its Sturm sequence."""
    while high_s - low_s > 1e-9:
        middle_s = 0.5 * (low_s + high_s)
        pivot, below = math.inf, 0
        for k in range(len(recurrence)):
            pivot = recurrence[k, 0] - middle_s - recurrence[k, 1] ** 2 / pivot
            below += pivot < 0.0
        if not low_s < middle_s < high_s:
            break
        low_s, high_s = (low_s, middle_s) if below > node else (middle_s, high_s)
    return 0.5 * (low_s + high_s)
