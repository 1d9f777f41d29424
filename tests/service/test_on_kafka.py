"""The service as its users run it, on Apache Kafka."""

import json
import random
from contextlib import closing

import numpy as np
import pytest
from kafka import KafkaAdminClient, KafkaProducer, TopicPartition

from lsdf_stream.config import KafkaConfig, load_config
from lsdf_stream.feed.log import BrokerError, Message, ensure_topic
from lsdf_stream.formats.messages.snapshot import encode_json
from lsdf_stream.formats.stored.factor_file import read_factors
from lsdf_stream.formats.tables.reader import write_snapshots
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.service.commands import request
from lsdf_stream.service.sender import send_messages
from tests.support.kafka_broker import Broker
from tests.support.kafka_fixtures import fresh_names, require_kafka
from tests.support.service import (
    RTS_GMLC,
    Driver,
    Instance,
    all_is_told,
    assert_sums_of,
    lsdf_stream,
    mesh,
    predict,
    saved_learners,
    write_config,
)

pytestmark = pytest.mark.kafka


@pytest.fixture(params=["rts-gmlc", "mesh"])
def table(request, tmp_path):
    """A wide CSV, and its snapshots as numpy alone reads them."""
    path = RTS_GMLC if request.param == "rts-gmlc" else tmp_path / "mesh.csv"
    if request.param == "mesh":
        write_snapshots(path, [mesh(150)])
    elif not path.exists():
        pytest.skip(f"{path} is absent")
    names, *lines = (line.split(",") for line in path.read_text().splitlines())
    cells = np.array(lines)
    buses, rows = ([k for k, name in enumerate(names) if name.startswith(kind)] for kind in ("inj", "flow"))
    times = np.array([time.removesuffix("Z") for time in cells[:, 0]], "datetime64[us]")
    ids = [names[k].partition("/")[2] for k in buses], [names[k] for k in rows]
    return path, Snapshots(times, ids[0], cells[:, buses].astype(float), ids[1], cells[:, rows].astype(float))


@pytest.fixture
def driver(on_kafka):
    return on_kafka


