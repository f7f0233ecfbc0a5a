"""The parts of a prediction, from which each mode puts its own covariance together."""

from typing import NamedTuple, Self

import numpy as np

from skyledger.astro.constants import DAY_S, SOLAR_PRESSURE_N_M2
from skyledger.compiled import kernel
from skyledger.estimation.filter.process_noise import add_impulses, daily_sunlight_km_s
from skyledger.estimation.filter.state import WIDTH
from skyledger.model.arrays import Floats

CARRIED, NOISE, SURFACE, LIGHT = range(4)
"""The planes of `Parts.covariances`: the starting covariance, carried over the gap; the noise of
gravity and small forces; that of drag and radiation; and a unit error of the radiation coefficient.
"""
_FITTED_S = 0.1 * DAY_S  # a wrong coefficient has biased the velocity by its push over so long


class Parts(NamedTuple):
    """Of N predictions."""

    elapsed_s: Floats
    means: Floats
    """Shape (N, W)."""
    covariances: Floats
    """Shape (N, 4, W, W)."""
    impulses: Floats
    """Shape (N, 3, 6, 6), as from `process_noise.add_impulses`."""
    stations: Floats
    """Shape (N, 7, 6): the elements on station, then their covariance."""

    @classmethod
    def blank(cls, elapsed_s: Floats) -> Self:
        count = len(elapsed_s)
        means, covariances = np.zeros((count, WIDTH)), np.zeros((count, 4, WIDTH, WIDTH))
        return cls(
            elapsed_s, means, covariances, np.zeros((count, 3, 6, 6)), np.zeros((count, 7, 6))
        )


@kernel
def add_white_noise(
    start: int, stop: int, parts: Parts, levels: Floats, velocity_noise_km_s: float
) -> None:
    """Finish these predictions: their impulses, the noise of that form, and their `levels`."""
    for row in range(start, stop):
        mean, planes, kick = parts.means[row], parts.covariances[row], parts.impulses[row, 0]
        add_impulses(mean, parts.elapsed_s[row], parts.impulses[row])
        days = abs(parts.elapsed_s[row]) / DAY_S
        small = days * velocity_noise_km_s**2
        sunlight = days * levels[row, 1] * daily_sunlight_km_s(mean) ** 2
        for i in range(6):
            for j in range(6):
                planes[NOISE, i, j] = levels[row, 0] * (planes[NOISE, i, j] + small * kick[i, j])
                planes[SURFACE, i, j] += sunlight * kick[i, j]
                planes[LIGHT, i, j] += (SOLAR_PRESSURE_N_M2 / 1000 * _FITTED_S) ** 2 * kick[i, j]
