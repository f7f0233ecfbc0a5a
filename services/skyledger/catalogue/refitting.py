"""Running the filter again over whatever changed in each object's list of tracklets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from skyledger.catalogue.engine import Engine
from skyledger.catalogue.records import decide, moved_by, take_back
from skyledger.estimation.filter import update
from skyledger.estimation.filter.multiple_model import Known
from skyledger.model.attributable import Attributable
from skyledger.model.budgets import note_exhausted
from skyledger.model.catalogue import Entry, History, Step, Visit
from skyledger.model.decisions import Association
from skyledger.model.orbit import Estimate
from skyledger.store import tables
from skyledger.store.tables import step_key
from skyledger.store.transaction import Transaction

_VISITS_IN_ENTRY = 6
_IMPOSSIBLE_DISTANCE_SQUARED = 100.0  # ten sigmas: far beyond the gate that let the tracklet in
_CLEARED_DOUBT = 3e-4  # of an identity; less is not worth a revision
_MOST_SHARED = 24  # the budget of ambiguous tracklets that move one orbit: the latest
_VISITS_RAISED = 500  # the budget for revising one object's decisions


@dataclass(eq=False)
class Draft:
    """An object while it is being changed."""

    entry: Entry
    history: History
    touched: set[str] = field(default_factory=set)
    """Tracklets whose decisions may have changed."""
    offered: tuple[Step, ...] = ()
    """What association computed from the entry as it stands."""
    redo: bool = False
    """Whether the filter must start from the anchor."""
    changed: bool = False

    @property
    def first_tt_s(self) -> float:
        """When its first tracklet was taken; infinite if it has none."""
        if self.history.visits:
            return self.history.visits[0].tt_s
        return self.entry.tt_s if self.touched else np.inf


@dataclass(eq=False)
class _Chain:
    """The filter's progress through one object's tracklets."""

    draft: Draft
    visits: list[Visit]
    to_do: list[Visit]
    estimate: Estimate | None

    @property
    def known(self) -> Known:
        return self.estimate or replace(self.draft.entry, estimate=None).at(self.to_do[0].tt_s)


def refit(engine: Engine, transaction: Transaction, drafts: Sequence[Draft]) -> None:
    """Update each draft's entry and history, and write the steps."""
    touched = sorted({key for draft in drafts for key in draft.touched})
    decisions = transaction.get_many(tables.ASSOCIATION, touched)
    attributables = transaction.get_many(tables.ATTRIBUTABLE, touched)
    chains = []
    for draft in drafts:
        wanted = _wanted_visits(draft, decisions, attributables, transaction)
        shared = _shared(draft, decisions)
        old = draft.history.visits
        same = 0
        while same < min(len(old), len(wanted)) and old[same] is wanted[same] and not draft.redo:
            same += 1
        if same == len(old) == len(wanted) and shared == draft.history.shared and not draft.redo:
            continue
        draft.history, draft.changed = replace(draft.history, shared=shared), True
        chains.append(_Chain(draft, wanted[:same], wanted[same:], None))
    _rewind(chains, transaction)
    _run(engine, chains, transaction)
    for chain in chains:
        draft = chain.draft
        draft.history = replace(draft.history, visits=tuple(chain.visits))
        identity_before = draft.entry.identity_probability
        draft.entry = replace(
            draft.entry,
            estimate=chain.estimate,
            tracklet_count=draft.history.forgotten_count + len(chain.visits),
            visits=tuple(chain.visits[-_VISITS_IN_ENTRY:]),
        )
        if identity_before < 1:
            _raise_probabilities(transaction, draft, identity_before)
    _weigh_in_shared(engine, [chain.draft for chain in chains], transaction)


def _wanted_visits(
    draft: Draft,
    decisions: Mapping[str, Association],
    attributables: Mapping[str, Attributable],
    transaction: Transaction,
) -> list[Visit]:
    """The object's firm tracklets, in order. An unchanged one keeps its `Visit` instance."""
    visits = {visit.tracklet_id: visit for visit in draft.history.visits}
    own = []
    for key in sorted(draft.touched & attributables.keys() & decisions.keys()):
        if decisions[key].firm and decisions[key].object_id == draft.entry.object_id:
            own.append(attributables[key])
        else:
            visits.pop(key, None)
    for new in own:
        if new.tracklet_id in visits:
            continue
        decision = decisions[new.tracklet_id]
        if decision.outcome != "amended" and any(map(new.overlaps, visits.values())):
            # Two workers each saw one tracklet of the field.
            take_back(transaction, decision, f"{draft.entry.object_id} made another at that time")
        else:
            visits[new.tracklet_id] = new.visit
    return sorted(visits.values(), key=lambda visit: (visit.tt_s, visit.tracklet_id))


def _shared(draft: Draft, decisions: Mapping[str, Association]) -> dict[str, float]:
    shared = {key: p for key, p in draft.history.shared.items() if key not in draft.touched}
    for key in sorted(draft.touched & decisions.keys()):
        decision, own = decisions[key], draft.entry.object_id
        if not decision.firm and own in moved_by(decision):
            shared[key] = next(c.probability for c in decision.candidates if c.object_id == own)
    return shared


