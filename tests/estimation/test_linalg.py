import numpy as np
import pytest

from skyledger.estimation.linalg import back_substitute, fold_padded_rows, fold_row, fold_rows


@pytest.mark.parametrize("count", [4, 6, 20])
def test_reflections_and_rotations_both_solve_least_squares(count):
    rows = np.random.default_rng(count).normal(size=(count, 7)) * np.logspace(0, 5, 7)
    reflected, rotated, solution = np.eye(6, 7), np.eye(6, 7), np.empty(6)
    stacked = np.vstack([reflected, rows])
    expected, [left], *_ = np.linalg.lstsq(stacked[:, :6], stacked[:, 6])
    assert fold_rows(reflected, rows.copy()) == pytest.approx(left)
    padded = np.eye(6, 8)
    assert fold_padded_rows(padded, np.pad(rows, [(0, 0), (0, 1)])) == pytest.approx(left)
    assert np.triu(padded[:, :7]) == pytest.approx(reflected)
    assert sum(fold_row(rotated, row) for row in rows) == pytest.approx(left)
    assert reflected == pytest.approx(rotated)
    back_substitute(reflected, solution)
    assert solution == pytest.approx(expected)
