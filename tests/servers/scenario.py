"""A scenario's folder, or its beginning, made ready for a benchmark of the service."""

import gzip
import json
import os
import shutil
import subprocess
import time

from tests.servers.service import SKYLEDGER, settings_of

BUSY_SKY = ["--low", "1800", "--geostationary", "900", "--withheld", "0.02"]
"""About 400 tracklets an hour, for three days."""


class Scenario:
    """With no source, it is simulated, with the options in `sky`."""

    def __init__(self, source, scratch, first=None, sky=BUSY_SKY):
        self.folder = scratch / "scenario"
        self.tracklets = self.folder / "tracklets.jsonl.gz"
        if source:
            shutil.copytree(source, self.folder, copy_function=shutil.copyfile)
            self.folder.chmod(0o755)
        else:
            subprocess.run([*SKYLEDGER, "simulate", "--out", self.folder, *sky], check=True)
        scorer = source and source.resolve().parents[1] / "score.py"
        self.scorer = scorer if scorer and scorer.exists() else None

        self.lines = gzip.decompress(self.tracklets.read_bytes()).splitlines()[:first]
        self.tracklets.write_bytes(gzip.compress(b"\n".join(self.lines), 1))
        self.ids = {json.loads(line)["tracklet_id"] for line in self.lines}
        truth_file = self.folder / "truth.json.gz"
        truth = json.loads(gzip.decompress(truth_file.read_bytes()))
        truth["tracklets"] = {k: v for k, v in truth["tracklets"].items() if k in self.ids}
        truth_file.write_bytes(gzip.compress(json.dumps(truth).encode(), 1))
        self.epoch = truth["epoch"]

    def run(self, out, tracklets=None, cores=None, **environment):
        """Take it through `skyledger run`, and return the seconds that this took."""
        command = [*SKYLEDGER, "run", "--sensors", self.folder / "sensors.toml", "--out", out]
        command += [
            part for file in self.folder.glob("catalogue.*") for part in ("--catalogue", file)
        ]
        command += ["--orbits-at", self.epoch, tracklets or self.tracklets]
        if cores:
            command = ["taskset", "--cpu-list", ",".join(map(str, cores)), *command]
        started = time.monotonic()
        subprocess.run(
            command,
            check=True,
            stdout=subprocess.DEVNULL,
            env=os.environ | settings_of(self.folder) | environment,
        )
        return time.monotonic() - started
