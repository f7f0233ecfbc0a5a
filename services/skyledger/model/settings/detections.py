"""Settings: making tracklets from loose observations and from frames of detections."""

from pydantic import Field

from skyledger.model.settings.group import Group


class DetectionSettings(Group):
    """The ``[detections]`` table."""

    max_gap_s: float = Field(300.0, gt=0)
    """Loose observations, or frames, further apart than this are never in one tracklet."""
    min_points: int = Field(4, ge=4)
    """The fewest detections that make a tracklet."""
    max_rate_deg_s: float = Field(2.0, gt=0)
    """The fastest motion that is sought among detections."""
    chance_tracklets: float = Field(0.001, gt=0, le=1)
    """How many tracklets false detections may be expected to form in one sequence of frames."""
