"""Apache Kafka on loopback, obtained through Maven. Run this module to have one broker for yourself."""

import argparse
import signal
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.maven import KafkaUnavailableError, kafka_jars

CLUSTER_ID = "bHNkZi1zdHJlYW0tdGVzdA"
START_SECONDS = 180


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Broker:
    """Default limits throughout. Only the timers are short, so that tests need not wait.

    `listeners` adds ports beside the plain one, by name and security protocol.
    """

    def __init__(self, folder, port=None, listeners=None, settings=None):
        self.folder = Path(folder)
        protocols = {"PLAINTEXT": "PLAINTEXT", **(listeners or {}), "CONTROLLER": "PLAINTEXT"}
        self.ports = {name: free_port() for name in protocols} | ({"PLAINTEXT": port} if port else {})
        self.address = self.address_of("PLAINTEXT")
        self.process = None
        self.java_options = ["-Xms32m", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
        self.settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{self.address_of('CONTROLLER')}",
            "controller.listener.names": "CONTROLLER",
            "listeners": ",".join(f"{name}://{self.address_of(name)}" for name in protocols),
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "advertised.listeners": ",".join(
                f"{name}://{self.address_of(name)}" for name in list(protocols)[:-1]
            ),
            "inter.broker.listener.name": "PLAINTEXT",
            "log.dirs": self.folder / "data",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "broker.heartbeat.interval.ms": 500,
            "broker.session.timeout.ms": 4000,
            "log.initial.task.delay.ms": 500,
            "log.retention.check.interval.ms": 500,
            "log.cleaner.backoff.ms": 200,
            "log.cleaner.dedupe.buffer.size": 8 << 20,
            **(settings or {}),
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        self.properties = self.folder / "server.properties"
        self.log = self.folder / "broker.log"

    def address_of(self, listener):
        return f"127.0.0.1:{self.ports[listener]}"

    def _java(self, *arguments):
        with self.log.open("a") as log:
            command = ["java", *self.java_options, "-cp", f"{kafka_jars()}/*", *arguments]
            return subprocess.Popen(command, stdout=log, stderr=log, stdin=subprocess.DEVNULL)

    def start(self):
        self.properties.write_text("".join(f"{key}={value}\n" for key, value in self.settings.items()))
        if not (self.folder / "data").exists():
            self._java("kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", self.properties).wait()
        starts = self.log.read_text().count("Kafka Server started")
        self.process = self._java("kafka.Kafka", self.properties)
        deadline = time.monotonic() + START_SECONDS
        while self.log.read_text().count("Kafka Server started") == starts:
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise KafkaUnavailableError(f"Kafka did not start:\n{self.log.read_text()[-2000:]}")
            time.sleep(0.1)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @contextmanager
    def silent(self):
        """Its ports still take connections, as those of a broker in a long pause do."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


class Cluster:
    """Three brokers, each also a controller. Topics have three replicas, and a write needs two."""

    def __init__(self, folder, settings=None):
        self.brokers = {node: Broker(Path(folder) / str(node)) for node in (1, 2, 3)}
        self.address = ",".join(broker.address for broker in self.brokers.values())
        voters = ",".join(f"{node}@{one.address_of('CONTROLLER')}" for node, one in self.brokers.items())
        for node, broker in self.brokers.items():
            broker.settings |= {
                "node.id": node,
                "controller.quorum.voters": voters,
                "default.replication.factor": 3,
                "offsets.topic.replication.factor": 3,
                "min.insync.replicas": 2,
                **(settings or {}),
            }

    def start(self):
        """None is ready before it has a quorum, so they start together."""
        try:
            with ThreadPoolExecutor(len(self.brokers)) as pool:
                list(pool.map(Broker.start, self.brokers.values()))
        except BaseException:
            self.kill()
            raise

    def kill(self):
        for broker in self.brokers.values():
            broker.kill()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


def main():
    parser = argparse.ArgumentParser(description="Run Apache Kafka on loopback. Its data ends with it.")
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory() as folder, Broker(folder, port) as b:
            print(f"Apache Kafka is listening on {b.address}. Ctrl-C stops it.", flush=True)
            b.process.wait()
    except KafkaUnavailableError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
