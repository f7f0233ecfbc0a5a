"""Feeding tracklets to the stages, and counting the CPU time and memory that it takes."""

import resource
import sys
import time

from skyledger.catalogue.engine import Engine
from skyledger.catalogue.loading import load_catalogue, load_sensors
from skyledger.formats.items import Sourced
from skyledger.model.settings import Settings
from skyledger.stages.driver import LocalRun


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


def peak_mib():
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
