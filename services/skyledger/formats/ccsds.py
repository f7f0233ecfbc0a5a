"""CCSDS messages, in KVN or XML, as one stream of keywords and values with their lines."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple, cast, get_args
from xml.parsers import expat

from skyledger.astro.time import Scale
from skyledger.formats.source import MAX_RECORD_CHARACTERS, LineError, Source, oversized
from skyledger.formats.values import quoted
from skyledger.model.errors import InputError

STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
COVARIANCE_KEYS = tuple(
    f"C{row}_{column}" for i, row in enumerate(STATE_KEYS) for column in STATE_KEYS[: i + 1]
)
"""The lower triangle, by rows."""

_VERSION = re.compile(r"CCSDS_([A-Z]{3})_VERS")
_UNIT = re.compile(r"(.*\d\.?)\s*\[([^\[\]]{1,20})\]")
_TEXT_KEYS = ("OBJECT_", "PARTICIPANT_", "TRACK_ID")
_MESSAGES = ("TDM", "OPM", "OEM", "OMM", "OCM", "CDM", "APM", "AEM", "ACM", "RDM")
_MAX_DEPTH = 16


class Field(NamedTuple):
    line: int
    key: str
    """In capitals. Empty for a line of bare numbers, which is then the value."""
    value: str
    unit: str = ""


def messages(source: Source) -> Iterator[tuple[str, int, Iterator[Field]]]:
    """Each message of a file: its type, such as TDM, its first line, and its fields."""
    fields = _xml_fields(source) if source.head.lstrip()[:1] == "<" else _kvn_fields(source)
    current = ("", 0, 0)

    def message_of(field: Field) -> tuple[str, int, int]:
        nonlocal current
        if field.key[:6] == "CCSDS_" and (version := _VERSION.fullmatch(field.key)):
            current = version[1], field.line, current[2] + 1
        return current

    for (kind, line, _), members in itertools.groupby(fields, message_of):
        if kind:
            yield kind, line, members


def time_scale(name: str) -> Scale:
    """The scale that a TIME_SYSTEM names."""
    scale = {"TDT": "TT", "GMT": "UTC"}.get(name.upper(), name.upper())
    if not scale:
        raise InputError("TIME_SYSTEM is missing")
    if scale not in get_args(Scale):
        raise InputError(f"TIME_SYSTEM {quoted(name)} is not one of {', '.join(get_args(Scale))}")
    return cast(Scale, scale)


def _kvn_fields(source: Source) -> Iterator[Field]:
    for number, line in source.lines():
        key, equals, value = line.partition("=")
        key = key.strip().upper()
        if key.startswith(("COMMENT", "#")):
            # Version 1.0 of the TDM has no TRACK_ID, and providers give it as a comment.
            if key.split() == ["COMMENT", "TRACK_ID"]:
                yield Field(number, "COMMENT TRACK_ID", value.strip())
            continue
        if not equals:
            marker = key.endswith(("_START", "_STOP"))
            yield Field(number, key, "") if marker else Field(number, "", line.strip())
            continue
        value = value.strip()
        with_unit = value[-1:] == "]" and not key.startswith(_TEXT_KEYS) and _UNIT.fullmatch(value)
        yield Field(number, key, *(with_unit.groups() if with_unit else (value,)))


class _Flattener:
    """Turns the events of an XML parser into the fields that the same message has in KVN."""

    def __init__(self) -> None:
        self.fields: list[Field] = []
        self.parser = expat.ParserCreate()
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._characters
        self.parser.buffer_text = True
        self._depth, self._message = 0, ""
        self._leaf: Field | None = None
        self._text = ""
        self._row: dict[str, Field] | None = None

    def _refuse_doctype(self, *_: object) -> None:
        # Entities can be declared only here, so none is ever expanded or fetched.
        cause = "XML with a DOCTYPE is refused, as its entities are never expanded: remove it"
        raise LineError(cause, self.parser.CurrentLineNumber)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name, line = tag.rpartition(":")[2].upper(), self.parser.CurrentLineNumber
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise LineError("the XML is nested too deeply", line)
        if name == "USER_DEFINED":
            name += "_" + attributes.get("parameter", "").upper()
        self._leaf, self._text = Field(line, name, "", attributes.get("units", "")), ""
        if name in _MESSAGES:
            self._message = name
            self.fields.append(Field(line, f"CCSDS_{name}_VERS", attributes.get("version", "")))
        elif name in ("METADATA", "DATA"):
            self.fields.append(Field(line, f"{name[:4]}_START", ""))
        elif name == "COVARIANCEMATRIX":
            self.fields.append(Field(line, "COVARIANCE_START", ""))
        elif (self._message, name) in (("TDM", "OBSERVATION"), ("OEM", "STATEVECTOR")):
            self._row = {}

    def _characters(self, text: str) -> None:
        if self._leaf:
            self._text += text

    def _end(self, tag: str) -> None:
        name, leaf = tag.rpartition(":")[2].upper(), self._leaf
        self._depth, self._leaf = self._depth - 1, None
        if name in ("METADATA", "DATA"):
            self.fields.append(Field(self.parser.CurrentLineNumber, f"{name[:4]}_STOP", ""))
        elif self._row is not None and name in ("OBSERVATION", "STATEVECTOR"):
            self._end_row(self._row)
        elif leaf and name != "COMMENT":
            field = Field(leaf.line, leaf.key, self._text.strip(), leaf.unit)
            if self._row is None:
                self.fields.append(field)
            else:
                self._row[field.key] = field

    def _end_row(self, row: dict[str, Field]) -> None:
        self._row = None
        epoch = row.pop("EPOCH", Field(self.parser.CurrentLineNumber, "", "no-epoch"))
        if self._message == "TDM":
            self.fields += [f._replace(value=f"{epoch.value} {f.value}") for f in row.values()]
        else:
            state = [row[key] for key in STATE_KEYS if key in row]
            text = " ".join(field.value for field in [epoch, *state])
            self.fields.append(Field(epoch.line, "", text, state[0].unit if state else ""))


def _xml_fields(source: Source) -> Iterator[Field]:
    flattener = _Flattener()
    # The declaration must come first, and blank lines above it must still be counted.
    chunks = source.chunks()
    head = re.sub(r"\A\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), next(chunks))
    barren = 0
    for chunk in itertools.chain([head], chunks, [None]):
        try:
            flattener.parser.Parse(chunk or "", chunk is None)
        except expat.ExpatError as error:
            yield from flattener.fields
            cause = f"not well-formed XML ({expat.ErrorString(error.code)}); the rest was not read"
            raise LineError(cause, error.lineno) from None
        barren = 0 if flattener.fields else barren + len(chunk or "")
        if barren > MAX_RECORD_CHARACTERS:
            raise oversized(flattener.parser.CurrentLineNumber)
        yield from flattener.fields
        flattener.fields = []
