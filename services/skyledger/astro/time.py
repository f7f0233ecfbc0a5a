"""Time scales. Inside, time is `tt_s`: TT seconds since J2000, uniform across leap seconds.

Leap seconds come from the astropy-iers-data package. Before 1972, TAI - UTC is held at 10 s.
"""

import re
from bisect import bisect_right
from calendar import isleap
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Literal

import erfa
import numpy as np
from astropy_iers_data import IERS_A_FILE, IERS_LEAP_SECOND_FILE
from numpy.typing import ArrayLike

from skyledger.astro.constants import DAY_S, J2000_JD
from skyledger.model.arrays import Floats, Ints
from skyledger.model.errors import InputError

Scale = Literal["UTC", "TAI", "TT", "GPS", "UT1", "TDB"]

# A "label" is what a clock reads, as seconds since its own 2000-01-01T12:00 in days of 86,400 s.
_NOON = datetime(2000, 1, 1, 12)
_NOON_UTC = _NOON.replace(tzinfo=UTC)
_NOON_UNIX_US = 946_728_000_000_000
_NOON_MJD = 51544.5
_TT_LESS_TAI_S = 32.184
_TT_LESS_S = {"TT": 0.0, "TAI": _TT_LESS_TAI_S, "GPS": _TT_LESS_TAI_S + 19.0}

EARLIEST_TT_S = (datetime(1950, 1, 1) - _NOON).total_seconds()
LATEST_TT_S = (datetime(2150, 1, 1) - _NOON).total_seconds()

_ISO = re.compile(
    r"(\d{4})-(?:(\d\d-\d\d)|(\d{3}))"
    r"(?:[Tt ](\d\d:\d\d)(?::(\d\d(?:[.,]\d*)?))?)?"
    r" ?([Zz]|[+-]\d\d(?::?\d\d)?)?"
)


def _read_leap_seconds() -> tuple[list[float], list[float]]:
    """The UTC label of each leap, and TT - UTC before the first and after each."""
    lines = Path(IERS_LEAP_SECOND_FILE).read_text().splitlines()
    rows = [line.split() for line in lines if line.strip() and not line.startswith("#")]
    labels = [(float(row[0]) - _NOON_MJD) * DAY_S for row in rows[1:]]
    return labels, [float(row[4]) + _TT_LESS_TAI_S for row in rows]


_LEAP_LABELS, _TT_LESS_UTC_S = _read_leap_seconds()
_LEAP_STARTS_TT_S = [at + offset for at, offset in zip(_LEAP_LABELS, _TT_LESS_UTC_S, strict=False)]
_LEAP_US = np.array(_LEAP_LABELS, dtype=np.int64) * 1_000_000
_TT_LESS_UTC_US = np.round(np.array(_TT_LESS_UTC_S) * 1e6).astype(np.int64)
_LEAP_STARTS_TT_US = _LEAP_US + _TT_LESS_UTC_US[:-1]
_ERA_STARTS_US = np.concatenate([[np.iinfo(np.int64).min], _LEAP_US])


def tt_from_iso(text: str, scale: Scale = "UTC") -> float:
    """Read an ISO 8601 time, by calendar date or day of year, with or without an offset."""
    try:
        minute, second_s = datetime.fromisoformat(text), 0.0
    except (ValueError, TypeError):
        minute, second_s = _parse_unusual(text)
    label = _label(minute)
    if not EARLIEST_TT_S <= label < LATEST_TT_S - DAY_S:
        raise InputError(f"the time {text!r} is outside the years 1950 to 2149")
    if second_s >= 60.0 and not (scale == "UTC" and label + 60.0 in _LEAP_LABELS):
        raise InputError(f"the time {text!r} has a second 60 where {scale} had no leap second")
    if scale == "UTC":
        return label + second_s + _tt_less_utc(label)
    return label + second_s + _tt_less(scale, label + second_s)


def tt_from_datetimes(times: Sequence[datetime]) -> list[float]:
    """Like `tt_from_iso` for times that are already parsed. Those without a zone are in UTC."""
    return [label + _tt_less_utc(label) for label in map(_label, times)]


def _label(time: datetime) -> float:
    return (time - (_NOON if time.tzinfo is None else _NOON_UTC)).total_seconds()


def _tt_less_utc(label: float) -> float:
    return _TT_LESS_UTC_S[bisect_right(_LEAP_LABELS, label)]


