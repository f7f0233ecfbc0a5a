"""How many of the tracklets from each part of the sky no catalogued object makes, lately.

Tracklets are tallied in three nested cells: the kind of measurement; the regime, by height or by
angular rate; and the region, by orbital plane or by place in the sensor's sky. Each cell's share is
shrunk towards that of the cell around it, and old tracklets fade. So a launch or a break-up soon
makes correlation wary in its own plane, and nowhere else.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, EARTH_ROTATION_RAD_S
from skyledger.compiled import kernel
from skyledger.model import attributable as column
from skyledger.model.arrays import Floats, Ints, stacked
from skyledger.model.attributable import Attributable

_MEMORY_S = 3 * DAY_S  # a tracklet's weight falls by e in this time
_REGION_RAD = math.radians(12.0)
_PRIOR_SHARE = 1 / 30  # about a thousand unknown objects beside the public catalogue
_PRIOR_TRACKLETS = 20.0  # the cell around counts as this many tracklets
_LEAST_SHARE = 0.002  # there is always a first false or unknown tracklet
_GREATEST_SHARE = 0.95
_CROWDED = 0.3  # unknown objects for each known one
_STRAY_TRACKLETS = 2.0  # so many unknown ones in a region make no crowd
_TIME, _UNKNOWN, _TOTAL = range(3)  # the fields of a `Tally`, as columns


class Tally(Struct, frozen=True, array_like=True, gc=False):
    """A cell's tracklets, each with the weight that it has left at `tt_s`."""

    tt_s: float
    unknown: float = 0.0
    total: float = 0.0


class Background(NamedTuple):
    """The prior of an unknown object, for each of some tracklets."""

    cells: Ints
    """Shape (N, 3): the rows of `Tallies` in which it counts, the widest cell first."""
    share: Floats
    """Of the tracklets like it, those that unknown objects make."""
    objects: Floats
    """How many objects like the average catalogued one it takes to make that share."""
    crowd: Floats
    """Where unknown objects abound, as in a launch's plane: how many there are for a known one."""

    def is_crowded(self, number: int) -> bool:
        return self.crowd.item(number) > _CROWDED


class Tallies:
    """The tallies of the cells that one batch touches. `read` gives the stored ones by name."""

    def __init__(self, read: Callable[[list[str]], Mapping[str, Tally]]) -> None:
        self._read = read
        self._rows: dict[str, int] = {}
        self._table = np.empty((0, 3))

    def rows(self, names: Sequence[str]) -> Ints:
        """The rows of these cells. Those that are new here are read."""
        rows = self._rows
        if unread := [name for name in dict.fromkeys(names) if name not in rows]:
            stored, blank = self._read(unread), Tally(-math.inf)
            table = [astuple(stored.get(name, blank)) for name in unread]
            self._table = np.concatenate([self._table, table])
            rows.update(zip(unread, range(len(rows), len(self._table)), strict=True))
        return np.array([rows[name] for name in names], np.int64)

    def background(
        self, cells: Ints, tt_s: Floats, catalogue_size: int, stated_objects: float
    ) -> Background:
        """For tracklets in these cells. The stated number gives way as tracklets come."""
        tallied_tt_s, unknown, total = self._table[cells].T
        left = np.exp(np.minimum(tallied_tt_s - tt_s, 0.0) / _MEMORY_S)
        unknown, total = left * unknown, left * total
        shares = [np.full(len(cells), _PRIOR_SHARE)]
        for own_unknown, own_total in zip(unknown, total, strict=True):
            prior = _PRIOR_TRACKLETS * shares[-1]
            shares.append((own_unknown + prior) / (own_total + _PRIOR_TRACKLETS))
        # A region's tracklets come from few objects, so a lack of unknown ones there proves little.
        share = np.maximum(shares[-2], shares[-1]).clip(_LEAST_SHARE, _GREATEST_SHARE)
        stated = _PRIOR_TRACKLETS / (total[0] + _PRIOR_TRACKLETS)
        learnt = catalogue_size * share / (1 - share)
        crowd = np.maximum(unknown[-1] - _STRAY_TRACKLETS, 0.0)
        crowd /= total[-1] - unknown[-1] + _STRAY_TRACKLETS
        return Background(cells, share, stated * stated_objects + (1 - stated) * learnt, crowd)

    def count(self, cells: Ints, tracklets: Floats) -> dict[str, Tally]:
        """Add tracklets to their cells, and return the tallies that change.

        Each tracklet has the columns of a `Tally`. One that is decided again adds 0 to the total.
        """
        _count(cells, tracklets, self._table)
        names, touched = list(self._rows), np.unique(cells)
        changed = map(Tally, *self._table[touched].T.tolist())
        return {names[row]: tally for row, tally in zip(touched.tolist(), changed, strict=True)}


