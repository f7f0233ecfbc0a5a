"""Two association workers on one Redis, beside one, without Kafka.

    python benchmarks/association_workers.py [SCENARIO_DIR]

On a machine with two cores the broker and the relay take much of the second, so `service.py` cannot
show what a second worker adds. Here the candidates are screened beforehand and shared out by their
keys, and the workers go through the stage and its commit, conflicts included. Nothing is promoted
or linked.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path
from zlib import crc32

os.environ["SKYLEDGER_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from surveys import loaded_engine

from skyledger.cli.commands.simulate import write_survey
from skyledger.formats.catalogues import read_catalogue
from skyledger.formats.observations import read_observations
from skyledger.formats.sensors import read_sensors
from skyledger.model.settings import Settings
from skyledger.simulation.scenario import Scenario
from skyledger.simulation.survey import Survey
from skyledger.store import outbox, tables
from skyledger.store.embedded import embedded_store
from skyledger.workers.association import AssociationStage
from skyledger.workers.engine import Engine
from skyledger.workers.prefilter import Prefilter
from skyledger.workers.stage import take_through

TRACKLETS, BATCH, TARGET_RATIO = 20_000, 400, 1.6


def refuse(position, cause):
    raise RuntimeError(cause)


def work(state, sent, barrier):
    """The first batch loads the kernels and the catalogue, and is not timed."""
    messages = [outgoing.message() for outgoing in sent]
    with embedded_store(state, share=True) as store:
        stage = AssociationStage(Engine(store, Settings()))
        for start in range(0, len(messages), BATCH):
            take_through(stage, store, messages[start : start + BATCH], refuse)
            if start == 0:
                barrier.wait()
        barrier.wait()


def rate(folder, workers):
    sensors = read_sensors(folder / "sensors.toml")
    read = read_observations([folder / "tracklets.jsonl.gz"], sensors, Settings())
    tracklets = [item.tracklet for item in islice(read, TRACKLETS)]
    with tempfile.TemporaryDirectory() as state, embedded_store(Path(state)) as store:
        engine = loaded_engine(store, sensors, read_catalogue(list(folder.glob("catalogue.*"))))
        for start in range(0, len(tracklets), BATCH):
            take_through(Prefilter(engine), store, tracklets[start : start + BATCH], refuse)
        sent = [item for _, items in outbox.undelivered(store, TRACKLETS) for item in items]
        shares = [[s for s in sent if crc32(s.key.encode()) % workers == n] for n in range(workers)]
        store.client.config_set("appendonly", "no")

        spawn = multiprocessing.get_context("spawn")
        barrier = spawn.Barrier(workers + 1, timeout=600)
        processes = [spawn.Process(target=work, args=(Path(state), s, barrier)) for s in shares]
        for process in processes:
            process.start()
        barrier.wait()
        started_s = time.monotonic()
        barrier.wait()
        elapsed_s = time.monotonic() - started_s
        for process in processes:
            process.join()
        assert store.size(tables.ASSOCIATION) == len(sent)
    return (len(sent) - BATCH * workers) / elapsed_s


def main(folder):
    rates = [(rate(folder, 1), rate(folder, 2)) for _ in range(3)]
    for one, two in rates:
        print(f"one worker {one:,.0f} tracklets/s, two {two:,.0f}: {two / one:.2f}×")
    ratio = sorted(two / one for one, two in rates)[1]
    print(f"median {ratio:.2f}× (target {TARGET_RATIO})")
    return ratio < TARGET_RATIO


if __name__ == "__main__":
    if len(sys.argv) > 1:
        sys.exit(main(Path(sys.argv[1])))
    with tempfile.TemporaryDirectory() as scratch:
        write_survey(Survey(Scenario(days=1, low=5000, geostationary=1000)), Path(scratch))
        sys.exit(main(Path(scratch)))
