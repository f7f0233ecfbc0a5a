"""Whether an object burned, when, and by how much."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skyledger.astro import analytic
from skyledger.astro.constants import DAY_S, SOLAR_PRESSURE_N_M2
from skyledger.astro.elements import (
    cartesian_from_equinoctial,
    cartesian_jacobian,
    equinoctial_from_cartesian,
    semi_major_axes_km,
)
from skyledger.astro.frames import rtn_axes
from skyledger.estimation.filter import habits, update
from skyledger.estimation.filter.modes import WILD, Burning
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.estimation.gaussians import mapped, stack
from skyledger.estimation.thrust import drag_m_s2
from skyledger.model.arrays import Floats
from skyledger.model.attributable import Attributable
from skyledger.model.orbit import DRAG, MOTION, RADIATION, Estimate

_SAMPLES_PER_TURN = 120
_MOST_SAMPLES = 1500
_BENDING_KM = 0.01
_DRAG_ERROR, _RADIATION_ERROR = 2.0, 0.3  # as fractions of the force: a storm, and a new attitude
_SHORTEST_GAP_S = 0.5 * DAY_S  # an error can take so long to show
_ROUTINE_PER_DAY, _LOW_AXIS_KM = 0.2, 8400.0
_STRAY_LOG_ODDS = -6.0  # that one tracklet is not the object's at all


class BurnHypothesis(NamedTuple):
    """A run of tracklets, with one burn just before tracklet number `gap`, or with none."""

    gap: int | None
    before: Estimate
    """The orbit before the burn."""
    latest: Estimate
    log_evidence: float


def weigh_burns(
    orbit_filter: Filter, starts: Sequence[Estimate], runs: Sequence[Sequence[Attributable]]
) -> list[tuple[BurnHypothesis, float]]:
    """For each run, the likeliest hypothesis with a burn, and the log odds of any burn.

    At least two tracklets follow any burn considered, and every hypothesis may treat a tracklet as
    another object's. So an outlier is not taken for a burn.
    """
    hypotheses = [[BurnHypothesis(None, start, start, 0.0)] for start in starts]
    for place in range(max(map(len, runs))):
        going = [n for n, run in enumerate(runs) if place < len(run)]
        trials = [(n, hypothesis) for n in going for hypothesis in hypotheses[n]]
        trials += [
            (n, hypotheses[n][0]._replace(gap=place, before=hypotheses[n][0].latest))
            for n in going
            if place + 1 < len(runs[n])
        ]
        outcomes: dict[int, list[tuple[BurnHypothesis, Estimate, float]]] = {n: [] for n in going}
        strained = set()  # If only a wild mode fits a tracklet, it is also tried as a stray.
        assumed: list[Burning] = ["yes" if own.gap == place else "no" for _, own in trials]
        tracklets = [runs[n][place] for n, _ in trials]
        updates = orbit_filter.step([own.latest for _, own in trials], tracklets, assumed)
        ratios = np.nan_to_num(updates.statistics[:, update.LOG_RATIO], nan=-1e9, neginf=-1e9)
        wild = updates.mode_probabilities[:, WILD].sum(axis=1) > 0.5
        for row, (n, hypothesis) in enumerate(trials):
            if wild[row] and hypothesis is hypotheses[n][0]:
                strained.add(n)
            outcomes[n].append((hypothesis, updates.estimate(row), float(ratios[row])))
        for n, tried in outcomes.items():
            stray = max(ratio for _, _, ratio in tried) + _STRAY_LOG_ODDS
            coasted, _, ratio = tried[0]
            hypotheses[n] = [
                hypothesis._replace(latest=estimate, log_evidence=hypothesis.log_evidence + ratio)
                if ratio > stray or hypothesis.gap == place
                else hypothesis._replace(log_evidence=hypothesis.log_evidence + stray)
                for hypothesis, estimate, ratio in tried
            ]
            if n in strained and ratio > stray:
                hypotheses[n].append(coasted._replace(log_evidence=coasted.log_evidence + stray))
    results = []
    for own in hypotheses:
        burnt = [hypothesis for hypothesis in own if hypothesis.gap is not None]
        none = max((h for h in own if h.gap is None), key=lambda h: h.log_evidence)
        total = np.logaddexp.reduce([-np.inf, *(hypothesis.log_evidence for hypothesis in burnt)])
        best = max(burnt, key=lambda hypothesis: hypothesis.log_evidence, default=none)
        results.append((best, float(total) - none.log_evidence))
    return results


class Burn(NamedTuple):
    tt_s: float
    delta_v_rtn_m_s: Floats
    """Radial, along the track, and normal to the plane."""
    sigma_rtn_m_s: Floats
    """With the ambiguity of its time."""


def estimate_burn(
    orbit_filter: Filter, before: Estimate, after: Estimate, latest_tt_s: float
) -> Burn | None:
    """The burn is where the two orbits meet; of several such places, the likeliest.

    It is sought from the epoch of `before` to `latest_tt_s`. None if neither can be propagated.
    """
    turns = (latest_tt_s - before.tt_s) * before.elements[MOTION] / (2 * np.pi)
    samples = int(np.clip(turns * _SAMPLES_PER_TURN, _SAMPLES_PER_TURN, _MOST_SAMPLES))
    tt_s = np.linspace(before.tt_s, latest_tt_s, samples)
    elements = np.array([before.elements, after.elements])
    moved = orbit_filter.propagator.propagate(
        [before.tt_s, after.tt_s], cartesian_from_equinoctial(elements), np.tile(tt_s, (2, 1))
    )
    if not np.isfinite(moved.states).all():
        return None
    transition = moved.transition[:, :, :6] @ cartesian_jacobian(elements)[:, None]
    spread = mapped(transition, np.array([before.covariance, after.covariance])[:, None]).sum(
        axis=0
    )
    apart = (moved.states[1] - moved.states[0])[:, :6]
    # Small forces, and a burn's falling between samples, bend an orbit but keep its energy.
    least_km_s = np.linalg.norm(apart * np.repeat([before.elements[MOTION], 1.0], 3), axis=1).min()
    bent_km = np.hypot(_BENDING_KM, least_km_s * (tt_s[1] - tt_s[0]) / np.sqrt(12))
    by_shape = cartesian_jacobian(equinoctial_from_cartesian(moved.states[0]))[:, :6, 1:6]
    by_shape *= bent_km / semi_major_axes_km(before.elements[[MOTION]])
    spread += by_shape @ by_shape.swapaxes(1, 2)

    # Both orbits pass through the place of the burn, which sharpens the difference in velocity.
    place, axes = spread[:, :3, :3], rtn_axes(moved.states[0])
    gain = np.linalg.solve(place, spread[:, :3, 3:]).swapaxes(1, 2)
    kicks = 1000 * (axes @ (apart[:, 3:, None] - gain @ apart[:, :3, None]))[:, :, 0]
    left = mapped(axes, spread[:, 3:, 3:] - gain @ spread[:, :3, 3:])
    variances = 1e6 * np.maximum(np.einsum("nii->ni", left), 1e-18)
    # Each component has the Gaussian prior that makes it likeliest, so one within its noise is 0.
    squares = kicks**2 / variances
    kicks *= 1 - 1 / np.maximum(squares, 1.0)
    costs = np.sum(apart[:, :3] * np.linalg.solve(place, apart[:, :3, None])[:, :, 0], axis=1)
    costs += np.linalg.slogdet(place)[1]
    costs += np.sum(np.minimum(squares, 1.0) + np.log(np.maximum(squares, 1.0) * variances), axis=1)
    best, weights = int(np.argmin(costs)), softmax(-costs / 2)
    sigmas = np.sqrt(weights @ ((kicks - kicks[best]) ** 2 + variances))
    return Burn(float(tt_s[best]), kicks[best], sigmas)


def keeps_height(orbit_filter: Filter, estimate: Estimate) -> bool:
    """Whether it is a low object whose own record, or its fleet's, shows frequent manoeuvres."""
    _, learnt = habits.manoeuvre_rates(
        habits.records_of([estimate.habits]),
        habits.of_fleets([estimate.fleet], orbit_filter.fleets),
        orbit_filter.settings.burns_per_day,
    )
    [axis_km] = semi_major_axes_km(estimate.elements[[MOTION]])
    return bool(learnt.sum() > _ROUTINE_PER_DAY and axis_km < _LOW_AXIS_KM)


