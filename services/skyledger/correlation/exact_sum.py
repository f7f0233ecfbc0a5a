"""The exact sum over all joint assignments of a group of objects, as paths through a lattice.

The objects choose their tracks in turn. A state of the lattice is the set of tracklets that are
taken and that a later object still wants, so assignments that leave the same choice share a state.
The forward-backward algorithm then gives every track's probability in time linear in the edges.
"""

import math
from typing import NamedTuple

import numpy as np

from skyledger.compiled import allocating_kernel, kernel
from skyledger.model.arrays import Floats, Ints

SOURCE, TARGET, TRACK = range(3)
"""The columns of an edge: two states, and the track chosen, or -1 for none."""

_BITS = 62  # tracklets that can be in dispute at one step
_LAST_USE, _BIT = range(2)


class TrackTable(NamedTuple):
    """Track hypotheses in columns.

    Object i has the tracks from ``first_track[i]`` up to ``first_track[i + 1]``, and track t has
    the tracklets ``members[first_member[t]:first_member[t + 1]]``.
    """

    first_track: Ints
    first_member: Ints
    members: Ints
    log_weight: Floats
    """Against the object making none of them, and unknown objects making them all."""


def write_lattices(
    objects: Ints, first: Ints, budgets: Ints, tracks: TrackTable
) -> tuple[Ints, Ints]:
    """The edges of several groups end to end, and how many each has: 0 if over its budget.

    Group g has ``objects[first[g]:first[g + 1]]``, and they choose in that order.
    """
    scratch, used = np.zeros((tracks.members.max() + 1, 2), np.int64), np.zeros_like(budgets)
    room, parts, done = np.empty((2 * budgets.max(), 3), np.int64), [], 0
    while done < len(budgets):
        groups, edges = _fill(
            objects, first[done:], budgets[done:], tracks, scratch, room, used[done:]
        )
        parts.append(room[:edges].copy())
        done += groups
    return np.concatenate(parts), used


@allocating_kernel
def _fill(
    objects: Ints,
    first: Ints,
    budgets: Ints,
    tracks: TrackTable,
    scratch: Ints,
    room: Ints,
    used: Ints,
) -> tuple[int, int]:
    """Write lattices while the next is sure to have room. Return how many groups, and edges."""
    count = 0
    for group in range(len(budgets)):
        if count + budgets[group] > len(room):
            return group, count
        own, edges = objects[first[group] : first[group + 1]], room[count : count + budgets[group]]
        used[group] = _write_lattice(own, tracks, scratch, edges)
        count += used[group]
    return len(budgets), count


@allocating_kernel
def _write_lattice(objects: Ints, tracks: TrackTable, scratch: Ints, edges: Ints) -> int:
    """Write the edges for these objects, in this order. Return how many, or 0 if they do not fit.

    `scratch` has two columns for each tracklet.
    """
    first_track, first_member, members, _ = tracks
    for place in range(len(objects)):
        for tracklet in _wanted(objects[place], tracks):
            scratch[tracklet, _LAST_USE], scratch[tracklet, _BIT] = place, 0

    taken = np.empty(len(edges) + 1, np.int64)  # each state's set, as bits
    taken[0], first_state, states, count, disputed = 0, 0, 1, 0, 0
    for place in range(len(objects)):
        own = objects[place]
        ending = 0
        for tracklet in _wanted(own, tracks):
            if scratch[tracklet, _LAST_USE] == place:
                ending |= scratch[tracklet, _BIT]
            elif scratch[tracklet, _BIT] == 0:
                scratch[tracklet, _BIT] = ~disputed & (disputed + 1)  # the lowest that is free
                disputed |= scratch[tracklet, _BIT]
                if disputed >> _BITS:
                    return 0
        disputed &= ~ending

        last_state = states
        most = (last_state - first_state) * (1 + first_track[own + 1] - first_track[own])
        table = np.zeros(2 * min(most, len(edges)) + 1, np.int64)  # a hash table of the new states
        for choice in range(first_track[own], first_track[own + 1] + 1):
            track, wanted = choice if choice < first_track[own + 1] else -1, 0
            for member in range(first_member[choice], first_member[choice + (track >= 0)]):
                wanted |= scratch[members[member], _BIT]
            for source in range(first_state, last_state):
                if taken[source] & wanted:
                    continue
                if count == len(edges):
                    return 0
                after = (taken[source] | wanted) & disputed
                slot = after % 2_147_483_647 * 48_271 % len(table)
                while table[slot] and taken[table[slot]] != after:
                    slot = (slot + 1) % len(table)
                if not table[slot]:
                    table[slot], taken[states] = states, after
                    states += 1
                edges[count, SOURCE], edges[count, TARGET] = source, table[slot]
                edges[count, TRACK] = track
                count += 1
        first_state = last_state
    return count


@allocating_kernel
def _wanted(own: int, tracks: TrackTable) -> Ints:
    """The members of all an object's tracks, with repeats."""
    first_track, first_member, members, _ = tracks
    return members[first_member[first_track[own]] : first_member[first_track[own + 1]]]


@allocating_kernel
def add_probabilities(edges: Ints, log_weight: Floats, probabilities: Floats) -> None:
    """Add each track's probability. Both arrays have one more entry, last, for the empty track."""
    states = edges[-1, TARGET] + 1  # every path ends in the last state, where nothing is disputed
    forward, backward = np.full(states, -math.inf), np.full(states, -math.inf)
    forward[0] = backward[-1] = 0.0
    for e in range(len(edges)):
        reached = forward[edges[e, SOURCE]] + log_weight[edges[e, TRACK]]
        forward[edges[e, TARGET]] = _log_sum(forward[edges[e, TARGET]], reached)
    for e in range(len(edges) - 1, -1, -1):
        source, onward = edges[e, SOURCE], log_weight[edges[e, TRACK]] + backward[edges[e, TARGET]]
        backward[source] = _log_sum(backward[source], onward)
        probabilities[edges[e, TRACK]] += math.exp(forward[source] + onward - forward[-1])


@kernel
def _log_sum(first: float, second: float) -> float:
    gap = abs(first - second)
    return max(first, second) + (math.log1p(math.exp(-gap)) if gap < 37.0 else 0.0)
