"""The parts of a prediction, from which each mode puts its own covariance together."""

from typing import NamedTuple, Self

import numpy as np

from skyledger.astro.constants import DAY_S, SOLAR_PRESSURE_N_M2
from skyledger.compiled import kernel, local_array
from skyledger.estimation.filter import process_noise
from skyledger.estimation.filter.state import WIDTH
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import RADIATION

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
        shapes = (WIDTH,), (4, WIDTH, WIDTH), (3, 6, 6), (7, 6)
        return cls(elapsed_s, *(np.zeros((len(elapsed_s), *shape)) for shape in shapes))


class Carried(NamedTuple):
    """The estimates among the predictions: where each began, and what the gap did to it."""

    rows: Ints
    means: Floats
    covariance: Floats
    transition: Floats
    air_gains: Floats
    """As `process_noise.add_air_noise` takes them."""
    gravity_degrees: Ints


@kernel
def write_carried(carried: Carried, levels: Floats, air_tracked: bool, parts: Parts) -> None:
    """The covariances of these rows, but for `add_white_noise`. `levels` has all the rows."""
    variances, by_light = local_array(WIDTH), local_array(WIDTH)
    for k in range(len(carried.rows)):
        row, mean, transition = carried.rows[k], carried.means[k], carried.transition[k]
        planes, span_s = parts.covariances[row], abs(parts.elapsed_s[row])
        for i in range(WIDTH):
            variances[i], by_light[i] = carried.covariance[k, i, i], transition[i, RADIATION]
        _write_mapped(transition, carried.covariance[k], planes[CARRIED])
        gravity = process_noise.gravity_variance(mean, span_s, carried.gravity_degrees[k])
        for i in range(1, 6):
            planes[NOISE, i, i] = gravity
        gains, level, surface = carried.air_gains[k], levels[row, 1], planes[SURFACE]
        process_noise.add_air_noise(mean, variances, transition, gains, air_tracked, surface)
        process_noise.add_parameter_noise(mean, variances, transition, span_s, level, surface)
        process_noise.add_outer(1.0, by_light, planes[LIGHT])


@kernel
def _write_mapped(jacobian: Floats, covariance: Floats, mapped: Floats) -> None:
    """J P Jᵀ, exactly symmetric."""
    left = local_array(WIDTH)
    for i in range(WIDTH):
        left.fill(0.0)
        for k in range(WIDTH):
            for j in range(WIDTH):
                left[j] += jacobian[i, k] * covariance[k, j]
        for j in range(i + 1):
            total = 0.0
            for k in range(WIDTH):
                total += left[k] * jacobian[j, k]
            mapped[i, j] = mapped[j, i] = total


@kernel
def add_white_noise(parts: Parts, levels: Floats, velocity_noise_km_s: float) -> None:
    """Finish every prediction: its impulses, the noise that has their form, and its `levels`."""
    for row in range(len(levels)):
        mean, planes, kick = parts.means[row], parts.covariances[row], parts.impulses[row, 0]
        process_noise.add_impulses(mean, parts.elapsed_s[row], parts.impulses[row])
        days = abs(parts.elapsed_s[row]) / DAY_S
        small = days * velocity_noise_km_s**2
        sunlight = days * levels[row, 1] * process_noise.daily_sunlight_km_s(mean) ** 2
        for i in range(6):
            for j in range(6):
                planes[NOISE, i, j] = levels[row, 0] * (planes[NOISE, i, j] + small * kick[i, j])
                planes[SURFACE, i, j] += sunlight * kick[i, j]
                planes[LIGHT, i, j] += (SOLAR_PRESSURE_N_M2 / 1000 * _FITTED_S) ** 2 * kick[i, j]
