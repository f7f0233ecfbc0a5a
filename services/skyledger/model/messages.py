"""The topics, and the messages that pass between stages."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from msgspec import Struct

from skyledger.model.decisions import Association, Event
from skyledger.model.orbit import Orbit
from skyledger.model.tracklet import Frame, Rejection, Tracklet

_Message = TypeVar("_Message")
_WINDOW_S = 1800.0


class Candidates(Struct, frozen=True, kw_only=True, gc=False):
    """The objects that could have made a tracklet. The tracklet itself is in the store."""

    tracklet_id: str
    sensor_id: str
    tt_s: float
    object_ids: tuple[str, ...]
    after_burn_ids: tuple[str, ...] = ()
    """Further objects, which could have made it only after a manoeuvre."""
    catalogue_version: int
    """What it was screened against; association screens whatever changed since."""


class Promotion(Struct, frozen=True, kw_only=True, gc=False):
    """A call to update an object or, with no object, to found one. Its details are in the store."""

    promotion_id: str
    object_id: str | None
    tracklet_ids: tuple[str, ...]


def field_key(sensor_id: str, tt_s: float) -> str:
    """A key that keeps a field's tracklets together, yet spreads a sensor over the partitions."""
    return f"{sensor_id}/{tt_s // _WINDOW_S:.0f}"


@dataclass(frozen=True)
class Topic(Generic[_Message]):
    name: str
    message: type[_Message]


DETECTIONS = Topic("detections", Frame)
TRACKLETS = Topic("tracklets", Tracklet)
CANDIDATES = Topic("candidates", Candidates)
PROMOTIONS = Topic("promotions", Promotion)
ASSOCIATIONS = Topic("associations", Association)
ORBITS = Topic("orbits", Orbit)
EVENTS = Topic("events", Event)
DEAD_LETTERS = Topic("dead-letters", Rejection)

TOPICS = {
    topic.name: topic
    for topic in (
        DETECTIONS,
        TRACKLETS,
        CANDIDATES,
        PROMOTIONS,
        ASSOCIATIONS,
        ORBITS,
        EVENTS,
        DEAD_LETTERS,
    )
}
