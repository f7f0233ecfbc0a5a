"""Operators' accidents. Each ends with nothing lost and the subscriber right, or with a refusal."""

import gzip
import json
import logging
import subprocess
import sys
from contextlib import closing

import pytest

from skyledger.catalogue import misdating
from skyledger.catalogue.selection import Selection
from skyledger.cli.backing_up import back_up, restore_backup
from skyledger.cli.commands.simulate import write_survey
from skyledger.cli.reprocessing import reprocess_tracklets, withdraw_tracklets
from skyledger.cli.watching import show_status
from skyledger.model.decisions import Association, Candidate
from skyledger.model.errors import InputError
from skyledger.model.settings.service import ServiceSettings
from skyledger.service.avro_records import write_message
from skyledger.service.integrity import StoreLost
from skyledger.service.positions import Cursor
from skyledger.simulation.scenario import RADAR, Scenario
from skyledger.simulation.survey import Survey
from skyledger.stages.prefilter import Prefilter
from skyledger.stages.promotion import PromotionStage
from skyledger.store import tables
from skyledger.store.embedded import server_binary
from skyledger.store.store import Store
from skyledger.transport.avro import AvroCodec
from skyledger.transport.clients import make_producer
from skyledger.transport.inbox import Inbox
from skyledger.transport.topics import Cluster
from tests.servers import accidents
from tests.servers.chaos import decided, faults_against_store
from tests.servers.kafka import free_port
from tests.servers.redis import RedisServer
from tests.servers.service import KINDS, eventually


class Feed:
    """A survey of six objects, of which some are unknown, in three parts."""

    def __init__(self, folder):
        survey = Survey(Scenario(seed=1, days=2, low=6, withheld_fraction=0.5, sensors=(RADAR,)))
        write_survey(survey, folder)
        self.folder, self.origins = folder, survey.truth.origins
        self.lines = gzip.decompress((folder / "tracklets.jsonl.gz").read_bytes()).splitlines()
        first, second = len(self.lines) // 4, 3 * len(self.lines) // 4
        self.parts = self.lines[:first], self.lines[first:second], self.lines[second:]

    def send(self, service, *parts):
        service.produce("tracklets", [line for part in parts for line in self.parts[part]])
        service.settle()

    def check(self, service, **options):
        """Nothing is lost, and each object is in the catalogue once, with its own tracklets."""
        assert faults_against_store(service, self.origins, **options) == []
        store = Store(service.redis.client, service.namespace)
        given = store.get_many(tables.ASSOCIATION, list(self.origins))
        pairs = {(self.origins[key], decision.object_id) for key, decision in given.items()}
        assert sorted(name for _, name in pairs) == sorted(store.keys(tables.ORBIT))
        assert len(pairs) == len({*self.origins.values()})


@pytest.fixture(scope="module")
def feed(tmp_path_factory):
    return Feed(tmp_path_factory.mktemp("feed"))


@pytest.fixture(autouse=True)
def loaded(service, feed):
    service.load(feed.folder)


def founded(service):
    return {key for key, _, _ in service.messages("orbits") if key.startswith("SL-")}


def changed(service, **settings):
    return ServiceSettings(**service.settings.model_dump() | settings)


def status(service, capsys):
    capsys.readouterr()
    show_status(service.settings, False, None)
    return capsys.readouterr().out


def test_a_worker_without_its_space_weather_refuses_to_start(service, tmp_path):
    service.environment["SKYLEDGER_FORCES__SPACE_WEATHER_FILE"] = str(tmp_path / "missing.csv")
    assert "missing.csv" in service.command("worker", "promotion", status=2).stderr


