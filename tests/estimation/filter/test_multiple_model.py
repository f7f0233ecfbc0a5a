from collections import defaultdict

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.stats import chi2

from skyledger.astro.constants import DAY_S
from skyledger.astro.elements import cartesian_from_equinoctial, equinoctial_from_cartesian
from skyledger.astro.frames import gcrf_from_itrf
from skyledger.estimation.element_sets import priors
from skyledger.estimation.filter import update
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.estimation.gaussians import difference
from skyledger.estimation.linalg import cholesky
from skyledger.estimation.manoeuvres import weigh_burns
from skyledger.formats.catalogues import read_catalogue
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import LONGITUDE, ElementSet, Estimate
from skyledger.model.settings.correlation import CorrelationSettings
from skyledger.observations.attributables import compress
from skyledger.simulation.scenario import RADAR, TELESCOPES
from tests.estimation.passes import CULMINATION_TT_S, PROPAGATOR, Pass

FILTER = Filter(PROPAGATOR, CorrelationSettings())
TELESCOPE = TELESCOPES[0]


def drawn_prior(seen, rng, along_km, tt_s):
    """An estimate whose error is drawn from its covariance."""
    [truth] = equinoctial_from_cartesian(seen.states(tt_s))
    along = along_km / np.linalg.norm(seen.state[:3])
    sigmas = np.array([along / 3 / DAY_S, *[2e-5] * 4, along, 0.003, 0.003])
    elements = truth + sigmas * rng.normal(size=8)
    return Estimate(tt_s=tt_s, elements=elements, covariance=np.diag(sigmas**2))


@pytest.mark.parametrize(
    ("sensor", "height_km", "along_km", "freedom"),
    [
        (RADAR, 800, 2, 6),
        (RADAR, 800, 300, 6),
        (TELESCOPE, 35786, 5, 4),
        (TELESCOPE, 35786, 500, 4),
    ],
)
def test_gate_and_posterior_mean_what_they_say(sensor, height_km, along_km, freedom):
    seen, rng, count = Pass(sensor, height_km), np.random.default_rng(7), 300
    known = [drawn_prior(seen, rng, along_km, CULMINATION_TT_S - DAY_S / 2) for _ in range(count)]
    tracklets = [seen.tracklet(rng, 8, 14 if sensor is RADAR else 60) for _ in range(count)]
    updates = FILTER.step(known, compress(tracklets, {sensor.id: sensor}))
    distances = updates.statistics[:, update.DISTANCE_SQUARED]
    assert np.median(updates.statistics[:, update.FREEDOM]) == freedom
    assert np.mean(distances < chi2.ppf(0.99, freedom)) >= 0.97
    assert 0.6 < np.median(distances) / chi2.median(freedom) < 1.2

    truth = equinoctial_from_cartesian(seen.states(CULMINATION_TT_S))
    errors = difference(updates.elements[:, update.OWN], truth)[:, :6]
    covariance = updates.covariance[:, update.OWN, :6, :6]
    squares = np.einsum("ni,ni->n", errors, np.linalg.solve(covariance, errors[..., None])[..., 0])
    assert np.mean(squares < chi2.ppf(0.99, 6)) >= 0.96
    assert np.median(squares) > 0.4 * chi2.median(6)
    assert not updates.statistics[:, update.REPAIRS].any()


def test_of_two_objects_that_fit_the_sharper_is_likelier():
    seen, rng = Pass(TELESCOPE, 35786), np.random.default_rng(8)
    sharp = drawn_prior(seen, rng, 1, CULMINATION_TT_S - 600)
    vague = Estimate(tt_s=sharp.tt_s, elements=sharp.elements, covariance=400 * sharp.covariance)
    [tracklet] = compress([seen.tracklet(rng, 6, 50)], {TELESCOPE.id: TELESCOPE})
    first, second = FILTER.step([sharp, vague], [tracklet] * 2).statistics
    assert second[update.DISTANCE_SQUARED] < first[update.DISTANCE_SQUARED]
    assert first[update.LOG_RATIO] > second[update.LOG_RATIO] + 3


