"""Correlating a new orbit with an object that went missing, across a burn beyond the filter's."""

from collections.abc import Sequence

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.correlation.encounters import (
    SAMPLES_PER_TURN,
    Drifting,
    closest_approaches,
    least_kicks_km_s,
    weigh_impulses,
)
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.model.arrays import Floats
from skyledger.model.budgets import note_exhausted
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import MOTION
from skyledger.model.settings.correlation import CorrelationSettings

_LARGE_SHARE = 0.1  # of `burns_per_day`
_SPEEDS_M_S = 15.0, 6.0  # their median, and the factor that is one sigma
_LONGEST_GAP_S = 30 * DAY_S
_OVERDUE = 2.0  # an object is missing after this many of its usual gaps between tracklets
# The largest burn that is sought, by eccentricity. That from a transfer orbit is 1.5 km/s.
_ECCENTRICITIES, _FASTEST_KM_S = (0.2, 0.7), (0.2, 2.0)
_RIVAL_REACH, _MOST_RIVALS = 3.0, 1  # see `missing_sources`
_MOST_PAIRS = 60  # in one call
_MOST_SAMPLES, _TIMES_WEIGHED = 5000, 4  # for one pair


def missing_sources(
    arcs: Sequence[Entry], newcomers: Sequence[tuple[Entry, float]], overdue: Sequence[Entry]
) -> list[tuple[Entry, Entry]]:
    """Pairs of an arc and an overdue object that went missing before it, on an orbit within reach.

    `newcomers` are other new objects, with the times when they were first seen. If several new
    orbits are about as near to a missing object, they are a break-up or a launch: none is paired.
    """
    now_tt_s = max((arc.visits[-1].tt_s for arc in arcs), default=-np.inf)
    missing = [e for e in overdue if now_tt_s < e.visits[-1].tt_s + _LONGEST_GAP_S]
    if not missing:
        return []
    new = [*((arc, arc.visits[0].tt_s) for arc in arcs), *newcomers]
    everyone = [*missing, *(entry for entry, _ in new)]
    orbits = Drifting.from_estimates([e.estimate for e in everyone if e.estimate])
    last_tt_s = np.array([entry.visits[-1].tt_s for entry in missing])
    eccentricities = np.linalg.norm(orbits.elements[:, 1:3], axis=1)
    limits = np.asarray(np.interp(eccentricities, _ECCENTRICITIES, _FASTEST_KM_S))
    sources = np.arange(len(missing))

    def kicks_of(place: int) -> Floats:
        given = new[place][1], sources, last_tt_s[sources], limits[sources]
        return least_kicks_km_s(orbits, len(missing) + place, *given)

    kicks = np.array([kicks_of(place) for place in range(len(arcs))])
    sources = np.flatnonzero(np.isfinite(kicks).any(axis=0))
    if not len(sources):
        return []
    kicks = np.array([kicks_of(place) for place in range(len(new))])
    nearest = np.sort(np.vstack([kicks, np.full((_MOST_RIVALS + 1, len(sources)), np.inf)]), axis=0)
    places, columns = np.nonzero(_RIVAL_REACH * kicks[: len(arcs)] < nearest[_MOST_RIVALS + 1])
    note_exhausted("large_burns", len(places) - _MOST_PAIRS)
    best = np.argsort(kicks[places, columns], kind="stable")[:_MOST_PAIRS]
    return [(arcs[places[i]], missing[sources[columns[i]]]) for i in best]


def log_burn_densities(
    orbit_filter: Filter, settings: CorrelationSettings, pairs: Sequence[tuple[Entry, Entry]]
) -> Floats:
    """For each arc and missing object, the log density of the arc's orbit if one large burn led to
    it, times the chance of that.

    The integral over the burn's time is a sum over the closest approaches of the two paths.
    """
    approaches = [_approaches(orbit_filter, missing, arc) for arc, missing in pairs]
    owners = np.repeat(np.arange(len(pairs)), [len(tt_s) for tt_s, _ in approaches])
    log_densities = np.full(len(pairs), -np.inf)
    if len(owners):
        after, before = zip(*(pairs[owner] for owner in owners.tolist()), strict=True)
        tt_s = np.concatenate([tt_s for tt_s, _ in approaches])
        steps_s = np.array([step_s for _, step_s in approaches])[owners]
        burns = weigh_impulses(orbit_filter, before, after, tt_s, steps_s, _SPEEDS_M_S)
        chances = _LARGE_SHARE * settings.burns_per_day / DAY_S * steps_s * np.sqrt(2 * np.pi)
        np.logaddexp.at(log_densities, owners, burns.log_density + np.log(chances))
    return log_densities


def _approaches(orbit_filter: Filter, missing: Entry, arc: Entry) -> tuple[Floats, float]:
    """The times of the two paths' closest approaches, and the step at which they were sampled."""
    assert missing.estimate and arc.estimate
    start_tt_s, end_tt_s = missing.visits[-1].tt_s, arc.visits[0].tt_s
    motion = max(missing.estimate.elements[MOTION], arc.estimate.elements[MOTION])
    samples = int(
        min((end_tt_s - start_tt_s) * motion / np.pi / 2 * SAMPLES_PER_TURN, _MOST_SAMPLES)
    )
    tt_s, step_s = np.linspace(start_tt_s, end_tt_s, samples + 2, retstep=True)
    before, after = orbit_filter.trajectories(
        [missing.estimate, arc.estimate], np.tile(tt_s, (2, 1))
    )
    miss_km, delay_s = closest_approaches(after - before, 0.5 * step_s)
    padded = np.concatenate([[np.inf], miss_km, [np.inf]])
    dips = np.flatnonzero((miss_km <= padded[:-2]) & (miss_km < padded[2:]))
    dips = dips[np.argsort(miss_km[dips], kind="stable")[:_TIMES_WEIGHED]]
    return (tt_s + delay_s)[dips], float(step_s)


def due_tt_s(entry: Entry) -> float:
    """When an object counts as missing."""
    first_tt_s, last_tt_s, gaps = entry.visits[0].tt_s, entry.visits[-1].tt_s, len(entry.visits) - 1
    return last_tt_s + _OVERDUE * ((last_tt_s - first_tt_s) / gaps if gaps else DAY_S)
