"""Whether a newly fitted orbit is that of an object we already know: orbit-to-orbit correlation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from skyledger.estimation.filter.multiple_model import Filter, Known
from skyledger.estimation.gaussians import difference
from skyledger.linking.population import LOG_CROWDING, log_abundance, log_element_density
from skyledger.model.arrays import Bools, Floats
from skyledger.model.catalogue import Entry
from skyledger.model.settings.correlation import CorrelationSettings

_UNKNOWN_IN_TRAIN = 20.0
_UNKNOWN = 0.1  # unknown objects for each known one, in its slot or plane and at large
# Correlation refused these tracklets, so the entry may be further off than its covariance says.
# Each of the filter's modes therefore gets a heavy tail: a second Gaussian of this weight and
# this factor on the variance. The weight is smaller for an object that we have never observed.
_TAIL_WEIGHT, _UNOBSERVED_TAIL_WEIGHT, _TAIL_VARIANCE = 0.05, 5e-4, 25.0


class Likeness(NamedTuple):
    log_odds: Floats
    """That the two are one object, against ours being another."""
    burn_probability: Floats
    """If they are one."""
    log_other: Floats
    """The log density of unknown objects at our orbit, which is the odds' denominator."""


def compare(
    orbit_filter: Filter,
    settings: CorrelationSettings,
    ours: Sequence[Known],
    entries: Sequence[Entry],
    tt_s: Floats,
    may_have_burnt: Bools,
    in_train: Bools | bool = False,
) -> Likeness:
    """Compare each of our orbits with an entry's, both carried to a time.

    Ours is `in_train` if it is among unlisted satellites, of which a launch has tens.
    """
    mine, theirs = orbit_filter.predict(ours, tt_s), orbit_filter.predict(entries, tt_s)
    modes = orbit_filter.mode_priors(theirs)
    weights, neighbours = modes.weights * (may_have_burnt[:, None] | ~modes.burns), modes.neighbours
    apart = difference(modes.elements[..., :6], mine.elements[:, None, :6])
    own, spread = 2.0 * mine.covariance[:, None, :6, :6], modes.covariance[..., :6, :6]
    core, tail = (_log_densities(apart, own + scale * spread) for scale in (1.0, _TAIL_VARIANCE))

    log_weights = np.log(np.maximum(weights, 1e-300))
    tail_weights = np.where(
        [bool(e.visits) for e in entries], _TAIL_WEIGHT, _UNOBSERVED_TAIL_WEIGHT
    )
    same = (np.logaddexp(core, tail + np.log(tail_weights)[:, None]) + log_weights)[:, ~neighbours]
    near = logsumexp((np.logaddexp(core, tail) + log_weights)[:, neighbours], axis=1)
    anywhere = log_unknown_density(settings, mine.elements, own[:, 0])
    near += np.log(np.where(in_train, _UNKNOWN_IN_TRAIN, _UNKNOWN))
    other = np.logaddexp(near + log_abundance(settings), anywhere)
    burnt = softmax(same, axis=1)[:, modes.burns[~neighbours]].sum(axis=1)
    return Likeness(logsumexp(same, axis=1) - other, burnt, other)


def log_unknown_density(
    settings: CorrelationSettings, elements: Floats, covariance: Floats
) -> Floats:
    """The log density of unknown objects at each orbit, in the units of `LOG_CROWDING`."""
    families = np.nan_to_num([*map(log_element_density, elements, covariance)])
    families += 3 * np.log(2 * np.pi) + np.log(_UNKNOWN)
    return np.asarray(np.logaddexp(families, LOG_CROWDING) + log_abundance(settings))


def _log_densities(apart: Floats, covariance: Floats) -> Floats:
    """Under Gaussians of zero mean in six elements, less their common constant."""
    known = np.isfinite(apart).all(axis=-1) & np.isfinite(covariance).all(axis=(-1, -2))
    sigmas = np.sqrt(np.einsum("nii->ni", covariance[known]))
    correlation = covariance[known] / (sigmas[:, None] * sigmas[..., None]) + 1e-10 * np.eye(6)
    scaled = apart[known] / sigmas
    distance = (scaled * np.linalg.solve(correlation, scaled[..., None])[..., 0]).sum(axis=1)
    log_density = np.full(known.shape, -1e300)
    log_density[known] = -0.5 * (distance + np.linalg.slogdet(correlation)[1])
    log_density[known] -= np.log(sigmas).sum(axis=1)
    return log_density
