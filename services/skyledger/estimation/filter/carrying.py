"""The time update of estimates, once the propagator has given their transition matrices."""

import math
from typing import NamedTuple

from skyledger.compiled import kernel, local_array
from skyledger.estimation.filter import process_noise
from skyledger.estimation.filter.parts import CARRIED, LIGHT, NOISE, SURFACE
from skyledger.estimation.filter.state import AIR, WIDTH
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import DRAG, RADIATION, STATE_SIZE


class Starts(NamedTuple):
    """The estimates among the predictions, as they set out."""

    rows: Ints
    """Where each is among the predictions."""
    means: Floats
    covariance: Floats
    stored_elements: Floats
    """The estimates' own, before what has been learnt since of their air and thrust."""
    spans_s: Floats
    surface_levels: Floats
    air_gains: Floats
    """As `process_noise.add_air_noise` takes them."""
    gravity_degrees: Ints


class Carried(NamedTuple):
    """The arrays of `Predictions` and its `Parts` that `write_carried` fills."""

    means: Floats
    covariances: Floats
    transition: Floats
    pushed: Floats


@kernel
def write_carried(
    starts: Starts, some: Ints, ends: Floats, transitions: Floats, air_tracked: bool, out: Carried
) -> None:
    """All but `add_white_noise` for some of the starts, from what the propagator made of those."""
    variances, by_light = local_array(WIDTH), local_array(WIDTH)
    transition, size = local_array(WIDTH, WIDTH), ends.shape[1]
    for n in range(len(some)):
        k = some[n]
        row, mean, span_s = starts.rows[k], starts.means[k], starts.spans_s[k]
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

        planes = out.covariances[row]
        _write_mapped(transition, starts.covariance[k], planes[CARRIED])
        gravity = process_noise.gravity_variance(mean, span_s, starts.gravity_degrees[k])
        for i in range(1, 6):
            planes[NOISE, i, i] = gravity
        gains, level, surface = starts.air_gains[k], starts.surface_levels[k], planes[SURFACE]
        process_noise.add_air_noise(mean, variances, transition, gains, air_tracked, surface)
        process_noise.add_parameter_noise(mean, variances, transition, span_s, level, surface)
        process_noise.add_outer(1.0, by_light, planes[LIGHT])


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
