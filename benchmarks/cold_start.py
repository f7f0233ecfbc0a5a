"""A cold start behind Kafka: two association workers beside one, with every stage at work.

    python benchmarks/cold_start.py [SCENARIO_DIR] [--first N]

Kafka, Redis, a pre-filter and a promotion worker compete with them for this machine's cores. So
each worker's CPU time is given too: with a core each, the busiest would set the pace.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from surveys import reporting_steal

from skyledger.store import tables
from skyledger.store.store import Store
from tests.servers.scenario import Scenario
from tests.servers.service import KINDS, Service, servers

TARGET_RATIO = 1.5
UNKNOWN_SKY = ["--low", "2000", "--withheld", "1"]


def build_catalogue(service, scenario, count):
    """The seconds from `send` until all is decided, linked and founded."""
    service.init(scenario.folder)
    workers = service.start(*KINDS, *["association"] * (count - 1))
    service.wait_until_ready()
    time.sleep(3)  # for the partitions to be shared out
    before, started_s = [worker.cpu_s() for worker in workers], time.monotonic()
    service.command("send", scenario.tracklets)
    service.wait(3600)
    elapsed_s = time.monotonic() - started_s
    used = [f"{w.kind} {w.cpu_s() - s:.1f}" for w, s in zip(workers, before, strict=True)]
    store = Store(service.redis.client, service.namespace)
    print(f"{count} association: {elapsed_s:.1f} s; CPU seconds: {', '.join(sorted(used))}")
    print(f"  {store.size(tables.ENTRY):,} objects, {store.size(tables.UCT):,} UCTs", flush=True)
    return elapsed_s


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", type=Path, nargs="?", help="by default, a simulated survey")
    parser.add_argument("--first", type=int, help="take only this many tracklets")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, servers(Path(scratch)) as (kafka, redis):
        scenario = Scenario(options.scenario, Path(scratch), options.first, UNKNOWN_SKY)
        seconds = []
        for count in (1, 2):
            redis.client.flushall()
            with Service(kafka, redis, Path(scratch)) as service, reporting_steal():
                seconds.append(build_catalogue(service, scenario, count))
    print(f"{seconds[0] / seconds[1]:.2f}× (target {TARGET_RATIO})")
    return seconds[0] < TARGET_RATIO * seconds[1]


if __name__ == "__main__":
    sys.exit(main())
