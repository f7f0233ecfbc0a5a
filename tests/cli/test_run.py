import os
import subprocess

from skyledger.cli.commands.simulate import write_survey
from skyledger.simulation.scenario import Scenario
from skyledger.simulation.survey import Survey
from tests.servers.service import SKYLEDGER


def test_the_same_input_gives_the_same_files_on_any_number_of_cores(tmp_path):
    regimes = {"low": 60, "geostationary": 120, "catalogue_sigma_km": 20}
    scenario = Scenario(days=1.2, withheld_fraction=0.2, manoeuvring_fraction=0.1, **regimes)
    write_survey(Survey(scenario), tmp_path)
    inputs = [
        "--sensors",
        "sensors.toml",
        "--catalogue",
        "catalogue.jsonl.gz",
        "tracklets.jsonl.gz",
    ]
    for number in "13":
        varied = os.environ | {"SKYLEDGER_THREADS": number, "PYTHONHASHSEED": number}
        command = [*SKYLEDGER, "run", "--out", number, *inputs]
        subprocess.run(command, cwd=tmp_path, env=varied, check=True, capture_output=True)
    for name in ("associations.jsonl", "orbits.jsonl", "events.jsonl"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "3" / name).read_bytes() != b""
