"""Whose turn it is to link a sector. This only saves work: its head row keeps it consistent."""

import uuid

from skyledger.store.store import Store

_LIFE_MS = 10_000
_AWAY = b" away"


class LinkingLease:
    """Its holder keeps it even when idle, since any other would first have to read the tree.

    A store with no subscribers is that of a single run, which must not wait for a dead one.
    """

    def __init__(self, store: Store, sector: int) -> None:
        self._client = store.client
        self._alone = not store.publish
        self._key = f"{store.prefix}linking-lease{sector or ''}"
        self._name = uuid.uuid4().hex.encode()
        self.held = self._alone
        """As far as we know."""

    def take(self, *, stand_in: bool) -> bool:
        """Take or renew it. With `stand_in`, take it also from a holder that is away."""
        if self._alone:
            return True
        holder = self._client.set(self._key, self._name, nx=True, get=True, px=_LIFE_MS)
        self.held = holder is None or bool(
            (holder.startswith(self._name) or (stand_in and holder.endswith(_AWAY)))
            and self._client.set(self._key, self._name, px=_LIFE_MS)
        )
        return self.held

    def go_away(self) -> None:
        """If we hold it, say that we have other work until we next `take` it."""
        if self.held and not self._alone and self._client.get(self._key) == self._name:
            self._client.set(self._key, self._name + _AWAY, px=_LIFE_MS)
