"""Screening one tracklet, and all the work for one, beside one SGP4 sweep of the catalogue.

    python benchmarks/per_tracklet.py [SCENARIO_DIR]

The folder holds sensors.toml, catalogue.*, tracklets.jsonl.gz and perhaps settings.toml; by default
a survey of 25,000 objects is simulated. Screening includes building the index. All the work is the
CPU time of the three stages and of Redis, from the tracklet as read to the orbit as stored. If the
folder has a truth file, the tracklets whose own object the pre-filter lost are counted too.
"""

import gzip
import json
import os
import sys
import tempfile
import time
from pathlib import Path

os.environ["SKYLEDGER_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from sgp4.api import SatrecArray
from surveys import feed, loaded_engine

from skyledger.astro.constants import DAY_S, J2000_JD
from skyledger.astro.element_sets import satrec
from skyledger.astro.elements import equinoctial_from_cartesian
from skyledger.catalogue.view import Catalogue
from skyledger.cli.commands.simulate import write_survey
from skyledger.correlation.prefilter.index import Screen
from skyledger.formats.catalogues import read_catalogue
from skyledger.formats.items import Sourced
from skyledger.formats.observations import read_observations
from skyledger.formats.sensors import read_sensors
from skyledger.model.orbit import ElementSet, Orbit
from skyledger.model.settings import Settings
from skyledger.model.settings.sources import gather_settings
from skyledger.simulation.scenario import Scenario
from skyledger.simulation.survey import Survey
from skyledger.stages import prefilter
from skyledger.store.embedded import embedded_store

SCREENING_RATIO, WORK_RATIO = 50, 20


def as_element_set(record):
    """For the sweep's timing alone, osculating elements will do as mean ones."""
    if isinstance(record, ElementSet):
        return record
    n, h, k, p, q, longitude = equinoctial_from_cartesian(record.state_gcrf[None])[0]
    node, apse = np.arctan2(p, q), np.arctan2(h, k)
    return ElementSet(
        object_id=record.object_id,
        tt_s=record.tt_s,
        mean_motion_rev_day=n * DAY_S / (2 * np.pi),
        eccentricity=np.hypot(h, k),
        inclination_deg=np.degrees(2 * np.arctan(np.hypot(p, q))),
        node_deg=np.degrees(node) % 360,
        perigee_argument_deg=np.degrees(apse - node) % 360,
        mean_anomaly_deg=np.degrees(longitude - apse) % 360,
    )


class Sweeps:
    """One after each batch, so that the peer meets the machine in the same state as we do."""

    def __init__(self, catalogue, tracklets):
        self.spent_s = []
        self._records = SatrecArray([satrec(as_element_set(record)) for record in catalogue])
        self._tracklets, self._done = tracklets, 0

    def __call__(self, count):
        self._done += count
        days = self._tracklets[self._done - 1].tt_s[:1] / DAY_S
        start_s = time.thread_time()
        self._records.sgp4(np.array([J2000_JD]), days)
        self.spent_s.append(time.thread_time() - start_s)


class Screenings:
    """Times the pre-filter's upkeep of its index and its screening, and keeps what passed."""

    def __init__(self):
        self.spent_s, self.passed = 0.0, {}
        Catalogue.index, Screen.screen = self.timed(Catalogue.index), self.timed(Screen.screen)

    def timed(self, method):
        def call(owner, *arguments, **options):
            start_s = time.process_time()
            result = method(owner, *arguments, **options)
            if sys._getframe(1).f_globals is vars(prefilter):
                self.spent_s += time.process_time() - start_s
                for tracklet, passed in zip(*arguments, result, strict=True) if arguments else ():
                    self.passed[tracklet.tracklet_id] = passed.coasting
            return result

        return call


def report_losses(folder, passed):
    truth = json.loads(gzip.decompress((folder / "truth.json.gz").read_bytes()))
    steady = {n for n, o in truth["objects"].items() if o["catalogued"] and "manoeuvre" not in o}
    own = {key: origin for key, origin in truth["tracklets"].items() if origin in steady}
    lost = sum(origin not in passed[key] for key, origin in own.items())
    print(f"the pre-filter lost the object of {lost} of {len(own):,} tracklets (no burns)")


def main(folder):
    sensors = read_sensors(folder / "sensors.toml")
    read = read_observations([folder / "tracklets.jsonl.gz"], sensors, Settings())
    tracklets = [item.tracklet for item in read if isinstance(item, Sourced)]
    read = read_catalogue(sorted(folder.glob("catalogue.*")))
    catalogue = [item for item in read if isinstance(item, ElementSet | Orbit)]
    config = folder / "settings.toml"
    settings = gather_settings(config if config.exists() else None, {})
    with embedded_store(None) as store:  # to load the kernels
        feed(loaded_engine(store, sensors, catalogue[:2000], settings), tracklets[:300])
    screenings, sweeps = Screenings(), Sweeps(catalogue, tracklets)
    with embedded_store(None) as store:
        total_s = feed(loaded_engine(store, sensors, catalogue, settings), tracklets, sweeps)
    work_ms = 1000 * (total_s - sum(sweeps.spent_s)) / len(tracklets)
    screening_ms = 1000 * screenings.spent_s / len(tracklets)
    peer_ms = 1000 * np.mean(sweeps.spent_s)
    passing = np.mean([len(names) for names in screenings.passed.values()])

    print(f"{len(tracklets):,} tracklets, {len(catalogue):,} objects")
    print(f"one SatrecArray sweep  {peer_ms:7.3f} ms")
    for name, ms, target in (
        ("screening", screening_ms, SCREENING_RATIO),
        ("all the work", work_ms, WORK_RATIO),
    ):
        print(f"{name:22} {ms:7.3f} ms  {peer_ms / ms:5.1f}× (target {target})")
    print(f"{passing:.1f} objects pass on average, {passing / len(catalogue):.3%} of the catalogue")
    if (folder / "truth.json.gz").exists():
        report_losses(folder, screenings.passed)
    return bool(peer_ms < max(SCREENING_RATIO * screening_ms, WORK_RATIO * work_ms))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        sys.exit(main(Path(sys.argv[1])))
    with tempfile.TemporaryDirectory() as scratch:
        regimes = {"low": 22_000, "medium": 500, "geostationary": 1_500, "transfer": 1_000}
        write_survey(Survey(Scenario(days=0.25, **regimes)), Path(scratch))
        sys.exit(main(Path(scratch)))
