"""How long one silent broker of three stalls the service: `python -m benchmarks.silent_broker`.

All timers are the defaults, the brokers' too. The stalls include that of the producer.
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from lsdf_stream.client import Client, NoFactorsError
from lsdf_stream.config import load_config
from tests.support.kafka_admin import Administrator
from tests.support.kafka_broker import Broker, Cluster
from tests.support.kafka_fixtures import fresh_names
from tests.support.service import Instance, write_config
from tests.support.service_faults import PARTITIONS, Sender, streams

SILENT_SECONDS = 35
CLIENTS = 12
DEFAULT_TIMERS = {"broker.heartbeat.interval.ms": 2000, "broker.session.timeout.ms": 9000}


def longest_stalls(instance: Instance) -> tuple[float, float]:
    """The longest time in which some grid learned nothing, and in which something awaited publishing."""
    start = emptied = time.monotonic()
    last = {grid: (count, start) for grid, count in instance.learned.items()}
    learning = publishing = 0.0
    while (now := time.monotonic()) < start + SILENT_SECONDS:
        for grid, count in instance.learned.items():
            learning = max(learning, now - last[grid][1])
            last[grid] = last[grid] if count == last[grid][0] else (count, now)
        publishing = max(publishing, now - emptied)
        if instance.metric("lsdf_publish_backlog_messages") == {"": 0}:
            emptied = now
        time.sleep(0.2)
    return learning, publishing


def gets_factors(names: dict[str, str]) -> bool:
    with suppress(NoFactorsError), Client.kafka(**names) as client:
        return client.newest("clean") is not None
    return False


def measure(cluster: Cluster, broker: Broker, folder: Path) -> str:
    names = fresh_names(cluster.address)
    path = write_config(folder, kafka=names | {"partitions": PARTITIONS}, solve={"every_snapshots": 20})
    sender = Sender(load_config(path).kafka, streams(5000))
    with Instance(path) as instance, ThreadPoolExecutor(1) as pool:
        instance.until(lambda: instance.ready)
        pool.submit(sender.run)
        try:
            instance.until(lambda: len(instance.metric("lsdf_factors_version")) == PARTITIONS)
            with broker.silent():
                learning, publishing = longest_stalls(instance)
                served = sum(gets_factors(names) for _ in range(CLIENTS))
        finally:
            sender.stop.set()
            sender.give_up.set()
    return f"{learning:12.1f} s{publishing:12.1f} s{served:9} of {CLIENTS}"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, Cluster(Path(scratch), DEFAULT_TIMERS) as cluster:
        print(f"{'silent broker':14}{'learning':>14}{'publishing':>14}{'new clients':>15}")
        for node, broker in cluster.brokers.items():
            Administrator(cluster.address).await_replicas()
            print(f"{node:<14}{measure(cluster, broker, Path(scratch) / f'service-{node}')}", flush=True)


if __name__ == "__main__":
    main()
