"""The multiple-model orbit filter: predict with the full force model, update with a tracklet."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skyledger.astro import lanes
from skyledger.astro.constants import EARTH_RADIUS_KM
from skyledger.astro.density_correction import NO_CORRECTION
from skyledger.astro.elements import cartesian_from_equinoctial
from skyledger.astro.propagator import Propagator
from skyledger.compiled import in_parallel
from skyledger.estimation import thrust
from skyledger.estimation.density import Density
from skyledger.estimation.filter import habits, mode_priors, modes, plans, update
from skyledger.estimation.filter.modes import MANOEUVRES, MODES, Burning, mode_tables
from skyledger.estimation.filter.predictions import Predictions, next_leads
from skyledger.estimation.filter.state import AIR, AIRS, THRUSTS, WIDTH, block_of
from skyledger.estimation.filter.time_update import Known, Predictor
from skyledger.estimation.gaussians import mixture
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.attributable import AT_SITE, SITE, Attributable
from skyledger.model.catalogue import Behaviour, Step
from skyledger.model.orbit import (
    DRAG,
    LONGITUDE,
    MOTION,
    STATE_SIZE,
    THRUST,
    THRUSTING_SIZE,
    Estimate,
)
from skyledger.observations.residuals import Packed, pack

__all__ = ["Filter", "Known", "ModePriors", "Posteriors", "Predictions"]

_UPDATES_PER_TASK = 16
_NEAREST_KM = 100.0  # that an object can be told from the satellite that carries the sensor
_LEAST_POWERED = 0.02  # with less chance than this, thrust leaves the state


class _Memory(NamedTuple):
    """What the filter carries to an object's next tracklet, beside its Gaussian."""

    levels: list[float]
    powered: float = 0.0
    thrusting: bool = False
    record: Floats | None = None
    lead: list[float] | None = None
    working: bool = False
    """Whether it has shown that it has a thruster."""


