"""How often an object manoeuvres, and how hard, learnt from its own record and its fleet's.

A record holds the days for which the object was watched, then the expected count of each of the
filter's `JUMPS`. Both fade with time. Each rate is the mean of its gamma-Poisson posterior, whose
prior is the fleet's rate, or else `burns_per_day`.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.estimation.filter.modes import JUMP_SHARES, JUMPS
from skyledger.model.arrays import Bools, Floats, Ints, stacked
from skyledger.model.catalogue import Entry

RECORD_WIDTH = 1 + int(JUMPS.sum())
_BLANK = np.zeros(RECORD_WIDTH)
_PRIOR_DAYS = 8.0  # the prior counts as a record of this length
_FLEET_PRIOR_DAYS = 20.0
_MEMORY_S = 30 * DAY_S
_SHARED = 0.3  # of each manoeuvre counts towards the other kinds: the object is alive
_CHANCE_COUNT = 0.3  # the sum of doubtful manoeuvres that a dead object's record may hold
_SMALLEST_FLEET = 5
_ACTIVE_PER_DAY = 0.1
UNPOWERED = "DEB", "TBA", "OBJECT"
"""The fleets of debris and of unidentified objects, for which no drag is too much."""
UNNAMED_SATELLITES = "unnamed"
_DEAD = re.compile(r"\bDEB\b|\bR/B\b")


@lru_cache(maxsize=100_000)
def fleet_of(name: str | None) -> str:
    """The first word of a listed name, as in STARLINK-1234; empty if there is none.

    All debris and rocket bodies are one fleet. An object that we founded has the fleet None.
    """
    found = name and (_DEAD.search(name.upper()) or re.match("[A-Z]{2,}", name.upper()))
    return found[0].replace("R/B", "DEB") if found else ""


def is_satellite(fleet: str | None) -> bool:
    """Whether the name is one that a working satellite could have."""
    return bool(fleet) and fleet not in UNPOWERED


def of_working(fleet: str | None) -> str | None:
    """The fleet of an object that has shown a thruster. Those without a telling name make one."""
    return fleet if fleet == "DEB" or is_satellite(fleet) else UNNAMED_SATELLITES


def is_unlisted_satellite(entry: Entry) -> bool:
    """Whether we founded it, and it has shown a thruster."""
    return entry.founded and bool(entry.estimate and is_satellite(entry.estimate.fleet))


def records_of(records: Sequence[Floats | None]) -> Floats:
    """Shape (N, 1 + J). A record that was kept for other modes starts afresh."""
    usable = [_BLANK if own is None or len(own) != RECORD_WIDTH else own for own in records]
    return stacked(usable, RECORD_WIDTH)


def fleet_records(records: Floats, fleet: Ints, numbers: Mapping[str, int]) -> dict[str, Floats]:
    """The summed records of each named fleet that is large enough to tell.

    `fleet` has each record's fleet, by its number among `numbers`.
    """
    sizes = np.bincount(fleet, minlength=len(numbers))
    sums = np.column_stack([np.bincount(fleet, column, len(numbers)) for column in records.T])
    large = {name: n for name, n in numbers.items() if name and sizes[n] >= _SMALLEST_FLEET}
    return {name: sums[n] for name, n in sorted(large.items())}


def is_active(fleet: Floats | None) -> bool:
    """Whether a fleet's record shows that its members manoeuvre often."""
    return fleet is not None and bool(
        fleet[1:].sum() > _ACTIVE_PER_DAY * (fleet[0] + _FLEET_PRIOR_DAYS)
    )


def of_fleets(names: Iterable[str | None], fleets: Mapping[str, Floats]) -> Floats:
    """The record of the fleet with each name."""
    return records_of([fleets.get(name or "") for name in names])


def manoeuvre_rates(
    records: Floats,
    of_fleet: Floats,
    burns_per_day: float,
    low: Bools | bool = True,
) -> tuple[Floats, Floats]:
    """The daily rates (N, J), and the part of them that manoeuvres seen so far account for."""
    shares = JUMP_SHARES[np.asarray(low, np.int64)]
    usual = burns_per_day * shares
    rates, learnt = _posterior(of_fleet, shares, usual, 0 * usual, _FLEET_PRIOR_DAYS)
    return _posterior(records, shares, rates, np.maximum(learnt - usual, 0.0), _PRIOR_DAYS)


def _posterior(
    records: Floats, shares: Floats, rates: Floats, learnt: Floats, days: float
) -> tuple[Floats, Floats]:
    total = records[:, 1:].sum(axis=1, keepdims=True)
    counts = (1 - _SHARED) * records[:, 1:] + _SHARED * total * shares / shares.sum(
        axis=-1, keepdims=True
    )
    certain = records[:, 1:] * (1 - _CHANCE_COUNT / np.maximum(total, _CHANCE_COUNT))
    watched = days + records[:, :1]
    return (days * rates + counts) / watched, (days * learnt + certain) / watched


def next_records(records: Floats, watched_s: Floats, probabilities: Floats) -> Floats:
    """After a gap in which each mode has this probability."""
    news = np.column_stack([watched_s / DAY_S, probabilities[:, JUMPS]])
    following: Floats = records * np.exp(-watched_s / _MEMORY_S)[:, None] + news
    return following