@pytest.mark.parametrize("stage", [Prefilter, PromotionStage])
def test_a_broken_worker_stops_and_what_it_gave_up_can_be_reprocessed(
    service, feed, monkeypatch, stage
):
    with monkeypatch.context() as patch:
        patch.setattr(stage, "process", lambda *_: 1 / 0)
        service.produce("tracklets", feed.lines)
        with service.working(*KINDS, settings=changed(service, failure_limit=3)) as unready:
            eventually(lambda: "raise failure_limit" in unready())
    assert 0 < service.counters()["rejected"] <= 3
    with service.working(*KINDS):
        reprocess_tracklets(Selection(rejected=True), [], None, service.settings, False)
        service.settle()
    feed.check(service)


def test_misdated_and_renamed_copies_change_nothing(service, feed, monkeypatch):
    monkeypatch.setattr(misdating, "_LIVE_PAUSE_S", 2.0)
    first, second, third = feed.parts
    named = [line.replace(b'"tracklet_id":"', b'"tracklet_id":"x') for line in feed.lines]
    misdated = [line.replace(b'"2024-', b'"2025-') for line in named[:20]]
    service.produce("tracklets", [*first, *misdated, *second, *third, *named[20:]])
    with service.working(*KINDS, settings=service.settings.for_endless_feed()):
        service.settle()
    feed.check(service)
    counters = service.counters()
    assert (counters["misdated"], counters["repeated"]) == (20, len(feed.lines) - 20)
    assert counters["event:lost"] == 0


def test_after_redis_loses_everything_init_rebuilds_from_the_topics(service, feed):
    with service.working(*KINDS) as unready:
        feed.send(service, 0, 1)
        before = founded(service)
        service.redis.client.flushall()
        eventually(lambda: unready().count("skyledger init") == 3)
        service.load(feed.folder)
        feed.send(service, 2)
    feed.check(service)
    assert before and founded(service) >= before


def test_a_decision_that_was_aborted_as_the_store_was_lost_is_sent_again(service, feed):
    decision = Association(
        tracklet_id="a",
        sensor_id="radar",
        tt_s=Scenario.start_tt_s + 0.1234567,
        object_id=None,
        probability=0.9,
        outcome="uncorrelated",
        candidates=(Candidate(object_id="3", distance_squared=40.0, probability=0.1),),
    )
    value = write_message(AvroCodec(service.settings), "associations", decision)
    relay = make_producer(service.settings, f"{service.namespace}.relay")
    relay.init_transactions(60)
    relay.begin_transaction()
    relay.produce(f"{service.namespace}.associations", value, b"a")
    relay.flush(60)
    relay.abort_transaction(60)
    service.redis.client.flushall()
    service.load(feed.folder)
    assert [message[:2] for message in service.messages("associations")] == [("a", value)]


@pytest.mark.parametrize("workers_live_through_it", [True, False])
def test_after_redis_loses_its_last_commits_workers_take_the_input_again(
    service, feed, workers_live_through_it
):
    with service.working(*KINDS):
        feed.send(service, 0)
        written = service.redis.written()
        feed.send(service, 1)
        before = founded(service)
        if workers_live_through_it:
            service.redis.lose_since(written)
            feed.send(service, 2)
    if not workers_live_through_it:
        service.redis.lose_since(written)
        with service.working(*KINDS):
            feed.send(service, 2)
    feed.check(service)
    assert before and service.counters()["recoveries"] == 1


def test_idle_workers_say_so_again_if_redis_forgets_it(service, feed):
    with service.working(*KINDS):
        feed.send(service, 0)
        assert service.redis.client.delete(f"{service.namespace}:settled:association")
        service.settle()


def test_after_an_eviction_workers_refuse_until_the_store_is_rebuilt(service, feed):
    with service.working(*KINDS) as unready:
        feed.send(service, 0, 1)
        accidents.evict_keys(service.redis)
        eventually(lambda: unready().count("skyledger init") == 3)
        service.produce("tracklets", feed.parts[2])
        with pytest.raises(InputError, match="noeviction"):
            service.load(feed.folder)
        service.redis.client.config_set("maxmemory-policy", "noeviction")
        service.load(feed.folder, rebuild=True)
        service.settle()
    feed.check(service)