def test_an_object_far_from_the_tracklet_never_scores_well():
    seen, rng = Pass(RADAR, 500), np.random.default_rng(9)
    strays = [
        drawn_prior(Pass(RADAR, rng.uniform(600, 900)), rng, 900, CULMINATION_TT_S - 9e4)
        for _ in range(200)
    ]
    [tracklet] = compress([seen.tracklet(rng, 8, 14)], {RADAR.id: RADAR})
    statistics = FILTER.step(strays, [tracklet] * len(strays)).statistics
    assert not (statistics[:, update.LOG_RATIO] > 5).any()
    assert not (statistics[:, update.DISTANCE_SQUARED] < -0.5).any()


def test_a_singular_covariance_is_repaired_and_counted():
    lower = np.empty((3, 3))
    assert cholesky(np.ones((3, 3)), lower) == 2
    assert lower @ lower.T == pytest.approx(np.ones((3, 3)))


def test_one_stray_tracklet_is_no_burn():
    seen, rng = Pass(TELESCOPE, 35786), np.random.default_rng(10)
    tracklets = [seen.tracklet(rng, 6, 50, lead_s=7200.0 * n) for n in range(5)]
    start = drawn_prior(seen, rng, 0.2, CULMINATION_TT_S - DAY_S / 2)
    runs = []
    for place in range(5):
        tracklets[place].values[:, 0] += 5e-4
        runs.append(compress(tracklets, {TELESCOPE.id: TELESCOPE}))
        tracklets[place].values[:, 0] -= 5e-4
    assert max(log_odds for _, log_odds in weigh_burns(FILTER, [start] * 5, runs)) < 2


def test_history_predicts_the_error_of_later_element_sets(shared):
    """Each set is judged against the object's set of four days later."""
    histories = defaultdict(list)
    for item in read_catalogue([shared / "data/history"]):
        if isinstance(item, ElementSet):
            histories[item.object_id].append(item)
    entries, later = [], []
    for history in histories.values():
        history.sort(key=lambda s: s.tt_s)
        known = [s for s in history if s.tt_s < history[-1].tt_s - 4 * DAY_S]
        if known and (scale := priors.history_scale(known)) is not None:
            entries.append(Entry(object_id="", element_set=known[-1], element_set_scale=scale))
            later.append(history[-1])
    tt_s = np.array([s.tt_s for s in later])
    truth = priors.element_set_elements(later, tt_s)

    def log_density_and_sigmas(entries):
        elements = priors.element_set_elements([e.element_set for e in entries], tt_s)
        covariance = priors.element_set_covariance(
            priors.element_set_figures(entries), elements, tt_s
        )
        sigmas = np.sqrt(np.einsum("nii->ni", covariance)[:, :6])
        ratios = difference(truth, elements)[:, :6] / sigmas
        return np.mean(-2.5 * np.log1p(ratios**2 / 4) - np.log(sigmas)), np.abs(ratios)

    with_history, ratios = log_density_and_sigmas(entries)
    by_regime, _ = log_density_and_sigmas(
        [Entry(object_id="", element_set=e.element_set) for e in entries]
    )
    assert len(entries) > 800
    assert with_history > by_regime + 0.1
    assert np.mean(ratios[:, LONGITUDE] < 3) > 0.9


def test_an_objects_next_noise_level_does_not_depend_on_who_shares_the_call():
    seen, rng = Pass(RADAR, 600), np.random.default_rng(0)
    known = [drawn_prior(seen, rng, 2, CULMINATION_TT_S - DAY_S / 2) for _ in range(150)]
    tracklets = compress([seen.tracklet(rng, 8, 14)], {RADAR.id: RADAR})

    def learnt(updates, row):
        after = updates.estimate(row)
        return after.noise_level, after.surface_level, after.thrust_level, after.habits.tolist()

    together = FILTER.step(known, tracklets * len(known))
    alone = [learnt(FILTER.step([own], tracklets), 0) for own in known[::10]]
    assert [learnt(together, row) for row in range(0, len(known), 10)] == alone


def test_a_failed_prediction_has_no_solution():
    seen, rng = Pass(TELESCOPE, 35786), np.random.default_rng(0)
    known = drawn_prior(seen, rng, 2, CULMINATION_TT_S - DAY_S / 2)
    known.elements[1] = 1.5
    tracklets = compress([seen.tracklet(rng, 6, 50)], {TELESCOPE.id: TELESCOPE})
    assert np.isnan(FILTER.step([known], tracklets).statistics[0, update.LOG_RATIO])


