import itertools

import numpy as np
import pytest

from skyledger.correlation import assignment
from skyledger.correlation.exact_sum import TrackTable
from skyledger.model.budgets import exhausted_budgets


def solved(problem):
    """The matrix of probabilities by object and tracklet, and each object's of making none."""
    tracks = [track for own in problem for track in own]
    found = assignment.marginals(
        TrackTable(
            np.cumsum([0, *map(len, problem)]),
            np.cumsum([0, *(len(members) for members, _ in tracks)]),
            np.concatenate([members for members, _ in tracks]),
            np.array([weight for _, weight in tracks]),
        )
    )
    matrix = np.zeros((len(problem), found.tracklets.max() + 1))
    matrix[found.objects, found.tracklets] = found.probabilities
    return matrix, found.silent


def random_problem(rng, objects, tracklets, tracks=3):
    return [
        [
            (rng.choice(tracklets, rng.integers(1, 3), replace=False).tolist(), rng.normal(3, 3))
            for _ in range(tracks)
        ]
        for _ in range(objects)
    ]


def crowd(rng, count, passes, spacing):
    """Objects along a line, known to one unit, each seen in every pass to a tenth of that."""
    true = spacing * np.arange(count) + rng.normal(size=count)
    seen = true + 0.1 * rng.normal(size=(passes, count))
    problem = []
    for predicted in spacing * np.arange(count):
        near = np.flatnonzero(np.abs(true - predicted) < 3.5)
        tracks = []
        for made, which in itertools.product(range(1, 2**passes), near):
            own = [p for p in range(passes) if made >> p & 1]
            miss, spread = seen[own, which] - predicted, 1 + 0.01 * np.eye(len(own))
            misfit = miss @ np.linalg.solve(spread, miss) + np.linalg.slogdet(spread)[1]
            tracks.append(([p * count + which for p in own], 8 * len(own) - 0.5 * misfit))
        problem.append(tracks)
    return problem


def by_enumeration(problem, shape):
    totals, silent, whole = np.zeros(shape), np.zeros(len(problem)), 0.0
    for choice in itertools.product(*(range(-1, len(tracks)) for tracks in problem)):
        taken = [(n, k) for n, k in enumerate(choice) if k >= 0]
        members = [tracklet for n, k in taken for tracklet in problem[n][k][0]]
        if len(members) == len(set(members)):
            weight = np.exp(sum(problem[n][k][1] for n, k in taken))
            whole += weight
            silent += weight * (np.array(choice) < 0)
            for n, k in taken:
                totals[n, problem[n][k][0]] += weight
    return totals / whole, silent / whole


@pytest.mark.parametrize("seed", range(12))
def test_small_clusters_are_exact(seed):
    problem = random_problem(np.random.default_rng(seed), 1 + seed % 5, 5)
    found, silent = solved(problem)
    exact, exactly_silent = by_enumeration(problem, found.shape)
    assert found == pytest.approx(exact)
    assert silent == pytest.approx(exactly_silent, abs=1e-9)


def test_a_long_chain_of_huge_weights_neither_overflows_nor_runs_out_of_bits():
    found, _ = solved([[([n], 800.0), ([n + 1], 790.0)] for n in range(100)])
    assert found.sum(axis=1) == pytest.approx(1)
    assert found.diagonal().min() > 0.9999


def with_budget(monkeypatch, edges, problem):
    monkeypatch.setattr(assignment, "_EDGES_PER_GROUP", edges)
    monkeypatch.setattr(assignment, "_EDGES_PER_TRACK", 2)
    with exhausted_budgets() as tally:
        return solved(problem)[0], tally["exact_sum"]


def test_belief_propagation_between_groups_stays_close_to_the_exact_sum(monkeypatch):
    rng = np.random.default_rng(0)
    problem = [
        [([int(one)], rng.normal(3, 3)) for one in rng.choice(14, 5, replace=False)]
        for _ in range(14)
    ]
    exact, cuts = with_budget(monkeypatch, 10**6, problem)
    assert not cuts
    found, cuts = with_budget(monkeypatch, 300, problem)
    assert cuts
    assert np.abs(found - exact)[exact > 0].mean() < 0.06
    assert found.sum(axis=0).max() <= 1 + 1e-9


@pytest.mark.parametrize("passes", [1, 2])
def test_a_spent_budget_makes_answers_vaguer_but_not_wrong(monkeypatch, passes):
    problem = crowd(np.random.default_rng(passes), 80, passes, spacing=2.0)
    exact, cuts = with_budget(monkeypatch, 10**6, problem)
    assert not cuts
    found, cuts = with_budget(monkeypatch, 100, problem)
    assert cuts
    assert np.all(exact[found >= 0.99] >= 0.97)
    assert np.mean(found.argmax(axis=0) == exact.argmax(axis=0)) > 0.9
    assert found.max(axis=0).mean() == pytest.approx(exact.max(axis=0).mean(), abs=0.1)


def test_a_dense_crowd_seen_three_times_has_no_sure_answer_that_the_exact_sum_doubts(monkeypatch):
    problem = crowd(np.random.default_rng(3), 60, 3, spacing=1.2)
    exact, _ = with_budget(monkeypatch, 10**6, problem)
    found, cuts = with_budget(monkeypatch, 2000, problem)
    assert cuts
    assert np.all(exact[found >= 0.99] >= 0.9)
    chosen = found.argmax(axis=0), np.arange(found.shape[1])
    assert found[chosen].mean() == pytest.approx(exact[chosen].mean(), abs=0.04)


def test_twins_that_want_the_same_tracklets_are_weighed_once_for_them_all(monkeypatch):
    problem = [[([0, 1, 2], 45.0)], [([0, 1, 2], 44.5)]]
    monkeypatch.setattr(assignment, "_EDGES_PER_GROUP", 0)
    monkeypatch.setattr(assignment, "_EDGES_PER_TRACK", 2)
    assert solved(problem)[0][0, 0] == pytest.approx(1 / (1 + np.exp(-0.5)), abs=0.05)


def test_groups_whose_lattices_need_several_calls_are_each_exact(monkeypatch):
    log_weights = np.linspace(-3.0, 3.0, 50)
    problem = [[([number], weight)] for number, weight in enumerate(log_weights)]
    found, cuts = with_budget(monkeypatch, 3, problem)
    assert not cuts
    assert found == pytest.approx(np.diag(1 / (1 + np.exp(-log_weights))))
