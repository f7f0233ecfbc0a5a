import gzip
import itertools
import json

import numpy as np
import pytest
from msgspec.structs import replace

from skyledger.correlation.prefilter.index import Screen
from skyledger.estimation.element_sets.priors import estimates_from_orbits
from skyledger.formats.catalogues import read_catalogue
from skyledger.formats.observations import read_observations
from skyledger.formats.sensors import read_sensors
from skyledger.model.budgets import exhausted_budgets
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import ElementSet
from skyledger.model.settings import Settings
from skyledger.observations.attributables import compress
from skyledger.simulation.scenario import Scenario
from skyledger.simulation.survey import Survey
from tests.estimation.passes import PROPAGATOR


def screen_of(entries):
    screen = Screen(PROPAGATOR, Settings().correlation)
    screen.put(entries)
    return screen


@pytest.fixture(scope="module")
def survey():
    regimes = {"low": 700, "medium": 50, "geostationary": 150, "transfer": 100}
    return Survey(Scenario(seed=2, days=1, manoeuvring_fraction=0.1, **regimes))


@pytest.fixture(scope="module")
def entries(survey):
    pairs = zip(survey.catalogue, estimates_from_orbits(survey.catalogue), strict=True)
    return [Entry(object_id=orbit.object_id, estimate=estimate) for orbit, estimate in pairs]


def shortened(tracklet, rows, columns):
    values = np.full_like(tracklet.values, np.nan)
    values[:, columns] = tracklet.values[:, columns]
    return replace(tracklet, tt_s=tracklet.tt_s[rows], values=values[rows])


@pytest.mark.parametrize(
    ("rows", "columns", "most"),
    [
        (slice(None), slice(None), 5),
        (slice(1), slice(None), 10),
        (slice(None), slice(2), 10),
        (slice(None), slice(2, 4), 100),
    ],
)
def test_the_true_object_always_passes_and_few_others_do(survey, entries, rows, columns, most):
    tracklets = [shortened(tracklet, rows, columns) for tracklet in survey.tracklets()]
    tracklets = [t for t in tracklets if np.isfinite(t.values).any()]
    attributables, screen = compress(tracklets, survey.sensors), screen_of(entries)
    origins = [survey.truth.origins[tracklet.tracklet_id] for tracklet in tracklets]
    passed, wide = (
        screen.candidates(attributables),
        [coasting + after_burn for coasting, after_burn in screen.screen(attributables)],
    )
    assert len(tracklets) > 1000
    assert all(o in p or o in survey.truth.burns for o, p in zip(origins, passed, strict=True))
    assert all(o in p for o, p in zip(origins, wide, strict=True))
    assert np.mean([len(names) for names in passed]) < most


def test_more_candidates_than_there_is_room_for_are_all_given(survey, entries, monkeypatch):
    attributables, screen = compress(survey.tracklets()[:200], survey.sensors), screen_of(entries)
    roomy = screen.screen(attributables)
    monkeypatch.setattr("skyledger.correlation.prefilter.time_bin._SPARE_ROOM", 2)
    assert screen.screen(attributables) == roomy
    assert sum(len(passed.coasting) for passed in roomy) > 190


def test_a_spent_budget_keeps_the_likeliest(survey, entries, monkeypatch):
    vague = [
        replace(e, estimate=replace(e.estimate, covariance=1e4 * e.estimate.covariance))
        for e in entries
    ]
    tracklets = [shortened(t, slice(None), slice(2)) for t in survey.tracklets()[:300]]
    monkeypatch.setattr("skyledger.correlation.prefilter.index.MOST_CANDIDATES", 3)
    with exhausted_budgets() as tally:
        passed = screen_of(vague).candidates(compress(tracklets, survey.sensors))
    origins = [survey.truth.origins[tracklet.tracklet_id] for tracklet in tracklets]
    assert tally["prefilter"] > 3 * len(tracklets)
    assert np.mean([o in p for o, p in zip(origins, passed, strict=True)]) > 0.97


def test_an_index_that_was_changed_answers_like_a_new_one(survey, entries):
    attributables = compress(survey.tracklets()[:800], survey.sensors)
    changed = screen_of(entries[200:])
    changed.candidates(attributables)
    changed.remove(entry.object_id for entry in entries[800:])
    changed.put(entries[:200])
    assert changed.candidates(attributables) == screen_of(entries[:800]).candidates(attributables)


def test_an_index_that_grew_from_one_object_answers_like_a_new_one(survey, entries):
    attributables, grown = compress(survey.tracklets()[:100], survey.sensors), screen_of([])
    for count in (1, 2, 30, 600):
        grown.put(entries[:count])
        assert grown.screen(attributables) == screen_of(entries[:count]).screen(attributables)


def test_the_order_of_tracklets_changes_no_answer(survey, entries):
    attributables, screen = compress(survey.tracklets()[::10], survey.sensors), screen_of(entries)
    assert screen.screen(attributables[::-1]) == screen.screen(attributables)[::-1]


def test_real_element_sets_pass_under_one_percent(shared):
    folder = shared / "scenarios/operations"
    truth = json.loads(gzip.decompress((folder / "truth.json.gz").read_bytes()))
    sensors = read_sensors(folder / "sensors.toml")
    read = read_observations([folder / "tracklets.jsonl.gz"], sensors, Settings())
    tracklets = [item.tracklet for item in itertools.islice(read, 6000)]
    sets = [s for s in read_catalogue([folder / "catalogue.tle.gz"]) if isinstance(s, ElementSet)]
    screen = screen_of([Entry(object_id=s.object_id, element_set=s) for s in sets])
    passed = screen.candidates(compress(tracklets, sensors))
    origins = [truth["tracklets"][tracklet.tracklet_id] for tracklet in tracklets]
    known = {name for name, fields in truth["objects"].items() if fields["catalogued"]}
    assert [o for o, p in zip(origins, passed, strict=True) if o in known and o not in p] == []
    assert np.mean([len(names) for names in passed]) < 0.001 * len(sets)
