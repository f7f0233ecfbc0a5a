"""The filter's time update: from an estimate by the full force model, or from an element set."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.astro.elements import perigee_heights_km
from skyledger.astro.propagator import Propagator
from skyledger.estimation import thrust
from skyledger.estimation.density import FORECAST_FACTOR, Density
from skyledger.estimation.element_sets import priors, station_keeping
from skyledger.estimation.filter import habits, plans, process_noise
from skyledger.estimation.filter.modes import Circumstances, chance_outdated
from skyledger.estimation.filter.parts import (
    CARRIED,
    NOISE,
    SURFACE,
    Carried,
    Parts,
    add_white_noise,
    write_carried,
)
from skyledger.estimation.filter.predictions import Predictions
from skyledger.estimation.filter.state import AIR, THRUSTS, WIDTH, full_states, observe, widened
from skyledger.model.arrays import Bools, Floats, Ints, stacked
from skyledger.model.catalogue import Entry, revolutions_a_day
from skyledger.model.orbit import DRAG, MOTION, STATE_SIZE, THRUSTING_SIZE, Estimate
from skyledger.model.settings.correlation import CorrelationSettings

_LIGHT_SHARE = 0.1  # of high debris, that whose area-to-mass ratio is far above a satellite's
_LIGHT_DESPITE_FIT = 0.002  # of that share, once it has been watched for over a day
_TESTED_S = 0.5 * DAY_S  # of watching, over which that share falls away
_TELLING_S = 0.7 * DAY_S  # a shorter gap hardly tests the coefficient
_GUESSED_POWERED = 0.9  # the chance of thrust when a fit's drag is one that no object could have
_IMPOSSIBLE_DRAG_SIGMAS = 1.0
_CALM_LASTS_S = 7 * DAY_S  # a low level of surface noise says little of the time beyond this
_LOW_ABOVE_REV_DAY = 11.0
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
        count = len(known)
        sources = [k.estimate or k if isinstance(k, Entry) else k for k in known]
        elapsed_s = tt_s - np.array([source.tt_s for source in sources])
        fleets = [habits.fleet_of(s.name) if isinstance(s, Entry) else s.fleet for s in sources]
        records = habits.records_of([None if isinstance(s, Entry) else s.habits for s in sources])
        rates, learnt_rates = habits.manoeuvre_rates(
            records,
            habits.of_fleets(fleets, self.fleets),
            self.settings.burns_per_day,
            _are_low(sources),
        )
        made = Predictions(
            self.settings,
            tt_s,
            Parts.blank(elapsed_s),
            Circumstances(
                elapsed_s,
                noise_levels=np.full((count, 3), np.nan),
                outdated=np.zeros(count),
                kept=np.zeros(count),
                light=np.zeros(count),
                powered=np.zeros(count),
                thrust_m_s2=np.zeros((count, 2)),
                rates=rates,
                learnt_rates=learnt_rates,
            ),
            np.full((count, STATE_SIZE, STATE_SIZE), np.nan),
            np.zeros((count, 6)),
            np.full((count, 2), np.nan),
            records,
            fleets,
            np.array([isinstance(s, Estimate) and s.thrusting for s in sources], dtype=np.bool_),
            [None if isinstance(s, Entry) else s.plan for s in sources],
        )
        planned = plans.advanced(self.propagator, sources, tt_s)
        for row, advanced in planned.items():
            sources[row] = advanced.estimate
        if estimates := {row: s for row, s in enumerate(sources) if isinstance(s, Estimate)}:
            self._propagate(estimates, made)
        if entries := {row: s for row, s in enumerate(sources) if isinstance(s, Entry)}:
            self._follow_element_sets(entries, made)

        covariances = made.parts.covariances
        squares = (made.parts.means**2 + np.einsum("nii->ni", covariances[:, CARRIED]))[:, THRUSTS]
        made.circumstances.thrust_m_s2[:] = np.sqrt(np.add.reduceat(squares, [0, 1], axis=1))
        levels = np.fmax(made.circumstances.noise_levels, np.isnan(made.circumstances.noise_levels))
        for row, advanced in planned.items():
            beyond = made.transition[row, :6, :6]
            covariances[row, SURFACE, :6, :6] += levels[row, 1] * beyond @ advanced.noise @ beyond.T
            made.transition[row] = made.transition[row] @ advanced.transition
        add_white_noise(made.parts, levels, self.settings.velocity_noise_mm_s * 1e-6)
        return made

    def starting_states(self, estimates: Sequence[Estimate]) -> tuple[Floats, Floats, Floats]:
        """`full_states`, with what the catalogue has since learnt of the air at their epochs."""
        return self._starts(estimates)[:3]

    def _starts(self, estimates: Sequence[Estimate]) -> tuple[Floats, Floats, Floats, Bools]:
        """The same, and which had a drag that no such object could have, and that is now thrust."""
        tt_s, means, covariance = full_states(estimates)
        margin = _IMPOSSIBLE_DRAG_SIGMAS * np.sqrt(covariance[:, DRAG, DRAG])
        pushed = means[:, DRAG] + margin < 0
        for row in np.flatnonzero(
            means[:, DRAG] - margin > thrust.MOST_SATELLITE_DRAG_M2_KG
        ).tolist():
            pushed[row] = habits.is_active(self.fleets.get(estimates[row].fleet or ""))
        if pushed.any():
            unit_m_s2 = thrust.drag_m_s2(self.propagator, tt_s[pushed], means[pushed])
            strong = np.abs(means[pushed, DRAG]) * unit_m_s2 > thrust.LEAST_THRUST_M_S2
            pushed[pushed] = strong
            thrust.drag_to_thrust(means, covariance, pushed, unit_m_s2[strong])
        if self.density:
            value, variance = self.density.measurement(tt_s, perigee_heights_km(means))
            means[:, AIR] = np.where(covariance[:, AIR, AIR] > 0, means[:, AIR], value)
            observe(means, covariance, AIR, value, variance)
        return tt_s, means, covariance, pushed

    def _propagate(self, estimates: dict[int, Estimate], made: Predictions) -> None:
        rows, sources = np.array(list(estimates)), list(estimates.values())
        epochs_tt_s, before, covariance, converted = self._starts(sources)
        tt_s, elapsed_s = made.tt_s[rows], made.tt_s[rows] - epochs_tt_s
        after, transition = before.copy(), np.tile(np.eye(WIDTH), (len(rows), 1, 1))
        powered = np.einsum("nii->n", covariance[:, THRUSTS, THRUSTS]) > 0
        degrees = self._gravity_degrees(covariance)
        for some, size in (~powered, STATE_SIZE), (powered, THRUSTING_SIZE):
            if some.any():
                after[some, :size], transition[some, :size, :size] = (
                    self.propagator.propagate_elements(
                        epochs_tt_s[some], before[some, :size], tt_s[some], degrees[some]
                    )
                )
        after[:, AIR] += np.log(transition[:, DRAG, DRAG])

        levels = np.array([(s.noise_level, s.surface_level, s.thrust_level) for s in sources])
        levels[:, 1] = np.maximum(levels[:, 1], -np.expm1(-np.abs(elapsed_s) / _CALM_LASTS_S))
        made.circumstances.noise_levels[rows] = levels
        gains = self._air_rates(before, tt_s, elapsed_s, levels[:, 1]) * np.abs(elapsed_s)[:, None]
        write_carried(
            Carried(rows, before, covariance, transition, gains, degrees),
            made.circumstances.noise_levels,
            self.density is not None,
            made.parts,
        )
        made.parts.means[rows] = after
        high = before[:, MOTION] <= _LOW_ABOVE_REV_DAY * math.tau / DAY_S
        light = _chance_light([s.fleet for s in sources], made.records[rows, 0], elapsed_s)
        made.circumstances.light[rows] = high * light
        made.transition[rows] = transition[:, :STATE_SIZE, :STATE_SIZE]
        chances = [source.thrust_probability or _GUESSED_POWERED for source in sources]
        made.circumstances.powered[rows] = powered * np.maximum(
            chances, _GUESSED_POWERED * converted
        )

        pushing = before.copy()
        pushing[:, :STATE_SIZE] -= stacked([source.elements for source in sources], STATE_SIZE)
        pushing[:, DRAG] = before[:, DRAG]
        made.pushed[rows] = (transition[:, :6] * pushing[:, None, :]).sum(axis=2)
        leads = np.array([source.lead or (np.nan, np.nan) for source in sources])
        leads[:, 0] += leads[:, 1] * elapsed_s
        made.leads[rows] = leads

    def _gravity_degrees(self, covariance: Floats) -> Ints:
        """Unless it is set, the degree is lowered for an orbit too vague to feel the rest."""
        vague = np.einsum("nii->ni", covariance)[:, 1:5].min(axis=1) > _VAGUE_SIGMA**2
        degree = self.propagator.gravity_degree
        return np.where(vague, degree or _VAGUE_DEGREE, degree)

    def _air_rates(self, means: Floats, tt_s: Floats, elapsed_s: Floats, levels: Floats) -> Floats:
        """Shape (N, SAMPLES): how fast the variance of the error in density grows over each gap."""
        usual_rate = self.settings.density_noise**2 / DAY_S
        if not self.density:
            rates = FORECAST_FACTOR * usual_rate * np.maximum(levels, 1.0)
            return np.outer(rates, np.ones(process_noise.SAMPLES))
        samples_tt_s = tt_s[:, None] - np.outer(elapsed_s, process_noise.REMAINING)
        heights_km = np.repeat(perigee_heights_km(means), process_noise.SAMPLES)
        rates = self.density.error_rates(samples_tt_s.ravel(), heights_km, usual_rate)
        return rates.reshape(samples_tt_s.shape)

    def _follow_element_sets(self, entries: dict[int, Entry], made: Predictions) -> None:
        """Predict by SGP4. Its error counts as process noise, so the rough modes give it tails."""
        rows = np.array(list(entries))
        tt_s = made.tt_s[rows]
        sets = [entry.element_set for entry in entries.values() if entry.element_set]
        elements = priors.element_set_elements(sets, tt_s)
        elements[:, DRAG], sigma = priors.drag_from_bstar(sets, elements, tt_s, self.propagator)
        figures = priors.element_set_figures(list(entries.values()))
        noise = priors.element_set_covariance(figures, elements, tt_s)
        station = station_keeping.stations(sets, elements, noise, tt_s)
        means, carried = widened(elements, priors.coefficient_covariance(sigma))

        named = np.array([habits.is_satellite(made.fleets[row]) for row in entries])
        powered = thrust.guess_from_decay(self.propagator, sets, named, tt_s, means, carried)

        made.parts.means[rows] = means
        made.parts.covariances[rows, CARRIED] = carried
        made.parts.covariances[rows, NOISE, :STATE_SIZE, :STATE_SIZE] = noise
        made.parts.stations[rows, 0] = station.elements[:, :6]
        made.parts.stations[rows, 1:] = station.covariance[:, :6, :6]
        ages_s = np.abs(made.elapsed_s[rows]).tolist()
        made.circumstances.outdated[rows] = [*map(chance_outdated, ages_s)]
        made.circumstances.kept[rows] = station.chance
        made.circumstances.powered[rows] = _GUESSED_POWERED * powered


def _are_low(sources: Sequence[Known]) -> Bools:
    return np.array([revolutions_a_day(source) for source in sources]) > _LOW_ABOVE_REV_DAY


def _chance_light(fleets: Sequence[str | None], watched_days: Floats, elapsed_s: Floats) -> Floats:
    """That a gap shows a high object to be far lighter than we thought. A low one has its drag."""
    debris = np.array([not habits.is_satellite(fleet) for fleet in fleets])
    # Most of what a catalogue lists without a name is compact.
    suspect = np.array([fleet != "" for fleet in fleets])
    untested = suspect * np.exp(-((watched_days * DAY_S / _TESTED_S) ** 2)) + _LIGHT_DESPITE_FIT
    telling = np.minimum((elapsed_s / _TELLING_S) ** 2, 1.0)
    chance: Floats = _LIGHT_SHARE * untested * telling * debris
    return chance
