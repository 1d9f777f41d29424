"""The rows that need Apache Kafka: a trip, the service's memory, and many grids at once."""

import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks.speed_common import BLOCK, HISTORY, SCENARIO, Figure, history, in_blocks, seconds
from lsdf_stream import bytes_needed
from lsdf_stream.config import KafkaConfig
from lsdf_stream.engine.learner import Learner
from lsdf_stream.feed.log import Log
from lsdf_stream.feed.reader import FeedReader
from lsdf_stream.feed.wire import Source
from lsdf_stream.feed.writer import Draft, FeedWriter
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.formats.stored.factor_file import encode_factors
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.study.changes import Change
from lsdf_stream.study.simulation import Simulated, simulate
from tests.support.kafka_broker import Broker
from tests.support.service import Instance, write_config

TRIPS = 5
PROCESS_MB = 400  # Python and its libraries
CALM, OUTAGE = 32, 8  # snapshots before each trip, and during it
BATCH = 4 * BLOCK
FEW_GRIDS, MANY_GRIDS, SNAPSHOTS_EACH = 20, 50, 1000


def trip(grid: str) -> Iterator[Figure]:
    """From the first snapshot of an unannounced trip until the broker has confirmed the new set."""
    run = history(grid)
    episodes = list(in_blocks(_trips(grid, run), CALM + OUTAGE))
    for method, network in (("plain", None), ("anchored", run.network)):
        learner, timings = Learner(grid, network=network), []
        learner.learn(run.truth, behind=True)
        with _kafka() as (kafka, log, _), closing(FeedWriter(log, kafka.factors_topic)) as feed:
            _publish(learner, feed)
            for episode in episodes:
                learner.learn(episode[:CALM], behind=True)
                routine = seconds(partial(learner.solve, "count")) + seconds(partial(_publish, learner, feed))
                noticed = seconds(partial(_follow_trip, learner, episode[CALM:]))
                timings.append((noticed + seconds(partial(_publish, learner, feed)), routine))
        ours, theirs = map(median, zip(*timings, strict=True))
        yield Figure(method, 1e3 * ours, "a routine solve and publish", 1e3 * theirs, "ms", at_most=1)


def memory(grid: str) -> Iterator[Figure]:
    """The process's peak resident size, with solves, publishes and checkpoints."""
    run = history(grid)
    # Ten equal batches show growth with the count alone. A long backlog then fills every buffer.
    ends = [*range(0, 11 * BATCH, BATCH), 15 * BATCH]
    with _service(run, [grid], checkpoint_seconds=5) as service:
        peaks = []
        for start, end in pairwise(ends):
            started = time.monotonic()
            service.send(grid, _endless(run.truth, start, end))
            service.settle([grid], end)
            service.await_checkpoint(since=started)
            peaks.append(service.megabytes("VmHWM"))
    buses, rows = len(run.truth.buses), len(run.truth.rows)
    allowed = bytes_needed(buses, rows) / 1e6 + PROCESS_MB
    yield Figure("after a backlog", peaks[-1], f"bytes_needed + {PROCESS_MB} MB", allowed, "MB", at_most=1)
    yield Figure(
        f"after {10 * BATCH:,} snapshots", peaks[9], f"after {BATCH:,}", peaks[0], "MB", at_most=1.05
    )


def fifty_grids(grid: str) -> Iterator[Figure]:
    """What each grid adds to an instance that has already served one. Their snapshots are interleaved."""
    run, costs = history(grid), []
    for count in (MANY_GRIDS, FEW_GRIDS):
        first, *names = (f"grid-{number}" for number in range(count + 1))
        with _service(run, [first, *names]) as service:
            service.send(first, [run.truth[:SNAPSHOTS_EACH]])
            service.settle([first], SNAPSHOTS_EACH)
            before = np.array([service.cpu_seconds(), service.megabytes("VmRSS")])
            for block in in_blocks(run.truth[:SNAPSHOTS_EACH], 50):
                for name in names:
                    service.send(name, [block])
            service.settle(names, SNAPSHOTS_EACH)
            costs.append(([service.cpu_seconds(), service.megabytes("VmRSS")] - before) / count)
    measures = ((f"CPU for {SNAPSHOTS_EACH:,} snapshots", "s"), ("memory", "MB"))
    for (work, unit), many, few in zip(measures, *costs, strict=True):
        yield Figure(f"{work}, each of {MANY_GRIDS}", many, f"each of {FEW_GRIDS}", few, unit, at_most=1.25)


