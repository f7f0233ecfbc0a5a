"""From probabilities to decisions: which object gets each tracklet, and whether that is firm."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field

from msgspec.structs import replace

from skyledger.correlation.correlator import Beliefs
from skyledger.correlation.evidence import Evidence
from skyledger.correlation.tracks import Track
from skyledger.estimation.filter.habits import is_unlisted_satellite
from skyledger.estimation.filter.modes import chance_outdated
from skyledger.model.catalogue import Entry, Step
from skyledger.model.decisions import Association, OpenWeights, Outcome

_OPEN_VISITS = 4  # an object's oldest ambiguous tracklets are made firm when it has more than this
_REPLACED = 0.15  # of objects that have left their element set, the share with another in its place
_LIKELY = 0.9  # and sooner, if they are this likely and no rival is a known object
_KEPT_IN_TRAIN = 0.9  # but never, for an unlisted satellite, if they are less likely than this


@dataclass
class Settlement:
    """What a batch does to one object."""

    firm: list[Evidence] = field(default_factory=list)
    steps: tuple[Step, ...] = ()
    """The filter's updates for the firm tracklets, if they are at hand."""
    unswapped_probability: float = 1.0
    impostor_odds: float = 0.0
    """As in `Entry`. They carry the doubt of tracklets that were made firm while ambiguous."""
    in_train: bool = False
    """As in `Association`."""


def settle(
    tracklets: Iterable[Evidence],
    beliefs: Beliefs,
    entries: Mapping[str, Entry],
    settled_probability: float,
) -> tuple[list[Association], dict[str, Settlement]]:
    """A decision for each tracklet, and what follows for the objects that were given any."""
    tracklets = list(tracklets)
    given = _choose(tracklets, beliefs)
    chosen, settlements = {}, {}
    contenders = {name for objects in beliefs.of_object.values() for name in objects}
    unlisted = {name for name in contenders if is_unlisted_satellite(entries[name])}
    for object_id, own in given.items():
        chosen.update(dict.fromkeys(own, object_id))
        weighed = sorted(
            (e for e in own if object_id in e.options and e.trust == 1),
            key=lambda e: e.tracklet.tt_s,
        )
        settlements[object_id] = _settle(
            entries[object_id], weighed, beliefs, settled_probability, unlisted
        )
    decisions = []
    for evidence in tracklets:
        object_id = chosen.get(evidence, "")
        entry, settlement = entries.get(object_id), settlements.get(object_id)
        decisions.append(_decision(evidence, beliefs, entry, settlement or Settlement()))
    return decisions, settlements


def _choose(tracklets: Sequence[Evidence], beliefs: Beliefs) -> dict[str, list[Evidence]]:
    """Give each tracklet to its likeliest origin, without putting one object twice into a field."""
    pairs = []
    for evidence in tracklets:
        objects = beliefs.of_object[evidence]
        unknown = 1.0 - sum(objects.values())
        pairs += [(p, name, evidence) for name, p in objects.items() if p > unknown]
    given: defaultdict[str, list[Evidence]] = defaultdict(list)
    placed = set()
    for _, name, evidence in sorted(pairs, key=lambda pair: -pair[0]):
        theirs = (other.tracklet for other in given.get(name, ()))
        if evidence not in placed and not any(map(evidence.tracklet.overlaps, theirs)):
            placed.add(evidence)
            given[name].append(evidence)
    return given


def _settle(
    entry: Entry, own: Sequence[Evidence], beliefs: Beliefs, settled: float, unlisted: Set[str]
) -> Settlement:
    """Count in full the sure tracklets, and those that waiting will not clear.

    A tracklet that is a surprise waits for the next, in case the object is still on its old orbit.
    """
    name = entry.object_id
    chance = {evidence: beliefs.of_object[evidence][name] for evidence in own}
    ambiguous = [evidence for evidence in own if chance[evidence] < settled]
    if len(own) == 1 and own[0].options[name].track.is_surprise():
        ambiguous = [*own]
    left_open = ambiguous
    if len(ambiguous) > 1 and not any(
        probability > 1 - settled
        for evidence in ambiguous
        for rival, probability in beliefs.of_object[evidence].items()
        if rival != name
    ):
        left_open = [evidence for evidence in ambiguous if chance[evidence] < _LIKELY]
    in_train = _may_be_swapped(entry, {e: beliefs.of_object[e] for e in ambiguous}, unlisted)
    left_open = ambiguous if in_train else left_open[-_OPEN_VISITS:]
    firm = [evidence for evidence in own if evidence not in left_open]
    settlement = Settlement(firm, _steps(beliefs.tracks.get(name, ()), firm), in_train=in_train)
    if forced := [evidence for evidence in ambiguous if evidence not in left_open]:
        # From now on we follow whatever made these. It is this object if any of them is its own.
        surest = max(own[own.index(forced[-1]) :], key=chance.__getitem__)
        impostor = 1.0 - sum(beliefs.of_object[surest].values())
        if entry.visits:  # An object that we used to see is not expected to fall silent.
            impostor = max(impostor, min(beliefs.silent.get(name, 0.0), 1.0 - chance[surest]))
        impostor = max(impostor, 0.0) * surest.options[name].track.chance_beside()
        settlement.unswapped_probability = min(chance[surest] + impostor, 1.0)
        settlement.impostor_odds = impostor / chance[surest]
    if firm:
        ceiling = identity_ceiling(entry, firm[0].tracklet.tt_s)
        settlement.unswapped_probability = min(settlement.unswapped_probability, ceiling)
    return settlement


