"""Which hypotheses to propose for promotion (Pastor et al., 2022, §2.4 and algorithm 4)."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from skyledger.compiled import allocating_kernel
from skyledger.linking.hypotheses import MAX_MEMBERS, Hypotheses, Seeds, contains, members_of
from skyledger.linking.tree import Grower, Tree
from skyledger.model.arrays import Bools, Floats, Ints
from skyledger.model.budgets import note_exhausted

_LOG_ODDS_SEEN = 2.2  # that a sensor detects an object where it is looking: nine times in ten
_MOST_SETS, _MOST_PIVOTS = 2000, 2000  # of the linear programme


def choose(grower: Grower, tree: Tree, held: Bools) -> tuple[Tree, Hypotheses, Floats]:
    """Disjoint promotable hypotheses, each with the probability that it is right.

    Each loses the members that a rival disputes, and waits if it is then no longer promotable. Rows
    that are `held` belong to a proposal that is still pending. The new tree marks those chosen.
    """
    pool, hypotheses = tree.pool, tree.hypotheses
    free = ~tree.proposed & ~hypotheses.having(held)
    promotable = np.flatnonzero(free & grower.promotable(pool, hypotheses))
    if not len(promotable):
        return tree, Hypotheses.none(), np.empty(0)
    chosen = promotable[best_packing(hypotheses.members[promotable], hypotheses.score[promotable])]
    ours, others, shared = _overlaps(hypotheses, chosen, len(pool))
    inside = shared == hypotheses.sizes[others]

    rivals = ~tree.proposed[others] & (~inside | (shared == hypotheses.sizes[chosen[ours]]))
    rivals &= (others != chosen[ours]) & (hypotheses.sizes[others] > 2)  # most pairs are false
    lead = _leads(tree, chosen, ours[rivals], others[rivals], shared[rivals])
    margin = grower.settings.rival_margin
    members = members_of(np.where(lead < margin, -1, hypotheses.members[chosen]))
    rival_odds = np.exp(-np.where(lead < margin, np.inf, lead).min(axis=1))

    whole = (members == hypotheses.members[chosen]).all(axis=1)
    trimmed = np.flatnonzero(~whole & (members[:, 2] >= 0))
    starts = hypotheses[chosen[trimmed]]
    cores = grower.scored(pool, Seeds(members[trimmed], starts.tt_s, starts.elements))
    still_promotable = grower.promotable(pool, cores)
    going = np.concatenate([np.flatnonzero(whole), trimmed[still_promotable]])
    proposals = Hypotheses.joined([hypotheses[chosen[whole]], cores[still_promotable]])
    proposed = tree.proposed.copy()
    proposed[others[inside & contains(going, ours)]] = True
    probability = 1.0 / (1.0 + rival_odds[going] + np.exp(-np.maximum(proposals.score, -50.0)))
    return replace(tree, proposed=proposed), proposals, probability


def best_packing(members: Ints, score: Floats) -> Ints:
    """Sets with no member in common and a high total score, in ascending order.

    The linear relaxation of set packing is solved for the best sets. Its answer is usually whole,
    and is then the optimum. Sets are taken by their share in it, then by score as in algorithm 4.
    """
    best, shares = np.argsort(-score, kind="stable")[:_MOST_SETS], np.zeros(len(score))
    which, place = np.nonzero(members[best] >= 0)
    used, rows = np.unique(members[best[which], place], return_inverse=True)
    if len(rows) > len(used):  # some member is contested
        uses = sparse.csr_array((np.ones(len(rows)), (rows, which)), shape=(len(used), len(best)))
        limits, options = np.ones(len(used)), {"maxiter": _MOST_PIVOTS}
        relaxed = linprog(-score[best], uses, limits, method="highs-ds", options=options)
        shares[best] = relaxed.x.round(6) if relaxed.success else 0.0
        note_exhausted("hypothesis_packing", len(score) - len(best) * relaxed.success)
    owners = _owners(members, np.lexsort((-score, -shares)), members.max(initial=0) + 1)
    return np.unique(owners[owners >= 0])


@allocating_kernel
def _owners(members: Ints, order: Ints, rows: int) -> Ints:
    """For each row, the set that has it if sets are taken in this order while free; or -1."""
    owners = np.full(rows, -1)
    for which in order:
        free = True
        for row in members[which]:
            free = free and (row < 0 or owners[row] < 0)
        for row in members[which]:
            if free and row >= 0:
                owners[row] = which
    return owners


def _costs_of_rivals(tree: Tree, chosen: Ints, rivals: Ints) -> Floats:
    """What the total score would lose if each rival took its tracklets from their present owners.

    The owners are the chosen hypotheses, and then the best of the rest. A hypothesis counts for the
    fraction of its tracklets that is at stake, and its object would have been missed there.
    """
    hypotheses = tree.hypotheses
    sizes, score = hypotheses.sizes, hypotheses.score
    rest = np.flatnonzero((score > 0) & (sizes > 2))
    order = np.concatenate([chosen, rest[np.argsort(-score[rest], kind="stable")]])
    owners = np.append(_owners(hypotheses.members, order, len(tree.pool)), -1)
    owners = owners[hypotheses.members[rivals]]
    owned = (owners >= 0) & (owners != rivals[:, None])
    taken = (owners[:, :, None] == owners[:, None, :]).sum(axis=2)
    lost = np.where(owned, score[owners] / np.maximum(sizes[owners] - 1, taken), 0.0).sum(axis=1)
    lost += _LOG_ODDS_SEEN * owned.sum(axis=1)
    gained: Floats = score[rivals] * np.minimum(owned.sum(axis=1) / (sizes[rivals] - 1), 1.0)
    return np.asarray(lost - gained)


def _overlaps(hypotheses: Hypotheses, chosen: Ints, row_count: int) -> tuple[Ints, Ints, Ints]:
    """Each place in `chosen`, with each hypothesis that shares members with it, and how many."""
    places = np.full(row_count + 1, -1)
    places[hypotheses.members[chosen]] = np.arange(len(chosen))[:, None]  # they are disjoint
    which, rows = hypotheses.memberships()
    pairs = (places[rows] * len(hypotheses) + which)[places[rows] >= 0]
    pairs, shared = np.unique(pairs, return_counts=True)
    return pairs // len(hypotheses), pairs % len(hypotheses), shared


def _leads(tree: Tree, chosen: Ints, ours: Ints, rivals: Ints, shared: Ints) -> Floats:
    """For each member of the chosen hypotheses, the log odds against its strongest rival.

    A rival with over half of its tracklets in the hypothesis is a variant of the same object. It
    disputes the members that it lacks, and the two scores are compared. Any other rival is another
    object and disputes the shared members. It must then make up for all that it displaces.
    """
    pool, hypotheses = tree.pool, tree.hypotheses
    mine, theirs = hypotheses.members[chosen[ours]], hypotheses.members[rivals]
    in_both = (mine[:, :, None] == theirs[:, None, :]).any(axis=2)
    sizes, score = hypotheses.sizes, hypotheses.score
    variant = 2 * shared > sizes[rivals]

    # The same members on another orbit put them all in rival_odds.
    at_issue = (in_both != variant[:, None]) | (mine == theirs).all(axis=1, keepdims=True)
    # A full hypothesis lacks tracklets for want of room. Only a clash in one field shows that a
    # rival is not just more of the same object.
    full = np.flatnonzero(sizes[chosen[ours]] == MAX_MEMBERS)
    clash = pool.overlapping(mine[full], theirs[full]).any(axis=2) & ~in_both[full]
    at_issue[full] &= np.where(variant[full, None], clash, clash.any(axis=1, keepdims=True))
    margins = score[chosen[ours]] - score[rivals]
    margins[~variant] = _costs_of_rivals(tree, chosen, rivals[~variant])
    # A train is seen whole, so a rival in it that has fewer tracks was missed in some pass.
    in_train = hypotheses.having(np.isfinite(pool.safe_gaps_s))[rivals]
    margins += _LOG_ODDS_SEEN * (in_train & (sizes[rivals] < sizes[chosen[ours]]))

    def least(margins: Floats) -> Floats:
        leads = np.full((len(chosen), mine.shape[1]), np.inf)
        np.minimum.at(leads, ours, np.where(at_issue & (mine >= 0), margins[:, None], np.inf))
        return leads

    # A variant that takes a tracklet from another chosen set must also make up for that set's loss.
    holds, shares = np.zeros(len(pool) + 1), score[chosen] / (sizes[chosen] - 1) + _LOG_ODDS_SEEN
    holds[hypotheses.members[chosen]] = np.clip(least(margins), 0.0, shares[:, None])
    foreign = (theirs >= 0) & ~(theirs[:, :, None] == mine[:, None, :]).any(axis=2)
    return least(margins + variant * (foreign * holds[theirs]).max(axis=1, initial=0.0))
