"""The ``SL-`` numbers of the objects that we found. No number ever goes to a second object."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from skyledger.store import tables
from skyledger.store.transaction import Transaction

_FOUNDED = "founded"
_NAME = re.compile(r"SL-(\d{1,15})")


def next_identity(transaction: Transaction, tracklet_ids: Sequence[str]) -> tuple[str, int]:
    """The name for an object founded on these tracklets, and the last revision under that name.

    If most of them belonged to an object that reprocessing dissolved, it is that object again.
    """
    former = Counter(transaction.get_many(tables.FORMER_OBJECT, tracklet_ids).values())
    for name, count in former.most_common(1):
        gone = transaction.get(tables.DEPARTURE, name)
        if 2 * count > len(tracklet_ids) and gone and gone.successor_id is None:
            transaction.delete(tables.DEPARTURE, name)
            return name, gone.revision
    number = int(transaction.get(tables.NUMBER, _FOUNDED) or 0) + 1
    transaction.put(tables.NUMBER, _FOUNDED, number)
    return f"SL-{number:06d}", 0


def is_founded(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def reserve(transaction: Transaction, names: Iterable[str]) -> None:
    """Go on above every number among these names."""
    numbers = [int(match[1]) for name in names if (match := _NAME.fullmatch(name))]
    if numbers and max(numbers) > (transaction.get(tables.NUMBER, _FOUNDED) or 0):
        transaction.put(tables.NUMBER, _FOUNDED, max(numbers))
