"""``skyledger status`` and ``skyledger watch``."""

import json
import math
import os
import sys
import time
from collections.abc import Iterator

import redis
from confluent_kafka import KafkaException

from skyledger.catalogue.diagnosis.findings import standing_findings
from skyledger.model.errors import InputError, SkyledgerError
from skyledger.model.settings.service import ServiceSettings
from skyledger.service.avro_records import as_json, read_record
from skyledger.service.connection import service_store
from skyledger.service.integrity import check_undamaged
from skyledger.service.roster import Roster, differing_settings
from skyledger.service.status import QUEUES, Flow, lost_input, read_flow
from skyledger.store import tables
from skyledger.store.store import Store
from skyledger.transport.avro import AvroCodec
from skyledger.transport.subscriber import read_topic
from skyledger.transport.topics import Cluster, explaining_kafka

_POLL_S = 0.25
_REPORT_S = 10.0


def show_status(settings: ServiceSettings, wait: bool, timeout_s: float | None) -> None:
    with service_store(settings) as store, explaining_kafka(settings):
        check_undamaged(store)
        cluster = Cluster(settings)
        flow = read_flow(cluster, store)
        finished = not wait or _wait(cluster, store, flow, timeout_s)
        if wait:
            flow = read_flow(cluster, store)
        print(*_report(flow, store), sep="\n")
    if not finished:
        raise SkyledgerError(f"not all is decided after {timeout_s:g} s: {_holdups(flow)}")


def _wait(cluster: Cluster, store: Store, flow: Flow, timeout_s: float | None) -> bool:
    started = reported = time.monotonic()
    deadline = started + (math.inf if timeout_s is None else timeout_s)
    while True:
        time.sleep(0 if flow.is_empty() else _POLL_S)
        try:
            # Asking Kafka costs far more than asking Redis.
            due = time.monotonic() > min(deadline, reported + _REPORT_S)
            if not (due or flow.is_empty()) and any(map(store.size, QUEUES.values())):
                continue
            before, flow = flow, read_flow(cluster, store)
            if flow.is_empty() and flow == before:
                return True
            news = _holdups(flow)
        except (KafkaException, redis.RedisError) as error:
            news = f"{'Redis' if isinstance(error, redis.RedisError) else 'Kafka'} does not answer"
            time.sleep(_POLL_S)
        if time.monotonic() > deadline:
            return False
        if time.monotonic() > reported + _REPORT_S:
            print(f"waiting: {news}", file=sys.stderr)
            reported = time.monotonic()


def _holdups(flow: Flow) -> str:
    found = [
        f"{stage} has {backlog.lag:,} to read" + ("" if backlog.workers else " and no worker")
        for stage, backlog in flow.backlogs.items()
        if backlog.lag or (stage in flow.unsettled and not backlog.workers)
    ]
    found += [f"{count:,} await {step}" for step, count in flow.awaiting.items() if count]
    found += [f"{flow.outbox:,} commits are in the outbox"] if flow.outbox else []
    return ", ".join(found) or "follow-up work is going on"


def _report(flow: Flow, store: Store) -> Iterator[str]:
    counts = store.counters()

    def listed(prefix: str) -> str:
        named = sorted((-n, name) for name, n in counts.items() if n and name.startswith(prefix))
        return ", ".join(f"{-n:,} {name.removeprefix(prefix)}" for n, name in named) or "none"

    yield f"Tracklets  {counts.get('tracklets', 0):,}, and {counts.get('repeated', 0):,} repeats"
    yield f"Decisions  {listed('outcome:')}"
    yield f"Catalogue  {store.size(tables.ENTRY):,} objects"
    yield f"Events     {listed('event:')}"
    yield f"Rejected   {counts.get('rejected', 0):,}"
    yield f"Pending    {'nothing' if flow.is_empty() else _holdups(flow)}"
    yield f"\n{'Stage':<12}{'Workers':>8}{'Lag':>12}"
    for stage, backlog in flow.backlogs.items():
        yield f"{stage:<12}{backlog.workers:>8}{backlog.lag:>12,}"
    members = Roster(store).members()
    warnings = [lost_input(store, flow), *differing_settings(members)]
    warnings += [finding.message for _, finding in standing_findings(store)]
    warnings += [
        f"{m.stage}: {fault}" for m in members for fault in m.faults if fault not in warnings
    ]
    yield from (f"warning: {text}" for text in dict.fromkeys(warnings) if text)


def print_topic(topic: str, follow: bool, settings: ServiceSettings) -> None:
    codec = AvroCodec(settings)
    with explaining_kafka(settings):
        for delivery in read_topic(settings, topic, follow=follow):
            key = delivery.key
            try:
                gone = {"object_id": key, "change": "removed"}
                record = gone if delivery.value is None else as_json(read_record(codec, delivery))
                print(json.dumps(record, ensure_ascii=False), flush=True)
            except InputError as error:
                print(f"passed over a message with the key {key!r}: {error}", file=sys.stderr)
            except BrokenPipeError:  # as with `| head`; the exit would flush, and fail again
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                return
