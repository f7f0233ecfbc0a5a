"""The linker's open hypotheses, thinned to one for each object that they may stand for."""

from collections import Counter

import numpy as np

from skyledger.analyst import documents
from skyledger.analyst.geometry import Shapes
from skyledger.astro.time import iso_from_tt
from skyledger.store import tables
from skyledger.store.linking_tables import HYPOTHESES, TREE, TREE_HEADS, StoredHypothesis
from skyledger.store.store import Store


class OpenHypotheses:
    """Reads the tree again only when the linker has moved on."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._tokens: list[str] = []
        self._leading: list[tuple[StoredHypothesis, int]] = []

    def leading(self) -> list[tuple[StoredHypothesis, int]]:
        """The best that share no tracklet, best first, each with the number that it displaced."""
        tokens = [head.token for head in self._store.get_many(TREE, TREE_HEADS).values()]
        if tokens != self._tokens:
            stored = [one for table in HYPOTHESES for _, one in self._store.scan(table)]
            self._leading, self._tokens = _thinned(stored), tokens
        # The tree lags behind a tracklet that has just been placed or amended.
        keys = [key for hypothesis, _ in self._leading for key in hypothesis.tracklet_ids]
        rows = self._store.rows(tables.UCT, keys)
        gone = {key for key, row in zip(keys, rows, strict=True) if row is None}
        return [pair for pair in self._leading if gone.isdisjoint(pair[0].tracklet_ids)]

    def page(self, limit: int, offset: int = 0) -> documents.Page[documents.Hypothesis]:
        leading = self.leading()
        some = leading[offset : offset + limit]
        elements = np.array([h.elements[:6] for h, _ in some]).reshape(-1, 6)
        shapes = Shapes.of_elements(np.array([h.tt_s for h, _ in some]), elements)
        items = [
            documents.Hypothesis(
                tracklet_ids=list(hypothesis.tracklet_ids),
                epoch=iso_from_tt(hypothesis.tt_s),
                log_odds=hypothesis.score,
                alternatives=displaced,
                **shape,
            )
            for (hypothesis, displaced), shape in zip(some, shapes.described(), strict=True)
        ]
        return documents.Page(total=len(leading), offset=offset, items=items)


def _thinned(hypotheses: list[StoredHypothesis]) -> list[tuple[StoredHypothesis, int]]:
    kept: list[StoredHypothesis] = []
    holders: dict[str, int] = {}
    displaced: Counter[int] = Counter()
    for hypothesis in sorted(hypotheses, key=lambda h: (-h.score, h.tracklet_ids)):
        if better := {holders[key] for key in hypothesis.tracklet_ids if key in holders}:
            displaced.update(better)
        else:
            holders.update(dict.fromkeys(hypothesis.tracklet_ids, len(kept)))
            kept.append(hypothesis)
    return [(hypothesis, displaced[place]) for place, hypothesis in enumerate(kept)]
