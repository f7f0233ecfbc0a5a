import subprocess
import sys

import numpy as np
import pytest

from skyledger.astro.bodies import sun_gcrf_km
from skyledger.astro.constants import ARCSEC_RAD, DAY_S, EARTH_RADIUS_KM
from skyledger.astro.daily import DailyTable
from skyledger.astro.frames import gcrf_from_itrf, gcrf_from_teme, table_coverage_tt_s
from skyledger.astro.time import tt_from_iso
from tests.astro.moon import moon_gcrf_km

GROUND_TOLERANCE_KM = 5e-5
TIMES = [
    "1996-12-08T07:35:41.001Z",
    "2016-12-31T23:59:59.900Z",
    "2017-01-01T00:00:00.100Z",
    "2019-09-05T18:12:00Z",
    "2025-09-12T23:58:50.816Z",
]


def matrix_to_gcrf(orekit, frame, text):
    date = orekit.time.AbsoluteDate(text, orekit.time.TimeScalesFactory.getUTC())
    transform = frame.getStaticTransformTo(orekit.frames.FramesFactory.getGCRF(), date)
    return np.array(transform.getRotation().getMatrix())


@pytest.mark.parametrize("text", TIMES)
def test_itrf_agrees_with_orekit(orekit, text):
    itrf = orekit.frames.FramesFactory.getITRF(orekit.utils.IERSConventions.IERS_2010, True)
    apart = gcrf_from_itrf(tt_from_iso(text))[0] - matrix_to_gcrf(orekit, itrf, text)
    assert np.linalg.norm(apart, 2) * EARTH_RADIUS_KM < GROUND_TOLERANCE_KM


@pytest.mark.parametrize("text", TIMES)
def test_teme_agrees_with_orekit(orekit, text):
    theirs = matrix_to_gcrf(orekit, orekit.frames.FramesFactory.getTEME(), text)
    # TEME has no official definition, and readings of it differ by some hundredths of a second.
    assert np.linalg.norm(gcrf_from_teme(tt_from_iso(text))[0] - theirs, 2) < 0.1 * ARCSEC_RAD


@pytest.mark.parametrize("text", TIMES)
def test_sun_and_moon_agree_with_the_jpl_ephemeris(satkit, text):
    when, tt_s = satkit.time.from_rfc3339(text), tt_from_iso(text)
    for ours, body in (
        (sun_gcrf_km, satkit.solarsystem.Sun),
        (moon_gcrf_km, satkit.solarsystem.Moon),
    ):
        theirs_km = satkit.jplephem.geocentric_pos(body, when) / 1000
        assert np.linalg.norm(ours(tt_s)[0] - theirs_km) < 20.0


def test_one_days_polynomial_meets_the_next():
    midnight_tt_s = tt_from_iso("2023-09-06T00:00:00", "TT")
    before, after = gcrf_from_itrf([midnight_tt_s - 1e-6, midnight_tt_s + 1e-6])
    assert np.abs(after - before).max() * EARTH_RADIUS_KM < 0.1 * GROUND_TOLERANCE_KM


def test_beyond_the_table_we_warn_once_and_carry_on():
    first_tt_s, last_tt_s = table_coverage_tt_s()
    assert first_tt_s < tt_from_iso("1975-01-01") < tt_from_iso("2025-01-01") < last_tt_s
    script = (
        "from skyledger.astro.frames import gcrf_from_itrf as turn; import numpy as np;"
        f"print(*[np.linalg.det(turn(t)[0]) for t in ({last_tt_s + 9 * DAY_S}, 3.13e9)])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert [float(word) for word in done.stdout.split()] == pytest.approx([1.0, 1.0])
    assert done.stderr.count("upgrading astropy-iers-data") == 1


def test_what_is_no_time_gives_nan():
    assert np.isnan(gcrf_from_itrf([np.nan, np.inf, -1e18, 1e12])).all()


def test_a_stray_date_costs_one_day_of_table():
    made = []
    table = DailyTable(lambda noon_tt_s: made.append(noon_tt_s) or np.array([noon_tt_s]), 1)
    first_tt_s = np.array([0.0, tt_from_iso("2099-06-01T12:00", "TT"), np.nan, 5 * DAY_S])
    last_tt_s = first_tt_s + np.array([19 * DAY_S, 0, 0, 0])
    table.covering(first_tt_s, last_tt_s)
    numbers, rows = table.covering(first_tt_s, last_tt_s)
    assert made == [*np.arange(20) * DAY_S, first_tt_s[1]]
    assert rows[numbers[numbers > 0], 0].tolist() == made