@dataclass(frozen=True)
class Posteriors:
    """Predictions updated, each with one attributable."""

    propagator: Propagator
    predictions: Predictions
    attributables: Sequence[Attributable]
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
    def _memory_columns(self) -> tuple[NDArray[Any], ...]:
        """The fields of `_Memory`, for every row."""
        before, probabilities = self.predictions, self.mode_probabilities
        given, means = before.circumstances, self.means[:, update.OWN]
        merged = probabilities * (probabilities > update.MERGED_ABOVE)
        merged /= np.maximum(merged.sum(axis=1, keepdims=True), update.MERGED_ABOVE)
        powered = modes.next_powered(given.powered, merged)
        levels = modes.next_noise_levels(given.noise_levels, probabilities, powered)
        thrusting = powered > _LEAST_POWERED
        working = means[:, DRAG] < thrust.LEAST_DRAG_M2_KG
        if (rows := np.flatnonzero(thrusting | working)).size:
            unit_m_s2 = thrust.drag_m_s2(self.propagator, before.tt_s[rows], means[rows])
            state = means[rows], self.full_covariance[rows, update.OWN]
            working[rows] = thrust.defies_drag(*state, unit_m_s2)
            thrusting[rows] &= thrust.is_thrusting(
                *state, powered[rows], before.thrusting[rows], unit_m_s2
            )
        # The errors of an element set are no evidence of habits.
        watched = np.isfinite(levels[:, 0])
        records = habits.next_records(
            before.records, np.abs(before.elapsed_s) * watched, probabilities * watched[:, None]
        )
        leads = next_leads(before, self.elements[:, update.OWN])
        levels[np.isnan(levels)] = 1.0
        return levels, powered, thrusting, records, leads, working | thrusting

    def _memory(self, row: int) -> _Memory:
        levels, powered, thrusting, records, leads, working = self._memory_columns
        return _Memory(
            levels[row].tolist(),
            powered.item(row),
            thrusting.item(row),
            records[row],
            leads[row].tolist(),
            working.item(row),
        )

    def estimate(self, row: int, whose: int = update.OWN) -> Estimate:
        memory = self._memory(row)
        if whose == update.NEIGHBOUR:
            memory = _Memory(memory.levels, float(self.predictions.circumstances.powered[row]))
        state = self.means[row, whose], self.full_covariance[row, whose]
        tt_s, before = self.attributables[row].tt_s, self.predictions
        plan = before.plans[row] if whose == update.OWN else None
        if plan and self.mode_probabilities[row, modes.OFF_PLAN].sum() > 0.5:
            plan = None
        return _estimate(tt_s, *state, memory, before.fleets[row], plan)

    def behaviour(self, row: int) -> Behaviour:
        """That of the likeliest mode."""
        return MODES[self.mode_probabilities[row].argmax()].behaviour

    def step(self, row: int, object_id: str) -> Step:
        statistics = self.statistics[row]
        return Step(
            object_id=object_id,
            tracklet_id=self.attributables[row].tracklet_id,
            estimate=self.estimate(row),
            behaviour=self.behaviour(row),
            burn_probability=float(self.burn_probability[row]),
            distance_squared=float(statistics[update.DISTANCE_SQUARED]),
            degrees_of_freedom=int(statistics[update.FREEDOM]),
            innovation=statistics[update.INNOVATION : update.INNOVATION + 4],
            innovation_sigma=statistics[update.INNOVATION_SIGMA : update.INNOVATION_SIGMA + 4],
        )

    def weighted(self, probabilities: Mapping[int, float]) -> Estimate | None:
        """Harris's eq. 14: an update by the probability that the tracklet is the object's own.

        The keys are rows, of rival tracklets in one field. None if no update has a solution.
        """
        rows = [row for row in probabilities if np.isfinite(self.statistics[row, update.LOG_RATIO])]
        if not rows:
            return None
        before, first = self.predictions, rows[0]
        shares = [probabilities[row] for row in rows]
        weights = np.array([*shares, max(0.0, 1 - sum(shares))])
        weights /= weights.sum()
        means = np.vstack([self.means[rows, update.OWN], before.parts.means[first]])
        means[:-1, LONGITUDE] += means[:-1, MOTION] * (before.tt_s[first] - before.tt_s[rows])
        predicted = before.published_covariances(slice(first, first + 1))
        covariances = np.concatenate([self.full_covariance[rows, update.OWN], predicted])
        powered = [
            *(self._memory(row).powered for row in rows),
            before.circumstances.powered[first],
        ]
        memory = _Memory(
            np.nan_to_num(before.circumstances.noise_levels[first], nan=1.0).tolist(),
            float(weights @ powered),
            bool(before.thrusting[first]),
            before.records[first],
        )
        state = mixture(weights, means, covariances)
        return _estimate(
            float(before.tt_s[first]), *state, memory, before.fleets[first], before.plans[first]
        )


def _estimate(
    tt_s: float,
    mean: Floats,
    covariance: Floats,
    memory: _Memory,
    fleet: str | None,
    plan: str | None,
) -> Estimate:
    powered = memory.powered if memory.powered > _LEAST_POWERED else 0.0
    pushing = block_of(mean, covariance, THRUSTS)
    if pushing is not None and not powered:
        mean, covariance, pushing = mean.copy(), covariance.copy(), None
        for entry in range(THRUST, THRUSTING_SIZE if memory.powered else THRUST):
            mode_priors.condition_on_zero(mean, covariance, entry)
        covariance[AIR, THRUSTS] = 0.0
    lead_rad, rate_rad_s = memory.lead or (np.nan, np.nan)
    return Estimate(
        tt_s=tt_s,
        elements=mean[:STATE_SIZE].copy(),
        covariance=covariance[:STATE_SIZE, :STATE_SIZE].copy(),
        noise_level=memory.levels[0],
        surface_level=memory.levels[1],
        thrust_level=memory.levels[2],
        thrust=pushing,
        thrust_probability=powered,
        thrusting=memory.thrusting,
        habits=None if memory.record is None else memory.record.copy(),
        fleet=habits.of_working(fleet) if memory.working else fleet,
        plan=plan,
        air=block_of(mean, covariance, AIRS),
        lead=(lead_rad, rate_rad_s) if math.isfinite(lead_rad) else None,
    )


