"""How often an object manoeuvres, and how hard, learnt from its own record and its fleet's.

A record holds the days for which the object was watched, then the expected count of each of the
filter's `JUMPS`. Both fade with time. Each rate is the mean of its gamma-Poisson posterior, whose
prior is the fleet's rate, or else `burns_per_day`.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from skyledger.astro.constants import DAY_S
from skyledger.compiled import kernel
from skyledger.estimation.filter.modes import JUMP_SHARES, JUMPS
from skyledger.model.arrays import Bools, Floats, Ints, stacked
from skyledger.model.catalogue import Entry

RECORD_WIDTH = 1 + int(JUMPS.sum())
_JUMP_MODES = np.flatnonzero(JUMPS)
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


@lru_cache(maxsize=100_000)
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
    rates = JUMP_SHARES[np.full(len(records), low, np.int64)]
    learnt = np.zeros(rates.shape)
    _write_rates(np.ascontiguousarray(records), of_fleet, float(burns_per_day), rates, learnt)
    return rates, learnt


@kernel
def _write_rates(
    records: Floats, of_fleet: Floats, burns_per_day: float, rates: Floats, learnt: Floats
) -> None:
    """`rates` come as each manoeuvre's share. The fleet's record updates them, then its own."""
    for row in range(len(records)):
        own, fleet = records[row], of_fleet[row]
        own_count = fleet_count = all_shares = 0.0
        for j in range(1, RECORD_WIDTH):
            own_count += own[j]
            fleet_count += fleet[j]
            all_shares += rates[row, j - 1]
        for j in range(1, RECORD_WIDTH):
            share, usual = rates[row, j - 1] / all_shares, burns_per_day * rates[row, j - 1]
            rate, seen = _posterior(fleet, j, fleet_count, share, usual, 0.0, _FLEET_PRIOR_DAYS)
            rate, seen = _posterior(
                own, j, own_count, share, rate, max(seen - usual, 0.0), _PRIOR_DAYS
            )
            rates[row, j - 1], learnt[row, j - 1] = rate, seen


@kernel
def _posterior(
    record: Floats, j: int, total: float, share: float, rate: float, learnt: float, days: float
) -> tuple[float, float]:
    """For entry j of a record with `total` manoeuvres, after a prior that counts as `days`."""
    count = (1 - _SHARED) * record[j] + _SHARED * total * share
    certain = record[j] * (1 - _CHANCE_COUNT / total) if total > _CHANCE_COUNT else 0.0
    per_day = 1.0 / (days + record[0])
    return (days * rate + count) * per_day, (days * learnt + certain) * per_day


@kernel
def write_next_record(record: Floats, watched_s: float, probabilities: Floats) -> None:
    """In place, after a gap in which each mode has this probability."""
    kept = math.exp(-watched_s / _MEMORY_S)
    record[0] = kept * record[0] + watched_s / DAY_S
    for j in range(1, RECORD_WIDTH):
        record[j] = kept * record[j] + probabilities[_JUMP_MODES[j - 1]]
