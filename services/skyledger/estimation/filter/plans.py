"""Predicting an object along its operator's ephemeris, which holds the burns that are planned.

With E(t) the ephemeris in elements and Φ the transition matrix of a coasting orbit,

    x(t₁) = E(t₁) + Φ·(x(t₀) − E(t₀))        P(t₁) = Φ·P(t₀)·Φᵀ + Q

The operator has modelled drag, radiation and thrust, so our own parameters for them do not act. Q
is what the operator's covariance C gains meanwhile, C(t₁) − Φ·C(t₀)·Φᵀ, less any negative part.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from skyledger.astro.elements import (
    cartesian_from_equinoctial,
    equinoctial_from_cartesian,
    equinoctial_jacobian,
)
from skyledger.astro.ephemeris import interpolated
from skyledger.astro.propagator import Propagator
from skyledger.estimation.gaussians import difference, mapped
from skyledger.model.arrays import Floats
from skyledger.model.ephemeris import Ephemeris
from skyledger.model.orbit import STATE_SIZE, Estimate

# Where an ephemeris states no covariance, it is taken to err by these fractions of the effect of
# drag and radiation, and of all by which it departs from our own coasting prediction.
_FORCE_ERROR = 0.2
_EXECUTION_ERROR = 0.05


class Advanced(NamedTuple):
    """An estimate carried as far towards a time as its ephemeris goes."""

    estimate: Estimate
    transition: Floats
    """Shape (S, S)."""
    noise: Floats
    """Shape (6, 6): Q, which is not in the estimate's covariance."""


def followed(propagator: Propagator, estimate: Estimate) -> Ephemeris | None:
    """The estimate's plan, if its epoch is within the plan's span."""
    ephemeris = propagator.plans(estimate.plan) if estimate.plan else None
    within = ephemeris and ephemeris.tt_s[0] <= estimate.tt_s <= ephemeris.tt_s[-1]
    return ephemeris if within else None


def trajectory(
    propagator: Propagator, ephemeris: Ephemeris, source: Estimate, tt_s: Floats
) -> Floats:
    """GCRF states (K, 6) along a plan. Beyond either end the object coasts."""
    within_tt_s = np.clip(tt_s, *ephemeris.tt_s[[0, -1]])
    times = np.append(source.tt_s, within_tt_s)
    elements = _elements(planned_states(propagator, ephemeris, source, times), source)
    _, (transitions,) = propagator.propagate_elements(
        times[:1], source.elements[None], within_tt_s[None]
    )
    offset = difference(source.elements[None], elements[:1])[0]
    elements[1:, :6] += transitions[:, :6, :6] @ offset[:6]
    states = cartesian_from_equinoctial(elements[1:])
    for beyond in map(np.flatnonzero, (tt_s < within_tt_s, tt_s > within_tt_s)):
        if beyond.size:
            start = within_tt_s[beyond[0]], states[beyond[:1]]
            states[beyond] = propagator.propagate(*start, tt_s[None, beyond], False).states[0]
    return states[:, :6]


def advanced(
    propagator: Propagator, sources: Sequence[Estimate], tt_s: Floats
) -> dict[int, Advanced]:
    """By row, those of the estimates that are within the span of a plan."""
    planned = [
        (row, source, ephemeris)
        for row, source in enumerate(sources)
        if source.plan and (ephemeris := followed(propagator, source))
    ]
    if not planned:
        return {}
    ends_tt_s = np.array([np.clip(tt_s[row], *e.tt_s[[0, -1]]) for row, _, e in planned])
    coasted, transitions = propagator.propagate_elements(
        np.array([source.tt_s for _, source, _ in planned]),
        np.array([source.elements for _, source, _ in planned]),
        ends_tt_s,
    )
    return {
        row: _advance(propagator, ephemeris, source, *rest)
        for (row, source, ephemeris), *rest in zip(
            planned, ends_tt_s.tolist(), coasted, transitions, strict=True
        )
    }


def _advance(
    propagator: Propagator,
    ephemeris: Ephemeris,
    source: Estimate,
    tt_s: float,
    coasted: Floats,
    ours: Floats,
) -> Advanced:
    times = np.array([source.tt_s, tt_s])
    then, now = _elements(planned_states(propagator, ephemeris, source, times), source)
    transition = np.eye(STATE_SIZE)
    transition[:6, :6] = ours[:6, :6]
    elements = now + transition @ difference(source.elements[None], then[None])[0]
    covariance = transition @ source.covariance @ transition.T
    stated_tt_s = ephemeris.covariance_tt_s
    if len(stated_tt_s) > 1 and stated_tt_s[0] <= times.min() and times.max() <= stated_tt_s[-1]:
        before, after = (_stated_covariance(ephemeris, source, time) for time in times)
        noise = _positive_part(after - ours[:6, :6] @ before @ ours[:6, :6].T, np.diag(after))
    else:
        errors = _FORCE_ERROR * ours[:6, 6:] * source.elements[6:]
        noise = errors @ errors.T
        # This is kept out of the noise, or the rough modes would explain a cancelled burn.
        execution = _EXECUTION_ERROR * difference(elements[None], coasted[None])[0, :6]
        covariance[:6, :6] += np.outer(execution, execution)
    # Its thrust is in the ephemeris, and a steered object is no measure of the air.
    unpowered = {"thrust": None, "thrust_probability": 0.0, "air": None, "lead": None}
    estimate = replace(source, tt_s=tt_s, elements=elements, covariance=covariance, **unpowered)
    return Advanced(estimate, transition, noise)


def planned_states(
    propagator: Propagator, ephemeris: Ephemeris, source: Estimate, tt_s: Floats
) -> Floats:
    """GCRF states (N, 6). Where the table has a gap, the object coasts from the node before it."""
    states = interpolated(ephemeris, tt_s)
    if (gaps := np.isnan(states[:, 0])).any():
        nodes = np.maximum(np.searchsorted(ephemeris.tt_s, tt_s[gaps], "right") - 1, 0)
        starts = _with_parameters(ephemeris.states_gcrf[nodes], source)
        moved = propagator.propagate(ephemeris.tt_s[nodes], starts, tt_s[gaps], False)
        states[gaps] = moved.states[:, :6]
    return states


def _with_parameters(states: Floats, source: Estimate) -> Floats:
    return np.hstack([states, np.tile(source.elements[6:], (len(states), 1))])


def _elements(states: Floats, source: Estimate) -> Floats:
    return equinoctial_from_cartesian(_with_parameters(states, source))


def _stated_covariance(ephemeris: Ephemeris, source: Estimate, tt_s: float) -> Floats:
    """In elements, where it changes slowly enough to be interpolated linearly."""
    times = ephemeris.covariance_tt_s
    later = int(np.clip(np.searchsorted(times, tt_s), 1, len(times) - 1))
    pair = slice(later - 1, later + 1)
    jacobians = equinoctial_jacobian(_elements(interpolated(ephemeris, times[pair]), source))
    first, second = mapped(jacobians[:, :6, :6], ephemeris.covariances_gcrf[pair])
    return np.asarray(first + (second - first) * (tt_s - times[later - 1]) / np.ptp(times[pair]))


def _positive_part(matrix: Floats, variances: Floats) -> Floats:
    """A symmetric matrix without its negative eigenvalues, judged in units of these variances."""
    scale = np.outer(*[np.sqrt(np.abs(variances)) + 1e-30] * 2)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / scale))
    return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T * scale)
