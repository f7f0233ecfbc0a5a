"""The objects that we follow, as columns, so that a review need not walk the whole catalogue."""

from collections.abc import Iterable, Mapping

import numpy as np

from skyledger.correlation.large_burns import due_tt_s
from skyledger.estimation.filter.habits import RECORD_WIDTH, records_of
from skyledger.model.arrays import Bools, Floats, Ints, stacked
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import STATE_SIZE

_ROW = np.dtype(
    [
        ("tt_s", np.float64),
        ("due_tt_s", np.float64),
        ("fleet", np.int64),
        ("has_lead", np.bool_),
        ("elements", np.float64, STATE_SIZE),
        ("records", np.float64, RECORD_WIDTH),
    ],
    align=True,
)


class Tracked:
    """Every entry that has an estimate and a visit, in no particular order."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.fleets: dict[str, int] = {"": 0}
        """Their numbers in `fleet`. Objects without a fleet have 0."""
        self._row_of: dict[str, int] = {}
        self._rows = np.empty(0, _ROW)

    def update(self, names: Iterable[str], catalogue: Mapping[str, Entry]) -> None:
        """Take in what the catalogue now has under these names."""
        fresh = []
        for name in names:
            if (entry := catalogue.get(name)) and entry.visits and entry.estimate:
                fresh.append((entry, entry.estimate))
            elif name in self._row_of:
                self._remove(name)
        rows = [self._row_of.setdefault(entry.object_id, len(self._row_of)) for entry, _ in fresh]
        for row, (entry, _) in zip(rows, fresh, strict=True):
            self.entries[row : row + 1] = [entry]
        if len(self.entries) > len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty(len(self.entries), _ROW)])
        if fresh:
            table, fleets = self._rows, self.fleets
            table["tt_s"][rows] = [own.tt_s for _, own in fresh]
            table["due_tt_s"][rows] = [due_tt_s(entry) for entry, _ in fresh]
            table["fleet"][rows] = [fleets.setdefault(o.fleet or "", len(fleets)) for _, o in fresh]
            table["has_lead"][rows] = [
                bool(o.lead) and not (o.thrusting or o.plan) for _, o in fresh
            ]
            table["elements"][rows] = stacked([own.elements for _, own in fresh], STATE_SIZE)
            table["records"][rows] = records_of([own.habits for _, own in fresh])

    def where(self, chosen: Bools | Ints) -> list[Entry]:
        return [self.entries[row] for row in np.arange(len(self.entries))[chosen].tolist()]

    @property
    def tt_s(self) -> Floats:
        return self._rows["tt_s"][: len(self.entries)]

    @property
    def due_tt_s(self) -> Floats:
        """When each counts as missing."""
        return self._rows["due_tt_s"][: len(self.entries)]

    @property
    def fleet(self) -> Ints:
        return self._rows["fleet"][: len(self.entries)]

    @property
    def has_lead(self) -> Bools:
        """Whether its `Estimate.lead` is kept, and is the work of drag alone."""
        return self._rows["has_lead"][: len(self.entries)]

    @property
    def elements(self) -> Floats:
        return self._rows["elements"][: len(self.entries)]

    @property
    def records(self) -> Floats:
        """Of manoeuvres, as in `habits`."""
        return self._rows["records"][: len(self.entries)]

    def _remove(self, name: str) -> None:
        """The last row takes its place."""
        row, last = self._row_of.pop(name), self.entries.pop()
        if row < len(self.entries):
            self.entries[row], self._row_of[last.object_id] = last, row
            self._rows[row] = self._rows[len(self.entries)]