def test_a_backup_is_restored_under_running_workers(service, feed, tmp_path):
    with service.working(*KINDS):
        service.produce("tracklets", feed.parts[0])
        eventually(lambda: decided(service), every_s=0.01)
        back_up(tmp_path / "backup", None, service.settings)
        feed.send(service, 1)
        with pytest.raises(InputError, match="--replace"):
            restore_backup(tmp_path / "backup", None, service.settings, False)
        restore_backup(tmp_path / "backup", None, service.settings, True)
        feed.send(service, 2)
    feed.check(service)


def test_work_that_waited_in_a_backup_counts_once_although_its_input_has_expired(
    service, feed, tmp_path
):
    store = Store(service.redis.client, service.namespace)
    service.produce("tracklets", feed.parts[0])
    with service.working("prefilter", "association"):
        eventually(lambda: store.size(tables.UPDATE))
    back_up(tmp_path / "backup", None, service.settings)
    with service.working(*KINDS):
        feed.send(service, 1)
        accidents.expire_topic(service, "tracklets")
        restore_backup(tmp_path / "backup", None, service.settings, True)
        feed.send(service, 0, 1, 2)
    feed.check(service)


@pytest.fixture
def replica(service, tmp_path):
    (tmp_path / "replica").mkdir()
    server = RedisServer(tmp_path / "replica")
    try:
        server.start()
        accidents.replicate(server, service.redis)
        yield server
    finally:
        server.kill()


def test_workers_follow_a_failover_behind_one_address(service, feed, replica):
    with closing(accidents.OneAddress(service.redis.port)) as address:
        service.settings = changed(service, redis=address.url)
        with service.working(*KINDS):
            feed.send(service, 0)
            replica.client.replicaof("no", "one")  # so it misses the next part
            feed.send(service, 1)
            address.target_port = replica.port
            accidents.replicate(service.redis, replica)
            service.redis = replica
            feed.send(service, 2)
        feed.check(service)


def test_workers_follow_a_failover_by_sentinel(service, feed, replica, tmp_path):
    port, file = free_port(), tmp_path / "sentinel.conf"
    file.write_text(
        f"bind 127.0.0.1\nport {port}\nlogfile {tmp_path}/sentinel.log\n"
        f"sentinel monitor main 127.0.0.1 {service.redis.port} 1\n"
        "sentinel down-after-milliseconds main 2000\n"
    )
    hosts = f"127.0.0.1:{free_port()},127.0.0.1:{port}"  # the first one is down
    service.settings = changed(service, redis=f"redis+sentinel://{hosts}/main/0")
    with subprocess.Popen([server_binary(), file, "--sentinel"]) as sentinel:
        try:
            eventually(lambda: "known-replica" in file.read_text())
            with service.working(*KINDS):
                feed.send(service, 0)
                service.redis.kill()
                service.redis = replica
                eventually(lambda: f"main 127.0.0.1 {replica.port} 1" in file.read_text())
                feed.send(service, 1, 2)
        finally:
            sentinel.kill()
    feed.check(service)


def test_topics_that_a_client_makes_again_are_mended_and_read_whole(service, feed):
    with service.working(*KINDS):
        feed.send(service, 0)
        for topic in ("orbits", "tracklets"):
            accidents.recreate_topic(service, topic)
        feed.send(service, 1, 2)
    feed.check(service, gaps=True)
    settings = Cluster(service.settings).configuration("orbits")
    assert settings["cleanup.policy"].value == "compact"
    assert int(settings["delete.retention.ms"].value) > 365 * 86_400_000


def test_added_partitions_leave_each_object_on_its_own(service, feed):
    with service.working(*KINDS):
        feed.send(service, 0)
        for topic in ("orbits", "associations", "tracklets"):
            accidents.add_partition(service, topic)
    with service.working(*KINDS):
        service.produce("tracklets", feed.parts[1], partition=2)
        feed.send(service, 2)
    feed.check(service)
    assert Cluster(service.settings).extent("orbits", 3)[1][2] == 0


