"""From weights to marginal probabilities, over the joint assignments or one tracklet at a time."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from skyledger.correlation.assignment import marginals
from skyledger.correlation.evidence import Evidence
from skyledger.correlation.exact_sum import TrackTable
from skyledger.correlation.growth import grow, tempered
from skyledger.correlation.pairs import KEPT, LIVE, NO_WEIGHT, gate, integers, log_sums
from skyledger.correlation.tracks import Track
from skyledger.estimation.filter import update
from skyledger.estimation.filter.habits import is_unlisted_satellite
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.model.arrays import Floats, Ints
from skyledger.model.catalogue import chance_unseen

_BEYOND_DOUBT_LOG_ODDS = 10.0  # below this, an unknown neighbour gets tracks of its own

Chain = tuple[int, ...]
"""The numbers of a track's tracklets."""


class Beliefs(NamedTuple):
    """The marginal probabilities of a batch, numbered as in its `Evidence`."""

    probability: Floats
    """By pair: that the object made the tracklet."""
    unknown: Floats
    """By tracklet: that none of its candidates made it."""
    rest: Floats
    """By tracklet: that it has one of the origins in `Evidence.log_rest`."""
    silent: Floats
    """By object: that it made none of the tracklets; 0 where that is not known."""
    tracks: dict[tuple[int, ...], Track] | None
    """The objects' tracks of several tracklets, by their pairs. None if none were sought."""


def one_at_a_time(evidence: Evidence, shares: Sequence[Floats]) -> Beliefs:
    """The published rules share out among the live pairs whatever the unknown object leaves."""
    live, count = evidence.live, len(evidence.tracklets)
    numbers, probability = evidence.pairs.tracklet[live], np.zeros(len(evidence.pairs.status))
    rest = np.exp(-log_sums(np.zeros(count), numbers, evidence.log_odds(live)))
    probability[live] = (1 - rest[numbers]) * np.concatenate([[], *shares])
    unknown = _share_rest(evidence, probability, np.zeros(count))
    return Beliefs(probability, unknown, rest, np.zeros(len(evidence.entries)), None)


def jointly(
    evidence: Evidence, orbit_filter: Filter, miss_probability: float, budget: int
) -> Beliefs:
    """Sum over the joint assignments, with about `budget` updates of the filter for long tracks."""
    pairs, live, contested = evidence.pairs, evidence.live, evidence.contested
    longer = _longer_tracks(evidence, orbit_filter, miss_probability, budget)
    numbers = pairs.tracklet.tolist() if longer else []
    chains = {track: tuple([numbers[pair] for pair in track.pairs]) for track in longer}
    at_large = _at_large(evidence, longer, chains)

    # The owners of tracks are the objects, and after them unknown objects, which are told apart
    # by their first tracklets.
    count = len(evidence.entries)
    owners = pairs.object[live].tolist()
    owners += [count + chains[t][0] if t.unknown else pairs.object.item(t.pairs[0]) for t in longer]
    owners += [count + chain[0] for chain in at_large]
    places = {owner: place for place, owner in enumerate(dict.fromkeys(owners))}
    owner_of, long_chains = (
        integers([places[owner] for owner in owners]),
        [*chains.values(), *at_large],
    )
    members = np.concatenate([pairs.tracklet[live], integers([n for c in long_chains for n in c])])
    found = marginals(
        _track_table(
            owner_of,
            np.concatenate([np.ones_like(live), integers([len(chain) for chain in long_chains])]),
            np.searchsorted(contested, members),
            np.concatenate([evidence.log_odds(live), [*longer.values(), *at_large.values()]]),
        )
    )

    # A longer track holds only live pairs, so those are the first marginals, by owner.
    probability, live_owners = np.zeros(len(pairs.status)), owner_of[: len(live)]
    probability[live[np.argsort(live_owners, kind="stable")]] = found.probabilities[: len(live)]
    in_unknown_track = np.bincount(
        contested[found.tracklets[len(live) :]],
        found.probabilities[len(live) :],
        len(evidence.tracklets),
    )
    unknown = _share_rest(evidence, probability, in_unknown_track.astype(np.float64))
    rest, silent = np.ones(len(unknown)), np.zeros(count)
    rest[contested], silent[pairs.object[live]] = found.unclaimed, found.silent[live_owners]
    tracks = {track.pairs: track for track in longer if not track.unknown}
    return Beliefs(probability, unknown, rest, silent, tracks)


def _share_rest(evidence: Evidence, probability: Floats, in_unknown_track: Floats) -> Floats:
    """Give the kept pairs their part of what no track takes. Return `Beliefs.unknown`."""
    numbers, count = evidence.pairs.tracklet, len(evidence.tracklets)
    kept = np.flatnonzero(evidence.pairs.status == KEPT)
    left = np.maximum(1 - np.bincount(numbers, probability, count) - in_unknown_track, 0.0)
    probability[kept] = left[numbers[kept]] * np.exp(evidence.log_odds(kept))
    return np.ones(count) - np.bincount(numbers, probability, count)


