"""Many estimates at once: their gates, their Cartesian states, and mixtures of them."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import chdtri

from skyledger.astro.elements import cartesian_from_equinoctial, cartesian_jacobian
from skyledger.model.arrays import Floats, stacked
from skyledger.model.orbit import LONGITUDE, STATE_SIZE, Estimate


@cache
def chi_squared_gate(freedom: int, miss_probability: float) -> float:
    """The squared Mahalanobis distance that a true pair exceeds with this probability."""
    return float(chdtri(freedom, miss_probability))


def stack(estimates: Sequence[Estimate]) -> tuple[Floats, Floats, Floats]:
    """Epochs (N,), elements (N, S) and covariances (N, S, S)."""
    return (
        np.array([e.tt_s for e in estimates], dtype=np.float64),
        stacked([e.elements for e in estimates], STATE_SIZE),
        stacked([e.covariance for e in estimates], STATE_SIZE, STATE_SIZE),
    )


def mapped(jacobian: Floats, covariance: Floats) -> Floats:
    """J P Jᵀ, exactly symmetric."""
    product = jacobian @ covariance @ jacobian.swapaxes(-1, -2)
    symmetric: Floats = 0.5 * (product + product.swapaxes(-1, -2))
    return symmetric


def to_cartesian(elements: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """States and their covariances, which allow for the track's curving away from its tangent.

    An angle θ along the orbit moves the state by -θ²/2 of itself, whose mean square is 3σ⁴/4.
    """
    states, jacobian = cartesian_from_equinoctial(elements), cartesian_jacobian(elements)
    cartesian = mapped(jacobian, covariance)
    squares = np.sum(jacobian[..., :3, LONGITUDE] ** 2, axis=-1) / np.sum(states[..., :3] ** 2, -1)
    bent = (squares * covariance[..., LONGITUDE, LONGITUDE])[..., None] * states[..., :6]
    cartesian[..., :6, :6] += 0.75 * bent[..., :, None] * bent[..., None, :]
    return states, cartesian


def difference(elements: Floats, reference: Floats) -> Floats:
    """Elements less others, with the longitude taken the short way round."""
    apart = elements - reference
    apart[..., LONGITUDE] = (apart[..., LONGITUDE] + np.pi) % (2 * np.pi) - np.pi
    return apart


def mixture(weights: Floats, elements: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of a mixture of Gaussians whose weights sum to one."""
    apart = difference(elements, elements[0])
    shift = weights @ apart
    apart -= shift
    spread = np.einsum("m,mij->ij", weights, covariance + apart[:, :, None] * apart[:, None, :])
    return elements[0] + shift, spread
