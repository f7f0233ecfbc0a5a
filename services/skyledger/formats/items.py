"""What readers yield besides the records of the model."""

from collections.abc import Collection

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


def unused_notice(file: str, names: Collection[str]) -> list[Notice]:
    """Name the fields or data types of a file that were not used, if there are any."""
    listed = ", ".join(sorted(name[:200] for name in names)[:60])
    more = f" and {len(names) - 60} more" if len(names) > 60 else ""
    return [Notice(f"{file}: not used: {listed}{more}")] if names else []
