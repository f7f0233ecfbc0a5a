import numpy as np
import pytest
from typer.testing import CliRunner

from skyledger.analyst import amendments
from skyledger.analyst.objects import explain_object
from skyledger.analyst.tracklets import explain_tracklet
from skyledger.cli.main import app
from skyledger.model.errors import InputError
from skyledger.model.orbit import Orbit
from skyledger.store import outbox, tables
from skyledger.workers.export import all_associations
from skyledger.workers.loading import load_catalogue, load_sensors
from tests.analyst.campaign import TWIN, feed, open_desk


def decision(desk, key):
    found = desk.store.get(tables.ASSOCIATION, key)
    return found.outcome, found.object_id


def fitted(desk, object_id):
    return [look.tracklet_id for look in desk.store.get(tables.HISTORY, object_id).looks]


def test_a_rejected_tracklet_leaves_its_orbit_and_can_be_given_back(desk, campaign):
    name = campaign.quiet_objects()[0]
    key = fitted(desk, name)[-2]
    before = desk.store.get(tables.ORBIT, name)
    amendments.reassign(desk, key, None, "cloud")
    without = desk.store.get(tables.ORBIT, name)
    assert without.tracklet_count == before.tracklet_count - 1
    assert not np.array_equal(without.state_gcrf, before.state_gcrf)

    assert len(amendments.reassign(desk, key, name, "it was clear after all")) == 1
    after = desk.store.get(tables.ORBIT, name)
    np.testing.assert_allclose(after.state_gcrf, before.state_gcrf, atol=1e-3)
    revisions = explain_tracklet(desk, key).revisions
    assert [(r.outcome, r.reason) for r in revisions[-2:]] == [
        ("rejected", "cloud"),
        ("amended", "it was clear after all"),
    ]


def test_an_amendment_to_the_services_store_is_published_in_one_commit(desk, campaign):
    name = campaign.quiet_objects()[0]
    key = fitted(desk, name)[-1]
    redis = f"unix://{desk.store.client.connection_pool.connection_kwargs['path']}"
    result = CliRunner().invoke(app, ["amend", "reject", key, "--reason=cloud", "--redis", redis])
    assert f"it was correlated, with {name}" in result.stdout
    [(_, sent)] = outbox.undelivered(desk.store)
    messages = {outgoing.topic: outgoing.message() for outgoing in sent}
    assert messages["associations"].outcome == "rejected"
    assert messages["orbits"].object_id == name
    event = messages["events"]
    assert (event.kind, event.details["reason"]) == ("amendment", "cloud")
    assert event.event_id in [e.event_id for e in explain_object(desk, name).events]


def test_later_tracklets_repeats_and_linking_undo_nothing(desk, campaign):
    first, second, third = campaign.quiet_objects()[:3]
    wrong, rejected = fitted(desk, first)[-1], fitted(desk, third)[0]
    doubtful = desk.decisions("ambiguous", 1).items[0].tracklet_id
    hypothesis = desk.hypotheses.page(1).items[0].tracklet_ids
    lines = amendments.reassign(desk, wrong, second, "by its light curve")
    assert "cannot be fitted" in lines[-1]
    assert wrong in [d.tracklet_id for d in explain_object(desk, second).tracklets]
    amendments.reassign(desk, doubtful, TWIN, "the operator says so")
    for key in (rejected, *hypothesis):
        amendments.reassign(desk, key, None, "a ghost image")
    assert hypothesis not in [h.tracklet_ids for h in desk.hypotheses.page(1000).items]

    feed(desk, campaign.fed + campaign.later)
    assert decision(desk, wrong) == ("amended", second)
    assert decision(desk, doubtful) == ("amended", TWIN)
    assert {decision(desk, key) for key in (rejected, *hypothesis)} == {("rejected", None)}
    assert wrong not in fitted(desk, first) and rejected not in fitted(desk, third)
    for tracklet in campaign.tracklets_of(second, later=True):
        assert decision(desk, tracklet.tracklet_id) == ("correlated", second)


