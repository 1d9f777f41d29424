"""How long one silent broker of three stalls the service: `python -m benchmarks.silent_broker`.

All timers are the defaults, the brokers' too. The stall includes that of the producer, and the
failover: the time that Kafka itself takes to give the broker's partitions other leaders.
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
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


def longest_stall(instance: Instance) -> float:
    """The longest time in which some grid learned nothing."""
    start, longest = time.monotonic(), 0.0
    last = {grid: (count, start) for grid, count in instance.learned.items()}
    while (now := time.monotonic()) < start + SILENT_SECONDS:
        for grid, count in instance.learned.items():
            longest = max(longest, now - last[grid][1])
            last[grid] = last[grid] if count == last[grid][0] else (count, now)
        time.sleep(0.2)
    return longest


def gets_factors(names: dict[str, str]) -> bool:
    try:
        with Client.kafka(**names) as client:
            return client.newest("clean") is not None
    except NoFactorsError as error:
        print(f"  {error.state}: {error}", flush=True)
        return False


def failover(others: list[Broker], silent: int) -> float:
    """By the other brokers' logs, which does not depend on any client."""
    started, line = time.monotonic(), f"Fencing broker {silent} "

    def count() -> int:
        return sum(broker.log.read_text().count(line) for broker in others)

    before = count()
    while count() == before and time.monotonic() < started + SILENT_SECONDS:
        time.sleep(0.2)
    return time.monotonic() - started


def measure(cluster: Cluster, node: int, folder: Path) -> str:
    names = fresh_names(cluster.address)
    path = write_config(folder, kafka=names | {"partitions": PARTITIONS}, solve={"every_snapshots": 20})
    sender = Sender(load_config(path).kafka, streams(5000))
    with Instance(path) as instance, ThreadPoolExecutor(2) as pool:
        instance.until(lambda: instance.ready)
        pool.submit(sender.run)
        try:
            instance.until(lambda: len(instance.metric("lsdf_factors_version")) == PARTITIONS)
            # Until the first sets are on the feed and usable, a client would have none to get.
            instance.until(lambda: min(instance.learned.values()) >= 100)
            instance.until(lambda: instance.metric("lsdf_publish_backlog_messages") == {"": 0})
            with cluster.brokers[node].silent():
                moving = pool.submit(failover, [one for k, one in cluster.brokers.items() if k != node], node)
                stall = longest_stall(instance)
                served = sum(gets_factors(names) for _ in range(CLIENTS))
        finally:
            sender.stop.set()
            sender.give_up.set()
    return f"{moving.result():12.1f} s{stall:12.1f} s{served:9} of {CLIENTS}"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, Cluster(Path(scratch), DEFAULT_TIMERS) as cluster:
        print(f"{'silent broker':14}{'failover':>14}{'stall':>14}{'new clients':>15}")
        for node in cluster.brokers:
            Administrator(cluster.address).await_replicas()
            print(f"{node:<14}{measure(cluster, node, Path(scratch) / f'service-{node}')}", flush=True)


if __name__ == "__main__":
    main()
