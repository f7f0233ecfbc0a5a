"""Settings: detections."""

from skyledger.model.settings.group import Group


class DetectionSettings(Group):
    """The ``[detections]`` table."""
