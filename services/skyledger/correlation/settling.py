"""From probabilities to decisions: which object gets each tracklet, and whether that is firm."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skyledger.correlation.beliefs import Beliefs
from skyledger.correlation.evidence import Evidence
from skyledger.correlation.pairs import KEPT, LIVE, gate, integers
from skyledger.estimation.filter.habits import is_unlisted_satellite
from skyledger.estimation.filter.modes import chance_outdated
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Entry, Step

_SURPRISING_PROBABILITY = 1e-3  # a tracklet outside this gate barely fits
_OPEN_VISITS = 4  # an object's oldest ambiguous tracklets are made firm when it has more than this
_REPLACED = 0.15  # of objects that have left their element set, the share with another in its place
_LIKELY = 0.9  # and sooner, if they are this likely and no rival is a known object
_KEPT_IN_TRAIN = 0.9  # but never, for an unlisted satellite, if they are less likely than this


class Settlement(NamedTuple):
    """What a batch does to its tracklets and objects, numbered as in its `Evidence`."""

    chosen: Ints
    """The pairs whose object is given the tracklet, by object and then in order of time."""
    ceilings: Floats
    """For each of those, its `identity_ceiling`."""
    firm: Bools
    """By pair."""
    unswapped_probability: Floats
    impostor_odds: Floats
    """By object, as in `Entry`: the doubt of tracklets that were made firm while ambiguous."""
    in_train: Bools
    """By object, as in `Association`."""


def settle(
    evidence: Evidence, beliefs: Beliefs, deciding: Bools, settled_probability: float
) -> Settlement:
    """Give out the tracklets that are `deciding`, and count the sure ones in full.

    A lone tracklet that is a surprise waits for the next, in case the object is still on its old
    orbit. It is one if it needs a manoeuvre, or barely fits.
    """
    pairs, count = evidence.pairs, len(evidence.entries)
    chosen = _choose(evidence, beliefs, deciding)
    tt_s = np.array([evidence.tracklets[n].tt_s for n in pairs.tracklet[chosen].tolist()])
    order = np.lexsort((tt_s, pairs.object[chosen]))
    chosen, objects = chosen[order], pairs.object[chosen[order]]
    entries = [evidence.entries[own] for own in objects.tolist()]
    ceilings = np.array(list(map(identity_ceiling, entries, tt_s[order].tolist())))
    firm = np.zeros(len(pairs.status), np.bool_)
    made = Settlement(
        chosen, ceilings, firm, np.ones(count), np.zeros(count), np.zeros(count, np.bool_)
    )

    counted = chosen[(pairs.status[chosen] == LIVE) & (evidence.trust[pairs.tracklet[chosen]] == 1)]
    surprise = gate(pairs.statistics[counted], _SURPRISING_PROBABILITY) != LIVE
    surprise |= pairs.needs_burn[counted]
    sure = beliefs.probability[counted] >= settled_probability
    firm[counted] = sure & (evidence.share_objects(counted) | ~surprise)
    owners = pairs.object[counted]
    for own in np.unique(owners[~firm[counted]]).tolist():
        _settle_ambiguous(
            evidence, beliefs, counted[owners == own].tolist(), settled_probability, made
        )

    given, first = np.unique(objects[firm[chosen]], return_index=True)
    unswapped = made.unswapped_probability
    unswapped[given] = np.minimum(unswapped[given], ceilings[firm[chosen]][first])
    return made


def _choose(evidence: Evidence, beliefs: Beliefs, deciding: Bools) -> Ints:
    """Give each tracklet to its likeliest origin, without putting one object twice into a field."""
    pairs = evidence.pairs
    ranked = np.concatenate([evidence.live, np.flatnonzero(pairs.status == KEPT)])
    numbers = pairs.tracklet[ranked]
    ranked = ranked[deciding[numbers] & (beliefs.probability[ranked] > beliefs.unknown[numbers])]
    ranked = ranked[np.lexsort((pairs.tracklet[ranked], -beliefs.probability[ranked]))]
    chosen: dict[int, int] = {}
    given: defaultdict[int, list[Attributable]] = defaultdict(list)
    for pair, number, own in zip(
        ranked.tolist(), pairs.tracklet[ranked].tolist(), pairs.object[ranked].tolist(), strict=True
    ):
        tracklet, theirs = evidence.tracklets[number], given[own]
        if number not in chosen and not (theirs and any(map(tracklet.overlaps, theirs))):
            chosen[number] = pair
            theirs.append(tracklet)
    return integers(list(chosen.values()))


def _settle_ambiguous(
    evidence: Evidence, beliefs: Beliefs, own: list[int], settled: float, made: Settlement
) -> None:
    """Of one object's pairs, count in full the ambiguous ones that waiting will not clear."""
    pairs, chance = evidence.pairs, beliefs.probability.item
    entry, number = evidence.entry_of(own[0]), pairs.object.item(own[0])
    left_open = ambiguous = [pair for pair in own if not made.firm[pair]]
    if _may_be_swapped(evidence, beliefs, ambiguous):
        made.in_train[number] = True
        return
    if len(ambiguous) > 1:
        rivals = _contenders(evidence, ambiguous)
        if not (beliefs.probability[rivals[pairs.object[rivals] != number]] > 1 - settled).any():
            left_open = [pair for pair in ambiguous if chance(pair) < _LIKELY]
    if forced := [pair for pair in ambiguous if pair not in left_open[-_OPEN_VISITS:]]:
        made.firm[forced] = True
        # From now on we follow whatever made these. It is this object if any of them is its own.
        surest = max(own[own.index(forced[-1]) :], key=chance)
        impostor = beliefs.unknown.item(pairs.tracklet.item(surest))
        if entry.visits:  # An object that we used to see is not expected to fall silent.
            impostor = max(impostor, min(beliefs.silent.item(number), 1.0 - chance(surest)))
        impostor = max(impostor, 0.0) * pairs.chance_beside(surest)
        made.unswapped_probability[number] = min(chance(surest) + impostor, 1.0)
        made.impostor_odds[number] = impostor / chance(surest)


