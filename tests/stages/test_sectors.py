"""Linking shared among workers by inclination."""

from functools import partial
from itertools import cycle

import numpy as np
import pytest

from skyledger.catalogue.engine import Engine
from skyledger.model.settings import Settings
from skyledger.stages.linking import sectors
from skyledger.stages.linking.linker import Linker
from skyledger.stages.promotion import PromotionStage
from skyledger.store import tables
from skyledger.store.linking_tables import HYPOTHESES
from skyledger.store.store import Store
from skyledger.store.transaction import Transaction, transact
from tests.linking.surveys import cold_start, figures, tracks_by_object
from tests.stages.test_linking import assert_all_found, calls, unlinked_engine


@pytest.fixture(scope="module")
def survey():
    return cold_start(seed=4, low=40, days=1.5)


@pytest.fixture
def workers(store, survey, monkeypatch):
    unlinked_engine(store, survey, monkeypatch)
    return [Engine(Store(store.client), Settings()) for _ in range(2)]


def link_and_found(workers):
    store, promotion = workers[0].store, PromotionStage(workers[0])
    for linker in cycle([Linker(engine) for engine in workers]):
        busy = transact(store, partial(linker.step, stand_in=True))
        linker.go_away()
        if not busy:  # so that every sector has proposed before any hears an answer
            if not store.size(tables.AWAITING_PROMOTION):
                return
            transact(store, partial(promotion.process, calls(store)))


def test_every_track_of_an_object_is_in_the_home_of_every_other(survey):
    homes = set()
    for tracks in tracks_by_object(survey).values():
        places = [sectors._place(track) for track in tracks]
        own = {home for home, _ in places}
        assert all(own <= {sectors.GENERAL, *hosts} for _, hosts in places)
        homes |= own
    assert len(homes) >= 3


def test_two_workers_link_at_once_without_a_conflict(workers):
    store = workers[0].store
    transactions = [Transaction(store) for _ in workers]
    for engine, transaction in zip(workers, transactions, strict=True):
        assert Linker(engine).step(transaction)
    for transaction in transactions:
        transaction.commit()
    assert sum(store.size(table) > 0 for table in HYPOTHESES) == 2


def test_objects_on_a_boundary_are_founded_and_only_once(workers, survey, monkeypatch):
    longest = sorted(tracks_by_object(survey).values(), key=len)[-3:]
    middles = [np.median([sectors._inclination_deg(t)[0] for t in tracks]) for tracks in longest]
    monkeypatch.setattr(sectors, "_EDGES_DEG", (-np.inf, *sorted(middles), np.inf))
    assert all(len({sectors._place(track)[0] for track in tracks}) > 1 for tracks in longest)
    link_and_found(workers)
    assert_all_found(figures(workers[0], survey))


def test_a_worker_that_loads_its_mirror_afresh_keeps_its_hypotheses(workers):
    engine, linker = workers[0], Linker(workers[0])
    while transact(engine.store, linker.step):
        pass
    before = [engine.store.size(table) for table in HYPOTHESES]
    key, uct = next(engine.store.scan(tables.UCT))
    transact(engine.store, lambda transaction: transaction.put(tables.UCT, key, uct))
    engine.store.client.xtrim(engine.store.log_key(tables.UCT), 1, approximate=False)
    while transact(engine.store, linker.step):
        pass
    assert engine.ucts.loads == 2
    assert [engine.store.size(table) for table in HYPOTHESES] == before
    assert sum(before) > 100
