import numpy as np
import pytest
from scipy.integrate import solve_ivp

from skyledger.astro import analytic
from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, J2, J3, J4, MU_KM3_S2
from skyledger.astro.elements import cartesian_from_equinoctial
from skyledger.astro.frames import gcrf_from_itrf
from skyledger.astro.time import tt_from_iso

TT_S = np.array([tt_from_iso("2025-03-01T00:00:00Z")])
ORBITS = {
    "sun-synchronous": (7150.0, 0.001, 98.4),
    "equatorial circle": (7000.0, 0.0, 0.0),
    "critical": (7600.0, 0.08, 63.435),
    "retrograde": (7200.0, 0.02, 144.0),
    "transfer": (24_400.0, 0.72, 27.0),
}


def elements_of(axis_km, eccentricity, inclination_deg, drag_m2_kg=0.0):
    tilt = np.tan(np.radians(inclination_deg) / 2)
    shape = eccentricity * np.sin(2.0), eccentricity * np.cos(2.0)
    plane = tilt * np.sin(0.7), tilt * np.cos(0.7)
    return np.array([[np.sqrt(MU_KM3_S2 / axis_km**3), *shape, *plane, 2.5, drag_m2_kg, 0.0]])


def integrated_km(elements, elapsed_s):
    """Cowell's method, with the zonal field about the pole of date and a still atmosphere."""
    pole = gcrf_from_itrf(TT_S)[0, :, 2]
    field = [(n, j, np.polynomial.Legendre.basis(n)) for n, j in ((2, J2), (3, J3), (4, J4))]
    field = [(n, j, legendre, legendre.deriv()) for n, j, legendre in field]

    def rates(_, state):
        radius = np.linalg.norm(state[:3])
        up = state[:3] / radius
        pull, sine = -up, up @ pole
        for n, j, legendre, slope in field:
            term = (n + 1) * legendre(sine) * up - slope(sine) * (pole - sine * up)
            pull = pull + j * (EARTH_RADIUS_KM / radius) ** n * term
        density = analytic.density_kg_m3(radius - EARTH_RADIUS_KM)
        drag = -500 * density * elements[0, 6] * np.linalg.norm(state[3:]) * state[3:]
        return np.concatenate([state[3:], MU_KM3_S2 / radius**2 * pull + drag])

    start = cartesian_from_equinoctial(elements)[0, :6]
    span = 0, elapsed_s[-1]
    return solve_ivp(rates, span, start, "DOP853", elapsed_s, rtol=1e-10, atol=1e-8).y[:3].T


def propagated_km(elements, elapsed_s):
    moved, _ = analytic.propagate_analytic(TT_S, elements, TT_S[:, None] + elapsed_s)
    return cartesian_from_equinoctial(moved)[0, :, :3]


@pytest.mark.parametrize("name", ORBITS)
def test_a_day_in_the_zonal_field_agrees_with_integration(name):
    elements, elapsed_s = elements_of(*ORBITS[name]), np.linspace(0, DAY_S, 40)
    misses_km = propagated_km(elements, elapsed_s) - integrated_km(elements, elapsed_s)
    assert np.linalg.norm(misses_km, axis=1).max() < 0.25


@pytest.mark.parametrize("orbit", [(6850.0, 0.001, 51.0), (7300.0, 0.075, 74.0)])
def test_drag_advances_the_orbit_as_it_does_in_integration(orbit):
    elapsed_s = np.array([DAY_S])
    airless_km = propagated_km(elements_of(*orbit), elapsed_s)
    elements = elements_of(*orbit, drag_m2_kg=0.05)
    ours = (propagated_km(elements, elapsed_s) - airless_km)[0]
    true = (integrated_km(elements, elapsed_s) - airless_km)[0]
    assert np.linalg.norm(true) > 20
    assert np.linalg.norm(ours - true) < 0.25 * np.linalg.norm(true)


@pytest.mark.parametrize("name", ORBITS)
def test_partials_agree_with_differences(name):
    elements, targets = elements_of(*ORBITS[name], drag_m2_kg=1e-6), TT_S[:, None] - 3 * DAY_S
    _, transition = analytic.propagate_analytic(TT_S, elements, targets)
    scales = np.array([elements[0, 0], 1, 1, 1, 1, 1])
    for column, step in enumerate([*1e-7 * scales, 1e-6]):
        nudged = elements + np.outer([1, -1], np.eye(8)[column]) * step
        ahead, behind = analytic.propagate_analytic(TT_S.repeat(2), nudged, targets.repeat(2, 0))[0]
        expected = (ahead - behind)[0, :6] / 2 / scales
        error = transition[0, 0, :6, column] * step / scales - expected
        assert np.linalg.norm(error) < 0.03 * np.linalg.norm(expected)


def test_padding_and_unbound_orbits_give_nan():
    elements = np.vstack([elements_of(7000.0, 0.0, 50.0), elements_of(7000.0, 1.2, 50.0)])
    targets = TT_S + np.array([[100.0, np.nan], [100.0, 200.0]])
    moved, _ = analytic.propagate_analytic(TT_S.repeat(2), elements, targets)
    assert np.isnan(moved[..., 5]).tolist() == [[False, True], [True, True]]
