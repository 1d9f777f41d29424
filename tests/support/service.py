"""The real service for tests: on a thread over any log, or as a process on Kafka."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from lsdf_stream.config import Config
from lsdf_stream.feed.log import BrokerError, Message, Numbering, read_until
from lsdf_stream.feed.reader import FeedReader
from lsdf_stream.formats.messages.snapshot import encode_json
from lsdf_stream.formats.stored.checkpoint import read_checkpoint
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.service.commands import request
from lsdf_stream.service.memory_log import MemoryLog
from lsdf_stream.service.saved import unpack, within
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.service.service import Service
from lsdf_stream.service.setup import Setup
from lsdf_stream.service.store import CheckpointStore
from lsdf_stream.service.web.verdict import judge
from tests.support.kafka_broker import free_port

ROOT = Path(__file__).parents[2]
RTS_GMLC = ROOT.parent / "shared/data/rts-gmlc/snapshots.csv"
PATIENCE_SECONDS = 120


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def _mesh_ends(buses):
    return [(k, (k + 1) % buses) for k in range(buses)] + [(k, (k + 5) % buses) for k in range(0, buses, 2)]


def write_mesh_endpoints(path, buses=12):
    lines = [f"L{k},B{start},B{end}\n" for k, (start, end) in enumerate(_mesh_ends(buses))]
    path.write_text("".join(["branch,from_bus,to_bus\n", *lines]))
    return path


@cache
def mesh(count, seed=0, buses=12, open_from=None):
    """Snapshots of a lossless ring with chords, by a DC power flow. `L0` is open from `open_from` on."""
    rng = np.random.default_rng(seed)
    ends = _mesh_ends(buses)
    incidence = np.array([np.eye(buses)[start] - np.eye(buses)[end] for start, end in ends])
    susceptances = rng.uniform(5, 20, len(ends))
    injections = rng.normal(0, 100, buses) + rng.normal(0, 20, (count, buses))
    injections -= injections.mean(axis=1, keepdims=True)
    closed = np.ones((count, len(ends)))
    closed[count if open_from is None else open_from :, 0] = 0
    flows = np.empty_like(closed)
    for state in (closed[0], closed[-1]):
        branches, same = (susceptances * state)[:, None] * incidence, (closed == state).all(axis=1)
        flows[same] = injections[same] @ (branches @ np.linalg.pinv(incidence.T @ branches, 1e-10)).T
    names = tuple(f"L{k}" for k in range(len(ends)))
    times = np.datetime64("2026-03-01T00:00") + np.arange(count) * np.timedelta64(5, "m")
    rows = tuple(f"flow_from/{name}" for name in names)
    return Snapshots(times, tuple(f"B{k}" for k in range(buses)), injections, rows, flows, names, closed)


def predict(factors, snapshots):
    """Flows in the order of the snapshots' rows."""
    injections = snapshots.injections[:, [snapshots.buses.index(bus) for bus in factors.buses]]
    flows = injections @ factors.factors.T + factors.offset
    return flows[:, [factors.rows.index(row) for row in snapshots.rows]]


def saved_learners(config):
    """Every grid's learner, as in the newest checkpoints."""
    learners, setup = {}, Setup(config)
    for folder in config.state_dir.rglob("partition-*"):
        for saved, arrays in unpack(read_checkpoint(CheckpointStore(folder).files()[0]), str(folder))[1]:
            learners[saved.name] = setup.learner(saved.name, saved.learner, within("learner", arrays))
    return learners


def assert_sums_of(learner, snapshots):
    """Each of these snapshots, and no other, is in the learner's sums once."""
    buses, rows, a, b = learner.sums()
    injections = snapshots.injections[:, [snapshots.buses.index(bus) for bus in buses]]
    flows = snapshots.flows[:, [snapshots.rows.index(row) for row in rows]]
    for found, expected in ((a, injections.T @ injections), (b, injections.T @ flows)):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


def read_all(log, topic, partition=0):
    with closing(log.cursor(topic)) as cursor:
        cursor.seek({partition: 0})
        return list(read_until(cursor, partition, log.describe(topic).ends[partition]))


def all_is_told(log, kafka):
    """Whether the group has committed the end of every partition."""
    with suppress(BrokerError):
        committed, number = (
            log.committed(kafka.group_id, *kafka.input_topics),
            Numbering(kafka.input_topics).number,
        )
        topics = {name: log.describe(name) for name in kafka.input_topics}
        return all(topics.values()) and all(
            committed.get(number(name, part), 0) == end
            for name, one in topics.items()
            for part, end in one.ends.items()
        )


class Crash(BaseException):
    """Ends the loop as a kill would: nothing more is saved or sent."""


class FragileLog(MemoryLog):
    """The service's calls raise `fault`, while it is set. `fault_on` narrows that to writes to a topic."""

    fault = None
    fault_on = None

    def describe(self, topic, need=None):
        self._check(None)
        return super().describe(topic)

    def append(self, messages):
        self._check(messages[0].topic if messages else None)
        return super().append(messages)

    def _check(self, topic):
        in_service = threading.current_thread().name.startswith("service")
        if self.fault and in_service and self.fault_on in (None, topic):
            raise self.fault("the broker is down")