@kernel
def _count(cells: Ints, tracklets: Floats, table: Floats) -> None:
    for n in range(len(cells)):
        tt_s = tracklets[n, _TIME]
        for level in range(cells.shape[1]):
            row = cells[n, level]
            now_tt_s = max(table[row, _TIME], tt_s)
            left = math.exp((table[row, _TIME] - now_tt_s) / _MEMORY_S)
            weight = math.exp((tt_s - now_tt_s) / _MEMORY_S)
            total = left * table[row, _TOTAL] + weight * tracklets[n, _TOTAL]
            unknown = left * table[row, _UNKNOWN] + weight * tracklets[n, _UNKNOWN]
            table[row, _TIME], table[row, _TOTAL] = now_tt_s, total
            table[row, _UNKNOWN] = min(max(unknown, 0.0), total)


def cell_names(tracklets: Sequence[Attributable]) -> list[str]:
    """Three for each tracklet, the widest cell first."""
    summary: Any = stacked([tracklet.summary for tracklet in tracklets], column.SUMMARY_WIDTH).T
    site, direction, turning = (
        summary[at : at + 3]
        for at in (column.AT_SITE, column.AT_DIRECTION, column.AT_DIRECTION_RATE)
    )
    range_km = summary[column.AT_RANGE_KM]
    position, pole = np.array(column.position_and_pole(summary))
    has_orbit = np.isfinite(range_km + summary[column.AT_RANGE_RATE_KM_S] + turning[0])
    has_angles = np.isfinite(direction[0])

    height_km = np.linalg.norm(position, axis=0) - EARTH_RADIUS_KM
    rate = np.linalg.norm(turning, axis=0) / EARTH_ROTATION_RAD_S
    scale = np.where(has_orbit, height_km**2, np.where(has_angles, rate, range_km))
    log_scale: Floats = np.log2(np.where(scale > 0, scale, np.nan))
    octaves = _labels(log_scale.round(), missing="")

    x, y, z = np.where(has_orbit, pole, direction)
    meridian_rad = np.where(has_orbit, 0.0, np.arctan2(site[1], site[0]))
    bands = _labels(np.floor(np.arctan2(z, np.hypot(x, y)) / _REGION_RAD), missing="nan")
    longitude_rad = (np.arctan2(y, x) - meridian_rad) % math.tau
    sectors = _labels(np.floor(longitude_rad / _REGION_RAD), missing="nan")

    names: list[str] = []
    kinds = np.where(has_orbit, "orbit", np.where(has_angles, "angles", "range")).tolist()
    for tracklet, kind, octave, band, sector in zip(
        tracklets, kinds, octaves, bands, sectors, strict=True
    ):
        sky = "" if kind == "orbit" else f"{tracklet.sensor_id}/"
        names += kind, f"{kind}/{octave}", f"{kind}/{octave}/{sky}{band}/{sector}"
    return names


def _labels(whole_numbers: Floats, missing: str) -> list[str]:
    return [f"{int(n)}" if math.isfinite(n) else missing for n in whole_numbers.tolist()]
