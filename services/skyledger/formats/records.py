"""The JSON forms of tracklets, frames, orbits, associations, events and rejections."""

import gzip
import math
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from skyledger.astro.constants import ARCSEC_RAD
from skyledger.astro.time import iso_from_tt, tt_from_datetimes
from skyledger.formats.ccsds import time_scale
from skyledger.formats.field_names import OBSERVER, layout_of
from skyledger.formats.field_values import (
    measurements_of,
    on_gcrf_axes,
    photometry_of,
    read_fields,
    record_units,
    text_of,
)
from skyledger.formats.flags import check_quality
from skyledger.formats.observers import observer_of
from skyledger.formats.output import replacing
from skyledger.formats.record_times import time_of
from skyledger.formats.reference_frames import state_map
from skyledger.formats.rows import NO_SIGMAS, extras_of, tracklet_from_rows
from skyledger.formats.units import DEGREE_RAD, plain_key
from skyledger.formats.validation import check_orbit
from skyledger.formats.values import (
    claimed_identity,
    designator,
    object_identifier,
    parse_number,
    parse_time,
)
from skyledger.model.arrays import Floats
from skyledger.model.decisions import Association, Event
from skyledger.model.errors import InputError
from skyledger.model.orbit import Orbit
from skyledger.model.tracklet import AngleFrame, Frame, Rejection, Tracklet

Record = dict[str, Any]

_LINES_PER_WRITE = 200
_ANGLE_NAMES = {"radec": ("ra", "dec"), "azel": ("az", "el")}
_TO_RAD = np.array([DEGREE_RAD, DEGREE_RAD, 1.0, 1.0])
_SIGMA_UNITS = np.array([ARCSEC_RAD, ARCSEC_RAD, 1e-3, 1e-3])
_OBSERVER_KEYS = [f"{name}_km{'_s' * (axis > 2)}" for axis, name in enumerate(OBSERVER)]


