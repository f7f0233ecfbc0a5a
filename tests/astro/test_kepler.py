import numpy as np
import pytest

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.astro.elements import cartesian_from_equinoctial, orbit_axes
from skyledger.astro.kepler import write_advanced


def turns_deg_a_day(axis_km, eccentricity, inclination_deg):
    """Of the argument of perigee and of the node."""
    tilt = np.tan(np.radians(inclination_deg) / 2)
    elements = np.array([np.sqrt(MU_KM3_S2 / axis_km**3), 0, eccentricity, 0, tilt, 0])
    moved = np.empty(6)
    write_advanced(elements, DAY_S, moved)
    apse, node = np.degrees(np.arctan2(moved[[1, 3]], moved[[2, 4]]))
    return apse - node, node


def test_a_sun_synchronous_node_follows_the_sun():
    assert turns_deg_a_day(EARTH_RADIUS_KM + 800, 0.001, 98.6)[1] == pytest.approx(0.9856, rel=2e-3)


def test_a_molniya_perigee_stands_still():
    assert turns_deg_a_day(26560, 0.74, 63.435)[0] == pytest.approx(0, abs=1e-5)


def test_the_axes_are_those_of_the_elements():
    elements = np.array([1e-4, 0, 0, 0.3, -0.6, 0])
    position, velocity = cartesian_from_equinoctial(elements).reshape(2, 3)
    expected = np.array([position, velocity, np.cross(position, velocity)])
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    assert np.array(orbit_axes(*elements[3:5])) == pytest.approx(expected)
