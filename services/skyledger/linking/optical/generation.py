"""Generation and scoring for tracklets that fix no orbit of their own."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.compiled import in_parallel
from skyledger.estimation.batch.dynamics import with_usual_coefficients
from skyledger.linking.hypotheses import MAX_MEMBERS, Extensions, Hypotheses, Seeds, members_of
from skyledger.linking.optical import odds
from skyledger.linking.optical.admissible import RANGES_KM, WIDTH, Bounds, admissible_regions
from skyledger.linking.optical.gate import bending, gate
from skyledger.linking.optical.pairs import LOG_ODDS, pair_orbits
from skyledger.linking.optical.partners import likeliest_partners
from skyledger.linking.optical.triples import join_pairs
from skyledger.linking.pool import Pool
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.attributable import Attributable
from skyledger.model.budgets import note_exhausted
from skyledger.model.settings import Settings

if TYPE_CHECKING:
    from skyledger.linking.optical.pruning.short_arcs import ShortArcs

_MOST_PAIRS = 64  # of one tracklet, the likeliest
_LEAST_PAIR_LOG_ODDS = -12.0  # a third tracklet seldom makes up for less
_BUDGETS = "optical_partners", "revolution_counts", "optical_pairs", "optical_triples"
_TRUSTED_BENDING = 2e-3  # radii: a geostationary range known to about 700 km
_SHORT_ARC_RAD = 1.5  # the Taylor maps are Keplerian, which holds only over about this arc


class OpticalGenerator:
    """Pairs by boundary value, then initial value and least squares for what follows.

    A pair has two degrees of freedom, and most that fit are false. So pairs never leave the
    search: the tree is offered sets of three.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._bounds = settings, Bounds.of(settings)
        self._described: list[Attributable] = []
        self._table = np.empty((0, WIDTH))
        self._maps_left = 0

    def seeds(self, pool: Pool, first_fresh: int) -> Seeds:
        """The likeliest sets of three that each fresh tracklet makes with those before it."""
        self._maps_left = self._settings.optical.pruning_maps
        if not pool.angles_only[first_fresh:].any():
            return Seeds.none()
        regions = self._regions(pool)
        usable = np.flatnonzero(np.isfinite(regions[:, RANGES_KM]) & pool.angles_only)
        fresh = usable[usable >= first_fresh]

        def work(start: int, stop: int) -> list[tuple[Seeds, list[int]]]:
            rows = fresh[start:stop].tolist()
            return [self._triples(pool, regions, row, usable[usable < row]) for row in rows]

        found = [result for part in in_parallel(work, len(fresh), 8) for result in part]
        for place, name in enumerate(_BUDGETS):
            note_exhausted(name, sum(left_out[place] for _, left_out in found))
        return Seeds.joined([Seeds.none(), *(seeds for seeds, _ in found)])

    def extensions(self, pool: Pool, hypotheses: Hypotheses, rows: Ints) -> Extensions:
        """The rows that pass the gates of each hypothesis, and uncertainty pruning."""
        with_room = np.flatnonzero(hypotheses.sizes < MAX_MEMBERS)
        found = gate(self._regions(pool), rows, hypotheses[with_room], self._bounds)
        found = replace(found, parents=with_room[found.parents])
        gaps_s = np.abs(hypotheses.tt_s[found.parents] - pool.tt_s[found.rows])
        joined = np.column_stack([found.rows, hypotheses.members[found.parents]])
        found = found[~pool.clashes(joined) & (gaps_s <= self._settings.linking.span_days * DAY_S)]
        return found[self._survive_pruning(pool, hypotheses[found.parents], found.rows)]

    def score(self, pool: Pool, hypotheses: Hypotheses) -> Floats:
        return odds.scores(pool, self._regions(pool), hypotheses, self._settings)

    def promotable(self, pool: Pool, hypotheses: Hypotheses) -> Bools:
        return odds.promotable(pool, hypotheses, self._settings)

    def _regions(self, pool: Pool) -> Floats:
        """The admissible regions of the pool, each computed once; NaN for a row with an orbit."""
        if pool.attributables is not self._described:
            # By identity, since a batch that is redone may number its rows differently.
            places = {id(attributable): row for row, attributable in enumerate(self._described)}
            before = np.array([places.get(id(a), -1) for a in pool.attributables], dtype=np.int64)
            table = np.vstack([self._table, np.full(WIDTH, np.nan)])[before]
            new = np.flatnonzero((before < 0) & ~pool.has_orbit)
            attributables = [pool.attributables[row] for row in new]
            table[new] = admissible_regions(attributables, self._settings)
            self._described, self._table = pool.attributables, table
        return self._table

    def _triples(
        self, pool: Pool, regions: Floats, row: int, earlier: Ints
    ) -> tuple[Seeds, list[int]]:
        """The row's likeliest sets of three, and what each of `_BUDGETS` left out."""
        optical, bounds = self._settings.optical, self._bounds
        others = earlier[~pool.overlapping(np.array([[row]]), earlier[None])[0, 0]]
        partners, unpaired = likeliest_partners(regions, row, others, optical.max_partners)
        pairs, turns = pair_orbits(
            regions, row, partners, bounds, optical.method != "initial_value"
        )
        pairs = pairs[pairs[:, LOG_ODDS] > _LEAST_PAIR_LOG_ODDS]
        likeliest = pairs[np.argsort(-pairs[:, LOG_ODDS], kind="stable")[:_MOST_PAIRS]]
        triples = join_pairs(regions, row, likeliest, bounds, optical.method != "boundary_value")
        likely = np.flatnonzero((triples.log_odds > 0.0) & ~pool.clashes(triples.rows))
        best = likely[: 2 * self._settings.linking.hypotheses_per_tracklet]
        elements = with_usual_coefficients(triples.elements[best])
        seeds = Seeds(members_of(triples.rows[best]), np.full(len(best), pool.tt_s[row]), elements)
        return seeds, [unpaired, turns, len(pairs) - len(likeliest), len(likely) - len(best)]

    def _survive_pruning(self, pool: Pool, parents: Hypotheses, rows: Ints) -> Bools:
        """Which rows may join their parent, where that is too uncertain for the linear gate.

        The likeliest are examined first, until the round's budget is spent. The rest may join.
        """
        regions, survived = self._regions(pool), np.ones(len(rows), np.bool_)
        first_tt_s = np.where(parents.members >= 0, pool.tt_s[parents.members], np.inf).min(axis=1)
        last_tt_s = np.where(parents.members >= 0, pool.tt_s[parents.members], -np.inf).max(axis=1)
        swept_rad = parents.elements[:, 0] * (last_tt_s - first_tt_s)
        short = (swept_rad < _SHORT_ARC_RAD) & ~parents.having(~pool.angles_only)
        curved = np.flatnonzero(short & (bending(parents) > _TRUSTED_BENDING))
        for done, i in enumerate(curved[np.argsort(-parents.score[curved], kind="stable")]):
            if self._maps_left <= 0:
                note_exhausted("pruning_maps", len(curved) - done)
                break
            members = parents.members[i, parents.members[i] >= 0]
            own = {pool.attributables[member].tracklet_id: regions[member] for member in members}
            orbit = float(parents.tt_s[i]), parents.elements[i]
            candidate = pool.attributables[rows[i]].tracklet_id, regions[rows[i]]
            survived[i], spent = self._short_arcs.allows(own, *orbit, *candidate)
            self._maps_left -= spent
        return survived

    @cached_property
    def _short_arcs(self) -> "ShortArcs":
        """Imported late, since daceypy loads a C library."""
        from skyledger.linking.optical.pruning.short_arcs import ShortArcs

        return ShortArcs(self._bounds)