def _may_be_swapped(evidence: Evidence, beliefs: Beliefs, ambiguous: Sequence[int]) -> bool:
    """Whether the tracklets of one object's pairs are better left for linking to found anew.

    Thrust wipes out what tells the satellites of a train apart, and an element set that has gone
    vague among them could be any. Waiting would not help, and one name might stand for two.
    """
    entry, numbers = evidence.entry_of(ambiguous[0]), evidence.pairs.tracklet
    if entry.estimate is None:
        return any(evidence.background.is_crowded(numbers.item(pair)) for pair in ambiguous)
    unlikely = [pair for pair in ambiguous if beliefs.probability[pair] < _KEPT_IN_TRAIN]
    return entry.founded and any(
        is_unlisted_satellite(evidence.entry_of(pair))
        for pair in _contenders(evidence, unlikely).tolist()
    )


def _contenders(evidence: Evidence, some: Sequence[int]) -> Ints:
    """The live and kept pairs that have the same tracklet as one of these."""
    pairs, wanted = evidence.pairs, np.zeros(len(evidence.tracklets), np.bool_)
    wanted[pairs.tracklet[some]] = True
    return np.flatnonzero(wanted[pairs.tracklet] & (pairs.status <= KEPT))


def identity_ceiling(entry: Entry, tt_s: float) -> float:
    """The most that an old element set can prove: its rivals may be missing from the catalogue."""
    if entry.estimate:
        return 1.0
    return 1.0 - _REPLACED * chance_outdated(abs(tt_s - entry.at(tt_s).tt_s))


def firm_steps(
    evidence: Evidence, beliefs: Beliefs, settlement: Settlement
) -> dict[int, tuple[Step, ...]]:
    """By object, the filter's updates for its firm tracklets, if they are at hand."""
    steps: dict[int, tuple[Step, ...]] = {}
    if beliefs.tracks is None:
        return steps
    firm = settlement.chosen[settlement.firm[settlement.chosen]]
    by_object = defaultdict(list)
    for pair, own in zip(firm.tolist(), evidence.pairs.object[firm].tolist(), strict=True):
        by_object[own].append(pair)
    for own, pairs in by_object.items():
        if len(pairs) == 1:
            steps[own] = (evidence.step(pairs[0]),)
        elif track := beliefs.tracks.get(tuple(pairs)):
            steps[own] = track.steps()
    return steps
