"""Records as framed Avro: Confluent's framing with a registry, else single-object encoding."""

import json
from functools import cache
from io import BytesIO
from typing import Any, cast

from fastavro import parse_schema, schemaless_reader, schemaless_writer
from fastavro.types import Schema

from skyledger.model.errors import InputError
from skyledger.model.settings.service import ServiceSettings
from skyledger.transport.registry import Registry
from skyledger.transport.schemas import (
    current_schema,
    fingerprint_of,
    known_schemas,
    released_schemas,
    schema_text,
)
from skyledger.transport.topics import kafka_name

_SINGLE_OBJECT, _SINGLE_OBJECT_BYTES = b"\xc3\x01", 10  # then the schema's fingerprint
_CONFLUENT, _CONFLUENT_BYTES = b"\x00", 5  # then its identifier in the registry, big-endian


class UnknownSchema(InputError):
    """The message may be sound, and the reader wrongly set up or too old."""


def is_framed(content: bytes) -> bool:
    return content.startswith((_SINGLE_OBJECT, _CONFLUENT))


def encode(topic: str, record: dict[str, Any], *, earliest: bool = False) -> bytes:
    """In single-object encoding, which needs no registry.

    With `earliest`, in the first released schema that has all the record's fields, so that readers
    which know no later one can go on.
    """
    header, schema = _own_header(topic), current_schema(topic)
    if earliest:
        given = _keys(record)
        fitting = (form[1:] for form in _released_forms(topic) if given <= form[0])
        header, schema = next(fitting, (header, schema))
    content = BytesIO()
    content.write(header)
    schemaless_writer(content, schema, record)
    return content.getvalue()


@cache
def _released_forms(topic: str) -> list[tuple[set[str], bytes, Any]]:
    """The names of each one's fields at any depth, its header and itself."""
    return [
        (_field_names(schema), _SINGLE_OBJECT + fingerprint_of(schema), schema)
        for schema in released_schemas(topic)
    ]


def _field_names(schema: Any) -> set[str]:
    if isinstance(schema, list):
        return set().union(*map(_field_names, schema))
    if not isinstance(schema, dict):
        return set()
    fields = schema.get("fields", [])
    inner = [schema.get("items"), *(field["type"] for field in fields)]
    return {field["name"] for field in fields} | _field_names(inner)


def _keys(record: dict[str, Any]) -> set[str]:
    """Its own, and those of the records that it lists."""
    listed = (item for value in record.values() if isinstance(value, list) for item in value)
    return set(record).union(*(item for item in listed if isinstance(item, dict)))


def is_current(topic: str, content: bytes) -> bool:
    """Whether `encode` made it with today's schema."""
    return content.startswith(_own_header(topic))


@cache
def _own_header(topic: str) -> bytes:
    return _SINGLE_OBJECT + fingerprint_of(current_schema(topic))


class AvroCodec:
    """Writes with today's schemas, and reads whatever Avro can resolve to them."""

    def __init__(self, settings: ServiceSettings) -> None:
        url = settings.schema_registry
        self._registry = Registry(url.get_secret_value()) if url else None
        self.has_registry = self._registry is not None
        self._settings = settings
        self._headers: dict[str, bytes] = {}
        self._registered: dict[tuple[str, int], Schema] = {}

    def header(self, topic: str) -> bytes:
        """What our messages on a topic begin with. Registers the schema on the first call."""
        if topic not in self._headers:
            if self._registry:
                subject = f"{kafka_name(self._settings, topic)}-value"
                schema_id = self._registry.register(subject, schema_text(topic))
                self._headers[topic] = _CONFLUENT + schema_id.to_bytes(4, "big")
            else:
                self._headers[topic] = _own_header(topic)
        return self._headers[topic]

    def reframed(self, topic: str, content: bytes) -> bytes:
        """What `encode` made, under our `header`."""
        return self.header(topic) + content[_SINGLE_OBJECT_BYTES:]

    def decode(self, topic: str, content: bytes, *, defaults: bool = True) -> dict[str, Any]:
        """Raises `InputError` for a bad message, and `RegistryError` if it cannot tell.

        Without `defaults`, a record in an earlier schema of ours may lack the fields that were
        added since. To fill them in takes longer than to read it.
        """
        written, body = self._unframe(topic, content)
        ours = content.startswith(_SINGLE_OBJECT)
        wanted = written if ours and not defaults else current_schema(topic)
        stream = BytesIO(body)
        try:
            record = schemaless_reader(stream, written, None if written is wanted else wanted)
        except Exception as error:  # damaged bytes raise errors of many kinds
            fault = f"{type(error).__name__}: {str(error)[:200]}"
            raise InputError(f"the Avro does not fit the schema of {topic} ({fault})") from None
        if stream.tell() < len(body):
            raise InputError(f"{len(body) - stream.tell()} bytes follow the Avro record")
        return cast(dict[str, Any], record)

    def _unframe(self, topic: str, content: bytes) -> tuple[Schema, bytes]:
        if content.startswith(_SINGLE_OBJECT):
            fingerprint = content[len(_SINGLE_OBJECT) : _SINGLE_OBJECT_BYTES]
            if fingerprint not in known_schemas(topic):
                raise UnknownSchema(f"no schema of {topic} has the fingerprint {fingerprint.hex()}")
            return known_schemas(topic)[fingerprint], content[_SINGLE_OBJECT_BYTES:]
        if content.startswith(_CONFLUENT):
            schema_id = int.from_bytes(content[len(_CONFLUENT) : _CONFLUENT_BYTES], "big")
            return self._look_up(topic, schema_id), content[_CONFLUENT_BYTES:]
        raise InputError("it is not Avro in single-object encoding or Confluent's framing")

    def _look_up(self, topic: str, schema_id: int) -> Schema:
        if self._registry is None:
            raise UnknownSchema("it has Confluent's framing, but no schema_registry is set")
        if not 0 < schema_id < 2**31:
            raise InputError(f"its schema identifier, {schema_id}, is impossible")
        if (topic, schema_id) not in self._registered:
            try:
                *referenced, text = self._registry.schema_texts(schema_id)
            except InputError as error:
                raise UnknownSchema(str(error)) from None
            try:
                named: dict[str, Any] = {}
                for other in referenced:
                    parse_schema(json.loads(other), named)
                found = json.loads(text)
                ours = found == json.loads(schema_text(topic))
                schema = current_schema(topic) if ours else parse_schema(found, named)
            except Exception:
                raise InputError(f"schema {schema_id} of the registry is not Avro") from None
            self._registered[topic, schema_id] = schema
        return self._registered[topic, schema_id]
