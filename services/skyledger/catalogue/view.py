"""A worker's view of the catalogue: every entry in memory, with the pre-filter's index on top."""

from collections.abc import Iterable

import numpy as np

from skyledger.astro.propagator import Propagator
from skyledger.catalogue.tracked import Tracked
from skyledger.correlation.detectability import Detectability
from skyledger.correlation.prefilter.index import Screen
from skyledger.model.arrays import Floats
from skyledger.model.catalogue import Entry
from skyledger.model.settings.correlation import CorrelationSettings
from skyledger.store import tables
from skyledger.store.mirror import Follower, Mirror
from skyledger.store.store import Store


class Catalogue:
    def __init__(self, store: Store, propagator: Propagator, settings: CorrelationSettings) -> None:
        self.mirror = Mirror(store, tables.ENTRY)
        self._propagator = propagator
        self._settings = settings
        self._screen = Screen(propagator, settings)
        self._screened = Follower(self.mirror)
        self._by_label: dict[str, set[str]] = {}
        self._labelled = Follower(self.mirror)
        self._detectability = Detectability()
        self._counted = Follower(self.mirror)
        self._tracked = Tracked()
        self._followed = Follower(self.mirror)
        self._outside_epochs_tt_s: dict[str, float] = {}
        self._dated = Follower(self.mirror)

    @property
    def entries(self) -> dict[str, Entry]:
        """As of the last `refresh` or screening."""
        return self.mirror.rows

    def refresh(self) -> dict[str, Entry]:
        self.mirror.refresh()
        return self.entries

    def index(self) -> Screen:
        """The pre-filter's index of the whole catalogue as it stands now."""
        changed = self._screened.advance()
        if changed is None:
            self._screen, changed = Screen(self._propagator, self._settings), list(self.entries)
        self._screen.remove(name for name in changed if name not in self.entries)
        self._screen.put([self.entries[name] for name in changed if name in self.entries])
        return self._screen

    def index_of(self, object_ids: Iterable[str]) -> Screen:
        """A new index of these objects alone."""
        screen = Screen(self._propagator, self._settings)
        screen.put([self.entries[name] for name in object_ids if name in self.entries])
        return screen

    def detectability(self) -> Detectability:
        """How often the objects have been seen, as the catalogue stands now."""
        changed = self._counted.advance()
        if changed is None:
            self._detectability, changed = Detectability(), list(self.entries)
        for name in changed:
            self._detectability.put(name, self.entries.get(name))
        return self._detectability

    def tracked(self) -> Tracked:
        """The objects that we follow, as they stand now."""
        changed = self._followed.advance()
        if changed is None:
            self._tracked, changed = Tracked(), list(self.entries)
        self._tracked.update(changed, self.entries)
        return self._tracked

    def outside_epochs_tt_s(self) -> Floats:
        """Of the orbits of the objects that came from outside catalogues."""
        changed, epochs_tt_s = self._dated.advance(), self._outside_epochs_tt_s
        for name in {*epochs_tt_s, *self.entries} if changed is None else changed:
            if (entry := self.entries.get(name)) and not entry.founded:
                epochs_tt_s[name] = entry.tt_s
            else:
                epochs_tt_s.pop(name, None)
        return np.fromiter(epochs_tt_s.values(), np.float64, len(epochs_tt_s))

    def resolve(self, label: str) -> str | None:
        """The one object that has this identifier, or else this designator or name."""
        if label in self.entries:
            return label
        changed = self._labelled.advance()
        for name in self.entries if changed is None else changed:
            for own in _labels(self.entries.get(name)):
                self._by_label.setdefault(own, set()).add(name)
        named = self._by_label.get(label.upper(), ())
        found = [name for name in named if label.upper() in _labels(self.entries.get(name))]
        return found[0] if len(found) == 1 else None


def _labels(entry: Entry | None) -> list[str]:
    return [label.upper() for label in (entry.designator, entry.name) if label] if entry else []
