"""The Earth's orientation, the Sun and the Moon, as one polynomial a day that kernels can read.

ERFA's series cost a hundred microseconds a call, so each day is fitted once, when first needed.
Precession and nutation are IAU 2006/2000A, without the observed pole offsets (1 cm on the ground).
"""

import logging
import math
import warnings
from functools import cache

import erfa
import numpy as np
from numpy.typing import ArrayLike

from skyledger.astro.constants import ARCSEC_RAD, AU_KM, DAY_S, J2000_JD
from skyledger.astro.daily import DailyTable, Table, find_day
from skyledger.astro.lanes import Lanes
from skyledger.astro.time import earth_orientation, iso_from_tt
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats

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
_NODES_DAYS = -0.5 * np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
_FIT = np.linalg.inv(np.vander(_NODES_DAYS))

ALMANAC = DailyTable(
    lambda noon_tt_s: _FIT @ _exact(noon_tt_s + _NODES_DAYS * DAY_S), TERMS * WIDTH
)
"""A row holds, for each power of the days since noon, highest first, all the columns."""


def as_times(tt_s: ArrayLike) -> Floats:
    """Times in the one array type that kernels are compiled for."""
    return np.array(tt_s, dtype=np.float64).reshape(-1)


def almanac_for(tt_s: Floats) -> Table:
    """The table for `write_almanac`, valid on the day of each of these times."""
    return ALMANAC.covering(tt_s, tt_s)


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
def write_almanac(table: Table, tt_s: float, column: int, out: Floats) -> None:
    """Fill `out` with the columns from `column` on."""
    numbers, days = table
    day, noon_tt_s = find_day(numbers, tt_s)
    from_noon = (tt_s - noon_tt_s) / DAY_S
    for k in range(len(out)):
        value = 0.0
        for term in range(TERMS):
            value = value * from_noon + days[day, term * WIDTH + column + k]
        out[k] = value


@kernel
def _write_rows(table: Table, tt_s: Floats, column: int, out: Floats) -> None:
    for i in range(len(tt_s)):
        write_almanac(table, tt_s[i], column, out[i])


@kernel
def rotation_turns(tt_s: Lanes, lead_rad: Lanes) -> Lanes:
    """The Earth rotation angle (IERS Conventions 2010, eq. 5.15), given `ROTATION_LEAD_RAD`."""
    gain = 0.00273781191135448 * (tt_s / DAY_S)
    return 0.7790572732640 + (tt_s % DAY_S) / DAY_S + gain + lead_rad / (2.0 * math.pi)
