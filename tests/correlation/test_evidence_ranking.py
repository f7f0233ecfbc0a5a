import math

import numpy as np
import pytest

from skyledger.correlation import pairs
from skyledger.correlation.background import Background
from skyledger.correlation.evidence import Evidence, Priors
from skyledger.correlation.pairs import KEPT, LIKELIHOOD, LIVE, NO_WEIGHT, Pairs
from skyledger.estimation.filter import update
from skyledger.model.budgets import exhausted_budgets
from skyledger.model.catalogue import Visit


def evidence_of(log_weights, statuses):
    """Three tracklets, with one unknown object at large. The second has all these pairs."""
    tracklets = [Visit(name, "radar", 0.0, 0.0, 0.0) for name in "abc"]
    background = Background(np.zeros((3, 3), int), np.zeros(3), np.full(3, 1 / 0.7), np.zeros(3))
    evidence, count = Evidence({}), len(log_weights)
    evidence.include(Priors(tracklets, [None] * 3, [None] * 3, np.ones(3), background))
    weights = np.column_stack([log_weights, np.full(count, NO_WEIGHT)])
    evidence.pairs = Pairs.kept(np.ones(count, int), np.arange(count), weights)
    evidence.pairs.status[:] = statuses
    return evidence


def test_the_gate_depends_on_the_degrees_of_freedom_and_refuses_what_has_no_solution():
    statistics = np.full((4, update.STATISTICS_WIDTH), np.nan)
    columns = [update.LOG_RATIO, update.DISTANCE_SQUARED, update.FREEDOM]
    statistics[:3, columns] = [[5, 12, 2], [5, 12, 4], [-np.inf, 1, 4]]
    expected = [pairs.CHI_SQUARED, LIVE, pairs.NO_SOLUTION, pairs.NO_SOLUTION]
    assert pairs.gate(statistics, 0.01).tolist() == expected


def test_sums_of_huge_weights_do_not_overflow_and_sums_of_none_stay_none():
    first, terms = np.array([800.0, NO_WEIGHT, 1.0]), np.array([800.0, NO_WEIGHT, 800.0])
    found = pairs.log_sums(first, np.array([0, 1, 0]), terms)
    assert found == pytest.approx([800 + math.log(3), NO_WEIGHT, 1.0])


def test_a_kept_weight_outclasses_a_live_one_and_both_count_in_the_rest():
    evidence = evidence_of([4.0, 30.0, 6.0, 20.0], [LIVE, KEPT, LIVE, LIVE])
    evidence.rank()
    assert evidence.pairs.status.tolist() == [LIKELIHOOD, KEPT, LIVE, LIVE]
    assert (evidence.live.tolist(), evidence.first_live.tolist()) == ([3, 2], [0, 0, 2, 2])
    assert evidence.log_rest == pytest.approx([0, math.log(1 + math.exp(4) + math.exp(30)), 0])


def test_candidates_beyond_the_budget_are_counted_once_and_keep_their_weight():
    log_weights = np.linspace(1.0, 2.0, 40)
    evidence = evidence_of(log_weights, LIVE)
    with exhausted_budgets() as tally:
        evidence.rank()
        evidence.rank()
    assert tally == {"candidates": 8}
    assert evidence.live.tolist() == list(range(39, 7, -1))
    assert evidence.log_rest[1] == pytest.approx(math.log1p(np.exp(log_weights[:8]).sum()))
