"""Driving the service as its users do: by its commands, its routes and its topics."""

import json
import os
import subprocess
import sys
import time
import uuid
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

from skyledger.model.settings.service import ServiceSettings
from skyledger.service.avro_records import read_record
from skyledger.transport.avro import AvroCodec
from skyledger.transport.subscriber import read_topic
from tests.servers.kafka import any_broker
from tests.servers.redis import RedisServer

KINDS = ("prefilter", "association", "promotion")
SKYLEDGER = [sys.executable, "-c", "from skyledger.cli.main import main; main()"]


def eventually(condition, timeout_s=120, every_s=0.1):
    """The first true result of `condition`. The limit is only there to end a hang."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout_s} s"
        time.sleep(every_s)
    return result


def get(port, path):
    try:
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}{path}") as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


def settings_of(scenario):
    """The variable that names a scenario's settings. They match the forces of a simulated world."""
    file = scenario / "settings.toml"
    return {"SKYLEDGER_CONFIG": str(file)} if file.exists() else {}


def read_jsonl(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


@contextmanager
def servers(folder):
    """Kafka and Redis, with their data in a folder."""
    kafka, redis = any_broker(folder), RedisServer(folder)
    if kafka is None:
        sys.exit("this needs Docker, or Java 17 and Maven")
    try:
        redis.start()
        kafka.start()
        yield kafka, redis
    finally:
        redis.kill()
        kafka.close()


class WorkerProcess(subprocess.Popen):
    def __init__(self, kind, environment, log):
        self.kind, self.log = kind, log
        with log.open("w") as output:
            super().__init__([*SKYLEDGER, "worker", kind], env=environment, stderr=output)

    def lines(self):
        """The whole lines of its log so far."""
        return [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]

    def port(self):
        def logged():
            assert self.poll() is None, self.log.read_text()
            return next((line["port"] for line in self.lines() if "port" in line), None)

        return eventually(logged)

    def get(self, path):
        return get(self.port(), path)

    def cpu_s(self):
        lines = self.get("/metrics")[1].splitlines()
        return next(float(x.split()[1]) for x in lines if x.startswith("process_cpu_seconds"))


class Service:
    """One fresh namespace. Leaving its ``with`` block kills the workers that still run."""

    def __init__(self, kafka, redis, folder, redis_url=None, **more):
        self.kafka, self.redis, self.folder = kafka, redis, folder
        self.namespace = f"test-{uuid.uuid4().hex[:8]}"
        given = {
            "kafka": kafka.address,
            "redis": redis_url or redis.url,
            "namespace": self.namespace,
        }
        given |= {"metrics_port": 0} | more
        self.settings = ServiceSettings(**given)
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("SKYLEDGER_")}
        self.environment["SKYLEDGER_THREADS"] = "1"
        for name, value in given.items():
            text = json.dumps(value) if isinstance(value, dict) else str(value)
            self.environment[f"SKYLEDGER_{name.upper()}"] = text
        self.workers = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()
            worker.wait()

    def command(self, *arguments, status=0):
        command = [*SKYLEDGER, *map(str, arguments)]
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        assert done.returncode == status, f"{arguments}: {done.stdout}{done.stderr}"
        return done

    def init(self, scenario):
        """Later commands and workers take the scenario's settings, if it has any."""
        self.environment |= settings_of(scenario)
        catalogues = [
            part for file in scenario.glob("catalogue.*") for part in ("--catalogue", file)
        ]
        return self.command("init", "--sensors", scenario / "sensors.toml", *catalogues)

    def start(self, *kinds):
        for kind in kinds:
            log = self.folder / f"{self.namespace}-{len(self.workers)}-{kind}.log"
            self.workers.append(WorkerProcess(kind, self.environment, log))
        return self.workers[-len(kinds) :]

    def running(self):
        return [worker for worker in self.workers if worker.poll() is None]

    def wait_until_ready(self):
        for worker in self.running():
            eventually(lambda worker=worker: worker.get("/readyz")[0] == 200, every_s=0.3)

    def wait(self, timeout_s=300):
        return self.command("status", "--wait", "--timeout", timeout_s)

    def counters(self):
        found = self.redis.client.hgetall(f"{self.namespace}:counters")
        return defaultdict(int, {name.decode(): int(total) for name, total in found.items()})

    def messages(self, topic):
        """Key, bytes and record of all that is on a topic now. A tombstone has None for both."""
        codec = AvroCodec(self.settings)
        return [
            (one.key, one.value, one.value and read_record(codec, one))
            for one in read_topic(self.settings, topic, follow=False)
        ]

    def records(self, topic):
        return [record for _, _, record in self.messages(topic) if record]
