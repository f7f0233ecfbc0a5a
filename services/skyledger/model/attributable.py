"""A tracklet compressed for correlation, and freed of its sensor's conventions."""

from collections.abc import Sequence

from msgspec import Struct

from skyledger.model.arrays import Floats
from skyledger.model.catalogue import Visit

# Columns of `Attributable.points`. Vectors are GCRF, in km and km/s.
OFFSET_S = 0  # reception time less the attributable's epoch
SITE = 1  # six: the sensor's position and velocity
DIRECTION = 7  # three: unit vector towards the object
AXIS = 10  # three: unit vector of the first angle; the second is along DIRECTION × AXIS
RANGE_KM = 13
RANGE_RATE_KM_S = 14
SIGMAS = 15  # four: two angles (rad), range, range-rate; infinite where not measured
POINT_WIDTH = 19

# Entries of `Attributable.summary`: values and rates at the epoch, NaN where unknown.
AT_SITE = 0  # six
AT_DIRECTION = 6  # three
AT_DIRECTION_RATE = 9  # three, per second
AT_RANGE_KM = 12
AT_RANGE_RATE_KM_S = 13  # measured, or else the slope of the ranges
AT_SIGMA_ANGLE = 14
AT_SIGMA_ANGLE_RATE = 15
AT_SIGMA_RANGE = 16
AT_SIGMA_RANGE_RATE = 17
SUMMARY_WIDTH = 18


class Attributable(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """The polynomial that fits a tracklet, given as a few independent normal points.

    Aberration, refraction, range conventions and known biases are gone; light time is not.
    """

    tracklet_id: str
    sensor_id: str
    tt_s: float
    """The epoch: the mean time of the observations."""
    start_tt_s: float
    end_tt_s: float
    observation_count: int
    points: Floats
    """Shape (k, POINT_WIDTH), ascending in time."""
    systematic: Floats
    """Shape (4,): sigma of an error that all points of the pass share, for each observable."""
    summary: Floats
    """Shape (SUMMARY_WIDTH,): the classical attributable. Its sigmas include shared errors."""
    scatter: Floats
    """Shape (4, 2): for each observable, the sum of squares about the polynomial in units of the
    stated variance, and its degrees of freedom."""
    removed_bias: Floats
    """Shape (5,): what was taken off the clock (s) and off each observable."""
    outlier_count: int = 0
    claimed_object_id: str | None = None
    field_radec_rad: tuple[float, float, float, float] | None = None
    """The field of view: its centre, width and height."""
    sigma_time_s: float = 0.0
    """Of a timing error that all points share."""

    @property
    def visit(self) -> Visit:
        return Visit(self.tracklet_id, self.sensor_id, self.tt_s, self.start_tt_s, self.end_tt_s)

    def overlaps(self, other: "Attributable | Visit") -> bool:
        return simultaneous(self, other)


def position_and_pole(summary: Sequence[float]) -> tuple[list[float], list[float]]:
    """The position r that a summary gives, and r × v; NaN without a range and both rates."""
    range_km, range_rate = summary[AT_RANGE_KM], summary[AT_RANGE_RATE_KM_S]
    x, y, z = (summary[AT_SITE + i] + range_km * summary[AT_DIRECTION + i] for i in range(3))
    u, v, w = (
        summary[AT_SITE + 3 + i]
        + range_rate * summary[AT_DIRECTION + i]
        + range_km * summary[AT_DIRECTION_RATE + i]
        for i in range(3)
    )
    return [x, y, z], [y * w - z * v, z * u - x * w, x * v - y * u]


def simultaneous(one: Attributable | Visit, other: Attributable | Visit) -> bool:
    """Whether one sensor took both at the same time, so that they are of different objects."""
    return (
        one.sensor_id == other.sensor_id
        and one.start_tt_s <= other.end_tt_s
        and other.start_tt_s <= one.end_tt_s
    )
