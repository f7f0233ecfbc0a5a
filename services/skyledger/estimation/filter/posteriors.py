"""Predictions updated with attributables, and the estimates and steps that are made of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skyledger.astro.propagator import Propagator
from skyledger.estimation.filter import update
from skyledger.estimation.filter.estimates import Estimates
from skyledger.estimation.filter.memory import POWERED, next_memory, plain_memory
from skyledger.estimation.filter.modes import MANOEUVRES, MODES, OFF_PLAN
from skyledger.estimation.filter.predictions import Predictions
from skyledger.estimation.gaussians import mixture
from skyledger.model.arrays import Floats
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Behaviour, Step
from skyledger.model.orbit import LONGITUDE, MOTION, STATE_SIZE, Estimate

_BEHAVIOURS = [mode.behaviour for mode in MODES]
_INNOVATIONS = slice(update.INNOVATION, update.INNOVATION + 4)
_INNOVATION_SIGMAS = slice(update.INNOVATION_SIGMA, update.INNOVATION_SIGMA + 4)


@dataclass(frozen=True)
class Posteriors:
    """Predictions updated, each with one attributable."""

    propagator: Propagator
    predictions: Predictions
    attributables: Sequence[Attributable]
    tt_s: Floats
    """The attributables' epochs."""
    means: Floats
    """Shape (N, 2, W): the full state of the object itself, and of an unknown neighbour."""
    full_covariance: Floats
    mode_probabilities: Floats
    statistics: Floats
    """Columns as in `update`."""

    @property
    def elements(self) -> Floats:
        return self.means[..., :STATE_SIZE]

    @property
    def covariance(self) -> Floats:
        return self.full_covariance[..., :STATE_SIZE, :STATE_SIZE]

    @cached_property
    def burn_probability(self) -> Floats:
        """Of any manoeuvre: a burn, or a change of thrust."""
        total: Floats = self.mode_probabilities[:, MANOEUVRES].sum(axis=1)
        return total

    @cached_property
    def _likeliest_modes(self) -> list[int]:
        modes: list[int] = self.mode_probabilities.argmax(axis=1).tolist()
        return modes

    @cached_property
    def _memory_and_records(self) -> tuple[Floats, Floats]:
        own = self.means[:, update.OWN], self.full_covariance[:, update.OWN]
        return next_memory(self.propagator, self.predictions, self.mode_probabilities, *own)

    @cached_property
    def _own_estimates(self) -> Estimates:
        own = self.means[:, update.OWN], self.full_covariance[:, update.OWN]
        plans = self.predictions.plans
        if any(plans):
            off_plan = (self.mode_probabilities[:, OFF_PLAN].sum(axis=1) > 0.5).tolist()
            plans = [None if off else plan for plan, off in zip(plans, off_plan, strict=True)]
        return Estimates(self.tt_s, *own, *self._memory_and_records, self.predictions.fleets, plans)

    def estimate(self, row: int, whose: int = update.OWN) -> Estimate:
        if whose == update.OWN:
            return self._own_estimates.at(row)
        before, one = self.predictions, slice(row, row + 1)
        levels = self._memory_and_records[0][row, :POWERED]
        memory = plain_memory(levels, before.circumstances.powered[row])
        state = self.means[one, whose], self.full_covariance[one, whose]
        return Estimates(self.tt_s[one], *state, memory, None, before.fleets[one], [None]).at(0)

    def behaviour(self, row: int) -> Behaviour:
        """That of the likeliest mode."""
        return _BEHAVIOURS[self._likeliest_modes[row]]

    def step(self, row: int, object_id: str) -> Step:
        statistics = self.statistics[row]
        return Step(
            object_id=object_id,
            tracklet_id=self.attributables[row].tracklet_id,
            estimate=self._own_estimates.at(row),
            behaviour=self.behaviour(row),
            burn_probability=self.burn_probability.item(row),
            distance_squared=statistics.item(update.DISTANCE_SQUARED),
            degrees_of_freedom=int(statistics.item(update.FREEDOM)),
            innovation=statistics[_INNOVATIONS],
            innovation_sigma=statistics[_INNOVATION_SIGMAS],
        )

    def weighted(self, probabilities: Mapping[int, float]) -> Estimate | None:
        """Harris's eq. 14: an update by the probability that the tracklet is the object's own.

        The keys are rows, of rival tracklets in one field. None if no update has a solution.
        """
        rows = [row for row in probabilities if np.isfinite(self.statistics[row, update.LOG_RATIO])]
        if not rows:
            return None
        before, first, one = self.predictions, rows[0], slice(rows[0], rows[0] + 1)
        shares = [probabilities[row] for row in rows]
        weights = np.array([*shares, max(0.0, 1 - sum(shares))])
        weights /= weights.sum()
        means = np.concatenate([self.means[rows, update.OWN], before.parts.means[one]])
        means[:-1, LONGITUDE] += means[:-1, MOTION] * (before.tt_s[first] - before.tt_s[rows])
        predicted = before.published_covariances(one)
        covariances = np.concatenate([self.full_covariance[rows, update.OWN], predicted])
        mean, covariance = mixture(weights, means, covariances)
        given = before.circumstances
        powered = np.concatenate([self._memory_and_records[0][rows, POWERED], given.powered[one]])
        memory = plain_memory(
            given.noise_levels[first], float(weights @ powered), before.thrusting[first]
        )
        kept = before.records[one], before.fleets[one], before.plans[one]
        return Estimates(before.tt_s[one], mean[None], covariance[None], memory, *kept).at(0)
