"""Generation and scoring for tracks that fix an orbit (Pastor et al., 2022, §2.1 and §2.2)."""

from dataclasses import replace

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.estimation.batch.dynamics import (
    THRUST_SCALE_M_S2,
    AnalyticDynamics,
    analytic_drag_m_s2,
    may_thrust,
)
from skyledger.linking.hypotheses import (
    MAX_MEMBERS,
    Extensions,
    Hypotheses,
    Seeds,
    contains,
    members_of,
    ranks,
)
from skyledger.linking.mean_orbits import Matcher, Matches, MeanOrbits, mean_orbits
from skyledger.linking.orbit_index import KEY_WIDTH
from skyledger.linking.pool import Pool
from skyledger.linking.population import LOG_CROWDING, log_look_alikes
from skyledger.linking.scoring import fits_well, misfit
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.budgets import note_exhausted
from skyledger.model.orbit import DRAG, MOTION
from skyledger.model.settings import Settings

_NOISE_FREEDOM = 10.0  # the stated sigmas are trusted as if this many residuals had shown them
_FEWEST_VISITS = 3
_VISITS_APART_RAD = np.pi / 2  # a quarter of the period: eq. 4 and table 2
_PROMOTABLE_SCORE = 20.0  # against the general prior: about what one true track adds
_DENSITY_SCATTER = 2.0  # of the log of the local density, among the tracks of one train
_PROMOTABLE_IN_CROWD = 8.0  # against the local density
_SETTLED_SIZE, _SETTLED_BRANCHES = 4, 3  # an orbit from this many tracks needs few extensions
_STEADY_THRUST_S = DAY_S  # the longest arc over which a thrust is first sought
_THRUSTING_SHARE = 0.05  # of unknown objects in round, low orbits
_COASTING, _THRUSTING = range(2)


def search_keys(pool: Pool, hypotheses: Hypotheses) -> Floats:
    """Shape (M, 2, KEY_WIDTH): each hypothesis's keys for `OrbitIndex`, coasting and thrusting.

    The second is NaN but for a short arc that has not yet measured its drag. Neither changes while
    the hypothesis lives.
    """
    keys = np.full((len(hypotheses), 2, KEY_WIDTH), np.nan)
    if not len(hypotheses):
        return keys
    keys[:, _COASTING] = _coasting(hypotheses, np.arange(len(hypotheses))).keys
    times = np.where(hypotheses.members >= 0, pool.tt_s[hypotheses.members], np.nan)
    short = np.fmax.reduce(times, axis=1) - np.fmin.reduce(times, axis=1) < _STEADY_THRUST_S
    scales = AnalyticDynamics().priors(hypotheses.tt_s, hypotheses.elements)[:, 0, 1]
    unmeasured = hypotheses.covariance[:, DRAG, DRAG] > (0.5 * scales) ** 2
    if len(which := np.flatnonzero(short & unmeasured & may_thrust(hypotheses.elements))):
        keys[which, _THRUSTING] = _thrusting(hypotheses, which).keys
    return keys


def _coasting(hypotheses: Hypotheses, which: Ints) -> MeanOrbits:
    arcs = hypotheses[which]
    return mean_orbits(arcs.tt_s, arcs.elements, arcs.covariance)


def _thrusting(hypotheses: Hypotheses, which: Ints) -> MeanOrbits:
    """The orbits of short arcs, if their objects thrust along the track.

    An arc that has not yet measured its drag has the prior's variance for it, and no room for
    thrust. So the variance of thrust is added, along the direction that the arc leaves free.
    """
    arcs = hypotheses[which]
    free = arcs.covariance[:, DRAG] / arcs.covariance[:, DRAG, DRAG, None]
    free *= THRUST_SCALE_M_S2 / analytic_drag_m_s2(arcs.elements)[:, None]
    covariance = arcs.covariance + free[:, :, None] * free[:, None, :]
    return mean_orbits(arcs.tt_s, arcs.elements, covariance)


