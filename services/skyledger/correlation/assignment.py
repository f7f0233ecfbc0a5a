"""Marginal association probabilities, as in JPDA, for tracks that span several passes.

Each object takes one of its tracks or none. A tracklet is in one track at most, and is otherwise an
unknown object's. Objects that compete are summed exactly while that fits a budget. A larger crowd
is cut into groups that do, with the closest rivals together, and the groups exchange the messages
of loopy belief propagation (Williams and Lau, 2014). The cost is near linear in the tracks.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from skyledger.compiled import allocating_kernel, kernel
from skyledger.correlation.belief_propagation import propagate
from skyledger.correlation.exact_sum import TrackTable, write_lattices
from skyledger.model.arrays import Floats, Ints
from skyledger.model.budgets import note_exhausted

_EDGES_PER_GROUP, _EDGES_PER_TRACK = 20_000, 30  # the budget of one exact sum
_BLOCK_LOG_ODDS = 5.0  # by which a link between tracklets must beat all others to join a block

_RIVAL_FLOOR = 0.35
"""Belief propagation is too sure on short loops, as when two objects could swap tracklets. So a
rival in another group keeps at least this much of the share that it would have on its own."""


class Marginals(NamedTuple):
    """Every object and tracklet that have a track in common, and how probable that pair is."""

    objects: Ints
    tracklets: Ints
    probabilities: Floats
    silent: Floats
    """For each object, the probability that it made none of the tracklets."""
    unclaimed: Floats
    """For each tracklet, the probability that it is in no track. It is precise even when tiny."""


def marginals(tracks: TrackTable) -> Marginals:
    """Solve a table with at least one track."""
    count, tracklet_count = len(tracks.first_track) - 1, int(tracks.members.max()) + 1
    owner = _owners(tracks.first_track)
    track_of = _owners(tracks.first_member)
    keys, pair_of = np.unique(
        owner[track_of] * tracklet_count + tracks.members, return_inverse=True
    )
    objects, tracklets = np.divmod(keys, tracklet_count)

    # A pair's strength is the best log weight, for each tracklet, of the tracks that hold it. So
    # objects whose tracks differ in length compare fairly. The strongest leads the tracklet.
    strength, top = np.full(len(keys), -np.inf), np.zeros(tracklet_count)
    np.maximum.at(strength, pair_of, (tracks.log_weight / np.diff(tracks.first_member))[track_of])
    np.maximum.at(top, tracklets, strength)
    leaders = objects[_best_of_each(tracklets, strength)]
    closest_first = np.argsort(top[tracklets] - strength, kind="stable")
    rivalries = np.column_stack([leaders, objects])[closest_first]
    group, edges, first_edge = _groups(tracks, rivalries[rivalries[:, 0] != rivalries[:, 1]])

    blocks = _blocks(tracks, track_of)[tracks.members]
    of_track, unclaimed = propagate(
        edges, first_edge, group[owner], tracks.log_weight, track_of, blocks
    )
    probabilities = np.bincount(pair_of, of_track[track_of]).astype(np.float64)

    alone = np.exp(strength - top[tracklets])
    alone /= (np.bincount(tracklets, alone) + np.exp(-top))[tracklets]
    apart = group[objects] != group[objects[_best_of_each(tracklets, probabilities)]]
    probabilities = np.maximum(probabilities, _RIVAL_FLOOR * alone * apart)
    probabilities /= np.maximum(np.bincount(tracklets, probabilities), 1.0)[tracklets]
    silent = 1 - np.bincount(owner, of_track, count)
    left = np.ones(tracklet_count) - np.bincount(tracklets, probabilities)
    np.maximum.at(left, tracks.members, unclaimed[blocks])
    return Marginals(objects, tracklets, probabilities, np.maximum(silent, 0.0), left)


def _owners(first: Ints) -> Ints:
    return np.repeat(np.arange(len(first) - 1), np.diff(first))


def _best_of_each(tracklets: Ints, merit: Floats) -> Ints:
    """For each row, the row of the same tracklet that has the highest merit."""
    order = np.lexsort((-merit, tracklets))
    best: Ints = order[np.searchsorted(tracklets[order], tracklets)]
    return best


def _blocks(tracks: TrackTable, track_of: Ints) -> Ints:
    """Number the tracklets so that those which follow each other in every good track are alike."""
    members, weight = tracks.members, tracks.log_weight[track_of]
    count, best = int(members.max()) + 1, _best_of_each(members, weight)
    partners = []
    for step in (1, -1):  # the tracklet before, then the one after
        partner = np.where(np.roll(track_of, step) == track_of, np.roll(members, step), -1)
        contested = (partner != partner[best]) & (weight > weight[best] - _BLOCK_LOG_ODDS)
        own = np.full(count, -1)
        own[members] = partner[best]
        own[members[contested]] = -1
        partners.append(own)
    before, after = partners
    [linked] = np.nonzero((after >= 0) & (before[after] == np.arange(count)))
    return _merged(np.column_stack([linked, after[linked]]), count, count)


def _groups(tracks: TrackTable, rivalries: Ints) -> tuple[Ints, Ints, Ints]:
    """Each object's group, the groups' lattices end to end, and where each of those begins.

    `rivalries` are pairs of objects.
    """
    count, track_counts = len(tracks.first_track) - 1, np.diff(tracks.first_track)
    waiting = _rivals_together(rivalries, count)
    group, lattices, largest = np.full(count, -1), list[Ints](), count
    sizes = [np.zeros(1, np.int64)]
    while len(waiting):
        roots = _merged(rivalries[(group[rivalries] < 0).all(axis=1)], count, largest)[waiting]
        order = np.argsort(roots, kind="stable")
        first = np.flatnonzero(np.diff(roots[order], prepend=-1, append=-1))
        objects = waiting[order]
        budgets = _EDGES_PER_GROUP + _EDGES_PER_TRACK * np.add.reduceat(
            track_counts[objects], first[:-1]
        )
        edges, used = write_lattices(objects, first, budgets, tracks)
        numbers = group.max() + np.cumsum(used > 0)
        group[objects] = np.repeat(np.where(used > 0, numbers, -1), np.diff(first))
        lattices.append(edges)
        sizes.append(used[used > 0])
        failed = np.diff(first)[used == 0]
        note_exhausted("exact_sum", len(failed))
        waiting, largest = waiting[group[waiting] < 0], int(failed.max(initial=0)) // 2
    return group, np.concatenate(lattices), np.cumsum(np.concatenate(sizes))


def _rivals_together(rivalries: Ints, count: int) -> Ints:
    """An order of the objects in which few tracklets are in dispute at any step."""
    if not len(rivalries):
        return np.arange(count)
    graph = sparse.csr_array((np.ones(len(rivalries)), tuple(rivalries.T)), shape=(count, count))
    order: Ints = reverse_cuthill_mckee(graph).astype(np.int64)
    return order


@allocating_kernel
def _merged(pairs: Ints, count: int, largest: int) -> Ints:
    """Join pairs in order, as in Kruskal's algorithm, up to a size. Return each item's root."""
    root, size = np.arange(count), np.ones(count, np.int64)
    for row in range(len(pairs)):
        one, other = _root(root, pairs[row, 0]), _root(root, pairs[row, 1])
        if one != other and size[one] + size[other] <= largest:
            root[other] = one
            size[one] += size[other]
    for own in range(count):
        root[own] = _root(root, own)
    return root


@kernel
def _root(root: Ints, own: int) -> int:
    while root[own] != own:
        root[own] = root[root[own]]
        own = root[own]
    return own
