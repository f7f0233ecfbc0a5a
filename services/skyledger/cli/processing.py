"""The work of `run` on what it has read, with its progress and its summary."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from skyledger.analyst.output_files import write_decisions, write_orbits
from skyledger.catalogue.diagnosis.findings import warning_event_ids, warnings_since
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.loading import load_catalogue, load_sensors
from skyledger.forking import meanwhile
from skyledger.formats.items import Notice, Sourced
from skyledger.model.errors import SkyledgerError
from skyledger.model.orbit import ElementSet, Orbit
from skyledger.model.sensor import Sensor
from skyledger.model.settings import Settings
from skyledger.model.tracklet import Frame, Rejection
from skyledger.stages.driver import LocalRun
from skyledger.store import tables
from skyledger.store.embedded import embedded_store
from skyledger.store.store import Store

_LOGGED_PROGRESS_S = 30.0


def process(
    sensors: Mapping[str, Sensor],
    known: Sequence[ElementSet | Orbit | Rejection | Notice],
    observations: Iterable[Sourced | Frame | Rejection | Notice],
    *,
    out: Path,
    state: Path | None,
    orbits_at_tt_s: float | None,
    settings: Settings,
    console: Console,
    started: float,
) -> None:
    """`started` is when the command began, by `time.monotonic`."""
    columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    display = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    with embedded_store(state) as store, display:
        engine, before = Engine(store, settings), Counter(store.counters())
        warned = set(warning_event_ids(store))
        task = display.add_task("loading the catalogue")
        load_sensors(store, sensors)
        loaded, notices = load_catalogue(engine, known)
        done, logged = 0, time.monotonic()

        def progress(count: int) -> None:
            nonlocal done, logged
            done += count
            text = f"{done:,} read, {len(engine.catalogue.entries):,} objects"
            display.update(task, description=text)
            if display.disable and time.monotonic() > logged + _LOGGED_PROGRESS_S:
                console.print(text)
                logged = time.monotonic()

        notices += LocalRun(engine).feed(observations, progress)
        display.update(task, description="writing the results")
        report = out / "report.html"
        with (
            meanwhile(partial(_write_report, engine, report)),
            meanwhile(partial(write_decisions, store, out)),
        ):
            unpredicted = write_orbits(engine, out, orbits_at_tt_s)
        if unpredicted:
            count = f"{len(unpredicted):,} orbits"
            notices.append(Notice(f"{count} end before --orbits-at, and keep their own epochs"))
        lines = list(_summary(store, before, loaded, out))
        warnings = warnings_since(store, warned)
        failures = store.counters().get("failures", 0) - before["failures"]
    for notice in notices:
        console.print(f"note: {notice.text}")
    print(*lines, sep="\n", flush=True)
    for message in warnings:
        console.print(f"warning: {message}")
    print(f"Results are in {out} ({time.monotonic() - started:.1f} s): open {report}")
    if failures:
        raise SkyledgerError(
            f"the results are incomplete: {failures:,} faults of ours are logged above"
        )


def _write_report(engine: Engine, path: Path) -> None:
    from skyledger.web.report import write_report  # Slow to import, so left to the other core.

    write_report(engine, path)


def _summary(store: Store, before: Counter[str], loaded: Counter[str], out: Path) -> Iterator[str]:
    total = Counter(store.counters())
    new = total - before

    def listed(counts: Counter[str], prefix: str = "") -> str:
        named = [(name, n) for name, n in counts.most_common() if name.startswith(prefix) and n]
        return ", ".join(f"{n:,} {name.removeprefix(prefix)}" for name, n in named)

    repeats = f", and {new['repeated']:,} repeats passed over" if new["repeated"] else ""
    yield f"Tracklets  {new['tracklets']:,} new{repeats}"
    if (unused := new["detections"] - new["detections_used"]) > 0:
        yield f"Detections {unused:,} of {new['detections']:,} formed no tracklet"
    if outcomes := listed(total, "outcome:"):
        yield f"Decisions  {outcomes}" + (" (earlier runs included)" if before["tracklets"] else "")
    loading = f" (of those loaded: {listed(loaded)})" if loaded else ""
    yield f"Catalogue  {store.size(tables.ENTRY):,} objects{loading}"
    if events := listed(new, "event:"):
        yield f"Events     {events}"
    if rejected := store.size(tables.REJECTION):
        earlier = rejected - new["rejected"]
        old = f" ({earlier:,} first found in earlier runs)" if earlier > 0 else ""
        yield f"Rejected   {rejected:,}{old}: see {out / 'rejected.jsonl'}"
