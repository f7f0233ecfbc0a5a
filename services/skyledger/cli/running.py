"""A run from files to files. Other cores read its input, while this one starts up and decides."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from rich.console import Console

from skyledger.compiled import announce_compilation
from skyledger.forking import made_ahead
from skyledger.formats.catalogues import read_whole_catalogue
from skyledger.formats.items import Notice
from skyledger.formats.observations import read_observations
from skyledger.formats.output import make_folder
from skyledger.formats.sensors import read_sensors
from skyledger.model.orbit import ElementSet, Orbit
from skyledger.model.settings import Settings
from skyledger.model.tracklet import Rejection


def run_files(
    files: Sequence[Path],
    *,
    sensors_file: Path,
    catalogues: Sequence[Path],
    out: Path,
    state: Path | None,
    orbits_at_tt_s: float | None,
    settings: Settings,
) -> None:
    started = time.monotonic()
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    announce_compilation(console.print)
    sensors = read_sensors(sensors_file)
    observations = read_observations(files, sensors, settings)

    def catalogued() -> Iterator[ElementSet | Orbit | Rejection | Notice]:
        yield from read_whole_catalogue(catalogues)

    with ExitStack() as stack:
        # A stream may pause, and what it has given must not wait in another process for more.
        if all(path.is_file() or path.is_dir() for path in files):
            observations = stack.enter_context(made_ahead(observations))
        with made_ahead(catalogued()) as items:
            from skyledger.cli.processing import process  # This takes as long as the reading.

            known = list(items)
        make_folder(out)
        process(
            sensors,
            known,
            observations,
            out=out,
            state=state,
            orbits_at_tt_s=orbits_at_tt_s,
            settings=settings,
            console=console,
            started=started,
        )
