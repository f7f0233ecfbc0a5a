import itertools

import numpy as np
import pytest

from skyledger.correlation import assignment
from skyledger.correlation.assignment import track_probabilities


def random_problem(rng, objects, tracklets, tracks=3):
    return [
        [
            (rng.choice(tracklets, rng.integers(1, 3), replace=False).tolist(), rng.normal(3, 3))
            for _ in range(tracks)
        ]
        for _ in range(objects)
    ]


def by_enumeration(problem):
    totals, whole = [np.zeros(len(tracks)) for tracks in problem], 0.0
    for choice in itertools.product(*(range(-1, len(tracks)) for tracks in problem)):
        taken = [(n, k) for n, k in enumerate(choice) if k >= 0]
        members = [tracklet for n, k in taken for tracklet in problem[n][k][0]]
        if len(members) == len(set(members)):
            weight = np.exp(sum(problem[n][k][1] for n, k in taken))
            whole += weight
            for n, k in taken:
                totals[n][k] += weight
    return [total / whole for total in totals]


@pytest.mark.parametrize("seed", range(12))
def test_marginals_are_exact(seed):
    problem = random_problem(np.random.default_rng(seed), 1 + seed % 5, 5)
    found = np.concatenate(track_probabilities(problem))
    assert found == pytest.approx(np.concatenate(by_enumeration(problem)))


def test_a_long_chain_of_huge_weights_neither_overflows_nor_runs_out_of_bits():
    problem = [[([n], 800.0), ([n + 1], 790.0)] for n in range(100)]
    shares = np.array(track_probabilities(problem))
    assert shares.sum(axis=1) == pytest.approx(1)
    assert shares[:, 0].min() > 0.9999


def test_a_narrow_beam_stays_close(monkeypatch):
    problem = random_problem(np.random.default_rng(0), 14, 14, tracks=5)
    exact = np.concatenate(track_probabilities(problem))
    monkeypatch.setattr(assignment, "_BEAM", 200)
    assert np.concatenate(track_probabilities(problem)) == pytest.approx(exact, abs=0.05)
