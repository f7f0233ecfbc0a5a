"""Messages that are committed and not yet delivered, oldest first."""

from collections.abc import Iterator, Sequence

from skyledger.store.changes import Outgoing
from skyledger.store.codec import decode
from skyledger.store.store import Store


def outbox_key(store: Store) -> str:
    return store.prefix + "outbox"


def relayed_key(store: Store) -> str:
    """The relay's record of how far it has written each topic."""
    return store.prefix + "relayed"


def undelivered(
    store: Store, limit: int = 100, after: bytes = b"0"
) -> list[tuple[bytes, list[Outgoing]]]:
    """The messages of the oldest commits, each commit with the receipt for `mark_delivered`."""
    entries = store.client.xrange(outbox_key(store), b"(" + after, count=limit)
    return [(receipt, decode(list[Outgoing], fields[b"messages"])) for receipt, fields in entries]


def all_undelivered(store: Store) -> Iterator[tuple[bytes, list[Outgoing]]]:
    commits = undelivered(store)
    while commits:
        yield from commits
        commits = undelivered(store, after=commits[-1][0])


def mark_delivered(store: Store, receipts: Sequence[bytes]) -> None:
    if receipts:
        store.client.xdel(outbox_key(store), *receipts)
