"""An object during one time bin: its mean ellipse, and bounds on where and how fast it can be.

The ellipse follows only the secular effects of J2. It has a *reach*: a bound on how far the object
can be from it, which covers both the orbit's covariance and the forces left out.
"""

import math

from skyledger.astro.constants import EARTH_RADIUS_KM, J2, MU_KM3_S2, TIDAL_GRADIENT_PER_S2
from skyledger.astro.elements import (
    eccentric_longitude,
    orbit_axes,
    semi_major_axis_km,
    write_equinoctial,
)
from skyledger.astro.vectors import (
    Vector,
    cross,
    norm,
    plus,
    put,
    rotated,
    scaled,
    turned,
    vector_at,
)
from skyledger.compiled import kernel, local_array
from skyledger.correlation.prefilter import reaches
from skyledger.model.arrays import Floats

# What an ellipse is made from: a time, the GCRF state then, the epoch of the orbit, and the terms
# of its reach about that epoch.
TIME, STATE, EPOCH, REACH = 0, 1, 7, 8

# An ellipse: mean elements at the middle of a time bin, their rates, and their largest errors.
AXIS, ECCENTRICITY, ANOMALY = range(3)
NODE_RATE, PERIGEE_RATE, ANOMALY_RATE = range(3, 6)
TO_PERIGEE, AHEAD = 6, 9  # unit vectors: towards the perigee, and a quarter turn on
ALONG_RAD, ACROSS_KM, BURN_ALONG_RAD, BURN_ACROSS_KM, ELLIPSE_WIDTH = range(12, 17)

# Bounds: what holds of one object, or of a group of them, throughout the time bin.
NORMAL, TILT = 0, 3  # a unit vector, and the greatest chord from it to the plane's normal
NEAREST_KM, FARTHEST_KM = 4, 5  # from the Earth's centre
FASTEST, SLOWEST_LEVEL, FASTEST_CLIMB = 6, 7, 8  # km/s
TOWARDS, SWEEP = 9, 12  # a unit vector, and the greatest chord from it to the object's direction
STEADY_RAD_S = 13  # how fast that direction turns, if the orbit is round enough to say; else 0
BOUNDS_WIDTH = 14

BIN_S = 7200.0
_ROUND = 0.03  # an eccentricity below which the mean anomaly may stand for the true
_TURN = 2 * math.pi

# What the secular model leaves out.
_OSCULATION = 4e-3  # of the semi-major axis, at the surface
_TESSERAL_MOTION = 5e-5  # of the mean motion, at the surface


@kernel
def write_ellipses(
    rows: Floats, middle_tt_s: float, of_date: Floats, burn_km_s: float, out: Floats
) -> None:
    """`of_date` is the matrix from GCRF. An ellipse is either finite, or NaN throughout."""
    state = local_array(6)
    for i in range(len(out)):
        row, ellipse = rows[i], out[i]
        put(state, rotated(of_date, vector_at(row[STATE:])))
        put(state[3:], rotated(of_date, vector_at(row[STATE + 3 :])))
        elapsed_s, span_s = middle_tt_s - row[TIME], abs(middle_tt_s - row[EPOCH]) + BIN_S / 2
        motion = _write_mean_elements(state, elapsed_s, ellipse)
        _write_reaches(motion, elapsed_s, span_s, row[REACH:], burn_km_s, ellipse)
        total = 0.0
        for k in range(ELLIPSE_WIDTH):
            total += ellipse[k]
        for k in range(0 if math.isfinite(total) else ELLIPSE_WIDTH):
            ellipse[k] = math.nan