class RadarGenerator:
    """Pairs tracks that have orbits of their own, and adds such tracks to any hypothesis."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings.linking
        self._gate = settings.linking.span_days * DAY_S, settings.correlation.gate_miss_probability
        # More than the tree keeps, but a bound, so that no crowd costs more than a fixed time.
        self._branches = 2 * settings.linking.hypotheses_per_tracklet

    def seeds(self, pool: Pool, first_fresh: int) -> Seeds:
        """The likeliest pairs that each fresh row makes with an earlier one, in order."""
        fresh = pool.gated_rows[pool.gated_rows >= first_fresh]
        pairs = pool.matcher.match(pool.mean[fresh], *self._gate, 2 * self._branches)
        pairs = replace(pairs, first=fresh[pairs.first])
        pairs = pairs[pairs.second < pairs.first]
        pairs = pairs[pool.within_safe_gap(pairs.first[:, None], pairs.second)]
        pairs = pairs[_likeliest(pairs, self._branches)]
        members = members_of(np.column_stack([pairs.first, pairs.second]))
        elements = pool.initial.elements[pairs.first] + pairs.corrections
        return Seeds(members, pool.tt_s[pairs.first], elements)

    def extensions(
        self, pool: Pool, hypotheses: Hypotheses, keys: Floats, first_row: int
    ) -> Extensions:
        """The likeliest rows from `first_row` on, for each hypothesis. `keys` are `search_keys`."""
        rows = pool.gated_rows[pool.gated_rows >= first_row]
        matcher = Matcher(pool.mean, rows) if first_row else pool.matcher
        has_room = hypotheses.sizes < MAX_MEMBERS
        which = np.flatnonzero(has_room)
        found = matcher.match_keys(
            keys[which, _COASTING],
            lambda places: _coasting(hypotheses, which[places]),
            *self._gate,
            self._branches + MAX_MEMBERS,
        )
        found = replace(found, first=which[found.first])
        timely = _within_steady_thrust(hypotheses.tt_s, pool.tt_s[rows])
        if len(arcs := np.flatnonzero(has_room & timely & np.isfinite(keys[:, _THRUSTING, 0]))):
            further = self._if_thrusting(matcher, hypotheses, keys, arcs)
            known = found.first * len(pool) + found.second
            further = further[~contains(known, further.first * len(pool) + further.second)]
            found = Matches.joined([found, further])

        members = hypotheses.members[found.first]
        new = (members != found.second[:, None]).all(axis=1)
        found = found[new & pool.within_safe_gap(members, found.second)]
        settled = hypotheses.sizes[found.first] >= _SETTLED_SIZE
        found = found[_likeliest(found, np.where(settled, _SETTLED_BRANCHES, self._branches))]
        elements = hypotheses.elements[found.first] + found.corrections
        return Extensions(found.first, found.second, elements, found.log_likelihood)

    def _if_thrusting(
        self, matcher: Matcher, hypotheses: Hypotheses, keys: Floats, arcs: Ints
    ) -> Matches:
        """The rows that these short arcs would reach if their objects thrust along the track."""
        found = matcher.match_keys(
            keys[arcs, _THRUSTING],
            lambda places: _thrusting(hypotheses, arcs[places]),
            _STEADY_THRUST_S,
            self._gate[1],
            self._branches,
        )
        likelihood = found.log_likelihood + np.log(_THRUSTING_SHARE)
        return replace(found, first=arcs[found.first], log_likelihood=likelihood)

    def score(self, pool: Pool, hypotheses: Hypotheses) -> Floats:
        """The log odds by Laplace's approximation, with the scale of the noise marginalised."""
        added, freedom = misfit(pool, hypotheses.members, hypotheses.chi_squared)
        penalty = 0.5 * (_NOISE_FREEDOM + freedom) * np.log1p(added / _NOISE_FREEDOM)
        which, rows = hypotheses.memberships()
        alone, orbitless = pool.initial.log_volume[rows] + LOG_CROWDING, ~pool.has_orbit[rows]
        if orbitless.any():
            alone[orbitless] = log_look_alikes(pool.summary[rows[orbitless]])
        score = hypotheses.log_volume + LOG_CROWDING - np.bincount(which, alone) - penalty
        score -= _crowd_penalty(pool, hypotheses)
        return np.where(fits_well(added, freedom, self._settings), score, -np.inf)

    def promotable(self, pool: Pool, hypotheses: Hypotheses) -> Bools:
        """Whether each has enough separate visits, and high enough odds."""
        visits = pool.visits(hypotheses.members, _VISITS_APART_RAD / hypotheses.elements[:, MOTION])
        general = _PROMOTABLE_SCORE - _crowd_penalty(pool, hypotheses)
        needed = np.maximum(general, _PROMOTABLE_IN_CROWD)
        apart = ~hypotheses.having(pool.in_tight_train)
        return (visits >= _FEWEST_VISITS) & (hypotheses.score > needed) & apart


def _within_steady_thrust(tt_s: Floats, others_tt_s: Floats) -> Bools:
    """Whether each time is near enough to the span of the others for one thrust to last."""
    first_tt_s, last_tt_s = others_tt_s.min(initial=np.inf), others_tt_s.max(initial=-np.inf)
    near: Bools = (tt_s >= first_tt_s - _STEADY_THRUST_S) & (tt_s <= last_tt_s + _STEADY_THRUST_S)
    return near


def _crowd_penalty(pool: Pool, hypotheses: Hypotheses) -> Floats:
    """What the score loses when the local density of unknown objects replaces the general prior.

    Each track loses the log of the ratio, and the hypothesis as a whole wins their mean back. From
    three tracks on it wins half as much again, since its orbit resolves what one track blurs.
    """
    ratios = pool.log_crowding_ratios
    penalty, crowded = np.zeros(len(hypotheses)), hypotheses.having(ratios > 0.1)
    if not crowded.any():
        return penalty
    members, sizes = hypotheses.members[crowded], hypotheses.sizes[crowded]
    own = np.sort(np.append(ratios, np.nan)[members], axis=1)
    # A noisy track may miss its neighbours, but it is in the same train as the other members.
    median = own[np.arange(len(own)), (sizes - 1) // 2]
    total = np.nansum(np.maximum(own, median[:, None] - _DENSITY_SCATTER), axis=1)
    penalty[crowded] = total * (1 - np.where(sizes > 2, 1.5, 1.25) / sizes)
    return penalty


def _likeliest(matches: Matches, most: Ints | int) -> Bools:
    kept: Bools = ranks(matches.first, matches.log_likelihood) < most
    note_exhausted("radar_branches", int((~kept).sum()))
    return kept