def _carriers(elements: Floats, attributables: Sequence[Attributable], packed: Packed) -> Ints:
    """The rows whose object rides with its sensor. From so near, it would fit any direction."""
    radii_km = np.linalg.norm(packed.points[packed.first[:-1], SITE : SITE + 3], axis=1)
    rows = np.flatnonzero(radii_km > EARTH_RADIUS_KM + _NEAREST_KM)
    if rows.size:
        sites_km = [attributables[row].summary[AT_SITE : AT_SITE + 3] for row in rows.tolist()]
        apart_km = cartesian_from_equinoctial(elements[rows])[:, :3] - sites_km
        rows = rows[np.linalg.norm(apart_km, axis=1) < _NEAREST_KM]
    return rows


class ModePriors(NamedTuple):
    """Predictions as mixtures of M Gaussians, one for each mode."""

    weights: Floats
    elements: Floats
    """Shape (N, M, S)."""
    covariance: Floats
    burns: Bools
    """Shape (M,): which modes hold a manoeuvre."""
    neighbours: Bools
    """Shape (M,): which are not of the object, but of an unknown one near it."""


class Filter(Predictor):
    """Works on many objects a call. No result depends on which others share the call."""

    def use_density(self, density: Density | None) -> None:
        """Predict with this measurement of the air, here and wherever the propagator is used."""
        self.density = density
        self.propagator.correction = density.correction if density else NO_CORRECTION

    def step(
        self,
        known: Sequence[Known],
        attributables: Sequence[Attributable],
        burning: Burning | list[Burning] = "maybe",
    ) -> Posteriors:
        tt_s = np.array([attributable.tt_s for attributable in attributables])
        return self.update(self.predict(known, tt_s), attributables, burning)

    def update(
        self,
        predictions: Predictions,
        attributables: Sequence[Attributable],
        burning: Burning | list[Burning] = "maybe",
    ) -> Posteriors:
        count, packed = len(attributables), pack(attributables)
        tables = mode_tables(self.settings, predictions.circumstances, burning)
        given = predictions.parts, tables, packed.first, packed.points, packed.systematic
        wanted = (
            np.zeros((count, 2, WIDTH)),
            np.zeros((count, 2, WIDTH, WIDTH)),
            np.zeros((count, len(MODES))),
            np.zeros((count, update.STATISTICS_WIDTH)),
        )
        most_equations = 4 * np.diff(packed.first).max(initial=0)

        def work(start: int, stop: int) -> None:
            room = np.empty((most_equations, 7)), np.empty((most_equations, lanes.WIDTH))
            update.write_updates(start, stop, *given, mode_priors.Workspace.blank(), *room, *wanted)

        in_parallel(work, count, _UPDATES_PER_TASK)
        carriers = _carriers(predictions.elements, attributables, packed)
        wanted[-1][carriers[:, None], [update.LOG_RATIO, update.NEIGHBOUR_LOG_RATIO]] = -np.inf
        return Posteriors(self.propagator, predictions, attributables, *wanted)

    def mode_priors(self, predictions: Predictions) -> ModePriors:
        tables = mode_tables(self.settings, predictions.circumstances, "maybe")
        elements = np.empty((*tables.shape[:2], STATE_SIZE))
        covariance = np.empty((*elements.shape, WIDTH))
        work = mode_priors.Workspace.blank()
        mode_priors.write_mode_priors(predictions.parts, tables, work, elements, covariance)
        weights = tables[:, :, mode_priors.WEIGHT]
        covariance = covariance[..., :STATE_SIZE].copy()
        return ModePriors(weights, elements, covariance, MANOEUVRES, modes.NEIGHBOURS)

    def trajectories(self, estimates: Sequence[Estimate], tt_s: Floats) -> Floats:
        """GCRF positions and velocities (N, K, 6) at the times (N, K); NaN where there is none."""
        epochs_tt_s, means, _ = self.starting_states(estimates)
        start = cartesian_from_equinoctial(means[:, :THRUSTING_SIZE])
        states = self.propagator.propagate(epochs_tt_s, start, tt_s, False).states[..., :6]
        for row, estimate in enumerate(estimates):
            if ephemeris := plans.followed(self.propagator, estimate):
                states[row] = plans.trajectory(self.propagator, ephemeris, estimate, tt_s[row])
        return states