@kernel
def _write_mean_elements(state: Floats, elapsed_s: float, ellipse: Floats) -> float:
    """The elements and their rates. Returns the mean motion that Kepler's third law gives."""
    elements = local_array(6)
    write_equinoctial(state, elements)
    h, k, p, q = elements[1], elements[2], elements[3], elements[4]
    cosine, root = 2 / (1 + p * p + q * q) - 1, math.sqrt(1 - h * h - k * k)
    sine_squared, apse = 1 - cosine**2, math.atan2(h, k)

    # Energy is constant, so the mean axis follows from J2's potential here and on average.
    per_axis, radius_km = 1 / semi_major_axis_km(elements[0]), norm(vector_at(state))
    here = (3 * (state[2] / radius_km) ** 2 - 1) / radius_km**3
    average = (1.5 * sine_squared - 1) * (per_axis / root) ** 3
    axis_km = 1 / (per_axis - J2 * EARTH_RADIUS_KM**2 * (here - average))
    motion = math.sqrt(MU_KM3_S2 / axis_km**3)
    oblate = 1.5 * J2 * motion * (EARTH_RADIUS_KM / (axis_km * root**2)) ** 2
    advance = motion + oblate * root * (1 - 1.5 * sine_squared)
    node_rate, perigee_rate = -oblate * cosine, oblate * (2 - 2.5 * sine_squared)
    put(ellipse, (axis_km, math.sqrt(h * h + k * k), elements[5] - apse + advance * elapsed_s))
    put(ellipse[NODE_RATE:], (node_rate, perigee_rate, advance))
    f, g, _ = orbit_axes(p, q)
    perigee_rad, node_rad = apse + perigee_rate * elapsed_s, node_rate * elapsed_s
    to_perigee, ahead = _further_on(f, g, math.cos(perigee_rad), math.sin(perigee_rad))
    put(ellipse[TO_PERIGEE:], turned(to_perigee, node_rad))
    put(ellipse[AHEAD:], turned(ahead, node_rad))
    return motion


@kernel
def _write_reaches(
    motion: float, elapsed_s: float, span_s: float, terms: Floats, burn_km_s: float, ellipse: Floats
) -> None:
    """`span_s` is the longest time between the orbit's epoch and any moment of the bin."""
    own_along = terms[reaches.ALONG_RAD] + terms[reaches.ALONG_RAD_S] * span_s
    own_along += terms[reaches.ALONG_RAD_S2] * span_s * span_s / 2
    own_across = terms[reaches.ACROSS_RAD] + terms[reaches.ACROSS_RAD_S] * span_s
    axis_km, eccentricity = ellipse[AXIS], ellipse[ECCENTRICITY]
    turned_rad = motion * (abs(elapsed_s) + BIN_S / 2)
    nearness = (EARTH_RADIUS_KM / (axis_km * (1 - eccentricity))) ** 2
    tide = TIDAL_GRADIENT_PER_S2 / motion**2
    across = own_across + _OSCULATION * nearness + tide * (6 + 3 * turned_rad)
    slip = _TESSERAL_MOTION * nearness / (1 - eccentricity) + 8 * tide
    along = own_along + 2 * across + slip * turned_rad
    along = math.pi if along > math.pi else along
    # Another mean motion means another precession.
    precession = 3 * J2 * nearness / (1 + eccentricity) ** 2
    burn = max(burn_km_s, 0.5 * terms[reaches.THRUST_KM_S2] * span_s) / (motion * axis_km)
    burn *= math.sqrt((1 + eccentricity) / (1 - eccentricity))
    burn_along = min(burn * (4 + 3 * motion * span_s), math.pi)
    ellipse[ALONG_RAD], ellipse[ACROSS_KM] = along, (across + precession * along) * axis_km
    ellipse[BURN_ALONG_RAD] = burn_along
    ellipse[BURN_ACROSS_KM] = (4 * burn + precession * burn_along) * axis_km


