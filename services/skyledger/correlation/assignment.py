"""Marginal probabilities over all the ways to share out some tracklets among some objects.

Each object takes exactly one of its tracks, the empty one included; a tracklet is in one track at
most, and is otherwise an unknown object's. The sum over these global hypotheses is taken object by
object, merging those that leave the same tracklets free. It is exact until more than `_BEAM`
distinct sets are alive at once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skyledger.model.arrays import Floats

_BEAM = 3000

Tracks = Sequence[tuple[Sequence[int], float]]
"""An object's non-empty tracks: the tracklets of each, and its log weight against the empty one."""


def track_probabilities(objects: Sequence[Tracks]) -> list[Floats]:
    """The probability of each track of each object. Cheapest if rivals are listed together."""
    if len(objects) == 1:
        weights = np.array([weight for _, weight in objects[0]])
        return [np.exp(weights - np.logaddexp.reduce(weights, initial=0.0))]

    last_use = {
        t: at for at, tracks in enumerate(objects) for members, _ in tracks for t in members
    }
    bit = {tracklet: 1 << place for place, tracklet in enumerate(last_use)}
    kind = np.int64 if len(bit) < 63 else object
    taken: NDArray[Any] = np.zeros(1, kind)
    forward, layers = np.zeros(1), []
    for at, tracks in enumerate(objects):
        wanted = np.array([0, *(sum(bit[t] for t in members) for members, _ in tracks)], kind)
        weights = np.array([0.0, *(weight for _, weight in tracks)])
        source, track = np.nonzero(taken[:, None] & wanted == 0)
        alive = sum(bit[tracklet] for tracklet, last in last_use.items() if last > at)
        taken, target = np.unique((taken[source] | wanted[track]) & alive, return_inverse=True)
        layers.append((source, track, target, forward[source], weights[track], len(forward)))
        forward = _log_sums(target, forward[source] + weights[track], len(taken))
        if len(taken) > _BEAM:
            promise = forward - _forgone(taken, bit, objects[at + 1 :])
            kept = np.sort(np.argpartition(-promise, _BEAM)[:_BEAM])
            place = np.full(len(taken), -1)
            place[kept] = np.arange(_BEAM)
            target[:], taken, forward = place[target], taken[kept], forward[kept]

    backward, probabilities = np.zeros(1), []
    for tracks, layer in zip(reversed(objects), reversed(layers), strict=True):
        source, track, target, before, weights, sources = layer
        after = weights + np.append(backward, -np.inf)[target]
        shares = np.bincount(track, np.exp(before + after - forward[0]), len(tracks) + 1)
        probabilities.append(shares[1:].astype(np.float64))
        backward = _log_sums(source, after, sources)
    return probabilities[::-1]


def _log_sums(group: NDArray[Any], logs: Floats, count: int) -> Floats:
    greatest = np.full(count, -1e300)
    np.maximum.at(greatest, group, logs)
    with np.errstate(divide="ignore"):
        sums = np.log(np.bincount(group, np.exp(logs - greatest[group]), count))
    total: Floats = greatest + sums
    return total


def _forgone(taken: NDArray[Any], bit: dict[int, int], later: Sequence[Tracks]) -> Floats:
    """Roughly what the tracklets already taken would have been worth to the objects to come."""
    worth: dict[int, float] = {}
    for tracks in later:
        for members, weight in tracks:
            for tracklet in members:
                worth[tracklet] = max(worth.get(tracklet, 0.0), weight / len(members))
    total = np.zeros(len(taken))
    for tracklet, value in worth.items():
        total += value * (taken & bit[tracklet] != 0)
    return total
