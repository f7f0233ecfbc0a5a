"""A real Apache Kafka broker on loopback: ``python -m tests.servers.kafka --port 9092``."""

import argparse
import base64
import hashlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path
from xml.etree import ElementTree

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

_POM = Path(__file__).with_name("pom.xml")
_COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_SMALL_JVM = ["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]

_ONE_QUICK_NODE = {
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "broker.session.timeout.ms": 4000,  # a restarted broker waits for its former self to expire
    "broker.heartbeat.interval.ms": 500,
    "log.cleaner.dedupe.buffer.size": 8 << 20,
    "log.index.size.max.bytes": 1 << 20,
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _wait_for_broker(address, alive):
    admin = AdminClient({"bootstrap.servers": address, "log_level": 0})
    deadline = time.monotonic() + 180
    while alive() and time.monotonic() < deadline:
        try:
            if admin.list_topics(timeout=1).brokers:
                return True
        except KafkaException:
            pass
        time.sleep(0.2)
    return False


def _jars():
    """Fetch the broker through Maven, once for each version of the POM."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "skyledger"
    folder = cache / f"kafka-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:12]}"
    if not folder.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as partial:
            target = f"-DoutputDirectory={partial}/jars"
            subprocess.run(["mvn", "-B", "-q", "-f", _POM, _COPY_JARS, target], check=True)
            if not folder.is_dir():
                Path(partial, "jars").rename(folder)
    return folder


class JavaBroker:
    """One KRaft node, with its data in `folder`. `secured` is what it needs for SASL over TLS."""

    def __init__(self, folder, port=None, secured=None):
        self.address = f"127.0.0.1:{port or free_port()}"
        self.process = None
        self._log = folder / "kafka.log"
        self._properties = folder / "server.properties"
        self._java = ["java", *_SMALL_JVM, "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        self._java += ["-cp", f"{_jars()}/*"]
        controller = f"127.0.0.1:{free_port()}"
        properties = _ONE_QUICK_NODE | {
            "node.id": 1,
            "process.roles": "broker,controller",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": folder / "data",
        }
        if secured:
            self.secure_address = f"127.0.0.1:{free_port()}"
            properties["listeners"] += f",SASL_SSL://{self.secure_address}"
            protocols = "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL"
            properties |= {"listener.security.protocol.map": protocols} | secured
        self._properties.write_text("".join(f"{k}={v}\n" for k, v in properties.items()))
        cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        storage = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}"]
        subprocess.run(
            [*self._java, *storage, "-c", self._properties], check=True, stdout=subprocess.DEVNULL
        )

    def start(self):
        with self._log.open("a") as log:
            command = [*self._java, "kafka.Kafka", self._properties]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        if not _wait_for_broker(self.address, lambda: self.process.poll() is None):
            self.kill()
            raise RuntimeError(f"Kafka did not start:\n{self._log.read_text()[-3000:]}")

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    close = kill


class DockerBroker:
    """The same node from Apache's image. Its port is fixed, so that it survives a restart."""

    def __init__(self):
        from testcontainers.core.container import DockerContainer

        port = free_port()
        self.address = f"127.0.0.1:{port}"
        version = ElementTree.parse(_POM).findtext(".//{*}dependency/{*}version")
        self._container = DockerContainer(f"apache/kafka:{version}")
        self._container.with_bind_ports(9092, ("127.0.0.1", port))
        self._created = False
        properties = _ONE_QUICK_NODE | {
            "node.id": 1,
            "process.roles": "broker,controller",
            "listeners": "PLAINTEXT://:9092,CONTROLLER://localhost:9093",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": "1@localhost:9093",
        }
        for name, value in properties.items():
            self._container.with_env(f"KAFKA_{name.upper().replace('.', '_')}", str(value))

    def start(self):
        (self._container.get_wrapped_container() if self._created else self._container).start()
        self._created = True
        if not _wait_for_broker(self.address, lambda: True):
            raise RuntimeError(f"Kafka did not start:\n{self._container.get_logs()}")

    def kill(self):
        self._container.get_wrapped_container().kill()

    def close(self):
        self._container.stop()


def _docker_runs():
    asking = ["docker", "info"]
    return shutil.which("docker") and not subprocess.run(asking, capture_output=True).returncode


def java_runs():
    return shutil.which("java") and shutil.which("mvn")


def any_broker(folder):
    """A broker that is yet to be started, or None with neither Docker nor Java and Maven.

    With ``TEST_BROKER=java``, Docker is not looked for.
    """
    if os.environ.get("TEST_BROKER") != "java" and _docker_runs():
        return DockerBroker()
    return JavaBroker(folder) if java_runs() else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    if not java_runs():
        sys.exit("this needs Java 17 or later, and Maven")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(0))
    with tempfile.TemporaryDirectory(prefix="skyledger-kafka-") as folder:
        broker = JavaBroker(Path(folder), port)
        try:
            broker.start()
            print(f"Kafka is ready on {broker.address}; its log is {folder}/kafka.log", flush=True)
            sys.exit(broker.process.wait())
        finally:
            broker.close()


if __name__ == "__main__":
    main()
