"""The layout of the store: tables of records, and indexes that order their keys."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar

from msgspec import Struct

from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Calibration, Departure, Entry, History, Step, Update
from skyledger.model.decisions import Association, Event
from skyledger.model.orbit import Orbit
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import Rejection, Tracklet

FORMAT_VERSION = 1

_Record = TypeVar("_Record")


@dataclass(frozen=True, eq=False)
class Table(Generic[_Record]):
    """A Redis hash of records. Changes to a mirrored one are also logged, for `Mirror`."""

    name: str
    record: type[_Record]
    mirrored: bool = False


class Index(Struct, frozen=True, cache_hash=True):
    """A Redis sorted set: keys in order of a number, as a rule observation time."""

    name: str


# By sensor.
SENSOR = Table("sensors", Sensor, mirrored=True)
CALIBRATION = Table("calibrations", Calibration, mirrored=True)

# By object.
ENTRY = Table("entries", Entry, mirrored=True)
HISTORY = Table("histories", History)
ORBIT = Table("orbits", Orbit)
DEPARTURE = Table("departures", Departure)
RESTORED_AT = Table("restored-at", float)
"""The epoch of the published orbit from which it went on, when the store had lost its past."""
STEP = Table("steps", Step)
"""By `step_key`."""

# By tracklet.
TRACKLET = Table("tracklets", Tracklet)
ATTRIBUTABLE = Table("attributables", Attributable)
ASSOCIATION = Table("associations", Association)
UCT = Table("leftovers", Attributable, mirrored=True)
"""Uncorrelated tracks (UCTs), for as long as they may still be linked."""
UNSETTLED = Table("unsettled", Association, mirrored=True)
"""Ambiguous decisions, which later tracklets may yet overturn."""
FORMER_OBJECT = Table("former-objects", str)
"""The founded object that a tracklet belonged to, before reprocessing dissolved that."""
REPEATS = Table("repeats", list[str])
"""The other identifiers under which the same pass has come."""
REPEAT = Table("repeat-decisions", Association)
"""By such an identifier: a copy of the original's decision."""

BY_TRACKLET: tuple[Table[Any], ...] = (
    TRACKLET,
    ATTRIBUTABLE,
    ASSOCIATION,
    UCT,
    UNSETTLED,
    FORMER_OBJECT,
    REPEATS,
)

# By promotion. A row goes when its work is done, so a repeated message does nothing.
UPDATE = Table("updates", Update)

EVENT = Table("events", Event)
REJECTION = Table("rejections", Rejection)
SET_ASIDE = Table("set-aside", Tracklet)
"""Refused tracklets, kept whole for `skyledger reprocess --rejected`."""
NUMBER = Table("numbers", float)
"""Single numbers, such as the observation clock."""
SERIES = Table("series", list[float])

TRACKLETS_BY_TIME = Index("tracklets")
REPEATS_BY_TIME = Index("repeats")
EVENTS_BY_TIME = Index("events")
REJECTIONS_BY_TIME = Index("rejections")
SET_ASIDE_BY_TIME = Index("set-aside")
FAILED = Index("failed")
"""Admitted tracklets that a stage has failed on."""
HELD = Index("held")
"""Tracklets whose dates are in doubt."""
AWAITING_REPROCESSING = Index("awaiting-reprocessing")
AWAITING_FEED = Index("awaiting-feed")
"""Stored tracklets that are to go through the stages, in order of time."""
AWAITING_ASSOCIATION = Index("awaiting-association")
IN_CROWDS = Index("in-crowds")
"""Those of them that a worker has left to its second loop."""
AWAITING_LINKING = Index("awaiting-linking")
AWAITING_PROMOTION = Index("awaiting-promotion")
AWAITING_UCT_REVIEW = Index("awaiting-leftovers")
"""Objects that are new or much changed, and have yet to be compared with the UCTs."""

AWAITING = {
    "association": AWAITING_ASSOCIATION,
    "linking": AWAITING_LINKING,
    "promotion": AWAITING_PROMOTION,
}
"""The queues of the flow, by the step that they wait for."""


@cache
def tracklets_with(outcome: str) -> Index:
    return Index(f"tracklets:outcome:{outcome}")


@cache
def tracklets_from(sensor_id: str) -> Index:
    return Index(f"tracklets:sensor:{sensor_id}")


def events_of_kind(kind: str) -> Index:
    return Index(f"events:kind:{kind}")


def events_about(object_id: str) -> Index:
    return Index(f"events:object:{object_id}")


def step_key(object_id: str, tracklet_id: str) -> str:
    return f"{object_id}\n{tracklet_id}"