class Driver:
    """A configuration and a log, on which a service can be run again and again."""

    def __init__(self, folder, log=None, **settings):
        self.log = log or FragileLog()
        self.settings = {"state_dir": folder / "state", **settings}
        self.board = self._running = None

    @property
    def config(self):
        return Config.model_validate(self.settings)

    @contextmanager
    def running(self, *, crash=False):
        service = Service(self.config, (lambda: self.log) if isinstance(self.log, MemoryLog) else None)
        self.board, stop = service.board, threading.Event()
        with ThreadPoolExecutor(1, "service") as pool:
            self._running = pool.submit(service.run, stop)
            try:
                yield self
                if crash:
                    self.log.fault, self.log.fault_on = Crash, None
                    assert isinstance(self._running.exception(PATIENCE_SECONDS), Crash)
                    self.log.fault = None
            finally:
                stop.set()
        if not crash:
            self._running.result()

    def until(self, condition):
        return until(lambda: condition() or (self._running.done() and self._running.result()))

    def send(self, snapshots, grid="north", **options):
        send_snapshots(self.log, self.config.kafka, grid, [snapshots], **options)

    def settle(self):
        """Wait until all that was sent has been read, and its results confirmed."""
        self.until(lambda: all_is_told(self.log, self.config.kafka))
        for _ in range(2):
            turned = self.board.health().turned_at
            self.until(lambda since=turned: self.board.health().turned_at > since)
        self.until(lambda: self.board.health().ready and not any(self.board.health().lag.values()))

    def view(self, grid="north"):
        return self.board.grid(grid)

    def verdict(self, grid="north"):
        return judge(self.view(grid), self.board.health(), time.time())

    def problem(self, part):
        """Wait for a problem of this part, and return its sentence."""
        return self.until(lambda: self.board.health().problems.get(part))

    def learned(self, grid="north"):
        view = self.view(grid)
        return view.status.learned if view and view.status else 0

    def put(self, snapshots, grid, partition, topic=None):
        topic, values = topic or self.config.kafka.snapshots_topic, encode_json(snapshots, grid)
        self.log.append([Message(topic, grid.encode(), value, partition=partition) for value in values])

    def command(self, action, grid="north", history=()):
        return request(self.config, self.log, grid, action, PATIENCE_SECONDS, history)

    def newest(self, grid="north"):
        with FeedReader(self.log, self.config.kafka.factors_topic) as feed:
            return feed.newest(grid)

    def events(self, kind):
        events = [json.loads(record.value) for record in read_all(self.log, self.config.kafka.events_topic)]
        return [event for event in events if event["kind"] == kind]

    def dead_letters(self):
        records = read_all(self.log, self.config.kafka.dead_letter_topic)
        return [({name: value.decode() for name, value in r.headers}, r.value) for r in records]


def write_config(folder, **settings):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "config.yaml"
    path.write_text(json.dumps(settings, default=str))
    return path


def lsdf_stream(*arguments):
    command = [sys.executable, "-m", "lsdf_stream", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=PATIENCE_SECONDS)


class Instance:
    """`lsdf-stream run` as a process. It can be told to kill or stop itself at a chosen step."""

    def __init__(self, config, name="a", **environment):
        self.output = config.with_name(f"{name}.log")
        self.trap = config.with_name(f"{name}.trap")
        self.process = None
        self._config, self._environment = config, environment

    def start(self):
        self.port = free_port()
        self.trap.unlink(missing_ok=True)
        command = [
            sys.executable,
            "-m",
            "tests.support.service_trap",
            self.trap,
            "run",
            "--config",
            self._config,
        ]
        environment = os.environ | {"LSDF_HTTP__PORT": str(self.port)} | self._environment
        with self.output.open("a") as output:
            self.process = subprocess.Popen(command, stdout=output, stderr=output, env=environment, cwd=ROOT)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_SECONDS) == 0, self.output.read_text()[-3000:]

    def spring_trap(self, step, number):
        """Returns once the process has sent itself this signal, inside that step."""
        self.trap.write_text(f"{step} {int(number)}\n")
        self.until(lambda: not self.trap.exists(), alive=False)
        if number == signal.SIGKILL:
            assert self.process.wait(PATIENCE_SECONDS) == -signal.SIGKILL

    def get(self, route):
        """The status and body, or (None, "") while nothing listens."""
        try:
            with urlopen(f"http://127.0.0.1:{self.port}{route}", timeout=30) as response:
                return response.status, response.read().decode(errors="replace")
        except HTTPError as refusal:
            return refusal.code, refusal.read().decode()
        except OSError:
            return None, ""

    @property
    def ready(self):
        return self.get("/readyz")[0] == 200

    def metric(self, name, label="grid"):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return {s.labels[label]: s.value for family in families for s in family.samples if s.name == name}

    @property
    def learned(self):
        return self.metric("lsdf_snapshots_learned_total")

    def until(self, condition, *, alive=True):
        def check():
            ended = self.process.poll()
            result = condition()
            assert ended is None or (result and not alive), f"it ended with {ended}"
            time.sleep(0 if result else 0.1)
            return result

        try:
            return until(check)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.output.read_text()[-3000:]}") from None


def retrying(action):
    """For a broker that is just coming back."""

    def attempt():
        with suppress(BrokerError):
            return [action()]

    return until(attempt, "the broker")[0]
