"""Kafka behind SASL and TLS, and Redis behind a password and TLS."""

import shutil
import subprocess
from contextlib import ExitStack

from tests.servers.kafka import JavaBroker, free_port, java_runs
from tests.servers.redis import RedisServer
from tests.servers.service import Service, eventually

LOGIN = 'org.apache.kafka.common.security.plain.PlainLoginModule required user_me="swordfish";'


def test_tls_and_passwords_pass_through(small, tmp_path, unavailable):
    # The wheel's copy of the embedded server is built without TLS.
    if not (java_runs() and shutil.which("openssl") and shutil.which("redis-server")):
        unavailable("this needs Java 17, Maven, openssl and redis-server")
    key, certificate, both = (tmp_path / f"{name}.pem" for name in ("key", "certificate", "both"))
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    request += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(request, check=True, capture_output=True)
    both.write_text(key.read_text() + certificate.read_text())
    secured = {"ssl.keystore.type": "PEM", "ssl.keystore.location": both}
    secured["sasl.enabled.mechanisms"] = "PLAIN"
    secured["listener.name.sasl_ssl.plain.sasl.jaas.config"] = LOGIN
    kafka, port = JavaBroker(tmp_path, secured=secured), free_port()
    tls = ["--tls-port", str(port), "--tls-cert-file", certificate, "--tls-key-file", key]
    redis = RedisServer(tmp_path, *tls, "--tls-auth-clients", "no", binary="redis-server")
    properties = {
        "security.protocol": "SASL_SSL",
        "ssl.ca.location": str(certificate),
        "sasl.mechanism": "PLAIN",
        "sasl.username": "me",
    }

    with ExitStack() as stack:
        for server in (redis, kafka):
            stack.callback(server.kill)
            server.start()
        redis.client.config_set("requirepass", "hunter2")
        service = stack.enter_context(Service(kafka, redis, tmp_path, librdkafka=properties))
        service.environment |= {
            "SKYLEDGER_KAFKA": kafka.secure_address,
            "SKYLEDGER_LIBRDKAFKA__SASL_PASSWORD": "swordfish",
            "SKYLEDGER_REDIS": f"rediss://:hunter2@127.0.0.1:{port}?ssl_ca_certs={certificate}",
        }
        (worker,) = service.start("prefilter")
        service.init(small)
        service.command("send", small / "tracklets.jsonl.gz")
        eventually(
            lambda: 'skyledger_published_total{topic="candidates"}' in worker.get("/metrics")[1]
        )
        assert len(service.command("watch", "orbits", "--no-follow").stdout.splitlines()) == 12
