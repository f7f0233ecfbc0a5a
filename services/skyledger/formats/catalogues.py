"""Read catalogues from files of any format that we know."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from skyledger.formats.items import Notice
from skyledger.formats.json_stream import holds_json, json_texts, parse_record
from skyledger.formats.records import orbit_from_record
from skyledger.formats.source import Source, read_each
from skyledger.formats.tle import read_element_sets
from skyledger.model.errors import InputError
from skyledger.model.orbit import ElementSet, Orbit
from skyledger.model.tracklet import Rejection

__all__ = ["Notice", "read_catalogue"]


def read_catalogue(paths: Sequence[Path]) -> Iterator[ElementSet | Orbit | Rejection | Notice]:
    """Stream every element set and orbit in the files, an object's earlier ones included."""
    return read_each(paths, _read)


def _read(source: Source) -> Iterator[ElementSet | Orbit | Rejection | Notice]:
    return _read_json(source) if holds_json(source.head) else read_element_sets(source)


def _read_json(source: Source) -> Iterator[ElementSet | Orbit | Rejection]:
    for line, text in json_texts(source):
        try:
            yield orbit_from_record(parse_record(text))
        except InputError as error:
            yield source.reject(error, line, text)
