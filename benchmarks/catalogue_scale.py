"""The cost of a tracklet, and a worker's memory, with 30,000 objects and with 300,000.

The same sensors watch both skies, so the larger also sends ten times the tracklets an hour. Each
size runs in a process of its own, which holds the catalogue and runs all three stages.
"""

import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from pathlib import Path

os.environ["SKYLEDGER_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from surveys import feed, loaded_engine, peak_mib

from skyledger.cli.commands.simulate import write_survey
from skyledger.formats.catalogues import read_catalogue
from skyledger.formats.observations import read_observations
from skyledger.formats.sensors import read_sensors
from skyledger.model.settings import Settings
from skyledger.simulation.scenario import Scenario
from skyledger.simulation.survey import Survey
from skyledger.store.embedded import embedded_store

TRACKLETS, WARM_UP = 20_000, 1_000
MOST_RATIO, MOST_MIB = 2, 4096


def simulate(objects, folder):
    shares = {"low": 0.9, "medium": 0.015, "geostationary": 0.06, "transfer": 0.025}
    regimes = {regime: round(share * objects) for regime, share in shares.items()}
    write_survey(Survey(Scenario(days=0.25 * 30_000 / objects, **regimes)), folder)


def measure(folder):
    sensors = read_sensors(folder / "sensors.toml")
    read = read_observations([folder / "tracklets.jsonl.gz"], sensors, Settings())
    tracklets = [item.tracklet for item in islice(read, WARM_UP + TRACKLETS)]
    with embedded_store(None) as store:
        engine = loaded_engine(store, sensors, read_catalogue(list(folder.glob("catalogue.*"))))
        feed(engine, tracklets[:WARM_UP])
        count = len(tracklets) - WARM_UP
        cost_ms = 1000 * feed(engine, tracklets[WARM_UP:]) / count
        return count, cost_ms, peak_mib(), store.client.info("memory")["used_memory"] / 2**20


def main():
    costs_ms = []
    spawn = multiprocessing.get_context("spawn")
    for objects in (30_000, 300_000):
        with (
            tempfile.TemporaryDirectory() as scratch,
            ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as apart,
        ):
            apart.submit(simulate, objects, Path(scratch)).result()
            count, cost_ms, worker_mib, redis_mib = apart.submit(measure, Path(scratch)).result()
        costs_ms.append(cost_ms)
        print(
            f"{objects:7,} objects: {cost_ms:.2f} ms of CPU for each of {count:,} tracklets; "
            f"worker {worker_mib:,.0f} MiB, Redis {redis_mib:,.0f} MiB",
            flush=True,
        )
    print(f"ratio {costs_ms[1] / costs_ms[0]:.2f} (target at most {MOST_RATIO})")
    return costs_ms[1] > MOST_RATIO * costs_ms[0] or worker_mib > MOST_MIB


if __name__ == "__main__":
    sys.exit(main())
