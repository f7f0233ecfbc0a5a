"""Objects carried to given times, as the measurement update and its callers need them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skyledger.astro import analytic
from skyledger.astro.elements import perigee_heights_km
from skyledger.estimation.filter.mode_priors import Workspace, write_all_published
from skyledger.estimation.filter.modes import Circumstances, mode_tables
from skyledger.estimation.filter.parts import LIGHT, NOISE, Parts
from skyledger.estimation.filter.state import THRUSTS, WIDTH, block_of
from skyledger.model.arrays import Bools, Floats
from skyledger.model.orbit import LONGITUDE, STATE_SIZE, Estimate
from skyledger.model.settings.correlation import CorrelationSettings

_SOUNDING_KM, _SOUNDING_ECCENTRICITY = 900.0, 0.01  # the most for an orbit that measures the air


@dataclass(frozen=True)
class Predictions:
    """Objects carried to given times; NaN where that failed."""

    settings: CorrelationSettings
    tt_s: Floats
    parts: Parts
    circumstances: Circumstances
    transition: Floats
    """Shape (N, S, S), in elements; NaN for an element set."""
    pushed: Floats
    """Shape (N, 6): what drag and thrust did to the elements."""
    leads: Floats
    """Shape (N, 2): `Estimate.lead` without that; NaN where it is not kept."""
    records: Floats
    """As in `habits`."""
    fleets: Sequence[str | None]
    thrusting: Bools
    plans: Sequence[str | None]

    @property
    def elapsed_s(self) -> Floats:
        return self.parts.elapsed_s

    @property
    def elements(self) -> Floats:
        return self.parts.means[:, :STATE_SIZE]

    @cached_property
    def full_covariance(self) -> Floats:
        """About the prediction, and wide enough for what the object is likely to have done."""
        return self.published_covariances(slice(None))

    def published_covariances(self, rows: slice) -> Floats:
        """`full_covariance` for some rows alone."""
        given = Circumstances(*(column[rows] for column in self.circumstances))
        modes = mode_tables(self.settings, given, "maybe")
        parts, found = Parts(*(c[rows] for c in self.parts)), np.empty((len(modes), WIDTH, WIDTH))
        write_all_published(parts, modes, Workspace.blank(), found)
        return found

    @property
    def covariance(self) -> Floats:
        return self.full_covariance[:, :STATE_SIZE, :STATE_SIZE]

    @property
    def process_noise(self) -> Floats:
        """Shape (N, S, S): that of the first mode."""
        noise: Floats = self.parts.covariances[:, NOISE:LIGHT, :STATE_SIZE, :STATE_SIZE].sum(axis=1)
        return noise

    def estimate(self, row: int) -> Estimate:
        """One prediction as an orbit to go on from, without its object's habits."""
        mean, [covariance] = self.parts.means[row], self.published_covariances(slice(row, row + 1))
        powered = float(self.circumstances.powered[row])
        return Estimate(
            tt_s=float(self.tt_s[row]),
            elements=self.elements[row],
            covariance=covariance[:STATE_SIZE, :STATE_SIZE].copy(),
            thrust=block_of(mean, covariance, THRUSTS) if powered else None,
            thrust_probability=powered,
            fleet=self.fleets[row],
        )


def next_leads(predictions: Predictions, elements: Floats) -> Floats:
    """`Estimate.lead` for these updated elements (N, S); NaN unless the orbit is round and low."""
    leads = np.full_like(predictions.leads, np.nan)
    eccentricity = np.hypot(elements[:, 1], elements[:, 2])
    rows = (perigee_heights_km(elements) < _SOUNDING_KM) & (eccentricity < _SOUNDING_ECCENTRICITY)
    if rows.any():
        moved = (elements - predictions.elements)[rows, :6] + predictions.pushed[rows]
        _, by_elements = analytic.mean_elements(predictions.tt_s[rows], elements[rows])
        gained = np.column_stack([moved[:, LONGITUDE], (by_elements[:, :6] * moved).sum(axis=1)])
        leads[rows] = np.nan_to_num(predictions.leads[rows] + gained)
    return leads
