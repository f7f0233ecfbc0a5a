import numpy as np
import pytest
from scipy.integrate import solve_ivp

from skyledger.astro import constants as c
from skyledger.astro.bodies import sun_gcrf_km
from skyledger.astro.elements import cartesian_from_equinoctial
from skyledger.astro.lunisolar import lunisolar_drift
from tests.astro.moon import moon_gcrf_km

EPOCH_TT_S = 7.47e8
RADIATION_M2_KG = 0.1


def cowell(elapsed_s, state):
    position = state[:3]
    sun, moon = sun_gcrf_km(EPOCH_TT_S + elapsed_s)[0], moon_gcrf_km(EPOCH_TT_S + elapsed_s)[0]

    def pull(towards):
        return towards / np.linalg.norm(towards) ** 3

    acceleration = (
        c.MU_KM3_S2 * pull(-position)
        + c.SUN_MU_KM3_S2 * (pull(sun - position) - pull(sun))
        + c.MOON_MU_KM3_S2 * (pull(moon - position) - pull(moon))
        - RADIATION_M2_KG * 1e-3 * c.SOLAR_PRESSURE_N_M2 * c.AU_KM**2 * pull(sun - position)
    )
    return np.concatenate([state[3:], acceleration])


@pytest.mark.parametrize(
    "elements",
    [(7.292e-5, 1e-4, 2e-4, 0.05, -0.1, 1.0), (1.65e-4, 0.5, -0.52, 0.03, 0.05, 5.0)],
    ids=["geostationary", "transfer"],
)
def test_agrees_with_numerical_integration_on_either_side(elements):
    elements = np.array([elements])
    elapsed_s = np.array([-1.3, np.nan, 2.2]) * c.DAY_S
    gravity, light = lunisolar_drift([EPOCH_TT_S], elements, EPOCH_TT_S + elapsed_s[None])
    assert not gravity[0, 1].any()
    start = cartesian_from_equinoctial(elements)[0]
    for column in (0, 2):
        span = (0, elapsed_s[column])
        true_km = solve_ivp(cowell, span, start, "DOP853", rtol=1e-11, atol=1e-9).y[:3, -1]
        plain = elements + np.eye(6)[5] * elements[0, 0] * elapsed_s[column]
        moved = plain + gravity[:, column] + RADIATION_M2_KG * light[:, column]
        before, after = (cartesian_from_equinoctial(e)[0, :3] - true_km for e in (plain, moved))
        assert np.linalg.norm(before) > 3.0
        assert np.linalg.norm(after) < 0.1