def _may_be_swapped(
    entry: Entry, chances: Mapping[Evidence, Mapping[str, float]], unlisted: Set[str]
) -> bool:
    """Whether these ambiguous tracklets are better left for linking to found anew.

    Thrust wipes out what tells the satellites of a train apart, and an element set that has gone
    vague among them could be any. Waiting would not help, and one name might stand for two.
    """
    if entry.estimate is None:
        return any(evidence.background.is_crowded for evidence in chances)
    return entry.founded and any(
        objects[entry.object_id] < _KEPT_IN_TRAIN and not unlisted.isdisjoint(objects)
        for objects in chances.values()
    )


def identity_ceiling(entry: Entry, tt_s: float) -> float:
    """The most that an old element set can prove: its rivals may be missing from the catalogue."""
    if entry.estimate:
        return 1.0
    return 1.0 - _REPLACED * chance_outdated(abs(tt_s - entry.at(tt_s).tt_s))


def _steps(tracks: Iterable[Track], firm: Sequence[Evidence]) -> tuple[Step, ...]:
    wanted = [evidence.tracklet for evidence in firm]
    for track in tracks if wanted else ():
        if track.tracklet is wanted[-1] and [t.tracklet for t in track.chain()] == wanted:
            return tuple(link.step() for link in track.chain())
    return ()


def _decision(
    evidence: Evidence, beliefs: Beliefs, entry: Entry | None, settlement: Settlement
) -> Association:
    tracklet, objects = evidence.tracklet, beliefs.of_object[evidence]
    outcome: Outcome = "uncorrelated"
    probability, identity = 1.0 - sum(objects.values()), 1.0
    if entry is not None:
        outcome = "correlated" if evidence in settlement.firm else "ambiguous"
        probability = min(objects[entry.object_id], identity_ceiling(entry, tracklet.tt_s))
        probability *= entry.identity_probability
        # The doubt that this batch hands to the object is in the probability already.
        identity = settlement.unswapped_probability / (1.0 + settlement.impostor_odds)
        identity = max(identity * entry.identity_probability, probability)
    decision = Association(
        tracklet_id=tracklet.tracklet_id,
        sensor_id=tracklet.sensor_id,
        tt_s=tracklet.tt_s,
        object_id=entry.object_id if entry else None,
        probability=min(max(probability, 0.0), 1.0) * evidence.trust,
        outcome=outcome,
        claimed_object_id=tracklet.claimed_object_id,
        candidates=evidence.candidates({n: p * evidence.trust for n, p in objects.items()}),
        identity_probability=min(identity, 1.0),
        in_train=settlement.in_train and outcome == "ambiguous",
    )
    return (
        replace(decision, weights=_weights(evidence, beliefs)) if decision.unsettled else decision
    )


def _weights(evidence: Evidence, beliefs: Beliefs) -> OpenWeights:
    """Each candidate's weight, lowered if other tracklets speak against it.

    What they say for it is left out, or it would count once for every tracklet of its track.
    """
    log_scale = evidence.log_rest - math.log(max(beliefs.rest.get(evidence, 1.0), 1e-300))
    by_object = dict(evidence.kept)
    for option in evidence.live:
        name = option.track.object_id
        jointly = log_scale + math.log(max(beliefs.of_object[evidence].get(name, 0.0), 1e-300))
        by_object[name] = min(jointly, option.log_weight), option.neighbour_log_weight
    return OpenWeights(by_object=by_object, unlisted=evidence.log_unlisted())
