"""Feeding tracklets to the stages, and counting the CPU time and memory that it takes."""

import resource
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from skyledger.catalogue.engine import Engine
from skyledger.catalogue.loading import load_catalogue, load_sensors
from skyledger.formats.items import Sourced
from skyledger.model.settings import Settings
from skyledger.stages.driver import LocalRun

_STAT = Path("/proc/stat")


def loaded_engine(store, sensors, catalogue, settings=None):
    engine = Engine(store, settings or Settings())
    load_sensors(store, sensors)
    load_catalogue(engine, catalogue)
    return engine


def cpu_s(store):
    """Ours and the Redis server's."""
    used = store.client.info("cpu")
    return time.process_time() + used["used_cpu_user"] + used["used_cpu_sys"]


def feed(engine, tracklets, after_batch=lambda count: None):
    """Return the CPU seconds that all three stages, Redis and `after_batch` took."""
    start_s = cpu_s(engine.store)
    items = (Sourced(tracklet, "benchmark", 1) for tracklet in tracklets)
    LocalRun(engine).feed(items, after_batch)
    return cpu_s(engine.store) - start_s


@contextmanager
def reporting_steal():
    """Print the CPU time that a virtual machine's host withheld, if Linux says. It voids a race."""

    def ticks():
        fields = [*map(int, _STAT.read_text().split()[1:9])] if _STAT.exists() else [0]
        return fields[-1], sum(fields)

    before = ticks()
    yield
    stolen, total = (now - then for now, then in zip(ticks(), before, strict=True))
    if total:
        print(f"  the host withheld {stolen / total:.0%} of the cores' time", flush=True)


def peak_mib():
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
