"""Which sensors are at fault, and by how much: one solution for all of them together.

Arcs show only differences between sensors, and a clock error on a geostationary object is a shift
in right ascension. The ambiguity is resolved by the prior that faults are rare: each has a
spike-and-slab prior of two Gaussians, and we search for the most probable choice between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyledger.astro.constants import ARCSEC_RAD
from skyledger.estimation.calibration.arcs import BIASES, FAULT_COUNT, Arc, by_pass
from skyledger.estimation.calibration.jumps import clearest_jumps
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.sensor import Sensor
from skyledger.observations.attributables import stated_sigmas, uncalibrated

_HARMLESS_NOISE = 0.1  # of the stated sigma
_HARMLESS = np.array([0.0, 0.05 * ARCSEC_RAD, 0.05 * ARCSEC_RAD, 0.003, 2e-5, 0.01, 0.01])
"""The least harmless fault in s, rad, km and km/s: our own models are no better."""
_HARMLESS_CLOCK_S = {"optical": 0.005, "radar": 0.001}
_SERIOUS_OVER_HARMLESS = np.array([1000.0, 100.0, 100.0, 1000.0, 100.0, 100.0, 100.0])
_PRIOR_ODDS = {
    # Of each fault. A telescope's angles are measured against stars, but nothing checks its clock.
    "optical": np.array([0.3, 0.001, 0.003, 0.03, 0.03, 0.03, 0.003]),
    "radar": np.array([0.03, 0.03, 0.03, 0.1, 0.03, 0.003, 0.1]),
}
_CONVICTING_LOG_ODDS = 7.0
_CONVICTING_SIGMAS = 4.5
# Of those that fit well, since the sensor's last jump. Low objects in one plane count as one.
_FEWEST_OBJECTS, _FEWEST_PASSES = 6, 20
_FITTING_WEIGHT = 0.3
_PLAUSIBLE = np.array([60.0, np.radians(1.0), np.radians(1.0), 2.0, 0.02, 2.0, 2.0])
"""The most that hardware adds to a stated bias, in s, rad, km and km/s. More has another cause."""
_MEASURED = 0.1  # the most of its wide prior's variance that a measured fault has left
_JUMP_SIGMAS = 5.0
_WANDER = 2.0  # from night to night, in harmless faults
_STUDENT_FREEDOM = 4.0
_REWEIGHTINGS = 6
_NOBODY = -1  # the owner of the places beyond an arc's last pass


class Diagnosis(NamedTuple):
    """Of one sensor. The arrays have the shape (FAULT_COUNT,)."""

    faults: Floats
    """Each as if it were free, and the others as in the most probable hypothesis."""
    sigmas: Floats
    """They allow for the scatter between objects, and for rival hypotheses."""
    suspected: Bools
    """Which are serious in the most probable hypothesis."""
    proven: Bools
    measured: Bools
    """Which rest on enough objects and passes, and not on the prior."""
    since_tt_s: float
    """When its faults last jumped."""


class _Solution(NamedTuple):
    """The fields of `Diagnosis` for all sensors, then each arc's weight and what it leaves."""

    faults: Floats
    sigmas: Floats
    suspected: Bools
    proven: Bools
    measured: Bools
    weights: Floats
    residuals: list[Floats]


class _NormalEquations(NamedTuple):
    """Each arc's, for the W faults of its own sensors in units of the harmless; padded with 0."""

    unknowns: Ints
    """Shape (N, W): the places of those among all faults."""
    information: Floats
    pulls: Floats
    squares: Floats
    """Shape (N,): the sum of squared residuals if there are no faults."""

    def pulls_left(self, faults: Floats) -> Floats:
        """Once these faults are taken out."""
        left: Floats = self.pulls - (self.information @ faults[self.unknowns, None])[:, :, 0]
        return left

    def squares_left(self, faults: Floats) -> Floats:
        explained = np.sum((self.pulls + self.pulls_left(faults)) * faults[self.unknowns], axis=1)
        left: Floats = np.maximum(self.squares - explained, 0.0)
        return left


