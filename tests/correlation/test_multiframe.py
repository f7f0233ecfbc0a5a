"""Harris and others (2024). The paper gives no states, so its scenes are rebuilt from its text."""

import numpy as np
import pytest
from msgspec.structs import replace

from skyledger.astro.constants import ARCSEC_RAD, EARTH_ROTATION_RAD_S
from skyledger.astro.elements import cartesian_from_equinoctial, equinoctial_from_cartesian
from skyledger.astro.frames import site_gcrf
from skyledger.astro.propagator import Propagator
from skyledger.astro.time import tt_from_iso
from skyledger.correlation.multiframe import association_weights, multi_frame_statistic
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.estimation.gaussians import chi_squared_gate
from skyledger.model.orbit import Estimate
from skyledger.model.settings import Settings
from skyledger.model.tracklet import Tracklet
from skyledger.observations.attributables import compress
from skyledger.simulation.observing import ANGLE_FRAMES, displaced, measure
from skyledger.simulation.scenario import RADAR, TELESCOPES, Bias

TT_S = tt_from_iso("2024-04-20T23:00:00Z")
TELESCOPE = replace(TELESCOPES[0], sigma_angle_arcsec=1.5)
BELT_KM = 42164.0
FORMS = ("joint", "block_diagonal")
PROPAGATOR = Propagator(Settings().forces)


def in_the_belt(east_km=0.0, sigma_km=1.0):
    """An object over the telescope, whose errors are 10:2:1 along, across and up."""
    x, y = site_gcrf(TELESCOPE, TT_S)[0, :2]
    longitude = np.arctan2(y, x) + east_km / BELT_KM
    elements = np.array([EARTH_ROTATION_RAD_S, 0, 0, 0, 0, longitude, 0.02, 0.02])
    sigmas = sigma_km / BELT_KM * np.array([1e-5, 0.1, 0.1, 0.1, 0.1, 1.0, 1.0, 1.0])
    return Estimate(tt_s=TT_S, elements=elements, covariance=np.diag(sigmas**2))


def tracklets_of(elements, frames, rng, sensor=TELESCOPE):
    tt_s = TT_S + 10.0 * (np.arange(frames) - (frames - 1) / 2)
    states = cartesian_from_equinoctial(np.atleast_2d(elements))
    paths = PROPAGATOR.propagate(TT_S, states, np.tile(tt_s, (len(states), 1)), False).states
    return [
        Tracklet(
            tracklet_id="t",
            sensor_id=sensor.id,
            tt_s=tt_s,
            values=measure(sensor, Bias(), tt_s, path, rng),
            angle_frame=ANGLE_FRAMES[sensor.kind],
        )
        for path in paths
    ]


def true_pairs(estimate, frames, rng, sensor=TELESCOPE, count=3000):
    errors = rng.standard_normal((count, 8)) * np.sqrt(np.diag(estimate.covariance))
    return tracklets_of(estimate.elements + errors, frames, rng, sensor)


def rejected(tracklets, sensor, estimate, *options):
    results = [multi_frame_statistic(t, sensor, estimate, *options) for t in tracklets]
    return np.mean([statistic > chi_squared_gate(freedom, 0.01) for statistic, freedom in results])


def test_gates_are_the_papers():
    assert chi_squared_gate(2 * 3, 0.01) == pytest.approx(16.8, abs=0.05)
    assert chi_squared_gate(2 * 5, 0.01) == pytest.approx(23.2, abs=0.05)


def test_weights_follow_equation_13_and_not_table_2():
    assert association_weights([4.14, 3.83], 10) == pytest.approx([0.496, 0.504], abs=5e-4)


def test_weights_survive_statistics_far_in_the_tail():
    assert association_weights([5000.0, 4000.0, np.inf], 10) == pytest.approx([0, 1, 0])


@pytest.mark.parametrize("form", FORMS)
def test_vignette_1_covariance_undoes_a_misleading_distance(form):
    rng = np.random.default_rng(1)
    loose, tight = in_the_belt(0.0, 10.0), in_the_belt(6.0, 2.0)
    [first] = tracklets_of(in_the_belt(-11.0).elements, 3, rng)
    [second] = tracklets_of(in_the_belt(5.5).elements, 3, rng)  # the nearer to the loose target
    table = [
        [multi_frame_statistic(tracklet, TELESCOPE, target, form) for tracklet in (first, second)]
        for target in (loose, tight)
    ]
    assert {freedom for row in table for _, freedom in row} == {6}
    passed = [[statistic < chi_squared_gate(6, 0.01) for statistic, _ in row] for row in table]
    assert passed == [[True, True], [False, True]]
    if form == "block_diagonal":
        assert [table[0][0][0], table[0][1][0]] == pytest.approx([3.99, 1.04], abs=1.0)


