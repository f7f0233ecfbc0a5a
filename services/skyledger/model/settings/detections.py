"""Settings: making tracklets from loose observations and from frames of detections."""

from pydantic import Field

from skyledger.model.settings.group import Group


class DetectionSettings(Group):
    """The ``[detections]`` table."""

    max_gap_s: float = Field(300.0, gt=0)
    """A tracklet ends when its sensor reports nothing of the object for this long."""