class _FaultHypothesis(NamedTuple):
    serious: Bools
    log_probability: float
    mean: Floats
    covariance: Floats


def harmless_faults(sensor: Sensor) -> Floats:
    """Shape (FAULT_COUNT,): the sigma of faults that do not matter, or that were stated."""
    noise = _HARMLESS_NOISE * np.nan_to_num(stated_sigmas(sensor))
    sizes: Floats = np.maximum(_HARMLESS, [_HARMLESS_CLOCK_S[sensor.kind], *noise, 0.0, 0.0])
    sizes[BIASES] = np.hypot(sizes[BIASES], stated_bias_sigmas(sensor))
    return sizes


def stated_bias_sigmas(sensor: Sensor) -> Floats:
    """Shape (5,): how well the sensors file says that it knows each bias; 0 if it does not say."""
    return np.array([sensor.clock_bias_sigma_s or 0.0, *uncalibrated(sensor).bias_sigma[1:]])


def diagnose(
    arcs: Sequence[Arc], sensors: Sequence[Sensor], since_tt_s: Sequence[float]
) -> tuple[list[Diagnosis], list[Floats]]:
    """A diagnosis of each sensor, and each arc's residuals once the suspected faults are out.

    Before its biases last jumped a sensor counts as another, with faults of its own.
    """
    numbers = {sensor.id: number for number, sensor in enumerate(sensors)}
    passes = [attributable for arc in arcs for attributable in arc.attributables]
    owners = by_pass(arcs, [numbers[a.sensor_id] for a in passes], _NOBODY)
    times_tt_s = by_pass(arcs, [a.tt_s for a in passes], np.inf)
    since = np.array(since_tt_s)

    def solved() -> tuple[_Solution, Ints]:
        eras = owners + len(sensors) * (times_tt_s < since[owners])
        present = np.union1d(np.arange(len(sensors)), eras[owners != _NOBODY])
        eras = np.where(owners != _NOBODY, np.searchsorted(present, eras), _NOBODY)
        return _solve(arcs, eras, [sensors[n % len(sensors)] for n in present]), eras

    solution, eras = solved()
    wanders = [_WANDER * harmless_faults(sensor)[BIASES] for sensor in sensors]
    found = clearest_jumps(arcs, eras, times_tt_s, solution.residuals, solution.weights, wanders)
    jumps = [(*jump, n) for n, jump in enumerate(found)]
    sigmas, tt_s, number = max(jumps)  # one at a time, for a jump also shows in its neighbours
    if sigmas > _JUMP_SIGMAS:
        since[number] = tt_s
        solution, _ = solved()
    rows = zip(*solution[:5], strict=True)
    diagnoses = [Diagnosis(*row, tt_s) for row, tt_s in zip(rows, since.tolist(), strict=False)]
    return diagnoses, solution.residuals


