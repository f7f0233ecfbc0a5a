import time

import erfa
import numpy as np
import pytest

from skyledger.astro.time import iso_from_tt, tt_from_iso, tt_from_unix_us, unix_us_from_tt
from skyledger.model.errors import InputError

MICROSECOND_S = 1e-6


@pytest.mark.parametrize(
    "fields",
    [
        (1972, 7, 1, 0, 0, 0.0),
        (1996, 12, 8, 7, 35, 41.001),
        (2016, 12, 31, 23, 59, 59.5),
        (2016, 12, 31, 23, 59, 60.25),
        (2017, 1, 1, 0, 0, 0.0),
        (2024, 2, 29, 12, 30, 45.123456),
    ],
)
def test_utc_agrees_with_erfa_and_comes_back(fields):
    text = "{:04}-{:02}-{:02}T{:02}:{:02}:{:09.6f}Z".format(*fields)
    whole, part = erfa.taitt(*erfa.utctai(*erfa.dtf2d("UTC", *fields)))
    expected_tt_s = (whole - 2451545.0) * 86400 + part * 86400
    assert tt_from_iso(text) == pytest.approx(expected_tt_s, abs=0.3 * MICROSECOND_S)
    assert iso_from_tt(tt_from_iso(text)) == text


def test_a_minute_with_a_leap_second_lasts_61_seconds():
    assert tt_from_iso("2017-01-01T00:00Z") - tt_from_iso("2016-12-31T23:59Z") == 61.0


@pytest.mark.parametrize(
    "text",
    [
        "2024-366T06:30:15.5",
        "2024-366T06:30:15.500000000Z",
        "2024-12-31 06:30:15.5",
        " 2024-12-31t06:30:15,5z ",
        "2024-12-31T08:00:15.5+01:30",
        "2024-365T22:30:15.5-0800",
        "20241231T063015.5Z",
    ],
)
def test_every_spelling_of_one_instant(text):
    assert iso_from_tt(tt_from_iso(text)) == "2024-12-31T06:30:15.500000Z"


def test_a_leap_second_in_another_zone():
    assert tt_from_iso("2017-01-01T08:59:60.5+09:00") == tt_from_iso("2016-366T23:59:60.5Z")


def test_a_naive_time_is_utc_wherever_the_machine_is(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX-9")
        time.tzset()
        naive_tt_s = tt_from_iso("2024-06-01T12:00:00")
    time.tzset()
    assert naive_tt_s == tt_from_iso("2024-06-01T12:00:00Z")


@pytest.mark.parametrize(
    "text",
    [
        "",
        "yesterday",
        None,
        "2023-366T00:00:00",
        "2023-000",
        "2023-02-29T00:00:00",
        "2023-09-05T23:59:60Z",
        "2016-12-31T23:59:61Z",
        "0001-01-01T00:00:00+05:00",
        "9999-365T00:00:00",
    ],
)
def test_what_is_no_time_is_refused_by_name(text):
    with pytest.raises(InputError, match="the time") as caught:
        tt_from_iso(text)
    assert repr(text) in str(caught.value)


@pytest.mark.parametrize("scale", ["TAI", "TT", "GPS", "TDB", "UT1"])
def test_other_scales_agree_with_orekit(orekit, scale):
    scales, date = orekit.time.TimeScalesFactory, orekit.time.AbsoluteDate
    options = (orekit.utils.IERSConventions.IERS_2010, True) if scale == "UT1" else ()
    text = "2019-04-03T10:20:30.400"
    theirs = date(text, getattr(scales, f"get{scale}")(*options)).durationFrom(date.J2000_EPOCH)
    tolerance_s = 1e-4 if scale in ("TDB", "UT1") else MICROSECOND_S
    assert tt_from_iso(text, scale) == pytest.approx(theirs, abs=tolerance_s)


def test_microseconds_survive_the_wire():
    unix_us = np.random.default_rng(0).integers(0, 4_102_444_800_000_000, 10_000)  # to 2100
    assert np.array_equal(unix_us_from_tt(tt_from_unix_us(unix_us)), unix_us)
    assert tt_from_unix_us([1_700_000_000_000_001]) == tt_from_iso("2023-11-14T22:13:20.000001Z")


def test_posix_time_never_runs_backwards_in_a_leap_second():
    tt_s = tt_from_iso("2016-12-31T23:59:59Z") + np.arange(0.0, 3.0, 0.25)
    unix_us = unix_us_from_tt(tt_s)
    assert (np.diff(unix_us) >= 0).all()
    assert unix_us[-1] - unix_us[0] == 1_750_000
