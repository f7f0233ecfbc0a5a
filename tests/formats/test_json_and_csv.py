"""Observations with named fields: JSON tracklets, UDL records and CSV."""

import json
import math

import numpy as np
import pytest

from skyledger.astro.constants import ARCSEC_RAD
from skyledger.formats import grouping
from skyledger.formats.records import record_from_rejection
from tests.formats.reading import RECORD, TABLE, TDM_XML


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"scope"', '"scpe"', "unknown sensor 'scpe'; did you mean 'scope'?"),
        ("187.5,", "NaN,", "observation 1: ra_deg is NaN"),
        ("-0.525", "-95", "observation 2: impossible angle: the declination is -95°"),
        ("187.5,", "400,", "the right ascension is 400°"),
        (',"dec_deg":-0.525', "", "declination is missing"),
        ("10.500Z", "00.000Z", "repeats with other values"),
        ("2024-03-01T12:00:10", "2124-03-01T12:00:10", "between 1957 and 2100"),
        ("-0.525", '-0.525,"range_km":900', "has no sigma_range_m"),
        ("-0.525", '-0.525,"sigma_angle_arcsec":0', "must be positive"),
        ('"007"', '"a\\nb"', "control character"),
        ("}]}", "", "not valid JSON"),
    ],
)
def test_a_bad_tracklet_is_refused_whole_and_its_neighbours_are_read(observations, old, new, cause):
    bad = RECORD.replace(old, new)
    read = observations(RECORD + "\n" + bad + RECORD)
    assert read.lines == [1, 4]
    read.assert_refused(3, cause)
    assert record_from_rejection(read.rejections[0])["content"] == bad.strip().rstrip(",")


def test_a_damaged_first_line_spoils_only_itself(observations):
    for damaged in (RECORD[30:], RECORD[:21] + "\n", RECORD[:57] + "\n"):
        read = observations(damaged + RECORD + RECORD)
        assert read.lines == [2, 3]
        read.assert_refused(1, "not valid JSON")


def test_json_in_any_layout_keeps_its_lines(observations):
    record = json.loads(RECORD)
    pretty = json.dumps(record, indent=1)
    height = pretty.count("\n") + 1
    assert observations(f"{pretty}\n{pretty}").lines == [1, 1 + height]
    assert observations(json.dumps([record] * 2, indent=1)).lines == [2, 2 + height]
    assert observations(json.dumps({"tracklets": [record] * 2})).lines == [1, 1]
    cut = observations(json.dumps([record] * 2)[:-20])
    assert len(cut.tracklets) == 1
    cut.assert_refused(1, "not valid JSON")


def test_optional_fields_are_read_and_others_are_named(observations):
    record = json.loads(RECORD)
    record |= {"claimed_object_id": "00005", "pointing": {"ra_deg": 180, "dec_deg": 0}}
    record["observations"][0] |= {"sigma_angle_arcsec": 2.5, "mag": 11, "snr": 9}
    record["observations"].reverse()
    read = observations(json.dumps(record))
    assert (read.only.claimed_object_id, read.only.pointing_radec_rad) == ("5", (math.pi, 0))
    np.testing.assert_allclose(read.only.sigmas[:, 1] / ARCSEC_RAD, [2.5, np.nan])
    np.testing.assert_equal(read.only.magnitudes, [11, np.nan])
    assert read.notices.endswith("not used: snr\n")


SAME_AS_THE_RECORD = [
    TDM_XML,
    TABLE,
    "sep=;\nNight of 1 March; RA and Dec\n\n" + TABLE.replace(",", ";").replace(".", ","),
    TABLE.replace(",", "\t"),
    "# " + TABLE.replace(",", "   "),
    TABLE + TABLE + ",,,,\n",
    'Track,Station,Date,Time (UTC),RA,Dec,Note\n="007",433,2024-061,12:00:00,12:30:00,-00:30:45,'
    '"two\nlines"\n007,G96,1 Mar 2024,13:00:10.5+01:00,12h30m15s,"-0° 31\' 30"""\n',
    "site,track,sensor_id,mjd,time_system,delta,ra_deg,dec_deg,time\n"
    "hill,007,scope,0,GPS,9,187.5,-0.5125,2024-03-01T12:00:18\n"
    "hill,007,scope,0,TAI,9,187.5625,-0.525,2024-03-01T12:00:47.5\n",
    "track,sensor,epoch,ra,dec\n,,,h,deg\n"
    "007,scope,2024-03-01 12:00:00,12.5,-0.5125\n"
    "007,scope,2024-03-01 12:00:10.5,12.504166666666666,-0.525\n",
]


@pytest.mark.parametrize("text", SAME_AS_THE_RECORD)
def test_other_spellings_give_the_same_tracklet(observations, text):
    expected, found = observations(RECORD).only, observations(text).only
    assert (found.tracklet_id, found.digest()) == ("007", expected.digest())


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("187.5625", "187,5625", 3, "the row has 6 cells"),
        ("187.5625", '"187,562"', 3, "decimals or thousands"),
        ("187.5625", "12:30:15", 3, "hours or degrees"),
        (",187.5,", ',"187.5,', 2, "not closed"),
    ],
)
def test_a_doubtful_row_is_refused_and_the_rest_is_kept(observations, old, new, line, cause):
    read = observations(TABLE.replace(old, new))
    assert [len(tracklet.tt_s) for tracklet in read.tracklets] == [1]
    read.assert_refused(line, cause)


