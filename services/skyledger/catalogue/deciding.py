"""Deciding tracklets against the catalogue, with the open decisions that they bear on."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from msgspec.structs import replace

from skyledger.catalogue.diagnosis.findings import UNEXPLAINED_TRUST
from skyledger.catalogue.diagnosis.trust import sensor_trust
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.open_decisions import OpenDecisions
from skyledger.catalogue.records import decide, moved_by, raise_event, request_update
from skyledger.correlation.associations import associations
from skyledger.correlation.background import Tallies, Tally, cell_names
from skyledger.correlation.beliefs import Beliefs
from skyledger.correlation.correlator import Correlator
from skyledger.correlation.evidence import Evidence, Priors
from skyledger.correlation.pairs import KEPT
from skyledger.correlation.prefilter.index import MOST_CANDIDATES, Passed
from skyledger.correlation.published_rules import FrameTest
from skyledger.correlation.settling import Settlement, firm_steps, settle
from skyledger.estimation.filter import update
from skyledger.model.arrays import Bools
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Update
from skyledger.model.decisions import Association
from skyledger.store import tables
from skyledger.store.tables import Table
from skyledger.store.transaction import Transaction

TALLY = Table("tallies", Tally)
"""By cell, as in `correlation.background`. Not guarded: a count lost to a race does no harm."""

# Budgets, in updates of the filter: a batch's allowance, and one more for each of its tracklets.
_REOPENING = 300, 12
_GROWTH = 1000, 24
_REVIEW_EFFORT = 0.1  # of those, for tracklets that have had their first decision

_NOTABLE_CHANGE = 0.02  # of a probability; less is not worth a revision
_UNDISPUTED = 0.05  # a claim with more probability than this is not disputed


class Decider:
    def __init__(self, engine: Engine) -> None:
        self.open = OpenDecisions(engine.unsettled)
        self._engine = engine

    def decide(
        self,
        transaction: Transaction,
        candidates: Mapping[Attributable, Passed],
        earlier: Mapping[str, Association],
    ) -> list[Association]:
        """Decide these tracklets, some of which may have an earlier decision. Return the news."""
        engine, settings = self._engine, self._engine.settings.correlation
        sensors, detectability = engine.sensors(), engine.catalogue.detectability()
        entries = engine.catalogue.entries
        correlator = Correlator(engine.filter, settings, entries, sensors, detectability)
        evidence, tallies = correlator.evidence, Tallies(partial(engine.store.get_many, TALLY))

        evidence.include(self._priors(transaction, list(candidates), earlier, tallies))
        # A tracklet with a known mistake in it is left uncorrelated, whatever it seems to fit.
        trusted = (evidence.trust >= UNEXPLAINED_TRUST).tolist()
        sound = {n: passed for n, passed in enumerate(candidates.values()) if trusted[n]}
        correlator.weigh({n: [*own.coasting, *_owed(evidence, n)] for n, own in sound.items()})
        if crowded := [n for n, passed in sound.items() if len(passed.coasting) >= MOST_CANDIDATES]:
            evidence.allow_for_unweighed(crowded)
        after_burn = {n: passed.after_burn for n, passed in sound.items() if passed.after_burn}
        correlator.weigh(correlator.after_burn(after_burn))

        effort = 1.0 if not earlier else _REVIEW_EFFORT
        reopening, growth = (
            int(effort * (a + b * len(candidates))) for a, b in (_REOPENING, _GROWTH)
        )
        deciding = self._reopen(transaction, correlator, tallies, reopening)

        fetch = partial(engine.store.get_many, tables.TRACKLET)
        beliefs = correlator.solve(
            FrameTest(fetch, sensors, engine.calibrations(), settings), growth
        )
        settlement = settle(evidence, beliefs, deciding, settings.settled_probability)
        repairs = evidence.pairs.statistics[evidence.live, update.REPAIRS]
        transaction.count("covariance_repairs", int(np.count_nonzero(repairs > 0)))
        news = _publish(
            transaction, associations(evidence, beliefs, settlement, deciding), evidence
        )
        _request_updates(transaction, news, evidence, beliefs, settlement)
        _tally(transaction, news, evidence, tallies)
        return list(news.values())

    def _reopen(
        self, transaction: Transaction, correlator: Correlator, tallies: Tallies, budget: int
    ) -> Bools:
        """Weigh again the open decisions that the batch bears on. Say which tracklets to decide."""
        evidence, numbers = correlator.evidence, correlator.evidence.numbers
        self.open.refresh()
        pairs, held = self.open.to_reopen(correlator.contenders(), numbers, budget)
        unread = [key for key in pairs if key not in numbers]
        if tracklets := list(self._engine.store.get_many(tables.ATTRIBUTABLE, unread).values()):
            evidence.include(self._priors(transaction, tracklets, self.open.rows, tallies))
        reopened = sorted((numbers[key], own) for key, own in pairs.items() if key in numbers)
        correlator.weigh({n: [*own, *_owed(evidence, n)] for n, own in reopened})
        return np.array([key not in held for key in numbers], np.bool_)

    def _priors(
        self,
        transaction: Transaction,
        tracklets: Sequence[Attributable],
        earlier: Mapping[str, Association],
        tallies: Tallies,
    ) -> Priors:
        catalogue, settings = self._engine.catalogue, self._engine.settings.correlation
        keys = [tracklet.tracklet_id for tracklet in tracklets]
        labels = [tracklet.claimed_object_id for tracklet in tracklets]
        trust = sensor_trust(transaction, keys)
        return Priors(
            tracklets,
            [earlier.get(key) for key in keys],
            [catalogue.resolve(label) if label else None for label in labels],
            np.array([trust.get(key, 1.0) for key in keys]),
            tallies.background(
                tallies.rows(cell_names(tracklets)).reshape(-1, 3),
                np.array([tracklet.tt_s for tracklet in tracklets]),
                len(catalogue.entries),
                settings.unknown_objects,
            ),
        )


def _owed(evidence: Evidence, number: int) -> list[str]:
    """The objects that must be weighed for a tracklet since no old weight stands for them."""
    old, claimed_id = evidence.old[number], evidence.claimed_ids[number]
    if old and old.weights:
        return []
    contenders = [c.object_id for c in old.contenders] if old else []
    return [*contenders, claimed_id] if claimed_id else contenders


def _publish(
    transaction: Transaction, decisions: Mapping[int, Association], evidence: Evidence
) -> dict[int, Association]:
    """Publish the decisions that are news, and return them as they are stored.

    Only those are guarded, or workers would conflict over every open decision that both had read.
    """
    news = {n: new for n, new in decisions.items() if _is_news(new, evidence.old[n])}
    current = transaction.get_many(tables.ASSOCIATION, [d.tracklet_id for d in news.values()])
    published, trust = {}, evidence.trust.tolist()
    for number, decision in news.items():
        read, old = evidence.old[number], current.get(decision.tracklet_id)
        expected = read.revision if read else None
        if (old.revision if old and not old.pending else None) != expected:
            continue  # someone has decided it since
        if old is not None:
            decision = replace(
                decision, reason="decided again" if old.pending else "later evidence"
            )
        claimed = evidence.claimed_ids[number] if trust[number] == 1 else None
        if claimed and _disputes(decision, claimed) and not (old and old.dispute_id):
            decision = replace(decision, dispute_id=_report_dispute(transaction, decision, claimed))
        published[number] = decide(transaction, decision)
        if trust[number] < UNEXPLAINED_TRUST:
            transaction.unindex(tables.AWAITING_LINKING, decision.tracklet_id)
    return published


def _is_news(decision: Association, old: Association | None) -> bool:
    if old is None:
        return True
    doubts = 1 - decision.probability, 1 - old.probability
    return (
        (decision.object_id, decision.outcome) != (old.object_id, old.outcome)
        or decision.unsettled != old.unsettled
        or abs(doubts[0] - doubts[1]) > min(_NOTABLE_CHANGE, max(0.2 * max(doubts), 1e-3))
        or {*moved_by(decision)} != {*moved_by(old)}
    )


def _disputes(decision: Association, claimed: str) -> bool:
    return decision.object_id != claimed and not any(
        c.object_id == claimed and c.probability > _UNDISPUTED for c in decision.candidates
    )


def _report_dispute(transaction: Transaction, decision: Association, claimed: str) -> str:
    ours = decision.object_id or "no catalogued object"
    return raise_event(
        transaction,
        "claim_disputed",
        decision.tt_s,
        claimed,
        f"{decision.sensor_id} gave tracklet {decision.tracklet_id} to {claimed}; it fits {ours}",
        sensor_id=decision.sensor_id,
        tracklet_id=decision.tracklet_id,
        our_object_id=decision.object_id,
    )


def _request_updates(
    transaction: Transaction,
    news: Mapping[int, Association],
    evidence: Evidence,
    beliefs: Beliefs,
    settlement: Settlement,
) -> None:
    """Call on promotion for each object whose orbit the news bears on, or bore on before."""
    touched: defaultdict[str, list[Association]] = defaultdict(list)
    for number, decision in news.items():
        old = evidence.old[number]
        for object_id in {*moved_by(decision), *moved_by(old)} if old else moved_by(decision):
            touched[object_id].append(decision)
    weighed = set(evidence.pairs.object[evidence.pairs.status != KEPT].tolist())
    steps = firm_steps(evidence, beliefs, settlement)
    unswapped, impostor_odds = settlement.unswapped_probability, settlement.impostor_odds
    for object_id in sorted(touched):
        decisions, own = touched[object_id], evidence.object_numbers.get(object_id, -1)
        keys = tuple([decision.tracklet_id for decision in decisions])
        if own in weighed:
            change = Update(
                object_id=object_id,
                tracklet_ids=keys,
                base_revision=evidence.entries[own].revision,
                steps=steps.get(own, ()),
                identity_probability=unswapped.item(own),
                impostor_odds=impostor_odds.item(own),
            )
        else:
            change = Update(object_id=object_id, tracklet_ids=keys)
        request_update(transaction, change, decisions[0].tt_s, decisions)


def _tally(
    transaction: Transaction, news: Mapping[int, Association], evidence: Evidence, tallies: Tallies
) -> None:
    """Count each tracklet as unknown by its probability, in place of what it counted before."""
    trusted = (evidence.trust == 1).tolist()
    numbers, counts = [number for number in news if trusted[number]], list[float]()
    for number in numbers:
        new, old = news[number], evidence.old[number]
        counts += new.tt_s, _unknown(new) - (_unknown(old) if old else 0.0), 0.0 if old else 1.0
    cells = evidence.background.cells[numbers]
    for name, tally in tallies.count(cells, np.reshape(counts, (-1, 3))).items():
        transaction.put(TALLY, name, tally)


def _unknown(decision: Association) -> float:
    unknown = 1.0
    for candidate in decision.candidates:
        unknown -= candidate.probability
    return unknown
