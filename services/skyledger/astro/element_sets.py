"""SGP4, with its states taken from TEME to GCRF at once and its absurd answers refused."""

import math
from collections.abc import Sequence
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike
from sgp4.api import WGS72, Satrec, SatrecArray

from skyledger.astro.almanac import as_times
from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, J2000_JD, MU_KM3_S2
from skyledger.astro.frames import gcrf_from_teme
from skyledger.astro.time import unix_us_of
from skyledger.model.arrays import Floats
from skyledger.model.orbit import ElementSet

_UNIX_EPOCH_SGP4_DAYS = 7306.0  # SGP4 counts from 1949 December 31
_RAD_MIN_PER_REV_DAY = 2.0 * math.pi / 1440.0
_MAX_AGE_DAYS = 20 * 365.25
_MAX_GROWTH = 1.25  # of the semi-major axis
_SETS_PER_SWEEP = 1000  # a sweep copies them, and so many stay in the cache
_DECAYING = 0.02  # B* × age in days, above which a low object may have come down


def satrec(elements: ElementSet) -> Satrec:
    """The set, ready for `states_gcrf`.

    The record holds no identity, which might not fit. Its Julian epoch is on TT, so that the time
    since then is right across a leap second.
    """
    record = Satrec()
    record.sgp4init(
        WGS72,
        "i",
        0,
        unix_us_of(elements.tt_s) / (DAY_S * 1e6) + _UNIX_EPOCH_SGP4_DAYS,
        elements.bstar,
        elements.mean_motion_dot * _RAD_MIN_PER_REV_DAY / 1440.0,
        elements.mean_motion_ddot * _RAD_MIN_PER_REV_DAY / 1440.0**2,
        elements.eccentricity,
        math.radians(elements.perigee_argument_deg),
        math.radians(elements.inclination_deg),
        math.radians(elements.mean_anomaly_deg),
        elements.mean_motion_rev_day * _RAD_MIN_PER_REV_DAY,
        math.radians(elements.node_deg),
    )
    record.jdsatepoch, record.jdsatepochF = J2000_JD, elements.tt_s / DAY_S
    return record


def states_gcrf(satrecs: Sequence[Satrec], tt_s: ArrayLike) -> Floats:
    """Each record's state, shape (N, 6), at one time for all or at a time of its own.

    NaN where SGP4 fails, where the object has decayed, and 20 years or more from the epoch.
    """
    times = as_times(tt_s)
    days = times / DAY_S
    epoch_days, bstar, axis_radii = (
        np.fromiter(map(attrgetter(name), satrecs), np.float64, len(satrecs))
        for name in ("jdsatepochF", "bstar", "a")
    )
    age_days = days - epoch_days
    # A resonant orbit is integrated from its epoch, so a wild time would also be slow.
    timely = np.abs(age_days) < _MAX_AGE_DAYS
    if len(times) == 1 and len(satrecs) > 100 and timely.all():
        starts = range(0, len(satrecs), _SETS_PER_SWEEP)
        teme = np.concatenate([_swept(satrecs[at : at + _SETS_PER_SWEEP], days) for at in starts])
    else:
        teme = _states_teme(satrecs, np.where(timely, age_days, 0.0))

    squares = np.einsum("nij,nij->in", teme, teme)
    per_axis = 2.0 / np.sqrt(squares[0]) - squares[1] / MU_KM3_S2
    sound = timely & (per_axis * axis_radii * EARTH_RADIUS_KM * _MAX_GROWTH > 1.0)
    # SGP4 shrinks an orbit through zero and out again, then reports no error. Look back for that.
    for i in np.flatnonzero(sound & (np.abs(bstar * age_days) > _DECAYING)).tolist():
        sound[i] = satrecs[i].sgp4_tsince(0.75 * 1440.0 * age_days[i])[0] == 0
    teme[~sound] = np.nan
    rotation = gcrf_from_teme(times).transpose(0, 2, 1)
    states: Floats = teme.reshape(-1, 3) @ rotation[0] if len(times) == 1 else teme @ rotation
    return states.reshape(-1, 6)


def _swept(satrecs: Sequence[Satrec], days: Floats) -> Floats:
    """Like `_states_teme`, at one time for all."""
    codes, position, velocity = SatrecArray(satrecs).sgp4(np.array([J2000_JD]), days)
    teme = np.concatenate([position, velocity], axis=1)
    teme[codes[:, 0] != 0] = np.nan
    return teme


def _states_teme(satrecs: Sequence[Satrec], age_days: Floats) -> Floats:
    values: list[float] = []
    failed = (math.nan,) * 6
    for record, minutes in zip(satrecs, (age_days * 1440.0).tolist(), strict=True):
        code, position, velocity = record.sgp4_tsince(minutes)
        values += failed if code else position + velocity
    return np.array(values).reshape(-1, 2, 3)
