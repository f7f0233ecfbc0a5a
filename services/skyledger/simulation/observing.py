"""When a simulated sensor sees an object, and what it then reports.

Sensors decide at fixed slots of time. A radar makes one tracklet a pass. A telescope sweeps its
night sky from west to east in strips of hour angle, so that neighbours are seen together.
"""

import numpy as np
from numpy.random import Generator

from skyledger.astro.bodies import sun_gcrf_km
from skyledger.astro.constants import ARCSEC_RAD, EARTH_RADIUS_KM
from skyledger.astro.frames import horizon_axes_gcrf, site_gcrf
from skyledger.astro.measurements import predict, range_factors
from skyledger.model.arrays import Bools, Floats
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import ANGLE_1, ANGLE_2, RANGE, RANGE_RATE, AngleFrame
from skyledger.simulation.scenario import Bias

SLOT_S = 180.0
OFFSETS_S = {"radar": np.arange(7) * 4.0, "optical": np.arange(7) * 10.0}
"""The times of a tracklet's observations, from the start of its slot."""
ANGLE_FRAMES: dict[str, AngleFrame] = {"radar": "azel", "optical": "radec"}

_RADAR_REACH_KM = 3000.0
_TELESCOPE_NEAREST_KM = 5000.0  # anything nearer crosses the field too fast
_LOWEST_SINE = np.sin(np.radians(15.0))
_TWILIGHT_SINE = np.sin(np.radians(-12.0))


def sightings(sensor: Sensor, slots_tt_s: Floats, positions_km: Floats, revisit_s: float) -> Bools:
    """Whether each object is seen in each slot but the first, which only tells a new pass.

    Positions have the shape (objects, slots, 3), and the answer one slot fewer.
    """
    axes = horizon_axes_gcrf(sensor, slots_tt_s)
    lines_km = positions_km - site_gcrf(sensor, slots_tt_s)[:, :3]
    range_km = np.sqrt(np.einsum("nkj,nkj->nk", lines_km, lines_km))
    seen: Bools = np.einsum("nkj,kj->nk", lines_km, axes[:, 2]) > _LOWEST_SINE * range_km
    if sensor.kind == "radar":
        seen &= range_km < _RADAR_REACH_KM
        return seen[:, 1:] & ~seen[:, :-1]

    sun = sun_gcrf_km(slots_tt_s)
    sun /= np.linalg.norm(sun, axis=1, keepdims=True)
    dark = np.einsum("kj,kj->k", sun, axes[:, 2]) < _TWILIGHT_SINE
    rows, slots = np.nonzero(seen & dark & (range_km > _TELESCOPE_NEAREST_KM))
    position_km, line_km, east = positions_km[rows, slots], lines_km[rows, slots], axes[slots, 0]
    behind = np.einsum("ij,ij->i", position_km, sun[slots]) < 0
    eclipsed = behind & (
        np.linalg.norm(np.cross(position_km, sun[slots]), axis=1) < EARTH_RADIUS_KM
    )
    from_west_rad = np.arctan2(line_km[:, 1], line_km[:, 0]) - np.arctan2(-east[:, 1], -east[:, 0])
    strips = max(1, round(revisit_s / SLOT_S))
    strip = np.floor(from_west_rad % np.pi / np.pi * strips)
    seen[:] = False
    seen[rows, slots] = ~eclipsed & (strip == np.floor(slots_tt_s[slots] / SLOT_S) % strips)
    return seen[:, 1:]


def measure(sensor: Sensor, bias: Bias, tt_s: Floats, states: Floats, rng: Generator) -> Floats:
    """Noisy reports (N, 4) of states at these true times; NaN for what the sensor lacks."""
    values = predict(sensor, ANGLE_FRAMES[sensor.kind], tt_s, states)
    sigmas = np.array([sensor.sigma_angle_arcsec] * 2 + [np.nan] * 2)
    if sensor.kind == "radar":
        sigmas[RANGE:] = sensor.sigma_range_m or np.nan, sensor.sigma_range_rate_m_s or np.nan
    errors = rng.standard_normal(values.shape) * sigmas + (*bias.angles_arcsec, bias.range_m, 0.0)
    return displaced(
        values, errors * (ARCSEC_RAD, ARCSEC_RAD, *np.divide(range_factors(sensor), 1e3))
    )


def displaced(values: Floats, offsets: Floats) -> Floats:
    """Values moved by offsets whose angles are on the sky, and brought back over the pole."""
    moved = values + offsets
    moved[:, ANGLE_1] = values[:, ANGLE_1] + offsets[..., ANGLE_1] / np.cos(values[:, ANGLE_2])
    over = np.abs(moved[:, ANGLE_2]) > np.pi / 2
    moved[over, ANGLE_2] = np.copysign(np.pi, moved[over, ANGLE_2]) - moved[over, ANGLE_2]
    moved[:, ANGLE_1] = (moved[:, ANGLE_1] + np.pi * over) % (2 * np.pi)
    return moved


def phantom(values: Floats, rng: Generator) -> Floats:
    """A tracklet that moves as plausibly as the given one, a few degrees from any reason to."""
    offsets = rng.uniform(1.0, 4.0, 4) * rng.choice([-1.0, 1.0], 4)
    offsets[:RANGE] = np.radians(offsets[:RANGE])
    offsets[RANGE], offsets[RANGE_RATE] = 20.0 * offsets[RANGE], 0.0
    return displaced(values, offsets)
