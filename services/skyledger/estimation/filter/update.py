"""The measurement update of the multiple-model filter: one iterated SRIF step for each mode.

A mode is one model of what happened since the last tracklet, and widens the prediction in its own
way. The modes' likelihoods are summed for correlation, and their posteriors are merged into one
Gaussian for the orbit. Likelihoods are given as ratios to that of an unknown object, so that a
tracklet's own misfit cancels. The equations are in docs/methods/filter.md.
"""

import math
from typing import NamedTuple

import numpy as np

from skyledger.astro.elements import write_cartesian, write_state_and_jacobian
from skyledger.astro.lanes import WIDTH as PADDED
from skyledger.astro.vectors import vector_at
from skyledger.compiled import kernel, local_array
from skyledger.estimation.filter.along_track import (
    LINEAR_SIGMA_RAD,
    WRAPPING_SIGMA_RAD,
    search_along_track,
    unwrap_longitude,
)
from skyledger.estimation.filter.gauss_newton import MISFIT, Tangent, iterate, write_product
from skyledger.estimation.filter.likelihoods import fit_unknown, log_evidence_of
from skyledger.estimation.filter.mode_priors import (
    AS_PREDICTED,
    COLUMNS,
    NEIGHBOURHOOD,
    PARTS,
    SENSOR_FACTOR,
    START,
    STARTS,
    WEIGHT,
    Workspace,
    add_osculation,
    prepare,
    write_prior,
    write_published,
)
from skyledger.estimation.filter.modes import MODE_COUNT
from skyledger.estimation.filter.osculation import nearness
from skyledger.estimation.filter.parts import Parts
from skyledger.estimation.filter.state import WIDTH
from skyledger.estimation.linalg import (
    back_substitute,
    cholesky,
    write_posterior,
)
from skyledger.model.arrays import Floats, Ints
from skyledger.model.attributable import SIGMAS
from skyledger.model.orbit import LONGITUDE
from skyledger.observations.residuals import (
    RESIDUAL,
    TIMING,
    oblate_gravity,
    time_partial,
    write_equations,
    write_raw_equations,
)

# The two posteriors.
OWN, NEIGHBOUR = range(2)

# Columns of the update statistics.
LOG_RATIO, NEIGHBOUR_LOG_RATIO, DISTANCE_SQUARED, FREEDOM, REPAIRS = range(5)
INNOVATION, INNOVATION_SIGMA, ANGLE_COVARIANCE, LONGITUDE_VARIANCE = 5, 9, 13, 14
STATISTICS_WIDTH = 15

MERGED_ABOVE = 0.02
"""Less probable modes are left out of the posterior, whose covariance they would only blur."""
_RARE = 0.02  # a mode with less weight is skipped once another has fitted well
_HOPELESS_CHI2 = 200.0
_WIDER_SEARCH = 3.0  # the track is searched again only for a mode with this many times the sigma


class Fits(NamedTuple):
    """Each mode's solution for the six elements."""

    means: Floats
    triangles: Floats
    """[R | z], as `iterate` leaves it."""
    places: Floats
    """The `nearness` and the longitude at which the iteration began."""


@kernel
def write_updates(
    start: int,
    stop: int,
    given: Parts,
    modes: Floats,
    first: Ints,
    points: Floats,
    systematic: Floats,
    equations: Floats,
    rows: Floats,
    elements: Floats,
    covariance: Floats,
    probabilities: Floats,
    statistics: Floats,
) -> None:
    """`_write_update` for these rows of each array. The attributables are as in `Packed`.

    `equations` and `rows` are room for the `Tangent` of the longest.
    """
    work = Workspace(
        local_array(STARTS, WIDTH),
        local_array(STARTS, WIDTH, WIDTH),
        local_array(PARTS, WIDTH, WIDTH),
    )
    about, triangle, figures = local_array(6), local_array(6, PADDED), local_array(2)
    for i in range(start, stop):
        prepare(given, i, work)
        tangent = Tangent(
            about, triangle, figures, equations[: 4 * (first[i + 1] - first[i])], rows
        )
        _write_update(
            work,
            modes[i],
            points[first[i] : first[i + 1]],
            systematic[i],
            tangent,
            elements[i],
            covariance[i],
            probabilities[i],
            statistics[i],
        )


