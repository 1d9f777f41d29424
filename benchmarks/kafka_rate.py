"""Kafka to learned, for a backlog of JSON or binary messages: `python -m benchmarks.kafka_rate [CASE ...]`.

The service's time runs from its start, and includes joining the group, solves and checkpoints.
"""

import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
from kafka import KafkaConsumer, TopicPartition

from benchmarks.speed_common import HISTORY, PER_SECOND, Figure, history, in_blocks, seconds
from lsdf_stream.config import Config, GridConfig, KafkaConfig
from lsdf_stream.engine.learner import Learner
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.service.service import Service
from tests.support.kafka_broker import Broker
from tests.support.kafka_fixtures import fresh_names

VALUES = 15_000_000  # in the backlog, so that a small grid's run also takes seconds
HEARTBEAT_MS = 1000


def kafka_to_learned(grid: str) -> Iterator[Figure]:
    run = history(grid)
    backlog = _backlog(run.truth)
    count, stall = len(backlog), 0.0
    networks = {"plain": None, "anchored": run.network}
    engine = {
        name: seconds(partial(_learn, Learner(grid, network=n), backlog)) for name, n in networks.items()
    }
    with TemporaryDirectory() as scratch, Broker(Path(scratch, "kafka")) as broker:
        write_branch_table(table := Path(scratch, "network.csv"), run.network)
        for form in ("json", "binary"):
            topic = KafkaConfig(**fresh_names(broker.address), timeout_seconds=60)
            with topic.connect() as log:
                send_snapshots(log, topic, grid, in_blocks(backlog), form=form)
            bare = min(seconds(partial(_consume, topic, form, count)) for _ in range(2))
            for method in networks:
                kafka = fresh_names(broker.address) | {"snapshots_topic": topic.snapshots_topic}
                grids = {grid: GridConfig(network=table, method=method)} if networks[method] else {}
                taken, longest = _serve(Config(kafka=kafka, grids=grids, state_dir=scratch), grid, count)
                stall = max(stall, longest)
                slowest, name = max((engine[method], "the engine"), (bare, "bare consume and decode"))
                yield Figure(
                    f"{form}, {method}", count / taken, name, count / slowest, PER_SECOND, at_least=0.5
                )
    yield Figure(
        "longest stall of other threads", 1e3 * stall, "a heartbeat's period", HEARTBEAT_MS, "ms", at_most=1
    )


def _backlog(pool: Snapshots) -> Snapshots:
    numbers = np.arange(max(HISTORY, VALUES // (len(pool.buses) + len(pool.rows))))
    return replace(
        pool[numbers % len(pool)], timestamps=pool.timestamps[0] + numbers * np.timedelta64(5, "m")
    )


def _learn(learner: Learner, backlog: Snapshots) -> None:
    for block in in_blocks(backlog):
        learner.learn(block, behind=True)
    learner.solve("count")


def _consume(kafka: KafkaConfig, form: str, count: int) -> None:
    """Only parses. It neither checks the messages nor makes arrays of them."""
    decode = (msgspec.json if form == "json" else msgspec.msgpack).Decoder().decode
    options = {"max_partition_fetch_bytes": 16 << 20, "max_poll_records": 20_000, "metrics_enabled": False}
    with closing(KafkaConsumer(bootstrap_servers=kafka.bootstrap_servers, **options)) as consumer:
        consumer.assign([partition := TopicPartition(kafka.snapshots_topic, 0)])
        consumer.seek(partition, 0)
        while consumer.position(partition) < count:
            for record in consumer.poll(timeout_ms=1000).get(partition, ()):
                decode(record.value)


def _serve(config: Config, grid: str, count: int) -> tuple[float, float]:
    """Seconds until all is learned, and the longest that a thread, such as the heartbeat's, had to wait."""
    service, stop = Service(config), threading.Event()
    ticks = [time.perf_counter()]
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(service.run, stop)
        try:
            while not ((view := service.board.grid(grid)) and view.lag == 0):
                if running.done():
                    running.result()
                time.sleep(0.02)
                ticks.append(time.perf_counter())
        finally:
            stop.set()
    if view.failure or view.status.snapshots_in_topology < 0.97 * count:
        raise SystemExit(f"The service has not learned the backlog: {view.failure or view.status}")
    return ticks[-1] - ticks[0], float(np.diff(ticks).max())


if __name__ == "__main__":
    for case in sys.argv[1:] or ("case118", "case1354pegase", "case2383wp"):
        for figure in kafka_to_learned(case):
            print(
                f"{case}, {figure.work}: {figure.ours:,.0f} {figure.unit}; {figure.baseline}: "
                f"{figure.theirs:,.0f}; ratio {figure.ratio:.2f} (target {figure.target})",
                flush=True,
            )
