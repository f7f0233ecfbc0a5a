"""Whether a newly fitted orbit is that of an object we already know: orbit-to-orbit correlation."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from skyledger.astro.constants import DAY_S
from skyledger.estimation import update
from skyledger.estimation.filter import Filter
from skyledger.estimation.gaussians import difference
from skyledger.linking.ranged import LOG_CROWDING
from skyledger.model.arrays import Bools, Floats
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import Estimate
from skyledger.model.settings.correlation import CorrelationSettings

# Accounts of why correlation let a known object's tracklets go. Columns: factors on the carried
# covariance and the process noise, the burn's sigma over the largest, and the prior weight (for a
# burn, its share of the burn rate).
_ACCOUNTS = np.array(
    [
        (2.0, 2.0, 0.0, 0.05),
        (10.0, 30.0, 0.0, 0.02),
        (30.0, 1000.0, 0.0, 0.003),
        (2.0, 8.0, 0.05, 0.4),
        (2.0, 8.0, 0.3, 0.4),
        (2.0, 8.0, 1.5, 0.2),
    ]
)
_BURNS = _ACCOUNTS[:, 2] > 0
_COMPANION = 0.01  # the chance that a known object has an unknown one keeping station with it


class Likeness(NamedTuple):
    log_odds: Floats
    """That the two are one object, against ours being another."""
    burn_probability: Floats
    """If they are one."""


def compare(
    orbit_filter: Filter,
    settings: CorrelationSettings,
    ours: Sequence[Estimate],
    entries: Sequence[Entry],
    tt_s: Floats,
    may_have_burnt: Bools,
) -> Likeness:
    """Compare each of our orbits with an entry's, both carried to a time."""
    mine, theirs = orbit_filter.predict(ours, tt_s), orbit_filter.predict(entries, tt_s)
    apart = difference(mine.elements, theirs.elements)[:, :6]
    parts = (theirs.parts + mine.parts)[:, :, :6, :6]
    parts[:, update.IMPULSE] = theirs.parts[:, update.IMPULSE, :6, :6]
    carried, noise, kick, size = _ACCOUNTS.T
    factors = np.zeros((len(_ACCOUNTS) + 1, 4))
    factors[:, update.CARRIED], factors[:, update.NOISE] = [*carried, 1], [*noise, 1]
    factors[:-1, update.IMPULSE] = (kick * settings.largest_burn_m_s / 1000) ** 2
    factors[-1, update.NEIGHBOURHOOD] = 1.0
    log_density = _log_densities(apart, np.einsum("mp,npij->nmij", factors, parts))

    days = np.clip(np.abs(theirs.elapsed_s) / DAY_S, 0.05, 30.0)
    burns = np.where(may_have_burnt, settings.burns_per_day * days, 1e-300)
    same = log_density[:, :-1] + np.log(size * np.where(_BURNS, burns[:, None], 1.0))
    other = np.logaddexp(LOG_CROWDING, log_density[:, -1] + np.log(_COMPANION))
    return Likeness(logsumexp(same, axis=1) - other, softmax(same, axis=1)[:, _BURNS].sum(axis=1))


def _log_densities(apart: Floats, covariance: Floats) -> Floats:
    """Of each difference (N, 6) under several Gaussians (N, M, 6, 6), less their common constant."""
    known = np.isfinite(apart).all(axis=1) & np.isfinite(covariance).all(axis=(1, 2, 3))
    sigmas = np.sqrt(np.einsum("nmii->nmi", covariance[known]))
    correlation = covariance[known] / (sigmas[..., None] * sigmas[..., None, :]) + 1e-10 * np.eye(6)
    scaled = apart[known, None] / sigmas
    distance = (scaled * np.linalg.solve(correlation, scaled[..., None])[..., 0]).sum(axis=-1)
    log_density = np.full(covariance.shape[:2], -1e300)
    log_density[known] = -0.5 * (distance + np.linalg.slogdet(correlation)[1])
    log_density[known] -= np.log(sigmas).sum(axis=-1)
    return log_density
