"""What readers yield besides the records of the model."""

from msgspec import Struct

from skyledger.model.tracklet import Tracklet


class Sourced(Struct, frozen=True, eq=False):
    """A valid tracklet, and the line on which it begins."""

    tracklet: Tracklet
    file: str
    line: int


class Notice(Struct, frozen=True):
    """Something that the user should be told although nothing was refused."""

    text: str
