import os

import pytest

from skyledger.cli.options import load_settings, open_store
from skyledger.model.errors import InputError


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SKYLEDGER_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "settings.toml").write_text(text)
        return tmp_path / "settings.toml"

    return write


def test_flags_win_over_variables_and_variables_over_the_file(config, monkeypatch):
    file = config('namespace = "file"\npartitions = 2\nmetrics_port = 1')
    monkeypatch.setenv("SKYLEDGER_NAMESPACE", "variable")
    monkeypatch.setenv("SKYLEDGER_METRICS_PORT", "0")
    settings = load_settings(file, namespace="flag", metrics_port=None)
    assert (settings.namespace, settings.metrics_port, settings.partitions) == ("flag", 0, 2)


def test_kafka_properties_merge_however_they_are_spelt_and_stay_secret(config, monkeypatch):
    file = config('[librdkafka]\nsasl.password = "old"\n"linger.ms" = 7\nx.y = true')
    monkeypatch.setenv("SKYLEDGER_LIBRDKAFKA__SASL_PASSWORD", "1e3")
    monkeypatch.setenv("SKYLEDGER_REDIS", "rediss://me:hunter2@localhost")
    settings = load_settings(file)
    found = {name: value.get_secret_value() for name, value in settings.librdkafka.items()}
    assert found == {"sasl.password": "1e3", "linger.ms": "7", "x.y": "true"}
    assert "hunter2" not in repr(settings) and "1e3" not in repr(settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('namspace = "a"', r"settings.toml: namspace is not a setting \(did you mean namespace"),
        ("[forces]\nnothing = 1", "forces.nothing is not a setting"),
        ("partitions = 0", "partitions: .* greater than or equal to 1"),
        ('redis = "me:hunter2@localhost"', "redis: write it as a URL"),
        ("kafka = ", "is not TOML"),
    ],
)
def test_a_bad_file_is_explained(config, text, message):
    with pytest.raises(InputError, match=message) as caught:
        load_settings(config(text))
    assert "hunter2" not in str(caught.value)


def test_a_bad_variable_is_blamed_on_the_variables(monkeypatch):
    monkeypatch.setenv("SKYLEDGER_CORRELATION__NOTHING", "1")
    with pytest.raises(InputError, match=r"variables: correlation\.nothing is not a setting"):
        load_settings(None)


def test_a_misspelt_variable_is_pointed_out(monkeypatch, caplog):
    monkeypatch.setenv("SKYLEDGER_NAMSPACE", "a")
    monkeypatch.setenv("SKYLEDGER_THREADS", "1")
    load_settings(None)
    assert caplog.messages == [
        "SKYLEDGER_NAMSPACE is not a setting: did you mean SKYLEDGER_NAMESPACE?"
    ]


def test_an_empty_namespace_is_not_taken_for_an_empty_catalogue(store):
    socket = store.client.connection_pool.connection_kwargs["path"]
    with open_store(None, load_settings(None, redis=f"unix://{socket}")) as opened:
        assert opened.counters() == {}
    other = load_settings(None, redis=f"unix://{socket}", namespace="other")
    with pytest.raises(InputError, match="skyledger init"), open_store(None, other):
        pass
