"""Rotations into GCRF from ITRF, TEME and local axes, and the motion of a sensor's site."""

import math
from functools import lru_cache

import erfa
import numpy as np
from numba import int64
from numpy.typing import ArrayLike

from skyledger.astro.almanac import (
    GCRF_FROM_CIRS,
    ROTATION_LEAD_RAD,
    TEME_ANGLE_RAD,
    TIRS_FROM_ITRF,
    WIDTH,
    almanac_for,
    as_times,
    rotation_turns,
    write_almanac,
)
from skyledger.astro.constants import EARTH_ROTATION_RAD_S
from skyledger.astro.daily import Table
from skyledger.astro.time import earth_orientation
from skyledger.astro.vectors import Vector, cross, put, rotated, scaled, turned, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.model.arrays import Floats
from skyledger.model.sensor import Sensor

_AXES = np.eye(3)


def gcrf_from_itrf(tt_s: ArrayLike) -> Floats:
    """Matrices of shape (N, 3, 3) that take a position from ITRF to GCRF."""
    return _in_gcrf(_AXES, tt_s, from_teme=False).transpose(0, 2, 1).copy()


def gcrf_from_teme(tt_s: ArrayLike) -> Floats:
    """The same from SGP4's frame, which turns so slowly that they serve for velocities too."""
    return _in_gcrf(_AXES, tt_s, from_teme=True).transpose(0, 2, 1).copy()


def site_gcrf(sensor: Sensor, tt_s: ArrayLike) -> Floats:
    """The sensor's position (km) and velocity (km/s), shape (N, 6); NaN if it is in orbit."""
    times = as_times(tt_s)
    out = np.empty((len(times), 6))
    _write_sites(almanac_for(times), times, _site_itrf(sensor)[0], out)
    return out


def horizon_axes_gcrf(sensor: Sensor, tt_s: ArrayLike) -> Floats:
    """Shape (N, 3, 3): the rows point east, north and up, along the geodetic vertical."""
    return _in_gcrf(_site_itrf(sensor)[1], tt_s, from_teme=False)


def triads(towards: Floats, pole: Floats) -> Floats:
    """Shape (N, 3, 3): unit rows along `towards`, about the pole, and up to the pole."""
    around = np.cross(pole, towards)
    axes = np.stack([towards, around, np.cross(towards, around)], axis=1)
    units: Floats = axes / np.linalg.norm(axes, axis=2, keepdims=True)
    return units


def rtn_axes(states: Floats) -> Floats:
    """Shape (N, 3, 3): the rows are radial, along the track, and normal to the orbit's plane."""
    return triads(states[:, :3], np.cross(states[:, :3], states[:, 3:6]))


def table_coverage_tt_s() -> tuple[float, float]:
    """The first and last times for which the Earth's orientation is measured or predicted."""
    tt_s = earth_orientation()[0]
    return float(tt_s[0]), float(tt_s[-1])


@lru_cache(maxsize=4096)
def _site_itrf(sensor: Sensor) -> tuple[Floats, Floats]:
    if sensor.in_orbit:
        return np.full(3, np.nan), np.full((3, 3), np.nan)
    latitude, longitude = math.radians(sensor.latitude_deg), math.radians(sensor.longitude_deg)
    east = np.array([-math.sin(longitude), math.cos(longitude), 0.0])
    up = erfa.s2c(longitude, latitude)
    position_km = erfa.gd2gc(erfa.WGS84, longitude, latitude, sensor.height_m) / 1000.0
    return position_km, np.array([east, np.cross(up, east), up])


def _in_gcrf(axes: Floats, tt_s: ArrayLike, from_teme: bool) -> Floats:
    times = as_times(tt_s)
    out = np.empty((len(times), 3, 3))
    _write_axes(almanac_for(times), times, axes, from_teme, out)
    return out


@kernel
def _from_itrf(almanac: Floats, tt_s: float, vector: Vector) -> Vector:
    angle_rad = 2.0 * math.pi * rotation_turns(tt_s, almanac[ROTATION_LEAD_RAD])
    in_cirs = turned(rotated(almanac[TIRS_FROM_ITRF:], vector), angle_rad)
    return rotated(almanac[GCRF_FROM_CIRS:], in_cirs)


@kernel
def _write_axes(table: Table, tt_s: Floats, axes: Floats, from_teme: bool, out: Floats) -> None:
    almanac = local_array(WIDTH)
    for i in range(len(tt_s)):
        write_almanac(table, tt_s[i], int64(0), almanac)
        for row in range(3):
            axis = vector_at(axes[row])
            if from_teme:
                axis = rotated(almanac[GCRF_FROM_CIRS:], turned(axis, almanac[TEME_ANGLE_RAD]))
            else:
                axis = _from_itrf(almanac, tt_s[i], axis)
            put(out[i, row], axis)


@kernel
def _write_sites(table: Table, tt_s: Floats, site_itrf_km: Floats, out: Floats) -> None:
    almanac = local_array(WIDTH)
    for i in range(len(tt_s)):
        write_almanac(table, tt_s[i], int64(0), almanac)
        position = _from_itrf(almanac, tt_s[i], vector_at(site_itrf_km))
        pole = rotated(almanac[GCRF_FROM_CIRS:], (0.0, 0.0, 1.0))
        put(out[i], position)
        put(out[i, 3:], scaled(EARTH_ROTATION_RAD_S, cross(pole, position)))