def test_between_semicolons_a_comma_is_a_decimal_mark(observations):
    text = "sensor;time;az;el\nfence;2024-03-01 12:00:00;187,125;20,250"
    np.testing.assert_allclose(np.degrees(observations(text).only.values[0, :2]), [187.125, 20.25])


def test_a_header_that_lacks_a_column_is_refused_once(observations):
    observations(TABLE.replace("dec_deg", "dce")).assert_refused(1, "no column for dec_deg")


def _table(rows, header="sensor,norad,time,ra,dec"):
    lines = (
        f"scope,{n},2024-03-01T12:{s // 60:02}:{s % 60:02},{ra},{dec}" for n, s, ra, dec in rows
    )
    return "\n".join([header, *lines])


def test_loose_rows_are_grouped_by_label_and_gap_in_any_order(observations):
    rows = [(n, s, n + s / 240, 0) for s in (0, 10, 20, 1800, 1810) for n in (11, 12)]
    read, again = observations(_table(rows)), observations(_table(rows[::-1] + rows[:3]))
    found = [(tracklet.claimed_object_id, len(tracklet.tt_s)) for tracklet in read.tracklets]
    assert found == [("11", 3), ("12", 3), ("11", 2), ("12", 2)]
    names = {tracklet.tracklet_id for tracklet in read.tracklets}
    assert len(names) == 4
    assert {tracklet.tracklet_id for tracklet in again.tracklets} == names


def test_a_file_too_long_to_hold_gives_the_same_tracklets(observations, monkeypatch):
    text = _table([(1 + s // 70, s, s / 240, 0) for s in range(0, 3000, 10)])
    whole = [tracklet.tracklet_id for tracklet in observations(text).tracklets]
    monkeypatch.setattr(grouping, "_HELD", 20)
    assert [tracklet.tracklet_id for tracklet in observations(text).tracklets] == whole


def test_unlabelled_rows_are_split_where_the_motion_jumps(observations):
    rows = [("", s, s / 240 + (s > 25), 0) for s in range(0, 70, 10)]
    assert [len(tracklet.tt_s) for tracklet in observations(_table(rows)).tracklets] == [3, 4]


def test_unlabelled_rows_that_share_times_are_frames(observations):
    read = observations(_table([("", s, ra, 0) for s in (0, 10) for ra in (1, 2, 3)]))
    assert [len(frame.radec_rad) for frame in read.frames] == [3, 3]
    assert "2 frames of detections" in read.notices
    assert not read.tracklets


def test_two_places_at_one_time_are_both_refused(observations):
    read = observations(_table([(5, 0, 1, 0), (5, 10, 1.1, 0), (5, 10, 7, 0), (5, 20, 1.2, 0)]))
    assert [rejection.line for rejection in read.rejections] == [3, 4]
    assert len(read.tracklets[0].tt_s) == 2


UDL = {"classificationMarking": "U", "dataMode": "REAL", "obTime": "2024-03-01T12:00:00.000001Z"}


def test_udl_optical(observations):
    fields = {"idSensor": "uuid", "origSensorId": "G96", "satNo": 5, "ra": 10, "declination": 20}
    fields |= {"azimuth": 1, "elevation": 2, "raUnc": 0.001, "losUnc": 10, "trackId": "17"}
    tracklet = observations(json.dumps([UDL | fields])).only
    assert (tracklet.angle_frame, tracklet.claimed_object_id) == ("radec", "5")
    np.testing.assert_allclose(np.degrees(tracklet.values[0, :2]), [10, 20])
    np.testing.assert_allclose(tracklet.sigmas[0, :2], [math.radians(0.001), 10e-6])
    assert observations(json.dumps(UDL | fields | {"uct": True})).only.claimed_object_id is None
    of_date = observations(json.dumps(UDL | fields | {"referenceFrame": "TEME"})).only
    # 24.2 years of precession, at 50″ a year in right ascension here.
    assert np.degrees(of_date.values[0, 0]) == pytest.approx(10 - 24.2 * 47.4 / 3600, abs=0.005)


def test_udl_radar_leaves_out_what_was_not_measured(observations):
    fields = {"idSensor": "fence", "azimuth": 10, "elevation": 20, "range": 900, "rangeUnc": 0.01}
    fields |= {"rangeRate": 1.5, "rangeRateMeasured": False, "trackId": "pass-1"}
    tracklet = observations(json.dumps(UDL | fields)).only
    assert (tracklet.tracklet_id, tracklet.sigmas[0, 2]) == ("pass-1", 0.01)
    np.testing.assert_equal(tracklet.values[0, 2:], [900, np.nan])
    assert observations(json.dumps(UDL | fields | {"doppler": -4500})).only.values[0, 3] == -4.5


@pytest.mark.parametrize(
    "time",
    [
        "2024-03-01T12:00:00",
        "2024-03-01 12:00:00.25Z",
        "2024-03-01T14:00:00+02:00",
        "2024-03-01T12:00:00.123456789Z",
        "2016-12-31T23:59:59.5Z",
        "2016-12-31T23:59:60.5Z",
        "2017-01-01T00:59:59+01:00",
        "2024-061T12:00:00Z",
    ],
)
def test_a_time_means_the_same_in_a_plain_record_and_in_any_other(observations, time):
    plain = RECORD.replace("2024-03-01T12:00:00.000Z", time)
    other = plain.replace('"007"', '"007","claimed_object_id":"25544"')
    assert observations(plain).only.tt_s == pytest.approx(observations(other).only.tt_s, abs=1.1e-6)
