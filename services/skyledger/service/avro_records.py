"""Records as Kafka messages. The Avro fields are those of the JSON files, except the times."""

import json
from collections.abc import Callable
from datetime import datetime
from typing import Any

import msgspec

from skyledger.astro.time import in_leap_second, unix_us_from_tt, unix_us_of
from skyledger.formats import records
from skyledger.formats.records import Record
from skyledger.model import messages
from skyledger.model.decisions import Association, Event
from skyledger.model.errors import InputError
from skyledger.model.messages import Topic
from skyledger.model.orbit import Orbit
from skyledger.model.tracklet import Frame, Tracklet
from skyledger.transport import avro
from skyledger.transport.avro import AvroCodec
from skyledger.transport.clients import MAX_MESSAGE_BYTES
from skyledger.transport.subscriber import Delivery

UNWRITABLE = ValueError, TypeError, OverflowError
"""What a record that does not fit its schema raises."""
_ORBIT_HEADERS = ("thrusting", "thrust_m_s2")
"""Sent as Kafka headers, in JSON. A new field in the value would change its schema's fingerprint,
which subscribers check."""


def write_message(
    codec: AvroCodec, topic: str, message: Any, prepared: bytes | None = None
) -> bytes:
    """Encode a message, or reuse `prepared` if that was encoded with the current schema."""
    if topic in _FROM_SENSORS and not codec.has_registry:
        return _encode(topic, message, earliest=True)
    content = prepared if prepared and avro.is_current(topic, prepared) else _encode(topic, message)
    return codec.reframed(topic, content) if avro.is_framed(content) else content


def write_headers(message: Any) -> dict[str, bytes] | None:
    if not isinstance(message, Orbit):
        return None
    thrust_m_s2 = None if message.thrust_m_s2 is None else message.thrust_m_s2.tolist()
    values = map(msgspec.json.encode, (bool(message.thrusting), thrust_m_s2))
    return dict(zip(_ORBIT_HEADERS, values, strict=True))


def read_record(codec: AvroCodec, delivery: Delivery) -> Record:
    """A published message's fields, with those of its headers. Raises `InputError`."""
    record = codec.decode(delivery.topic, delivery.value or b"")
    for name in _ORBIT_HEADERS:
        if text := delivery.headers.get(name):
            try:
                record[name] = json.loads(text)
            except ValueError:
                raise InputError(f"its header {name} is not JSON") from None
    return record


def prepare_message(topic: str, message: Any) -> bytes | None:
    """For `Store.prepare`. What cannot be written is left for the relay to report."""
    try:
        return _encode(topic, message)
    except UNWRITABLE:
        return None


def _encode(topic: str, message: Any, *, earliest: bool = False) -> bytes:
    # Avro's timestamps cannot name a leap second, whereas JSON can.
    if isinstance(message, Tracklet) and any(map(in_leap_second, message.tt_s.tolist())):
        return msgspec.json.encode(records.record_from_tracklet(message))
    record = _WRITERS[topic](message) if topic in _WRITERS else msgspec.structs.asdict(message)
    return avro.encode(topic, record, earliest=earliest)


def read_message(codec: AvroCodec, topic: Topic[Any], content: bytes) -> Any:
    """The input of a stage. Raises `InputError` with what is wrong with it."""
    if not content:
        raise InputError("the message is empty")
    if len(content) > MAX_MESSAGE_BYTES:
        raise InputError(f"the message has {len(content)} bytes; the limit is {MAX_MESSAGE_BYTES}")
    if topic.name not in _FROM_SENSORS:
        return msgspec.convert(codec.decode(topic.name, content), topic.message)
    if avro.is_framed(content):
        record = codec.decode(topic.name, content, defaults=False)
        plain = _plain_tracklet(record) if topic is messages.TRACKLETS else None
        return plain or _FROM_SENSORS[topic.name](as_json(record))
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is neither framed Avro nor JSON ({error})") from None
    return _FROM_SENSORS[topic.name](record)


def _plain_tracklet(record: Record) -> Tracklet | None:
    """The fast path for the commonest record, as for a line of a file."""

    def given(fields: Record) -> Record:
        return {key: value for key, value in fields.items() if value is not None}

    fields = given(record) | {"observations": [given(point) for point in record["observations"]]}
    return records.plain_tracklet(msgspec.json.encode(fields).decode())


def as_json(record: Record) -> Record:
    """A decoded record with its times and bytes as text, as in the files."""
    return {key: _plain(value) for key, value in record.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, datetime):
        return value.isoformat("T", "microseconds").replace("+00:00", "Z")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [as_json(item) for item in value]
    return value


def _tracklet(tracklet: Tracklet) -> Record:
    record = records.record_from_tracklet(tracklet)
    times_us = unix_us_from_tt(tracklet.tt_s).tolist()
    for observation, time_us in zip(record["observations"], times_us, strict=True):
        observation["time"] = time_us
    return record


def _frame(frame: Frame) -> Record:
    return records.record_from_frame(frame) | {"time": unix_us_of(frame.tt_s)}


def _association(decision: Association) -> Record:
    return msgspec.structs.asdict(decision) | {
        "time": unix_us_of(decision.tt_s),
        "candidates": [msgspec.structs.asdict(candidate) for candidate in decision.candidates],
    }


def _orbit(orbit: Orbit) -> Record:
    epoch = {"epoch": unix_us_of(orbit.tt_s), "epoch_tt_s": orbit.tt_s}
    return records.record_from_orbit(orbit) | epoch


def _event(event: Event) -> Record:
    return msgspec.structs.asdict(event) | {"time": unix_us_of(event.tt_s)}


_WRITERS: dict[str, Callable[[Any], Record]] = {
    messages.TRACKLETS.name: _tracklet,
    messages.DETECTIONS.name: _frame,
    messages.ASSOCIATIONS.name: _association,
    messages.ORBITS.name: _orbit,
    messages.EVENTS.name: _event,
}
_FROM_SENSORS: dict[str, Callable[[Record], Any]] = {
    messages.TRACKLETS.name: records.tracklet_from_record,
    messages.DETECTIONS.name: records.frame_from_record,
}
