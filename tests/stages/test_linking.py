from functools import partial
from itertools import cycle

import numpy as np
import pytest
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S
from skyledger.catalogue.engine import Engine
from skyledger.catalogue.founding.founder import Founder
from skyledger.catalogue.founding.review import review
from skyledger.catalogue.ledger import Ledger
from skyledger.catalogue.loading import load_catalogue
from skyledger.model.messages import Promotion
from skyledger.model.settings import Settings
from skyledger.simulation.scenario import RADAR, TELESCOPES, Bias
from skyledger.stages.linking.linker import Linker
from skyledger.stages.promotion import PromotionStage
from skyledger.store import tables
from skyledger.store.embedded import embedded_store
from skyledger.store.linking_tables import HYPOTHESES, PROPOSAL
from skyledger.store.store import Store
from skyledger.store.transaction import Conflict, Transaction, transact
from tests.linking.surveys import assigned, cold_start, engine_for, events, feed, figures

HYPOTHESIS = HYPOTHESES[0]  # a single run has one sector


@pytest.fixture(scope="module")
def survey():
    return cold_start(seed=4, low=12, days=1.5)


@pytest.fixture
def unlinked(store, survey, monkeypatch):
    return unlinked_engine(store, survey, monkeypatch)


def unlinked_engine(store, survey, monkeypatch):
    """An engine whose store holds the survey as UCTs that await linking."""
    engine = engine_for(store, survey)
    with monkeypatch.context() as patch:
        patch.setattr(Linker, "step", lambda *_: False)
        feed(engine, survey.tracklets())
    return engine


def groups(store):
    owned = {}
    for key, object_id in assigned(store).items():
        owned.setdefault(object_id, set()).add(key)
    return {frozenset(keys) for keys in owned.values()}


def calls(store):
    names = sorted(name for name, _ in store.scan(PROPOSAL))
    return [Promotion(promotion_id=name, object_id=None, tracklet_ids=()) for name in names]


def assert_all_found(result):
    assert result.found == result.findable > 0
    assert result.false_objects == result.duplicates == 0


def test_a_biased_radar_without_range_rate_builds_a_catalogue(store):
    survey = cold_start(
        low=25,
        days=2,
        false_fraction=0.1,
        sensors=(replace(RADAR, sigma_range_rate_m_s=None),),
        biases={"radar": Bias(angles_arcsec=(200.0, -200.0), range_m=30.0)},
    )
    engine = engine_for(store, survey)
    feed(engine, survey.tracklets())
    assert_all_found(figures(engine, survey))
    assert not events(store, "breakup")


def test_new_objects_have_honest_covariance_a_day_after_their_fourth_track(store):
    survey = cold_start(seed=5, low=100, days=2.2)
    counts, first_four = {}, []
    for tracklet in survey.tracklets():
        origin = survey.truth.origins[tracklet.tracklet_id]
        counts[origin] = counts.get(origin, 0) + 1
        first_four += [tracklet] * (counts[origin] <= 4)
    engine = engine_for(store, survey)
    feed(engine, first_four)
    result = figures(engine, survey)
    assert result.inside_gate >= 0.95 * result.orbits > 90


def test_a_restart_after_every_few_tracks_finds_the_same(store, survey):
    tracklets = survey.tracklets()
    feed(engine_for(store, survey), tracklets)
    with embedded_store(None) as other:
        for start in range(0, len(tracklets), 9):
            engine = engine_for(other, survey)
            feed(engine, tracklets[start : start + 9])
        assert groups(other) == groups(store)
        assert_all_found(figures(engine, survey))


def test_hypotheses_expire_by_observation_time(store):
    survey = cold_start(seed=4, low=1, days=1)
    engine = engine_for(store, survey, Settings(correlation={"leftover_days": 1}))
    feed(engine, survey.tracklets()[:3])
    assert store.size(HYPOTHESIS) == 4
    later = cold_start(
        seed=6, low=40, days=0.2, start_tt_s=survey.scenario.start_tt_s + 2.5 * DAY_S
    )
    feed(engine, [replace(t, tracklet_id=f"later {t.tracklet_id}") for t in later.tracklets()])
    kept = [key for _, hypothesis in store.scan(HYPOTHESIS) for key in hypothesis.tracklet_ids]
    assert all(key.startswith("later") for key in kept)


def test_a_step_that_loses_a_race_leaves_no_trace(unlinked, store, survey):
    slow, losing = Linker(unlinked), Transaction(store)
    assert slow.step(losing)
    assert transact(store, Linker(Engine(store, Settings())).step)
    with pytest.raises(Conflict):
        losing.commit()
    proposed = calls(store)
    transact(store, slow.step)
    assert calls(store) == proposed
    feed(unlinked, [])
    assert_all_found(figures(unlinked, survey))


@pytest.fixture
def one_sector(monkeypatch):
    monkeypatch.setattr("skyledger.stages.linking.sectors._VAGUEST_DEG", 0.0)


def test_only_the_holder_of_the_lease_links(unlinked, store, one_sector):
    shared = Store(store.client)
    holder, other = (Linker(Engine(shared, Settings())) for _ in range(2))
    assert holder.step(Transaction(shared))
    assert not other.step(Transaction(shared))
    shared.client.delete(shared.prefix + "linking-lease")
    assert other.step(Transaction(shared))


def test_a_waiting_worker_stands_in_only_for_a_holder_that_is_away(unlinked, store, one_sector):
    shared = Store(store.client)
    holder, other = (Linker(Engine(shared, Settings())) for _ in range(2))
    assert holder.step(Transaction(shared))
    assert not other.step(Transaction(shared), stand_in=True)
    holder.go_away()
    assert not other.step(Transaction(shared))
    assert other.step(Transaction(shared), stand_in=True)
    assert not holder.step(Transaction(shared), stand_in=True)