def net_delta_v_m_s(before: Estimate, after: Estimate) -> float:
    """What the change of mean height and inclination between two round orbits would cost."""
    tt_s, elements, _ = stack([before, after])
    mean, _ = analytic.mean_elements(tt_s, elements)
    speeds_m_s = 1000 * mean[:, MOTION] * semi_major_axes_km(mean[:, MOTION])
    inclinations_rad = 2 * np.arctan(np.hypot(mean[:, 3], mean[:, 4]))
    return float(np.hypot(np.ptp(speeds_m_s), speeds_m_s[0] * np.ptp(inclinations_rad)))


def natural_delta_v_m_s(orbit_filter: Filter, estimate: Estimate, until_tt_s: float) -> float:
    """The most that errors of drag and radiation pressure could do to an object in a gap."""
    [unit_m_s2] = drag_m_s2(
        orbit_filter.propagator, np.array([estimate.tt_s]), estimate.elements[None]
    )
    drag, radiation = np.abs(estimate.elements[[DRAG, RADIATION]])
    errors_m_s2 = (
        _DRAG_ERROR * drag * unit_m_s2 + _RADIATION_ERROR * radiation * SOLAR_PRESSURE_N_M2
    )
    return float(errors_m_s2 * max(until_tt_s - estimate.tt_s, _SHORTEST_GAP_S))
