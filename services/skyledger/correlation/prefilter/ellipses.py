"""An object during one time bin: its mean ellipse, and bounds on where and how fast it can be.

The ellipse follows only the secular effects of J2. It has a *reach*: a bound on how far the object
can be from it, which covers both the orbit's covariance and the forces left out.
"""

import math

from skyledger.astro.constants import EARTH_RADIUS_KM, J2, MU_KM3_S2, TIDAL_GRADIENT_PER_S2
from skyledger.astro.elements import eccentric_longitude, semi_major_axis_km, write_equinoctial
from skyledger.astro.vectors import Vector, cross, norm, plus, put, scaled, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.model.arrays import Floats

# An ellipse: mean elements at the middle of a time bin, their rates, and their largest errors.
AXIS, ECCENTRICITY, INCLINATION, NODE, PERIGEE, ANOMALY = range(6)
NODE_RATE, PERIGEE_RATE, ANOMALY_RATE = range(6, 9)
ALONG_RAD, ACROSS_KM, BURN_ALONG_RAD, BURN_ACROSS_KM, ELLIPSE_WIDTH = range(9, 14)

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
    states: Floats, elapsed_s: Floats, age_s: Floats, reach: Floats, burn_km_s: float, out: Floats
) -> None:
    """From states of date, each `elapsed_s` before the bin's middle. See `TimeBin` for the rest."""
    for row in range(len(out)):
        motion = _write_mean_elements(states[row], elapsed_s[row], out[row])
        _write_reaches(motion, elapsed_s[row], age_s[row], reach[row], burn_km_s, out[row])


@kernel
def _write_mean_elements(state: Floats, elapsed_s: float, ellipse: Floats) -> float:
    """The elements and their rates. Returns the mean motion that Kepler's third law gives."""
    elements = local_array(6)
    write_equinoctial(state, elements)
    h, k, p, q = elements[1], elements[2], elements[3], elements[4]
    inclination, root = 2 * math.atan(math.sqrt(p * p + q * q)), math.sqrt(1 - h * h - k * k)
    cosine = 2 / (1 + p * p + q * q) - 1
    sine_squared, node, apse = 1 - cosine**2, math.atan2(p, q), math.atan2(h, k)

    # Energy is constant, so the mean axis follows from J2's potential here and on average.
    per_axis, radius_km = 1 / semi_major_axis_km(elements[0]), norm(vector_at(state))
    here = (3 * (state[2] / radius_km) ** 2 - 1) / radius_km**3
    average = (1.5 * sine_squared - 1) * (per_axis / root) ** 3
    axis_km = 1 / (per_axis - J2 * EARTH_RADIUS_KM**2 * (here - average))
    motion = math.sqrt(MU_KM3_S2 / axis_km**3)
    oblate = 1.5 * J2 * motion * (EARTH_RADIUS_KM / (axis_km * root**2)) ** 2
    advance = motion + oblate * root * (1 - 1.5 * sine_squared)
    rates = -oblate * cosine, oblate * (2 - 2.5 * sine_squared), advance
    put(ellipse, (axis_km, math.sqrt(h * h + k * k), inclination))
    put(ellipse[NODE:], plus((node, apse - node, elements[5] - apse), elapsed_s, rates))
    put(ellipse[NODE_RATE:], rates)
    return motion


@kernel
def _write_reaches(
    motion: float, elapsed_s: float, age_s: float, reach: Floats, burn_km_s: float, ellipse: Floats
) -> None:
    axis_km, eccentricity = ellipse[AXIS], ellipse[ECCENTRICITY]
    turned_rad = motion * (abs(elapsed_s) + BIN_S / 2)
    nearness = (EARTH_RADIUS_KM / (axis_km * (1 - eccentricity))) ** 2
    tide = TIDAL_GRADIENT_PER_S2 / motion**2
    across = reach[1] + _OSCULATION * nearness + tide * (6 + 3 * turned_rad)
    slip = _TESSERAL_MOTION * nearness / (1 - eccentricity) + 8 * tide
    along = reach[0] + 2 * across + slip * turned_rad
    along = math.pi if along > math.pi else along
    # Another mean motion means another precession.
    precession = 3 * J2 * nearness / (1 + eccentricity) ** 2
    burn = max(burn_km_s, 0.5 * reach[2]) / (motion * axis_km)
    burn *= math.sqrt((1 + eccentricity) / (1 - eccentricity))
    burn_along = min(burn * (4 + 3 * motion * (abs(age_s) + BIN_S / 2)), math.pi)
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
        towards, ahead = plane_axes(ellipse[INCLINATION], ellipse[NODE], ellipse[PERIGEE] + middle)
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
def plane_axes(inclination: float, node: float, from_node: float) -> tuple[Vector, Vector]:
    """The direction in an orbit's plane at an angle from its node, and that a quarter turn on."""
    tilt_cos, tilt_sin = math.cos(inclination), math.sin(inclination)
    to_node = (math.cos(node), math.sin(node), 0.0)
    to_apex = (-tilt_cos * to_node[1], tilt_cos * to_node[0], tilt_sin)
    sin, cos = math.sin(from_node), math.cos(from_node)
    return plus(scaled(cos, to_node), sin, to_apex), plus(scaled(cos, to_apex), -sin, to_node)
