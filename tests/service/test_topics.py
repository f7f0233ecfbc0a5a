"""A broker answers some requests with errors that mean only "ask again"."""

from concurrent.futures import Future

import pytest
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from skyledger.model.errors import SkyledgerError
from skyledger.transport.topics import Cluster


def fail_first_call(monkeypatch, request_name, code):
    """Returns the list of the calls that were failed."""
    method, failed = getattr(AdminClient, request_name), []

    def call(admin, asked, **options):
        answers = method(admin, asked, **options)
        if failed:
            return answers
        failed.append(asked)
        answer = Future()
        answer.set_exception(KafkaException(KafkaError(code)))
        return dict.fromkeys(answers, answer)

    monkeypatch.setattr(AdminClient, request_name, call)
    return failed


def test_init_asks_again_when_the_broker_is_not_yet_ready(service, small, monkeypatch):
    errors = {
        "create_topics": KafkaError.NOT_CONTROLLER,
        "describe_topics": KafkaError.UNKNOWN_TOPIC_ID,
        "describe_configs": KafkaError.REQUEST_TIMED_OUT,
        "list_offsets": KafkaError.UNKNOWN_LEADER_EPOCH,
    }
    failed = [fail_first_call(monkeypatch, name, code) for name, code in errors.items()]
    service.load(small)
    assert all(failed)
    assert Cluster(service.settings).configuration("orbits")["cleanup.policy"].value == "compact"


def test_init_reports_an_error_that_waiting_would_not_mend(service, small, monkeypatch):
    fail_first_call(monkeypatch, "list_offsets", KafkaError.TOPIC_AUTHORIZATION_FAILED)
    with pytest.raises(SkyledgerError, match="TOPIC_AUTHORIZATION_FAILED"):
        service.load(small)
