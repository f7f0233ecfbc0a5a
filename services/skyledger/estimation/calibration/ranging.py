"""Wrong conventions of range, which no residual shows because with them nothing correlates."""

from collections.abc import Sequence

import numpy as np

from skyledger.astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.model import attributable as column
from skyledger.model.arrays import Bools, Floats
from skyledger.model.attributable import Attributable
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import RANGE, RANGE_RATE

_FEWEST_TRACKLETS = 10
_NEARLY_ALL = 0.8
_SIGMAS = 3.0
_TELLING_SPEED_SIGMA = 0.1  # of the speed of a circular orbit


def wrong_range_settings(sensor: Sensor, attributables: Sequence[Attributable]) -> dict[str, str]:
    """The settings that the tracklets contradict, each with the value that would suit them."""
    summaries = np.array([a.summary for a in attributables]).reshape(-1, column.SUMMARY_WIDTH)
    wrong = {}
    if _nearly_all(np.array([v for a in attributables if (v := _opposed(a)) is not None])):
        receding = sensor.range_rate_positive == "receding"
        wrong["range_rate_positive"] = "approaching" if receding else "receding"
    one_way = sensor.range == "one_way"
    telling, as_set = _in_orbit(summaries, 1.0)
    _, otherwise = _in_orbit(summaries, 0.5 if one_way else 2.0)
    if _nearly_all((otherwise & ~as_set)[telling]):
        wrong["range"] = "round_trip" if one_way else "one_way"
    return wrong


def _nearly_all(votes: Bools) -> bool:
    return len(votes) >= _FEWEST_TRACKLETS and bool(votes.mean() >= _NEARLY_ALL)


def _opposed(attributable: Attributable) -> bool | None:
    """Whether range falls while range-rate says that it rises; None if the pass cannot tell."""
    sigmas = attributable.points[:, column.SIGMAS :]
    ranged = attributable.points[np.isfinite(sigmas[:, RANGE])]
    if len(ranged) < 2 or not np.isfinite(sigmas[:, RANGE_RATE]).any():
        return None
    change_km = ranged[-1, column.RANGE_KM] - ranged[0, column.RANGE_KM]
    if abs(change_km) < 2 * _SIGMAS * ranged[:, column.SIGMAS + RANGE].max():
        return None
    return bool(change_km * attributable.summary[column.AT_RANGE_RATE_KM_S] < 0)


def _in_orbit(summaries: Floats, range_factor: float) -> tuple[Bools, Bools]:
    """Which tracklets give a speed, and for which it is that of a satellite.

    Speed across the line of sight is range times angular rate. With the range doubled a satellite
    seems to escape; with it halved, to be too slow to clear the ground even from its apogee.
    """

    def vector(first: int) -> Floats:
        return summaries[:, first : first + 3]

    range_km, rate_km_s = (
        range_factor * summaries[:, [at]] for at in (column.AT_RANGE_KM, column.AT_RANGE_RATE_KM_S)
    )
    direction = vector(column.AT_DIRECTION)
    radius_km = np.linalg.norm(vector(column.AT_SITE) + range_km * direction, axis=1)
    relative = rate_km_s * direction + range_km * vector(column.AT_DIRECTION_RATE)
    speed_km_s = np.linalg.norm(vector(column.AT_SITE + 3) + relative, axis=1)
    sigma_km_s = np.hypot(
        range_km[:, 0] * summaries[:, column.AT_SIGMA_ANGLE_RATE],
        range_factor * summaries[:, column.AT_SIGMA_RANGE_RATE],
    )
    circular_km_s = np.sqrt(MU_KM3_S2 / radius_km)
    least_km_s = circular_km_s * np.sqrt(2 * EARTH_RADIUS_KM / (EARTH_RADIUS_KM + radius_km))
    bound = speed_km_s - _SIGMAS * sigma_km_s < np.sqrt(2) * circular_km_s
    aloft = speed_km_s + _SIGMAS * sigma_km_s > least_km_s
    return sigma_km_s < _TELLING_SPEED_SIGMA * circular_km_s, bound & aloft
