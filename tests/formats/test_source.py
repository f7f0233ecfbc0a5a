"""However a file was saved, and whatever is wrong with it as a file."""

import gzip
import io
import sys
from pathlib import Path

import pytest

from skyledger.formats import grouping
from skyledger.formats.observations import read_observations
from skyledger.model.errors import InputError
from skyledger.model.settings import Settings
from tests.formats.reading import (
    ELEMENT_SET,
    IOD,
    MPC,
    OPM,
    RADAR_PASS,
    RECORD,
    SENSORS,
    TABLE,
    TDM_XML,
    observations_in,
    tdm,
)

SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "spaces and blank lines": lambda text: "\n \n" + text.replace("\n", "  \t\n\n"),
    "no last line end": str.rstrip,
    "non-breaking spaces": lambda text: text.replace(" ", "\u00a0").encode("cp1252"),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
    "lower case": str.lower,
    "code fence": lambda text: f"```text\n{text}```\n",
    "gzip": lambda text: gzip.compress(text.encode()),
    "joined gzip": lambda text: (
        gzip.compress(text[:40].encode()) + gzip.compress(text[40:].encode())
    ),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(observations, catalogue, way):
    save = SAVED_AS[way]
    for text in (RECORD, TABLE, TDM_XML, tdm(RADAR_PASS), IOD, MPC):
        clean, other = observations(text).only, observations(save(text)).only
        assert (other.tracklet_id, other.digest()) == (clean.tracklet_id, clean.digest())
    assert catalogue(save(ELEMENT_SET)).only.bstar == -0.12345e-3
    assert catalogue(save(OPM)).only.state_gcrf.tolist() == [5000, 4000, 3000, -5, 3, 4.5]


def test_a_sensor_is_found_in_a_legacy_code_page_and_the_guess_is_told(observations):
    read = observations(TABLE.replace("scope", "Київ").encode("cp1251"))
    assert read.only.sensor_id == "scope"
    assert "line 2: not UTF-8" in read.notices


def test_xml_is_read_in_the_encoding_that_it_declares(observations):
    text = TDM_XML.replace("UTF-8", "KOI8-R").replace("007", "трек")
    assert observations(text.encode("koi8-r")).only.tracklet_id == "трек"


def test_a_folder_is_read_in_order_and_one_bad_file_spoils_no_other(tmp_path):
    (tmp_path / "night").mkdir()
    (tmp_path / "night/c").write_text(TABLE.replace("007", "last"))
    (tmp_path / "b").write_bytes(bytes(range(256)))
    (tmp_path / "a").write_text(RECORD)
    (tmp_path / ".hidden").write_text("not for us")
    (tmp_path / "empty").touch()
    read = observations_in(tmp_path)
    assert [tracklet.tracklet_id for tracklet in read.tracklets] == ["007", "last"]
    read.assert_refused(None, "binary data")
    assert "empty is empty" in read.notices


def test_a_missing_file_is_an_error_before_anything_is_read(saved):
    with pytest.raises(InputError, match="absent: there is no such file"):
        read_observations([saved(RECORD), Path("absent")], SENSORS, Settings())


def _rows():
    rows = (
        f"T{n},scope,2024-03-01T12:00:0{k}Z,{n % 360},1\n" for n in range(20_000) for k in (0, 1)
    )
    return TABLE.splitlines(keepends=True)[0] + "".join(rows)


def _segments():
    head, _, segment = tdm(RADAR_PASS, TRACK_ID="name").partition("META_START")
    return head + "".join("META_START" + segment.replace("name", f"T{n}") for n in range(4000))


LARGE = {
    "JSON lines": lambda: RECORD * 10_000,
    "JSON array": lambda: f"[{','.join([RECORD.strip()] * 10_000)}]",
    "CSV": _rows,
    "TDM": _segments,
}


@pytest.mark.parametrize("form", LARGE)
def test_standard_input_is_streamed(monkeypatch, form):
    monkeypatch.setattr(grouping, "_HELD", 100)
    stream = io.BytesIO(LARGE[form]().encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    first = next(read_observations([Path("-")], SENSORS, Settings()))
    assert (first.file, len(first.tracklet.tt_s)) == ("standard input", 2)
    assert stream.tell() < len(stream.getvalue()) / 10


def test_what_precedes_the_cut_in_a_gzip_file_is_kept(observations):
    packed = gzip.compress("".join(RECORD.replace("007", f"T{n}") for n in range(2000)).encode())
    read = observations(packed[: len(packed) // 2])
    assert 500 < len(read.tracklets) < 2000
    read.assert_refused(None, "cut short")


ENTITIES = '<!DOCTYPE tdm [<!ENTITY a "scope"><!ENTITY b "&a;&a;">]>\n<tdm>&b;</tdm>'
UNUSABLE = {
    "gzip bomb": (lambda: gzip.compress(b"\n" * 30_000_000), None, "gzip bomb"),
    "endless line": (lambda: RECORD[:30] + "x" * 9_000_000, 1, "larger than 8 MiB"),
    "endless record": (lambda: '[{"a": "' + "x" * 20_000_000, 1, "larger than 8 MiB"),
    "endless XML": (lambda: "<tdm><a>" + "x" * 9_000_000, 1, "larger than 8 MiB"),
    "endless number": (lambda: TABLE[:77] + "1" * 10**6 + "x,0", 2, "too long"),
    "deep JSON": (lambda: '{"a":' * 100_000, 1, "nested too deeply"),
    "deep array": (lambda: "[" * 100_000, 1, "nested too deeply"),
    "deep XML": (lambda: "<tdm>" + "<a>" * 100_000, 1, "nested too deeply"),
    "entities": (lambda: ENTITIES, 1, "DOCTYPE"),
    "spreadsheet": (lambda: b"PK\x03\x04....", None, "save it as CSV"),
    "web page": (lambda: "<!DOCTYPE html><html>Sign in</html>", None, "web page"),
    "prose": (lambda: "Dear colleague,\nhere is the data.", None, "not recognised"),
    "catalogue": (lambda: ELEMENT_SET, None, "--catalogue"),
}


@pytest.mark.parametrize("kind", UNUSABLE)
def test_an_unusable_file_is_refused_with_its_cause(observations, kind):
    content, line, cause = UNUSABLE[kind]
    read = observations(content())
    assert not read.tracklets
    read.assert_refused(line, cause)
