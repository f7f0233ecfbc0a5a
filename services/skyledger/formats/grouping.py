"""Loose observations into tracklets, by sensor, label and time gap."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

import msgspec
import numpy as np

from skyledger.astro.constants import ARCSEC_RAD
from skyledger.astro.time import iso_from_tt
from skyledger.formats.items import Sourced
from skyledger.formats.records import record_from_tracklet, tracklet_from_rows
from skyledger.formats.source import Source
from skyledger.formats.validation import check_frame, check_observation, check_tracklet
from skyledger.model.arrays import Floats
from skyledger.model.errors import InputError
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import MAX_OBSERVATIONS, AngleFrame, Frame, Rejection, Tracklet

_HELD = 200_000
"""Observations kept in memory. Within this many, the order of a file's lines does not matter."""
_NAMED_GAP_S = 3600.0
"""Track numbers are reused, so even a named tracklet ends at a gap this long."""

_Other = TypeVar("_Other")


class Series(msgspec.Struct, frozen=True):
    """What the observations of one tracklet have in common."""

    sensor_id: str
    angle_frame: AngleFrame
    tracklet_id: str | None = None
    claimed_object_id: str | None = None
    label: str = ""
    """Anything else that tells one object from another."""
    field_id: str = ""


class Loose(msgspec.Struct, frozen=True, gc=False):
    """One observation, as a row of a tracklet."""

    series: Series
    line: int
    tt_s: float
    values: list[float]
    sigmas: list[float] | None = None
    pointing_radec_rad: tuple[float, float] | None = None


def checked(observation: Loose, sensor: Sensor) -> Loose:
    """The observation, unless it is impossible."""
    frame = observation.series.angle_frame
    check_observation(observation.tt_s, observation.values, observation.sigmas, frame, sensor)
    return observation


