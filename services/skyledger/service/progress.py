"""What workers tell each other through Redis. None of it is needed to keep the catalogue right."""

import math
import os
import threading
import time
from collections.abc import Iterable, Mapping, Sequence

from skyledger.store.store import Store

HEAD_LIFE_S = 2.0
_ARRIVALS_KEPT = 20_000
_LATELY_S = 10.0


class Progress:
    """How much work has been done, and how much of it each worker has had the chance to act on.

    Background work does not show in Kafka's lag, so this is how `status` knows that it is over.
    """

    def __init__(self, store: Store) -> None:
        self._client = store.client
        self._prefix = store.prefix
        self._name = os.urandom(8).hex()

    def activity(self) -> int:
        return int(self._client.get(self._prefix + "activity") or 0)

    def note_work(self) -> None:
        self._client.incr(self._prefix + "activity")

    def note_settled(self, stage: str, activity: int) -> None:
        """Record that this worker found nothing left to do at this value of `activity`."""
        key = f"{self._prefix}settled:{stage}"
        pipeline = self._client.pipeline(transaction=False).zadd(key, {self._name: activity})
        pipeline.zremrangebyscore(key, 0, activity - 1).execute()

    def settled_workers(self, stage: str, activity: int) -> int:
        return int(self._client.zcount(f"{self._prefix}settled:{stage}", activity, activity))


class Heads:
    """For each partition of a topic, the observation time that its reader has come to.

    Infinity means that it has read everything. A head lapses unless it is refreshed.
    """

    def __init__(self, store: Store, topic: str) -> None:
        self._client = store.client
        self._prefix = f"{store.prefix}head:{topic}:"
        self._ours: Mapping[int, float] = {}
        self._lock = threading.Lock()

    def announce(self, heads_tt_s: Mapping[int, float]) -> None:
        if heads_tt_s != self._ours:
            self._ours = heads_tt_s
            self.refresh()

    def refresh(self) -> None:
        with self._lock, self._client.pipeline(transaction=False) as pipeline:
            for partition, tt_s in self._ours.items():
                pipeline.set(f"{self._prefix}{partition}", tt_s, px=round(HEAD_LIFE_S * 1000))
            pipeline.execute()

    def of_others(self, partition_count: int) -> list[float]:
        """NaN for a partition whose reader is silent."""
        keys = [f"{self._prefix}{n}" for n in range(partition_count) if n not in self._ours]
        return [float(head or math.nan) for head in self._client.mget(keys)] if keys else []


class Senders:
    """Which sensors have lately sent tracklets, and which have lately sent a crowd."""

    def __init__(self, store: Store) -> None:
        self._client = store.client
        self._all, self._crowded = store.prefix + "senders", store.prefix + "crowded-senders"

    def note_sent(self, sensor_ids_and_unix_s: Iterable[tuple[str, float]]) -> None:
        self._note(self._all, sensor_ids_and_unix_s)

    def note_crowded(self, sensor_ids: Iterable[str]) -> None:
        self._note(self._crowded, ((name, time.time()) for name in sensor_ids))

    def any_without_crowd(self) -> bool:
        pipeline = self._client.pipeline(transaction=False)
        for key in self._all, self._crowded:
            pipeline.zrangebyscore(key, time.time() - _LATELY_S, math.inf)
        sending, crowded = pipeline.execute()
        return not {*crowded}.issuperset(sending)

    def _note(self, key: str, times_unix_s: Iterable[tuple[str, float]]) -> None:
        now_s = time.time()
        if recent := {
            name.encode(errors="replace"): min(unix_s, now_s)
            for name, unix_s in sorted(times_unix_s)
            if unix_s > now_s - _LATELY_S
        }:
            pipeline = self._client.pipeline(transaction=False).zadd(key, recent, gt=True)
            pipeline.zremrangebyscore(key, -math.inf, now_s - _LATELY_S).execute()


class Arrivals:
    """When the latest tracklets were sent, so that the relay can time their orbits."""

    def __init__(self, store: Store) -> None:
        self._client = store.client
        self._key = store.prefix + "arrivals"

    def note(self, sent_unix_s: Mapping[str, float]) -> None:
        if sent_unix_s:
            pipeline = self._client.pipeline(transaction=False).zadd(self._key, sent_unix_s)
            pipeline.zremrangebyrank(self._key, 0, -_ARRIVALS_KEPT - 1).execute()

    def take(self, tracklet_ids: Sequence[str]) -> list[float]:
        if not tracklet_ids:
            return []
        pipeline = self._client.pipeline(transaction=False).zmscore(self._key, tracklet_ids)
        found, _ = pipeline.zrem(self._key, *tracklet_ids).execute()
        return [sent for sent in found if sent is not None]