@kernel
def _write_update(
    work: Workspace,
    modes: Floats,
    points: Floats,
    systematic: Floats,
    tangent: Tangent,
    elements: Floats,
    covariance: Floats,
    probabilities: Floats,
    statistics: Floats,
) -> None:
    """Update one prediction with one attributable. The last four arguments start at zero.

    `elements` and `covariance` receive the full posterior state of the object itself, and that of
    an unknown neighbour.
    """
    count, predicted = MODE_COUNT, work.centres[AS_PREDICTED]
    chi2, evidence = local_array(MODE_COUNT), local_array(MODE_COUNT)
    shares, searched = local_array(MODE_COUNT), local_array(6)
    centre, prior, lower = local_array(6), local_array(6, WIDTH), local_array(6, PADDED)
    means, triangles = local_array(MODE_COUNT, 6), local_array(MODE_COUNT, 6, PADDED)
    fits = Fits(means, triangles, local_array(MODE_COUNT, 2))
    lower.fill(0.0)
    for m in range(count):
        chi2[m], evidence[m], shares[m] = math.inf, -math.inf, 0.0
    for i in range(6):
        tangent.about[i], searched[i] = math.nan, predicted[i]
    near = nearness(predicted)
    write_published(work, modes, centre, prior)
    statistics[LONGITUDE_VARIANCE] = prior[LONGITUDE, LONGITUDE]
    add_osculation(work, modes[0], near, prior)
    statistics[REPAIRS] = cholesky(prior, lower)
    measured = _write_innovation(
        predicted, lower, points, systematic, tangent.equations, statistics
    )

    # A tracklet measures only the six elements, so they suffice for each mode's likelihood.
    closest, settled, reachable, searched_rad = 0, False, True, LINEAR_SIGMA_RAD
    for m in range(count):
        mode, mean, factor = modes[m], means[m], modes[m, SENSOR_FACTOR]
        if m == 1 and chi2[0] > _HOPELESS_CHI2:
            reachable = _within_reach(work, modes, near, points, systematic, tangent)
        if mode[WEIGHT] <= (_RARE if settled else 0.0) or _hopeless(modes, chi2, m):
            continue
        if not reachable and mode[START] == AS_PREDICTED and factor == 1.0:
            continue
        write_prior(work, mode, centre, prior)
        for i in range(6):
            mean[i] = means[closest, i] if math.isfinite(chi2[closest]) else searched[i]
        sigma_rad = math.sqrt(prior[LONGITUDE, LONGITUDE])
        if sigma_rad > searched_rad and not chi2[closest] < _HOPELESS_CHI2:
            search_along_track(centre, prior, points, mean)
            searched_rad = _WIDER_SEARCH * sigma_rad
            for i in range(6):
                searched[i] = mean[i]
        there = max(near, nearness(mean)) if sigma_rad > LINEAR_SIGMA_RAD else near
        fits.places[m, 0], fits.places[m, 1] = there, mean[LONGITUDE]
        _allow_for_curvature(work, mode, fits.places[m], centre, prior)
        cholesky(prior, lower)
        chi2[m] = iterate(centre, lower, points, systematic, factor, tangent, triangles[m], mean)
        if math.isfinite(chi2[m]):
            evidence[m] = log_evidence_of(chi2[m], triangles[m], measured, factor)
            evidence[m] += math.log(mode[WEIGHT])
        usual = mode[WEIGHT] > _RARE and mode[NEIGHBOURHOOD] == 0.0
        settled |= usual and chi2[m] < measured + 2
        if chi2[m] < chi2[closest] and factor == 1.0:
            closest = m

    own = _share_out(evidence, modes, False, probabilities)
    neighbour = _share_out(evidence, modes, True, shares)
    _merge(work, modes, fits, probabilities, elements[OWN], covariance[OWN])
    _merge(work, modes, fits, shares, elements[NEIGHBOUR], covariance[NEIGHBOUR])
    best = 0
    for m in range(count):
        best = m if probabilities[m] > probabilities[best] else best

    # The unknown object's likelihood needs a point of linearisation near the measurements. Both the
    # likeliest mode's posterior and the best-fitting one's are tried, and the higher value counts.
    unknown, state = -math.inf, local_array(6)
    for place in range(1 if closest == best or settled else 2):
        about, total, distance, freedom = closest if place else best, -math.inf, 0.0, 1
        if not math.isfinite(chi2[about]):
            continue
        write_cartesian(means[about], state)
        write_equations(state, points, systematic, tangent.equations)
        for m in range(count):
            factor = modes[m, SENSOR_FACTOR]
            if m == 0 or (factor != 1.0 and not settled):
                misfit, log_evidence, rank = fit_unknown(state, points, tangent, factor)
                if factor == modes[best, SENSOR_FACTOR] and misfit > chi2[best]:
                    # An unknown object could have this very orbit, so it fits no worse.
                    log_evidence, misfit = log_evidence + 0.5 * (misfit - chi2[best]), chi2[best]
                log_evidence += math.log(modes[m, WEIGHT]) if m else 0.0
                total = np.logaddexp(total, log_evidence)
                if factor == modes[best, SENSOR_FACTOR]:
                    distance, freedom = chi2[best] - misfit, rank
        if total > unknown:
            unknown, statistics[DISTANCE_SQUARED], statistics[FREEDOM] = total, distance, freedom
    if unknown == -math.inf:
        unknown = math.nan
    statistics[LOG_RATIO], statistics[NEIGHBOUR_LOG_RATIO] = own - unknown, neighbour - unknown


