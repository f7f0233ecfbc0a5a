"""The density fit on series made by integrating a known density twice."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from skyledger.astro.constants import DAY_S
from skyledger.astro.propagator import Propagator
from skyledger.astro.time import tt_from_iso
from skyledger.estimation.density import measure_density
from skyledger.estimation.soundings import TT_S
from skyledger.estimation.storms import Weather
from skyledger.model.settings.forces import ForceSettings

PROPAGATOR = Propagator(ForceSettings())
START_TT_S = tt_from_iso("2024-03-01T00:00:00Z")
DAYS = np.linspace(0.0, 3.0, 865)
TT = START_TT_S + DAYS * DAY_S
USUAL_RATE = 0.12**2 / DAY_S
STORM = np.log(3.0) * np.clip((DAYS - 2.2) / 0.25, 0.0, 1.0)


def ordinary_air(rng):
    return np.cumsum(rng.normal(0.0, 0.12 * np.sqrt(DAYS[1]), len(DAYS)))


def series_in(logarithm, count, rng, own=lambda number: 0.0):
    """`own` gives what an object adds to the logarithm, beside an area that varies by 8%."""
    series = []
    for number, height_km in enumerate(rng.uniform(400, 500, count)):
        area = np.interp(DAYS, np.linspace(0, 3, 13), rng.normal(0.0, 0.08, 13))
        drag = PROPAGATOR.density_kg_m3(TT, height_km) * np.exp(logarithm + area + own(number))
        rate = cumulative_trapezoid(rng.uniform(0.2, 1.0) * drag, TT, initial=0.0)
        lead_rad = cumulative_trapezoid(rate + rng.normal(0.0, 1e-7), TT, initial=0.0)
        passes = np.cumsum(rng.integers(20, 130, 40))
        passes = passes[passes < len(TT)]
        lead_rad = lead_rad[passes] + rng.normal(0.0, 1e-6, len(passes))
        series.append(np.column_stack(np.broadcast_arrays(TT[passes], lead_rad, 1e-6, height_km)))
    return series


def measured(series, days=(1.0, 1.5, 2.0, 2.5, 3.0), density=None):
    for day in days:
        so_far = [own[own[:, TT_S] <= START_TT_S + day * DAY_S] for own in series]
        density = measure_density(so_far, density, PROPAGATOR, USUAL_RATE) or density
    return density


def change(density, logarithm):
    """From day 1.5 to day 2.75: the measured change less the true one, and its stated sigma."""
    tt_s, found, sigmas = density.profile(450.0)
    ends_tt_s = START_TT_S + np.array([1.5, 2.75]) * DAY_S
    errors = np.interp(ends_tt_s, tt_s, found) - np.interp(ends_tt_s, TT, logarithm)
    return errors[1] - errors[0], np.hypot(*np.interp(ends_tt_s, tt_s, sigmas))


@pytest.mark.parametrize(("count", "worst"), [(4, 0.2), (40, 0.08)])
def test_a_storm_is_measured_to_within_the_stated_sigma(count, worst):
    rng, results = np.random.default_rng(0), []
    for _ in range(20):
        air = ordinary_air(rng) + STORM
        results.append(change(measured(series_in(air, count, rng)), air))
    errors, sigmas = np.transpose(results)
    assert np.sqrt(np.mean(errors**2)) < worst
    # The sigmas include an error of level, which a difference partly cancels.
    assert 0.25 < np.sqrt(np.mean((errors / sigmas) ** 2)) < 1.0


@pytest.mark.parametrize(("count", "least"), [(4, 14), (40, 20)])
def test_storms_are_found_and_ordinary_days_raise_none(count, least):
    rng, onsets = np.random.default_rng(1), []
    for _ in range(20):
        air = ordinary_air(rng)
        assert Weather(measured(series_in(air, count, rng)), PROPAGATOR).onset() is None
        onsets.append(Weather(measured(series_in(air + STORM, count, rng)), PROPAGATOR).onset())
    days = [(onset.tt_s - START_TT_S) / DAY_S for onset in onsets if onset]
    assert len(days) >= least
    assert days == pytest.approx([2.2] * len(days), abs=0.4)


def test_a_fleet_that_starts_to_descend_is_no_storm():
    rng = np.random.default_rng(2)
    series = series_in(0 * DAYS, 40, rng, lambda number: 2 * STORM * (number < 8))
    density = measured(series)
    assert abs(change(density, 0 * DAYS)[0]) < 0.1
    assert Weather(density, PROPAGATOR).onset() is None


def test_the_future_is_less_sure_than_the_past_and_more_so_after_a_storm():
    rng = np.random.default_rng(3)
    times_tt_s, heights_km = START_TT_S + np.array([1.5, 3.3, 9.0]) * DAY_S, np.full(3, 450.0)
    calm, stormy = (
        measured(series_in(air, 40, rng)).error_rates(times_tt_s, heights_km, USUAL_RATE)
        for air in (0 * DAYS, 1.5 * np.roll(STORM, 120) * (DAYS > 2))
    )
    assert calm[0] < USUAL_RATE < calm[1]
    assert stormy[1] > 3 * calm[1]
    assert stormy[2] == pytest.approx(calm[2], rel=0.2)


def test_two_objects_measure_nothing():
    assert measured(series_in(STORM, 2, np.random.default_rng(4))) is None
    assert measure_density([], None, PROPAGATOR, USUAL_RATE) is None


@pytest.mark.parametrize("ahead_days", [2.0, 365.0])
def test_what_was_measured_from_passes_now_withdrawn_is_dropped(ahead_days):
    rng = np.random.default_rng(5)
    misdated = [own + np.array([ahead_days * DAY_S, 0, 0, 0]) for own in series_in(STORM, 20, rng)]
    density = measure_density(misdated, None, PROPAGATOR, USUAL_RATE)
    density = measured(series_in(0 * DAYS, 20, rng), [3.0, 3.0], density)
    assert density.correction[-1, 0] < TT[-1] + 0.1 * DAY_S
    assert np.abs(density.profile(450.0)[1]).max() < 0.15


def test_passes_before_the_given_time_do_not_count():
    series, since_tt_s = series_in(STORM, 20, np.random.default_rng(6)), START_TT_S + 1.5 * DAY_S
    cut = [own[own[:, TT_S] > since_tt_s] for own in series]
    found = measure_density(series, None, PROPAGATOR, USUAL_RATE, since_tt_s)
    expected = measure_density(cut, None, PROPAGATOR, USUAL_RATE)
    assert np.array_equal(found.correction, expected.correction)
