"""The ``skyledger`` command."""

import gc
import importlib
import os
import pkgutil
import sys
from typing import Annotated

import typer

from skyledger import __version__
from skyledger.cli import commands
from skyledger.garbage import collecting_rarely
from skyledger.model.errors import SkyledgerError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _module in pkgutil.iter_modules(commands.__path__):
    app.add_typer(importlib.import_module(f"{commands.__name__}.{_module.name}").app)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Print and exit."),
    ] = False,
) -> None:
    """Keep a catalogue of objects in Earth orbit from optical and radar tracklets."""


@collecting_rarely()
def main() -> None:
    # Our matrices are tiny: BLAS threads would only spin against the kernels' own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app()
    except SkyledgerError as error:
        print(f"skyledger: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # Otherwise the interpreter, as it ends, searches all that is left for cycles.
