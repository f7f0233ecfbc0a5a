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
from skyledger.correlation.exact_sum import TrackTable, write_lattice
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
    group, lattices = _groups(tracks, rivalries[rivalries[:, 0] != rivalries[:, 1]])

    blocks = _blocks(tracks, track_of)[tracks.members]
    of_track, unclaimed = propagate(lattices, group[owner], tracks.log_weight, track_of, blocks)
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


def _groups(tracks: TrackTable, rivalries: Ints) -> tuple[Ints, list[Ints]]:
    """Each object's group, and each group's lattice. `rivalries` are pairs of objects."""
    count, track_counts = len(tracks.first_track) - 1, np.diff(tracks.first_track)
    graph = sparse.csr_array((np.ones(len(rivalries)), tuple(rivalries.T)), shape=(count, count))
    # With rivals near each other in the order, few tracklets are in dispute at any step.
    waiting = reverse_cuthill_mckee(graph).astype(np.int64)
    scratch = np.zeros((tracks.members.max() + 1, 2), np.int64)
    edges = np.empty((_EDGES_PER_GROUP + _EDGES_PER_TRACK * len(tracks.log_weight), 3), np.int64)
    group, lattices, largest = np.full(count, -1), list[Ints](), count
    while len(waiting):
        roots = _merged(rivalries[(group[rivalries] < 0).all(axis=1)], count, largest)[waiting]
        order = np.argsort(roots, kind="stable")
        failed = 0
        for objects in np.split(waiting[order], np.flatnonzero(np.diff(roots[order])) + 1):
            budget = _EDGES_PER_GROUP + _EDGES_PER_TRACK * track_counts[objects].sum()
            if used := write_lattice(objects, tracks, scratch, edges[:budget]):
                group[objects] = len(lattices)
                lattices.append(edges[:used].copy())
            else:
                failed = max(failed, len(objects))
                note_exhausted("exact_sum")
        waiting, largest = waiting[group[waiting] < 0], failed // 2
    return group, lattices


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