def succeed(*arguments):
    done = lsdf_stream(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_predicts_as_lstsq(factors, snapshots):
    solution = np.linalg.lstsq(snapshots.injections, snapshots.flows, rcond=None)[0]
    assert factors.snapshots == len(snapshots)
    np.testing.assert_allclose(predict(factors, snapshots), snapshots.injections @ solution, atol=0.005)


def test_a_table_goes_through_send_run_and_fetch_and_predicts_as_lstsq(table, kafka_config, tmp_path):
    path, snapshots = table
    config = write_config(tmp_path, kafka=kafka_config, solve={"every_seconds": 1})
    named, out = ("--config", config, "--grid", "north"), tmp_path / "factors.npz"
    with Instance(config) as instance:
        assert f"Sent {len(snapshots)} snapshots" in succeed("send", path, *named)
        instance.until(lambda: f"from {len(snapshots)} snapshots" in instance.output.read_text())
        instance.until(lambda: instance.metric("lsdf_publish_backlog_messages") == {"": 0})
        instance.stop()
    succeed("fetch", *named, "--out", out)
    assert_predicts_as_lstsq(read_factors(out), snapshots)
    assert f"grid 'north': {len(snapshots)} snapshots learned" in succeed("state", "--config", config)


def test_tags_shuffled_and_resent_over_partitions_give_the_wide_tables_factors(table, kafka_config, tmp_path):
    _, snapshots = table
    rng, messages = random.Random(0), []
    tags = [f"injection/{bus}" for bus in snapshots.buses] + list(snapshots.rows)
    for time, values in zip(
        snapshots.timestamps, np.hstack([snapshots.injections, snapshots.flows]), strict=True
    ):
        readings = [
            {
                "mRID": tag,
                "time": str(time + np.timedelta64(rng.randrange(60), "s")),
                "value": value,
                "q": 192,
            }
            for tag, value in zip(tags, values.tolist(), strict=True)
        ]
        readings += rng.sample(readings, len(readings) // 20)
        rng.shuffle(readings)
        topic = kafka_config["snapshots_topic"]
        messages += [
            Message(topic, None, json.dumps(one).encode(), partition=rng.randrange(3)) for one in readings
        ]
    fields = {"tag_field": "mRID", "time_field": "time", "quality_field": "q", "good_quality": [192]}
    settings = {"grid": "north", "window_seconds": 60, **fields}
    kafka = kafka_config | {"session_timeout_seconds": 3}
    path = write_config(tmp_path, kafka=kafka, tags=settings, checkpoint_seconds=0.5)
    config, half = load_config(path), len(messages) // 2 + 7
    with config.kafka.connect() as log:
        ensure_topic(log, topic, 3)
        with Instance(path, LSDF_TAGS__IDLE_SECONDS="600") as instance:
            send_messages(log, messages[:half])
            instance.until(lambda: all_is_told(log, config.kafka) and saved_learners(config))
        send_messages(log, messages[half:])
        with Instance(path, LSDF_TAGS__IDLE_SECONDS="0.5") as instance:
            instance.until(lambda: instance.learned == {"north": len(snapshots)})
            request(config, log, "north", "solve", 60)
            instance.stop()
        assert_predicts_as_lstsq(Driver(tmp_path, log, kafka=kafka).newest().factors, snapshots)
    (learner,) = saved_learners(config).values()
    wide = type(learner)("north")
    wide.learn(snapshots)
    for found, expected in zip(learner.sums()[2:], wide.sums()[2:], strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())


def test_the_operators_commands_reach_the_service(driver, tmp_path):
    config = write_config(tmp_path, **driver.settings)
    named, out = ("--config", config, "--grid", "north"), ("--out", tmp_path / "factors.npz")
    write_snapshots(tmp_path / "history.csv", [mesh(70)])
    assert "holds no factors for grid 'north'" in lsdf_stream("fetch", *named, *out).stderr
    with driver.running():
        assert "70 snapshots" in succeed("warm-start", tmp_path / "history.csv", *named)
        assert "70 snapshots" in succeed("solve", *named)
        assert "forgotten" in succeed("reset", *named)
    refused = lsdf_stream("fetch", *named, *out)
    assert (refused.returncode, out[1].exists()) == (1, False)
    assert "withdrawn" in refused.stderr
    with driver.running():
        assert "has been removed" in succeed("remove", *named)
    assert (driver.newest(), driver.board.grids(), saved_learners(driver.config)) == (None, {}, {})


def test_transactions_and_compression_are_read_and_an_aborted_one_is_not(driver):
    kafka, stream = driver.config.kafka, mesh(125)
    ensure_topic(driver.log, kafka.snapshots_topic)
    for k, codec in enumerate(("gzip", "snappy", "lz4", "zstd", None)):
        options = {"compression_type": codec, "transactional_id": kafka.group_id}
        with closing(KafkaProducer(bootstrap_servers=kafka.bootstrap_servers, **options)) as producer:
            producer.init_transactions()
            producer.begin_transaction()
            for value in encode_json(stream[25 * k : 25 * k + 25], "north"):
                producer.send(kafka.snapshots_topic, value, b"north")
            producer.flush()
            (producer.commit_transaction if codec else producer.abort_transaction)()
    with driver.running():
        driver.settle()
    assert driver.board.health().notices == ()
    assert_sums_of(saved_learners(driver.config)["north"], stream[:100])


def test_a_message_past_the_brokers_limit_is_refused_with_the_setting_to_raise(driver):
    ids = tuple(f"{k:0100}" for k in range(12_000))
    with pytest.raises(BrokerError, match=r"max\.message\.bytes"):
        driver.send(Snapshots(mesh(1).timestamps, ids, np.ones((1, len(ids))), (), np.ones((1, 0))))


def test_retention_and_a_topic_recreated_in_mid_run_are_reported(driver):
    kafka, stream = driver.config.kafka, mesh(300)
    with driver.running():
        driver.send(stream[:50])
        driver.settle()
    driver.send(stream[50:150])
    with closing(KafkaAdminClient(bootstrap_servers=kafka.bootstrap_servers)) as admin:
        admin.delete_records({TopicPartition(kafka.snapshots_topic, 0): 80})
    with driver.running():
        driver.settle()
        assert driver.board.health().lost_messages == 30
        driver.log.delete(kafka.snapshots_topic)
        driver.until(lambda: "not the one that was read before" in driver.board.health().notices[-1])
        with kafka.connect() as driver.log:
            driver.send(stream[140:])
            driver.settle()
    assert_sums_of(saved_learners(driver.config)["north"], stream[np.r_[:50, 80:300]])


@pytest.fixture(scope="module")
def own_broker(tmp_path_factory):
    require_kafka()
    with Broker(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


def test_an_outage_at_start_or_in_mid_run_shows_and_ends_unaided(own_broker, tmp_path):
    kafka = fresh_names(own_broker.address) | {"timeout_seconds": 3, "session_timeout_seconds": 3}
    config = write_config(tmp_path, kafka=kafka)
    with KafkaConfig(**kafka).connect() as log:
        Driver(tmp_path, log, kafka=kafka).send(mesh(100))
    with Instance(config) as running, Instance(config, "late") as late:
        late.kill()
        running.until(lambda: running.ready and running.learned == {"north": 100})
        own_broker.kill()
        late.start()
        for instance in (running, late):
            instance.until(lambda own=instance: own.metric("lsdf_broker_failures_total").get(""))
            instance.until(lambda own=instance: own.metric("lsdf_broker_reachable") == {"": 0})
            assert [instance.get(route)[0] for route in ("/healthz", "/readyz")] == [200, 503]
        assert running.get("/v1/grids/north/factors.npz")[0] == 200
        own_broker.start()
        late.until(lambda: running.ready and late.ready)
        with KafkaConfig(**kafka).connect() as log:
            Driver(tmp_path, log, kafka=kafka).send(mesh(150))
        late.until(lambda: running.learned | late.learned == {"north": 150})
