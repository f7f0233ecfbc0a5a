import numpy as np
import pytest

from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.lambert import solve_lambert


def test_matches_the_example_in_curtis():
    """Orbital Mechanics for Engineering Students, example 5.2."""
    first, second = np.array([5000.0, 10000, 2100]), np.array([-14600.0, 2500, 7000])
    radii = np.linalg.norm(first), np.linalg.norm(second)
    swept_rad = np.arccos(first @ second / np.prod(radii))
    _, out, _, momentum = solve_lambert(*radii, swept_rad, 3600.0, 0.0)
    assert out == pytest.approx(first @ [-5.9925, 1.9254, 3.2456] / radii[0], abs=2e-4)
    assert momentum == pytest.approx(80470, rel=1e-4)


def test_one_branch_is_the_true_ellipse_for_any_number_of_turns():
    rng = np.random.default_rng(1)
    for _ in range(3000):
        a, e = rng.uniform(7000, 60000), rng.uniform(0, 0.9)
        eccentric = rng.uniform(0, 2 * np.pi) + np.array([0, rng.uniform(0.01, 40)])
        beta = e / (1 + np.sqrt(1 - e * e))
        true = eccentric + 2 * np.arctan2(beta * np.sin(eccentric), 1 - beta * np.cos(eccentric))
        elapsed_s = np.ptp(eccentric - e * np.sin(eccentric)) * np.sqrt(a**3 / MU_KM3_S2)
        radii = a * (1 - e * np.cos(eccentric))
        outward = np.sqrt(MU_KM3_S2 * a) * e * np.sin(eccentric) / radii
        expected = [*outward, np.sqrt(MU_KM3_S2 * a * (1 - e * e))]
        found = [solve_lambert(*radii, np.ptp(true), elapsed_s, x)[1:] for x in (-0.99, 0.99)]
        assert any(np.allclose(branch, expected, rtol=1e-6, atol=1e-6) for branch in found)


@pytest.mark.parametrize(("swept_rad", "elapsed_s"), [(1.0, 100.0), (14.0, 9e4), (-1.0, 9e4)])
def test_no_ellipse_is_nan(swept_rad, elapsed_s):
    for x in (-0.9, 0.0, 0.9):
        assert np.isnan(solve_lambert(42000.0, 42000.0, swept_rad, elapsed_s, x)).all()
