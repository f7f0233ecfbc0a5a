"""The service beside `run`: throughput, latency, and Redis's share.

    python benchmarks/service.py [SCENARIO_DIR] [--first N] [--only PART]...

It starts its own Kafka and Redis, which compete with the workers for this machine's cores.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.servers.latency import correlation_delays_s, summary
from tests.servers.scenario import Scenario
from tests.servers.service import KINDS, Service, servers

RATE_PER_S = 10
WARM_UP = 200  # tracklets, in which workers load their kernels and index the catalogue


def start(service, scenario):
    service.init(scenario.folder)
    service.start(*KINDS)
    service.wait_until_ready()


def redis_use(service):
    info = service.redis.client.info()
    cpu = info["used_cpu_sys"] + info["used_cpu_user"]
    traffic = info["total_net_input_bytes"] + info["total_net_output_bytes"]
    return np.array([cpu, info["used_memory"], traffic])


def taking(service, file):
    """Seconds from `send` to the end of `status --wait`."""
    started = time.monotonic()
    service.command("send", file)
    service.wait(3600)
    return time.monotonic() - started


def backlog(service, scenario):
    """The seconds for all the tracklets and for one, in workers that have had another before."""
    start(service, scenario)
    for line in scenario.lines[:2]:
        (scenario.folder / "one.jsonl").write_bytes(line)
        fixed_s = taking(service, scenario.folder / "one.jsonl")
    count = len(scenario.lines)
    redis_before, cpu_before = redis_use(service), [w.cpu_s() for w in service.workers]
    elapsed_s = taking(service, scenario.tracklets)
    redis_s, kept, traffic = (redis_use(service) - redis_before) / count
    used = [
        (w.cpu_s() - before) / count for w, before in zip(service.workers, cpu_before, strict=True)
    ]
    shares = ", ".join(f"{kind} {1e3 * s:.2f}" for kind, s in zip(KINDS, used, strict=True))
    print(f"service: {elapsed_s:.1f} s, of which one tracklet takes {fixed_s:.1f} s too")
    print(f"  CPU ms a tracklet: {shares}, Redis {1e3 * redis_s:.3f}")
    print(f"  Redis bytes a tracklet: {kept:,.0f} kept, {traffic:,.0f} on the wire")
    print(f"  a core of Redis: {sum(used) / redis_s:.0f} workers, {1 / redis_s:,.0f} tracklets/s")
    return elapsed_s, fixed_s


def throughput(fresh, scenario, _):
    """Neither side is charged for what one tracklet takes too.

    For `run` that is loading and writing results. For the service it is starting `send` and
    `status`, and the pause by which the workers know that the input has ended.
    """
    folder = scenario.folder
    with fresh() as service:
        service_s, commands_s = backlog(service, scenario)
    scenario.run(folder / "out", folder / "one.jsonl")
    fixed_s = scenario.run(folder / "out", folder / "one.jsonl")
    run_s = scenario.run(folder / "out") - fixed_s
    print(f"run: {run_s:.1f} s, after {fixed_s:.1f} s that one tracklet takes too")
    print(f"THROUGHPUT: the service has {run_s / (service_s - commands_s):.0%} of run's")
    print(f"  and {run_s / service_s:.0%} if only run is spared what one tracklet takes")


def latency(fresh, scenario, options):
    """From a sensor's `produce` to a subscriber's first orbit that names the tracklet."""
    lines = scenario.lines[WARM_UP:][: RATE_PER_S * options.seconds]
    schedule = [(number / RATE_PER_S, line) for number, line in enumerate(lines)]
    with fresh() as service:
        start(service, scenario)
        delays_s = correlation_delays_s(service, scenario.lines[:WARM_UP], schedule)
    print(f"{len(lines)} tracklets at {RATE_PER_S} a second; {len(delays_s)} correlated at once")
    print(f"LATENCY: {summary(delays_s.values())}")


def main():
    parts = {part.__name__: part for part in (throughput, latency)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", type=Path, nargs="?", help="by default, a simulated survey")
    parser.add_argument("--first", type=int, help="take only this many tracklets")
    parser.add_argument("--seconds", type=int, default=60, help="of live feed, for the latency")
    parser.add_argument("--only", choices=parts, action="append")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, servers(Path(scratch)) as (kafka, redis):
        scenario = Scenario(options.scenario, Path(scratch), options.first)

        def fresh():
            redis.client.flushall()
            return Service(kafka, redis, Path(scratch))

        for name in options.only or parts:
            parts[name](fresh, scenario, options)


if __name__ == "__main__":
    main()