def _solve(arcs: Sequence[Arc], owners: Ints, sensors: Sequence[Sensor]) -> _Solution:
    """Arcs that fit badly, as across a burn, lose weight as under Student's distribution.

    `owners` has the number of each pass's sensor, laid out by `by_pass`.
    """
    units = np.array([harmless_faults(sensor) for sensor in sensors])
    log_odds = np.log([_PRIOR_ODDS[sensor.kind] for sensor in sensors]).ravel()
    equations = _normal_equations(arcs, owners, units)
    freedom = np.array([arc.freedom for arc in arcs])

    # From a start with every fault free, or the arcs that show a large one would all be outliers.
    weights, everything = np.ones(len(arcs)), np.ones(units.size, dtype=bool)
    for _ in range(_REWEIGHTINGS):
        mean = _Search(equations, weights, log_odds).hypothesis(everything).mean
        squares = equations.squares_left(mean)
        weights = np.minimum((_STUDENT_FREEDOM + freedom) / (_STUDENT_FREEDOM + squares), 1.0)
        weights *= np.minimum(3 * weights / np.median(weights), 1.0)
    search = _Search(equations, weights, log_odds)
    best, rivals = search.best_and_rivals()

    variances = np.maximum(np.diag(best.covariance), _jackknife(equations, weights, best))
    proven = best.serious & (best.mean**2 > _CONVICTING_SIGMAS**2 * variances)
    for own in np.arange(units.size).reshape(units.shape):
        cleared = [rival.log_probability for rival in rivals if not rival.serious[own].any()]
        proven[own] &= best.log_probability - max(cleared, default=-np.inf) > _CONVICTING_LOG_ODDS
    odds = np.exp([rival.log_probability - best.log_probability for rival in rivals])
    apart = np.array([rival.mean - best.mean for rival in rivals]).reshape(-1, units.size)
    variances += odds @ apart**2 / (1 + odds.sum())
    # Freeing one fault takes the narrow prior's information off it.
    wide = _prior_information(everything)
    freed = _prior_information(best.serious) - wide
    widening = 1 / np.maximum(1 - np.diag(best.covariance) * freed, wide)
    faults = (best.mean * widening).reshape(units.shape) * units
    enough = _enough_witnesses(arcs, owners, weights, len(sensors))
    plausible = np.abs(faults) < _PLAUSIBLE + _CONVICTING_SIGMAS * units
    informed = (np.diag(best.covariance) * widening * wide < _MEASURED).reshape(units.shape)
    measured = informed & plausible & enough[:, None]
    return _Solution(
        faults=faults,
        sigmas=np.sqrt(variances * widening).reshape(units.shape) * units,
        suspected=best.serious.reshape(units.shape) & plausible,
        proven=proven.reshape(units.shape) & measured,
        measured=measured,
        weights=weights,
        residuals=_residuals(arcs, owners, (best.mean * best.serious).reshape(units.shape) * units),
    )


def _enough_witnesses(arcs: Sequence[Arc], owners: Ints, weights: Floats, count: int) -> Bools:
    """Whether each of `count` sensors has seen enough independent objects to be judged."""
    numbers: dict[object, int] = {}
    witnesses = np.array([numbers.setdefault(a.plane or n, n) for n, a in enumerate(arcs)])
    rows, places = np.nonzero((owners != _NOBODY) & (weights > _FITTING_WEIGHT)[:, None])
    seen = np.zeros((len(arcs), count), np.int64)
    np.add.at(seen, (witnesses[rows], owners[rows, places]), 1)
    objects, passes = np.count_nonzero(seen, axis=0), seen.sum(axis=0)
    enough: Bools = (objects >= _FEWEST_OBJECTS) & (passes >= _FEWEST_PASSES)
    return enough


def _normal_equations(arcs: Sequence[Arc], owners: Ints, units: Floats) -> _NormalEquations:
    """The passes of one sensor share its faults, so their partials add up."""
    seen = (owners[:, :, None] == np.arange(len(units))).any(axis=1)
    # Each arc's own sensors come first. The others that fill its row have no partials.
    sensors = np.argsort(~seen, axis=1, kind="stable")[:, : seen.sum(axis=1).max()]
    owned = (sensors[:, :, None] == owners[:, None, :]).astype(np.float64)
    unknowns = (sensors[:, :, None] * FAULT_COUNT + np.arange(FAULT_COUNT)).reshape(len(arcs), -1)
    width = unknowns.shape[1]
    information, pulls = np.empty((len(arcs), width, width)), np.empty((len(arcs), width))
    for n, arc in enumerate(arcs):
        count = len(arc.partials)
        partials = owned[n, :, :count] @ arc.partials[:, :FAULT_COUNT].reshape(count, -1)
        partials = partials.reshape(width, -1)
        information[n], pulls[n] = partials @ partials.T, partials @ arc.residuals
    scales = units.ravel()[unknowns]
    information *= scales[:, :, None] * scales[:, None, :]
    squares = np.array([arc.residuals @ arc.residuals for arc in arcs])
    return _NormalEquations(unknowns, information, pulls * scales, squares)


