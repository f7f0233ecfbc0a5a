"""From the filter's arrays to the `Estimate` that is stored."""

import math
from collections.abc import Sequence

import numpy as np

from skyledger.estimation.filter import habits
from skyledger.estimation.filter.memory import LEAST_POWERED
from skyledger.estimation.filter.mode_priors import condition_on_zero
from skyledger.estimation.filter.state import AIRS, THRUSTS, block_of
from skyledger.model.arrays import Floats
from skyledger.model.orbit import STATE_SIZE, THRUST, THRUSTING_SIZE, Estimate


class Estimates:
    """N full states, and what goes with them. An `Estimate` is made only when it is asked for.

    It gets copies, so that it does not keep the arrays of a whole batch alive.
    """

    def __init__(
        self,
        tt_s: Floats,
        means: Floats,
        covariance: Floats,
        memory: Floats,
        records: Floats | None,
        fleets: Sequence[str | None],
        plans: Sequence[str | None],
    ) -> None:
        """`memory` has the columns that the module of that name lists."""
        self._means, self._full_covariance = means, covariance
        self._elements = means[:, :STATE_SIZE]
        self._covariance = covariance[:, :STATE_SIZE, :STATE_SIZE]
        self._air = np.concatenate([means[:, AIRS, None], covariance[:, AIRS]], axis=2)
        self._records, self._fleets, self._plans = records, fleets, plans
        variances = covariance.diagonal(axis1=1, axis2=2)
        has_thrust = variances[:, THRUSTS].any(axis=1, keepdims=True)
        self._figures = np.concatenate([tt_s[:, None], has_thrust, variances[:, AIRS], memory], 1)

    def at(self, row: int) -> Estimate:
        (
            tt_s,
            has_thrust,
            air_variance,
            noise_level,
            surface_level,
            thrust_level,
            powered,
            thrusting,
            working,
            lead_rad,
            lead_rad_s,
        ) = self._figures[row].tolist()
        if has_thrust and not powered > LEAST_POWERED:
            mean, full = _without_thrust(self._means[row], self._full_covariance[row], powered)
            elements, covariance = mean[:STATE_SIZE], full[:STATE_SIZE, :STATE_SIZE]
            thrust, air = None, block_of(mean, full, AIRS)
        else:
            elements, covariance = self._elements[row], self._covariance[row]
            thrust, air = None, self._air[row].copy() if air_variance else None
            if has_thrust:
                thrust = block_of(self._means[row], self._full_covariance[row], THRUSTS)
        return Estimate(
            tt_s=tt_s,
            elements=elements.copy(),
            covariance=covariance.copy(),
            noise_level=noise_level,
            surface_level=surface_level,
            thrust_level=thrust_level,
            thrust=thrust,
            thrust_probability=powered if powered > LEAST_POWERED else 0.0,
            thrusting=thrusting != 0.0,
            habits=None if self._records is None else self._records[row].copy(),
            fleet=habits.of_working(self._fleets[row]) if working else self._fleets[row],
            plan=self._plans[row],
            air=air,
            lead=(lead_rad, lead_rad_s) if math.isfinite(lead_rad) else None,
        )


def _without_thrust(mean: Floats, covariance: Floats, powered: float) -> tuple[Floats, Floats]:
    """The state given that there is no thrust. If it had no chance at all, it is only dropped."""
    mean, covariance = mean.copy(), covariance.copy()
    for entry in range(THRUST, THRUSTING_SIZE if powered else THRUST):
        condition_on_zero(mean, covariance, entry)
    covariance[AIRS, THRUSTS] = 0.0
    return mean, covariance
