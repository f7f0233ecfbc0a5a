"""The catalogue as files: what `run` and `export` write."""

import math
from collections.abc import Iterator, Sequence
from heapq import merge
from pathlib import Path
from typing import TypeVar

from msgspec.structs import replace

from skyledger.catalogue.engine import Engine
from skyledger.catalogue.publishing import orbits_of
from skyledger.formats import records
from skyledger.formats.output import make_folder
from skyledger.model.decisions import Association
from skyledger.model.orbit import Orbit
from skyledger.store import tables
from skyledger.store.store import Store

_ROWS_PER_READ = 2000
_ALL_TIME = -math.inf, math.inf
_Row = TypeVar("_Row")


def write_outputs(engine: Engine, out: Path, orbits_at_tt_s: float | None = None) -> list[str]:
    """Write the four files. Return the objects that could not be predicted to the epoch.

    Those keep their own epochs in ``orbits.jsonl``.
    """
    make_folder(out)
    write_decisions(engine.store, out)
    return write_orbits(engine, out, orbits_at_tt_s)


def write_decisions(store: Store, out: Path) -> None:
    """The three files that need only the store: associations, events and rejections."""
    associations = map(records.record_from_association, all_associations(store))
    records.write_jsonl(out / "associations.jsonl", associations)
    events = sorted(dict(store.scan(tables.EVENT)).values(), key=lambda e: (e.tt_s, e.event_id))
    records.write_jsonl(out / "events.jsonl", map(records.record_from_event, events))
    rejections = [rejection for _, rejection in store.scan(tables.REJECTION)]
    rejections.sort(key=lambda r: (r.file or "", r.line or 0, r.cause))
    records.write_jsonl(out / "rejected.jsonl", map(records.record_from_rejection, rejections))


def write_orbits(engine: Engine, out: Path, at_tt_s: float | None) -> list[str]:
    """Return the objects that could not be predicted to the epoch."""
    unpredicted = []

    def orbit_records() -> Iterator[dict[str, object]]:
        for orbit in current_orbits(engine, at_tt_s):
            if at_tt_s not in (None, orbit.tt_s):
                unpredicted.append(orbit.object_id)
            yield records.record_from_orbit(orbit)

    records.write_jsonl(out / "orbits.jsonl", orbit_records())
    return unpredicted


def all_associations(store: Store) -> Iterator[Association]:
    """In order of observation time."""
    keys = store.within(tables.TRACKLETS_BY_TIME, [_ALL_TIME])
    repeats = store.within(tables.REPEATS_BY_TIME, [_ALL_TIME])
    copies = (copy for copy in stored_rows(store, tables.REPEAT, repeats) if copy.revision)
    return merge(stored_rows(store, tables.ASSOCIATION, keys), copies, key=lambda one: one.tt_s)


def stored_rows(store: Store, table: tables.Table[_Row], keys: Sequence[str]) -> Iterator[_Row]:
    """The rows with these keys, read a batch at a time."""
    for start in range(0, len(keys), _ROWS_PER_READ):
        yield from store.get_many(table, keys[start : start + _ROWS_PER_READ]).values()


def current_orbits(
    engine: Engine, at_tt_s: float | None = None, object_ids: Sequence[str] | None = None
) -> Iterator[Orbit]:
    """The latest orbits, in order of name. One that cannot be predicted keeps its own epoch."""
    entries = engine.catalogue.refresh()
    names = sorted(entries if object_ids is None else object_ids, key=lambda n: (len(n), n))
    for start in range(0, len(names), _ROWS_PER_READ):
        some = [name for name in names[start : start + _ROWS_PER_READ] if name in entries]
        published = engine.store.get_many(tables.ORBIT, some)
        if at_tt_s is None:
            yield from published.values()
            continue
        predicted = orbits_of(engine.filter, [entries[name] for name in published], at_tt_s)
        for orbit, moved in zip(published.values(), predicted, strict=True):
            yield replace(moved, tracklet_ids=orbit.tracklet_ids) if moved else orbit