def _raise_probabilities(transaction: Transaction, draft: Draft, identity_before: float) -> None:
    """Pass an identity that has become surer on to the decisions that it held down.

    To keep revisions few, that is done only when the doubt falls past a power of √10.
    """
    identity = draft.entry.identity_probability
    before, after = (
        math.floor(-2 * math.log10(max(1 - p, _CLEARED_DOUBT))) for p in (identity_before, identity)
    )
    if after <= before:
        return
    keys = [visit.tracklet_id for visit in draft.history.visits[-_VISITS_RAISED:]]
    note_exhausted("raised_decisions", len(draft.history.visits) - len(keys))
    for old in transaction.get_many(tables.ASSOCIATION, keys).values():
        if old.object_id == draft.entry.object_id and old.identity_probability < identity:
            probability = min(old.probability / old.identity_probability, 1.0) * identity
            new = replace(old, probability=probability, identity_probability=identity)
            decide(transaction, replace(new, reason="later tracklets confirmed the object"))


def _rewind(chains: Sequence[_Chain], transaction: Transaction) -> None:
    """Find the estimate from which each chain goes on, and drop the steps after it."""
    checkpoints = {
        chain: step_key(chain.draft.entry.object_id, chain.visits[-1].tracklet_id)
        for chain in chains
        if 0 < len(chain.visits) < len(chain.draft.history.visits)
    }
    steps = transaction.get_many(tables.STEP, checkpoints.values())
    for chain in chains:
        draft = chain.draft
        undone = draft.history.visits[len(chain.visits) :]
        for visit in undone:
            transaction.delete(tables.STEP, step_key(draft.entry.object_id, visit.tracklet_id))
        if chain in checkpoints:
            chain.estimate = steps[checkpoints[chain]].estimate
        else:
            chain.estimate = draft.entry.estimate if chain.visits else draft.history.anchor
        for step in () if undone or draft.redo else draft.offered:
            if not chain.to_do or chain.to_do[0].tracklet_id != step.tracklet_id:
                break
            _take(chain, step, transaction)


def _run(engine: Engine, chains: Sequence[_Chain], transaction: Transaction) -> None:
    """One tracklet of every chain at a time, so that the propagator's lanes stay full."""
    needed = [visit.tracklet_id for chain in chains for visit in chain.to_do]
    attributables = transaction.get_many(tables.ATTRIBUTABLE, needed)
    orbit_filter = engine.filter
    while chains := [chain for chain in chains if chain.to_do]:
        tracklets = [attributables[chain.to_do[0].tracklet_id] for chain in chains]
        updates = orbit_filter.step([chain.known for chain in chains], tracklets)
        for row, chain in enumerate(chains):
            object_id, statistics = chain.draft.entry.object_id, updates.statistics[row]
            solved = np.isfinite(statistics[update.LOG_RATIO])
            if solved and statistics[update.DISTANCE_SQUARED] < _IMPOSSIBLE_DISTANCE_SQUARED:
                _take(chain, updates.step(row, object_id), transaction)
                continue
            decision = transaction.get(tables.ASSOCIATION, chain.to_do.pop(0).tracklet_id)
            if decision and decision.object_id == object_id and decision.outcome != "amended":
                take_back(transaction, decision, f"it no longer fits the orbit of {object_id}")


def _take(chain: _Chain, step: Step, transaction: Transaction) -> None:
    misfit = max(step.distance_squared, 0.0) / step.degrees_of_freedom
    visit = replace(chain.to_do.pop(0), misfit=misfit, burn_probability=step.burn_probability)
    chain.visits.append(visit)
    chain.estimate = step.estimate
    transaction.put(tables.STEP, step_key(step.object_id, step.tracklet_id), step)


def _weigh_in_shared(engine: Engine, drafts: Sequence[Draft], transaction: Transaction) -> None:
    """Set each entry's tentative estimate from the ambiguous tracklets since its last firm one."""
    keys = [key for draft in drafts for key in draft.history.shared]
    attributables = transaction.get_many(tables.ATTRIBUTABLE, keys)
    queues = {}
    for draft in drafts:
        draft.entry = replace(draft.entry, tentative=None)
        since_tt_s = draft.history.visits[-1].tt_s if draft.history.visits else -np.inf
        known = [attributables[key] for key in draft.history.shared if key in attributables]
        if later := [tracklet for tracklet in known if tracklet.tt_s > since_tt_s]:
            queues[draft] = sorted(later, key=lambda t: (t.tt_s, t.tracklet_id))[-_MOST_SHARED:]
            note_exhausted("shared_tracklets", len(later) - _MOST_SHARED)
    while queues:
        fields = {d: [t for t in queue if t.overlaps(queue[0])] for d, queue in queues.items()}
        pairs = [(draft, tracklet) for draft, rivals in fields.items() for tracklet in rivals]
        updates = engine.filter.step(
            [draft.entry.tentative or draft.entry.at(t.tt_s) for draft, t in pairs],
            [t for _, t in pairs],
        )
        rows = iter(range(len(pairs)))
        for draft, rivals in fields.items():
            weights = {next(rows): draft.history.shared[t.tracklet_id] for t in rivals}
            if estimate := updates.weighted(weights):
                draft.entry = replace(draft.entry, tentative=estimate)
        queues = {
            d: rest for d, q in queues.items() if (rest := [t for t in q if t not in fields[d]])
        }
