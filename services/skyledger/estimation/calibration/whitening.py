"""Taking the orbit out of an arc's equations, by a square-root Kalman filter.

The orbit's error gives the equations the covariance I + G Gᵀ. A Kalman filter's normalised
innovations are the residuals whitened by the Cholesky factor of that matrix. The filter is linear,
so the same gains whiten the partials too. Potter's update never forms a covariance, which matters
because metres of noise stand beside sigmas of 100 km.
"""

import math

import numpy as np

from skyledger.compiled import kernel, local_array
from skyledger.estimation.linalg import cholesky
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import STATE_SIZE
from skyledger.observations.residuals import RESIDUAL

_CARTESIAN = 6


def whitened_over_orbit(
    equations: Floats,
    first: Ints,
    transitions: Floats,
    jumps: Floats,
    noises: Floats,
    jacobians: Floats,
) -> tuple[Floats, Floats]:
    """The residuals (m,) and partials (k, F, m) of one object's k passes.

    Pass n owns ``equations[first[n]:first[n + 1]]``, which have F partials after the residual. From
    the pass before, the error of its elements is multiplied by the transition, and gains the jump
    and the noise. The Jacobian takes that error to the Cartesian state.
    """
    passes, faults = len(jumps), equations.shape[1] - RESIDUAL - 1
    whitened = np.zeros((first[-1] - first[0], 1 + passes * faults))
    means = np.zeros((STATE_SIZE, whitened.shape[1]))
    root, along = np.zeros((STATE_SIZE, passes * STATE_SIZE)), np.empty(passes * STATE_SIZE)
    _filter(equations, first, transitions, jumps, noises, jacobians, means, root, along, whitened)
    by_column = np.ascontiguousarray(whitened.T)
    return by_column[0], by_column[1:].reshape(passes, faults, -1)


@kernel
def _filter(
    equations: Floats,
    first: Ints,
    transitions: Floats,
    jumps: Floats,
    noises: Floats,
    jacobians: Floats,
    means: Floats,
    root: Floats,
    along: Floats,
    whitened: Floats,
) -> None:
    """`means` has the error's estimate for each column of `whitened`, and `root` its covariance's.

    Each pass brings more columns of both into use.
    """
    faults = equations.shape[1] - RESIDUAL - 1
    lower = local_array(STATE_SIZE, STATE_SIZE)
    for n in range(len(jumps)):
        columns, sources = 1 + (n + 1) * faults, (n + 1) * STATE_SIZE
        _multiply(transitions[n], means, columns - faults)
        _multiply(transitions[n], root, sources - STATE_SIZE)
        cholesky(noises[n], lower)
        for i in range(STATE_SIZE):
            means[i, 0] += jumps[n, i]
            for j in range(STATE_SIZE):
                root[i, sources - STATE_SIZE + j] = lower[i, j]

        for row in range(first[n], first[n + 1]):
            innovations = whitened[row - first[0]]
            innovations[0] = equations[row, RESIDUAL]
            for j in range(faults):
                innovations[columns - faults + j] = equations[row, RESIDUAL + 1 + j]
            for j in range(sources):
                along[j] = 0.0
            for i in range(STATE_SIZE):
                partial = 0.0
                for j in range(_CARTESIAN):
                    partial += equations[row, j] * jacobians[n, j, i]
                _add(innovations, -partial, means[i], columns)
                _add(along, partial, root[i], sources)
            sigma = math.sqrt(1.0 + _dot(along, along, sources))
            for j in range(columns):
                innovations[j] /= sigma
            for i in range(STATE_SIZE):
                gain = _dot(root[i], along, sources) / sigma
                _add(means[i], gain, innovations, columns)
                _add(root[i], -gain / (sigma + 1.0), along, sources)


@kernel
def _multiply(transition: Floats, matrix: Floats, columns: int) -> None:
    """In place, for the first columns of the matrix."""
    before = local_array(STATE_SIZE)
    for j in range(columns):
        for i in range(STATE_SIZE):
            before[i] = matrix[i, j]
        for i in range(STATE_SIZE):
            total = 0.0
            for k in range(STATE_SIZE):
                total += transition[i, k] * before[k]
            matrix[i, j] = total


@kernel
def _add(total: Floats, factor: float, term: Floats, count: int) -> None:
    for j in range(count):
        total[j] += factor * term[j]


@kernel
def _dot(one: Floats, other: Floats, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += one[j] * other[j]
    return total
