"""Where a geostationary satellite is if its operator has kept it where its element set was.

SGP4 lets it drift. Over 30 days of element sets of 345 equatorial satellites, a 12-day-old set
missed the longitude by 70 km in the median; its own longitude at its epoch missed by 6 km.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyledger.astro.constants import DAY_S, EARTH_ROTATION_RAD_S
from skyledger.estimation.element_sets.priors import (
    ECCENTRICITY,
    EPOCH,
    REVOLUTIONS,
    element_set_elements,
)
from skyledger.estimation.gaussians import difference
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import LONGITUDE, MOTION, ElementSet

_RADIUS_KM = 42164.0
_SYNCHRONOUS_REV_DAY = 1.00273
_MOST_DRIFT_REV_DAY = 2e-4
_MOST_ECCENTRICITY = 2e-3
_EQUATORIAL_DEG = 0.3  # lower than this, the plane is kept too
_CHANCE_EQUATORIAL, _CHANCE_INCLINED = 0.8, 0.4

# Sigmas at the epoch, their growth in a day, and their limits, all in km.
_ALONG_KM = 7.0, 0.4, 12.0
_ACROSS_KM = 2.0, 1.0, 11.0
_MOTION = 2.5e-5  # relative


class Stations(NamedTuple):
    """Of the K element sets that are stationary."""

    rows: Ints
    elements: Floats
    """Shape (K, 6)."""
    covariance: Floats
    chance: Floats
    """That the object is kept there."""


def stations(
    sets: Sequence[ElementSet], figures: Floats, coasting: Floats, covariance: Floats, tt_s: Floats
) -> Stations | None:
    """From `element_set_figures`, SGP4's elements (N, S) at the times, and their covariance."""
    synchronous = np.abs(figures[:, REVOLUTIONS] - _SYNCHRONOUS_REV_DAY) < _MOST_DRIFT_REV_DAY
    rows = (synchronous & (figures[:, ECCENTRICITY] < _MOST_ECCENTRICITY)).nonzero()[0]
    if not rows.size:
        return None
    stationary, epochs_tt_s = [sets[row] for row in rows.tolist()], figures[rows, EPOCH]
    equatorial = np.array([s.inclination_deg < _EQUATORIAL_DEG for s in stationary])
    age_s = tt_s[rows] - epochs_tt_s
    held = element_set_elements(stationary, epochs_tt_s)[:, :6]
    held[:, LONGITUDE] += EARTH_ROTATION_RAD_S * age_s
    along, across = (
        np.minimum(first + daily * np.abs(age_s) / DAY_S, limit) / _RADIUS_KM
        for first, daily, limit in (_ALONG_KM, _ACROSS_KM)
    )
    kept = np.zeros((len(rows), 6), dtype=bool)
    kept[:, [MOTION, LONGITUDE]], kept[:, 3:5] = True, equatorial[:, None]
    sigmas = np.zeros((len(rows), 6))
    sigmas[:, MOTION], sigmas[:, LONGITUDE] = _MOTION * EARTH_ROTATION_RAD_S, along
    sigmas[:, 3:5] = across[:, None] / 2

    elements = coasting[rows, :6]
    elements += kept * difference(held, elements)
    spread = covariance[rows, :6, :6] * ~(kept[:, :, None] | kept[:, None, :])
    spread += (kept * sigmas**2)[:, :, None] * np.eye(6)
    chance = np.where(equatorial, _CHANCE_EQUATORIAL, _CHANCE_INCLINED)
    return Stations(rows, elements, spread, chance)
