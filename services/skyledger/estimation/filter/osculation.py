"""How the osculating elements change along an orbit, under J2.

An object that has fallen behind its prediction has the osculating elements of an earlier place. The
transition matrix holds that for an error of the starting state, but not for process noise or burns.
"""

from skyledger.astro.constants import EARTH_RADIUS_KM, J2, MU_KM3_S2
from skyledger.astro.elements import (
    semi_major_axis_km,
    write_cartesian,
    write_equinoctial_jacobian,
)
from skyledger.astro.vectors import dot, norm, plus, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.model.arrays import Floats
from skyledger.model.orbit import LONGITUDE, MOTION
from skyledger.observations.residuals import oblate_gravity

_SLOPE = 3e-3  # the change of a low orbit's osculating elements, for each radian along it
_UNMAPPED_SLOPE = 1e-4  # the part of that which J2 and the transition matrix miss


@kernel
def write_slope(elements: Floats, slope: Floats) -> None:
    """The change of the first five elements for each radian that another mean motion has gained.

    It is their rate by Gauss's equations, over n. The secular rates of node and perigee go as n to
    the 7/3, which adds a further 4/3 of them.
    """
    state, jacobian = local_array(6), local_array(6, 6)
    write_cartesian(elements, state)
    write_equinoctial_jacobian(elements, jacobian)
    position = vector_at(state)
    pull = plus(oblate_gravity(position), MU_KM3_S2 / norm(position) ** 3, position)
    motion, h, k, p, q = elements[MOTION], elements[1], elements[2], elements[3], elements[4]
    for i in range(LONGITUDE):
        slope[i] = dot(vector_at(jacobian[i, 3:]), pull) / motion
    cos_tilt = (1.0 - p * p - q * q) / (1.0 + p * p + q * q)
    turn = 2.0 * J2 * (EARTH_RADIUS_KM / (semi_major_axis_km(motion) * (1.0 - h * h - k * k))) ** 2
    node, apse = -turn * cos_tilt, turn * (2.5 * cos_tilt**2 - 0.5 - cos_tilt)
    slope[1] += apse * k
    slope[2] -= apse * h
    slope[3] += node * q
    slope[4] -= node * p


@kernel
def follow_longitude(slope: Floats, covariance: Floats) -> None:
    """In place, let the other elements move with the longitude by this slope."""
    for i in range(LONGITUDE):
        for j in range(len(covariance)):
            covariance[i, j] += slope[i] * covariance[LONGITUDE, j]
    for i in range(len(covariance)):
        for j in range(LONGITUDE):
            covariance[i, j] += slope[j] * covariance[i, LONGITUDE]


@kernel
def nearness(elements: Floats) -> float:
    """How fast the osculating elements change along the orbit here, over that at the surface."""
    state = local_array(6)
    write_cartesian(elements, state)
    radius_km = norm(vector_at(state))
    axis_km = semi_major_axis_km(elements[MOTION])
    return float((EARTH_RADIUS_KM / radius_km) ** 2 * (axis_km / radius_km) ** 3)


@kernel
def add_unmapped(unmapped_rad2: float, near: float, motion_rad_s: float, prior: Floats) -> None:
    """Add as noise the second order, and the first for some of the variance of the longitude."""
    along_rad2 = prior[LONGITUDE, LONGITUDE]
    variance = _SLOPE**2 * (unmapped_rad2 + along_rad2**2) + _UNMAPPED_SLOPE**2 * along_rad2
    variance = min(variance, _SLOPE**2) * near**2
    prior[MOTION, MOTION] += variance * motion_rad_s**2
    for i in range(1, LONGITUDE):
        prior[i, i] += variance * (0.5 if i < 3 else 0.02)
