import gzip
import json

import pytest
from typer.testing import CliRunner

from skyledger.cli.commands.simulate import app
from skyledger.formats.catalogues import read_catalogue
from skyledger.formats.observations import read_observations
from skyledger.formats.sensors import read_sensors
from skyledger.model.errors import InputError
from skyledger.model.settings import Settings

SMALL = "--days 1 --low 10 --medium 0 --geostationary 10 --transfer 0 --withheld 0.25"


def simulate(out):
    return CliRunner().invoke(app, [*SMALL.split(), "--out", str(out)], catch_exceptions=False)


def test_the_files_are_what_run_reads(tmp_path):
    assert simulate(tmp_path).exit_code == 0
    truth = json.loads(gzip.decompress((tmp_path / "truth.json.gz").read_bytes()))
    sensors = read_sensors(tmp_path / "sensors.toml")
    items = read_observations([tmp_path / "tracklets.jsonl.gz"], sensors, Settings())
    assert [item.tracklet.tracklet_id for item in items] == list(truth["tracklets"])
    assert len(truth["tracklets"]) > 30
    catalogued = [name for name, facts in truth["objects"].items() if facts["catalogued"]]
    assert [o.object_id for o in read_catalogue([tmp_path / "catalogue.jsonl.gz"])] == catalogued
    assert len(catalogued) == 15


def test_a_file_in_the_folders_place_is_named(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="taken"):
        simulate(tmp_path / "taken")