def _residuals(arcs: Sequence[Arc], owners: Ints, faults: Floats) -> list[Floats]:
    """Each arc's, once these faults of each sensor are taken out."""
    if not faults.any():
        return [arc.residuals for arc in arcs]
    return [
        arc.residuals
        - np.einsum("kf,kfm->m", own[: len(arc.partials)], arc.partials[:, :FAULT_COUNT])
        for arc, own in zip(arcs, faults[owners], strict=True)
    ]


def _jackknife(
    equations: _NormalEquations, weights: Floats, hypothesis: _FaultHypothesis
) -> Floats:
    """The variances that leaving out one object at a time gives. No one object can then convict."""
    unknowns, covariance = equations.unknowns, hypothesis.covariance
    leverages = equations.information @ covariance[unknowns[:, :, None], unknowns[:, None, :]]
    kept = np.eye(unknowns.shape[1]) - weights[:, None, None] * leverages
    pulls = weights[:, None] * equations.pulls_left(hypothesis.mean)
    left_out = np.zeros((len(unknowns), len(covariance)))
    np.put_along_axis(left_out, unknowns, np.linalg.solve(kept, pulls[:, :, None])[:, :, 0], axis=1)
    variances: Floats = np.sum((left_out @ covariance.T) ** 2, axis=0)
    return variances


class _Search:
    """Hill-climbing over which faults are serious."""

    def __init__(self, equations: _NormalEquations, weights: Floats, log_odds: Floats) -> None:
        self._log_odds = log_odds
        count, unknowns = len(log_odds), equations.unknowns
        cells = (count * unknowns[:, :, None] + unknowns[:, None, :]).ravel()
        weighted = (weights[:, None, None] * equations.information).ravel()
        self._information = np.bincount(cells, weighted, count**2).reshape(count, count)
        self._pull = np.bincount(
            unknowns.ravel(), (weights[:, None] * equations.pulls).ravel(), count
        )

    def hypothesis(self, serious: Bools) -> _FaultHypothesis:
        prior = _prior_information(serious)
        information = self._information + np.diag(prior)
        covariance = np.linalg.inv(information).astype(np.float64)
        mean = covariance @ self._pull
        twice_log = self._pull @ mean + np.log(prior).sum() - np.linalg.slogdet(information)[1]
        return _FaultHypothesis(
            serious, twice_log / 2 + self._log_odds[serious].sum(), mean, covariance
        )

    def best_and_rivals(self) -> tuple[_FaultHypothesis, list[_FaultHypothesis]]:
        """The rivals are the best hypotheses without one of its faults, or one of its sensors."""
        number = np.arange(len(self._pull))
        best = self._climb(number < 0, number < 0)
        while True:
            faults = np.flatnonzero(best.serious)
            bans = [number == fault for fault in faults]
            bans += [number // FAULT_COUNT == sensor for sensor in np.unique(faults // FAULT_COUNT)]
            found = [self._climb(best.serious & ~banned, banned) for banned in bans]
            leader = max(found, key=lambda hypothesis: hypothesis.log_probability, default=best)
            if leader.log_probability <= best.log_probability:
                return best, list({rival.serious.tobytes(): rival for rival in found}.values())
            best = self._climb(leader.serious, number < 0)

    def _climb(self, serious: Bools, banned: Bools) -> _FaultHypothesis:
        """Changing one fault's prior is an update of rank one, so all are tried at once."""
        here = self.hypothesis(serious)
        while True:
            now, flipped = _prior_information(here.serious), _prior_information(~here.serious)
            shrink = 1 + (flipped - now) * np.diag(here.covariance)
            gains = (np.log(flipped / now / shrink) - (flipped - now) * here.mean**2 / shrink) / 2
            gains += np.where(here.serious, -self._log_odds, self._log_odds)
            gains[banned] = -np.inf
            there = self.hypothesis(here.serious ^ (np.arange(len(gains)) == gains.argmax()))
            if gains.max() <= 0 or there.log_probability <= here.log_probability:
                return here
            here = there


def _prior_information(serious: Bools) -> Floats:
    return np.where(serious.reshape(-1, FAULT_COUNT), _SERIOUS_OVER_HARMLESS**-2, 1.0).ravel()
