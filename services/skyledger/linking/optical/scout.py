"""What angles alone bring to the hypothesis tree."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from skyledger.compiled import in_parallel, kernel
from skyledger.estimation.dynamics import with_usual_coefficients
from skyledger.linking.hypotheses import Extensions, Hypotheses, Seeds, members_of
from skyledger.linking.optical.admissible import (
    CROWDING,
    RANGES_KM,
    WIDTH,
    Bounds,
    admissible_regions,
    admits_estimate,
)
from skyledger.linking.optical.gate import Passes, bending, gate
from skyledger.linking.optical.pairs import pair_orbits
from skyledger.linking.optical.partners import likeliest_partners
from skyledger.linking.optical.population import log_element_density
from skyledger.linking.optical.triples import join_pairs
from skyledger.linking.pool import Pool
from skyledger.linking.scoring import summed
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.attributable import AT_SIGMA_ANGLE
from skyledger.model.settings import Settings

if TYPE_CHECKING:
    from skyledger.linking.optical.short_arcs import ShortArcs

_SEEDS_A_TRACKLET = 6
_LEAST_LOG_ODDS = 0.0
_NOISE_FREEDOM = 30.0
_LOOK_APART_S = 1800.0
_FEWEST_LOOKS = 3
_REPEAT_LOG_ODDS = 10.0
_RIPE = 25.0
_UNTRUSTED_BENDING = 2e-3
_LEAST_MAPS = 50


class OpticalScout:
    """Pairs by boundary value, then initial value and least squares for what follows."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._linking = settings.optical, settings.linking
        self._bounds = Bounds.of(settings.optical)
        self._serials, self._table = np.empty(0, np.int64), np.empty((0, WIDTH))
        self._maps_left = 0

    def seeds(self, pool: Pool, first_fresh: int) -> Seeds:
        """The likeliest sets of three that each fresh tracklet makes with those before it."""
        self._maps_left = self._settings.pruning_maps
        regions = self._regions(pool)
        usable = np.flatnonzero(np.isfinite(regions[:, RANGES_KM]))
        fresh = usable[usable >= first_fresh]

        def work(start: int, stop: int) -> list[Seeds]:
            return [self._triples(pool, row, usable[usable < row]) for row in fresh[start:stop]]

        parts = in_parallel(work, len(fresh), 8)
        return Seeds.joined([Seeds.none(), *(seeds for part in parts for seeds in part)])

    def extensions(self, pool: Pool, hypotheses: Hypotheses, rows: Ints) -> Extensions:
        regions = self._regions(pool)
        passes = gate(regions, rows, hypotheses.tt_s, hypotheses.elements, hypotheses.covariance)
        joined = np.column_stack([passes.rows, hypotheses.members[passes.orbits]])
        allowed = ~pool.clashes(joined)
        allowed &= self._prune(pool, hypotheses, passes, allowed)
        parents = passes.orbits[allowed]
        elements = np.hstack([passes.elements[allowed], hypotheses.elements[parents, 6:]])
        return Extensions(parents, passes.rows[allowed], elements)

    def score(self, pool: Pool, hypotheses: Hypotheses) -> Floats:
        regions, members = self._regions(pool), hypotheses.members
        density = np.empty(len(hypotheses))
        _write_log_densities(hypotheses.elements, hypotheses.covariance, self._bounds, density)
        chance = np.log(2.0 * np.pi * regions[:, AT_SIGMA_ANGLE] ** 2 * regions[:, CROWDING])
        freedom = summed(2.0 * np.diff(pool.packed.first), members) - 6.0
        curvature = summed(2.0 * np.maximum(np.diff(pool.packed.first) - 2, 0), members)
        penalty = (_NOISE_FREEDOM + freedom) * np.log1p(hypotheses.chi_squared / _NOISE_FREEDOM)
        score = density + hypotheses.log_volume + 3.0 * np.log(2.0 * np.pi)
        score -= summed(chance, members) + 0.5 * (penalty - curvature)
        fits = hypotheses.chi_squared < 2 * freedom + 20
        return np.where(fits & (score > _LEAST_LOG_ODDS), score, -np.inf)

    def ripe(self, pool: Pool, hypotheses: Hypotheses) -> Bools:
        times = np.sort(np.where(hypotheses.members >= 0, pool.tt_s[hypotheses.members], np.nan))
        looks, last = np.zeros(len(times), np.int64), np.full(len(times), -np.inf)
        for tt_s in times.T:
            apart = tt_s - last > _LOOK_APART_S
            looks, last = looks + apart, np.where(apart, tt_s, last)
        odds = hypotheses.score - _REPEAT_LOG_ODDS * (hypotheses.sizes - looks)
        enough = (hypotheses.sizes >= self._linking.tracklets_to_found) & (looks >= _FEWEST_LOOKS)
        return enough & (odds > _RIPE)

    def _regions(self, pool: Pool) -> Floats:
        """The admissible regions of the pool, each computed once. Those with a range are NaN."""
        if not np.array_equal(pool.serial, self._serials):
            table, known = np.full((len(pool), WIDTH), np.nan), np.isin(pool.serial, self._serials)
            table[known] = self._table[np.searchsorted(self._serials, pool.serial[known])]
            new = np.flatnonzero(~known & pool.angles_only)
            table[new] = admissible_regions([pool.attributables[i] for i in new], self._settings)
            self._serials, self._table = pool.serial, table
        return self._table

    def _triples(self, pool: Pool, row: int, earlier: Ints) -> Seeds:
        regions, method = self._table, self._settings.method
        together = pool.sensor[earlier] == pool.sensor[row]
        together &= pool.start_tt_s[earlier] <= pool.end_tt_s[row]
        together &= pool.end_tt_s[earlier] >= pool.start_tt_s[row]
        partners = likeliest_partners(regions, row, earlier[~together], self._settings.max_partners)
        pairs = pair_orbits(regions, row, partners, self._bounds, method != "initial_value")
        triples = join_pairs(regions, row, pairs, self._bounds, method != "boundary_value")
        likely = (triples.log_odds > _LEAST_LOG_ODDS) & ~pool.clashes(triples.rows)
        best = np.flatnonzero(likely)[:_SEEDS_A_TRACKLET]
        tt_s = np.full(len(best), pool.tt_s[row])
        return Seeds(
            members_of(triples.rows[best]), tt_s, with_usual_coefficients(triples.elements[best])
        )

    def _prune(self, pool: Pool, hypotheses: Hypotheses, passes: Passes, allowed: Bools) -> Bools:
        """Which passes survive uncertainty pruning. Their elements are improved in place."""
        bent = bending(hypotheses.elements, hypotheses.covariance)[passes.orbits]
        doubtful = np.flatnonzero(allowed & (bent > _UNTRUSTED_BENDING))
        survived = np.ones(len(allowed), np.bool_)
        for i in doubtful[np.argsort(-hypotheses.score[passes.orbits[doubtful]], kind="stable")]:
            if self._maps_left < _LEAST_MAPS:
                break
            parent, row = passes.orbits[i], passes.rows[i]
            own = {
                int(pool.serial[m]): self._table[m] for m in hypotheses.members[parent] if m >= 0
            }
            orbit = float(hypotheses.tt_s[parent]), hypotheses.elements[parent]
            survived[i], elements, spent = self._short_arcs.test(
                own, *orbit, int(pool.serial[row]), self._table[row], self._maps_left
            )
            self._maps_left -= spent
            if elements is not None:
                passes.elements[i] = elements
        return survived

    @cached_property
    def _short_arcs(self) -> "ShortArcs":
        from skyledger.linking.optical.short_arcs import ShortArcs  # daceypy loads a C library

        return ShortArcs(self._bounds)


@kernel
def _write_log_densities(elements: Floats, covariance: Floats, bounds: Bounds, out: Floats) -> None:
    for i in range(len(out)):
        admitted = admits_estimate(bounds, elements[i], covariance[i])
        out[i] = log_element_density(elements[i], covariance[i]) if admitted else -math.inf
