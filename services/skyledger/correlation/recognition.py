"""Finding, in an outside catalogue, the objects that we had founded ourselves."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from skyledger.correlation.assignment import track_probabilities
from skyledger.correlation.tracks import extend
from skyledger.estimation.filter import Filter
from skyledger.estimation.update import NEIGHBOUR_LOG_RATIO
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Entry
from skyledger.model.settings.correlation import CorrelationSettings

_SURE = 0.99
_NEIGHBOUR_ODDS = 0.1  # that an object of ours is the listed one's unlisted neighbour


def recognise(
    orbit_filter: Filter,
    settings: CorrelationSettings,
    founded: Sequence[Entry],
    candidates: Mapping[str, tuple[Attributable, Sequence[str]]],
    entries: Mapping[str, Entry],
) -> dict[str, str]:
    """The outside name of each founded object that surely has one.

    `candidates` holds each of their latest tracklets with the outside objects that passed the
    pre-filter. An outside object must fit all of an object's tracklets, and far better
    than any rival.
    """
    rivals: defaultdict[str, list[tuple[Sequence[int], float]]] = defaultdict(list)
    pairs, owners = [], []
    for number, ours in enumerate(founded):
        own = [
            candidates[look.tracklet_id] for look in ours.looks if look.tracklet_id in candidates
        ]
        for name in sorted(set.intersection(*(set(names) for _, names in own))) if own else ():
            pairs += [(entries[name], tracklet) for tracklet, _ in own]
            owners += [(name, number)] * len(own)
    odds: defaultdict[tuple[str, int], list[float]] = defaultdict(list)
    for owner, track in zip(owners, extend(orbit_filter, pairs), strict=True):
        refused = track.refusal(settings.gate_miss_probability)
        neighbour = math.exp(min(track.verdict[NEIGHBOUR_LOG_RATIO], 600.0))
        unknown = settings.unknown_objects + _NEIGHBOUR_ODDS * neighbour
        odds[owner].append(-math.inf if refused else track.log_ratio - math.log(unknown))
    # The tracklets share the outside orbit's error, so together they count as one.
    for (name, number), each in odds.items():
        if (mean := sum(each) / len(each)) > 0:
            rivals[name].append(([number], mean))
    shares = track_probabilities(list(rivals.values())) if rivals else []
    return {
        founded[numbers[0]].object_id: name
        for (name, tracks), probabilities in zip(rivals.items(), shares, strict=True)
        for (numbers, _), probability in zip(tracks, probabilities, strict=True)
        if probability > _SURE
    }
