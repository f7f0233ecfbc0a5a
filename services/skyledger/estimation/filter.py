"""The orbit filter: prediction with the full force model, and update with an attributable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.astro.elements import (
    cartesian_from_equinoctial,
    cartesian_jacobian,
    equinoctial_from_cartesian,
    equinoctial_jacobian,
)
from skyledger.astro.propagator import Propagator
from skyledger.compiled import in_parallel
from skyledger.estimation import priors, process_noise, update
from skyledger.estimation.gaussians import mapped, mixture, stack
from skyledger.model.arrays import Floats
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Behaviour, Entry, Step
from skyledger.model.orbit import DRAG, LONGITUDE, MOTION, Estimate
from skyledger.model.settings.correlation import CorrelationSettings

Known = Estimate | Entry
"""What a prediction starts from. An entry stands for its estimate, or else its element set."""

# Each row: factors on the carried covariance, the process noise, a burn (its sigma over the
# largest), the neighbourhood and the sensor's sigmas; then the prior weight, which for burns is
# their share of the burn rate.
_MODES: tuple[tuple[Behaviour, tuple[float, ...]], ...] = (
    ("quiet", (1, 1, 0, 0, 1, 0.85)),
    ("rough", (2, 8, 0, 0, 1, 0.13)),
    ("rough", (4, 80, 0, 0, 1, 0.015)),  # a storm, or a poor element set
    ("bad_pass", (1, 1, 0, 0, 8, 0.003)),
    ("burn", (1, 1, 0.012, 0, 1, 0.35)),
    ("burn", (1, 1, 0.06, 0, 1, 0.35)),
    ("burn", (1, 1, 0.3, 0, 1, 0.3)),
    ("quiet", (1, 1, 0, 1, 1, 1)),  # an unknown neighbour
)
_BURNS = np.array([behaviour == "burn" for behaviour, _ in _MODES])
_NEIGHBOURHOOD = np.diag(np.array([2e-5, 3e-4, 3e-4, 5e-4, 5e-4, 1.5e-3, 0, 0]) ** 2)
"""How far apart co-located satellites keep; the first is relative."""
_PUBLISHED_NOISE = 2.0
"""Process noise is heavy-tailed; one Gaussian that stands for all its modes must be wider."""


@dataclass(frozen=True)
class Predictions:
    """Objects carried to given times; NaN where that failed."""

    tt_s: Floats
    elapsed_s: Floats
    elements: Floats
    parts: Floats
    """Shape (N, 4, 8, 8): the parts of the covariance, as `update` names them."""

    @property
    def covariance(self) -> Floats:
        return self.parts[:, update.CARRIED] + _PUBLISHED_NOISE * self.parts[:, update.NOISE]

    def estimate(self, row: int, noise_factor: float = _PUBLISHED_NOISE) -> Estimate:
        carried, noise = self.parts[row, update.CARRIED], self.parts[row, update.NOISE]
        return Estimate(
            tt_s=float(self.tt_s[row]),
            elements=self.elements[row],
            covariance=carried + noise_factor * noise,
        )


@dataclass(frozen=True)
class Updates:
    """Predictions updated, each with one attributable."""

    predictions: Predictions
    attributables: Sequence[Attributable]
    elements: Floats
    covariance: Floats
    mode_probabilities: Floats
    verdicts: Floats
    """Columns as in `update`."""

    @property
    def burn_probability(self) -> Floats:
        total: Floats = self.mode_probabilities[:, _BURNS[:-1]].sum(axis=1)
        return total

    def estimate(self, row: int) -> Estimate:
        return Estimate(
            tt_s=self.attributables[row].tt_s,
            elements=self.elements[row],
            covariance=self.covariance[row],
        )

    def step(self, row: int, object_id: str) -> Step:
        verdict, probabilities = self.verdicts[row], self.mode_probabilities[row]
        return Step(
            object_id=object_id,
            tracklet_id=self.attributables[row].tracklet_id,
            estimate=self.estimate(row),
            behaviour=_MODES[probabilities.argmax()][0],
            burn_probability=float(probabilities @ _BURNS[:-1]),
            distance_squared=float(verdict[update.DISTANCE_SQUARED]),
            degrees_of_freedom=int(verdict[update.FREEDOM]),
            innovation=verdict[update.INNOVATION : update.INNOVATION + 4],
            innovation_sigma=verdict[update.INNOVATION_SIGMA : update.INNOVATION_SIGMA + 4],
        )

    def weighted(self, probabilities: Mapping[int, float]) -> Estimate | None:
        """Harris's eq. 14: an update by the probability that the tracklet is the object's own.

        The keys are rows, of rival tracklets in one field. None if no update has a solution.
        """
        rows = [row for row in probabilities if np.isfinite(self.verdicts[row, update.LOG_RATIO])]
        if not rows:
            return None
        prior = self.predictions.estimate(rows[0])
        shares = [probabilities[row] for row in rows]
        weights = np.array([*shares, max(0.0, 1 - sum(shares))])
        elements = np.vstack([self.elements[rows], prior.elements])
        elements[:-1, LONGITUDE] += elements[:-1, MOTION] * (
            prior.tt_s - self.predictions.tt_s[rows]
        )
        elements, covariance = mixture(
            weights / weights.sum(),
            elements,
            np.vstack([self.covariance[rows], [prior.covariance]]),
        )
        return Estimate(tt_s=prior.tt_s, elements=elements, covariance=covariance)


class Filter:
    """Works on many objects a call. No result depends on which others share the call."""

    def __init__(self, propagator: Propagator, settings: CorrelationSettings) -> None:
        self.propagator = propagator
        self._settings = settings
        self._modes = np.array([factors for _, factors in _MODES], dtype=np.float64)
        burns_km_s = self._modes[:, update.IMPULSE] * settings.largest_burn_m_s / 1000
        self._modes[:, update.IMPULSE] = burns_km_s**2

    def step(self, known: Sequence[Known], attributables: Sequence[Attributable]) -> Updates:
        tt_s = np.array([attributable.tt_s for attributable in attributables])
        return self.update(self.predict(known, tt_s), attributables)

    def predict(self, known: Sequence[Known], tt_s: Floats) -> Predictions:
        """Forward or backward, each to its own time."""
        count = len(known)
        elapsed_s = tt_s - np.array([source.tt_s for source in known])
        elements, parts = np.empty((count, 8)), np.zeros((count, 4, 8, 8))
        sources = [k.estimate or k if isinstance(k, Entry) else k for k in known]
        estimates = {row: s for row, s in enumerate(sources) if isinstance(s, Estimate)}
        entries = {row: s for row, s in enumerate(sources) if isinstance(s, Entry)}
        if rows := list(estimates):
            predicted = self._propagate(list(estimates.values()), tt_s[rows])
            elements[rows], parts[rows, update.CARRIED], parts[rows, update.NOISE] = predicted
        if rows := list(entries):
            predicted = self._from_element_sets(list(entries.values()), tt_s[rows])
            elements[rows], parts[rows, update.CARRIED], parts[rows, update.NOISE] = predicted

        parts[:, update.IMPULSE] = process_noise.impulse_covariance(elements, elapsed_s)
        kicks = (self._settings.velocity_noise_mm_s * 1e-6) ** 2 * np.abs(elapsed_s) / DAY_S
        parts[:, update.NOISE] += kicks[:, None, None] * parts[:, update.IMPULSE]
        parts[:, update.NEIGHBOURHOOD] = _NEIGHBOURHOOD
        parts[:, update.NEIGHBOURHOOD, MOTION, MOTION] *= elements[:, MOTION] ** 2
        return Predictions(tt_s, elapsed_s, elements, parts)

    def update(self, predictions: Predictions, attributables: Sequence[Attributable]) -> Updates:
        count = len(attributables)
        modes = np.tile(self._modes, (count, 1, 1))
        days = np.clip(np.abs(predictions.elapsed_s) / DAY_S, 0.05, 30.0)
        modes[:, _BURNS, update.WEIGHT] *= self._settings.burns_per_day * days[:, None]
        done = Updates(
            predictions,
            attributables,
            np.zeros((count, 8)),
            np.zeros((count, 8, 8)),
            np.zeros((count, len(_MODES) - 1)),
            np.zeros((count, update.VERDICT_WIDTH)),
        )

        def work(start: int, stop: int) -> None:
            for row in range(start, stop):
                update.write_update(
                    predictions.elements[row],
                    predictions.parts[row],
                    modes[row],
                    attributables[row].points,
                    attributables[row].systematic,
                    done.elements[row],
                    done.covariance[row],
                    done.mode_probabilities[row],
                    done.verdicts[row],
                )

        in_parallel(work, count, 128)
        return done

    def _propagate(
        self, estimates: Sequence[Estimate], tt_s: Floats
    ) -> tuple[Floats, Floats, Floats]:
        epochs_tt_s, before, covariance = stack(estimates)
        moved = self.propagator.propagate(epochs_tt_s, cartesian_from_equinoctial(before), tt_s)
        after = equinoctial_from_cartesian(moved.states)
        transition = equinoctial_jacobian(after) @ moved.transition @ cartesian_jacobian(before)
        elapsed_s = tt_s - epochs_tt_s
        noise = process_noise.gravity_noise(after, elapsed_s) + process_noise.coefficient_noise(
            before, covariance, transition, elapsed_s, self._settings.density_noise
        )
        return after, mapped(transition, covariance), noise

    def _from_element_sets(
        self, entries: Sequence[Entry], tt_s: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """SGP4 predicts its own elements best. Their error is heavy-tailed, so it goes as noise."""
        sets = [entry.element_set for entry in entries if entry.element_set]
        elements = priors.element_set_elements(sets, tt_s)
        elements[:, DRAG], sigma = priors.drag_from_bstar(sets, elements, tt_s, self.propagator)
        noise = priors.element_set_covariance(priors.element_set_figures(entries), elements, tt_s)
        return elements, priors.coefficient_covariance(sigma), noise
