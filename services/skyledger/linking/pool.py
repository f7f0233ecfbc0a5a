"""The uncorrelated tracks (UCTs) that may still be linked, as arrays."""

import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self
from zlib import crc32

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.estimation.batch.initial_orbit import initial_orbits
from skyledger.estimation.batch.least_squares import Fits
from skyledger.linking.crowding import Crowding
from skyledger.linking.mean_orbits import Matcher, MeanOrbits, mean_orbits
from skyledger.linking.population import LOG_CROWDING
from skyledger.model import attributable as column
from skyledger.model.arrays import Bools, Floats, Ints, stacked
from skyledger.model.attributable import Attributable
from skyledger.observations.residuals import Packed, pack

CUSTODY_GAP_S = 0.5 * DAY_S
"""A usual gap between passes. It is safe where the satellites of a train are 140 km apart."""


@dataclass(frozen=True)
class Pool:
    """Rows are in order of arrival. A pool is immutable: its methods return a new one."""

    attributables: list[Attributable]
    ids: list[str]
    """Theirs, in a list that can be searched without a step of Python for each."""
    start_tt_s: Floats
    end_tt_s: Floats
    sensor: Ints
    summary: Floats
    packed: Packed
    initial: Fits
    """Each tracklet's own orbit, if it has one."""
    mean: MeanOrbits
    """The same orbits in mean elements, for gating."""
    crowding: Crowding
    """Each track's neighbours, as far as they have arrived."""

    @classmethod
    def of(cls, attributables: Sequence[Attributable]) -> Self:
        summary = stacked([a.summary for a in attributables], column.SUMMARY_WIDTH)
        initial, packed = initial_orbits(pack(attributables), summary)
        return cls(
            list(attributables),
            [a.tracklet_id for a in attributables],
            np.array([a.start_tt_s for a in attributables]),
            np.array([a.end_tt_s for a in attributables]),
            np.array([crc32(a.sensor_id.encode()) for a in attributables], dtype=np.int64),
            summary,
            packed,
            initial,
            mean_orbits(packed.tt_s, initial.elements, initial.covariance),
            Crowding.none(len(summary)),
        )

    def __len__(self) -> int:
        return len(self.attributables)

    def extended(self, attributables: Sequence[Attributable]) -> Self:
        """With new rows at the end."""
        later = self.of(attributables)
        early, late = self.packed, later.packed
        pool = type(self)(
            self.attributables + later.attributables,
            self.ids + later.ids,
            np.concatenate([self.start_tt_s, later.start_tt_s]),
            np.concatenate([self.end_tt_s, later.end_tt_s]),
            np.concatenate([self.sensor, later.sensor]),
            np.concatenate([self.summary, later.summary]),
            Packed(
                np.concatenate([early.tt_s, late.tt_s]),
                np.concatenate([early.first[:-1], early.first[-1] + late.first]),
                np.concatenate([early.points, late.points]),
                np.concatenate([early.systematic, late.systematic]),
            ),
            Fits.joined([self.initial, later.initial]),
            MeanOrbits.joined([self.mean, later.mean]),
            Crowding.joined([self.crowding, later.crowding]),
        )
        spans = np.column_stack([pool.start_tt_s, pool.end_tt_s])
        tracks = pool.mean, pool.initial.states[:, 0], pool.sensor, spans
        return replace(pool, crowding=pool.crowding.with_neighbours(*tracks, len(self)))

    def __getitem__(self, kept: Bools) -> Self:
        counts, flags, rows = np.diff(self.packed.first), kept.tolist(), np.flatnonzero(kept)
        return type(self)(
            list(compress(self.attributables, flags)),
            list(compress(self.ids, flags)),
            self.start_tt_s[rows],
            self.end_tt_s[rows],
            self.sensor[rows],
            self.summary.take(rows, 0),
            Packed(
                self.tt_s[rows],
                np.concatenate([[0], np.cumsum(counts[rows])]),
                self.packed.points.compress(np.repeat(kept, counts), axis=0),
                self.packed.systematic.take(rows, 0),
            ),
            self.initial[rows],
            self.mean[rows],
            self.crowding[rows],
        )

    @property
    def tt_s(self) -> Floats:
        return self.packed.tt_s

    @cached_property
    def angles_only(self) -> Bools:
        return np.isnan(self.summary[:, column.AT_RANGE_KM])

    @cached_property
    def has_orbit(self) -> Bools:
        return np.isfinite(self.initial.chi_squared)

    @cached_property
    def log_crowding_ratios(self) -> Floats:
        """Of the density of unknown objects about each track's orbit to the general prior."""
        return np.asarray(np.log1p(self.crowding.local_densities / np.exp(LOG_CROWDING)))

    @cached_property
    def safe_gaps_s(self) -> Floats:
        """The longest gap across which each track can be told from its neighbours."""
        return self.crowding.safe_gaps_s(self.mean.elements)

    @cached_property
    def in_tight_train(self) -> Bools:
        """Tracks whose objects could be confused by their next pass. They stay UCTs."""
        return self.safe_gaps_s < CUSTODY_GAP_S

    @cached_property
    def gated_rows(self) -> Ints:
        """The rows that may be linked by comparing their own orbits."""
        return np.flatnonzero(self.has_orbit & ~self.in_tight_train)

    @cached_property
    def matcher(self) -> Matcher:
        """Of `gated_rows`."""
        return Matcher(self.mean, self.gated_rows)

    def within_safe_gap(self, members: Ints, rows: Ints) -> Bools:
        """Whether each row is within a safe gap of some member of its set."""
        safe_s = np.minimum(self.safe_gaps_s[members], self.safe_gaps_s[rows, None])
        near = np.abs(self.tt_s[members] - self.tt_s[rows, None]) <= safe_s
        return np.asarray((near & (members >= 0)).any(axis=1))

    def among(self, tracklet_ids: Collection[str]) -> Bools:
        if not tracklet_ids:
            return np.zeros(len(self), np.bool_)
        return np.fromiter(map(tracklet_ids.__contains__, self.ids), np.bool_, len(self))

    def unchanged_in(self, ucts: Mapping[str, Attributable]) -> Bools:
        """By identity, since a tracklet that was compressed again has kept its name."""
        same = map(operator.is_, map(ucts.get, self.ids), self.attributables)
        return np.fromiter(same, np.bool_, len(self))

    def tracklet_ids(self, members: Ints) -> tuple[str, ...]:
        return tuple(self.ids[row] for row in members.tolist() if row >= 0)

    def visits(self, members: Ints, apart_s: Floats | float) -> Ints:
        """The number of separate visits in each set: members closer than `apart_s` are one."""
        counts, last_tt_s = np.zeros(len(members), np.int64), np.full(len(members), -np.inf)
        for tt_s in np.sort(np.where(members >= 0, self.tt_s[members], np.nan), axis=1).T:
            fresh = tt_s - last_tt_s >= apart_s
            counts += fresh
            last_tt_s = np.where(fresh, tt_s, last_tt_s)
        return counts

    def overlapping(self, ours: Ints, theirs: Ints) -> Bools:
        """`Attributable.overlaps` between the members (M, j) and (M, k), shape (M, j, k)."""
        ours, theirs = ours[:, :, None], theirs[:, None, :]
        together: Bools = (ours >= 0) & (theirs >= 0) & (self.sensor[ours] == self.sensor[theirs])
        together &= self.start_tt_s[ours] <= self.end_tt_s[theirs]
        together &= self.start_tt_s[theirs] <= self.end_tt_s[ours]
        return together

    def clashes(self, members: Ints) -> Bools:
        """Whether a set repeats a tracklet, or has two that overlap."""
        members = members[:, : (members >= 0).any(axis=0).sum()]
        return np.asarray(np.triu(self.overlapping(members, members), 1).any(axis=(1, 2)))
