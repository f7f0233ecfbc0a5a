"""Deciding tracklets against the catalogue, with the open decisions that they bear on."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from msgspec.structs import replace

from skyledger.catalogue.diagnosis.findings import UNEXPLAINED_TRUST
from skyledger.catalogue.diagnosis.trust import sensor_trust
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.open_decisions import OpenDecisions
from skyledger.catalogue.records import decide, moved_by, raise_event, request_update
from skyledger.correlation.background import Tally, background, cells
from skyledger.correlation.correlator import Correlator
from skyledger.correlation.evidence import Evidence
from skyledger.correlation.prefilter.index import MOST_CANDIDATES, Passed
from skyledger.correlation.published_rules import FrameTest
from skyledger.correlation.settling import Settlement, settle
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Entry, Update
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
        tallies: dict[str, Tally] = {}

        fresh = self._evidence(transaction, list(candidates), earlier, tallies)
        # A tracklet with a known mistake in it is left uncorrelated, whatever it seems to fit.
        sound = {e: candidates[e.tracklet] for e in fresh if e.trust >= UNEXPLAINED_TRUST}
        correlator.weigh({e: [*sound[e].coasting, *_owed(e)] if e in sound else [] for e in fresh})
        for own, passed in sound.items():
            if len(passed.coasting) >= MOST_CANDIDATES:
                own.allow_for_unweighed(len(entries))
        correlator.weigh(
            correlator.after_burn({e: passed.after_burn for e, passed in sound.items()})
        )

        self.open.refresh()
        effort = 1.0 if not earlier else _REVIEW_EFFORT
        budget = int(effort * (_REOPENING[0] + _REOPENING[1] * len(fresh)))
        pairs, held = self.open.to_reopen(correlator.contenders(), correlator.evidence, budget)
        unread = [key for key in pairs if key not in correlator.evidence]
        tracklets = list(engine.store.get_many(tables.ATTRIBUTABLE, unread).values())
        reopened = fresh + self._evidence(transaction, tracklets, self.open.rows, tallies)
        correlator.weigh(
            {
                e: [*pairs[key], *_owed(e)]
                for e in reopened
                if (key := e.tracklet.tracklet_id) in pairs
            }
        )

        fetch = partial(engine.store.get_many, tables.TRACKLET)
        frames = FrameTest(fetch, sensors, engine.calibrations(), settings)
        beliefs = correlator.solve(frames, int(effort * (_GROWTH[0] + _GROWTH[1] * len(fresh))))
        evidence = correlator.evidence
        decisions, settlements = settle(
            [own for key, own in evidence.items() if key not in held],
            beliefs,
            entries,
            settings.settled_probability,
        )
        repaired = sum(o.track.repaired for e in evidence.values() for o in e.live)
        transaction.count("covariance_repairs", repaired)
        news = _publish(transaction, decisions, evidence)
        _request_updates(transaction, news, evidence, settlements, correlator.entries)
        _tally(transaction, news, evidence, tallies)
        return news

    def _evidence(
        self,
        transaction: Transaction,
        tracklets: Sequence[Attributable],
        earlier: Mapping[str, Association],
        tallies: dict[str, Tally],
    ) -> list[Evidence]:
        """Each tracklet's priors and old weights. The tallies that this reads join `tallies`."""
        catalogue, stated = (
            self._engine.catalogue,
            self._engine.settings.correlation.unknown_objects,
        )
        places = [cells(tracklet) for tracklet in tracklets]
        unread = {name for names in places for name in names} - tallies.keys()
        tallies |= self._engine.store.get_many(TALLY, list(unread))
        trust = sensor_trust(transaction, (tracklet.tracklet_id for tracklet in tracklets))
        made = []
        for tracklet, names in zip(tracklets, places, strict=True):
            own = [tallies.get(name) or Tally(tracklet.tt_s) for name in names]
            prior = background(own, tracklet.tt_s, len(catalogue.entries), stated)
            label, old = tracklet.claimed_object_id, earlier.get(tracklet.tracklet_id)
            claimed_id = catalogue.resolve(label) if label else None
            evidence = Evidence(tracklet, prior, claimed_id, old, cells=names)
            evidence.trust = trust.get(tracklet.tracklet_id, 1.0)
            if old and old.weights:
                weights, evidence.unlisted = old.weights.by_object, old.weights.unlisted
                evidence.kept = {n: pair for n, pair in weights.items() if n in catalogue.entries}
            made.append(evidence)
        return made