@kernel
def write_bounds(ellipses: Floats, out: Floats) -> None:
    for row in range(len(out)):
        ellipse, bounds = ellipses[row], out[row]
        axis_km, eccentricity = ellipse[AXIS], ellipse[ECCENTRICITY]
        across_km = ellipse[ACROSS_KM] + ellipse[BURN_ACROSS_KM]
        tilt = across_km / (axis_km * (1 - eccentricity)) + abs(ellipse[NODE_RATE]) * BIN_S / 2
        along_rad = ellipse[ALONG_RAD] + ellipse[BURN_ALONG_RAD] + ellipse[ANOMALY_RATE] * BIN_S / 2
        middle, half_width, lowest, highest = _arc(ellipse[ANOMALY], along_rad, eccentricity)
        to_perigee, ahead = vector_at(ellipse[TO_PERIGEE:]), vector_at(ellipse[AHEAD:])
        towards, ahead = _further_on(to_perigee, ahead, math.cos(middle), math.sin(middle))
        put(bounds[NORMAL:], cross(towards, ahead))
        put(bounds[TOWARDS:], towards)
        bounds[TILT] = tilt
        bounds[SWEEP] = half_width + 3 * tilt + abs(ellipse[PERIGEE_RATE]) * BIN_S / 2
        bounds[NEAREST_KM] = max(axis_km * lowest - across_km, 0.0)
        bounds[FARTHEST_KM] = axis_km * highest + across_km
        latus = 1 - eccentricity**2  # over the axis
        fastest, level = math.sqrt((2 / lowest - 1) * latus), latus / highest
        speeds = fastest + 2 * tilt, level - 2 * tilt, eccentricity + 2 * tilt
        put(bounds[FASTEST:], scaled(math.sqrt(MU_KM3_S2 / (axis_km * latus)), speeds))
        bounds[STEADY_RAD_S] = ellipse[ANOMALY_RATE] * (eccentricity <= _ROUND)


@kernel
def _arc(anomaly: float, reach: float, eccentricity: float) -> tuple[float, float, float, float]:
    """The arc that a mean anomaly spans with its reach either way.

    That is its middle true anomaly, its half-width, and its extreme radii over the axis.
    """
    middle, half_width = anomaly, reach + 3 * eccentricity
    lowest, highest = 1.0 - eccentricity, 1.0 + eccentricity
    if eccentricity > _ROUND and reach < math.pi:
        first = eccentric_longitude(0.0, eccentricity, anomaly - reach)
        last = eccentric_longitude(0.0, eccentricity, anomaly + reach)
        early, late = _true_anomaly(first, eccentricity), _true_anomaly(last, eccentricity)
        middle, half_width = 0.5 * (early + late), 0.5 * (late - early)
        if first // _TURN == last // _TURN:  # it does not pass perigee
            lowest = 1.0 - eccentricity * max(math.cos(first), math.cos(last))
        if (first + math.pi) // _TURN == (last + math.pi) // _TURN:
            highest = 1.0 - eccentricity * min(math.cos(first), math.cos(last))
    return middle, half_width, lowest, highest


@kernel
def _true_anomaly(eccentric_anomaly: float, eccentricity: float) -> float:
    """In the same turn."""
    beta = eccentricity / (1.0 + math.sqrt(1.0 - eccentricity**2))
    lead = beta * math.sin(eccentric_anomaly) / (1.0 - beta * math.cos(eccentric_anomaly))
    return eccentric_anomaly + 2.0 * math.atan(lead)


@kernel
def perifocal_axes(ellipse: Floats, offset_s: float) -> tuple[Vector, Vector]:
    """`TO_PERIGEE` and `AHEAD` at a time in the bin. They turn so little that a series will do."""
    perigee_rad, node_rad = ellipse[PERIGEE_RATE] * offset_s, ellipse[NODE_RATE] * offset_s
    to_perigee, ahead = vector_at(ellipse[TO_PERIGEE:]), vector_at(ellipse[AHEAD:])
    to_perigee, ahead = _further_on(to_perigee, ahead, 1 - perigee_rad**2 / 2, perigee_rad)
    return _nudged(to_perigee, node_rad), _nudged(ahead, node_rad)


@kernel
def _nudged(a: Vector, angle_rad: float) -> Vector:
    """Like `turned`, for a small angle."""
    cosine = 1 - angle_rad**2 / 2
    return cosine * a[0] - angle_rad * a[1], angle_rad * a[0] + cosine * a[1], a[2]


@kernel
def _further_on(first: Vector, second: Vector, cosine: float, sine: float) -> tuple[Vector, Vector]:
    """Two axes of a plane, turned within it by an angle."""
    return plus(scaled(cosine, first), sine, second), plus(scaled(cosine, second), -sine, first)