def test_input_that_retention_took_is_reported_until_init(service, feed, capsys):
    service.produce("tracklets", feed.parts[0])
    accidents.expire_topic(service, "tracklets")
    warning = f"retention deleted up to {len(feed.parts[0])} messages"
    assert warning in status(service, capsys)
    with service.working(*KINDS) as unready:
        eventually(lambda: warning in unready())
        assert warning in status(service, capsys)
        feed.send(service, 0, 1, 2)
        service.load(feed.folder)
        eventually(lambda: not unready())
    feed.check(service)
    assert [letter["line"] for letter in service.records("dead-letters")] == [0]


FRAGILE_WORKER = """
import os
from skyledger.cli.main import main
from skyledger.service import feed

read = feed.read_message
feed.read_message = lambda *given: os._exit(9) if b"fatal" in given[-1] else read(*given)
main()
"""


def test_a_message_that_kills_the_process_is_set_aside_by_its_offset(service, feed):
    service.produce("tracklets", [b"fatal", *feed.lines])
    command, log = [sys.executable, "-c", FRAGILE_WORKER, "worker", "prefilter"], ""
    for _ in range(4):
        died = subprocess.run(command, env=service.environment, capture_output=True, timeout=300)
        assert died.returncode == 9
        log += died.stderr.decode()
    assert "offset 0" in log
    with service.working(*KINDS):
        service.settle()
    feed.check(service)
    [letter] = service.records("dead-letters")
    assert (letter["line"], letter["content"]) == (0, b"fatal") and "killed" in letter["cause"]


def test_a_live_withdrawal_and_its_undoing_go_out_as_higher_revisions(service, feed):
    everything = Selection(sensor_ids=[json.loads(feed.lines[0])["sensor_id"]])
    with service.working(*KINDS):
        feed.send(service, 0, 1, 2)
        before = founded(service)
        withdraw_tracklets(everything, [], None, service.settings, False, "a test")
        service.settle()
        assert faults_against_store(service, feed.origins) == []
        assert service.counters()["outcome:rejected"] == len(feed.lines)
        reprocess_tracklets(everything, [], None, service.settings, False)
        service.settle()
    feed.check(service)
    assert founded(service) == before


def test_workers_say_that_their_settings_differ_and_read_new_space_weather(
    service, tmp_path, capsys, caplog
):
    caplog.set_level(logging.INFO, "skyledger")
    file, head = tmp_path / "weather.csv", "DATE,F10.7_OBS,F10.7_OBS_CENTER81,AP_AVG\n"
    file.write_text(head + "2024-04-20,150,150,10\n")
    other = changed(service, forces={"space_weather_file": file})
    with service.working("prefilter"), service.working("promotion", settings=other) as unready:
        eventually(lambda: "differ on forces.space_weather_file" in status(service, capsys))
        file.write_text("not a table")
        eventually(lambda: "holds no space weather" in unready())
        file.write_text(head + "2024-04-21,250,250,10\n")
        eventually(lambda: "read the space weather" in caplog.text and not unready())
    assert "differ on forces.space_weather_file" in caplog.text


def test_a_partition_taken_over_as_the_store_is_lost_is_read_again(service, feed):
    with service.working(*KINDS):
        feed.send(service, 0, 1)
    store, cluster = Store(service.redis.client, service.namespace), Cluster(service.settings)
    inbox = Inbox(service.settings, "tracklets", "prefilter")
    cursor = Cursor(store, cluster, inbox, "tracklets", cluster.describe()["tracklets"].identity)
    inbox.start()
    eventually(lambda: [*inbox.waiting().values()] == [[], []])
    service.redis.client.flushall()
    with pytest.raises(StoreLost):
        cursor.align()
    inbox.close(10)
    service.load(feed.folder)
    with service.working(*KINDS):
        feed.send(service, 2)
    feed.check(service)