class _PlainObservation(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    time: datetime
    ra_deg: float = math.nan
    dec_deg: float = math.nan
    az_deg: float = math.nan
    el_deg: float = math.nan
    range_km: float = math.nan
    range_rate_km_s: float = math.nan


class _PlainTracklet(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    tracklet_id: str
    sensor_id: str
    observations: list[_PlainObservation]


_PLAIN = msgspec.json.Decoder(_PlainTracklet)


def plain_tracklet(text: str) -> Tracklet | None:
    """The fast path for the commonest record: exact names, numbers, no optional field.

    None means that `tracklet_from_record` must look at it, to read it or to say what is wrong.
    """
    try:
        record = _PLAIN.decode(text)
    except msgspec.MsgspecError:
        return None
    points = record.observations
    tt_s = tt_from_datetimes([point.time for point in points])
    if not points or sorted(set(tt_s)) != tt_s:
        return None
    frame: AngleFrame
    if '"ra_deg"' not in text and '"dec_deg"' not in text:
        frame, rows = "azel", [(p.az_deg, p.el_deg, p.range_km, p.range_rate_km_s) for p in points]
    elif '"az_deg"' not in text and '"el_deg"' not in text:
        frame = "radec"
        rows = [(p.ra_deg, p.dec_deg, p.range_km, p.range_rate_km_s) for p in points]
    else:
        return None
    return Tracklet(
        tracklet_id=record.tracklet_id.strip(),
        sensor_id=record.sensor_id.strip(),
        tt_s=np.array(tt_s),
        values=np.array(rows) * _TO_RAD,
        angle_frame=frame,
    )


def by_plain_key(record: object) -> Record:
    """A record whose keys can be looked up in any spelling. Nulls are left out."""
    if not isinstance(record, Mapping):
        raise InputError("a record must be a JSON object, in braces")
    return {plain_key(str(key)): value for key, value in record.items() if value is not None}


def _fields_of(record: object, unused: set[str] | None, outer: Mapping[str, Any] = {}) -> Record:
    """`outer` is the record that holds this one, and may state its units."""
    if not isinstance(record, Mapping):
        raise InputError("it must be a JSON object, in braces")
    units = record_units(outer, layout_of(tuple(outer)))
    fields = read_fields(
        record, layout_of(tuple(record)), set() if unused is None else unused, units
    )
    if "simulated" in fields:
        raise InputError(
            "it is marked as simulated, a test or an exercise: remove the mark to use it"
        )
    return fields


def _list_at(record: Record, key: str) -> list[Any]:
    items = record.get(key)
    if not isinstance(items, list):
        raise InputError(f"{key} must be a list")
    return items


def tracklet_from_record(record: Mapping[str, Any], unused: set[str] | None = None) -> Tracklet:
    """Read a tracklet, sorting its observations. Keys that mean nothing are added to `unused`."""
    nested = by_plain_key(record)
    head = _fields_of(record, unused)
    for quantity in ("tracklet", "sensor"):
        if quantity not in head:
            raise InputError(f"{quantity}_id is missing or empty")
    frames, rows = set(), []
    for index, observation in enumerate(_list_at(nested, "observations")):
        try:
            fields = head | _fields_of(observation, unused, record)
            check_quality(fields)
            frame, values, sigmas = measurements_of(
                fields, "azel" if "range" in fields else "radec"
            )
            tt_s = time_of(fields)
            values = on_gcrf_axes(fields, frame, tt_s, values)
            observer = observer_of(fields, tt_s)
            extras = extras_of(fields.get("sigma_time"), *photometry_of(fields), observer)
            rows.append([tt_s, *values, *(sigmas or NO_SIGMAS), *(extras or ())])
        except InputError as error:
            raise InputError(f"observation {index + 1}: {error}") from None
        frames.add(frame)
    stated: list[AngleFrame] = [frame for frame in frames if frame]
    if len(stated) > 1:
        raise InputError("it mixes right ascension and declination with azimuth and elevation")
    pointing = _radec_rad(nested["pointing"], "pointing", record) if "pointing" in nested else None
    return tracklet_from_rows(
        rows,
        tracklet_id=head["tracklet"],
        sensor_id=head["sensor"],
        angle_frame=stated[0] if stated else "azel",
        claimed_object_id=claimed_identity(
            head.get("object") or head.get("number") or head.get("label", "")
        ),
        pointing_radec_rad=pointing,
    )


def _radec_rad(record: object, name: str, outer: Mapping[str, Any]) -> tuple[float, float]:
    try:
        fields = _fields_of(record, None, outer)
        return fields["ra"], fields["dec"]
    except KeyError:
        raise InputError(f"{name} needs ra_deg and dec_deg") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _radec_record(radec_rad: Iterable[float]) -> Record:
    ra_rad, dec_rad = radec_rad
    return {"ra_deg": _tidy(ra_rad / DEGREE_RAD), "dec_deg": _tidy(dec_rad / DEGREE_RAD)}


def _tidy(value: float) -> float:
    # Undoes the rounding error of a change of units, so that what came in goes out.
    return float(f"{value:.15g}")


def record_from_tracklet(tracklet: Tracklet) -> Record:
    """The inverse of `tracklet_from_record`."""
    first, second = _ANGLE_NAMES[tracklet.angle_frame]
    keys = [f"{first}_deg", f"{second}_deg", "range_km", "range_rate_km_s"]
    table = tracklet.values / _TO_RAD
    if tracklet.sigmas is not None:
        keys += [f"sigma_{first}_arcsec", f"sigma_{second}_arcsec"]
        keys += ["sigma_range_m", "sigma_range_rate_m_s"]
        table = np.hstack([table, tracklet.sigmas / _SIGMA_UNITS])
    optional = (
        (["sigma_time_s"], tracklet.sigma_time_s),
        (["magnitude"], tracklet.magnitudes),
        (["rcs_m2"], tracklet.rcs_m2),
        (_OBSERVER_KEYS, tracklet.observer_gcrf),
    )
    for names, column in optional:
        if column is not None:
            keys, table = keys + names, np.column_stack([table, column])
    record: Record = {"tracklet_id": tracklet.tracklet_id, "sensor_id": tracklet.sensor_id}
    if tracklet.claimed_object_id is not None:
        record["claimed_object_id"] = tracklet.claimed_object_id
    if tracklet.pointing_radec_rad is not None:
        record["pointing"] = _radec_record(tracklet.pointing_radec_rad)
    record["observations"] = [
        {"time": iso_from_tt(tt_s)}
        | {key: _tidy(value) for key, value in zip(keys, row, strict=True) if value == value}
        for tt_s, row in zip(tracklet.tt_s.tolist(), table.tolist(), strict=True)
    ]
    return record


def frame_from_record(record: Mapping[str, Any]) -> Frame:
    """Read the detections of one exposure."""
    head = _fields_of(record, None)
    if "sensor" not in head:
        raise InputError("sensor_id is missing or empty")
    tt_s = time_of(head)
    directions = [
        on_gcrf_axes(
            head, "radec", tt_s, [*_radec_rad(detection, f"detection {index + 1}", record)]
        )
        for index, detection in enumerate(_list_at(by_plain_key(record), "detections"))
    ]
    observer = np.array(observer_of(head, tt_s))
    return Frame(
        sensor_id=head["sensor"],
        tt_s=tt_s,
        radec_rad=np.array(directions, dtype=np.float64).reshape(-1, 2),
        field_id=head.get("field", ""),
        observer_gcrf=None if np.isnan(observer[0]) else observer,
    )


def record_from_frame(frame: Frame) -> Record:
    """The inverse of `frame_from_record`."""
    observer = [] if frame.observer_gcrf is None else frame.observer_gcrf.tolist()
    return {
        "sensor_id": frame.sensor_id,
        "field_id": frame.field_id,
        "time": iso_from_tt(frame.tt_s),
        "detections": [_radec_record(direction) for direction in frame.radec_rad.tolist()],
    } | {key: value for key, value in zip(_OBSERVER_KEYS, observer, strict=False) if value == value}


def _numbers(value: object, name: str, count: int) -> Floats:
    if isinstance(value, list) and all(isinstance(row, list) for row in value):
        value = [number for row in value for number in row]
    if not isinstance(value, list) or len(value) != count:
        raise InputError(f"{name} must be a list of {count} numbers")
    return np.array([parse_number(number, name) for number in value])


def orbit_from_record(record: Mapping[str, Any]) -> Orbit:
    """Read and check an orbit of a catalogue. Revision, fit and tracklets are not read."""
    fields = by_plain_key(record)
    for key in ("object_id", "epoch", "position_km", "velocity_km_s"):
        if plain_key(key) not in fields:
            raise InputError(f"{key} is missing")
    position_km = _numbers(fields["positionkm"], "position_km", 3)
    velocity_km_s = _numbers(fields["velocitykms"], "velocity_km_s", 3)
    scale = time_scale(str(fields.get("timesystem") or fields.get("timescale") or "UTC"))
    tt_s = parse_time(fields["epoch"], scale)
    frame = fields.get("referenceframe") or fields.get("refframe") or fields.get("frame")
    turn = state_map(str(frame), tt_s) if frame else np.eye(6)
    covariance = None
    if "covariance" in fields:
        covariance = turn @ _numbers(fields["covariance"], "covariance", 36).reshape(6, 6) @ turn.T
    drag, radiation = (
        parse_number(fields[plain_key(key)], key) if plain_key(key) in fields else None
        for key in ("drag_m2_kg", "radiation_m2_kg")
    )
    orbit = Orbit(
        object_id=object_identifier(text_of(fields["objectid"], "object_id")),
        tt_s=tt_s,
        state_gcrf=turn @ np.concatenate([position_km, velocity_km_s]),
        covariance_gcrf=covariance,
        drag_m2_kg=drag,
        radiation_m2_kg=radiation,
        **_thrust(fields),
        name=text_of(fields.get("name", ""), "name") or None,
        designator=designator(str(fields.get("designator", ""))),
    )
    check_orbit(orbit)
    return orbit


def _thrust(fields: Record) -> Record:
    if "thrustms2" not in fields:
        return {}
    thrust_m_s2 = _numbers(fields["thrustms2"], "thrust_m_s2", 3)
    return {"thrust_m_s2": thrust_m_s2, "thrusting": fields.get("thrusting") is True}


def record_from_orbit(orbit: Orbit) -> Record:
    """A line of ``orbits.jsonl``."""
    state, covariance, thrust = orbit.state_gcrf.tolist(), orbit.covariance_gcrf, orbit.thrust_m_s2
    return {
        "object_id": orbit.object_id,
        "epoch": iso_from_tt(orbit.tt_s),
        "position_km": state[:3],
        "velocity_km_s": state[3:6],
        "covariance": None if covariance is None else covariance.ravel().tolist(),
        "drag_m2_kg": orbit.drag_m2_kg,
        "radiation_m2_kg": orbit.radiation_m2_kg,
        "name": orbit.name,
        "designator": orbit.designator,
        "revision": orbit.revision,
        "change": orbit.change,
        "fit_rms": orbit.fit_rms,
        "tracklet_count": orbit.tracklet_count,
        "tracklet_ids": orbit.tracklet_ids,
        "thrusting": orbit.thrusting,
        "thrust_m_s2": None if thrust is None else thrust.tolist(),
    }


def record_from_association(association: Association) -> Record:
    """A line of ``associations.jsonl``. Candidates and revisions are left for the encoder."""
    return {
        "tracklet_id": association.tracklet_id,
        "object_id": association.object_id,
        "probability": float(association.probability),
        "time": iso_from_tt(association.tt_s),
        "sensor_id": association.sensor_id,
        "outcome": association.outcome,
        "revision": association.revision,
        "reason": association.reason,
        "claimed_object_id": association.claimed_object_id,
        "candidates": association.candidates,
        "earlier": association.earlier,
    }


def record_from_event(event: Event) -> Record:
    """A line of ``events.jsonl``, with the details as fields of their own."""
    record = {"kind": event.kind, "object_id": event.object_id, "time": iso_from_tt(event.tt_s)}
    record |= _rest_of(event, "details")
    return record | {key: _builtin(v) for key, v in event.details.items() if key not in record}


def record_from_rejection(rejection: Rejection) -> Record:
    """A line of ``rejected.jsonl``. Bytes of the content that are not UTF-8 are escaped."""
    record = {"file": rejection.file, "line": rejection.line} | _rest_of(rejection, "content")
    if rejection.content is not None:
        record["content"] = rejection.content.decode(errors="backslashreplace")
    return record


def _rest_of(item: msgspec.Struct, *without: str) -> Record:
    fields = msgspec.structs.asdict(item)
    for key in ("tt_s", *without):
        fields.pop(key, None)
    rest: Record = _builtin(fields)
    return rest


def _builtin(value: object) -> Any:
    return msgspec.to_builtins(value, enc_hook=_from_numpy)


def _from_numpy(value: Any) -> Any:
    return value.tolist()


def write_jsonl(path: Path, records: Iterable[Mapping[str, Any]]) -> None:
    """Write one record a line, gzipped if the name ends in ``.gz``."""
    encoder, waiting = msgspec.json.Encoder(enc_hook=_from_numpy), iter(records)
    with replacing(path) as file:
        packed = path.suffix == ".gz"
        with gzip.GzipFile("", "wb", 5, file, mtime=0) if packed else nullcontext(file) as stream:
            while lines := encoder.encode_lines(islice(waiting, _LINES_PER_WRITE)):
                stream.write(lines)
