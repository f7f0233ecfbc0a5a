"""The filter on objects that thrust, burn by habit, or are very light."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.stats import chi2

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.astro.elements import equinoctial_from_cartesian
from skyledger.astro.frames import gcrf_from_itrf
from skyledger.astro.measurements import predict
from skyledger.estimation import thrust
from skyledger.estimation.filter import habits, update
from skyledger.estimation.filter.modes import JUMPS
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.estimation.filter.osculation import write_slope
from skyledger.estimation.gaussians import difference
from skyledger.model.orbit import DRAG, LONGITUDE, RADIATION, THRUST, Estimate
from skyledger.model.settings.correlation import CorrelationSettings
from skyledger.model.tracklet import Tracklet
from skyledger.observations.attributables import compress, stated_sigmas
from skyledger.simulation.scenario import RADAR, TELESCOPES
from tests.estimation.passes import CULMINATION_TT_S as START_TT_S
from tests.estimation.passes import PROPAGATOR, Pass

FILTER = Filter(PROPAGATOR, CorrelationSettings())


def moved(state, from_tt_s, to_tt_s):
    return PROPAGATOR.propagate(from_tt_s, state[None], np.reshape(to_tt_s, (1, -1)), False).states[
        0
    ]


def seen_from_below(sensor, state, middle_tt_s, rng):
    x, y, z = state[:3] @ gcrf_from_itrf(middle_tt_s)[0]
    latitude, longitude = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    sensor = replace(sensor, latitude_deg=latitude + 3, longitude_deg=longitude)
    frame, tt_s = (
        "azel" if sensor.kind == "radar" else "radec",
        middle_tt_s + np.arange(-20, 21, 8.0),
    )
    values = predict(sensor, frame, tt_s, moved(state, middle_tt_s, tt_s))
    noise = rng.normal(size=values.shape) * stated_sigmas(sensor)
    noise[:, 0] /= np.cos(values[:, 1])
    tracklet = Tracklet(
        tracklet_id="t", sensor_id=sensor.id, tt_s=tt_s, values=values + noise, angle_frame=frame
    )
    return compress([tracklet], {sensor.id: sensor})[0]


def first_estimate(state, fleet=None):
    elements = equinoctial_from_cartesian(state[None, :8])[0]
    elements[[DRAG, RADIATION]] = 0.03, 0.02
    sigmas = np.array([1e-6 * elements[0], *[1e-5] * 5, 0.01, 0.03])
    return Estimate(tt_s=START_TT_S, elements=elements, covariance=np.diag(sigmas**2), fleet=fleet)


def follow(sensor, state, days, seed, steer=lambda day, state: None, fleet=None):
    """Each step of the filter, with the true state then. `steer` acts at the start of each gap."""
    rng, known, steps = np.random.default_rng(seed), first_estimate(state, fleet), []
    state = np.array([*state, 0.0, 0.0, 0.0])
    for before, day in zip([0.0, *days], days, strict=False):
        steer(before, state)
        [state] = moved(state, START_TT_S + before * DAY_S, START_TT_S + day * DAY_S)
        updates = FILTER.step(
            [known], [seen_from_below(sensor, state, START_TT_S + day * DAY_S, rng)]
        )
        steps.append((updates.step(0, "1"), state.copy()))
        assert updates.statistics[0, update.LOG_RATIO] > 10
        known = steps[-1][0].estimate
    return steps


def squared_error(elements, covariance, state):
    error = difference(elements, equinoctial_from_cartesian(state[None, :8])[0])[:6]
    return error @ np.linalg.solve(covariance[:6, :6], error)


DAYS = np.arange(1, 25) * 0.29


@pytest.mark.parametrize("thrust_m_s2", [8e-5, -2e-5])
def test_a_spell_of_thrust_is_measured_and_reported_once(thrust_m_s2):
    def steer(day, state):
        state[THRUST] = thrust_m_s2 * (1.5 < day < 4.5)

    steps = follow(RADAR, Pass(RADAR, 550).state, DAYS, 1, steer, fleet="FLEET")
    flags = np.array([step.estimate.thrusting for step, _ in steps])
    on, off = DAYS[1:][np.diff(flags)]
    assert 1.7 < on < 3 and 4.6 < off < 5.6
    during = steps[14][0].estimate
    assert during.thrust[0, 0] == pytest.approx(thrust_m_s2, rel=0.15)
    assert 0 < during.elements[DRAG] < 0.1
    errors = [squared_error(s.estimate.elements, s.estimate.covariance, true) for s, true in steps]
    assert np.mean(np.array(errors) < chi2.ppf(0.99, 6)) > 0.9
    assert np.median(errors) > 0.25 * chi2.median(6)


def test_an_object_that_never_thrusts_carries_no_thrust_and_stays_sharp():
    steps = follow(RADAR, Pass(RADAR, 550).state, DAYS, 2, fleet="FLEET")
    assert all(step.estimate.thrust is None and step.burn_probability < 0.05 for step, _ in steps)
    ahead = FILTER.predict([steps[-1][0].estimate], np.array([START_TT_S + (DAYS[-1] + 1) * DAY_S]))
    assert 6900 * np.sqrt(ahead.covariance[0, LONGITUDE, LONGITUDE]) < 3


@pytest.mark.parametrize("holds_height", [False, True])
def test_an_object_without_a_name_is_a_satellite_if_it_holds_its_height(holds_height):
    state = Pass(RADAR, 400).state
    state[DRAG] = 0.0 if holds_height else 0.02
    fleet = follow(RADAR, state, DAYS[:12], 3)[-1][0].estimate.fleet
    assert fleet == (habits.UNNAMED_SATELLITES if holds_height else None)


def test_the_shorter_gravity_field_of_a_vague_orbit_errs_by_little_of_its_sigma():
    known = first_estimate(Pass(RADAR, 400).state)
    vague = replace(known, covariance=known.covariance * 10)
    ahead = FILTER.predict([known, vague], np.full(2, START_TT_S + 3 * DAY_S))
    error = difference(*ahead.elements)[:6]
    assert 0 < np.abs(error / np.sqrt(np.diag(ahead.covariance[1])[:6])).max() < 0.7


def test_a_station_keeper_is_inside_its_gate_after_a_week_unseen():
    def kick(state):
        state[3:6] *= 1 + 1e-4 / np.linalg.norm(state[3:6]) * (-1) ** len(kicks)
        kicks.append(state)

    def steer(day, state):
        if round(day, 2) % 3 == 2.25:
            kick(state)

    kicks, days = [], np.add.outer(np.arange(15), [0.05, 0.15, 0.25]).ravel()
    state, errors = Pass(TELESCOPES[0], 35786).state, {}
    for name, steering in ("kept", steer), ("dead", lambda day, state: None):
        step, true = follow(TELESCOPES[0], state, days, 3, steering)[-1]
        kick(true)
        tt_s = np.array([step.estimate.tt_s + 7 * DAY_S])
        ahead = FILTER.predict([step.estimate], tt_s)
        [true] = moved(true, step.estimate.tt_s, tt_s)
        miss_rad = difference(ahead.elements[0], equinoctial_from_cartesian(true[None, :8])[0])
        errors[name] = miss_rad[LONGITUDE] ** 2 / ahead.covariance[0, LONGITUDE, LONGITUDE]
    assert errors["kept"] < chi2.ppf(0.99, 3) < errors["dead"]


def test_a_newcomer_has_the_habits_of_its_fleet_until_its_own_record_speaks():
    busy, idle = np.zeros((2, 1 + JUMPS.sum()))
    busy[0], busy[1], idle[0] = 1000.0, 500.0, 1000.0
    records = habits.records_of([None, None, None, idle])
    names, fleets = ["BUSY", "DEB", None, "BUSY"], {"BUSY": busy, "DEB": idle}
    rates, _ = habits.manoeuvre_rates(records, habits.of_fleets(names, fleets), 0.01)
    of_fleet, debris, unknown, retired = rates.sum(axis=1)
    assert of_fleet == pytest.approx(0.5, rel=0.05)
    assert unknown == pytest.approx(0.01, rel=0.3)
    assert debris < unknown / 20 and retired < of_fleet / 50


def test_light_debris_gets_its_coefficient_and_no_burn():
    state = Pass(TELESCOPES[0], 35786).state
    state[RADIATION] = 8.0
    days = np.add.outer(np.arange(4), [0.05, 0.15, 0.25]).ravel()
    steps = follow(TELESCOPES[0], state, days, 4)
    assert steps[-1][0].estimate.elements[RADIATION] == pytest.approx(8.0, rel=0.1)
    assert max(step.burn_probability for step, _ in steps) < 0.5


def test_the_slope_of_the_osculating_elements_is_that_of_a_numerical_orbit():
    state = Pass(RADAR, 600).state
    tt_s = START_TT_S + np.array([699.0, 700.0, 701.0])
    before, here, after = equinoctial_from_cartesian(moved(state, START_TT_S, tt_s))
    slope = np.zeros(8)
    write_slope(here, slope)
    numerical = (after - before) / (2 * here[0])
    assert slope[0] == pytest.approx(numerical[0], rel=0.05)
    assert slope[1:3] == pytest.approx(numerical[1:3], abs=0.05 * np.hypot(*numerical[1:3]))


@pytest.mark.parametrize("eccentricity", [0.0, 0.7])
def test_no_drag_can_be_defied_above_the_telling_air(eccentricity):
    axis_km = (EARTH_RADIUS_KM + thrust.TELLING_AIR_KM) / (1 - eccentricity)
    elements = np.array([[np.sqrt(MU_KM3_S2 / axis_km**3), eccentricity, 0, 0.5, 0, 0, 0, 0]])
    [unit_m_s2] = thrust.drag_m_s2(PROPAGATOR, np.array([START_TT_S]), elements)
    assert 0 < thrust.SATELLITE_DRAG_M2_KG * unit_m_s2 < thrust.LEAST_THRUST_M_S2 / 100
