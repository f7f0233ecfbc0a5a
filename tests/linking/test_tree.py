from itertools import combinations

import numpy as np
import pytest
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S
from skyledger.linking import mean_orbits
from skyledger.linking.hypotheses import MAX_MEMBERS, among_best, contains, members_of, ranks
from skyledger.linking.orbit_index import OrbitIndex
from skyledger.linking.pool import Pool
from skyledger.linking.radar.generation import search_keys
from skyledger.linking.selection import best_packing, choose
from skyledger.linking.tree import Tree
from skyledger.observations.attributables import compress
from skyledger.simulation.scenario import RADAR, TELESCOPES
from tests.linking.surveys import cold_start, grower, tracks_by_object

TROPICAL = replace(RADAR, id="tropical", latitude_deg=-10.0, longitude_deg=30.0)


def sets_of(tree, hypotheses):
    keys = [a.tracklet_id for a in tree.pool.attributables]
    return [frozenset(keys[row] for row in rows if row >= 0) for rows in hypotheses.members]


def proposals(attributables, **linking):
    growing = grower(**linking)
    tree = growing.grow(Tree.empty(), attributables)
    return sets_of(tree, choose(growing, tree, np.zeros(len(tree.pool), bool))[1])


def ids(attributables):
    return frozenset(a.tracklet_id for a in attributables)


@pytest.fixture(scope="module")
def low():
    return tracks_by_object(cold_start(seed=2, low=200, days=2, false_fraction=0.1))


@pytest.fixture(scope="module")
def long_arc():
    return tracks_by_object(cold_start(seed=2, low=1, days=8))["1"]


def test_four_tracks_make_an_object_and_false_ones_make_none(low):
    given = [a for name, own in low.items() for a in own[: 4 if name else None]]
    expected = {ids(own[:4]) for name, own in low.items() if name and len(own) >= 4}
    found = set(proposals(given))
    assert found <= expected
    assert len(found) >= 0.98 * len(expected)


def test_three_tracks_wait_unless_the_settings_allow_them(long_arc):
    assert proposals(long_arc[:3]) == []
    assert proposals(long_arc[:3], tracklets_to_found=3) == [ids(long_arc[:3])]


def test_tracks_of_one_pass_are_one_visit():
    twin = replace(RADAR, id="twin", longitude_deg=RADAR.longitude_deg + 0.1)
    own = tracks_by_object(cold_start(low=1, days=2, sensors=(RADAR, twin)))["1"]
    passes = [pair for pair in combinations(own, 2) if pair[1].tt_s - pair[0].tt_s < 300]
    assert proposals([*passes[0], *passes[1]]) == []
    assert len(proposals([*passes[0], *passes[1], passes[2][0]])) == 1


def test_the_order_and_batching_of_arrival_do_not_matter(low):
    given = [a for own in list(low.values())[:30] for a in own[:4]]
    np.random.default_rng(0).shuffle(given)
    growing, tree = grower(), Tree.empty()
    for start in range(0, len(given), 7):
        tree = growing.grow(tree, given[start : start + 7])
    chosen = choose(growing, tree, np.zeros(len(given), bool))[1]
    assert set(sets_of(tree, chosen)) == set(proposals(sorted(given, key=lambda a: a.tt_s)))
    assert len(chosen) > 25


def test_the_index_loses_nothing_that_the_gate_would_pass(low, monkeypatch):
    orbits = Pool.of([a for own in low.values() for a in own[:2]]).mean
    indexed = mean_orbits.match(orbits, orbits, 14 * DAY_S, 1e-6, 100)
    passed, _ = OrbitIndex(orbits.keys).nearest(orbits.keys, 14 * DAY_S, 38, 500)
    assert len(passed) < 0.03 * len(orbits) ** 2

    def every_pair(_, keys, *__):
        return np.indices((len(keys), len(orbits))).reshape(2, -1).T.copy(), 0

    monkeypatch.setattr(OrbitIndex, "nearest", every_pair)
    assert len(indexed) == len(mean_orbits.match(orbits, orbits, 14 * DAY_S, 1e-6, 100))


def test_an_index_of_some_rows_finds_what_a_copy_of_them_would(low):
    orbits = Pool.of([a for own in low.values() for a in own[:2]]).mean
    rows, gate = np.arange(1, len(orbits), 3), (14 * DAY_S, 1e-6, 3)
    found = mean_orbits.Matcher(orbits, rows).match(orbits, *gate)
    expected = mean_orbits.match(orbits, orbits[rows], *gate)
    assert found.first.tolist() == expected.first.tolist()
    assert found.second.tolist() == rows[expected.second].tolist()
    assert len(mean_orbits.Matcher(orbits, rows[:0]).match(orbits, *gate)) == 0 < len(found)


def test_the_search_keys_stay_with_their_hypotheses(low):
    given = [a for own in list(low.values())[:20] for a in own[:4]]
    growing = grower()
    tree = growing.grow(Tree.empty(), given[::2])
    tree = growing.grow(tree.keeping_rows(np.arange(len(tree.pool)) % 5 > 0), given[1::2])
    np.testing.assert_array_equal(tree.search_keys, search_keys(tree.pool, tree.hypotheses))
    assert 0 < np.isnan(tree.search_keys[:, 1, 0]).sum() < len(tree.hypotheses)


