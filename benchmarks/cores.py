"""`run` on all cores, beside one core and beside an earlier version; and the wait for the compiler.

    python benchmarks/cores.py [SCENARIO_DIR] [--peer CHECKOUT] [--only PART]...

Times are wall times of the whole command. Each version first compiles its kernels on a slice of the
same survey. The peer runs in this interpreter, with the same libraries. Both take the survey's
settings.toml, or else 16×16 gravity, since their default fields may differ.
"""

import argparse
import filecmp
import os
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np
from surveys import reporting_steal

from skyledger.compiled import in_parallel
from tests.servers.scenario import Scenario

TARGET_OVER_ONE_CORE, TARGET_OVER_PEER, TARGET_COMPILING = 1.6, 2.5, 2.0
WARM_UP = 2000  # tracklets
BURSTS = 300


def machine(*_):
    """What the other cores are worth to work that divides perfectly, in bursts like our kernels'.

    A virtual core that has been idle may have to wait for its host.
    """
    angles, count, alone_s, shared_s = np.linspace(0, 1, 50_000), 16, 0.0, 0.0

    def seconds(chunk):
        started = time.perf_counter()
        in_parallel(lambda a, b: [np.sin(angles) for _ in range(a, b)], count, chunk)
        return time.perf_counter() - started

    for _ in range(BURSTS):
        alone_s, shared_s = alone_s + seconds(count), shared_s + seconds(1)
    print(f"work that divides perfectly, in bursts: {alone_s / shared_s:.2f}× on all cores")
    return True


def whole_run(scenario, beginning, versions):
    seconds, out = {}, scenario.folder
    for name, environment in versions.items():
        scenario.run(out / "warm", beginning, **environment)
        seconds[name] = scenario.run(out / name, **environment)
    seconds["one core"] = scenario.run(out / "one core", cores={min(os.sched_getaffinity(0))})
    print(", ".join(f"{name} {s:.1f} s" for name, s in seconds.items()))
    names = [file.name for file in (out / "ours").glob("*.jsonl")]
    same, _, _ = filecmp.cmpfiles(out / "ours", out / "one core", names, shallow=False)
    print(f"the same on one core: {len(same)} of {len(names)} files")
    targets = {"one core": TARGET_OVER_ONE_CORE, "peer": TARGET_OVER_PEER}
    return same == names and reaches(seconds, targets)


def compiling(scenario, beginning, versions):
    """The time that a first run takes beyond a second."""
    seconds, out = {}, scenario.folder
    for name, environment in versions.items():
        cache = {"NUMBA_CACHE_DIR": str(out / f"{name} kernels")}
        first, second = (
            scenario.run(out / "warm", beginning, **environment, **cache) for _ in "12"
        )
        seconds[name] = first - second
        print(f"{name}: first run {first:.1f} s, second {second:.1f} s", flush=True)
    return reaches(seconds, {"peer": TARGET_COMPILING})


def reaches(seconds, targets):
    ratios = {name: seconds[name] / seconds["ours"] for name in targets if name in seconds}
    for name, ratio in ratios.items():
        print(f"beside {name}: {ratio:.2f}× (target {targets[name]})", flush=True)
    return all(ratio >= targets[name] for name, ratio in ratios.items())


def main():
    parts = {part.__name__: part for part in (machine, whole_run, compiling)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", type=Path, nargs="?", help="by default, a simulated survey")
    parser.add_argument("--peer", type=Path, help="a checkout of another version")
    parser.add_argument("--only", choices=parts, action="append")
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
                reached.append(parts[name](scenario, beginning, versions))
    return not all(reached)


if __name__ == "__main__":
    sys.exit(main())
