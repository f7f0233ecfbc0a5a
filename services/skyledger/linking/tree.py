"""The tree of hypotheses: generation, scoring and pruning (Pastor et al., 2022, §2.1 to §2.3).

The radar and optical generators say which sets of tracklets are worth a fit, and score the fits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from hashlib import shake_128
from typing import Self

import numpy as np

from skyledger.linking.hypotheses import (
    MAX_MEMBERS,
    Extensions,
    Hypotheses,
    Seeds,
    among_best,
    contains,
    members_of,
    ranks,
)
from skyledger.linking.optical.generation import OpticalGenerator
from skyledger.linking.pool import Pool
from skyledger.linking.population import log_abundance
from skyledger.linking.radar.generation import RadarGenerator, search_keys
from skyledger.linking.scoring import fit_seeds
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.attributable import Attributable
from skyledger.model.budgets import note_exhausted
from skyledger.model.settings import Settings

_PARENTS_TRIED = 3  # starting orbits for one set, before it is given up
_LAG, _SCORE_LAG = 2, 20.0  # a hypothesis is dropped if it trails in both size and score by more
# The budget of `grow`. A fit costs one for each of its tracklets, about 30 µs. Each round of growth
# has an allowance of its own, so that an object with many UCTs always reaches its full size.
_BUDGET_A_UCT, _BUDGET_A_ROUND = 120, 800
_HASH_FACTORS = np.frombuffer(shake_128().digest(8 * MAX_MEMBERS), "<i8") | 1  # arbitrary, and odd


@dataclass(frozen=True)
class _Trials(Seeds):
    """Seeds that wait for a fit."""

    added: Ints
    """The row that each adds to its parent."""
    parent_score: Floats
    """Infinite if it has no parent."""
    promise: Floats
    """Higher is likelier, among the trials of one size that add one row."""

    @classmethod
    def of(cls, roots: Seeds) -> Self:
        """From seeds without parents, of which each row's likeliest come first."""
        scores, promise = np.full(len(roots), np.inf), -np.arange(float(len(roots)))
        return cls(roots.members, roots.tt_s, roots.elements, roots.members.max(1), scores, promise)

    @classmethod
    def extending(cls, parents: Hypotheses, found: Extensions) -> Self:
        members = members_of(np.column_stack([parents.members[found.parents], found.rows]))
        tt_s, scores = parents.tt_s[found.parents], parents.score[found.parents]
        return cls(members, tt_s, found.elements, found.rows, scores, scores + found.log_likelihood)


@dataclass(frozen=True)
class Tree:
    """The UCTs and the hypotheses among them. Immutable: its methods return a new tree."""

    pool: Pool
    hypotheses: Hypotheses
    search_keys: Floats
    """The hypotheses', as `radar.generation.search_keys` gives them."""
    numbers: Ints
    """The hypotheses' keys in the store: ascending, and never used again."""
    proposed: Bools
    """Whether each has been put up for promotion, alone or within a larger one."""
    next_number: int = 0

    @classmethod
    def empty(cls) -> Self:
        pool, none = Pool.of([]), Hypotheses.none()
        return cls(
            pool, none, search_keys(pool, none), np.empty(0, np.int64), np.empty(0, np.bool_)
        )

    def keeping_rows(self, kept: Bools) -> Self:
        """Drop the other UCTs, and every hypothesis that contains one of them."""
        if kept.all():
            return self
        tree = self.keeping(~self.hypotheses.having(~kept))
        members = np.append(np.cumsum(kept) - 1, -1)[tree.hypotheses.members]
        hypotheses = replace(tree.hypotheses, members=members)
        return replace(tree, pool=self.pool[kept], hypotheses=hypotheses)

    def keeping(self, kept: Bools) -> Self:
        if kept.all():
            return self
        return replace(
            self,
            hypotheses=self.hypotheses[kept],
            search_keys=self.search_keys.compress(kept, axis=0),
            numbers=self.numbers[kept],
            proposed=self.proposed[kept],
        )


