"""Our records as they travel. The Avro fields are those of the JSON files, but for the times."""

import json
from collections.abc import Callable
from datetime import datetime
from typing import Any

import msgspec
import numpy as np

from skyledger.astro.time import tt_from_unix_us, unix_us_from_tt
from skyledger.formats import records
from skyledger.formats.records import Record
from skyledger.model import messages
from skyledger.model.decisions import Association, Event
from skyledger.model.errors import InputError
from skyledger.model.messages import Topic
from skyledger.model.orbit import Orbit
from skyledger.model.tracklet import Frame, Tracklet
from skyledger.transport.avro import AvroCodec, is_framed
from skyledger.transport.clients import MAX_MESSAGE_BYTES


def write_message(codec: AvroCodec, topic: str, message: Any) -> bytes:
    if isinstance(message, Tracklet) and _holds_leap_second(message):
        return msgspec.json.encode(records.record_from_tracklet(message))
    record = _WRITERS[topic](message) if topic in _WRITERS else msgspec.structs.asdict(message)
    return codec.encode(topic, record)


def read_message(codec: AvroCodec, topic: Topic[Any], content: bytes) -> Any:
    """The input of a stage. Raises `InputError` with what is wrong with it."""
    if not content:
        raise InputError("the message is empty")
    if len(content) > MAX_MESSAGE_BYTES:
        raise InputError(f"the message has {len(content)} bytes; the limit is {MAX_MESSAGE_BYTES}")
    if topic.name not in _FROM_SENSORS:
        return msgspec.convert(codec.decode(topic.name, content), topic.message)
    if is_framed(content):
        return _FROM_SENSORS[topic.name](as_json(codec.decode(topic.name, content)))
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is neither framed Avro nor JSON ({error})") from None
    return _FROM_SENSORS[topic.name](record)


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


def _holds_leap_second(tracklet: Tracklet) -> bool:
    """Avro's timestamps cannot name one, whereas JSON can."""
    return bool(
        np.abs(tt_from_unix_us(unix_us_from_tt(tracklet.tt_s)) - tracklet.tt_s).max() > 1e-5
    )


def _tracklet(tracklet: Tracklet) -> Record:
    record = records.record_from_tracklet(tracklet)
    times_us = unix_us_from_tt(tracklet.tt_s).tolist()
    for observation, time_us in zip(record["observations"], times_us, strict=True):
        observation["time"] = time_us
    return record


def _frame(frame: Frame) -> Record:
    return records.record_from_frame(frame) | {"time": int(unix_us_from_tt(frame.tt_s))}


def _association(decision: Association) -> Record:
    return msgspec.structs.asdict(decision) | {
        "time": int(unix_us_from_tt(decision.tt_s)),
        "candidates": [msgspec.structs.asdict(candidate) for candidate in decision.candidates],
    }


def _orbit(orbit: Orbit) -> Record:
    epoch = {"epoch": int(unix_us_from_tt(orbit.tt_s)), "epoch_tt_s": orbit.tt_s}
    return records.record_from_orbit(orbit) | epoch


def _event(event: Event) -> Record:
    return msgspec.structs.asdict(event) | {"time": int(unix_us_from_tt(event.tt_s))}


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
