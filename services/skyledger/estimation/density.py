"""Measuring the air with the catalogue, after HASDM (Storz and others, 2005).

The `soundings` of many objects are fitted together with one correction to the model's density,
which is a random walk in time, and with a free ballistic coefficient for each object. The walk's
rate is estimated too, so that a storm is followed quickly and calm air is smoothed. See
docs/methods/density.md.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from skyledger.astro import analytic
from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM
from skyledger.astro.density_correction import HEIGHTS_KM, KNOT_S, log_corrections
from skyledger.astro.elements import semi_major_axes_km
from skyledger.astro.propagator import Propagator
from skyledger.estimation.soundings import TT_S, linearised, soundings_of
from skyledger.model.arrays import Floats, Ints, stacked
from skyledger.model.orbit import DRAG, MOTION

SERIES_S = 3.5 * DAY_S
"""How far back the series reach."""
FEWEST_OBJECTS = 3
"""With fewer, a manoeuvre could pass for weather."""
_BANDS_KM, _OBJECTS_PER_BAND = (400.0, 500.0, 650.0), 50
_OPEN_KNOTS = round(2 * DAY_S / KNOT_S)  # older ones are no longer revised
_KEPT_KNOTS = round(30 * DAY_S / KNOT_S)
_ITERATIONS = 4

# Heating moves the density most where the scale height changes most, as in NRLMSISE-00.
_HEIGHT_SIGMAS = np.array([0.7, 1.1, 1.1])
_HEIGHT_CORRELATION = np.exp(-0.5 * (np.subtract.outer(HEIGHTS_KM, HEIGHTS_KM) / 550.0) ** 2)
_HEIGHT_ROOT = _HEIGHT_SIGMAS[:, None] * np.linalg.cholesky(_HEIGHT_CORRELATION)
_HEIGHT_WHITENING = np.linalg.inv(_HEIGHT_ROOT)

_OWN_SIGMA = 0.08  # of a sounding: the object's area, and the air along its own path
_STUDENT_FREEDOM, _MEDIAN_CHI2 = 4.0, 0.455
_WILDEST_RESIDUAL = 1.5  # a larger one would only mislead a Gauss-Newton step
_WILDEST_RATE = 2.0 / DAY_S  # of the variance; measured storms come to about half of this
_VOLATILITY_S = 0.2 * DAY_S  # over which the walk's rate is averaged
_VOLATILITY_PRIOR = 0.5  # `density_noise` counts as this many well-measured steps
_CALMING_S = 1.0 * DAY_S  # after which a storm's rate is expected to have fallen by e
FORECAST_FACTOR = 4.0  # on the variance of the future, for storms that come without warning
_FELT_KNOTS = 3  # an orbit feels the change of density over about so many knots
_LOCAL_SIGMA = 0.05  # of the air about one object, from the mean at its height


class Density(Struct, frozen=True, kw_only=True, eq=False):
    """The catalogue's measurement of the air. The tables are laid out as `density_correction`'s."""

    correction: Floats
    variance: Floats
    """Of the correction as a measurement, without its prior; large where nothing was measured."""
    error_rate: Floats
    """How fast the variance of the correction's error grows, per second."""
    volatility: Floats
    """Shape (K,): how fast that of the density itself grew, before each knot."""
    object_count: int
    """How many objects measure it now."""

    def profile(self, height_km: float) -> tuple[Floats, Floats, Floats]:
        """The knots' times, the correction at one height, and its sigma."""
        tt_s = self.correction[:, 0].copy()
        heights_km = np.full(len(tt_s), height_km)
        variance = log_corrections(self.variance, tt_s, heights_km)
        return tt_s, log_corrections(self.correction, tt_s, heights_km), np.sqrt(variance)

    def measurement(self, tt_s: Floats, heights_km: Floats) -> tuple[Floats, Floats]:
        """The correction for one object's air, and its variance."""
        variance = log_corrections(self.variance, tt_s, heights_km) + _LOCAL_SIGMA**2
        variance[(tt_s < self.correction[0, 0]) | (tt_s > self.correction[-1, 0])] = np.inf
        return log_corrections(self.correction, tt_s, heights_km), variance

    def error_rates(self, tt_s: Floats, heights_km: Floats, usual_rate: float) -> Floats:
        """`error_rate` at any time. Outside the table it is the rate of the density itself."""
        rates = log_corrections(self.error_rate, tt_s, heights_km)
        ahead_s = tt_s - self.correction[-1, 0]
        excess = max(self.volatility[-1] - usual_rate, 0.0) * np.exp(-np.abs(ahead_s) / _CALMING_S)
        forecast = (FORECAST_FACTOR * usual_rate + excess) * np.interp(
            heights_km, HEIGHTS_KM, _HEIGHT_SIGMAS**2
        )
        return np.where((ahead_s > 0) | (tt_s < self.correction[0, 0]), forecast, rates)


def calibration_objects(elements: Floats) -> Ints:
    """The rows, among those of passive objects, with the strongest drag in each band of height."""
    heights_km = semi_major_axes_km(elements[:, MOTION]) - EARTH_RADIUS_KM
    ranked = np.argsort(-elements[:, DRAG] * analytic.density_kg_m3(heights_km), kind="stable")
    bands = np.searchsorted(_BANDS_KM, heights_km)[ranked]
    return np.concatenate(
        [ranked[bands == b][:_OBJECTS_PER_BAND] for b in range(len(_BANDS_KM) + 1)]
    )