class Grower:
    """Grows trees. A hypothesis with any range is scored as radar, and the rest as optical."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings.linking
        self._log_abundance = log_abundance(settings.correlation)
        self._radar, self._optical = RadarGenerator(settings), OpticalGenerator(settings)

    def grow(
        self, tree: Tree, fresh: Sequence[Attributable], guests: Sequence[Attributable] = ()
    ) -> Tree:
        """Link new UCTs with the old ones and with one another (algorithms 1 to 3).

        `guests` are new too, and may join hypotheses, but begin none.
        """
        if not fresh:
            return tree
        pool, first_fresh = tree.pool.extended([*guests, *fresh]), len(tree.pool) + len(guests)
        found, keys = [tree.hypotheses], [tree.search_keys]
        tried = np.empty(0, np.int64)  # every trial has a new row, so none is in the tree yet
        leaders = _Leaders(len(pool))
        leaders.note(tree.hypotheses)
        roots = [_Trials.of(g.seeds(pool, first_fresh)) for g in (self._radar, self._optical)]
        trials = _Trials.joined([*roots, self._extended(pool, found[0], keys[0], len(tree.pool))])
        budget = _BUDGET_A_UCT * len(fresh)
        while len(trials):
            trials = trials[
                ~contains(tried, _hashes(trials.members)) & ~pool.clashes(trials.members)
            ]
            # Half of what is left is kept for the larger sets that grow from these.
            allowance = _BUDGET_A_ROUND + budget // 2
            trials, cost = _within_budget(trials, allowance)
            budget -= max(cost - _BUDGET_A_ROUND, 0)
            tried = np.concatenate([tried, _hashes(trials.members)])
            born = self._fitted(pool, trials)
            leaders.note(born)
            found.append(born[self._worth_keeping(born, leaders)])
            keys.append(search_keys(pool, found[-1]))
            trials = self._extended(pool, found[-1], keys[-1], 0)

        hypotheses = Hypotheses.joined(found)
        first, count = tree.next_number, len(hypotheses) - len(tree.hypotheses)
        numbers = np.concatenate([tree.numbers, first + np.arange(count)])
        proposed = np.concatenate([tree.proposed, np.zeros(count, np.bool_)])
        kept = self._worth_keeping(hypotheses, leaders)
        note_exhausted("hypotheses", int(kept.sum()) - self.settings.max_hypotheses)
        kept &= among_best(~kept * 1, hypotheses.score, self.settings.max_hypotheses)
        grown = Tree(pool, hypotheses, np.concatenate(keys), numbers, proposed, first + count)
        return grown.keeping(kept)

    def scored(self, pool: Pool, seeds: Seeds) -> Hypotheses:
        """Fit and score, row for row. Those that are to be pruned score minus infinity."""
        hypotheses = fit_seeds(pool, seeds)
        score = np.full(len(hypotheses), -np.inf)
        fitted = np.isfinite(hypotheses.chi_squared)
        for generator, theirs in self._by_generator(pool, hypotheses, fitted):
            score[theirs] = generator.score(pool, hypotheses[theirs])
        score -= (hypotheses.sizes - 1) * self._log_abundance
        return replace(hypotheses, score=np.where(np.isnan(score), -np.inf, score))

    def promotable(self, pool: Pool, hypotheses: Hypotheses) -> Bools:
        """Which hypotheses would make objects if they had no rivals (eq. 9)."""
        promotable = np.zeros(len(hypotheses), np.bool_)
        large = hypotheses.sizes >= self.settings.tracklets_to_found
        for generator, theirs in self._by_generator(pool, hypotheses, large):
            promotable[theirs] = generator.promotable(pool, hypotheses[theirs])
        return promotable

    def _by_generator(
        self, pool: Pool, hypotheses: Hypotheses, wanted: Bools
    ) -> list[tuple[RadarGenerator | OpticalGenerator, Ints]]:
        optical = ~hypotheses.having(~pool.angles_only)
        shares = (self._radar, wanted & ~optical), (self._optical, wanted & optical)
        return [(generator, np.flatnonzero(theirs)) for generator, theirs in shares if theirs.any()]

    def _extended(self, pool: Pool, parents: Hypotheses, keys: Floats, first_row: int) -> _Trials:
        """Each hypothesis that has room, with one more row from `first_row` on (eqs. 2 and 3).

        A row with an orbit of its own goes through the radar gate, and any other the optical one.
        """
        own, found = pool.has_orbit[first_row:], []
        if not (parents.sizes < MAX_MEMBERS).any() or not len(own):
            return _Trials.of(Seeds.none())
        if own.any():
            found.append(self._radar.extensions(pool, parents, keys, first_row))
        if not own.all():
            found.append(self._optical.extensions(pool, parents, first_row + np.flatnonzero(~own)))
        return _Trials.extending(parents, Extensions.joined(found))

    def _fitted(self, pool: Pool, trials: _Trials) -> Hypotheses:
        """Fit each set from its best parent, and from the next if that fails (algorithm 2)."""
        hashes = _hashes(trials.members)
        found = [Hypotheses.none()]
        for _ in range(_PARENTS_TRIED):
            if not len(trials):
                break
            # One parent may offer several counts of revolutions: they share its score.
            groups = np.unique(hashes, return_inverse=True)[1]
            best = np.full(len(hashes), -np.inf)
            np.maximum.at(best, groups, trials.parent_score)
            now = trials.parent_score == best[groups]
            born = self.scored(pool, trials[now])
            found.append(_distinct(born[np.isfinite(born.score)]))
            again = ~now & ~contains(_hashes(found[-1].members), hashes)
            trials, hashes = trials[again], hashes[again]
        return Hypotheses.joined(found)

    def _worth_keeping(self, hypotheses: Hypotheses, leaders: "_Leaders") -> Bools:
        """Whether each hypothesis is among the best of its size for one of its tracklets.

        A tracklet whose best hypothesis is much larger keeps no small ones. Otherwise an object
        that waits for promotion would fill the tree with every subset of its tracklets.
        """
        which, rows = hypotheses.memberships()
        sizes, scores = hypotheses.sizes[which], hypotheses.score[which]
        best = among_best(
            rows * MAX_MEMBERS + sizes - 1, scores, self.settings.hypotheses_per_tracklet
        )
        trailing = (sizes + _LAG < leaders.sizes[rows]) & (
            scores + _SCORE_LAG < leaders.scores[rows]
        )
        wanted = best & ~trailing
        kept = np.zeros(len(hypotheses), np.bool_)
        kept[which[wanted]] = True
        return kept


def _within_budget(trials: _Trials, budget: int) -> tuple[_Trials, int]:
    """The trials that a budget pays for, and their cost.

    Every row's likeliest trial of each size comes before any row's second. So a crowd uses up only
    what the clear tracklets leave. A set that several parents offer is paid for once.
    """
    places = ranks(trials.added * (MAX_MEMBERS + 1) + trials.sizes, trials.promise)
    order = np.lexsort((-trials.promise, -trials.sizes, places))
    hashes = _hashes(trials.members)
    distinct = order[np.sort(np.unique(hashes[order], return_index=True)[1])]
    paid = distinct[np.cumsum(trials.sizes[distinct]) <= budget]
    note_exhausted("hypothesis_fits", len(distinct) - len(paid))
    return trials[contains(hashes[paid], hashes)], int(trials.sizes[paid].sum())


class _Leaders:
    """For each row, the score and size of the best hypothesis that has it."""

    def __init__(self, rows: int) -> None:
        self.scores, self.sizes = np.full(rows, -np.inf), np.zeros(rows, np.int64)

    def note(self, hypotheses: Hypotheses) -> None:
        which, rows = hypotheses.memberships()
        scores = hypotheses.score[which]
        np.maximum.at(self.scores, rows, scores)
        best = scores == self.scores[rows]
        self.sizes[rows[best]] = hypotheses.sizes[which[best]]


def _hashes(members: Ints) -> Ints:
    """A 64-bit hash of each set. The sum wraps around."""
    return np.asarray(members @ _HASH_FACTORS)


def _distinct(hypotheses: Hypotheses) -> Hypotheses:
    """Keep the best of the fits that have the same members and converged to the same orbit."""
    hashes, motion = _hashes(hypotheses.members), hypotheses.elements[:, 0]
    order = np.lexsort((motion, hashes))
    # Within this, osculating mean motions at different epochs may be those of one orbit.
    close = 3.0 * np.sqrt(hypotheses.covariance[order, 0, 0]) + 1e-4 * motion[order]
    apart = (np.diff(hashes[order]) != 0) | (np.diff(motion[order]) > close[1:])
    orbits = np.zeros_like(order)
    orbits[order[1:]] = np.cumsum(apart)
    return hypotheses[ranks(orbits, hypotheses.score) == 0]