def _parse_unusual(text: str) -> tuple[datetime, float]:
    """Split what `datetime` refuses (day of year, second 60) into its minute and its second."""
    match = _ISO.fullmatch(text.strip()) if isinstance(text, str) else None
    if match:
        year, month_day, ordinal, clock, second, zone = match.groups()
        second_s = float((second or "0").replace(",", "."))
        days = int(ordinal or 1) - 1
        plain = f"{year}-{month_day or '01-01'}T{clock or '00:00'}{(zone or '').upper()}"
        if second_s < 61.0 and 0 <= days < 365 + isleap(int(year)):
            try:
                return datetime.fromisoformat(plain) + timedelta(days), second_s
            except ValueError:
                pass
    raise InputError(f"cannot read the time {text!r}: write it like 2024-03-01T12:30:45.5Z")


def _tt_less(scale: str, label: float) -> float:
    if scale in _TT_LESS_S:
        return _TT_LESS_S[scale]
    if scale == "TDB":
        return -float(erfa.dtdb(J2000_JD, label / DAY_S, 0.0, 0.0, 0.0, 0.0))
    if scale == "UT1":
        tt_s, tt_less_ut1_s, _, _ = earth_orientation()
        return float(np.interp(label, tt_s - tt_less_ut1_s, tt_less_ut1_s))
    raise InputError(f"unknown time scale {scale!r}: use UTC, TAI, TT, GPS, UT1 or TDB")


def iso_from_tt(tt_s: float) -> str:
    """UTC to the microsecond, as in ``2016-12-31T23:59:60.250000Z``."""
    tt_s = round(float(tt_s), 6)
    era = bisect_right(_LEAP_STARTS_TT_S, tt_s)
    text = (_NOON + timedelta(seconds=tt_s - _TT_LESS_UTC_S[era])).isoformat("T", "microseconds")
    return f"{text[:17]}60{text[19:]}Z" if in_leap_second(tt_s) else text + "Z"


def in_leap_second(tt_s: float) -> bool:
    era = bisect_right(_LEAP_STARTS_TT_S, tt_s)
    return era > 0 and tt_s < _LEAP_STARTS_TT_S[era - 1] + 1.0


def tt_from_unix_us(unix_us: ArrayLike) -> Floats:
    """From UTC microseconds since 1970 as POSIX counts them, without leap seconds."""
    label_us = np.asarray(unix_us, dtype=np.int64) - _NOON_UNIX_US
    tt_s: Floats = (label_us + _TT_LESS_UTC_US[_LEAP_US.searchsorted(label_us, "right")]) / 1e6
    return tt_s


def unix_us_from_tt(tt_s: ArrayLike) -> Ints:
    """To POSIX microseconds. They cannot name a leap second, which maps to the midnight after."""
    tt_us = np.rint(np.asarray(tt_s, dtype=np.float64) * 1e6).astype(np.int64)
    era = _LEAP_STARTS_TT_US.searchsorted(tt_us, "right")
    unix_us: Ints = np.maximum(tt_us - _TT_LESS_UTC_US[era], _ERA_STARTS_US[era]) + _NOON_UNIX_US
    return unix_us


def unix_us_of(tt_s: float) -> int:
    """`unix_us_from_tt` for one time, without the cost of arrays."""
    if in_leap_second(tt_s):
        return int(unix_us_from_tt(tt_s))
    offset_s = _TT_LESS_UTC_S[bisect_right(_LEAP_STARTS_TT_S, tt_s)]
    return round(tt_s * 1e6) - round(offset_s * 1e6) + _NOON_UNIX_US


@cache
def earth_orientation() -> tuple[Floats, Floats, Floats, Floats]:
    """The daily IERS series with its year of predictions: tt_s, TT - UT1 (s), pole x and y (″)."""
    lines = [line for line in Path(IERS_A_FILE).read_bytes().splitlines() if line[58:68].strip()]
    mjd, x_arcsec, y_arcsec, ut1_less_utc_s = (
        np.array([float(line[start:stop]) for line in lines])
        for start, stop in ((7, 15), (18, 27), (37, 46), (58, 68))
    )
    label = (mjd - _NOON_MJD) * DAY_S
    tt_less_utc_s = np.array(_TT_LESS_UTC_S)[np.searchsorted(_LEAP_LABELS, label, "right")]
    return label + tt_less_utc_s, tt_less_utc_s - ut1_less_utc_s, x_arcsec, y_arcsec
