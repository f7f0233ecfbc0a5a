"""The square-root filter against the dense covariance that it stands for."""

import numpy as np
import pytest

from skyledger.estimation.calibration.whitening import whitened_over_orbit
from skyledger.model.orbit import STATE_SIZE


@pytest.mark.parametrize("noise_rank", [0, 3, STATE_SIZE])
def test_it_whitens_by_the_cholesky_factor_even_if_the_process_noise_is_singular(noise_rank):
    rng, first, faults = np.random.default_rng(0), np.array([2, 6, 7, 19, 27]), 3
    passes, owners = len(first) - 1, np.repeat(np.arange(len(first) - 1), np.diff(first))
    equations = rng.normal(size=(30, 7 + faults))
    transitions, roots = rng.normal(0.0, 0.4, (2, passes, STATE_SIZE, STATE_SIZE))
    roots[1:, :, noise_rank:] = 0.0
    jumps = rng.normal(size=(passes, STATE_SIZE))
    jacobians = rng.normal(size=(passes, STATE_SIZE, STATE_SIZE))

    errors = np.zeros((passes, STATE_SIZE, 1 + passes * STATE_SIZE))  # a mean, then unit Gaussians
    for n in range(passes):
        errors[n] = transitions[n] @ errors[n - 1]
        errors[n, :, 0] += jumps[n]
        errors[n, :, 1 + n * STATE_SIZE : 1 + (n + 1) * STATE_SIZE] = roots[n]
    rows = equations[first[0] : first[-1]]
    by_orbit = np.einsum("mi,mij->mj", rows[:, :6], (jacobians[:, :6] @ errors)[owners])
    whitening = np.linalg.inv(
        np.linalg.cholesky(np.eye(len(rows)) + by_orbit[:, 1:] @ by_orbit[:, 1:].T)
    )

    residuals, partials = whitened_over_orbit(
        equations, first, transitions, jumps, roots @ roots.swapaxes(1, 2), jacobians
    )
    assert residuals == pytest.approx(whitening @ (rows[:, 6] - by_orbit[:, 0]), abs=1e-8)
    for n in range(passes):
        own = rows[:, 7:] * (owners == n)[:, None]
        assert pytest.approx(whitening @ own, abs=1e-8) == partials[n].T