def grouped(
    items: Iterable[Loose | _Other], source: Source, sensors: Mapping[str, Sensor], gap_s: float
) -> Iterator[Sourced | Frame | Rejection | _Other]:
    """Replace the loose observations of one file by tracklets, and pass everything else on.

    Unlabelled directions that share their times are several objects in one exposure, and come out
    as frames of detections.
    """
    groups = _Groups(source, sensors, gap_s)
    try:
        for item in items:
            if not isinstance(item, Loose):
                yield item
                continue
            groups.held.append(item)
            if len(groups.held) >= groups.capacity:
                yield from groups.release(before_line=groups.held[-_HELD // 2].line)
    except (InputError, OSError):
        yield from groups.release(before_line=math.inf)
        raise
    yield from groups.release(before_line=math.inf)


class _Groups:
    def __init__(self, source: Source, sensors: Mapping[str, Sensor], gap_s: float) -> None:
        self.held: list[Loose] = []
        self.capacity = _HELD
        self._source, self._sensors, self._gap_s = source, sensors, gap_s
        self._crowded: set[Series] = set()

    def release(self, before_line: float) -> Iterator[Sourced | Frame | Rejection]:
        """Give up the groups whose observations all came before a line."""
        by_series: dict[Series, list[Loose]] = {}
        for observation in self.held:
            by_series.setdefault(observation.series, []).append(observation)
        self.held = []
        tracklets, frames = [], []
        for series, observations in by_series.items():
            observations.sort(key=lambda observation: observation.tt_s)
            for count, group in enumerate(self._split(series, observations)):
                if max(observation.line for observation in group) >= before_line:
                    self.held += group
                elif series in self._crowded:
                    frames.append(group)
                else:
                    tracklets.append((min(observation.line for observation in group), count, group))
        self.held.sort(key=lambda observation: observation.line)
        self.capacity = len(self.held) + _HELD
        for line, count, group in sorted(tracklets, key=lambda entry: entry[0]):
            yield self._tracklet(group, line, is_first=count == 0)
        for group in sorted(frames, key=lambda group: group[0].tt_s):
            yield self._frame(group)

    def _split(self, series: Series, observations: list[Loose]) -> list[list[Loose]]:
        labelled = series.tracklet_id or series.claimed_object_id or series.label
        if not labelled and series.angle_frame == "radec":
            exposures = [
                list(same) for _, same in itertools.groupby(observations, lambda o: o.tt_s)
            ]
            if any(same[0].values[:2] != o.values[:2] for same in exposures for o in same):
                self._crowded.add(series)
            if series in self._crowded:
                return exposures
        gap_s = max(self._gap_s, _NAMED_GAP_S) if series.tracklet_id else self._gap_s
        sigma_rad = self._sensors[series.sensor_id].sigma_angle_arcsec * ARCSEC_RAD
        groups = [observations[:1]]
        for observation in observations[1:]:
            group = groups[-1]
            elapsed_s = observation.tt_s - group[-1].tt_s
            full = len(group) >= MAX_OBSERVATIONS and elapsed_s > 0
            if (
                elapsed_s > gap_s
                or full
                or not (labelled or _follows(group, observation, sigma_rad))
            ):
                groups.append([observation])
            else:
                group.append(observation)
        return groups

    def _tracklet(self, group: list[Loose], line: int, is_first: bool) -> Sourced | Rejection:
        series = group[0].series
        tracklet = tracklet_from_rows(
            [[o.tt_s, *o.values, *(o.sigmas or [math.nan] * 4)] for o in group],
            tracklet_id=series.tracklet_id or "",
            sensor_id=series.sensor_id,
            angle_frame=series.angle_frame,
            claimed_object_id=series.claimed_object_id,
            pointing_radec_rad=group[0].pointing_radec_rad,
        )
        if not (series.tracklet_id and is_first):
            tracklet = named_by_content(tracklet, series.tracklet_id or series.sensor_id)
        try:
            check_tracklet(tracklet, self._sensors)
        except InputError as error:
            content = msgspec.json.encode(record_from_tracklet(tracklet)).decode()
            return self._source.reject(error, line, content, tracklet.tracklet_id)
        return Sourced(tracklet, self._source.name, line)

    def _frame(self, group: list[Loose]) -> Frame | Rejection:
        first = group[0]
        frame = Frame(
            sensor_id=first.series.sensor_id,
            tt_s=first.tt_s,
            radec_rad=np.array([observation.values[:2] for observation in group]),
            field_id=first.series.field_id,
        )
        try:
            check_frame(frame, self._sensors)
        except InputError as error:
            return self._source.reject(error, first.line)
        return frame


def named_by_content(tracklet: Tracklet, prefix: str) -> Tracklet:
    """Give a tracklet an identifier that is the same whenever the same measurements are sent."""
    start = iso_from_tt(tracklet.tt_s[0])[:19].replace("-", "").replace(":", "")
    name = f"{prefix[:160]}-{start}-{tracklet.digest().hex()[:10]}"
    return msgspec.structs.replace(tracklet, tracklet_id=name)


def _follows(group: list[Loose], observation: Loose, sigma_rad: float) -> bool:
    """Whether an unlabelled observation could continue the motion of those before it."""
    last = group[-1]
    step = _direction(observation) - _direction(last)
    if observation.tt_s == last.tt_s:
        return not np.linalg.norm(step) > 0
    if len(group) < 2 or group[-2].tt_s == last.tt_s:
        return True
    ratio = (observation.tt_s - last.tt_s) / (last.tt_s - group[-2].tt_s)
    expected = ratio * (_direction(last) - _direction(group[-2]))
    # A low pass speeds up and turns, but not by half from one observation to the next.
    allowed = 0.5 * np.linalg.norm(expected) + 10 * sigma_rad * (1 + ratio)
    return not np.linalg.norm(step - expected) > allowed


def _direction(observation: Loose) -> Floats:
    first, second = observation.values[:2]
    level = math.cos(second)
    return np.array([level * math.cos(first), level * math.sin(first), math.sin(second)])
