"""A batch's conclusions as `Association` records, each with the candidates that explain it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from skyledger.correlation.beliefs import Beliefs
from skyledger.correlation.evidence import Evidence
from skyledger.correlation.pairs import KEPT, NO_SOLUTION, REJECTED_AT
from skyledger.correlation.settling import Settlement
from skyledger.estimation.filter import update
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.decisions import Association, Candidate, OpenWeights, Outcome

_REFUSALS_KEPT = 5  # for the analyst's explanation
_OUTCOMES: tuple[Outcome, ...] = "uncorrelated", "ambiguous", "correlated"


def associations(
    evidence: Evidence, beliefs: Beliefs, settlement: Settlement, deciding: Bools
) -> dict[int, Association]:
    """The decisions on the tracklets that are `deciding`, by their numbers."""
    count, chosen = len(evidence.tracklets), settlement.chosen
    placed, objects = evidence.pairs.tracklet[chosen], evidence.pairs.object[chosen]
    entries = [evidence.entries[own] for own in objects.tolist()]
    object_ids = dict(zip(placed.tolist(), [entry.object_id for entry in entries], strict=True))
    identity_before = np.array([entry.identity_probability for entry in entries])

    probability, identity = beliefs.unknown.copy(), np.ones(count)
    probability[placed] = np.minimum(beliefs.probability[chosen], settlement.ceilings)
    probability[placed] *= identity_before
    # The doubt that this batch hands to the object is in the probability already.
    unswapped = settlement.unswapped_probability / (1.0 + settlement.impostor_odds)
    identity[placed] = np.maximum(unswapped[objects] * identity_before, probability[placed])
    outcome, in_train = np.zeros(count, np.int64), np.zeros(count, np.bool_)
    outcome[placed] = 1 + settlement.firm[chosen]
    in_train[placed] = settlement.in_train[objects] & ~settlement.firm[chosen]

    probabilities = (probability.clip(0.0, 1.0) * evidence.trust).tolist()
    identities, outcomes = np.minimum(identity, 1.0).tolist(), outcome.tolist()
    trains, candidates = in_train.tolist(), _candidate_lists(evidence, beliefs)
    decisions = {}
    for number in np.flatnonzero(deciding).tolist():
        tracklet = evidence.tracklets[number]
        decisions[number] = Association(
            tracklet_id=tracklet.tracklet_id,
            sensor_id=tracklet.sensor_id,
            tt_s=tracklet.tt_s,
            object_id=object_ids.get(number),
            probability=probabilities[number],
            outcome=_OUTCOMES[outcomes[number]],
            claimed_object_id=tracklet.claimed_object_id,
            candidates=candidates[number],
            identity_probability=identities[number],
            in_train=trains[number],
        )
    unsettled = [
        n for n, decision in decisions.items() if decision.candidates and decision.unsettled
    ]
    for number, weights in _open_weights(evidence, beliefs, unsettled).items():
        decisions[number] = replace(decisions[number], weights=weights)
    return decisions


def _candidate_lists(evidence: Evidence, beliefs: Beliefs) -> list[tuple[Candidate, ...]]:
    """For each tracklet: those still in, the likeliest first, and the best few of the refused."""
    pairs, live = evidence.pairs, evidence.live
    probability = beliefs.probability * evidence.trust[pairs.tracklet]

    refused = np.flatnonzero(pairs.status > KEPT)
    log_ratios = pairs.statistics[refused, update.LOG_RATIO]
    misfit = np.where(np.isfinite(log_ratios), -log_ratios, np.inf)
    refused = refused[np.lexsort((misfit, pairs.tracklet[refused]))]
    numbers = pairs.tracklet[refused]
    refused = refused[np.arange(len(refused)) - np.searchsorted(numbers, numbers) < _REFUSALS_KEPT]

    listed, shown = np.concatenate([live, refused]), np.minimum(probability, 1.0)
    listed = listed[np.lexsort((-shown[listed], pairs.tracklet[listed]))]
    records = _candidates(evidence, listed, shown[listed])
    first = np.searchsorted(pairs.tracklet[listed], np.arange(len(evidence.tracklets) + 1)).tolist()
    lists = [records[start:stop] for start, stop in pairwise(first)]

    kept: defaultdict[int, dict[str, float]] = defaultdict(dict)
    for pair in np.flatnonzero(pairs.status == KEPT).tolist():
        kept[pairs.tracklet.item(pair)][evidence.entry_of(pair).object_id] = probability.item(pair)
    for number, old in enumerate(evidence.old):
        if old and old.candidates:
            lists[number] = _with_old(evidence, number, lists[number], old, kept[number])
    return lists


def _with_old(
    evidence: Evidence,
    number: int,
    new: Sequence[Candidate],
    old: Association,
    kept: Mapping[str, float],
) -> tuple[Candidate, ...]:
    """Add the candidates that were not weighed again. `kept` has the probabilities of those in."""
    listed = list(new)
    for candidate in old.candidates:
        name = candidate.object_id
        if name in kept or (candidate.rejected_at and (number, name) not in evidence.weighed):
            listed.append(replace(candidate, probability=kept.get(name, 0.0)))
    listed.sort(key=lambda c: (c.rejected_at is not None, -c.probability))
    live = evidence.first_live[number + 1] - evidence.first_live[number]
    return tuple(listed[: live + len(kept) + _REFUSALS_KEPT])


def _candidates(evidence: Evidence, listed: Ints, probabilities: Floats) -> tuple[Candidate, ...]:
    """The records of some weighed pairs."""
    pairs, entries = evidence.pairs, evidence.entries
    statistics, status = pairs.statistics[listed].T, pairs.status[listed]
    solved, with_angles = status != NO_SOLUTION, np.isfinite(statistics[update.INNOVATION])
    offsets_rad = -statistics[update.INNOVATION : update.INNOVATION + 2]
    first_rad2, second_rad2 = statistics[update.INNOVATION_SIGMA : update.INNOVATION_SIGMA + 2] ** 2
    spreads_rad2 = first_rad2, statistics[update.ANGLE_COVARIANCE], second_rad2
    columns = (
        pairs.object[listed],
        status,
        solved,
        with_angles,
        probabilities,
        statistics[update.DISTANCE_SQUARED],
        np.where(solved, statistics[update.FREEDOM], 0).astype(np.int64),
        statistics[update.LOG_RATIO],
    )
    made = [
        Candidate(
            object_id=entries[own].object_id,
            distance_squared=distance if fits else None,
            degrees_of_freedom=freedom,
            log_likelihood_ratio=log_ratio if fits else None,
            probability=chance,
            rejected_at=REJECTED_AT.get(code),
            offset_rad=offset if angles else None,
            offset_covariance_rad2=spread if angles else None,
        )
        for (own, code, fits, angles, chance, distance, freedom, log_ratio), offset, spread in zip(
            _rows(columns), _rows(offsets_rad), _rows(spreads_rad2), strict=True
        )
    ]
    return tuple(made)


def _rows(columns: Iterable[NDArray[Any]]) -> Iterator[Any]:
    return zip(*(column.tolist() for column in columns), strict=True)


def _open_weights(
    evidence: Evidence, beliefs: Beliefs, numbers: list[int]
) -> dict[int, OpenWeights]:
    """Each candidate's weight for these tracklets, lowered if other tracklets speak against it.

    What they say for it is left out, or it would count once for every tracklet of its track.
    """
    if not numbers:
        return {}
    pairs, live = evidence.pairs, evidence.live
    log_scale = evidence.log_rest - np.log(np.maximum(beliefs.rest, 1e-300))
    jointly = log_scale[pairs.tracklet[live]] + np.log(
        np.maximum(beliefs.probability[live], 1e-300)
    )
    log_weights = pairs.log_weight.copy()
    log_weights[live] = np.minimum(jointly, log_weights[live])

    listed = np.concatenate([np.flatnonzero(pairs.status == KEPT), live])
    listed = listed[np.isin(pairs.tracklet[listed], numbers, kind="table")]
    columns = pairs.tracklet, pairs.object, log_weights, pairs.neighbour_log_weight
    by_object: dict[int, dict[str, tuple[float, float]]] = {number: {} for number in numbers}
    for number, own, log_weight, neighbour in _rows(column[listed] for column in columns):
        by_object[number][evidence.entries[own].object_id] = log_weight, neighbour
    unlisted = evidence.log_unlisted()
    return {n: OpenWeights(by_object=by_object[n], unlisted=unlisted.item(n)) for n in numbers}
