"""How many of the tracklets from each part of the sky no catalogued object makes, lately.

Tracklets are tallied in three nested cells: the kind of measurement; the regime, by height or by
angular rate; and the region, by orbital plane or by place in the sensor's sky. Each cell's share is
shrunk towards that of the cell around it, and old tracklets fade. So a launch or a break-up soon
makes correlation wary in its own plane, and nowhere else.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, EARTH_ROTATION_RAD_S
from skyledger.model import attributable as column
from skyledger.model.attributable import Attributable

_MEMORY_S = 3 * DAY_S  # a tracklet's weight falls by e in this time
_REGION_RAD = math.radians(12.0)
_PRIOR_SHARE = 1 / 30  # about a thousand unknown objects beside the public catalogue
_PRIOR_TRACKLETS = 20.0  # the cell around counts as this many tracklets
_LEAST_SHARE = 0.002  # there is always a first false or unknown tracklet
_GREATEST_SHARE = 0.95
_CROWDED = 0.3  # unknown objects for each known one
_STRAY_TRACKLETS = 2.0  # so many unknown ones in a region make no crowd


class Tally(Struct, frozen=True, array_like=True, gc=False):
    """A cell's tracklets, each with the weight that it has left at `tt_s`."""

    tt_s: float
    unknown: float = 0.0
    total: float = 0.0

    def at(self, tt_s: float) -> "Tally":
        if tt_s <= self.tt_s:
            return self
        left = math.exp((self.tt_s - tt_s) / _MEMORY_S)
        return Tally(tt_s, left * self.unknown, left * self.total)

    def plus(self, tt_s: float, unknown: float, total: float) -> "Tally":
        """With a tracklet of that time. One that is decided again adds nothing to the total."""
        now = self.at(tt_s)
        weight = math.exp((tt_s - now.tt_s) / _MEMORY_S)
        total = now.total + weight * total
        return Tally(now.tt_s, min(max(now.unknown + weight * unknown, 0.0), total), total)


class Background(NamedTuple):
    """The prior of an unknown object, for one tracklet."""

    share: float
    """Of the tracklets like it, those that unknown objects make."""
    objects: float
    """How many objects like the average catalogued one it takes to make that share."""
    crowd: float = 0.0
    """Where unknown objects abound, as in a launch's plane: how many there are for a known one."""

    @property
    def is_crowded(self) -> bool:
        return self.crowd > _CROWDED


def background(
    tallies: Sequence[Tally], tt_s: float, catalogue_size: int, stated_objects: float
) -> Background:
    """From the tallies of a tracklet's `cells`. The stated number gives way as tracklets come."""
    present = [tally.at(tt_s) for tally in tallies]
    shares = [_PRIOR_SHARE]
    for tally in present:
        prior = _PRIOR_TRACKLETS * shares[-1]
        shares.append((tally.unknown + prior) / (tally.total + _PRIOR_TRACKLETS))
    # A region's tracklets come from few objects, so a lack of unknown ones there proves little.
    share = min(max(*shares[-2:], _LEAST_SHARE), _GREATEST_SHARE)
    stated = _PRIOR_TRACKLETS / (present[0].total + _PRIOR_TRACKLETS)
    learnt = catalogue_size * share / (1 - share)
    region = present[-1]
    crowd = max(region.unknown - _STRAY_TRACKLETS, 0.0)
    crowd /= region.total - region.unknown + _STRAY_TRACKLETS
    return Background(share, stated * stated_objects + (1 - stated) * learnt, crowd)


def cells(tracklet: Attributable) -> tuple[str, str, str]:
    """The names of a tracklet's three cells, the widest first."""
    summary = tracklet.summary.tolist()
    site, direction, turning = (
        summary[at : at + 3]
        for at in (column.AT_SITE, column.AT_DIRECTION, column.AT_DIRECTION_RATE)
    )
    range_km = summary[column.AT_RANGE_KM]
    if math.isfinite(range_km + summary[column.AT_RANGE_RATE_KM_S] + turning[0]):
        position, pole = column.position_and_pole(summary)
        kind, scale = "orbit", (math.hypot(*position) - EARTH_RADIUS_KM) ** 2
        region = _patch(pole, 0.0)
    else:
        kind = "angles" if math.isfinite(direction[0]) else "range"
        scale = math.hypot(*turning) / EARTH_ROTATION_RAD_S if kind == "angles" else range_km
        region = f"{tracklet.sensor_id}/{_patch(direction, math.atan2(site[1], site[0]))}"
    regime = f"{kind}/{round(math.log2(scale)) if scale > 0 else ''}"
    return kind, regime, f"{regime}/{region}"


def _patch(vector: Sequence[float], meridian_rad: float) -> str:
    x, y, z = vector
    longitude = (math.atan2(y, x) - meridian_rad) % math.tau
    return f"{math.atan2(z, math.hypot(x, y)) // _REGION_RAD:.0f}/{longitude // _REGION_RAD:.0f}"
