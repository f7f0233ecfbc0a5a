import numpy as np
import pytest

from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.elements import (
    cartesian_from_equinoctial,
    cartesian_jacobian,
    equinoctial_from_cartesian,
    equinoctial_jacobian,
    positions_km,
    semi_major_axes_km,
    stepped,
)
from skyledger.astro.lanes import WIDTH, rows_of
from skyledger.astro.vectors import put
from skyledger.compiled import kernel

STEPS = np.array([1e-10, *[1e-6] * 7])


@pytest.fixture(scope="module")
def elements():
    """From circular and equatorial to nearly parabolic and retrograde."""
    rng = np.random.default_rng(0)
    eccentricity, perigee = rng.uniform(0, 0.97, 500), rng.uniform(0, 2 * np.pi, 500)
    shape = eccentricity * np.sin(perigee), eccentricity * np.cos(perigee)
    drawn = np.column_stack(
        [rng.uniform(7e-5, 1e-3, 500), *shape, *rng.normal(size=(2, 500)), rng.uniform(-3, 3, 500)]
    )
    drawn[0, 1:5] = 0.0
    return np.hstack([drawn, rng.random((500, 2))])


def test_states_agree_with_orekit(orekit, elements):
    for (n, h, k, p, q, longitude, *_), ours in zip(
        elements[:40], cartesian_from_equinoctial(elements), strict=False
    ):
        orbit = orekit.orbits.EquinoctialOrbit(
            *(1000 * np.cbrt(MU_KM3_S2 / n**2), k, h, q, p, longitude),
            orekit.orbits.PositionAngleType.MEAN,
            orekit.frames.FramesFactory.getGCRF(),
            orekit.time.AbsoluteDate.J2000_EPOCH,
            MU_KM3_S2 * 1e9,
        )
        motion = orbit.getPVCoordinates()
        theirs = [*motion.getPosition().toArray(), *motion.getVelocity().toArray()]
        assert ours[:6] * 1000 == pytest.approx(theirs, abs=1e-5)


def test_elements_come_back(elements):
    again = equinoctial_from_cartesian(cartesian_from_equinoctial(elements))
    assert np.abs(again - elements).max() < 1e-12


def test_the_jacobian_agrees_with_finite_differences(elements):
    jacobian = cartesian_jacobian(elements)
    for j, step in enumerate(np.diag(STEPS)):
        ahead, behind = (cartesian_from_equinoctial(elements + way * step) for way in (1, -1))
        for part in slice(0, 3), slice(3, 6), slice(6, 8):
            ours, differenced = jacobian[:, part, j], (ahead - behind)[:, part] / (2 * STEPS[j])
            bound = 1e-6 * np.linalg.norm(differenced, axis=1, keepdims=True) + 1e-9
            assert (np.abs(ours - differenced) < bound).all()


def test_the_two_jacobians_are_inverses(elements):
    product = equinoctial_jacobian(elements) @ cartesian_jacobian(elements)
    assert np.abs(product * STEPS / STEPS[:, None] - np.eye(8)).max() < 1e-9


def test_what_is_no_ellipse_gives_nan():
    assert np.isnan(equinoctial_from_cartesian([[7000.0, 0, 0, 0, 11.0, 0]])).all()
    no_ellipses = [[1e-3, 0.8, 0.8, 0, 0, 0], [-1e-3, 0, 0, 0, 0, 0]]
    assert np.isnan(cartesian_from_equinoctial(no_ellipses)).all()


@kernel
def write_positions(block, axes_km, out):
    put(rows_of(out), positions_km(rows_of(block), rows_of(axes_km)[0]))


def test_eight_positions_at_once_are_those_of_one_at_a_time(elements):
    for block in elements[:496].reshape(-1, WIDTH, 8):
        axes_km, found = semi_major_axes_km(block[:, 0]), np.empty((3, WIDTH))
        write_positions(block.T.copy(), axes_km, found)
        apart_km = np.linalg.norm(found.T - cartesian_from_equinoctial(block)[:, :3], axis=1)
        assert (apart_km < 1e-6 * axes_km).all()


@pytest.mark.parametrize("step_rad", [0.0, 1e-7, -0.03, 0.0999, -0.1001, 2.5])
def test_a_step_of_an_angle_is_exact_on_both_sides_of_the_series(step_rad):
    after = stepped(np.sin(0.5), np.cos(0.5), step_rad)
    assert after == pytest.approx((np.sin(0.5 + step_rad), np.cos(0.5 + step_rad)), abs=5e-16)