@kernel
def _share_out(evidence: Floats, modes: Floats, neighbours: bool, probabilities: Floats) -> float:
    """Write the probabilities of the object's modes, or its neighbour's; return their evidence."""
    top, total = -math.inf, 0.0
    for m in range(MODE_COUNT):
        if (modes[m, NEIGHBOURHOOD] > 0.0) == neighbours:
            top = max(top, evidence[m])
    for m in range(MODE_COUNT):
        if (modes[m, NEIGHBOURHOOD] > 0.0) == neighbours and evidence[m] > -math.inf:
            probabilities[m] = math.exp(evidence[m] - top)
            total += probabilities[m]
    for m in range(MODE_COUNT if total else 0):
        probabilities[m] /= total
    return top + math.log(total)


@kernel
def _within_reach(
    work: Workspace, modes: Floats, near: float, points: Floats, shared: Floats, tangent: Tangent
) -> bool:
    """Whether a mode as wide as all that start from the prediction could come near the tracklet.

    Nearly half of the pairs that the pre-filter passes are of two objects, and most fail here.
    """
    widest, centre, mean = local_array(COLUMNS), local_array(6), local_array(6)
    prior, lower, place = local_array(6, WIDTH), local_array(6, PADDED), local_array(2)
    widest.fill(0.0)
    lower.fill(0.0)
    for m in range(MODE_COUNT):
        if modes[m, WEIGHT] > 0.0 and modes[m, START] == AS_PREDICTED:
            for k in range(COLUMNS):
                widest[k] = max(widest[k], modes[m, k])
    write_prior(work, widest, centre, prior)
    search_along_track(centre, prior, points, mean)
    place[0], place[1] = max(near, nearness(mean)), mean[LONGITUDE]
    _allow_for_curvature(work, widest, place, centre, prior)
    cholesky(prior, lower)
    chi2 = iterate(centre, lower, points, shared, 1.0, tangent, local_array(6, PADDED), mean)
    return not _HOPELESS_CHI2 < chi2 - tangent.figures[MISFIT] < math.inf