@pytest.mark.parametrize("form", FORMS)
def test_vignette_2_a_shared_tracklet_moves_each_target_part_of_the_way(form):
    targets = [in_the_belt(-6.3, 7.0), in_the_belt(6.1, 7.0)]
    truth = in_the_belt()
    [tracklet] = tracklets_of(truth.elements, 5, np.random.default_rng(2))
    statistics = [multi_frame_statistic(tracklet, TELESCOPE, t, form)[0] for t in targets]
    assert max(statistics) < chi_squared_gate(10, 0.01)
    weights = association_weights(statistics, 10)
    assert weights == pytest.approx([0.5, 0.5], abs=0.03)

    attributables = compress([tracklet], {TELESCOPE.id: TELESCOPE}) * 2
    updates = Filter(PROPAGATOR, Settings().correlation).step(targets, attributables)
    for row, prior in enumerate(targets):
        partial, full = updates.weighted({row: weights[row]}), updates.estimate(row)
        states = cartesian_from_equinoctial([e.elements for e in (truth, prior, partial, full)])
        later_km = PROPAGATOR.propagate(TT_S, states, TT_S + 7200.0, False).states[:, :3]
        from_truth_km = np.linalg.norm(later_km[1:] - later_km[0], axis=1)
        from_prior_km = np.linalg.norm(later_km[2:] - later_km[1], axis=1)
        assert from_truth_km[0] > from_truth_km[1] > from_truth_km[2]
        assert from_prior_km[0] / from_prior_km[1] == pytest.approx(weights[row], abs=0.02)
        # The doubt over whose tracklet it was stays in the covariance.
        assert partial.covariance[5, 5] > 10 * full.covariance[5, 5]


@pytest.mark.parametrize(("sigma_km", "frames"), [(7.0, 3), (7.0, 5), (300.0, 10)])
def test_only_the_joint_form_rejects_true_pairs_at_the_stated_rate(sigma_km, frames):
    estimate = in_the_belt(sigma_km=sigma_km)
    tracklets = true_pairs(estimate, frames, np.random.default_rng(3))
    joint, published = (rejected(tracklets, TELESCOPE, estimate, form) for form in FORMS)
    print(f"{frames} frames, {sigma_km} km: joint {joint:.1%}, block-diagonal {published:.1%}")
    assert 0.004 < joint < 0.016
    assert published > 0.045


def test_the_forms_agree_on_one_frame():
    estimate = in_the_belt(3.0, 5.0)
    [tracklet] = tracklets_of(in_the_belt().elements, 1, np.random.default_rng(4))
    joint, published = (multi_frame_statistic(tracklet, TELESCOPE, estimate, f) for f in FORMS)
    assert joint == published
    assert joint[1] == 2


def test_an_error_that_the_frames_share_is_allowed_for():
    rng = np.random.default_rng(5)
    estimate, shared = in_the_belt(sigma_km=0.1), np.array([3, 3, 0, 0, 0]) * ARCSEC_RAD
    tracklets = [
        replace(tracklet, values=displaced(tracklet.values, rng.normal(0.0, shared[:4])))
        for tracklet in true_pairs(estimate, 5, rng, count=1500)
    ]
    assert rejected(tracklets, TELESCOPE, estimate, "joint") > 0.3
    assert 0.003 < rejected(tracklets, TELESCOPE, estimate, "joint", shared) < 0.02


def test_a_timing_error_that_the_frames_share_is_allowed_for():
    rng, sigma_s = np.random.default_rng(6), 0.05
    position = site_gcrf(TELESCOPE, TT_S)[0, :3]
    position *= 7400.0 / np.linalg.norm(position)
    velocity = np.cross(position, [0.6, 0.0, 0.8])
    state = np.array([[*position, *(7.34 * velocity / np.linalg.norm(velocity)), 0.02, 0.02]])
    [elements] = equinoctial_from_cartesian(state)
    estimate = Estimate(tt_s=TT_S, elements=elements, covariance=np.diag([1e-22, *[1e-14] * 7]))
    tracklets = [
        replace(tracklet, tt_s=tracklet.tt_s + rng.normal(0.0, sigma_s))
        for tracklet in true_pairs(estimate, 3, rng, count=1500)
    ]
    assert rejected(tracklets, TELESCOPE, estimate, "joint") > 0.8
    assert 0.003 < rejected(tracklets, TELESCOPE, estimate, "joint", [0, 0, 0, 0, sigma_s]) < 0.02


def test_radar_frames_have_four_degrees_of_freedom():
    above_km = site_gcrf(RADAR, TT_S)[0, :3] * 1.12 + [300.0, 300.0, 0.0]
    heading = np.cross([0.3, 0.0, 1.0], above_km)
    state = [*above_km, *(7.4 * heading / np.linalg.norm(heading)), 0.02, 0.02]
    sigmas = np.array([1e-9, 1e-5, 1e-5, 1e-5, 1e-5, 2e-4, 1e-3, 1e-3])
    estimate = Estimate(
        tt_s=TT_S, elements=equinoctial_from_cartesian(state), covariance=np.diag(sigmas**2)
    )
    tracklets = true_pairs(estimate, 3, np.random.default_rng(6), RADAR, count=1500)
    assert multi_frame_statistic(tracklets[0], RADAR, estimate)[1] == 12
    assert 0.003 < rejected(tracklets, RADAR, estimate, "joint") < 0.02


def test_a_failed_prediction_passes_no_gate():
    [tracklet] = tracklets_of(in_the_belt().elements, 3, np.random.default_rng(7))
    lost = replace(in_the_belt(), elements=np.full(8, np.nan))
    assert multi_frame_statistic(tracklet, TELESCOPE, lost)[0] == np.inf
