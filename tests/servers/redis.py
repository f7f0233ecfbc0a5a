"""A Redis server on loopback that writes every commit through to its append-only file."""

import subprocess
import time

import redis

from skyledger.store.embedded import server_binary
from tests.servers.kafka import free_port


class RedisServer:
    def __init__(self, folder, *options, binary=None):
        port = free_port()
        self.folder = folder
        self.url = f"redis://127.0.0.1:{port}"
        self.client = redis.Redis.from_url(self.url, protocol=2, retry=None)
        self.process = None
        self._command = [binary or server_binary(), "--bind", "127.0.0.1", "--port", str(port)]
        self._command += ["--dir", folder, "--logfile", "redis.log", "--save", ""]
        self._command += ["--appendonly", "yes", "--appendfsync", "always", *options]

    def start(self, *options):
        self.process = subprocess.Popen([*self._command, *options])
        while self.process.poll() is None:
            try:
                self.client.ping()
                return
            except redis.ConnectionError:
                time.sleep(0.02)
        raise RuntimeError(f"Redis did not start:\n{(self.folder / 'redis.log').read_text()}")

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()
