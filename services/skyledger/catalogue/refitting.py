"""Running the filter again over whatever changed in each object's list of tracklets."""

import math
from bisect import insort
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter, is_

import numpy as np
from msgspec.structs import replace

from skyledger.catalogue.engine import Engine
from skyledger.catalogue.records import decide, moved_by, take_back
from skyledger.estimation.filter import update
from skyledger.estimation.filter.multiple_model import Known, Posteriors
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
_IN_ORDER = attrgetter("tt_s", "tracklet_id")


@dataclass(eq=False, slots=True)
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


@dataclass(eq=False, slots=True)
class _Chain:
    """The filter's progress through one object's firm tracklets, and then its ambiguous ones."""

    draft: Draft
    shared: dict[str, float]
    visits: list[Visit]
    to_do: list[Visit]
    estimate: Estimate | None = None
    ambiguous: list[Attributable] | None = None
    """Those still to be weighed in; None until the firm ones are done."""
    tentative: Estimate | None = None

    def known_at(self, tt_s: float) -> Known:
        return self.tentative or self.estimate or replace(self.draft.entry, estimate=None).at(tt_s)


def refit(engine: Engine, transaction: Transaction, drafts: Sequence[Draft]) -> None:
    """Update each draft's entry and history, and write the steps."""
    touched = sorted({key for draft in drafts for key in draft.touched})
    decisions = transaction.get_many(tables.ASSOCIATION, touched)
    attributables = transaction.get_many(tables.ATTRIBUTABLE, touched)
    chains = [c for d in drafts if (c := _chain_of(d, decisions, attributables, transaction))]
    _rewind(chains, transaction)
    _run(engine, [chain for chain in chains if chain.to_do or chain.shared], transaction)
    for chain in chains:
        draft, visits = chain.draft, tuple(chain.visits)
        identity_before = draft.entry.identity_probability
        draft.history, draft.changed = (
            replace(draft.history, visits=visits, shared=chain.shared),
            True,
        )
        draft.entry = replace(
            draft.entry,
            estimate=chain.estimate,
            tentative=chain.tentative,
            tracklet_count=draft.history.forgotten_count + len(visits),
            visits=visits[-_VISITS_IN_ENTRY:],
        )
        if identity_before < 1:
            _raise_probabilities(transaction, draft, identity_before)


def _chain_of(
    draft: Draft,
    decisions: Mapping[str, Association],
    attributables: Mapping[str, Attributable],
    transaction: Transaction,
) -> _Chain | None:
    """What the decisions on its touched tracklets leave to do for an object; None if nothing."""
    history, object_id = draft.history, draft.entry.object_id
    visits, shared = list(history.visits), dict(history.shared)
    held = draft.touched.intersection([visit.tracklet_id for visit in visits]) if visits else ()
    gained = []
    for key in sorted(draft.touched):
        shared.pop(key, None)
        if (decision := decisions.get(key)) is None:
            continue
        if decision.firm and decision.object_id == object_id:
            if key in attributables and key not in held:
                gained.append(decision)
            continue
        if key in held and key in attributables:
            visits = [visit for visit in visits if visit.tracklet_id != key]
        if not decision.firm and object_id in moved_by(decision):
            shared[key] = next(
                c.probability for c in decision.candidates if c.object_id == object_id
            )
    for decision in gained:
        new = attributables[decision.tracklet_id]
        if decision.outcome != "amended" and _overlaps_any(new, visits):
            # Two workers each saw one tracklet of the field.
            take_back(transaction, decision, f"{object_id} made another at that time")
        else:
            insort(visits, new.visit, key=_IN_ORDER)
    if draft.redo:
        return _Chain(draft, shared, [], visits)
    same = [*map(is_, history.visits, visits), False].index(False)
    if same == len(history.visits) == len(visits) and shared == history.shared:
        return None
    return _Chain(draft, shared, visits[:same], visits[same:])


def _overlaps_any(new: Attributable, visits: Sequence[Visit]) -> bool:
    start_tt_s = new.start_tt_s
    return any(map(new.overlaps, [visit for visit in visits if visit.end_tt_s >= start_tt_s]))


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
    """The next tracklets of every chain in one call, so that the propagator's lanes stay full."""
    needed = [visit.tracklet_id for chain in chains for visit in chain.to_do]
    needed += [key for chain in chains for key in chain.shared]
    attributables = transaction.get_many(tables.ATTRIBUTABLE, needed)
    orbit_filter = engine.filter
    while True:
        firm = [chain for chain in chains if chain.to_do]
        fields = {c: own for c in chains if not c.to_do and (own := _next_field(c, attributables))}
        if not (chains := [*firm, *fields]):
            return
        known = [chain.known_at(chain.to_do[0].tt_s) for chain in firm]
        known += [chain.known_at(t.tt_s) for chain, rivals in fields.items() for t in rivals]
        tracklets = [attributables[chain.to_do[0].tracklet_id] for chain in firm]
        tracklets += [tracklet for rivals in fields.values() for tracklet in rivals]
        updates = orbit_filter.step(known, tracklets)
        _take_those_that_fit(firm, updates, transaction)
        rows = iter(range(len(firm), len(tracklets)))
        for chain, rivals in fields.items():
            weights = {next(rows): chain.shared[tracklet.tracklet_id] for tracklet in rivals}
            chain.tentative = updates.weighted(weights) or chain.tentative


def _next_field(chain: _Chain, attributables: Mapping[str, Attributable]) -> list[Attributable]:
    """Take the next ambiguous tracklet since the last firm one, and its rivals in the field."""
    if chain.ambiguous is None:
        since_tt_s = chain.visits[-1].tt_s if chain.visits else -np.inf
        shared = [attributables[key] for key in chain.shared if key in attributables]
        later = sorted(
            [tracklet for tracklet in shared if tracklet.tt_s > since_tt_s], key=_IN_ORDER
        )
        note_exhausted("shared_tracklets", len(later) - _MOST_SHARED)
        chain.ambiguous = later[-_MOST_SHARED:]
    rivals = [tracklet for tracklet in chain.ambiguous if tracklet.overlaps(chain.ambiguous[0])]
    chain.ambiguous = [tracklet for tracklet in chain.ambiguous if tracklet not in rivals]
    return rivals


def _take_those_that_fit(
    chains: Sequence[_Chain], updates: Posteriors, transaction: Transaction
) -> None:
    """The first rows are the chains' next firm tracklets."""
    fits = np.isfinite(updates.statistics[:, update.LOG_RATIO])
    fits &= updates.statistics[:, update.DISTANCE_SQUARED] < _IMPOSSIBLE_DISTANCE_SQUARED
    for row, chain in enumerate(chains):
        object_id = chain.draft.entry.object_id
        if fits[row]:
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