class _Running(NamedTuple):
    instance: Instance
    kafka: KafkaConfig
    log: Log

    def send(self, grid: str, blocks: Iterable[Snapshots]) -> None:
        send_snapshots(self.log, self.kafka, grid, blocks, form="binary")

    def settle(self, grids: list[str], count: int) -> None:
        """Wait until each grid has learned `count` snapshots, and has a set on the feed."""
        self.instance.until(lambda: {count} == set(map(self.instance.learned.get, grids)))
        with FeedReader(self.log, self.kafka.factors_topic) as feed:
            self.instance.until(lambda: set(grids) <= set(feed.grids()))

    def await_checkpoint(self, since: float) -> None:
        def age() -> float:
            return self.instance.metric("lsdf_checkpoint_age_seconds").get("", np.inf)

        self.instance.until(lambda: time.monotonic() - since > age())

    def megabytes(self, field: str) -> float:
        status = Path(f"/proc/{self.instance.process.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s*(\d+) kB", status)[0]) * 1024 / 1e6

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.instance.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")  # utime and stime in proc(5)


@contextmanager
def _kafka() -> Iterator[tuple[KafkaConfig, Log, Path]]:
    with TemporaryDirectory() as folder, Broker(Path(folder, "kafka")) as broker:
        kafka = KafkaConfig(bootstrap_servers=broker.address, timeout_seconds=60)
        with kafka.connect() as log:
            yield kafka, log, Path(folder)


@contextmanager
def _service(run: Simulated, grids: list[str], **settings: object) -> Iterator[_Running]:
    with _kafka() as (kafka, log, folder):
        write_branch_table(folder / "network.csv", run.network)
        config = write_config(
            folder,
            kafka=kafka.model_dump(exclude_defaults=True),
            grids={grid: {"network": "network.csv"} for grid in grids},
            state_dir=folder / "state",
            **settings,
        )
        with Instance(config) as instance:
            instance.until(lambda: instance.ready)
            yield _Running(instance, kafka, log)


def _endless(pool: Snapshots, start: int, end: int) -> Iterator[Snapshots]:
    """The pool again and again, while time goes on."""
    step = pool.timestamps[1] - pool.timestamps[0]
    for first in range(start, end, BLOCK):
        numbers = np.arange(first, first + BLOCK)
        yield replace(pool[numbers % len(pool)], timestamps=pool.timestamps[0] + numbers * step)


def _trips(grid: str, run: Simulated) -> Snapshots:
    """What follows the history: calm spells, each ended by the trip of another well-loaded branch."""
    dc = DcModel(run.network)
    by_flow = np.argsort(-np.abs(run.truth.flows[0, : len(dc.branch_ids)]))
    meshed = (dc.branch_ids[k] for k in by_flow[len(by_flow) // 5 :] if not dc.splits_without(k))
    changes = [
        Change(number * (CALM + OUTAGE) + at, kind, (branch,))
        for number, branch in zip(range(TRIPS), meshed, strict=False)
        for at, kind in ((CALM, "open"), (CALM + OUTAGE, "close"))
    ]
    start = SCENARIO.start + np.timedelta64(round(HISTORY * SCENARIO.interval_seconds), "s")
    return simulate(
        grid, TRIPS * (CALM + OUTAGE), replace(SCENARIO, seed=1, changes=changes, start=start)
    ).truth


def _follow_trip(learner: Learner, outage: Snapshots) -> None:
    for snapshot in in_blocks(outage, 1):
        if learner.learn(snapshot).published and learner.status().open_branches:
            return
    raise SystemExit(f"No corrected factors came within {len(outage)} snapshots of a trip.")


def _publish(learner: Learner, feed: FeedWriter) -> None:
    factors = learner.factors
    feed.refresh()
    feed.publish(
        [Draft(factors.grid, factors.version, Source("", {}), encode_factors(factors, compact=True))]
    )
