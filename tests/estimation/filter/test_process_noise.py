"""The process noise against the scatter that each of its causes really gives."""

import numpy as np
import pytest

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.astro.propagator import Propagator
from skyledger.astro.time import tt_from_iso
from skyledger.estimation.filter import process_noise
from skyledger.estimation.filter.state import WIDTH, widened
from skyledger.model.orbit import DRAG, LONGITUDE, MOTION, RADIATION, STATE_SIZE
from skyledger.model.settings.forces import ForceSettings

TT_S = tt_from_iso("2024-03-01T00:00:00Z")


def orbits(count, height_km, rng, drag=0.0):
    tilt = np.tan(np.radians(rng.uniform(50, 100, count)) / 2)
    node, longitude = rng.uniform(0, 2 * np.pi, (2, count))
    motion = np.sqrt(MU_KM3_S2 / (EARTH_RADIUS_KM + height_km + rng.uniform(-30, 30, count)) ** 3)
    plane = tilt * np.sin(node), tilt * np.cos(node)
    return np.column_stack(np.broadcast_arrays(motion, 1e-3, 0.0, *plane, longitude, drag, 0.0))


def carried(elements, degree, days, start_tt_s=TT_S):
    times_tt_s = np.full(len(elements), start_tt_s)
    propagator = Propagator(ForceSettings(gravity_degree=degree))
    return propagator.propagate_elements(times_tt_s, elements, times_tt_s + days * DAY_S)


@pytest.mark.parametrize(("height_km", "degree"), [(450, 16), (450, 36), (800, 16), (800, 36)])
def test_kaulas_rule_gives_what_the_omitted_degrees_do_to_the_shape(height_km, degree):
    elements = orbits(32, height_km, np.random.default_rng(0))
    errors = carried(elements, degree, 0.5).states - carried(elements, 70, 0.5).states
    variances = [process_noise.gravity_variance(own, 0.5 * DAY_S, degree) for own in elements]
    ratio = np.sqrt(np.mean(errors[:, 1:3] ** 2) / np.mean(variances))
    assert 0.5 < ratio < 2


def test_a_random_walk_of_density_scatters_orbits_as_its_noise_says():
    rng, steps, variance = np.random.default_rng(0), 12, 0.1**2
    start = orbits(1, 450, rng, drag=0.03)
    elements = np.repeat(start, 200, axis=0)
    for step in range(steps):
        # The walk is sampled in the middle of each step.
        elements[:, DRAG] *= np.exp(
            rng.normal(0, np.sqrt(variance / steps / (1 + (step == 0))), 200)
        )
        elements = carried(elements, 4, 1 / steps, TT_S + step / steps * DAY_S).states
    transition = np.eye(WIDTH)[None].copy()
    transition[:, :STATE_SIZE, :STATE_SIZE] = carried(start, 4, 1.0).transition
    [mean], [noise] = widened(start, np.zeros((1, STATE_SIZE, STATE_SIZE)))
    gains = np.full(process_noise.SAMPLES, variance)
    process_noise.add_air_noise(mean, np.zeros(WIDTH), transition[0], gains, True, noise)
    for which in MOTION, LONGITUDE, DRAG:
        assert elements[:, which].std() == pytest.approx(np.sqrt(noise[which, which]), rel=0.2)


def test_only_a_guessed_radiation_coefficient_is_widened_by_strong_drag():
    elements = orbits(3, 800, np.random.default_rng(0))
    elements[:, DRAG], elements[:, RADIATION] = (0.03, 2.0, 2.0), 0.02
    covariance = np.zeros((3, STATE_SIZE, STATE_SIZE))
    covariance[:, RADIATION, RADIATION] = np.square([0.03, 0.03, 0.002])
    noise = np.zeros((3, WIDTH, WIDTH))
    for mean, own, out in zip(*widened(elements, covariance), noise, strict=True):
        process_noise.add_parameter_noise(mean, np.diag(own).copy(), np.eye(WIDTH), 1.0, 1.0, out)
    dense, light, measured = np.sqrt(noise[:, RADIATION, RADIATION])
    assert max(dense, measured) < 0.01
    assert light == pytest.approx(1.2, abs=0.1)
