"""The topics on the broker: their names, their settings, and how far their readers are behind."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition
from confluent_kafka import TopicCollection as Topics
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
    OffsetSpec,
)

from skyledger.model.errors import InputError, SkyledgerError
from skyledger.model.messages import TOPICS
from skyledger.model.settings.service import ServiceSettings
from skyledger.transport.clients import make_admin, make_consumer
from skyledger.transport.topic_settings import advised, improvements, required

_Result = TypeVar("_Result")

_log = logging.getLogger(__name__)

_TIMEOUT_S = 10
_REFUSALS = {
    KafkaError.POLICY_VIOLATION,
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_REQUEST,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError._UNSUPPORTED_FEATURE,
}
_WAIT: dict[str, Any] = {"request_timeout": _TIMEOUT_S}
# The errors that Kafka's protocol marks as retriable, of those that these requests can meet.
# librdkafka does not set its own flag on the admin client's errors.
_TRANSIENT = {
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.FENCED_LEADER_EPOCH,
    KafkaError.INCONSISTENT_TOPIC_ID,
    KafkaError.KAFKA_STORAGE_ERROR,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.LISTENER_NOT_FOUND,
    KafkaError.NETWORK_EXCEPTION,
    KafkaError.NOT_CONTROLLER,
    KafkaError.NOT_COORDINATOR,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.REPLICA_NOT_AVAILABLE,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.THROTTLING_QUOTA_EXCEEDED,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.UNKNOWN_TOPIC_ID,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError.UNSTABLE_OFFSET_COMMIT,
}


def kafka_name(settings: ServiceSettings, name: str) -> str:
    """Of a topic, of a stage's consumer group, or of the relay's transactions."""
    return f"{settings.namespace}.{name}"


@dataclass(frozen=True)
class Backlog:
    """How far one stage's consumer group is behind its input."""

    lag: int
    end_offsets: tuple[int, ...]
    workers: int
    lost: int = 0
    """Messages that retention has deleted, and that it had yet to read."""


@dataclass(frozen=True)
class TopicState:
    identity: str
    """Differs once a topic has been deleted and created again."""
    partitions: int
    replicas: int


@contextmanager
def explaining_kafka(settings: ServiceSettings) -> Iterator[None]:
    """Turn a failure of Kafka into an error for the user."""
    try:
        yield
    except KafkaException as error:
        raise SkyledgerError(
            f"cannot use Kafka at {settings.kafka} (set by --kafka or SKYLEDGER_KAFKA): "
            + explained(error)
        ) from None


def explained(error: KafkaException) -> str:
    """The text alone is sometimes empty."""
    return f"{error.args[0].str()} ({error.args[0].name()})"


