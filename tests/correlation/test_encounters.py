import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.elements import cartesian_from_equinoctial
from skyledger.correlation.encounters import least_distances_km


@pytest.mark.parametrize("eccentricity", [0.0, 0.2, 0.7])
def test_no_path_comes_nearer_than_its_bound(eccentricity):
    perigee_km, step_s, reach = 6900.0, 12.0, 30
    motion = np.sqrt(MU_KM3_S2 * ((1 - eccentricity) / perigee_km) ** 3)
    elements = np.tile([motion, 0.0, eccentricity, 0.3, 0.4, -1.0], (30, 1000, 1))
    offsets = np.random.default_rng(0).normal(0.0, 5e-3, (29, 1, 6))
    elements[1:] += offsets * [motion, 1, 1, 1, 1, 1]
    elements[..., 5] += elements[..., 0] * step_s * np.arange(1000)
    states = cartesian_from_equinoctial(elements)
    relative = states[1:] - states[0]
    distances_km = np.linalg.norm(relative[..., :3], axis=-1)
    least_km = sliding_window_view(distances_km, 2 * reach + 1, axis=1).min(axis=2)
    bounds_km = least_distances_km(relative, reach * step_s, perigee_km)[:, reach:-reach]
    assert (bounds_km <= least_km).all()
    assert np.median(bounds_km / least_km) > 0.2
