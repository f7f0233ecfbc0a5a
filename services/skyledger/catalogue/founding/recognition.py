"""Whether a new orbit is that of a known object, so that no object is in the catalogue twice.

This is the one test of identity for proposals and for founded objects. Orbit-to-orbit correlation
gives the odds, and objects seen over the same days must also fit one orbit (Pastor et al., §2.5).
An *arc* is an entry that has an estimate and all its visits.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, softmax

from skyledger.catalogue.engine import Engine
from skyledger.catalogue.founding.candidates import in_trains
from skyledger.correlation.large_burns import log_burn_densities
from skyledger.correlation.orbit_to_orbit import compare
from skyledger.linking.confirmation import analytic_elements, confirm
from skyledger.model.arrays import Floats
from skyledger.model.attributable import simultaneous
from skyledger.model.catalogue import Entry, Visit
from skyledger.store import tables
from skyledger.store.store import Store
from skyledger.store.transaction import Transaction

_SURE = 0.9  # the probability at which an identity, or a burn, is accepted
_VISITS_IN_JOINT_FIT = 4  # of each side
_PASSES_COUNTED = 6  # of each side, since misses have common causes
_ONE_PASS_S = 600.0
_NEAR_S = np.array([-3600.0, 3600.0])  # visits further apart than this are not compared

Pair = tuple[Entry, Entry]
"""An arc, and an object that it may belong to."""


class Recognition(NamedTuple):
    object_id: str
    probability: float
    after_burn: bool
    fits: bool
    """If not, the arc is made of poor passes of the object, which its orbit should not take in."""


def recognise(
    engine: Engine,
    transaction: Transaction,
    arcs: Sequence[Entry],
    near: Sequence[Pair],
    missing: Sequence[Pair],
) -> dict[str, Recognition]:
    """By name, the arcs that surely belong to an object that is `near`, or that went `missing`.

    An arc may be a candidate for later ones, unless it is itself recognised.
    """
    pairs = list(dict.fromkeys([*near, *missing]))
    stored = all_visits(engine.store, sorted({e.object_id for _, e in pairs}))
    visits = {e: stored.get(e.object_id, e.visits) for _, e in pairs}
    # In a train, any member may lead to the arc by thrust. Correlation has weighed them all
    # together, and a comparison of pairs cannot know better.
    in_train = set(compress(arcs, in_trains(arcs, engine.catalogue.tracked())))
    proposals = {arc for arc in arcs if not arc.founded}
    for arc in proposals:
        decisions = transaction.get_many(tables.ASSOCIATION, (v.tracklet_id for v in arc.visits))
        if any(decision.in_train for decision in decisions.values()):
            in_train.add(arc)
    pairs = [
        (arc, e)
        for arc, e in pairs
        if not _seen_together(arc.visits, visits[e], 0.0)
        and (not (arc in in_train and e.founded) or _interleaved(arc.visits, visits[e]))
    ]
    if not pairs:
        return {}
    log_odds, burnt = _weigh(engine, pairs, visits, {*missing}, in_train)
    rows_of = defaultdict(list)
    for row in np.argsort(-log_odds, kind="stable").tolist():
        rows_of[pairs[row][0]].append(row)

    found: dict[str, Recognition] = {}
    for arc in arcs:
        rows = [row for row in rows_of[arc] if pairs[row][1].object_id not in found]
        if not rows:
            continue
        probability, entry = float(softmax([0.0, *log_odds[rows]])[1]), pairs[rows[0]][1]
        if probability <= _SURE:
            continue
        # Reading the entry makes it a conflict if the object changes before we commit.
        if entry in proposals or transaction.get(tables.ENTRY, entry.object_id) is not None:
            fits = _fit_one_orbit(engine, arc, visits[entry])
            after_burn = bool(burnt[rows[0]] > _SURE)
            if fits or not _seen_together(arc.visits, visits[entry], _ONE_PASS_S):
                found[arc.object_id] = Recognition(entry.object_id, probability, after_burn, fits)
    return found


def all_visits(store: Store, object_ids: Sequence[str]) -> dict[str, tuple[Visit, ...]]:
    """Each object's visits, with those from before its filter was last started again."""
    histories = store.get_many(tables.HISTORY, object_ids)
    keys = [key for history in histories.values() for key in history.folded_ids]
    folded = {key: one.visit for key, one in store.get_many(tables.ATTRIBUTABLE, keys).items()}
    found = {}
    for name, history in histories.items():
        visits = [*(folded[key] for key in history.folded_ids if key in folded), *history.visits]
        found[name] = tuple(sorted(visits, key=lambda visit: visit.tt_s))
    return found


