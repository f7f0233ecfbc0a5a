"""`run` on all cores, beside one core and beside an earlier version; and the wait for the compiler.

    python benchmarks/cores.py [SCENARIO_DIR] [--peer CHECKOUT] [--only PART]... [--rounds N]

Times are wall times of the whole command. The sides take turns, since a machine's speed drifts, and
their means are compared. Each version first compiles its kernels on a slice of the same survey. The
peer runs in this interpreter, with the same libraries. Both take the survey's settings.toml, or
else 16×16 gravity, since their default fields may differ.

Virtual cores may be threads of one real core. So each round also gives every core a run of its own,
which shows the most that any division of this work could gain on this machine.
"""

import argparse
import filecmp
import os
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
from surveys import reporting_steal

from tests.servers.scenario import Scenario

TARGET_OVER_ONE_CORE, TARGET_OVER_PEER, TARGET_COMPILING = 1.6, 2.5, 2.0
WARM_UP = 2000  # tracklets


def on_every_core(scenario):
    """The seconds for each, when every core takes a run of its own at the same time."""
    cores = sorted(os.sched_getaffinity(0))
    with ThreadPoolExecutor(len(cores)) as pool:
        runs = [pool.submit(scenario.run, scenario.folder / f"core {n}", cores={n}) for n in cores]
    return np.mean([run.result() for run in runs]) / len(cores)


def whole_run(scenario, beginning, versions, rounds):
    seconds, out = defaultdict(list), scenario.folder
    for environment in versions.values():
        scenario.run(out / "warm", beginning, **environment)
    sides = versions | {"one core": {"cores": {min(os.sched_getaffinity(0))}}}
    for _ in range(rounds):
        for name, options in sides.items():
            seconds[name].append(scenario.run(out / name, **options))
        seconds["divided perfectly"].append(on_every_core(scenario))
    ceiling = sum(seconds["one core"]) / sum(seconds["divided perfectly"])
    print(f"on this machine, a run divided perfectly would gain {ceiling:.2f}× over one core")
    names = [file.name for file in (out / "ours").glob("*.jsonl")]
    same, _, _ = filecmp.cmpfiles(out / "ours", out / "one core", names, shallow=False)
    print(f"the same on one core: {len(same)} of {len(names)} files")
    targets = {"one core": TARGET_OVER_ONE_CORE, "peer": TARGET_OVER_PEER}
    return reaches(seconds, targets) and same == names


def compiling(scenario, beginning, versions, rounds):
    """The time that a first run takes beyond a second."""
    seconds, out = defaultdict(list), scenario.folder
    for turn in range(rounds):
        for name, environment in versions.items():
            cache = {"NUMBA_CACHE_DIR": str(out / f"{name} kernels {turn}")}
            first, second = (
                scenario.run(out / "warm", beginning, **environment, **cache) for _ in "12"
            )
            seconds[name].append(first - second)
    return reaches(seconds, {"peer": TARGET_COMPILING})


def reaches(seconds, targets):
    for name, own in seconds.items():
        print(f"{name}: {np.mean(own):.1f} s ({', '.join(f'{s:.1f}' for s in own)})")
    ratios = {n: sum(seconds[n]) / sum(seconds["ours"]) for n in targets if n in seconds}
    for name, ratio in ratios.items():
        print(f"beside {name}: {ratio:.2f}× (target {targets[name]})", flush=True)
    return all(ratio >= targets[name] for name, ratio in ratios.items())


def main():
    parts = {part.__name__: part for part in (whole_run, compiling)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", type=Path, nargs="?", help="by default, a simulated survey")
    parser.add_argument("--peer", type=Path, help="a checkout of another version")
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    os.environ.pop("SKYLEDGER_THREADS", None)
    versions = {"ours": {}}
    if options.peer:
        versions["peer"] = {"PYTHONPATH": str(options.peer.resolve() / "services")}
    with tempfile.TemporaryDirectory() as scratch:
        scenario = Scenario(options.scenario, Path(scratch))
        if not (settings := scenario.folder / "settings.toml").exists():
            settings.write_text("[forces]\ngravity_degree = 16\n")
        beginning = scenario.folder / "beginning.jsonl"
        beginning.write_bytes(b"\n".join(scenario.lines[:WARM_UP]))
        reached = []
        for name in options.only or parts:
            with reporting_steal():
                reached.append(parts[name](scenario, beginning, versions, options.rounds))
    return not all(reached)


if __name__ == "__main__":
    sys.exit(main())
