"""Trains of unknown objects, learnt from the tracks that one sensor takes in one pass.

The satellites of a launch share their plane, size and shape, so a track of any of them fits any
other's orbit in five dimensions. Only their places along the track tell them apart. Two kernel
estimates over a track's neighbours j, at angles Δⱼ along it, say how much that is worth:

    objects per radian = Σⱼ N(Δⱼ; w²)        density of orbits = Σⱼ N(Δⱼ; w²) N₅(xⱼ - x; P + Pⱼ)

The second takes the other five elements x too. Each is the greatest over several widths w.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.astro.elements import semi_major_axes_km
from skyledger.estimation.batch.dynamics import THRUST_SCALE_M_S2, may_thrust
from skyledger.linking.mean_orbits import Matcher, MeanOrbits
from skyledger.model.arrays import Floats, Ints
from skyledger.model.columns import Columns
from skyledger.model.orbit import MOTION

_PASS_S, _TRAIN_LASTS_S = 1200.0, 2 * DAY_S
_WIDTHS_RAD = np.array([0.05, 0.5])
_MISS_PROBABILITY = 1e-4  # neighbours beyond this gate add little
_MOST_NEIGHBOURS = 64
_SAME_OBJECT = 0.05  # two pieces of one pass are this near, for each radian travelled between them


@dataclass(frozen=True)
class Crowding(Columns):
    """For each track, what its neighbours show. Sums over them have a column for each width."""

    counts: Floats
    """Of exp(-Δ² / 2w²)."""
    densities: Floats
    """Of orbits, in the units of `population.LOG_CROWDING`."""
    peaks_per_rad: Floats
    """Objects per radian where its train is tightest. Any satellite may be carried there."""
    borrowed: Floats
    """For a track that came alone, the density of orbits that a train had in another pass."""

    @classmethod
    def none(cls, rows: int) -> Self:
        shape = rows, len(_WIDTHS_RAD)
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(rows), np.zeros(rows))

    def with_neighbours(
        self, orbits: MeanOrbits, states: Floats, sensor: Ints, spans: Floats, first_fresh: int
    ) -> Self:
        """Add the pairs that have a row from `first_fresh` on. `spans` holds starts and ends."""
        times = np.sort(orbits.tt_s[first_fresh:])
        after, until = np.searchsorted(times, [orbits.tt_s - _PASS_S, orbits.tt_s + _PASS_S])
        rows = np.flatnonzero(until > after)
        rows = rows[np.isfinite(orbits.keys[rows]).all(axis=1)]
        fresh = rows[rows >= first_fresh]
        if not len(fresh):
            return self
        spread = orbits[fresh].spread_along(_WIDTHS_RAD[-1])
        found = Matcher(orbits, rows).match(spread, _PASS_S, _MISS_PROBABILITY, _MOST_NEIGHBOURS)
        found = replace(found, first=fresh[found.first])
        found = found[(found.second < found.first) & (sensor[found.first] == sensor[found.second])]

        ours, theirs = found.first, found.second
        elapsed_s = orbits.tt_s[theirs] - orbits.tt_s[ours]
        ahead_rad, travelled_rad = _along_track_rad(states[ours], states[theirs], elapsed_s)
        in_turn = (spans[ours, 0] > spans[theirs, 1]) | (spans[theirs, 0] > spans[ours, 1])
        another = ~in_turn | (np.abs(ahead_rad) > _SAME_OBJECT * np.abs(travelled_rad))
        squares = (ahead_rad[:, None] / _WIDTHS_RAD) ** 2
        weights = another[:, None] * np.exp(-0.5 * squares)
        # The match's likelihood holds the widest kernel already.
        in_five = np.exp(found.log_likelihood + 0.5 * squares[:, -1]) * _WIDTHS_RAD[-1]
        counts, densities = self.counts.copy(), self.densities.copy()
        for side in (ours, theirs):
            np.add.at(counts, side, weights)
            np.add.at(densities, side, weights * in_five[:, None] / _WIDTHS_RAD)
        # One neighbour is not yet a train.
        per_rad = _greatest(np.maximum(counts - 1.0, 0.0) / (_WIDTHS_RAD * np.sqrt(2 * np.pi)))
        peaks, near = np.maximum(self.peaks_per_rad, per_rad), squares[:, -1] < 1.0
        for side, other in ((ours, theirs), (theirs, ours)):
            np.maximum.at(peaks, side[near], per_rad[other[near]])
        crowding = type(self)(counts, densities, peaks, self.borrowed)
        alone = counts[fresh, -1] < 1.0
        return crowding._borrowing(orbits, fresh[alone], spread[alone])

    def _borrowing(self, orbits: MeanOrbits, rows: Ints, spread: MeanOrbits) -> Self:
        """A sensor may catch only the end of a train. These rows take the likeliest other pass."""
        trains = np.flatnonzero(self.peaks_per_rad > 0)
        if not len(trains) or not len(rows):
            return self
        matcher = Matcher(orbits, trains)
        found = matcher.match(spread, _TRAIN_LASTS_S, _MISS_PROBABILITY, _MOST_NEIGHBOURS)
        tt_s = orbits.tt_s[found.second]
        likeliest_tt_s = tt_s[np.searchsorted(found.first, found.first)]
        weights = np.exp(found.log_likelihood) * (np.abs(tt_s - likeliest_tt_s) < _PASS_S)
        borrowed = self.borrowed.copy()
        borrowed[rows] = np.bincount(found.first, weights, len(rows))
        return replace(self, borrowed=borrowed)

    @property
    def local_densities(self) -> Floats:
        """Of unknown objects about each track's orbit."""
        return np.asarray(np.maximum(_greatest(self.densities), self.borrowed))

    def safe_gaps_s(self, elements: Floats) -> Floats:
        """For each track, the time in which a change of thrust can reorder its train.

        Thrust f moves a satellite by 3ft²/2 along its track.
        """
        gaps_s, rows = np.full(len(self), np.inf), np.flatnonzero(self.peaks_per_rad > 0)
        rows = rows[may_thrust(elements[rows])]
        spacing_m = 1000 * semi_major_axes_km(elements[rows, MOTION]) / self.peaks_per_rad[rows]
        gaps_s[rows] = np.sqrt(spacing_m / (1.5 * THRUST_SCALE_M_S2))
        return gaps_s


def _greatest(by_width: Floats) -> Floats:
    """Over the widths. Whole columns are compared many times as fast as short rows are reduced."""
    return np.asarray(reduce(np.maximum, by_width.T))


def _along_track_rad(ours: Floats, theirs: Floats, elapsed_s: Floats) -> tuple[Floats, Floats]:
    """How far their state is ahead of ours at one time, and how far ours travels meanwhile.

    This uses positions, which one track measures far better than its mean longitude.
    """
    here, there = ours[:, :3], theirs[:, :3]
    momentum = np.cross(here, ours[:, 3:])
    size = np.linalg.norm(momentum, axis=1)
    sine = (np.cross(here, there) * momentum).sum(axis=1) / size
    radii = np.linalg.norm(here, axis=1) * np.linalg.norm(there, axis=1)
    travelled_rad = size / radii * elapsed_s
    return np.arctan2(sine, (here * there).sum(axis=1)) - travelled_rad, travelled_rad
