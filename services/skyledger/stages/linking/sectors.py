"""Dividing the UCTs by inclination, so that several workers can link at once.

Each sector has a tree of its own. A UCT begins hypotheses only in its *home* sector, but it is a
*guest* in any other that its object's tracks could reach. So whichever sector gets an object's
latest track has all the earlier ones too, and no object is missed at a boundary. If two sectors
propose it, promotion finds that the second set's tracklets are taken, or knows the orbit.
"""

import math
from bisect import bisect
from itertools import pairwise

from skyledger.model import attributable as column
from skyledger.model.attributable import Attributable
from skyledger.store.linking_tables import SECTOR_COUNT
from skyledger.store.mirror import Follower, Mirror

GENERAL = 0
"""Home to the UCTs that do not show their plane, and host to all the others."""
_EDGES_DEG = (-math.inf, 60.0, 78.0, 92.0, math.inf)  # between the commonest inclinations
_VAGUEST_DEG = 1.5  # the largest sigma of inclination outside the general sector
_REACH_SIGMAS = 4.0


class Sectors:
    """The UCTs of each sector, guests included. Unless `divided`, the general one has them all."""

    def __init__(self, ucts: Mirror[Attributable], divided: bool) -> None:
        self.count = SECTOR_COUNT if divided else 1
        self._follower = Follower(ucts)
        self._homes: dict[str, int] = {}
        self._members: list[dict[str, Attributable]] = [{} for _ in range(self.count)]

    @property
    def version(self) -> int:
        return self._follower.mirror.version

    def refresh(self) -> None:
        changed, ucts = self._follower.advance(), self._follower.mirror.rows
        self._members[GENERAL] = ucts
        if self.count == 1:
            return
        for key in [*self._homes, *ucts] if changed is None else changed:
            self._homes.pop(key, None)
            for members in self._members[1:]:
                members.pop(key, None)
            if key in ucts:
                self._homes[key], hosts = _place(ucts[key])
                for sector in hosts:
                    self._members[sector][key] = ucts[key]

    def members(self, sector: int) -> dict[str, Attributable]:
        return self._members[sector]

    def home(self, key: str) -> int:
        return self._homes.get(key, GENERAL)


def _place(uct: Attributable) -> tuple[int, list[int]]:
    """Its home, and the sectors of inclination that hold it."""
    inclination_deg, sigma_deg = _inclination_deg(uct)
    if not sigma_deg < _VAGUEST_DEG:
        return GENERAL, list(range(1, SECTOR_COUNT))
    reach_deg = _REACH_SIGMAS * math.hypot(sigma_deg, _VAGUEST_DEG)
    hosts = [
        sector
        for sector, (low, high) in enumerate(pairwise(_EDGES_DEG), 1)
        if low - reach_deg < inclination_deg < high + reach_deg
    ]
    return bisect(_EDGES_DEG, inclination_deg), hosts


def _inclination_deg(uct: Attributable) -> tuple[float, float]:
    """With a bound on its sigma; NaN unless the track measures a whole state."""
    position, pole = column.position_and_pole(uct.summary.tolist())
    range_km, rate_sigma = uct.summary[[column.AT_RANGE_KM, column.AT_SIGMA_ANGLE_RATE]].tolist()
    sigma_rad = range_km * rate_sigma * math.hypot(*position) / (math.hypot(*pole) or math.nan)
    return math.degrees(math.atan2(math.hypot(*pole[:2]), pole[2])), math.degrees(sigma_rad)