@pytest.mark.parametrize("into_twin", [False, True])
def test_merged_twins_share_all_tracklets_and_leave_no_doubt(desk, campaign, into_twin):
    drop, keep = (campaign.twinned, TWIN) if into_twin else (TWIN, campaign.twinned)
    amendments.merge(desk, drop, keep, "entered twice")
    assert explain_object(desk, drop).successor_id == keep
    assert {"merged", "amendment"} <= {e.kind for e in explain_object(desk, keep).events}
    feed(desk, campaign.later)
    own = [
        t for later in (False, True) for t in campaign.tracklets_of(campaign.twinned, later=later)
    ]
    assert {decision(desk, t.tracklet_id)[1] for t in own} == {keep}
    assert desk.store.get(tables.ENTRY, drop) is None
    with pytest.raises(InputError, match=f"merged into {keep}"):
        amendments.retire(desk, drop, "again")


@pytest.mark.parametrize("keep_later", [False, True])
def test_orbits_that_disagree_are_merged_only_by_force(desk, campaign, keep_later):
    earlier, later = sorted(
        campaign.quiet_objects()[:2], key=lambda name: desk.store.get(tables.ENTRY, name).tt_s
    )
    drop, keep = (earlier, later) if keep_later else (later, earlier)
    own, orbit = fitted(desk, drop) + fitted(desk, keep), desk.store.get(tables.ORBIT, later)
    counters = desk.store.counters()
    with pytest.raises(InputError, match="--force"):
        amendments.merge(desk, drop, keep, "a large burn")
    assert desk.store.counters() == counters

    amendments.merge(desk, drop, keep, "a large burn", force=True)
    merged = desk.store.get(tables.ORBIT, keep)
    np.testing.assert_allclose(merged.state_gcrf, orbit.state_gcrf, atol=0.01)
    next_ones = campaign.tracklets_of(later, later=True)
    feed(desk, next_ones)
    assert next_ones
    assert {decision(desk, k)[1] for k in own + [t.tracklet_id for t in next_ones]} == {keep}


def test_a_retired_object_stays_out(desk, campaign):
    name = campaign.quiet_objects()[0]
    own = fitted(desk, name)
    amendments.retire(desk, name, "it has been moved")
    load_catalogue(desk.engine, campaign.survey.catalogue)
    feed(desk, campaign.later)
    assert desk.store.get(tables.ORBIT, name) is None
    assert [d.tracklet_id for d in all_associations(desk.store) if d.object_id == name] == own
    assert "it has been moved" in explain_object(desk, name).events[0].message


def test_a_retired_object_is_not_brought_back_by_an_orbit_dated_after_its_tracklets(campaign):
    name, survey = campaign.quiet_objects()[0], campaign.survey
    tt_s = np.array([survey.truth.end_tt_s])
    fresh = Orbit(object_id=name, tt_s=tt_s[0], state_gcrf=survey.true_states([name], tt_s)[0, :6])
    with open_desk(None) as desk:
        load_sensors(desk.store, survey.sensors)
        load_catalogue(desk.engine, [fresh])
        feed(desk, campaign.tracklets_of(name, later=True))
        assert desk.store.get(tables.ENTRY, name).tt_s < fresh.tt_s
        amendments.retire(desk, name, "not ours")
        load_catalogue(desk.engine, [fresh])
        assert desk.store.get(tables.ENTRY, name) is None


def test_bad_amendments_change_nothing(desk, campaign):
    key, counters = campaign.fed[0].tracklet_id, desk.store.counters()
    for amend, arguments, cause in (
        (amendments.reassign, (key, None, " "), "needs a reason"),
        (amendments.reassign, ("nothing", None, "why"), "no decision"),
        (amendments.reassign, (key, "nothing", "why"), "no one object"),
        (amendments.merge, (TWIN, "twin", "why"), "with itself"),
    ):
        with pytest.raises(InputError, match=cause):
            amend(desk, *arguments)
    assert desk.store.counters() == counters
