"""State folders that released versions wrote must open whole, and go on working.

Each archive in ``released/`` holds a state folder, the files that its run wrote (``out``), and the
tracklets that come next. Never change one; add another when the format version rises.
"""

import json
import tarfile
from pathlib import Path

import pytest

from skyledger.store.tables import FORMAT_VERSION
from tests.cli.test_formats import rows, skyledger

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_released_store_opens_whole_and_goes_on(tmp_path, version):
    with tarfile.open(RELEASED / f"format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    state, now = tmp_path / "state", tmp_path / "now"
    skyledger("export", "--state", state, "--out", now)
    for name in ("associations", "orbits", "events", "rejected"):
        stored, found = (rows(folder / f"{name}.jsonl") for folder in (tmp_path / "out", now))
        assert len(found) == len(stored) > 0
        assert [
            {key: new[key] for key in old} for old, new in zip(stored, found, strict=True)
        ] == stored

    options = ["--sensors", tmp_path / "sensors.toml", "--state", state, "--out", now]
    skyledger("run", *options, tmp_path / "next.jsonl")
    origins, names = json.loads((tmp_path / "origins.json").read_text()), {}
    for row in rows(now / "associations.jsonl"):
        names.setdefault(origins[row["tracklet_id"]], set()).add(row["object_id"])
    assert all(len(given) == 1 and None not in given for given in names.values())
    assert len(rows(now / "orbits.jsonl")) == len(names) > len(rows(tmp_path / "out/orbits.jsonl"))
