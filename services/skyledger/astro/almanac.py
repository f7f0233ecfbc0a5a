"""The Earth's orientation, the Sun and the Moon, as one polynomial a day that kernels can read.

ERFA's series cost a hundred microseconds a call, so each day is fitted once, when first needed.
Precession and nutation are IAU 2006/2000A, without the observed pole offsets (1 cm on the ground).
"""

import logging
import math
import threading
import warnings
from functools import cache

import erfa
import numpy as np
from numpy.typing import ArrayLike

from skyledger.astro.constants import ARCSEC_RAD, AU_KM, DAY_S, J2000_JD
from skyledger.astro.time import EARLIEST_TT_S, LATEST_TT_S, earth_orientation, iso_from_tt
from skyledger.compiled import kernel
from skyledger.model.arrays import Bools, Floats

# Columns. Matrices run by rows.
GCRF_FROM_CIRS = 0  # nine
ROTATION_LEAD_RAD = 9  # the Earth rotation angle, less the same angle taken at UT1 = TT
SUN_KM = 10  # three
MOON_KM = 13  # three
TIRS_FROM_ITRF = 16  # nine: polar motion
TEME_ANGLE_RAD = 25  # the Earth rotation angle less Greenwich mean sidereal time (1982)
EARTH_VELOCITY_KM_S = 26  # three, barycentric
WIDTH = 29

TERMS = 6
_DAYS = round((LATEST_TT_S - EARLIEST_TT_S) / DAY_S)
_NODES = 0.5 - 0.5 * np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
_FIT = np.linalg.inv(np.vander(_NODES - 0.5))

# The system gives memory only to the days that are written, so a stray date costs one page.
_table = np.zeros((_DAYS, TERMS, WIDTH))
_fitted = np.zeros(_DAYS, dtype=np.bool_)
_lock = threading.Lock()


def as_times(tt_s: ArrayLike) -> Floats:
    """Times in the one array type that kernels are compiled for."""
    return np.array(tt_s, dtype=np.float64).reshape(-1)


def almanac_for(tt_s: Floats) -> Floats:
    """The table for `write_almanac`, valid on the day of each of these times."""
    if not _all_fitted(_fitted, tt_s):
        known = tt_s[(tt_s >= EARLIEST_TT_S) & (tt_s < LATEST_TT_S)]
        days = np.unique(((known - EARLIEST_TT_S) / DAY_S).astype(np.int64))
        with _lock:
            days = days[~_fitted[days]]
            nodes_tt_s = EARLIEST_TT_S + (days[:, None] + _NODES) * DAY_S
            # One day at a time, so that rounding does not depend on which days come together.
            for day, day_tt_s in zip(days, nodes_tt_s, strict=True):
                _table[day] = _FIT @ _exact(day_tt_s)
            _fitted[days] = True
    return _table


def look_up(tt_s: ArrayLike, column: int, count: int) -> Floats:
    """Some adjacent columns at each time, shape (N, count); NaN outside the years 1950 to 2149."""
    times = as_times(tt_s)
    out = np.empty((len(times), count))
    _write_rows(almanac_for(times), times, column, out)
    return out


def _exact(tt_s: Floats) -> Floats:
    series_tt_s, *series = earth_orientation()
    if tt_s[0] < series_tt_s[0] or tt_s[-1] > series_tt_s[-1]:
        _warn_of_coverage(series_tt_s[0], series_tt_s[-1])
    tt_less_ut1_s, x_arcsec, y_arcsec = (np.interp(tt_s, series_tt_s, s) for s in series)
    tt_days, ut1_days = tt_s / DAY_S, (tt_s - tt_less_ut1_s) / DAY_S
    polar = erfa.pom00(x_arcsec * ARCSEC_RAD, y_arcsec * ARCSEC_RAD, erfa.sp00(J2000_JD, tt_days))
    rotation_rad = erfa.era00(J2000_JD, ut1_days)
    with warnings.catch_warnings():
        # The Earth's ephemeris degrades only slowly after 2100, where ERFA starts to warn.
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        from_sun, from_barycentre = erfa.epv00(J2000_JD, tt_days)
    return np.column_stack(
        [
            erfa.c2i06a(J2000_JD, tt_days).transpose(0, 2, 1).reshape(-1, 9),
            erfa.anpm(rotation_rad - erfa.era00(J2000_JD, tt_days)),
            -from_sun["p"] * AU_KM,
            erfa.moon98(J2000_JD, tt_days)["p"] * AU_KM,
            polar.transpose(0, 2, 1).reshape(-1, 9),
            erfa.anpm(rotation_rad - erfa.gmst82(J2000_JD, ut1_days)),
            from_barycentre["v"] * (AU_KM / DAY_S),
        ]
    )


@cache
def _warn_of_coverage(first_tt_s: float, last_tt_s: float) -> None:
    logging.getLogger(__name__).warning(
        "Earth orientation is known from %s to %s. Outside that span the nearest values stand in, "
        "and sites may be off by hundreds of metres; upgrading astropy-iers-data extends it.",
        iso_from_tt(first_tt_s)[:10],
        iso_from_tt(last_tt_s)[:10],
    )


@kernel
def _all_fitted(fitted: Bools, tt_s: Floats) -> bool:
    for time in tt_s:
        if EARLIEST_TT_S <= time < LATEST_TT_S and not fitted[int((time - EARLIEST_TT_S) / DAY_S)]:
            return False
    return True


@kernel
def write_almanac(table: Floats, tt_s: float, column: int, out: Floats) -> None:
    """Fill `out` with the columns from `column` on."""
    known = EARLIEST_TT_S <= tt_s < LATEST_TT_S
    day = int((tt_s - EARLIEST_TT_S) / DAY_S) if known else 0
    from_noon = (tt_s - (EARLIEST_TT_S + day * DAY_S)) / DAY_S - 0.5 if known else math.nan
    for k in range(len(out)):
        value = 0.0
        for term in range(TERMS):
            value = value * from_noon + table[day, term, column + k]
        out[k] = value


@kernel
def _write_rows(table: Floats, tt_s: Floats, column: int, out: Floats) -> None:
    for i in range(len(tt_s)):
        write_almanac(table, tt_s[i], column, out[i])


@kernel
def rotation_angle_rad(tt_s: float, lead_rad: float) -> float:
    """The Earth rotation angle (IERS Conventions 2010, eq. 5.15), given `ROTATION_LEAD_RAD`."""
    whole_days = np.floor(tt_s / DAY_S)
    turns = (tt_s - whole_days * DAY_S) / DAY_S + 0.00273781191135448 * (tt_s / DAY_S)
    return float(2.0 * math.pi * (0.7790572732640 + turns - np.floor(turns)) + lead_rad)
