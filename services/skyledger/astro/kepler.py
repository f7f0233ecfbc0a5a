"""Keplerian motion on an ellipse that the Earth's oblateness slowly turns.

This is the cheapest model that holds for days: a search can afford it for millions of trial orbits.
Its elements are equinoctial; mean and osculating ones differ by about `oblateness`.
"""

import math

from skyledger.astro.constants import EARTH_RADIUS_KM, J2, MU_KM3_S2
from skyledger.astro.elements import semi_major_axis_km, stepped
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats


@kernel
def wrapped(angle_rad: float) -> float:
    """Into [-π, π)."""
    return (angle_rad + math.pi) % (2.0 * math.pi) - math.pi


@kernel
def oblateness(momentum_km2_s: float) -> float:
    """J2 (R/p)², the size of the Earth's perturbation; at most J2 for any trial orbit."""
    return J2 * min(EARTH_RADIUS_KM * MU_KM3_S2 / momentum_km2_s**2, 1.0) ** 2


@kernel
def precession(momentum_km2_s: float, cos_inclination: float) -> tuple[float, float]:
    """How far the node and the argument of perigee turn for each radian of mean anomaly."""
    size = 0.75 * oblateness(momentum_km2_s)
    return -2.0 * size * cos_inclination, size * (5.0 * cos_inclination**2 - 1.0)


@kernel
def angular_momentum_km2_s(elements: Floats) -> float:
    squared = MU_KM3_S2 * semi_major_axis_km(elements[0])
    return math.sqrt(squared * (1.0 - elements[1] ** 2 - elements[2] ** 2))


@kernel
def write_advanced(elements: Floats, elapsed_s: float, out: Floats) -> tuple[float, float]:
    """The elements at another time. Returns the angles by which (h, k) and (p, q) have turned."""
    n, h, k, p, q = elements[0], elements[1], elements[2], elements[3], elements[4]
    node, perigee = precession(angular_momentum_km2_s(elements), 2.0 / (1.0 + p * p + q * q) - 1.0)
    swept_rad = n * elapsed_s
    node_rad, perigee_rad = node * swept_rad, (node + perigee) * swept_rad
    sine, cosine = stepped(0.0, 1.0, perigee_rad)
    out[0], out[1], out[2] = n, cosine * h + sine * k, cosine * k - sine * h
    sine, cosine = stepped(0.0, 1.0, node_rad)
    out[3], out[4] = cosine * p + sine * q, cosine * q - sine * p
    out[5] = elements[5] + swept_rad + perigee_rad
    return perigee_rad, node_rad
