"""The names of objects that we founded: in trains, in merges, and beside old element sets."""

import pytest
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S
from skyledger.catalogue.founding.recognition import all_visits
from skyledger.catalogue.ledger import Ledger
from skyledger.catalogue.loading import load_catalogue
from skyledger.estimation.filter.habits import UNNAMED_SATELLITES
from skyledger.store import tables
from skyledger.store.transaction import transact
from tests.linking.surveys import cold_start, engine_for, feed
from tests.stages.test_association import decision, engine_with, listed, satellite, visit
from tests.stages.test_evidence import element_set


@pytest.mark.parametrize("fleet", [None, UNNAMED_SATELLITES])
def test_a_tracklet_between_two_is_left_for_linking_only_if_they_have_thrusters(store, fleet):
    engine = engine_with(store, [listed("1", satellite(-10), 10), listed("2", satellite(11), 10)])

    def as_founded(transaction):
        for name, entry in transaction.get_many(tables.ENTRY, "12").items():
            estimate = replace(entry.estimate, fleet=fleet)
            transaction.put(tables.ENTRY, name, replace(entry, founded=True, estimate=estimate))

    transact(store, as_founded)
    feed(engine, [visit(satellite(0), "between")])
    between = decision(store, "between")
    assert between.outcome == "ambiguous"
    assert between.in_train == between.linkable == bool(fleet)


@pytest.fixture
def engine(store):
    survey = cold_start(seed=4, low=1, days=4)
    feed(engine := engine_for(store, survey), survey.tracklets())
    return engine


def in_ledger(engine, work):
    def run(transaction):
        with Ledger(engine, transaction) as ledger:
            work(ledger)

    transact(engine.store, run)


def test_tracklets_that_change_their_name_take_on_the_doubt_of_the_merge(engine, store):
    history = store.get(tables.HISTORY, "SL-000001")
    kept, moved = ([one.tracklet_id for one in history.visits[first::2]] for first in (0, 1))

    def split(ledger):
        ledger.found(history.anchor, [*store.get_many(tables.ATTRIBUTABLE, moved).values()], 1.0)
        ledger.open(["SL-000001"])[0].touched.update(moved)

    in_ledger(engine, split)
    in_ledger(engine, lambda ledger: ledger.merge("SL-000001", "SL-000002", "a test", 0.92))
    assert [decision(store, key).probability for key in moved] == pytest.approx(
        [0.92] * len(moved), abs=0.01
    )
    assert all(decision(store, key).probability > 0.99 for key in kept)


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize(("age_days", "expected"), [(2, 1.0), (730, 0.975)])
def test_an_old_element_set_cannot_make_a_linked_orbit_sure_of_its_name(
    engine, store, merged, age_days, expected
):
    history = store.get(tables.HISTORY, "SL-000001")
    keys = [one.tracklet_id for one in history.visits]
    old = replace(element_set(0), tt_s=history.visits[-1].tt_s - age_days * DAY_S)
    load_catalogue(engine, [old])

    def rename(ledger):
        if merged:
            ledger.merge("1", "SL-000001", "a test")
        else:
            linked = [*store.get_many(tables.ATTRIBUTABLE, keys).values()]
            ledger.adopt("1", history.anchor, linked, 1.0, "a test")

    in_ledger(engine, rename)
    assert decision(store, keys[0]).probability == pytest.approx(expected, abs=0.005)
    assert store.get(tables.ENTRY, "1").identity_probability == pytest.approx(expected, abs=0.005)


def test_visits_from_before_a_new_start_of_the_filter_still_tell_objects_apart(engine, store):
    keys = [one.tracklet_id for one in store.get(tables.HISTORY, "SL-000001").visits]
    in_ledger(engine, lambda ledger: ledger.fold("SL-000001", keys[:3]))
    assert len(store.get(tables.HISTORY, "SL-000001").visits) == len(keys) - 3
    assert [one.tracklet_id for one in all_visits(store, ["SL-000001"])["SL-000001"]] == keys
