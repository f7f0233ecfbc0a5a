"""The scout for hypotheses in which a radar has a part."""

from dataclasses import replace

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.linking.hypotheses import Extensions, Hypotheses, Seeds, members_of, ranks
from skyledger.linking.mean_orbits import match, mean_orbits
from skyledger.linking.pool import Pool
from skyledger.linking.scoring import fits_well, misfit, summed
from skyledger.linking.sightings import sightings
from skyledger.model import attributable as column
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.settings.linking import LinkingSettings

LOG_CROWDING = 26.5
"""Unknown objects in a unit volume of elements where low orbits are dense, times (2π)³: ten
thousand within 30% in mean motion and 0.03 in eccentricity."""
_ANGULAR_CROWDING_S2 = 1e11
"""Tracklets for a steradian and a (rad/s)² of rate, times (2π)²."""
_NOISE_FREEDOM = 10.0  # how firmly we believe the stated sigmas, as a number of samples
_FEWEST_LOOKS = 3


class RangedScout:
    """Pairs radar tracks, and extends hypotheses wherever one side has a range."""

    def __init__(self, settings: LinkingSettings) -> None:
        self._settings = settings
        self._span_s = settings.span_days * DAY_S

    def seeds(self, pool: Pool, first_fresh: int) -> Seeds:
        rows = np.flatnonzero(pool.has_orbit)
        fresh = rows[rows >= first_fresh]
        pairs = match(pool.mean[fresh], pool.mean[rows], self._span_s)
        pairs = replace(pairs, first=fresh[pairs.first], second=rows[pairs.second])
        pairs = pairs[pairs.second < pairs.first]
        pairs = pairs[self._likeliest(pairs.first, pairs.log_likelihood)]
        members = members_of(np.column_stack([pairs.first, pairs.second]))
        elements = pool.initial.elements[pairs.first] + pairs.corrections
        return Seeds(members, pool.tt_s[pairs.first], elements)

    def extensions(self, pool: Pool, hypotheses: Hypotheses, rows: Ints) -> Extensions:
        tracks = rows[pool.has_orbit[rows]]
        parts = [sightings(pool, hypotheses, rows[~pool.has_orbit[rows]], self._span_s)]
        if len(tracks) and len(hypotheses):
            orbits = mean_orbits(hypotheses.tt_s, hypotheses.elements, hypotheses.covariance)
            found = match(orbits, pool.mean[tracks], self._span_s)
            found = found[(hypotheses.members[found.first] != tracks[found.second, None]).all(1)]
            found = found[self._likeliest(found.first, found.log_likelihood)]
            elements = hypotheses.elements[found.first] + found.corrections
            parts.append(Extensions(found.first, tracks[found.second], elements))
        return Extensions.joined(parts)

    def score(self, pool: Pool, hypotheses: Hypotheses) -> Floats:
        """Laplace's approximation of the evidence, with the scale of the noise left in doubt."""
        added, freedom = misfit(pool, hypotheses.members, hypotheses.chi_squared)
        penalty = 0.5 * (_NOISE_FREEDOM + freedom) * np.log1p(added / _NOISE_FREEDOM)
        sigmas = pool.summary[:, [column.AT_SIGMA_ANGLE, column.AT_SIGMA_ANGLE_RATE]]
        by_angles = np.nan_to_num(np.log(_ANGULAR_CROWDING_S2 * sigmas.prod(axis=1) ** 2))
        alone = np.where(pool.has_orbit, pool.initial.log_volume + LOG_CROWDING, by_angles)
        score = hypotheses.log_volume + LOG_CROWDING - summed(alone, hypotheses.members) - penalty
        return np.where(fits_well(added, freedom, self._settings), score, -np.inf)

    def ripe(self, pool: Pool, hypotheses: Hypotheses) -> Bools:
        ripe = hypotheses.sizes >= self._settings.tracklets_to_found
        ripe &= hypotheses.score > 4.0 * self._settings.rival_margin
        ripe[ripe] = (
            pool.looks(hypotheses.members[ripe], hypotheses.elements[ripe]) >= _FEWEST_LOOKS
        )
        return ripe

    def _likeliest(self, groups: Ints, log_likelihood: Floats) -> Bools:
        """Twice as many as the tree may keep, so that no crowd costs more than a bounded time."""
        return ranks(groups, log_likelihood) < 2 * self._settings.hypotheses_per_tracklet