def _owed(evidence: Evidence) -> list[str]:
    """The objects that must be weighed since no old weight stands for them."""
    if evidence.old and evidence.old.weights:
        return []
    contenders = [c.object_id for c in evidence.old.contenders] if evidence.old else []
    return [*contenders, evidence.claimed_id] if evidence.claimed_id else contenders


def _publish(
    transaction: Transaction, decisions: Sequence[Association], evidence: Mapping[str, Evidence]
) -> list[Association]:
    """Publish the decisions that are news, and return them.

    Only those are guarded, or workers would conflict over every open decision that both had read.
    """
    news = [d for d in decisions if _is_news(d, evidence[d.tracklet_id].old)]
    current = transaction.get_many(tables.ASSOCIATION, (d.tracklet_id for d in news))
    published = []
    for decision in news:
        own, old = evidence[decision.tracklet_id], current.get(decision.tracklet_id)
        expected = own.old.revision if own.old else None
        if (old.revision if old and not old.pending else None) != expected:
            continue  # someone has decided it since
        if old is not None:
            decision = replace(
                decision, reason="decided again" if old.pending else "later evidence"
            )
        claimed = own.claimed_id if own.trust == 1 else None
        if claimed and _disputes(decision, claimed) and not (old and old.dispute_id):
            decision = replace(decision, dispute_id=_report_dispute(transaction, decision, claimed))
        decide(transaction, decision)
        if own.trust < UNEXPLAINED_TRUST:
            transaction.unindex(tables.AWAITING_LINKING, decision.tracklet_id)
        published.append(decision)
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
    news: Sequence[Association],
    evidence: Mapping[str, Evidence],
    settlements: Mapping[str, Settlement],
    weighed: Mapping[str, Entry],
) -> None:
    """Call on promotion for each object whose orbit the news bears on, or bore on before."""
    touched: defaultdict[str, list[Association]] = defaultdict(list)
    for decision in news:
        old = evidence[decision.tracklet_id].old
        for object_id in {*moved_by(decision), *(moved_by(old) if old else ())}:
            touched[object_id].append(decision)
    for object_id, decisions in sorted(touched.items()):
        settlement = settlements.get(object_id) or Settlement()
        change = Update(
            object_id=object_id,
            tracklet_ids=tuple(decision.tracklet_id for decision in decisions),
            base_revision=weighed[object_id].revision if object_id in weighed else -1,
            steps=settlement.steps,
            identity_probability=settlement.unswapped_probability,
            impostor_odds=settlement.impostor_odds,
        )
        request_update(transaction, change, decisions[0].tt_s)


def _tally(
    transaction: Transaction,
    news: Sequence[Association],
    evidence: Mapping[str, Evidence],
    tallies: dict[str, Tally],
) -> None:
    """Count each tracklet as unknown by its probability, in place of what it counted before."""
    touched = set[str]()
    for decision in news:
        own = evidence[decision.tracklet_id]
        if own.trust < 1:
            continue
        unknown = _unknown(decision) - (_unknown(own.old) if own.old else 0.0)
        touched.update(own.cells)
        for name in own.cells:
            before = tallies.get(name) or Tally(decision.tt_s)
            tallies[name] = before.plus(decision.tt_s, unknown, own.old is None)
    for name in touched:
        transaction.put(TALLY, name, tallies[name])


def _unknown(decision: Association) -> float:
    return 1.0 - sum(candidate.probability for candidate in decision.candidates)