def element_set(motion_rev_day, eccentricity, anomaly_deg, age_days):
    return ElementSet(
        object_id="1",
        tt_s=CULMINATION_TT_S - age_days * DAY_S,
        mean_motion_rev_day=motion_rev_day,
        eccentricity=eccentricity,
        inclination_deg=27.0,
        node_deg=40.0,
        perigee_argument_deg=100.0,
        mean_anomaly_deg=anomaly_deg,
    )


def sighting_of(elements, rng):
    """A short tracklet from a telescope that stands under the object."""
    [state] = cartesian_from_equinoctial(elements)
    x, y, z = state[:3] @ gcrf_from_itrf(CULMINATION_TT_S)[0]
    place = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    sensor = replace(TELESCOPE, latitude_deg=place[0] + 2, longitude_deg=place[1])
    seen = Pass(sensor, 1000)
    seen.state = state
    return compress([seen.tracklet(rng, 3, 10)], {sensor.id: sensor})[0]


def test_an_eccentric_object_far_along_its_track_is_solved():
    rng, known, tracklets = np.random.default_rng(11), [], []
    for anomaly in np.linspace(-0.3, 0.3, 40):
        elements = np.array([1.7e-4, 0.0, 0.7, 0.1, 0.2, anomaly, 0.0, 0.02])
        tracklets.append(sighting_of(elements[None], rng))
        sigmas = np.array([1e-8, 1e-3, 1e-3, 1e-3, 1e-3, 0.2, 0.01, 0.01])
        elements = elements + sigmas * rng.normal(size=8)
        known.append(
            Estimate(tt_s=CULMINATION_TT_S, elements=elements, covariance=np.diag(sigmas**2))
        )
    statistics = FILTER.step(known, tracklets).statistics
    assert (statistics[:, update.LOG_RATIO] > 0).all()
    assert np.mean(statistics[:, update.DISTANCE_SQUARED] < chi2.ppf(0.99, 4)) >= 0.95


def test_a_longitude_that_wraps_is_uniform_however_large_its_sigma():
    elements = np.array([1.1e-3, 0.0, 0.001, 0.1, 0.2, 1.0, 0.0, 0.02])
    tracklet, known = sighting_of(elements[None], np.random.default_rng(12)), []
    for sigma_rad, off_rad in (3.0, 0.0), (3.0, 3.0), (300.0, -2.0), (0.3, 0.0):
        sigmas = np.array([1e-5, 1e-2, 1e-2, 1e-2, 1e-2, sigma_rad, 0.01, 0.01])
        moved = elements + off_rad * np.eye(8)[LONGITUDE]
        known.append(Estimate(tt_s=CULMINATION_TT_S, elements=moved, covariance=np.diag(sigmas**2)))
    *wrapping, sharp = FILTER.step(known, [tracklet] * 4).statistics[:, update.LOG_RATIO]
    assert np.ptp(wrapping) < 0.3
    assert sharp - wrapping[-1] == pytest.approx(np.log(np.sqrt(2 * np.pi) / 0.3), abs=0.5)


def test_an_old_element_set_is_neither_sure_nor_sure_to_be_wrong():
    rng, ratios = np.random.default_rng(13), {}
    for age_days in 2, 730:
        entry = Entry(object_id="1", element_set=element_set(2.0, 0.001, 0.0, age_days))
        elements = priors.element_set_elements([entry.element_set], np.array([CULMINATION_TT_S]))
        moved = elements + np.array([0, 0, 0, 0.02, 0, 2.0, 0, 0])
        tracklets = [sighting_of(elements, rng), sighting_of(moved, rng)]
        statistics = FILTER.step([entry] * 2, tracklets).statistics
        ratios[age_days] = np.nan_to_num(statistics[:, update.LOG_RATIO], nan=-np.inf)
    assert ratios[2][0] > ratios[730][0] + 5
    assert ratios[2][1] < -50
    assert -3 < ratios[730][1] < ratios[730][0]


def test_no_burn_is_put_between_simultaneous_observations():
    seen, rng = Pass(RADAR, 800), np.random.default_rng(14)
    [tracklet] = compress([seen.tracklet(rng, 8, 14)], {RADAR.id: RADAR})
    known = drawn_prior(seen, rng, 0.01, tracklet.tt_s)
    assert not FILTER.step([known], [tracklet]).burn_probability.any()
