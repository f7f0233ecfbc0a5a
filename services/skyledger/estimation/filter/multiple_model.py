"""The multiple-model orbit filter: predict with the full force model, update with a tracklet."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyledger.astro import lanes
from skyledger.astro.constants import EARTH_RADIUS_KM
from skyledger.astro.density_correction import NO_CORRECTION
from skyledger.astro.elements import cartesian_from_equinoctial
from skyledger.compiled import in_parallel
from skyledger.estimation.density import Density
from skyledger.estimation.filter import mode_priors, modes, plans, update
from skyledger.estimation.filter.modes import MANOEUVRES, MODES, Burning, mode_tables
from skyledger.estimation.filter.posteriors import Posteriors
from skyledger.estimation.filter.predictions import Predictions
from skyledger.estimation.filter.state import WIDTH
from skyledger.estimation.filter.time_update import Known, Predictor
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.attributable import AT_SITE, SITE, Attributable
from skyledger.model.orbit import STATE_SIZE, THRUSTING_SIZE, Estimate
from skyledger.observations.residuals import Packed, pack

__all__ = ["Filter", "Known", "ModePriors", "Posteriors", "Predictions"]

_UPDATES_PER_TASK = 16
_NEAREST_KM = 100.0  # that an object can be told from the satellite that carries the sensor


def _carriers(elements: Floats, attributables: Sequence[Attributable], packed: Packed) -> Ints:
    """The rows whose object rides with its sensor. From so near, it would fit any direction."""
    squares_km2 = np.square(packed.points[packed.first[:-1], SITE : SITE + 3]).sum(axis=1)
    rows: Ints = (squares_km2 > (EARTH_RADIUS_KM + _NEAREST_KM) ** 2).nonzero()[0]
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
        most_equations = 4 * (packed.first[1:] - packed.first[:-1]).max(initial=0)

        def work(start: int, stop: int) -> None:
            room = np.empty((most_equations, 7)), np.empty((most_equations, lanes.WIDTH))
            update.write_updates(start, stop, *given, *room, *wanted)

        in_parallel(work, count, _UPDATES_PER_TASK)
        if (carriers := _carriers(predictions.elements, attributables, packed)).size:
            wanted[-1][carriers[:, None], [update.LOG_RATIO, update.NEIGHBOUR_LOG_RATIO]] = -np.inf
        return Posteriors(self.propagator, predictions, attributables, packed.tt_s, *wanted)

    def mode_priors(self, predictions: Predictions) -> ModePriors:
        tables = mode_tables(self.settings, predictions.circumstances, "maybe")
        means, full = mode_priors.published(predictions.parts, tables[:, :, None])
        elements, covariance = means[..., :STATE_SIZE], full[..., :STATE_SIZE, :STATE_SIZE]
        weights = tables[:, :, mode_priors.WEIGHT]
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
