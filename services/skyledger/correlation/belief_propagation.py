"""Loopy belief propagation between groups of objects (Williams and Lau, 2014).

A group g bids μ(g→j) for j: its odds of taking j if j were free. The price that it pays is
1/ν(j→g) = 1 + Σ μ(g'→j) over the other groups, and this divides the weight of each of its tracks
that holds j. Each group is summed exactly at its present prices, until the prices stand still.

In the paper j is one measurement. Here it is a *block*: tracklets that are plainly of one
object, whichever that is. Two tracks that shared several tracklets would
otherwise pay for each of them in full, and the slightly better one would come out as certain.
"""

import math
from typing import NamedTuple

import numpy as np

from skyledger.compiled import allocating_kernel
from skyledger.correlation.exact_sum import add_probabilities
from skyledger.model.arrays import Floats, Ints
from skyledger.model.budgets import note_exhausted

_SWEEPS, _UNDAMPED_SWEEPS = 60, 20  # the budget
_CONVERGED = 1e-3  # the change in a log price that is worth another sweep
_LEAST_PROBABILITY = 1e-12  # of a complement, below which rounding decides it
_LARGEST_LOG_BID = 600.0  # so that sums of bids stay finite


class _Lists(NamedTuple):
    """List i is ``items[first[i]:first[i + 1]]``."""

    items: Ints
    first: Ints


def _lists(owners: Ints, count: int) -> _Lists:
    """For each owner, the places at which it stands in `owners`."""
    first = np.concatenate([[0], np.cumsum(np.bincount(owners, minlength=count))])
    return _Lists(np.argsort(owners, kind="stable"), first)


def propagate(
    edges: Ints, first_edge: Ints, group: Ints, log_weight: Floats, holders: Ints, blocks: Ints
) -> tuple[Floats, Floats]:
    """The probability of each track, and that of each block being left to an unknown object.

    Group g has the lattice ``edges[first_edge[g]:first_edge[g + 1]]``, and `group` is that of each
    track. Track ``holders[k]`` holds a tracklet of block ``blocks[k]``.
    """
    count, groups = int(blocks.max()) + 1, len(first_edge) - 1
    holders, blocks = np.divmod(np.unique(holders * count + blocks), count)
    # A link joins a group to a block that it wants.
    keys, links = np.unique(group[holders] * count + blocks, return_inverse=True)
    bidder, block = np.divmod(keys, count)
    bids, probabilities = np.zeros(len(keys)), np.zeros(len(log_weight) + 1)
    unconverged = _sweep(
        _Lists(edges, first_edge),
        _lists(group, groups),
        _Lists(links, _lists(holders, len(log_weight)).first),
        _lists(bidder, groups),
        _lists(block, count),
        block,
        log_weight,
        bids,
        probabilities,
    )
    note_exhausted("belief_propagation", unconverged)
    return probabilities[:-1], 1 / (1 + np.bincount(block, bids))


@allocating_kernel
def _sweep(
    edges: _Lists,
    tracks: _Lists,
    links_of_track: _Lists,
    links_of_group: _Lists,
    links_of_block: _Lists,
    block: Ints,
    log_weight: Floats,
    bids: Floats,
    probabilities: Floats,
) -> int:
    """Write the bids and the tracks' probabilities. Return how many groups had not converged."""
    log_prices, taken = np.full(len(bids), -1.0), np.zeros(len(bids))
    priced, moved = np.zeros(len(probabilities)), 0
    for sweep in range(_SWEEPS):
        moved = 0
        for group in range(len(tracks.first) - 1):
            change = 0.0
            for link in _list(links_of_group, group):
                others = 0.0
                for rival in _list(links_of_block, block[link]):
                    others += bids[rival] * (rival != link)
                change = max(change, abs(math.log1p(others) - log_prices[link]))
                log_prices[link], taken[link] = math.log1p(others), 0.0
            if change < _CONVERGED:
                continue
            moved += 1
            for track in _list(tracks, group):
                priced[track], probabilities[track] = log_weight[track], 0.0
                for link in _list(links_of_track, track):
                    priced[track] -= log_prices[link]
            add_probabilities(_list(edges, group), priced, probabilities)
            for track in _list(tracks, group):
                for link in _list(links_of_track, track):
                    taken[link] += probabilities[track]
            for link in _list(links_of_group, group):
                odds = max(taken[link], 1e-300) / max(1.0 - taken[link], _LEAST_PROBABILITY)
                log_bid = min(math.log(odds) + log_prices[link], _LARGEST_LOG_BID)
                if sweep >= _UNDAMPED_SWEEPS:  # in case the prices cycle
                    log_bid = 0.5 * (log_bid + math.log(bids[link]))
                bids[link] = math.exp(log_bid)
        if not moved:
            break
    return moved


@allocating_kernel
def _list(lists: _Lists, which: int) -> Ints:
    return lists.items[lists.first[which] : lists.first[which + 1]]