def test_workers_that_take_turns_grow_the_same_tree_and_each_read_a_row_once(
    unlinked, store, survey, monkeypatch
):
    def grown(store, linkers):
        for linker in cycle(linkers):
            if not store.size(tables.AWAITING_LINKING):
                return sorted(
                    (sorted(h.tracklet_ids), h.proposed) for _, h in store.scan(HYPOTHESIS)
                )
            transact(store, linker.step)

    monkeypatch.setattr("skyledger.stages.linking.linker.UCTS_PER_STEP", 5)
    with embedded_store(None) as other:
        alone = grown(other, [Linker(unlinked_engine(other, survey, monkeypatch))])

    read, get_many = [], store.get_many

    def noting(table, keys):
        read.extend(keys if table is HYPOTHESIS else [])
        return get_many(table, keys)

    monkeypatch.setattr(store, "get_many", noting)
    in_turns = grown(store, [Linker(Engine(store, Settings())) for _ in range(2)])
    assert [members for members, _ in in_turns] == [members for members, _ in alone] != []
    unproposed = [key for key, hypothesis in store.scan(HYPOTHESIS) if not hypothesis.proposed]
    assert max(map(read.count, unproposed)) <= 2


def test_two_workers_given_the_same_proposals_found_each_object_once(unlinked, store):
    transact(store, Linker(unlinked).step)
    proposed, losing = calls(store), Transaction(store)
    stage = PromotionStage(Engine(store, Settings()))
    stage.process(proposed, losing)
    transact(store, partial(PromotionStage(unlinked).process, proposed))
    with pytest.raises(Conflict):
        losing.commit()
    transact(store, partial(stage.process, proposed))
    assert store.size(tables.ENTRY) == len(proposed) > 5


def test_the_full_model_refutes_a_proposal_of_two_objects(unlinked, store):
    transact(store, Linker(unlinked).step)
    first, second = calls(store)[:2]
    one, other = (store.get(PROPOSAL, call.promotion_id) for call in (first, second))
    mixed = replace(one, tracklet_ids=(*one.tracklet_ids[:2], *other.tracklet_ids[:2]))
    transaction = Transaction(store)
    transaction.put(PROPOSAL, first.promotion_id, mixed)
    with Ledger(unlinked, transaction) as ledger:
        Founder(unlinked).found([first], ledger)
    transaction.commit()
    assert store.size(tables.ENTRY) == 0
    assert store.counters()["proposals_refuted"] == 1


def test_an_object_that_correlation_let_go_is_recognised_and_not_founded_again(store, monkeypatch):
    survey = cold_start(seed=4, low=12, days=1.5, withheld_fraction=0.5)
    catalogue, survey.catalogue = survey.catalogue, []
    engine = unlinked_engine(store, survey, monkeypatch)
    load_catalogue(engine, catalogue)
    transact(store, Linker(engine).step)
    transact(store, partial(PromotionStage(engine).process, calls(store)))
    result = figures(engine, survey)
    assert_all_found(result)
    assert result.correct >= 20
    assert result.wrong == 0


def test_a_backlog_of_one_object_founds_it_once(store, monkeypatch):
    survey = cold_start(seed=2, low=1, days=8)
    engine = unlinked_engine(store, survey, monkeypatch)
    feed(engine, [])
    assert set(assigned(store).values()) == {"SL-000001"}
    assert len(events(store, "new_object")) == 1


def test_a_duplicate_is_merged_into_the_elder_object(store):
    survey = cold_start(seed=4, low=2, days=4)
    engine = engine_for(store, survey)
    feed(engine, survey.tracklets())
    before = groups(store)
    history = store.get(tables.HISTORY, "SL-000001")
    keys = [visit.tracklet_id for visit in history.visits[1::2]]

    def split(transaction):
        with Ledger(engine, transaction) as ledger:
            ledger.found(history.anchor, [*store.get_many(tables.ATTRIBUTABLE, keys).values()], 1.0)
            ledger.open(["SL-000001"])[0].touched.update(keys)

    def merge(transaction):
        with Ledger(engine, transaction) as ledger:
            review(engine, ledger, survey.truth.end_tt_s)

    transact(store, split)
    assert len(groups(store)) == len(before) + 1
    transact(store, merge)
    assert groups(store) == before
    assert [event.details["successor_id"] for event in events(store, "merged")] == ["SL-000001"]


@pytest.mark.parametrize(
    "population",
    [
        {"low": 15, "days": 3, "fragments": 8},
        {"geostationary": 20, "days": 5, "fragments": 6, "sensors": TELESCOPES},
    ],
    ids=["low", "geostationary"],
)
def test_fragments_are_traced_to_their_parent(store, population):
    survey = cold_start(seed=3, withheld_fraction=0.0, **population)
    engine = engine_for(store, survey)
    feed(engine, survey.tracklets())
    [event] = events(store, "breakup")
    assert event.object_id == "1"
    assert event.tt_s == pytest.approx(survey.truth.breakup_tt_s, abs=120)
    owners = {name: survey.truth.origins[key] for key, name in assigned(store).items()}
    assert {owners[name] for name in event.details["fragment_ids"]} <= survey.truth.fragments
    assert event.details["median_delta_v_m_s"] == pytest.approx(3 * np.sqrt(3), rel=0.6)


def test_uncatalogued_satellites_that_share_a_slot_are_no_breakup(store):
    survey = cold_start(geostationary=45, days=4, withheld_fraction=0.7, sensors=TELESCOPES)
    feed(engine_for(store, survey), survey.tracklets())
    assert len(events(store, "new_object")) > 20
    assert not events(store, "breakup")
