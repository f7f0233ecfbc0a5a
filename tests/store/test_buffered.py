"""Many transactions in one commit leave what they would have left one by one."""

import numpy as np
import pytest

from skyledger.store import buffered, memory
from skyledger.store.mirror import Mirror
from skyledger.store.store import Store
from skyledger.store.tables import Index, Table
from skyledger.store.transaction import transact
from tests.linking.surveys import assigned, cold_start, engine_for, feed

WORDS, RANKS = Table("words", str, mirrored=True), Index("ranks")
KEYS = [*"abcdefgh"]


def change_at_random(transaction, rng):
    for key in rng.choice(KEYS, 3).tolist():
        if rng.random() < 0.4:
            transaction.delete(WORDS, key)
            transaction.unindex(RANKS, key)
        else:
            transaction.put(WORDS, key, (transaction.get(WORDS, key) or "") + key)
            transaction.index(RANKS, key, rng.integers(5))
    transaction.count("changes")


def everything(store, mirror):
    mirror.refresh()
    return [
        dict(mirror.rows),
        store.get_many(WORDS, KEYS),
        dict(store.scan(WORDS)),
        (store.size(WORDS), store.size(RANKS), store.counters()),
        store.between(RANKS, 1, 3),
        store.between(RANKS, 3),
        store.within(RANKS, [(0, 1), (4, 4)]),
        sorted(store.keys(WORDS)),
        store.between(RANKS, limit=2),
        store.between(RANKS, high=3, limit=1, newest_first=True),
        store.between(RANKS, limit=2, newest_first=True),
    ]


@pytest.mark.parametrize("forgetful", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_every_read_is_that_of_a_plain_store(store, seed, forgetful, monkeypatch):
    if forgetful:
        monkeypatch.setattr(memory, "_TAIL_LENGTH", 2)
        monkeypatch.setattr(memory, "_ROWS_A_GENERATION", 1)
        monkeypatch.setattr(buffered, "_MOST_KEYS_READ", seed - 1)

    def history(store):
        rng, mirror, seen = np.random.default_rng(seed), Mirror(store, WORDS), []

        def work():
            for _ in range(rng.integers(1, 5)):
                transact(store, lambda transaction: change_at_random(transaction, rng))
                seen.append(everything(store, mirror))

        for _ in range(15):
            store.in_one_commit(work)
        store.wait_until_saved()
        return [*seen, everything(store, Mirror(store, WORDS))]

    assert history(store) == history(Store(store.client, "plain"))


def append(store, letter):
    transact(store, lambda t: t.put(WORDS, "a", (t.get(WORDS, "a") or "") + letter))


@pytest.mark.parametrize("meanwhile", [False, True])
def test_another_writer_loses_nothing(store, meanwhile):
    other, interruptions = Store(store.client), ["-"]

    def work():
        append(store, "2")
        if meanwhile and interruptions:
            append(other, interruptions.pop())

    store.in_one_commit(lambda: append(store, "1"))
    store.wait_until_saved()
    if not meanwhile:
        append(other, "-")
    store.in_one_commit(work)
    store.wait_until_saved()
    assert other.get(WORDS, "a") == "1-2"


def test_work_that_built_on_a_refused_commit_is_done_again_after_it(store):
    other, interruptions = Store(store.client), ["-"]

    def interrupted():
        append(store, "1")
        if interruptions:
            append(other, interruptions.pop())

    store.in_one_commit(interrupted)
    store.in_one_commit(lambda: append(store, "2"))
    store.in_one_commit(lambda: append(store, "3"))
    store.wait_until_saved()
    assert other.get(WORDS, "a") == "-123"


def test_work_that_fails_leaves_no_trace(store):
    mirror = Mirror(store, WORDS)

    def failing():
        append(store, "lost")
        mirror.refresh()
        raise KeyboardInterrupt

    store.in_one_commit(lambda: append(store, "1"))
    with pytest.raises(KeyboardInterrupt):
        store.in_one_commit(failing)
    store.in_one_commit(lambda: append(store, "2"))
    store.wait_until_saved()
    mirror.refresh()
    assert mirror.rows == dict(store.scan(WORDS)) == {"a": "12"}


def test_a_survey_is_decided_as_with_one_commit_at_a_time(store):
    survey = cold_start(seed=4, low=12, days=1.5, withheld_fraction=0.5)
    plain = Store(store.client, "plain", publish=False)
    for one in (store, plain):
        feed(engine_for(one, survey), survey.tracklets())
    assert assigned(store) == assigned(plain)
    assert store.counters() == plain.counters()
