"""Read observations from files of any format that we know."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from skyledger.formats.grouping import grouped
from skyledger.formats.items import Notice, Sourced
from skyledger.formats.json_observations import read_json
from skyledger.formats.sensors import SensorNames
from skyledger.formats.source import Source, read_each
from skyledger.model.sensor import Sensor
from skyledger.model.settings import Settings
from skyledger.model.tracklet import Frame, Rejection

__all__ = ["Notice", "Sourced", "read_observations"]


def read_observations(
    paths: Sequence[Path], sensors: Mapping[str, Sensor], settings: Settings
) -> Iterator[Sourced | Frame | Rejection | Notice]:
    """Stream checked tracklets, and frames of detections, in the order of the files.

    What cannot be used comes out as a rejection, and reading goes on.
    """
    names = SensorNames(sensors)

    def read(source: Source) -> Iterator[Sourced | Frame | Rejection | Notice]:
        return grouped(read_json(source, names), source, sensors, settings.detections.max_gap_s)

    return read_each(paths, read)
