"""Growing track hypotheses through each object's tracklets, in order of time, within a budget.

It is a list Viterbi search: each tracklet extends the best few of the tracks that end before it. A
tracklet adds much weight to a track that it continues, so a search that found a continuation for
one object and missed it for a rival would be sure and wrong. When there are too many tracks to try,
the links between tracklets are therefore ranked once, and every object tries the same ones.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from skyledger.correlation.tracks import Track, extend
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.model.attributable import Attributable
from skyledger.model.budgets import note_exhausted

_FEWEST_PARENTS, _MOST_PARENTS = 2, 12  # the tracks that one object tries with one tracklet
_REACH = 24  # they end in one of so many of its tracklets before that one
_TEMPERING = 0.5  # the share of such a difference that counts

Links = Mapping[tuple[Attributable, Attributable], float]
"""How much likelier a later tracklet is after an earlier one than alone, as a log."""


class _Node(NamedTuple):
    """The tracks of one object, or of its unknown neighbours, that end in one tracklet."""

    single: Track
    """The object's own, of this tracklet alone."""
    tracks: list[Track]
    """The most promising first."""
    earlier: list["_Node"]
    depth: int
    """How many fields of view come before this one."""


def grow(
    orbit_filter: Filter,
    roots: Mapping[Track, float],
    log_gains: Callable[[Sequence[Track]], list[float]],
    log_prices: Mapping[Attributable, float],
    budget: int,
) -> dict[Track, float]:
    """The longer tracks that tracks of one tracklet lead to, with their log weights.

    About `budget` updates of the filter are spent. `log_gains` says what the last tracklet adds to
    the weight of each track from one call of `extend`, and minus infinity prunes it. `log_prices`
    says what rivals would give for each tracklet, so that a track which leaves a contested one
    alone is kept too.
    """
    weights = dict(roots)
    promise = {track: weight - log_prices[track.tracklet] for track, weight in roots.items()}
    followers = [node for node in _nodes(roots) if node.earlier]
    width = min(max(budget // max(len(followers), 1), _FEWEST_PARENTS), _MOST_PARENTS)
    links = _links(orbit_filter, [node for node in followers if len(node.earlier) > width], roots)
    by_depth = defaultdict(list)
    for node in followers:
        by_depth[node.depth].append(node)
    for _, nodes in sorted(by_depth.items()):
        tried = [(parent, n) for n in nodes for parent in _parents(n, promise, links, width)]
        if not tried:
            continue
        longer = extend(orbit_filter, [(parent, node.single) for parent, node in tried])
        for track, gain, (parent, node) in zip(longer, log_gains(longer), tried, strict=True):
            if math.isfinite(gain):
                weights[track] = weights[parent] + gain
                promise[track] = promise[parent] + gain - log_prices[track.tracklet]
                node.tracks.append(track)
                node.tracks.sort(key=promise.__getitem__, reverse=True)
    return {track: weight for track, weight in weights.items() if track.parent}


def tempered(weights: Mapping[Track, float], satellites: Container[str]) -> dict[Track, float]:
    """The log weights, with less made of how these satellites and their rivals predict one step.

    Tracks that share their last two tracklets differ only in what the filter kept of the time
    before. Under thrust that is one Gaussian for a mixture of starts and stops, whose error is a
    few nats at each step. Summed over a long track, it would settle a swap that nothing has shown.
    """
    steps = {t: (t.parent.tracklet, t.tracklet) for t in weights if t.parent}
    best: defaultdict[tuple[Attributable, Attributable], float] = defaultdict(lambda: -math.inf)
    for track, step in steps.items():
        best[step] = max(best[step], track.log_ratio)
    powered = {step for track, step in steps.items() if track.object_id in satellites}
    pardons: dict[Track | None, float] = {}
    for track, step in steps.items():  # a parent comes before its children
        own = (1 - _TEMPERING) * (best[step] - track.log_ratio) if step in powered else 0.0
        pardons[track] = pardons.get(track.parent, 0.0) + own
    return {track: weight + pardons.get(track, 0.0) for track, weight in weights.items()}


def _nodes(roots: Mapping[Track, float]) -> Iterator[_Node]:
    own: defaultdict[str, dict[Attributable, Track]] = defaultdict(dict)
    neighbours: defaultdict[str, dict[Attributable, Track]] = defaultdict(dict)
    for track in sorted(roots, key=lambda t: (t.tracklet.tt_s, t.tracklet.tracklet_id)):
        (neighbours if track.unknown else own)[track.object_id][track.tracklet] = track
    for object_id, singles in own.items():
        for starts in filter(None, (singles, neighbours.get(object_id))):
            nodes: list[_Node] = []
            field_start, depth = 0, 0
            for tracklet, single in singles.items():
                if nodes and not tracklet.overlaps(nodes[field_start].single.tracklet):
                    field_start, depth = len(nodes), depth + 1
                before = nodes[max(field_start - _REACH, 0) : field_start]
                earlier = [node for node in before if not tracklet.overlaps(node.single.tracklet)]
                start = starts.get(tracklet)
                nodes.append(_Node(single, [start] if start else [], earlier, depth))
            yield from nodes


def _links(orbit_filter: Filter, crowded: Sequence[_Node], roots: Mapping[Track, float]) -> Links:
    """Try each tracklet after those before it, as the likeliest of its crowded objects."""
    leaders = {n.single.tracklet: n for n in sorted(crowded, key=lambda node: roots[node.single])}
    tried = [(before.single, node.single) for node in leaders.values() for before in node.earlier]
    pairs = extend(orbit_filter, tried)
    return {
        (first.tracklet, second.tracklet): (
            pair.log_ratio - second.log_ratio if math.isfinite(pair.log_ratio) else -math.inf
        )
        for pair, (first, second) in zip(pairs, tried, strict=True)
    }


def _parents(node: _Node, promise: Mapping[Track, float], links: Links, width: int) -> list[Track]:
    """The tracks most worth extending by a node's tracklet: by their links, then their promise."""
    tracklet = node.single.tracklet
    merit = {}
    for before in node.earlier:
        link = links.get((before.single.tracklet, tracklet), 0.0)
        for track in before.tracks[:width]:
            merit[track] = link + promise[track] - promise[before.tracks[0]], promise[track]
    note_exhausted("track_growth", len(merit) - width)
    best = sorted(merit, key=merit.__getitem__, reverse=True)[:width]
    return [track for track in best if not _clashes(track, tracklet)]


def _clashes(track: Track | None, tracklet: Attributable) -> bool:
    """Whether the tracklet is simultaneous with one of the track's latest."""
    for _ in range(_REACH):
        if track is None or track.tracklet.overlaps(tracklet):
            return track is not None
        track = track.parent
    return False
