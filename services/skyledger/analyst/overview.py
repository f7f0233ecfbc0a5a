"""Totals for the whole catalogue. Only indexes are counted, so the cost does not grow with it."""

from itertools import pairwise, zip_longest
from typing import get_args

import numpy as np

from skyledger.analyst import documents
from skyledger.analyst.health import input_warnings
from skyledger.analyst.lookup import Lookup
from skyledger.astro.constants import DAY_S
from skyledger.astro.time import iso_from_tt, tt_from_unix_us, unix_us_from_tt
from skyledger.model.decisions import EventKind, Outcome
from skyledger.store import tables
from skyledger.store.linking_tables import HYPOTHESES
from skyledger.store.store import Store

_STEPS_S = (60, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 604800)
_MOST_BARS = 90
_LONGEST_S = 365 * DAY_S


def overview(lookup: Lookup) -> documents.Overview:
    store, clock_tt_s = lookup.store, lookup.clock_tt_s()
    queues = []
    for stage, index in tables.AWAITING.items():
        oldest = store.between(index, limit=1)
        lag_s = max(clock_tt_s - oldest[0][1], 0.0) if oldest and clock_tt_s else 0.0
        queues.append(documents.Queue(stage=stage, waiting=store.size(index), lag_s=lag_s))
    return documents.Overview(
        clock=None if clock_tt_s is None else iso_from_tt(clock_tt_s),
        object_count=store.size(tables.ENTRY),
        tracklet_count=store.size(tables.TRACKLETS_BY_TIME),
        hypothesis_count=sum(map(store.size, HYPOTHESES)),
        rejection_count=store.size(tables.REJECTION),
        outcomes=outcome_counts(store),
        event_counts=event_counts(store),
        timeline=_timeline(store, clock_tt_s or 0.0),
        queues=queues,
        warnings=input_warnings(store),
    )


def outcome_counts(store: Store) -> dict[Outcome, int]:
    return {name: store.size(tables.tracklets_with(name)) for name in get_args(Outcome)}


def event_counts(store: Store) -> dict[EventKind, int]:
    return {kind: store.size(tables.events_of_kind(kind)) for kind in get_args(EventKind)}


def recent_events(lookup: Lookup, limit: int) -> list[documents.Event]:
    """The latest events, taken from each kind in turn so that a flood of one hides no other."""
    kinds = [lookup.events(kind, limit).items for kind in get_args(EventKind)]
    in_turn = [event for turn in zip_longest(*kinds) for event in turn if event]
    return sorted(in_turn[:limit], key=lambda event: event.time, reverse=True)


def _timeline(store: Store, clock_tt_s: float) -> documents.Timeline:
    oldest = store.between(tables.TRACKLETS_BY_TIME, clock_tt_s - _LONGEST_S, clock_tt_s, limit=1)
    if not oldest:
        return documents.Timeline(step_s=_STEPS_S[0], starts=[], counts={})
    first_s, last_s = (unix_us_from_tt([oldest[0][1], clock_tt_s]) // 1_000_000).tolist()
    step_s = next(step for step in _STEPS_S if last_s - first_s < step * _MOST_BARS)
    edges_s = step_s * np.arange(first_s // step_s, last_s // step_s + 2)
    edges_tt_s = tt_from_unix_us(edges_s * 1_000_000).tolist()
    counts = {}
    for outcome in get_args(Outcome):
        key = store.key(tables.tracklets_with(outcome))
        with store.client.pipeline(transaction=False) as pipeline:
            for start, end in pairwise(edges_tt_s):
                pipeline.zcount(key, start, f"({end!r}")
            counts[outcome] = pipeline.execute()
    starts = [iso_from_tt(tt_s) for tt_s in edges_tt_s[:-1]]
    return documents.Timeline(step_s=step_s, starts=starts, counts=counts)
