"""Three Apache Kafka brokers, of which some fail."""

from contextlib import ExitStack

import pytest

from lsdf_stream.client import Client
from lsdf_stream.config import KafkaConfig
from lsdf_stream.feed import wire
from lsdf_stream.feed.log import BrokerError, Message
from tests.support.kafka_admin import Administrator
from tests.support.kafka_broker import Cluster
from tests.support.kafka_fixtures import fresh_names, require_kafka
from tests.support.service import Driver, assert_sums_of, mesh, retrying, saved_learners, until
from tests.support.service_faults import FAULTS, FaultRun

pytestmark = pytest.mark.kafka


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    require_kafka()
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def admin(cluster):
    admin = Administrator(cluster.address)
    admin.await_replicas()
    return admin


@pytest.fixture
def driver(cluster, admin, tmp_path):
    names = fresh_names(cluster.address)
    with KafkaConfig(**names).connect() as log:
        yield Driver(tmp_path, log, kafka=names | {"timeout_seconds": 5})


def published(driver, grid):
    newest = retrying(lambda: driver.newest(grid))
    return newest.factors.snapshots if newest and newest.factors else 0


def test_topics_get_the_replication_factor_and_an_unsafe_one_is_named(driver, admin):
    names = driver.config.kafka
    driver.settings["kafka"]["replication_factor"] = 4
    with driver.config.kafka.connect() as log, pytest.raises(BrokerError, match=r"kafka\.replication_factor"):
        log.create(names.snapshots_topic, 1, {})
    admin.create(names.snapshots_topic, replicas=[[1]])
    admin.create(names.events_topic, replicas=[[1, 2, 3]])
    driver.settings["kafka"]["replication_factor"] = 2
    with driver.running():
        driver.until(lambda: len(driver.board.health().topic_warnings) >= 3)
    assert [warning.split(",")[0].split(";")[0] for warning in driver.board.health().topic_warnings] == [
        f"The topic {names.snapshots_topic} has one replica on a cluster of 3 brokers",
        f"The topic {names.factors_topic} needs all its 2 replicas to take a write",
        f"The topic {names.dead_letter_topic} needs all its 2 replicas to take a write",
    ]


def test_a_silent_broker_stops_only_what_it_alone_holds(driver, admin, cluster):
    names, stream = driver.config.kafka, mesh(300)
    grids = ("healthy", "failed_over", "leaderless")
    admin.create(names.snapshots_topic, {"min.insync.replicas": "1"}, [[1], [2], [3]])
    extra = driver.settings["kafka"]["extra_input_topics"] = f"{names.group_id}.replicated"
    admin.create(extra, replicas=[[3, 1, 2]])
    admin.create(names.factors_topic, wire.TOPIC_SETTINGS, [[3, 1, 2], [3, 2, 1]])
    places = dict(zip(grids, [(0,), (0, extra), (2,)], strict=True))

    def send(some, start):
        for grid in some:
            retrying(lambda grid=grid: driver.put(stream[start : start + 100], grid, *places[grid]))
        driver.until(lambda: all(published(driver, grid) == start + 100 for grid in some))

    with driver.running():
        send(grids, 0)
    with ExitStack() as silence:
        with driver.running():
            driver.settle()
            silence.enter_context(cluster.brokers[3].silent())
            send(grids[:2], 100)
            cause = f"no leader answers for topic {names.snapshots_topic}, partition 2"
            driver.until(lambda: driver.board.health().problems == {"input": cause})
            assert cause in driver.verdict("leaderless").reasons[0]
            assert [driver.verdict(grid).state for grid in grids] == ["trusted", "trusted", "caution"]
            for _ in range(12):
                with Client.kafka(cluster.address, factors_topic=names.factors_topic) as client:
                    assert client.newest("failed_over").snapshots == 200
        with driver.running():
            send(grids[:2], 200)
            assert driver.view("leaderless").factors.snapshots == 100
            silence.close()
            send(grids[2:], 100)
            send(grids[2:], 200)
            driver.settle()
    assert driver.board.health().lost_messages == 0
    for grid in grids:
        assert_sums_of(saved_learners(driver.config)[grid], stream)


def test_a_replaced_leader_and_too_few_replicas_in_sync_are_named_and_lose_nothing(driver, admin, cluster):
    names, other = driver.config.kafka, f"{driver.config.kafka.group_id}.other"
    admin.create(names.events_topic, {"min.insync.replicas": "3"}, [[1, 2, 3]])
    admin.create(other, replicas=[[3, 1, 2]])
    with driver.running(), names.model_copy(update={"timeout_seconds": 30}).connect() as patient:
        driver.settle()
        patient.describe(other)
        patient.append(message := [Message(other, b"k", b"v")])
        with cluster.brokers[3].silent():
            with pytest.raises(BrokerError, match="a leader was replaced while the write was waiting"):
                patient.append(message)
            assert patient.append(message) == [1]
            until(lambda: [len(part.isrs) for part in admin.partitions(names.events_topic).values()] == [2])
            retrying(lambda: driver.send(mesh(100)))
            driver.until(lambda: "min.insync.replicas" in driver.problem("publishing"))
            driver.until(lambda: published(driver, "north") == 100)
        driver.settle()
    assert driver.board.health().dropped_records == 0
    assert driver.events("solve")


def test_faults_leave_no_trace(cluster, tmp_path):
    # The slow ones, and those that the faults inside a step cover, are left to the benchmark.
    left_out = ("kill", "pause", "broker_restart", "cluster_restart")
    result = FaultRun(cluster, tmp_path, seed=0).run([fault for fault in FAULTS if fault not in left_out])
    assert result["resent snapshots dropped"] > 0
    assert result["dead letters"] > 0
