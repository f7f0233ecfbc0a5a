"""Settings of the methods, the same for `run` and for the service. Internal."""

from skyledger.model.settings.correlation import CorrelationSettings
from skyledger.model.settings.detections import DetectionSettings
from skyledger.model.settings.forces import ForceSettings
from skyledger.model.settings.group import Group
from skyledger.model.settings.linking import LinkingSettings
from skyledger.model.settings.optical import OpticalSettings


class Settings(Group):
    """All the method settings. One set of defaults serves every survey."""

    forces: ForceSettings = ForceSettings()
    correlation: CorrelationSettings = CorrelationSettings()
    linking: LinkingSettings = LinkingSettings()
    optical: OpticalSettings = OpticalSettings()
    detections: DetectionSettings = DetectionSettings()