@kernel
def _hopeless(modes: Floats, chi2: Floats, m: int) -> bool:
    """Whether an earlier mode that is at least as wide in every way was far from fitting."""
    for earlier in range(m):
        wider = _HOPELESS_CHI2 < chi2[earlier] < math.inf
        wider &= modes[earlier, START] == modes[m, START]
        for factor in range(SENSOR_FACTOR + 1 if wider else 0):
            wider &= modes[earlier, factor] >= modes[m, factor]
        if wider:
            return True
    return False


@kernel
def _allow_for_curvature(
    work: Workspace, mode: Floats, place: Floats, centre: Floats, prior: Floats
) -> None:
    """In place, fit a mode's prior for use at the place where its iteration begins."""
    wraps = prior[LONGITUDE, LONGITUDE] > WRAPPING_SIGMA_RAD**2
    add_osculation(work, mode, place[0], prior)
    if wraps:
        unwrap_longitude(centre, prior, place[1])


@kernel
def _merge(
    work: Workspace,
    modes: Floats,
    fits: Fits,
    probabilities: Floats,
    mean: Floats,
    covariance: Floats,
) -> None:
    """One Gaussian with the moments of the mixture of the likely modes' full posteriors."""
    centre, shift = local_array(WIDTH), local_array(6)
    prior, lower = local_array(WIDTH, WIDTH), local_array(WIDTH, WIDTH)
    total = 0.0
    for m in range(len(modes)):
        if not probabilities[m] > MERGED_ABOVE:
            continue
        write_prior(work, modes[m], centre, prior)
        _allow_for_curvature(work, modes[m], fits.places[m], centre, prior)
        cholesky(prior, lower)
        back_substitute(fits.triangles[m], shift)
        for i in range(WIDTH):
            lower[i, i] *= prior[i, i] > 0.0  # An entry that is not in use keeps no variance.
            for j in range(6):
                centre[i] += lower[i, j] * shift[j]
        write_posterior(lower, fits.triangles[m], prior)
        total += probabilities[m]
        share = probabilities[m] / total
        for i in range(WIDTH):
            for j in range(i + 1):
                apart = (1.0 - share) * (centre[i] - mean[i]) * (centre[j] - mean[j])
                covariance[i, j] += share * (prior[i, j] + apart - covariance[i, j])
        for i in range(WIDTH):
            mean[i] += share * (centre[i] - mean[i])
    for i in range(WIDTH):
        mean[i] = mean[i] if total else math.nan
        for j in range(i):
            covariance[j, i] = covariance[i, j]


@kernel
def _write_innovation(
    predicted: Floats,
    lower: Floats,
    points: Floats,
    systematic: Floats,
    equations: Floats,
    statistics: Floats,
) -> int:
    """Each observable's mean residual before the update, and the sigma expected of it.

    Returns the number of measurements.
    """
    state, jacobian, mean = local_array(6), local_array(6, 6), local_array(7)
    by_elements, by_shift = local_array(6), local_array(4, 6)
    write_state_and_jacobian(predicted, state, jacobian)
    write_raw_equations(state, points, equations)
    measured, pull = 0, oblate_gravity(vector_at(state))
    for k in range(4):
        information = 0.0
        for j in range(7):
            mean[j] = 0.0
        for i in range(len(points)):
            weight = 1.0 / points[i, SIGMAS + k] ** 2
            information += weight
            measured += weight > 0.0
            for j in range(7 if weight > 0.0 else 0):
                mean[j] += weight * equations[4 * i + k, j]
        write_product(mean, jacobian, 1.0 / information, by_elements)
        write_product(by_elements, lower, 1.0, by_shift[k])
        variance = 1.0 / information + systematic[k] ** 2
        rate = time_partial(state, pull, points[0], mean)
        variance += (systematic[TIMING] * rate / information) ** 2
        for j in range(6):
            variance += by_shift[k, j] ** 2
        statistics[INNOVATION + k] = mean[RESIDUAL] / information
        statistics[INNOVATION_SIGMA + k] = math.sqrt(variance)
    for j in range(6):
        statistics[ANGLE_COVARIANCE] += by_shift[0, j] * by_shift[1, j]
    return measured
