"""Sets of tracklets that one object may have made, as columns (Pastor et al., 2022, §2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.columns import Columns
from skyledger.model.orbit import STATE_SIZE

MAX_MEMBERS = 12
"""Tracklets in one hypothesis. The object that it founds collects any others by correlation."""


@dataclass(frozen=True)
class Seeds(Columns):
    """Sets of tracklets that one object may have made, each with an orbit to start a fit from."""

    members: Ints
    """Shape (M, MAX_MEMBERS): rows of the pool, ascending, padded with -1."""
    tt_s: Floats
    elements: Floats
    """Osculating at `tt_s`, as in `Estimate`. They fix the count of revolutions."""

    @cached_property
    def sizes(self) -> Ints:
        counts: Ints = np.einsum("ni->n", (self.members >= 0).view(np.int8)).astype(np.int64)
        return counts

    def having(self, flagged: Bools) -> Bools:
        """Whether each set contains a row of the pool that is flagged."""
        found = np.zeros(len(self), np.bool_)
        if flagged.any():
            places = np.flatnonzero(np.append(flagged, False).take(self.members))
            found[places // MAX_MEMBERS] = True
        return found

    def memberships(self) -> tuple[Ints, Ints]:
        """For each member of each set in turn, the set's number and the member's row."""
        places = np.flatnonzero(self.members >= 0)
        return places // MAX_MEMBERS, self.members.take(places)

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty((0, MAX_MEMBERS), np.int64), np.empty(0), np.empty((0, STATE_SIZE)))


@dataclass(frozen=True)
class Hypotheses(Seeds):
    """Seeds after least squares. One set of tracklets may have several distinct orbits."""

    covariance: Floats
    chi_squared: Floats
    """Of all normal points and of the priors, allowing for the errors of the dynamics."""
    log_volume: Floats
    """As in `Fits`."""
    score: Floats
    """The log of the odds that one object made all the tracklets, against one object each."""

    @classmethod
    def none(cls) -> Self:
        seeds, covariance = Seeds.none(), np.empty((0, STATE_SIZE, STATE_SIZE))
        column = np.empty(0)
        return cls(seeds.members, column, seeds.elements, covariance, column, column, column)


@dataclass(frozen=True)
class Extensions(Columns):
    """Hypotheses, each with one more tracklet that passed its gates."""

    parents: Ints
    rows: Ints
    elements: Floats
    """Where to start the fit, at the parent's epoch."""
    log_likelihood: Floats
    """Of the tracklet under the parent's orbit, to within a constant for each tracklet."""


def members_of(rows: Ints) -> Ints:
    """`Seeds.members` from rows (M, k) in any order, where -1 stands for none."""
    last = np.iinfo(np.int64).max
    members = np.full((len(rows), max(MAX_MEMBERS, rows.shape[1])), last)
    members[:, : rows.shape[1]] = np.where(rows < 0, last, rows)
    members.sort(axis=1)
    return np.where(members == last, -1, members)[:, :MAX_MEMBERS].copy()


def contains(known: Ints, values: Ints) -> Bools:
    """Like ``np.isin(values, known)``, which takes ten times as long on short arrays."""
    known = np.sort(known)
    found: Bools = known.searchsorted(values, "right") > known.searchsorted(values)
    return found


def among_best(groups: Ints, merit: Floats, most: int) -> Bools:
    """``ranks(groups, merit) < most``, sorting only the groups that have more. None is negative."""
    best: Bools = np.bincount(groups)[groups] <= most
    if len(crowded := np.flatnonzero(~best)):
        best[crowded] = ranks(groups[crowded], merit[crowded]) < most
    return best


def ranks(groups: Ints, merit: Floats) -> Ints:
    """Each entry's place within its group, from 0 for the highest merit; ties go by position."""
    order = np.lexsort((-merit, groups))
    ordered = groups[order]
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return places