def _track_table(owners: Ints, lengths: Ints, members: Ints, log_weights: Floats) -> TrackTable:
    """Put tracks in order of owner. `members` has their tracklets end to end."""
    order = np.argsort(owners, kind="stable")
    return TrackTable(
        np.concatenate([[0], np.cumsum(np.bincount(owners))]),
        np.concatenate([[0], np.cumsum(lengths[order])]),
        members[np.argsort(np.repeat(owners, lengths), kind="stable")],
        log_weights[order],
    )


def _longer_tracks(
    evidence: Evidence, orbit_filter: Filter, miss_probability: float, budget: int
) -> dict[Track, float]:
    """The tracks of several tracklets, with their log weights."""
    live = evidence.live
    starts = live[evidence.share_objects(live)]
    if not len(starts):
        return {}
    singles = evidence.tracks(starts)
    roots = dict(zip(singles, evidence.log_odds(starts).tolist(), strict=True))
    neighbours = _neighbour_log_odds(evidence)
    roots |= {t.of_neighbour(): neighbours[t.pairs[0]] for t in singles if t.pairs[0] in neighbours}

    runner_up, prices = evidence.first_live[:-1] + 1, np.zeros(len(evidence.tracklets))
    disputed = runner_up < evidence.first_live[1:]
    prices[disputed] = np.maximum(evidence.log_odds(live[runner_up[disputed]]), 0.0)
    log_prices = dict(zip(evidence.tracklets, prices.tolist(), strict=True))

    log_gains = partial(_log_gains, evidence, miss_probability)
    weights = grow(orbit_filter, roots, log_gains, log_prices, budget)
    entries = [evidence.entries[own] for own in set(evidence.pairs.object[starts].tolist())]
    return tempered(weights, {entry.object_id for entry in entries if is_unlisted_satellite(entry)})


def _neighbour_log_odds(evidence: Evidence) -> dict[int, float]:
    """The pairs that also begin a track of their object's unknown neighbour, with its weight.

    Tracklets that agree with each other would agree as well if an unknown object made them all.
    So a doubtful one begins a track of its likeliest object's neighbour.
    """
    pairs, live, contested = evidence.pairs, evidence.live, evidence.contested
    neighbour, weighed = pairs.neighbour_log_weight, pairs.status != KEPT
    worst = live[evidence.first_live[contested + 1] - 1]
    doubtful = contested[evidence.log_odds(worst) < _BEYOND_DOUBT_LOG_ODDS]
    by_neighbour = live[np.lexsort((-neighbour[live], pairs.tracklet[live]))]
    nearest = by_neighbour[evidence.first_live[doubtful]]
    nothing = np.full(len(evidence.tracklets), NO_WEIGHT)
    near = log_sums(nothing, pairs.tracklet[weighed], neighbour[weighed])[doubtful]
    telling = (neighbour[nearest] > near - _BEYOND_DOUBT_LOG_ODDS) & (near > NO_WEIGHT / 10)
    log_odds = near - evidence.log_rest[doubtful]
    return dict(zip(nearest[telling].tolist(), log_odds[telling].tolist(), strict=True))


def _log_gains(evidence: Evidence, miss_probability: float, tracks: Sequence[Track]) -> list[float]:
    """What the last tracklet adds to the log weight of each track from one call of `extend`."""
    pairs, statistics = evidence.pairs, tracks[0].posteriors.statistics
    last = integers([track.pairs[-1] for track in tracks])
    log_priors = pairs.log_favour[last]
    for row, track in enumerate(tracks):
        if track.unknown:  # Then the known object, if it is close by, has been missed once more.
            beside, passes = pairs.chance_beside(track.pairs[-1]), len(track.pairs) - 1
            now, before = (1 - beside + beside * chance_unseen(n) for n in (passes, passes - 1))
            log_priors[row] = math.log(now / before)
    gains = statistics[:, update.LOG_RATIO] + pairs.log_rate_again[last] + log_priors
    gains -= evidence.log_rest[pairs.tracklet[last]]
    gains[gate(statistics, miss_probability) != LIVE] = -math.inf
    listed: list[float] = gains.tolist()
    return listed


def _at_large(
    evidence: Evidence, weights: Mapping[Track, float], chains: Mapping[Track, Chain]
) -> dict[Chain, float]:
    """The log weights with which an unknown object, near no known one, made the same tracks.

    Once a few tracklets fix an orbit, later ones fit it whoever it belongs to. So a whole track
    favours its object only by the prior density at that orbit, over that of unknown objects.
    We take the ratio of the most telling tracklet, scaled from its dimensions to all six.
    """
    found: dict[Chain, float] = {}
    if not weights:
        return found
    pairs, live = evidence.pairs, evidence.live
    unmeasured = np.maximum(6 / pairs.statistics[live, update.FREEDOM] - 1, 0.0)
    own = pairs.log_weight[live]
    own += unmeasured * np.maximum(pairs.statistics[live, update.LOG_RATIO], 0.0)
    own -= evidence.log_anywhere[pairs.tracklet[live]]
    by_pair = dict(zip(live.tolist(), own.tolist(), strict=True))
    for track, weight in weights.items():
        log_odds = max(map(by_pair.__getitem__, track.pairs))
        if not track.unknown and log_odds < _BEYOND_DOUBT_LOG_ODDS:
            found[chains[track]] = max(found.get(chains[track], -math.inf), weight - log_odds)
    return found
