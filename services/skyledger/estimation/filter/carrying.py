"""The time update of estimates, once the propagator has given their transition matrices."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.compiled import kernel, local_array
from skyledger.estimation.filter.habits import is_satellite
from skyledger.estimation.filter.parts import CARRIED, LIGHT, NOISE, SURFACE
from skyledger.estimation.filter.process_noise import (
    add_air_noise,
    add_outer,
    add_parameter_noise,
    gravity_variance,
)
from skyledger.estimation.filter.state import AIR, WIDTH
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import DRAG, MOTION, RADIATION, STATE_SIZE, Estimate

LOW_ABOVE_REV_DAY = 11.0
_LIGHT_SHARE = 0.1  # of high debris, that whose area-to-mass ratio is far above a satellite's
_LIGHT_DESPITE_FIT = 0.002  # of that share, once it has been watched for over a day
_TESTED_S = 0.5 * DAY_S  # of watching, over which that share falls away
_TELLING_S = 0.7 * DAY_S  # a shorter gap hardly tests the coefficient
_CALM_LASTS_S = 7 * DAY_S  # a low level of surface noise says little of the time beyond this
_NO_LEAD = math.nan, math.nan

# Columns of `figures_of`. The first three are the noise levels.
SURFACE_LEVEL = 1
THRUST_PROBABILITY, THRUSTING, _SATELLITE, _NAMELESS, _LEAD, _LEAD_RATE = range(3, 9)


def figures_of(estimates: Sequence[Estimate]) -> Floats:
    """Each estimate's plain numbers, as a row."""
    values: list[float] = []
    for e in estimates:
        values += e.noise_level, e.surface_level, e.thrust_level
        values += e.thrust_probability, e.thrusting, is_satellite(e.fleet), e.fleet == ""
        values += e.lead or _NO_LEAD
    return np.fromiter(values, np.float64, len(values)).reshape(-1, _LEAD_RATE + 1)


class Starts(NamedTuple):
    """The estimates among the predictions, as they set out."""

    rows: Ints
    """Where each is among the predictions."""
    means: Floats
    covariance: Floats
    stored_elements: Floats
    """The estimates' own, before what has been learnt since of their air and thrust."""
    figures: Floats
    elapsed_s: Floats
    """The time to be propagated: less than the whole gap, if a plan has covered some of that."""
    air_gains: Floats
    """As `process_noise.add_air_noise` takes them."""
    gravity_degrees: Ints


class Carried(NamedTuple):
    """Arrays of `Predictions`. `write_carried` reads the first two, and fills the rest."""

    elapsed_s: Floats
    records: Floats
    means: Floats
    covariances: Floats
    transition: Floats
    pushed: Floats
    leads: Floats
    noise_levels: Floats
    light: Floats


@kernel
def write_carried(
    starts: Starts, some: Ints, ends: Floats, transitions: Floats, air_tracked: bool, out: Carried
) -> None:
    """All but `add_white_noise` for some of the starts, from what the propagator made of those."""
    variances, by_light = local_array(WIDTH), local_array(WIDTH)
    transition, size = local_array(WIDTH, WIDTH), ends.shape[1]
    for n in range(len(some)):
        k = some[n]
        row, mean, figures = starts.rows[k], starts.means[k], starts.figures[k]
        span_s, elapsed_s = abs(out.elapsed_s[row]), starts.elapsed_s[k]
        for i in range(WIDTH):
            for j in range(WIDTH):
                transition[i, j] = transitions[n, i, j] if max(i, j) < size else i == j
            out.means[row, i] = ends[n, i] if i < size else mean[i]
            variances[i], by_light[i] = starts.covariance[k, i, i], transition[i, RADIATION]
        out.means[row, AIR] += math.log(transition[DRAG, DRAG])
        for i in range(STATE_SIZE):
            for j in range(STATE_SIZE):
                out.transition[row, i, j] = transition[i, j]
        _write_pushed(mean, starts.stored_elements[k], transition, out.pushed[row])
        out.leads[row, 0] = figures[_LEAD] + figures[_LEAD_RATE] * elapsed_s
        out.leads[row, 1] = figures[_LEAD_RATE]
        level = max(figures[SURFACE_LEVEL], -math.expm1(-abs(elapsed_s) / _CALM_LASTS_S))
        for i in range(3):
            out.noise_levels[row, i] = level if i == SURFACE_LEVEL else figures[i]
        if mean[MOTION] <= LOW_ABOVE_REV_DAY * math.tau / DAY_S and not figures[_SATELLITE]:
            out.light[row] = _chance_light(figures[_NAMELESS] > 0, out.records[row, 0], elapsed_s)

        planes = out.covariances[row]
        _write_mapped(transition, starts.covariance[k], planes[CARRIED])
        gravity = gravity_variance(mean, span_s, starts.gravity_degrees[k])
        for i in range(1, 6):
            planes[NOISE, i, i] = gravity
        gains, surface = starts.air_gains[k], planes[SURFACE]
        add_air_noise(mean, variances, transition, gains, air_tracked, surface)
        add_parameter_noise(mean, variances, transition, span_s, level, surface)
        add_outer(1.0, by_light, planes[LIGHT])


@kernel
def _chance_light(nameless: bool, watched_days: float, elapsed_s: float) -> float:
    """That a gap shows high debris to be far lighter than we thought. Low debris has its drag."""
    # Most of what a catalogue lists without a name is compact.
    untested = 0.0 if nameless else math.exp(-((watched_days * DAY_S / _TESTED_S) ** 2))
    telling = min((elapsed_s / _TELLING_S) ** 2, 1.0)
    return _LIGHT_SHARE * (untested + _LIGHT_DESPITE_FIT) * telling


@kernel
def _write_pushed(mean: Floats, stored: Floats, transition: Floats, pushed: Floats) -> None:
    """Add what drag and thrust did to the elements, and what was learnt of them at the start."""
    for j in range(WIDTH):
        cause = mean[j] - stored[j] if j < STATE_SIZE and j != DRAG else mean[j]
        for i in range(6):
            pushed[i] += transition[i, j] * cause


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