class Cluster:
    """One namespace of one cluster. Calls raise `KafkaException` in an outage."""

    def __init__(self, settings: ServiceSettings) -> None:
        self._settings = settings
        self._admin: AdminClient = make_admin(settings)
        self._offset_readers: dict[str, Consumer] = {}
        self._advised: set[str] = set()

    def partitions(self) -> dict[str, int]:
        """How many each of our topics has. Raises `InputError` if one is missing."""
        found = self._existing()
        if missing := [topic for topic in TOPICS if topic not in found]:
            name = kafka_name(self._settings, missing[0])
            raise InputError(f"Kafka has no topic {name}: create it with `skyledger init`")
        return found

    def _existing(self) -> dict[str, int]:
        try:
            listed = self._admin.list_topics(timeout=_TIMEOUT_S).topics
        finally:
            self._admin.poll(0)  # logs why a connection failed
        names = {topic: kafka_name(self._settings, topic) for topic in TOPICS}
        return {t: len(listed[name].partitions) for t, name in names.items() if name in listed}

    def describe(self) -> dict[str, TopicState]:
        """Raises `InputError` if a topic is missing."""

        def ask() -> dict[str, TopicState]:
            names = {topic: kafka_name(self._settings, topic) for topic in self.partitions()}
            answers = self._admin.describe_topics(Topics(list(names.values())), **_WAIT)
            found = {topic: answers[name].result() for topic, name in names.items()}
            return {
                topic: TopicState(str(t.topic_id), len(t.partitions), len(t.partitions[0].replicas))
                for topic, t in found.items()
            }

        return self._retrying(ask)

    def create_topics(self) -> None:
        """Create those that are missing, and mend the settings of the others."""

        def create() -> None:
            missing = TOPICS.keys() - self._existing().keys()
            # A managed service may refuse some settings. `mend` then tries each of them alone.
            refused = self._create({topic: required(topic) | advised(topic) for topic in missing})
            for error in self._create({topic: required(topic) for topic in refused}).values():
                raise error

        self._retrying(create)
        deadline = time.monotonic() + _TIMEOUT_S
        while TOPICS.keys() - self._existing().keys() and time.monotonic() < deadline:
            time.sleep(0.1)

    def _create(self, configurations: dict[str, dict[str, str]]) -> dict[str, KafkaException]:
        settings, errors = self._settings, {}
        shape = settings.partitions, settings.replication_factor or -1
        wanted = [
            NewTopic(kafka_name(settings, t), *shape, config=c) for t, c in configurations.items()
        ]
        created = self._admin.create_topics(wanted, request_timeout=60) if wanted else {}
        for topic, asked in zip(configurations, wanted, strict=True):
            try:
                created[asked.topic].result()
            except KafkaException as error:
                if error.args[0].code() in _TRANSIENT:
                    raise
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    errors[topic] = error
        return errors

    def configuration(self, topic: str) -> dict[str, ConfigEntry]:
        """Empty if we may not see it."""
        asked = [ConfigResource(ConfigResource.Type.TOPIC, kafka_name(self._settings, topic))]
        try:
            return self._retrying(lambda: dict(_one(self._admin.describe_configs(asked, **_WAIT))))
        except KafkaException as error:
            if error.args[0].code() not in _REFUSALS:
                raise
            return {}

    def mend(self, states: Mapping[str, TopicState]) -> tuple[list[str], list[str]]:
        """Return the topics whose required settings were put right, and the faults that remain.

        The advised settings are tried once for each topic, and only where it has none of its own.
        """
        mended, faults = [], []
        for topic, state in states.items():
            if state.identity in self._advised and not required(topic):
                continue
            found, name = self.configuration(topic), kafka_name(self._settings, topic)
            for key, value in required(topic).items():
                if key in found and found[key].value != value:
                    if self._alter(name, key, value):
                        mended.append(topic)
                    else:
                        faults.append(f"the topic {name} would lose messages: set {key}={value}")
            if state.identity not in self._advised:
                for key, values in improvements(topic, state.replicas, found).items():
                    any(self._alter(name, key, value) for value in values)
                self._advised.add(state.identity)
        return mended, faults

    def _alter(self, name: str, key: str, value: str) -> bool:
        entry = ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
        asked = [ConfigResource(ConfigResource.Type.TOPIC, name, incremental_configs=[entry])]
        try:
            self._retrying(lambda: _one(self._admin.incremental_alter_configs(asked, **_WAIT)))
        except KafkaException as error:
            if error.args[0].code() not in _REFUSALS:
                raise
            _log.warning("Kafka refuses %s=%s for %s: %s", key, value, name, explained(error))
            return False
        _log.info("set %s=%s for %s", key, value, name)
        return True

    def extent(self, topic: str, count: int) -> tuple[list[int], list[int]]:
        """The first offsets that a topic's partitions still hold, and their ends."""
        partitions = [TopicPartition(kafka_name(self._settings, topic), n) for n in range(count)]
        specs = OffsetSpec.earliest(), OffsetSpec.latest()  # type: ignore[no-untyped-call]
        starts, ends = (self._retrying(partial(self._offsets, partitions, spec)) for spec in specs)
        return starts, ends

    def backlogs(
        self, inputs: Mapping[str, str], positions: Mapping[str, Mapping[int, int]] | None = None
    ) -> dict[str, Backlog]:
        """For each stage, given its topic, and where the store says that topic has been read to."""
        counts, found = self._retrying(self.partitions), {}
        for stage, topic in inputs.items():
            name, group = kafka_name(self._settings, topic), kafka_name(self._settings, stage)
            partitions = [TopicPartition(name, number) for number in range(counts[topic])]
            # In this order, so that messages which arrive meanwhile count as lag.
            committed = self._retrying(partial(self._committed, group, partitions))
            starts, ends = self.extent(topic, counts[topic])
            stored, lag, lost = (positions or {}).get(topic, {}), 0, 0
            for number, (at, start, end) in enumerate(zip(committed, starts, ends, strict=True)):
                lag += end - max(min(at if at <= end else start, stored.get(number, end)), start)
                lost += max(start - stored.get(number, start), 0)
            workers = self._retrying(partial(self._members, group))
            found[stage] = Backlog(lag, tuple(ends), workers, lost)
        return found

    def _retrying(self, call: Callable[[], _Result]) -> _Result:
        """A broker that has just started, or just made a topic, needs a moment to answer for it."""
        deadline = time.monotonic() + _TIMEOUT_S
        while True:
            try:
                return call()
            except KafkaException as error:
                if error.args[0].code() not in _TRANSIENT or time.monotonic() > deadline:
                    # A client that has been through a broker's restart can time out for ever.
                    self._admin, self._offset_readers = make_admin(self._settings), {}
                    raise
            time.sleep(0.1)

    def _members(self, group: str) -> int:
        try:
            return len(_one(self._admin.describe_consumer_groups([group], **_WAIT)).members)
        except KafkaException as error:
            if error.args[0].code() != KafkaError.GROUP_ID_NOT_FOUND:
                raise
            return 0

    def _committed(self, group: str, partitions: list[TopicPartition]) -> list[int]:
        """Through a consumer that never joins the group.

        librdkafka's admin client dies of a segmentation fault if the coordinator has just moved.
        """
        if group not in self._offset_readers:
            self._offset_readers[group] = make_consumer(self._settings, group, commit=False)
        try:
            answers = self._offset_readers[group].committed(partitions, _TIMEOUT_S)
        finally:
            self._offset_readers[group].poll(0)  # takes its log
        if errors := [answer.error for answer in answers if answer.error]:
            raise KafkaException(errors[0])
        offsets = {answer.partition: answer.offset for answer in answers}
        return [offsets[p.partition] for p in partitions]

    def _offsets(self, partitions: list[TopicPartition], spec: OffsetSpec) -> list[int]:
        answers = self._admin.list_offsets(dict.fromkeys(partitions, spec), **_WAIT)
        return [answers[p].result().offset for p in partitions]


def _one(futures: Mapping[Any, Any]) -> Any:
    return next(iter(futures.values())).result()
