"""An object that should have been in the field, and made no tracklet, is evidence too."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import erf

from skyledger.estimation.filter import update
from skyledger.model.arrays import Bools, Floats, stacked
from skyledger.model.attributable import AT_DIRECTION, SUMMARY_WIDTH, Attributable
from skyledger.model.sensor import Sensor

_SURELY_IN_VIEW_RAD = math.radians(0.5)
_SEEN_AGAIN = 0.5


def log_absences(
    tracklets: Sequence[Attributable],
    statistics: Floats,
    seen_before: Bools,
    sensors: Mapping[str, Sensor],
) -> Floats:
    """For each update, the log of the chance that its object makes no tracklet in that field.

    This is the missed-detection factor 1 - P_D of JPDA. If the field is not known, we assume only
    that an object that was seen before has an even chance of being seen beside its neighbours.
    """
    offset_rad = np.hypot(statistics[:, update.INNOVATION], statistics[:, update.INNOVATION + 1])
    found = np.where(
        seen_before & (offset_rad < _SURELY_IN_VIEW_RAD), math.log(1 - _SEEN_AGAIN), 0.0
    )
    with_angles = np.flatnonzero(~np.isnan(offset_rad)).tolist()
    if rows := [row for row in with_angles if tracklets[row].field_radec_rad is not None]:
        framed = [tracklets[row] for row in rows]
        detection = np.array([sensors[one.sensor_id].detection_probability for one in framed])
        inside = _chances_inside(framed, statistics[rows])
        found[rows] = np.log1p(-np.minimum(detection * inside, 0.999))
    return found


def _chances_inside(tracklets: Sequence[Attributable], statistics: Floats) -> Floats:
    """That each predicted direction lies within its tracklet's field."""
    fields_rad = np.array([tracklet.field_radec_rad for tracklet in tracklets])
    summaries = stacked([tracklet.summary for tracklet in tracklets], SUMMARY_WIDTH)
    x, y, z = summaries[:, AT_DIRECTION : AT_DIRECTION + 3].T
    east_rad = np.arctan2(y, x) - fields_rad[:, 0]
    east_rad -= math.tau * np.round(east_rad / math.tau)
    measured_rad = np.column_stack([east_rad * np.hypot(x, y), np.arcsin(z) - fields_rad[:, 1]])
    predicted_rad = measured_rad - statistics[:, update.INNOVATION : update.INNOVATION + 2]
    width_rad = math.sqrt(2) * statistics[:, update.INNOVATION_SIGMA : update.INNOVATION_SIGMA + 2]
    half_rad = fields_rad[:, 2:] / 2
    below, above = (half_rad - predicted_rad) / width_rad, (half_rad + predicted_rad) / width_rad
    inside: Floats = (0.5 * (erf(below) + erf(above))).prod(axis=1)
    return inside
