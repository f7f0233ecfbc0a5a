import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from skyledger.model.errors import SkyledgerError
from skyledger.model.messages import CANDIDATES, Candidates
from skyledger.model.orbit import Estimate
from skyledger.store import outbox
from skyledger.store.codec import encode
from skyledger.store.embedded import embedded_store
from skyledger.store.mirror import Follower, Mirror
from skyledger.store.store import Store
from skyledger.store.tables import NUMBER, Index, Table
from skyledger.store.transaction import Conflict, Transaction, transact

WORDS = Table("words", str, mirrored=True)
MESSAGE = Candidates(tracklet_id="t", sensor_id="s", tt_s=1.0, object_ids=(), catalogue_version=0)


def put(store, key, word):
    transact(store, lambda t: t.put(WORDS, key, word) if word else t.delete(WORDS, key))


def test_arrays_come_back_exactly(store):
    table = Table("estimates", Estimate)
    estimate = Estimate(tt_s=np.float64(3), elements=np.arange(8.0) / 3, covariance=np.eye(8).T)
    transact(store, lambda t: t.put(table, "a", estimate))
    found = store.get(table, "a")
    assert np.array_equal(found.elements, estimate.elements)
    assert found.covariance.shape == (8, 8)
    assert found.covariance.flags.writeable


@pytest.mark.parametrize("before", [None, "old"])
def test_a_conflict_writes_nothing(store, before):
    put(store, "a", before)
    slow = Transaction(store)
    slow.get(WORDS, "a")
    slow.put(WORDS, "b", "mine")
    slow.count("tries")
    slow.emit(CANDIDATES, "t", MESSAGE)
    put(store, "a", "theirs")
    with pytest.raises(Conflict):
        slow.commit()
    assert store.get(WORDS, "b") is None
    assert store.counters() == {}
    assert outbox.undelivered(store) == []


def test_a_commit_that_the_client_repeats_is_written_once(store):
    script = store.commit_script
    store.commit_script = lambda args: script(args=args) and script(args=args)
    transaction = Transaction(store)
    transaction.get(WORDS, "a")
    transaction.put(WORDS, "a", "once")
    transaction.count("tries")
    transaction.emit(CANDIDATES, "t", MESSAGE)
    transaction.commit()
    assert store.counters() == {"tries": 1}
    [(receipt, [sent])] = outbox.undelivered(store)
    assert sent.message() == MESSAGE
    outbox.mark_delivered(store, [receipt])
    assert outbox.undelivered(store) == []


def test_messages_that_were_queued_without_a_prepared_form_are_delivered(store):
    queued = encode([(CANDIDATES.name, "t", encode(MESSAGE))])
    store.client.xadd(outbox.outbox_key(store), {"messages": queued})
    [(_, [sent])] = outbox.undelivered(store)
    assert (sent.message(), sent.prepared) == (MESSAGE, None)


def test_a_large_commit_and_its_index(store):
    order = Index("order")

    def work(transaction):
        for n in range(9000):
            transaction.put(NUMBER, str(n), n)
            transaction.index(order, str(n), -n)

    transact(store, work)
    assert store.size(NUMBER) == 9000
    assert store.between(order, -5, 0, limit=2) == [("5", -5), ("4", -4)]
    assert store.between(order, limit=1, newest_first=True) == [("0", 0)]


def test_a_mirror_follows_changes_and_survives_a_trimmed_log(store):
    follower = Follower(Mirror(store, WORDS))
    assert follower.advance() is None
    put(store, "a", "1")
    put(store, "b", "2")
    put(store, "a", None)
    assert follower.advance() == ["a", "b"]
    assert follower.mirror.rows == {"b": "2"}
    assert follower.advance() == []
    put(store, "c", "3")
    put(store, "d", "4")
    store.client.xtrim(store.log_key(WORDS), maxlen=1, approximate=False)
    assert follower.advance() is None
    assert follower.mirror.rows == {"b": "2", "c": "3", "d": "4"}


def test_a_newer_format_is_refused_by_name(store):
    store.client.set("skyledger:format", 99)
    with pytest.raises(SkyledgerError, match="format version 99"):
        Store(store.client)


def test_state_survives_a_killed_command(tmp_path):
    program = f"""
import time, pathlib
from skyledger.store.codec import encode
from skyledger.store.embedded import embedded_store
from skyledger.store.tables import NUMBER
from skyledger.store.transaction import transact
with embedded_store(pathlib.Path({str(tmp_path)!r})) as store:
    transact(store, lambda t: t.put(NUMBER, "kept", 7.0))
    print(flush=True)
    time.sleep(60)
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        with embedded_store(tmp_path, share=True) as joined:
            assert joined.get(NUMBER, "kept") == 7
        os.kill(child.pid, signal.SIGKILL)
    with embedded_store(tmp_path) as reopened:
        assert reopened.get(NUMBER, "kept") == 7


def test_numbers_and_odd_bytes_pass_through_the_commit_exactly(store):
    order, numbers = Index("order"), {"far": -np.inf, "fine": 7.6e8 + 2**-23, "round": 1e9}

    def work(transaction):
        for key, number in numbers.items():
            transaction.index(order, key, number)
        transaction.count("many", 10**9)
        transaction.put(WORDS, "Київ\0", "\0" * 70_000)

    transact(store, work)
    assert dict(store.between(order)) == numbers
    assert store.counters() == {"many": 10**9}
    assert store.get(WORDS, "Київ\0") == "\0" * 70_000
