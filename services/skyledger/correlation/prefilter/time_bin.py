"""The catalogue during two hours, as mean ellipses grouped by shell and plane."""

from functools import lru_cache

import numpy as np

from skyledger.astro.constants import EARTH_RADIUS_KM
from skyledger.astro.frames import gcrf_from_teme
from skyledger.astro.lanes import WIDTH
from skyledger.astro.vectors import norm, plus, vector_at
from skyledger.compiled import in_parallel, kernel
from skyledger.correlation.prefilter import ellipses as column
from skyledger.correlation.prefilter import gates
from skyledger.correlation.prefilter.ellipses import BOUNDS_WIDTH, ELLIPSE_WIDTH
from skyledger.correlation.prefilter.gates import GROUP_SIZE, PAIR_WIDTH
from skyledger.model.arrays import Floats, Ints

_INCLINATION_BAND_RAD = 0.06
_SLOW_SWEEP, _LATITUDE_BAND = 1.0, 0.4
_MOST_UNGROUPED = 500
_OBJECTS_PER_TASK = 2000
_PAIRS_PER_TASK, _FEWEST_TRACKLETS_PER_TASK = 400_000, 16  # pairs before any gate
_SPARE_ROOM = 2000  # pairs, beyond those that one tracklet could need


class TimeBin:
    """Objects are identified by their slots, and given as the rows of `write_ellipses`."""

    _orbits: gates.Orbits
    _place_of: Ints  # by slot, in `Orbits.members`; -1 if it has none
    _next_place: int

    def __init__(self, middle_tt_s: float, burn_km_s: float, rows: Floats) -> None:
        """`rows` has one for every slot."""
        self._middle_tt_s = middle_tt_s
        self._burn_km_s = burn_km_s
        self._of_date = _teme_from_gcrf(middle_tt_s)
        self._group(*self._ellipses_and_bounds(rows))

    def place(self, slots: Ints, rows: Floats) -> None:
        """Add or move objects, whose slots ascend. A NaN state removes one."""
        if (more := slots[-1] + 1 - len(self._place_of)) > 0:
            longer = np.vstack([self._orbits.ellipses, np.full((more, ELLIPSE_WIDTH), np.nan)])
            self._orbits = self._orbits._replace(ellipses=longer)
            self._place_of = np.append(self._place_of, np.full(more, -1))
        ellipses, bounds = self._ellipses_and_bounds(rows)
        self._orbits.ellipses[slots] = ellipses
        new = slots[(self._place_of[slots] < 0) & np.isfinite(ellipses[:, column.AXIS])]
        if self._next_place + len(new) > len(self._orbits.members):
            bounds = np.empty((len(self._place_of), BOUNDS_WIDTH))
            column.write_bounds(self._orbits.ellipses, bounds)
            self._group(self._orbits.ellipses, bounds)
        else:
            self._place_of[new] = self._next_place + np.arange(len(new))
            self._next_place += len(new)
            _enter(slots, self._place_of, bounds, self._orbits)

    def candidates(
        self, summaries: Floats, offsets_s: Floats, rows: Ints, with_burn: bool
    ) -> list[Floats]:
        """Arrays of the pairs of `gates.write_candidates`, for the tracklets in `rows`."""
        group_count, groups, members, bounds, ellipses = self._orbits
        orbits = gates.Orbits(group_count, groups, members[: self._next_place], bounds, ellipses)

        def work(first: int, stop: int) -> list[Floats]:
            found, pairs = [], np.empty((len(orbits.members) + _SPARE_ROOM, PAIR_WIDTH))
            while first < stop:
                done, count = gates.write_candidates(
                    summaries, offsets_s, rows[first:stop], self._of_date, with_burn, orbits, pairs
                )
                found.append(pairs[:count].copy())
                first += done
            return found

        chunk = max(_PAIRS_PER_TASK // (self._next_place + 1), _FEWEST_TRACKLETS_PER_TASK)
        return [pairs for found in in_parallel(work, len(rows), chunk) for pairs in found]

    def _ellipses_and_bounds(self, rows: Floats) -> tuple[Floats, Floats]:
        ellipses, bounds = np.empty((len(rows), ELLIPSE_WIDTH)), np.empty((len(rows), BOUNDS_WIDTH))
        given = self._middle_tt_s, self._of_date, self._burn_km_s

        def work(first: int, stop: int) -> None:
            column.write_ellipses(rows[first:stop], *given, ellipses[first:stop])
            column.write_bounds(ellipses[first:stop], bounds[first:stop])

        in_parallel(work, len(rows), _OBJECTS_PER_TASK)
        return ellipses, bounds

    def _group(self, ellipses: Floats, bounds: Floats) -> None:
        """A group is of one shell, and of neighbours: in plane, or if they are slow, in place."""
        every_slot = np.arange(len(ellipses))
        if len(ellipses) <= _MOST_UNGROUPED:
            self._orbits = _empty_orbits(0, min(2 * len(ellipses), _MOST_UNGROUPED), ellipses)
            self._place_of, self._next_place = every_slot, len(ellipses)
        else:
            slots = np.flatnonzero(np.isfinite(ellipses[:, column.AXIS]))
            cell, around = _cells(bounds.take(slots, axis=0))
            order = np.argsort(cell * 8.0 + around)
            slots, cell = slots[order], cell[order]
            rank = (np.arange(len(slots)) - np.searchsorted(cell, cell)) % GROUP_SIZE
            first = np.append(np.flatnonzero(rank == 0), len(slots))
            self._orbits = _empty_orbits(len(first) - 1, _MOST_UNGROUPED, ellipses)
            self._place_of = np.full(len(ellipses), -1)
            self._place_of[slots] = GROUP_SIZE * (np.cumsum(rank == 0) - 1) + rank
            self._next_place = GROUP_SIZE * self._orbits.group_count
            # Each group's bounds grow from those of its middle member.
            middles = bounds[slots[(first[:-1] + first[1:]) // 2]]
            middles[:, column.STEADY_RAD_S] = 0.0
            block, lane = np.divmod(np.arange(len(middles)), WIDTH)
            self._orbits.groups[block, :, lane] = middles
        _enter(every_slot, self._place_of, bounds, self._orbits)


@lru_cache(maxsize=1000)
def _teme_from_gcrf(tt_s: float) -> Floats:
    """The matrix, by rows."""
    return gcrf_from_teme(tt_s).transpose(0, 2, 1).flatten()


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
    return cell, np.arctan2(np.where(slow, y, pole_x), np.where(slow, x, -pole_y)) + np.pi


def _empty_orbits(group_count: int, ungrouped: int, ellipses: Floats) -> gates.Orbits:
    places = GROUP_SIZE * group_count + ungrouped
    groups = np.full((-(-group_count // WIDTH), BOUNDS_WIDTH, WIDTH), np.nan)
    bounds = np.full((-(-places // WIDTH), BOUNDS_WIDTH, WIDTH), np.nan)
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
