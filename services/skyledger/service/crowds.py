"""Keeping clear tracklets from waiting behind an ambiguous crowd.

A crowd must be decided jointly, which can take seconds. So an association worker has a second
loop, on a thread of its own, and passes it all the tracklets of a sensor that reports a crowd. To
the store, the two loops are like two workers.
"""

from collections import Counter
from collections.abc import Sequence

from skyledger.model.messages import Candidates
from skyledger.service.progress import Senders
from skyledger.store import tables
from skyledger.store.store import Store
from skyledger.store.transaction import Transaction, transact
from skyledger.transport.inbox import Inbox, Received

_AMBIGUOUS_CANDIDATES = 4
_CROWDED_PAIRS = 100  # of a tracklet and a candidate; each costs about a millisecond


def divert_crowds(store: Store, inbox: Inbox, batch: Sequence[Received]) -> bool:
    """Mark the records of crowded sensors for the second loop. Return whether there were any."""
    candidates = [record for record in batch if isinstance(record.message, Candidates)]
    if not candidates:
        return False
    pairs: Counter[str] = Counter()
    for record in candidates:
        if (count := len(record.message.object_ids)) >= _AMBIGUOUS_CANDIDATES:
            pairs[record.message.sensor_id] += count
    crowded = {sensor_id for sensor_id, count in pairs.items() if count > _CROWDED_PAIRS}
    # A sensor's later tracklets must not overtake its crowd.
    crowded |= {r.message.sensor_id for own in inbox.waiting(True).values() for r in own or ()}
    diverted = [record.message for record in candidates if record.message.sensor_id in crowded]

    def note(transaction: Transaction) -> None:
        for message in diverted:
            transaction.index(tables.IN_CROWDS, message.tracklet_id, message.tt_s)

    Senders(store).note_crowded(crowded)
    transact(store, note)
    for record in candidates:
        record.diverted = record.message.sensor_id in crowded
    return bool(diverted)
