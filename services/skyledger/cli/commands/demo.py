"""``skyledger demo``: simulate a small survey, run it, and say how well that went."""

import json
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer

from skyledger.cli.commands import simulate

if TYPE_CHECKING:
    from skyledger.simulation.scoring import Score
    from skyledger.simulation.survey import Survey

app = typer.Typer()


@app.command()
def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the survey and the results here.")
    ] = None,
) -> None:
    """Simulate a small survey, process it as `run` would, and score the result."""
    from skyledger.cli.running import run_files
    from skyledger.formats.records import orbit_from_record
    from skyledger.model.settings import Settings
    from skyledger.simulation.scoring import score

    typer.echo("Simulating a survey.", err=True)
    with nullcontext(str(out)) if out else TemporaryDirectory(prefix="skyledger-") as name:
        folder, survey = Path(name), _survey()
        simulate.write_survey(survey, folder)
        print(*_describe(survey), "", sep="\n", flush=True)
        run_files(
            [folder / simulate.TRACKLETS_FILE],
            sensors_file=folder / simulate.SENSORS_FILE,
            catalogues=[folder / simulate.CATALOGUE_FILE],
            out=folder,
            state=None,
            orbits_at_tt_s=survey.truth.end_tt_s,
            settings=Settings(),
        )
        assigned = {r["tracklet_id"]: r["object_id"] for r in _read(folder / "associations.jsonl")}
        orbits = map(orbit_from_record, _read(folder / "orbits.jsonl"))
        result = score(survey.truth, assigned, orbits)
    print("", *_judge(result), sep="\n")
    if out is None:
        print("\nThe files were temporary: `skyledger demo --out DIR` keeps them.")


def _survey() -> "Survey":
    from skyledger.model.settings.forces import ForceSettings
    from skyledger.simulation.scenario import Scenario
    from skyledger.simulation.survey import Survey

    return Survey(
        Scenario(
            days=3.0,
            low=150,
            medium=20,
            geostationary=110,
            transfer=20,
            withheld_fraction=0.1,
            manoeuvring_fraction=0.02,
            false_fraction=0.005,
            # As in life, the run knows neither the true weather nor the whole gravity field.
            forces=ForceSettings(gravity_degree=20, solar_flux_sfu=160.0),
        )
    )


def _read(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def _describe(survey: "Survey") -> Iterator[str]:
    truth, count = survey.truth, len(survey.object_ids)
    false = sum(origin is None for origin in truth.origins.values())
    yield (
        f"Simulated {survey.scenario.days:g} days of {len(survey.sensors)} sensors: "
        f"{len(truth.origins):,} tracklets, {false} of them false."
    )
    yield (
        f"Of the {count} objects, {count - len(truth.catalogued)} are missing from the catalogue "
        f"and {len(truth.burns)} manoeuvre."
    )


def _judge(result: "Score") -> Iterator[str]:
    known = result.correct + result.wrong + result.missed
    yield "Against the truth"
    yield (
        f"Known objects  {result.correct / known:.1%} of {known:,} tracklets correct; "
        f"{result.wrong} wrong, {result.missed} missed"
    )
    yield (
        f"New objects    {result.found} of {result.findable} found; "
        f"{result.false_objects} false, {result.duplicates} entered twice"
    )
    if result.median_error_km is not None:
        yield (
            f"Orbits         median error {1000 * result.median_error_km:,.0f} m; "
            f"{result.inside_gate} of {result.orbits} inside their own 99% ellipsoid"
        )