def test_the_short_cuts_agree_with_sorting():
    groups, merit, values = np.random.default_rng(0).integers(20, size=(3, 60))
    assert (among_best(groups, merit, 3) == (ranks(groups, merit) < 3)).all()
    for known in (groups[:9], groups[:0]):
        assert (contains(known, values) == np.isin(values, known)).all()


def test_tracks_a_week_apart_get_the_right_count_of_revolutions(long_arc):
    sparse = [long_arc[i] for i in (0, 9, 18, -1)]
    assert proposals(sparse) == [ids(sparse)]
    assert proposals(sparse, span_days=1) == []


def test_eccentric_orbits_are_found():
    tracks = tracks_by_object(cold_start(seed=3, transfer=30, days=14, sensors=(RADAR, TROPICAL)))
    fours = [own[:4] for own in tracks.values() if len(own) >= 4]
    found = set(proposals([a for four in fours for a in four]))
    assert found <= {ids(four) for four in fours}
    assert len(found) >= 0.9 * len(fours) > 15


def test_radar_and_optical_tracklets_join_in_either_order():
    survey = cold_start(seed=3, transfer=40, days=5, sensors=(TROPICAL, TELESCOPES[0]))
    mixed = []
    for own in tracks_by_object(survey).values():
        radar, optical = ([a for a in own if a.sensor_id == name] for name in survey.sensors)
        if len(radar) >= 2 and len(optical) >= 2:
            mixed.append([*radar[:2], optical[0], optical[-1]])
    given = [a for four in mixed for a in four]
    assert len(mixed) >= 3
    assert set(proposals(given)) == set(proposals(given[::-1])) == {ids(four) for four in mixed}


def test_two_tracklets_of_one_field_are_rivals_and_neither_is_taken(long_arc):
    double = replace(long_arc[2], tracklet_id="double")
    assert proposals([*long_arc[:4], double]) == []
    assert proposals([*long_arc[:5], double]) == [ids(long_arc[:5]) - {long_arc[2].tracklet_id}]


def test_an_object_with_many_ucts_is_proposed_at_a_bounded_cost(long_arc):
    assert len(long_arc) > 2 * MAX_MEMBERS
    assert MAX_MEMBERS in map(len, proposals(long_arc))
    assert len(grower().grow(Tree.empty(), long_arc).hypotheses) < 20 * len(long_arc)


def test_the_number_of_hypotheses_is_bounded(low):
    given = [a for own in list(low.values())[:40] for a in own[:4]]
    assert len(grower(max_hypotheses=100).grow(Tree.empty(), given).hypotheses) == 100


def test_a_tracklet_that_leaves_takes_its_hypotheses_along(long_arc):
    tree = grower().grow(Tree.empty(), long_arc[:4])
    smaller = tree.keeping_rows(np.array([True, False, True, True]))
    expected = {s for s in sets_of(tree, tree.hypotheses) if long_arc[1].tracklet_id not in s}
    assert set(sets_of(smaller, smaller.hypotheses)) == expected
    assert len(expected) == 4


def test_a_single_observation_can_join_but_not_start_a_hypothesis():
    survey = cold_start(seed=2, low=1, days=3)
    *tracks, last = survey.tracklets()[:5]
    point = replace(last, tt_s=last.tt_s[:1], values=last.values[:1])
    given = compress([point, *tracks], survey.sensors)
    assert not Pool.of(given).has_orbit[0]
    assert proposals(given) == [ids(given)]


@pytest.mark.filterwarnings("error")
def test_absurd_tracks_hinder_no_others():
    survey, rng = cold_start(seed=2, low=12, days=2), np.random.default_rng(0)
    tracklets, absurd = survey.tracklets(), []
    for number in range(200):
        track = tracklets[number % len(tracklets)]
        values = track.values * [1, 1, *rng.choice([1e-3, 0.3, 1, 1, 1.4, 30, 300], 2)]
        values[:, 3] = np.clip(values[:, 3], -20, 20)
        values[:, [[], [], [], [0, 1], [2], [3], [2, 3]][rng.integers(7)]] = np.nan
        pace, shift_s = rng.choice([0.01, 0.7, 1, 1.3, 50]), rng.choice([300, 5e4, 2e9])
        tt_s = track.tt_s[0] + shift_s + pace * (track.tt_s - track.tt_s[0])
        keep = slice(rng.choice([1, 2, 3, 7]))
        absurd.append(replace(track, tracklet_id=f"{number}", tt_s=tt_s[keep], values=values[keep]))
    found = proposals(compress([*absurd, *tracklets], survey.sensors))
    origins = [{survey.truth.origins.get(key) for key in keys} for keys in found]
    assert all(len(names) == 1 for names in origins)
    assert len(set.union(*origins) - {None}) == 12


def test_the_choice_is_global_and_not_greedy():
    members = members_of(np.array([[0, 1, 4, 5], [0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10, 11]]))
    assert best_packing(members, np.array([60.0, 50.0, 50.0, 30.0])).tolist() == [1, 2, 3]
    assert best_packing(members, np.array([110.0, 50.0, 50.0, 30.0])).tolist() == [0, 3]
