"""Objects carried to given times, as the measurement update and its callers need them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from skyledger.compiled import in_parallel
from skyledger.estimation.filter.habits import RECORD_WIDTH
from skyledger.estimation.filter.mode_priors import published
from skyledger.estimation.filter.modes import Circumstances, mode_tables
from skyledger.estimation.filter.parts import LIGHT, NOISE, Parts
from skyledger.estimation.filter.state import THRUSTS, WIDTH, block_of
from skyledger.model.arrays import Bools, Floats
from skyledger.model.orbit import STATE_SIZE, Estimate
from skyledger.model.settings.correlation import CorrelationSettings

_PUBLISHED_PER_TASK = 256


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
    fleets: list[str | None]
    thrusting: Bools
    plans: list[str | None]

    @classmethod
    def blank(cls, settings: CorrelationSettings, tt_s: Floats) -> Self:
        """For the time update to fill in."""
        count = len(tt_s)
        elapsed_s, outdated, kept, light, powered = np.zeros((5, count))
        rates, learnt_rates = np.empty((2, count, RECORD_WIDTH - 1))
        levels, thrust_m_s2 = np.full((count, 3), np.nan), np.empty((count, 2))
        return cls(
            settings,
            tt_s,
            Parts.blank(elapsed_s),
            Circumstances(
                elapsed_s, levels, outdated, kept, light, powered, thrust_m_s2, rates, learnt_rates
            ),
            transition=np.full((count, STATE_SIZE, STATE_SIZE), np.nan),
            pushed=np.zeros((count, 6)),
            leads=np.full((count, 2), np.nan),
            records=np.zeros((count, RECORD_WIDTH)),
            fleets=[None] * count,
            thrusting=np.zeros(count, np.bool_),
            plans=[None] * count,
        )

    @property
    def elapsed_s(self) -> Floats:
        return self.parts.elapsed_s

    @property
    def elements(self) -> Floats:
        return self.parts.means[:, :STATE_SIZE]

    @cached_property
    def full_covariance(self) -> Floats:
        """About the prediction, and wide enough for what the object is likely to have done."""
        count = len(self.tt_s)
        found = np.empty((count, WIDTH, WIDTH))

        def work(start: int, stop: int) -> None:
            found[start:stop] = self.published_covariances(slice(start, stop))

        in_parallel(work, count, _PUBLISHED_PER_TASK)
        return found

    def published_covariances(self, rows: slice) -> Floats:
        """`full_covariance` for some rows alone."""
        given = Circumstances(*(column[rows] for column in self.circumstances))
        modes = mode_tables(self.settings, given, "maybe")
        parts = Parts(*(column[rows] for column in self.parts))
        return published(parts, modes[:, None])[1][:, 0]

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
