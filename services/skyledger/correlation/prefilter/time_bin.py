"""The catalogue during two hours, as mean ellipses grouped by shell and plane."""

import numpy as np

from skyledger.astro.constants import EARTH_RADIUS_KM
from skyledger.astro.frames import gcrf_from_teme
from skyledger.astro.lanes import WIDTH
from skyledger.astro.vectors import norm, plus, vector_at
from skyledger.compiled import in_parallel, kernel
from skyledger.correlation.prefilter import ellipses as column
from skyledger.correlation.prefilter import gates
from skyledger.correlation.prefilter.ellipses import BOUNDS_WIDTH, ELLIPSE_WIDTH
from skyledger.correlation.prefilter.gates import GROUP_SIZE
from skyledger.model import attributable as at
from skyledger.model.arrays import Floats, Ints

_INCLINATION_BAND_RAD = 0.06
_SLOW_SWEEP, _LATITUDE_BAND = 1.0, 0.4
_MOST_UNGROUPED = 500
_TRACKLETS_PER_TASK, _SPARE_ROOM = 16, 10_000
_SUMMARY_VECTORS = slice(at.AT_SITE, at.AT_DIRECTION_RATE + 3)


class TimeBin:
    """Objects are identified by their slots, which are rows of the index's table."""

    def __init__(self, middle_tt_s: float, burn_km_s: float) -> None:
        self.middle_tt_s = middle_tt_s
        self._burn_km_s = burn_km_s
        self._of_date = gcrf_from_teme(middle_tt_s)[0]  # row vectors, from GCRF
        self._orbits = _empty_orbits(0, 0, np.empty((0, ELLIPSE_WIDTH)))
        self._place_of = np.empty(0, np.int64)  # by slot, in `Orbits.members`; -1 if it has none
        self._next_place = 0

    def place(
        self, slots: Ints, states_gcrf: Floats, tt_s: Floats, age_s: Floats, reach: Floats
    ) -> None:
        """Add or move objects. A NaN state removes one.

        `age_s` is the time from an object's epoch to the middle of the bin, and `reach` is
        how far its own uncertainty could take it along and across its track, in rad, then the
        Δv in km/s that it could have gained by switching on a steady thrust.
        """
        if (more := slots.max() + 1 - len(self._place_of)) > 0:
            longer = np.vstack([self._orbits.ellipses, np.full((more, ELLIPSE_WIDTH), np.nan)])
            self._orbits = self._orbits._replace(ellipses=longer)
            self._place_of = np.append(self._place_of, np.full(more, -1))
        states = (states_gcrf.reshape(-1, 3) @ self._of_date).reshape(-1, 6)
        ellipses, elapsed_s = np.empty((len(slots), ELLIPSE_WIDTH)), self.middle_tt_s - tt_s
        column.write_ellipses(states, elapsed_s, age_s, reach, self._burn_km_s, ellipses)
        self._orbits.ellipses[slots] = ellipses
        new = slots[(self._place_of[slots] < 0) & np.isfinite(ellipses.sum(axis=1))]
        if self._next_place + len(new) > len(self._orbits.members):
            self._regroup()
        else:
            self._place_of[new] = self._next_place + np.arange(len(new))
            self._next_place += len(new)
            _enter(slots, self._place_of, _bounds(ellipses), self._orbits)

    def candidates(self, summaries: Floats, tt_s: Floats, with_burn: bool) -> tuple[Ints, Ints]:
        """Rows of tracklets, ascending, each with a slot as `gates.write_candidates` gives it.

        A tracklet's best slots come first.
        """
        of_date, offsets_s = summaries.copy(), tt_s - self.middle_tt_s
        turned = summaries[:, _SUMMARY_VECTORS].reshape(-1, 3) @ self._of_date
        of_date[:, _SUMMARY_VECTORS] = turned.reshape(len(tt_s), -1)
        orbits = self._orbits._replace(members=self._orbits.members[: self._next_place])

        def work(first: int, stop: int) -> Ints:
            pairs, found = [], np.empty(len(orbits.members) + _SPARE_ROOM, np.int64)
            costs, ends = np.empty(len(found)), np.zeros(1 + stop - first, np.int64)
            while first < stop:
                given = of_date[first:stop], offsets_s[first:stop]
                done = gates.write_candidates(*given, with_burn, orbits, found, costs, ends[1:])
                rows = np.repeat(first + np.arange(done), np.diff(ends[: done + 1]))
                order = np.lexsort((found[: len(rows)], costs[: len(rows)], rows))
                pairs.append(np.array([rows, found[order]]))
                first += done
            return np.hstack(pairs)

        chunk = _TRACKLETS_PER_TASK if orbits.group_count else len(tt_s)
        rows, slots = np.hstack(in_parallel(work, len(tt_s), chunk))
        return rows, slots

    def _regroup(self) -> None:
        """A group is of one shell, and of neighbours: in plane, or if they are slow, in place."""
        ellipses = self._orbits.ellipses
        slots = np.flatnonzero(np.isfinite(ellipses.sum(axis=1)))
        bounds = _bounds(ellipses[slots])
        self._place_of[:] = -1
        if len(slots) <= _MOST_UNGROUPED:
            self._orbits = _empty_orbits(0, min(2 * len(slots), _MOST_UNGROUPED), ellipses)
            self._place_of[slots], self._next_place = np.arange(len(slots)), len(slots)
        else:
            cell, around = _cells(bounds)
            order = np.argsort(cell * 8.0 + around)
            rank = (np.arange(len(order)) - np.searchsorted(cell[order], cell[order])) % GROUP_SIZE
            first = np.append(np.flatnonzero(rank == 0), len(order))
            self._orbits = _empty_orbits(len(first) - 1, _MOST_UNGROUPED, ellipses)
            self._place_of[slots[order]] = GROUP_SIZE * (np.cumsum(rank == 0) - 1) + rank
            self._next_place = GROUP_SIZE * self._orbits.group_count
            # Each group's bounds grow from those of its middle member.
            middles = bounds[order[(first[:-1] + first[1:]) // 2]]
            middles[:, column.STEADY_RAD_S] = 0.0
            block, lane = np.divmod(np.arange(len(middles)), WIDTH)
            self._orbits.groups[block, :, lane] = middles
        _enter(slots, self._place_of, bounds, self._orbits)


def _cells(bounds: Floats) -> tuple[Ints, Floats]:
    """Each object's shell and band as one number, and its angle around that band."""
    heights_km = bounds[:, [column.NEAREST_KM, column.FARTHEST_KM]] - EARTH_RADIUS_KM
    shells = np.log2(np.maximum(heights_km, 1.0) / 400).astype(np.int64) + 16
    slow = bounds[:, column.SWEEP] < _SLOW_SWEEP
    x, y, z = bounds[:, column.TOWARDS : column.TOWARDS + 3].T
    pole_x, pole_y, pole_z = bounds[:, column.NORMAL : column.NORMAL + 3].T
    inclination = np.arccos(pole_z.clip(-1, 1))
    band = np.where(slow, 60 + z / _LATITUDE_BAND, inclination / _INCLINATION_BAND_RAD)
    cell = (shells[:, 0] * 64 + shells[:, 1]) * 64 + band.astype(np.int64)
    return cell, np.arctan2(np.where(slow, y, pole_x), np.where(slow, x, -pole_y)) % (2 * np.pi)


def _bounds(ellipses: Floats) -> Floats:
    bounds = np.empty((len(ellipses), BOUNDS_WIDTH))
    column.write_bounds(ellipses, bounds)
    return bounds


def _empty_orbits(group_count: int, ungrouped: int, ellipses: Floats) -> gates.Orbits:
    places = GROUP_SIZE * group_count + ungrouped
    groups, bounds = (
        np.full((-(-count // WIDTH), BOUNDS_WIDTH, WIDTH), np.nan)
        for count in (group_count, places)
    )
    return gates.Orbits(group_count, groups, np.full(places, -1), bounds, ellipses)


@kernel
def _enter(slots: Ints, place_of: Ints, bounds: Floats, orbits: gates.Orbits) -> None:
    """Put each object's bounds in its place, if it has one, and make its group hold them."""
    for row in range(len(slots)):
        place, own = place_of[slots[row]], bounds[row]
        if place < 0:
            continue
        orbits.members[place] = slots[row]
        for k in range(BOUNDS_WIDTH):
            orbits.bounds[place // WIDTH, k, place % WIDTH] = own[k]
        group = place // GROUP_SIZE
        if group < orbits.group_count and own[column.TILT] > 0.0:
            _widen(orbits.groups[group // WIDTH, :, group % WIDTH], own)


@kernel
def _widen(group: Floats, own: Floats) -> None:
    for axis, chord in ((column.NORMAL, column.TILT), (column.TOWARDS, column.SWEEP)):
        apart = plus(vector_at(own[axis:]), -1.0, (group[axis], group[axis + 1], group[axis + 2]))
        group[chord] = max(group[chord], norm(apart) + own[chord])
    for k in (column.NEAREST_KM, column.SLOWEST_LEVEL):
        group[k] = min(group[k], own[k])
    for k in (column.FARTHEST_KM, column.FASTEST, column.FASTEST_CLIMB):
        group[k] = max(group[k], own[k])
