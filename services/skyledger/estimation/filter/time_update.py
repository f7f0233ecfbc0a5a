"""The filter's time update: from an estimate by the full force model, or from an element set."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.astro.elements import perigee_heights_km
from skyledger.astro.propagator import Propagator
from skyledger.compiled import in_parallel
from skyledger.estimation import thrust
from skyledger.estimation.density import FORECAST_FACTOR, Density
from skyledger.estimation.element_sets import priors, station_keeping
from skyledger.estimation.filter import carrying, habits, plans, process_noise
from skyledger.estimation.filter.carrying import LOW_ABOVE_REV_DAY, Carried, Starts, write_carried
from skyledger.estimation.filter.modes import chance_outdated
from skyledger.estimation.filter.parts import CARRIED, NOISE, SURFACE, add_white_noise
from skyledger.estimation.filter.predictions import Predictions
from skyledger.estimation.filter.state import THRUSTS, full_states, observe_air, widened
from skyledger.model.arrays import Bools, Floats, Ints, stacked
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import DRAG, MOTION, STATE_SIZE, THRUSTING_SIZE, Estimate
from skyledger.model.settings.correlation import CorrelationSettings

_GUESSED_POWERED = 0.9  # the chance of thrust when a fit's drag is one that no object could have
_IMPOSSIBLE_DRAG_SIGMAS = 1.0
_ROWS_PER_TASK = 128
# By Kaula's rule, the degrees above 16 move a low orbit's shape and plane by well under this.
_VAGUE_SIGMA, _VAGUE_DEGREE = 3e-5, 16

Known = Estimate | Entry
"""What a prediction starts from. An entry stands for its estimate, or else its element set."""


@dataclass
class Predictor:
    """Works on many objects a call. No result depends on which others share the call."""

    propagator: Propagator
    settings: CorrelationSettings
    density: Density | None = None
    """It must be the one whose correction the propagator has."""
    fleets: Mapping[str, Floats] = field(default_factory=dict)
    """As from `habits.fleet_records`."""

    def predict(self, known: Sequence[Known], tt_s: Floats) -> Predictions:
        """Forward or backward, each to its own time."""
        made, low = Predictions.blank(self.settings, tt_s), np.empty(len(known), np.bool_)
        estimates: dict[int, Estimate] = {}
        entries: dict[int, Entry] = {}
        for row, one in enumerate(known):
            if not isinstance(one, Entry):
                estimates[row], made.fleets[row], made.plans[row] = one, one.fleet, one.plan
            elif own := one.estimate:
                estimates[row], made.fleets[row], made.plans[row] = own, own.fleet, own.plan
            else:
                entries[row], made.fleets[row] = one, habits.fleet_of(one.name)
        if estimates:
            rows = np.fromiter(estimates, np.int64, len(estimates))
            low[rows] = self._follow_estimates(rows, [*estimates.values()], made)
        if entries:
            rows = np.fromiter(entries, np.int64, len(entries))
            low[rows] = self._follow_element_sets(rows, [*entries.values()], made)

        parts, given = made.parts, made.circumstances
        of_fleet = habits.of_fleets(made.fleets, self.fleets)
        given.rates[:], given.learnt_rates[:] = habits.manoeuvre_rates(
            made.records, of_fleet, self.settings.burns_per_day, low
        )
        variances = parts.covariances[:, CARRIED, THRUSTS, THRUSTS].diagonal(axis1=1, axis2=2)
        squares = parts.means[:, THRUSTS] ** 2 + variances
        np.sqrt(np.add.reduceat(squares, (0, 1), axis=1), out=given.thrust_m_s2)
        levels = np.fmax(given.noise_levels, np.isnan(given.noise_levels))
        noise_km_s = self.settings.velocity_noise_mm_s * 1e-6
        in_parallel(
            lambda start, stop: add_white_noise(start, stop, parts, levels, noise_km_s),
            len(known),
            _ROWS_PER_TASK,
        )
        return made

    def starting_states(self, estimates: Sequence[Estimate]) -> tuple[Floats, Floats, Floats]:
        """`full_states`, with what the catalogue has since learnt of the air at their epochs."""
        return self._starts(estimates)[:3]

    def _starts(self, estimates: Sequence[Estimate]) -> tuple[Floats, Floats, Floats, Bools]:
        """The same, and which had a drag that no such object could have, and that is now thrust."""
        tt_s, means, covariance = full_states(estimates)
        margin = _IMPOSSIBLE_DRAG_SIGMAS * np.sqrt(covariance[:, DRAG, DRAG])
        pushed = means[:, DRAG] + margin < 0
        sinking = (means[:, DRAG] - margin > thrust.MOST_SATELLITE_DRAG_M2_KG).nonzero()[0]
        if fleets := [estimates[row].fleet or "" for row in sinking.tolist()]:
            active = {fleet: habits.is_active(self.fleets.get(fleet)) for fleet in set(fleets)}
            pushed[sinking] = [active[fleet] for fleet in fleets]
        if pushed.any():
            unit_m_s2 = thrust.drag_m_s2(self.propagator, tt_s[pushed], means[pushed])
            strong = np.abs(means[pushed, DRAG]) * unit_m_s2 > thrust.LEAST_THRUST_M_S2
            pushed[pushed] = strong
            if strong.any():
                thrust.drag_to_thrust(means, covariance, pushed, unit_m_s2[strong])
        if self.density:
            values, variances = self.density.measurement(tt_s, perigee_heights_km(means))
            observe_air(means, covariance, values, variances)
        return tt_s, means, covariance, pushed

    def _follow_estimates(self, rows: Ints, estimates: list[Estimate], made: Predictions) -> Bools:
        """Along its plan as far as one has that, then by the forces. Returns which are low."""
        tt_s = made.tt_s[rows]
        made.elapsed_s[rows] = tt_s - [estimate.tt_s for estimate in estimates]
        made.records[rows] = habits.records_of([estimate.habits for estimate in estimates])
        planned = plans.advanced(self.propagator, estimates, tt_s)
        for k, advanced in planned.items():
            estimates[k] = advanced.estimate
        low = self._propagate(rows, estimates, made)
        for k, advanced in planned.items():
            row = rows[k]
            beyond, level = made.transition[row, :6, :6], made.circumstances.noise_levels[row, 1]
            noise = level * beyond @ advanced.noise @ beyond.T
            made.parts.covariances[row, SURFACE, :6, :6] += noise
            made.transition[row] = made.transition[row] @ advanced.transition
        return low

    def _propagate(self, rows: Ints, estimates: list[Estimate], made: Predictions) -> Bools:
        """By the forces. Returns which are low."""
        epochs_tt_s, means, covariance, converted = self._starts(estimates)
        tt_s = made.tt_s[rows]
        elapsed_s = tt_s - epochs_tt_s
        figures = carrying.figures_of(estimates)
        made.thrusting[rows] = figures[:, carrying.THRUSTING]
        variances = covariance.diagonal(axis1=1, axis2=2)
        starts = Starts(
            rows,
            means,
            covariance,
            stacked([estimate.elements for estimate in estimates], STATE_SIZE),
            figures,
            elapsed_s,
            self._air_gains(means, tt_s, elapsed_s, figures[:, carrying.SURFACE_LEVEL]),
            self._gravity_degrees(variances),
        )
        powered = variances[:, THRUSTS].sum(axis=1) > 0
        if (some := (~powered).nonzero()[0]).size:
            self._carry(starts, some, epochs_tt_s, STATE_SIZE, made)
        if (some := powered.nonzero()[0]).size:
            self._carry(starts, some, epochs_tt_s, THRUSTING_SIZE, made)
            chances = figures[some, carrying.THRUST_PROBABILITY]
            guessed = converted[some] | (chances == 0.0)
            made.circumstances.powered[rows[some]] = np.maximum(chances, _GUESSED_POWERED * guessed)
        low: Bools = means[:, MOTION] > LOW_ABOVE_REV_DAY * math.tau / DAY_S
        return low

    def _carry(
        self, starts: Starts, some: Ints, epochs_tt_s: Floats, size: int, made: Predictions
    ) -> None:
        """Propagate so many entries of some of the states, and write what follows from that."""
        ends, transitions = self.propagator.propagate_elements(
            epochs_tt_s[some],
            starts.means[some, :size],
            made.tt_s[starts.rows[some]],
            starts.gravity_degrees[some],
        )
        parts, given = made.parts, made.circumstances
        out = Carried(
            made.elapsed_s,
            made.records,
            parts.means,
            parts.covariances,
            made.transition,
            made.pushed,
            made.leads,
            given.noise_levels,
            given.light,
        )
        tracked = self.density is not None

        def work(start: int, stop: int) -> None:
            task = slice(start, stop)
            write_carried(starts, some[task], ends[task], transitions[task], tracked, out)

        in_parallel(work, len(some), _ROWS_PER_TASK)

    def _gravity_degrees(self, variances: Floats) -> Ints:
        """Unless it is set, the degree is lowered for an orbit too vague to feel the rest."""
        vague = variances[:, 1:5].min(axis=1) > _VAGUE_SIGMA**2
        degree = self.propagator.gravity_degree
        return np.where(vague, degree or _VAGUE_DEGREE, degree)

    def _air_gains(self, means: Floats, tt_s: Floats, elapsed_s: Floats, levels: Floats) -> Floats:
        """Shape (N, SAMPLES): the variance that density's error gains in a gap, at each rate."""
        usual_rate, spans_s = self.settings.density_noise**2 / DAY_S, np.abs(elapsed_s)[:, None]
        if self.density:
            samples_tt_s = tt_s[:, None] - elapsed_s[:, None] * process_noise.REMAINING
            heights_km = perigee_heights_km(means).repeat(process_noise.SAMPLES)
            rates = self.density.error_rates(samples_tt_s.ravel(), heights_km, usual_rate)
        else:
            rates = FORECAST_FACTOR * usual_rate * np.maximum(levels, 1.0)
            rates = rates.repeat(process_noise.SAMPLES)
        gains: Floats = rates.reshape(-1, process_noise.SAMPLES) * spans_s
        return gains

    def _follow_element_sets(self, rows: Ints, entries: list[Entry], made: Predictions) -> Bools:
        """Predict by SGP4. Its error counts as process noise, so the rough modes give it tails.

        Returns which are low.
        """
        tt_s, parts, given = made.tt_s[rows], made.parts, made.circumstances
        sets = [entry.element_set for entry in entries if entry.element_set]
        figures = priors.element_set_figures(entries)
        elements = priors.element_set_elements(sets, tt_s)
        elements[:, DRAG], sigma = priors.drag_from_bstar(sets, elements, tt_s, self.propagator)
        noise = priors.element_set_covariance(figures, elements, tt_s)
        if station := station_keeping.stations(sets, figures, elements, noise, tt_s):
            kept = rows[station.rows]
            parts.stations[kept, 0], parts.stations[kept, 1:] = station.elements, station.covariance
            given.kept[kept] = station.chance

        means, carried = widened(elements, priors.coefficient_covariance(sigma))
        fleets = [made.fleets[row] for row in rows.tolist()]
        named = np.fromiter(map(habits.is_satellite, fleets), np.bool_, len(fleets))
        half_rates = figures[:, priors.HALF_RATE]
        powered = thrust.guess_from_decay(self.propagator, half_rates, named, tt_s, means, carried)
        given.powered[rows] = _GUESSED_POWERED * powered

        parts.means[rows], parts.covariances[rows, CARRIED] = means, carried
        parts.covariances[rows, NOISE, :STATE_SIZE, :STATE_SIZE] = noise
        made.elapsed_s[rows] = ages_s = tt_s - figures[:, priors.EPOCH]
        given.outdated[rows] = [*map(chance_outdated, np.abs(ages_s).tolist())]
        low: Bools = figures[:, priors.REVOLUTIONS] > LOW_ABOVE_REV_DAY
        return low