def measure_density(
    series: Sequence[Floats],
    earlier: Density | None,
    propagator: Propagator,
    usual_rate: float,
    since_tt_s: float = -np.inf,
) -> Density | None:
    """Revise the last two days of the correction. None if too few objects have a sounding.

    `usual_rate` is the variance that the logarithm of density gains in a second of ordinary days.
    Only the passes after `since_tt_s` count.
    """
    passes, owners = (
        stacked(series, 4),
        np.repeat(np.arange(len(series)), np.fromiter(map(len, series), np.int64)),
    )
    recent = passes[:, TT_S] > since_tt_s
    soundings = soundings_of(passes[recent], owners[recent], propagator)
    if soundings is None or (object_count := len(np.unique(soundings.owners))) < FEWEST_OBJECTS:
        return None
    density = _extended(earlier, soundings.nodes_tt_s.min(), passes[:, TT_S].max(), usual_rate)
    table, count = density.correction, min(_OPEN_KNOTS, len(density.correction) - 1)
    knots_tt_s, base = table[-count:, 0], table[-count - 1, 1:]
    # The unknowns are the steps between knots, whitened over height.
    steps = (np.diff(table[-count - 1 :, 1:], axis=0) @ _HEIGHT_WHITENING.T).ravel()
    by_height = np.column_stack(
        [np.interp(soundings.heights_km, HEIGHTS_KM, effect) for effect in _HEIGHT_ROOT.T]
    )
    rates = 3.0 * np.maximum(density.volatility[-count:], usual_rate)
    nearby = np.exp(-np.abs(np.subtract.outer(knots_tt_s, knots_tt_s)) / _VOLATILITY_S)
    weights = 1 / (_OWN_SIGMA**2 + soundings.sigmas**2)
    for iteration in range(_ITERATIONS):
        residuals, design = linearised(soundings, table, count, by_height, weights)
        residuals = np.clip(residuals, -_WILDEST_RESIDUAL, _WILDEST_RESIDUAL) + design @ steps
        whitened, prior = (
            np.sqrt(weights)[:, None] * design,
            np.repeat(rates * KNOT_S, len(HEIGHTS_KM)),
        )
        covariance = np.linalg.inv(whitened.T @ whitened + np.diag(1 / prior))
        steps = covariance @ ((weights * residuals) @ design)
        table[-count:, 1:] = base + np.cumsum(steps.reshape(count, -1), axis=0) @ _HEIGHT_ROOT.T
        if iteration + 1 < _ITERATIONS:
            # Where the objects disagree, as when many of them thrust, all count for less.
            misfits, variances = (
                (residuals - design @ steps) ** 2,
                _OWN_SIGMA**2 + soundings.sigmas**2,
            )
            variances *= max(float(np.median(misfits / variances)) / _MEDIAN_CHI2, 1.0)
            weights = (_STUDENT_FREEDOM + 1) / (_STUDENT_FREEDOM * variances + misfits)
            # MacKay's (1992) update: the squared steps, over how many of them the data determine.
            known = nearby @ (1 - np.diag(covariance) / prior).reshape(count, -1).sum(axis=1)
            squares = nearby @ (steps**2).reshape(count, -1).sum(axis=1) / KNOT_S
            rates = (_VOLATILITY_PRIOR * usual_rate + squares) / (_VOLATILITY_PRIOR + known)
            rates = np.minimum(rates, _WILDEST_RATE)

    def variances_of(sums: Floats) -> tuple[Floats, Floats]:
        after, before = np.sum(sums @ covariance * sums, axis=1), sums**2 @ prior
        return after.reshape(count, -1), (after / before).reshape(count, -1)

    after, left = variances_of(np.kron(np.tri(count), _HEIGHT_ROOT))
    density.variance[-count:, 1:] = after / np.maximum(1 - left, 1e-3)
    felt = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) <= _FELT_KNOTS // 2
    _, left = variances_of(np.kron(felt, _HEIGHT_ROOT))
    # As far as the soundings leave it undetermined, the past may hide a storm as the future does.
    hidden = left * np.maximum(FORECAST_FACTOR * usual_rate - rates, 0.0)[:, None]
    density.error_rate[-count:, 1:] = left * (rates[:, None] + hidden) * _HEIGHT_SIGMAS**2
    density.volatility[-count:] = rates
    return Density(
        correction=table,
        variance=density.variance,
        error_rate=density.error_rate,
        volatility=density.volatility,
        object_count=object_count,
    )


def _extended(earlier: Density | None, first_tt_s: float, last_tt_s: float, rate: float) -> Density:
    """A copy whose knots just reach `last_tt_s`. New knots keep the last value, unmeasured.

    Knots beyond are dropped: their passes have been withdrawn, or are being decided again.
    """
    count = np.count_nonzero(earlier.correction[:, 0] < last_tt_s + KNOT_S) if earlier else 0
    if earlier is None or count < 2:
        row = np.array([[first_tt_s // KNOT_S * KNOT_S, *np.zeros(len(HEIGHTS_KM))]])
        tables, volatility = [row, row, row], np.array([rate])
    else:
        tables = [own[:count] for own in (earlier.correction, earlier.variance, earlier.error_rate)]
        volatility = earlier.volatility[:count]
    end_tt_s = tables[0][-1, 0]
    more = max(int(np.ceil((last_tt_s - end_tt_s) / KNOT_S)), 0)
    added_tt_s = end_tt_s + KNOT_S * np.arange(max(more - _KEPT_KNOTS, 0) + 1, more + 1)
    longer = []
    for table, fill in zip(tables, (tables[0][-1, 1:], 1.0, rate), strict=True):
        added = np.column_stack([added_tt_s, np.full((len(added_tt_s), len(HEIGHTS_KM)), fill)])
        longer.append(np.vstack([table, added])[-_KEPT_KNOTS:])
    return Density(
        correction=longer[0],
        variance=longer[1],
        error_rate=longer[2],
        volatility=np.append(volatility, np.full(len(added_tt_s), volatility[-1]))[-_KEPT_KNOTS:],
        object_count=0,
    )