def _weigh(
    engine: Engine,
    pairs: Sequence[Pair],
    visits: dict[Entry, tuple[Visit, ...]],
    missing: set[Pair],
    in_train: set[Entry],
) -> tuple[Floats, Floats]:
    """For each pair, the log odds that it is one object, and the probability of a burn if so."""
    arcs, entries = zip(*pairs, strict=True)
    # An object that was seen during the arc cannot have burnt into it.
    in_turn = np.array([not _interleaved(arc.visits, visits[entry]) for arc, entry in pairs])
    tt_s = np.array([np.clip(e.tt_s, a.visits[0].tt_s, a.visits[-1].tt_s) for a, e in pairs])
    settings = engine.settings.correlation
    crowded = np.array([arc in in_train for arc in arcs])
    given = arcs, entries, tt_s, in_turn, crowded
    log_odds, burnt, log_other = compare(engine.filter, settings, *given)
    detectability = engine.catalogue.detectability()
    lost = [pair for pair in pairs if pair in missing]
    after_burn = dict(zip(lost, log_burn_densities(engine.filter, settings, lost), strict=True))
    for row, (arc, entry) in enumerate(pairs):
        if not visits[entry] and not entry.tracklet_count:  # the sensors may be unable to see it
            log_odds[row] += detectability.log_rate(entry, seen=False)
        if (arc, entry) in missing:
            large = after_burn[arc, entry] - log_other[row]
            burnt[row] = softmax([large, log_odds[row]]) @ [1.0, burnt[row]]
            log_odds[row] = np.logaddexp(log_odds[row], large)
        # Two objects this close would share passes. If they never did, each was missed at every
        # pass of the other, which counts for their being one.
        if not _seen_together(arc.visits, visits[entry], _ONE_PASS_S):
            ours, theirs = (min(len(v), _PASSES_COUNTED) for v in (arc.visits, visits[entry]))
            log_odds[row] -= _log_chance_missed(ours, theirs) + _log_chance_missed(theirs, ours)
    return log_odds, burnt


def _log_chance_missed(seen: int, missed: int) -> float:
    """That an object, once seen at so many passes, is missed at so many others.

    Its probability of detection has the Beta(2, 2) prior of `model.catalogue.chance_unseen`.
    """
    return float(betaln(2 + seen, 2 + missed) - betaln(2 + seen, 2))


def _seen_together(ours: Sequence[Visit], theirs: Sequence[Visit], within_s: float) -> bool:
    return any(_together(ours, theirs, within_s))


def _together(
    ours: Sequence[Visit], theirs: Sequence[Visit], within_s: float
) -> Iterator[tuple[Visit, Visit]]:
    """The pairs that one sensor took at once, or within so many seconds."""
    times = np.array([visit.tt_s for visit in theirs])
    for one in ours:
        for other in theirs[slice(*np.searchsorted(times, one.tt_s + _NEAR_S))]:
            near = one.sensor_id == other.sensor_id and abs(one.tt_s - other.tt_s) < within_s
            if near or simultaneous(one, other):
                yield one, other


def _interleaved(ours: Sequence[Visit], theirs: Sequence[Visit]) -> bool:
    return bool(theirs) and theirs[0].tt_s < ours[-1].tt_s and ours[0].tt_s < theirs[-1].tt_s


def _fit_one_orbit(engine: Engine, arc: Entry, theirs: Sequence[Visit]) -> bool:
    """Whether one orbit fits the arc and these visits, over the days that both cover.

    Over days, the errors of the dynamics could hide the distance between two neighbours. So if both
    were seen in the same passes, one of those must also fit by itself.
    """
    if not _interleaved(arc.visits, theirs):
        return True
    middle_tt_s = min(arc.visits[-1].tt_s, theirs[-1].tt_s)
    nearest = [
        visit
        for visits in (arc.visits, theirs)
        for visit in sorted(visits, key=lambda k: abs(k.tt_s - middle_tt_s))[:_VISITS_IN_JOINT_FIT]
    ]
    sets = [nearest, *list(_together(arc.visits, theirs, _ONE_PASS_S))[-_VISITS_IN_JOINT_FIT:]]
    groups = [
        list(engine.store.get_many(tables.ATTRIBUTABLE, [v.tracklet_id for v in own]).values())
        for own in sets
    ]
    assert arc.estimate is not None
    tt_s = np.full(len(groups), arc.tt_s)
    elements = analytic_elements(engine.propagator, [arc.estimate] * len(groups))
    fits = confirm(engine.propagator, engine.settings.linking, groups, tt_s, elements)
    whole, *passes = (
        fit is not None and len(fit.attributables) == len(group)
        for fit, group in zip(fits, groups, strict=True)
    )
    return whole and (not passes or any(passes))
