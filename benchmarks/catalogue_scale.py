"""The cost of a tracklet, and a worker's memory, with 30,000 objects and with 1,000,000.

The same sensors watch both skies, so the larger also sends 33 times the tracklets an hour. Each
size runs in a process of its own, which holds the catalogue and runs all three stages. Another has
loaded the store, as `init` does. The sizes take turns, a slice of tracklets at a time, so that a
slow spell of the machine falls on both.
"""

import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

os.environ["SKYLEDGER_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from surveys import feed, loaded_engine, peak_mib

from skyledger.catalogue.engine import Engine
from skyledger.cli.commands.simulate import write_survey
from skyledger.formats.catalogues import read_catalogue
from skyledger.formats.observations import read_observations
from skyledger.formats.sensors import read_sensors
from skyledger.model.settings import Settings
from skyledger.simulation.scenario import Scenario
from skyledger.simulation.survey import Survey
from skyledger.store.embedded import embedded_store

SIZES = 30_000, 1_000_000
TRACKLETS, WARM_UP, SLICE = 20_000, 1_000, 2_000
MOST_RATIO, MOST_MIB = 2, 4096


def simulate(objects, folder):
    shares = {"low": 0.9, "medium": 0.015, "geostationary": 0.06, "transfer": 0.025}
    regimes = {regime: round(share * objects) for regime, share in shares.items()}
    write_survey(Survey(Scenario(days=0.25 * 30_000 / objects, **regimes)), folder)


def load(folder):
    with embedded_store(folder / "state") as store:
        sensors = read_sensors(folder / "sensors.toml")
        loaded_engine(store, sensors, read_catalogue(list(folder.glob("catalogue.*"))))


def measure(folder, turns):
    """Runs in the size's own process, and feeds a slice whenever `turns` tells it to."""
    sensors = read_sensors(folder / "sensors.toml")
    read = read_observations([folder / "tracklets.jsonl.gz"], sensors, Settings())
    tracklets = [item.tracklet for item in islice(read, WARM_UP + TRACKLETS)]
    with embedded_store(folder / "state") as store:
        engine = Engine(store, Settings())
        feed(engine, tracklets[:WARM_UP])
        cpu_s = 0.0
        for start in range(WARM_UP, WARM_UP + TRACKLETS, SLICE):
            turns.send("ready")
            turns.recv()
            cpu_s += feed(engine, tracklets[start : start + SLICE])
        count = len(tracklets) - WARM_UP
        redis_mib = store.client.info("memory")["used_memory"] / 2**20
        turns.send((count, 1000 * cpu_s / count, peak_mib(), redis_mib))


def main():
    spawn = multiprocessing.get_context("spawn")
    pipes, last_words = [], []
    with ExitStack() as stack:
        for objects in SIZES:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            with ProcessPoolExecutor(1, spawn) as apart:
                apart.submit(simulate, objects, folder).result()
                apart.submit(load, folder).result()
            ours, theirs = spawn.Pipe()
            process = spawn.Process(target=measure, args=(folder, theirs))
            process.start()
            theirs.close()
            stack.callback(process.join)
            pipes.append(stack.enter_context(ours))
            ours.recv()
        for _ in range(TRACKLETS // SLICE):
            last_words = []
            for pipe in pipes:
                pipe.send("go")
                last_words.append(pipe.recv())

    costs_ms = []
    for objects, (count, cost_ms, worker_mib, redis_mib) in zip(SIZES, last_words, strict=True):
        costs_ms.append(cost_ms)
        print(
            f"{objects:9,} objects: {cost_ms:.2f} ms of CPU for each of {count:,} tracklets; "
            f"worker {worker_mib:,.0f} MiB, Redis {redis_mib:,.0f} MiB"
        )
    print(f"ratio {costs_ms[1] / costs_ms[0]:.2f} (target at most {MOST_RATIO})")
    return costs_ms[1] > MOST_RATIO * costs_ms[0] or worker_mib > MOST_MIB


if __name__ == "__main__":
    sys.exit(main())
