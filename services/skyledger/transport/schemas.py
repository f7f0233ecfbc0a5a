"""The Avro schemas: today's for each topic, and every released one by its fingerprint."""

import json
from functools import cache
from pathlib import Path

from fastavro import parse_schema
from fastavro.schema import fingerprint, to_parsing_canonical_form
from fastavro.types import Schema

_NAMES = {
    "detections": "frame",
    "tracklets": "tracklet",
    "candidates": "candidates",
    "promotions": "promotion",
    "associations": "association",
    "orbits": "orbit",
    "events": "event",
    "dead-letters": "dead-letter",
}


def schema_folder() -> Path:
    """Inside the package when installed from a wheel, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "schemas"
    return shipped if shipped.is_dir() else package.parents[1] / "schemas"


def schema_text(topic: str) -> str:
    return (schema_folder() / f"{_NAMES[topic]}.avsc").read_text(encoding="utf-8")


@cache
def current_schema(topic: str) -> Schema:
    return parse_schema(json.loads(schema_text(topic)))


def released_schemas(topic: str) -> list[Schema]:
    files = sorted((schema_folder() / "released").glob(f"{_NAMES[topic]}.*.avsc"))
    return [parse_schema(json.loads(file.read_bytes())) for file in files]


@cache
def known_schemas(topic: str) -> dict[bytes, Schema]:
    return {fingerprint_of(s): s for s in (*released_schemas(topic), current_schema(topic))}


def fingerprint_of(schema: Schema) -> bytes:
    """CRC-64-AVRO of the canonical form, little-endian, as single-object encoding carries it."""
    return bytes.fromhex(fingerprint(to_parsing_canonical_form(schema), "CRC-64-AVRO"))
