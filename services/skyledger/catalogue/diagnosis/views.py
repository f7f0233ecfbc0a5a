"""Views that a sensor on the ground cannot have had: below its horizon, or in daylight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyledger.astro.bodies import sun_gcrf_km
from skyledger.astro.constants import ARCSEC_RAD
from skyledger.astro.frames import horizon_axes_gcrf
from skyledger.model.arrays import Bools, Floats
from skyledger.model.attributable import AT_DIRECTION, Attributable
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import ANGLE_2, Tracklet

_LOWEST_ELEVATION_DEG = -5.0  # a mountain sees 2° below the horizontal, and refraction adds 1°
_SUNRISE_DEG = 0.0


def plainly_possible(sensor: Sensor, tracklets: Sequence[Tracklet]) -> bool:
    """Whether the reported elevations alone show that no view is impossible."""
    if _needs_dark(sensor) or any(tracklet.angle_frame != "azel" for tracklet in tracklets):
        return False
    elevations_rad = np.concatenate([tracklet.values for tracklet in tracklets])[:, ANGLE_2]
    return not (elevations_rad < sensor.angle_bias_arcsec[1] * ARCSEC_RAD).any()


def _needs_dark(sensor: Sensor) -> bool:
    return sensor.kind == "optical" and not sensor.daylight


class Views(NamedTuple):
    """For each tracklet. An elevation is NaN where it is unknown or does not matter."""

    elevation_deg: Floats
    sun_elevation_deg: Floats

    @classmethod
    def of(cls, sensor: Sensor, attributables: Sequence[Attributable]) -> "Views":
        tt_s = np.array([attributable.tt_s for attributable in attributables])
        directions = np.array([a.summary[AT_DIRECTION : AT_DIRECTION + 3] for a in attributables])
        zenith = horizon_axes_gcrf(sensor, tt_s)[:, 2]  # NaN for a sensor in orbit

        def elevation_deg(towards: Floats) -> Floats:
            sine = np.einsum("ni,ni->n", towards, zenith) / np.linalg.norm(towards, axis=1)
            found_deg: Floats = np.degrees(np.arcsin(np.clip(sine, -1, 1)))
            return found_deg

        sun_deg = np.full(len(tt_s), np.nan)
        if _needs_dark(sensor):
            sun_deg = elevation_deg(sun_gcrf_km(tt_s))
        return cls(elevation_deg(directions), sun_deg)

    @property
    def below_horizon(self) -> Bools:
        return self.elevation_deg < _LOWEST_ELEVATION_DEG

    @property
    def in_daylight(self) -> Bools:
        return self.sun_elevation_deg > _SUNRISE_DEG

    @property
    def impossible(self) -> Bools:
        return self.below_horizon | self.in_daylight
