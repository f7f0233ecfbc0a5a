"""``skyledger run``: the whole flow in one command, from files to files."""

from pathlib import Path
from typing import Annotated

import typer

from skyledger.cli.options import ConfigOption, load_settings

app = typer.Typer()


@app.command()
def run(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Observations: files, folders, or - for stdin."),
    ],
    sensors: Annotated[Path, typer.Option(metavar="FILE", help="The sensors file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")],
    catalogue: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Known objects; may be repeated.")
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep the catalogue here, and go on from what is there."),
    ] = None,
    orbits_at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Predict all orbits to this time (UTC).")
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Correlate tracklets with a catalogue, update its orbits and find new objects."""
    from skyledger.cli.running import run_files
    from skyledger.formats.values import parse_time

    run_files(
        files,
        sensors_file=sensors,
        catalogues=catalogue or [],
        out=out,
        state=state,
        orbits_at_tt_s=None if orbits_at is None else parse_time(orbits_at),
        settings=load_settings(config),
    )
