"""Reading the shared metrics off the store."""

import time
from calendar import timegm
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import get_args

import numpy as np
import redis

from skyledger.astro.constants import ARCSEC_RAD, DAY_S
from skyledger.astro.frames import table_coverage_tt_s
from skyledger.astro.time import unix_us_from_tt
from skyledger.catalogue.density import density_history
from skyledger.catalogue.diagnosis.findings import standing_findings
from skyledger.catalogue.realism import covariance_realism
from skyledger.catalogue.records import CLOCK
from skyledger.model.budgets import COUNTER_PREFIX
from skyledger.model.catalogue import Calibration
from skyledger.model.decisions import EventKind, Outcome
from skyledger.service.data_files import DataFiles
from skyledger.service.metrics import Reading
from skyledger.service.positions import LOST_INPUT
from skyledger.service.rebuilding import RECOVERIES
from skyledger.service.status import Flow
from skyledger.store import tables
from skyledger.store.linking_tables import HYPOTHESES
from skyledger.store.store import Store

_TOTALS = {
    "tracklets_total": "tracklets",
    "repeated_tracklets_total": "repeated",
    "candidates_total": "candidates",
    "revised_decisions_total": "revised",
    "orbits_total": "orbits",
    "covariance_repairs_total": "covariance_repairs",
    "dead_letters_total": "rejected",
    "misdated_tracklets_total": "misdated",
    "lost_messages_total": LOST_INPUT,
    "store_recoveries_total": RECOVERIES,
}
_REALISM_EVERY_S = 60.0
_QUANTITIES = ("clock", "angle_1", "angle_2", "range", "range_rate")


def flow_readings(flow: Flow) -> Iterator[Reading]:
    for stage, backlog in flow.backlogs.items():
        yield "lag_messages", (stage,), backlog.lag
        yield "workers", (stage,), backlog.workers
    for step, count in flow.awaiting.items():
        yield "awaiting", (step,), count
    yield "outbox_commits", (), flow.outbox


def file_readings(files: DataFiles) -> Iterator[Reading]:
    yield "table_end_timestamp_seconds", (), float(unix_us_from_tt(table_coverage_tt_s()[1])) / 1e6
    if last_day := files.weather.last_day:
        yield "space_weather_end_timestamp_seconds", (), timegm(last_day.timetuple()) + DAY_S


def store_readings(store: Store) -> Iterator[Reading]:
    counters = store.counters()
    for name, counter in _TOTALS.items():
        yield name, (), counters.get(counter, 0)
    for counter, total in counters.items():
        if counter.startswith(COUNTER_PREFIX):
            yield "budget_exhausted_total", (counter.removeprefix(COUNTER_PREFIX),), total
    for kind in get_args(EventKind):
        yield "events_total", (kind,), counters.get(f"event:{kind}", 0)
    for outcome in get_args(Outcome):
        yield "decisions", (outcome,), counters.get(f"outcome:{outcome}", 0)
    yield "catalogue_objects", (), store.size(tables.ENTRY)
    yield "leftovers", (), store.size(tables.UCT)
    yield "hypotheses", (), sum(map(store.size, HYPOTHESES))
    if (clock_tt_s := store.get(tables.NUMBER, CLOCK)) is not None:
        yield "clock_timestamp_seconds", (), float(unix_us_from_tt(clock_tt_s)) / 1e6
    sensors = dict(store.scan(tables.SENSOR))
    for name, calibration in store.get_many(tables.CALIBRATION, list(sensors)).items():
        yield from _sensor_readings(calibration, ranging=sensors[name].kind == "radar")
    for name, finding in standing_findings(store):
        yield "input_warnings", (name, finding.name), 1
    air = density_history(store)
    yield "storm", (), bool(air and air.storm)
    if air:
        yield "density_ratio", (), air.factor[-1]
        yield "density_objects", (), air.object_count
    yield from _realism_readings(store, int(time.monotonic() // _REALISM_EVERY_S))
    memory = store.client.info("memory")
    yield "redis_memory_bytes", (), memory["used_memory"]
    if limit := memory.get("maxmemory") or memory.get("total_system_memory"):
        yield "redis_memory_limit_bytes", (), limit
    if (durable := is_durable(store)) is not None:
        yield "redis_durable", (), durable


@lru_cache(maxsize=1)
def _realism_readings(store: Store, period: int) -> list[Reading]:
    """Kept for a period, since they take thousands of rows to compute."""
    return [
        (name, (found.regime,), value)
        for found in covariance_realism(store)
        for name, value in (
            ("prediction_passes", found.pass_count),
            ("prediction_scatter_ratio", found.scatter),
            ("prediction_inside_99_ratio", found.inside_99),
            ("covariance_mismatch", {"too narrow": 1, "too wide": -1}.get(found.status, 0)),
        )
    ]


def _sensor_readings(calibration: Calibration, *, ranging: bool) -> Iterator[Reading]:
    sensor, bias = calibration.sensor_id, calibration.bias
    yield "sensor_clock_bias_seconds", (sensor,), bias[0]
    for axis in (1, 2):
        yield "sensor_angle_bias_arcseconds", (sensor, str(axis)), bias[axis] / ARCSEC_RAD
    if ranging:
        yield "sensor_range_bias_meters", (sensor,), bias[3] * 1e3
        yield "sensor_range_rate_bias_meters_per_second", (sensor,), bias[4] * 1e3
    sigmas = bias / np.where(calibration.bias_sigma > 0, calibration.bias_sigma, np.inf)
    for index, quantity in enumerate(_QUANTITIES if ranging else _QUANTITIES[:3]):
        yield "sensor_bias_sigmas", (sensor, quantity), sigmas[index]
        if index:
            yield "sensor_noise_ratio", (sensor, quantity), calibration.noise_scale[index - 1]


def is_durable(store: Store) -> bool | None:
    """Whether Redis keeps every commit that it has answered. None if it will not tell."""
    with suppress(redis.ResponseError):
        found = store.client.config_get("append*")
        return (found.get("appendonly"), found.get("appendfsync")) == ("yes", "always")
    return None
