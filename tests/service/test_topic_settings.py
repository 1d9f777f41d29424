"""Topics as administrators set them up, and transactions as producers use them, on Apache Kafka."""

import re
import time
from contextlib import closing
from dataclasses import replace

import pytest
from confluent_kafka import Producer
from kafka import KafkaConsumer, TopicPartition

from lsdf_stream.client import Client
from lsdf_stream.feed.log import Message
from lsdf_stream.feed.wire import MANIFEST, Manifest, decode_entry
from lsdf_stream.formats.messages.snapshot import encode_json
from lsdf_stream.formats.tags.readings import encode_tags
from tests.support.kafka_admin import Administrator
from tests.support.service import (
    PATIENCE_SECONDS,
    ROOT,
    assert_sums_of,
    mesh,
    read_all,
    saved_learners,
    until,
)

pytestmark = pytest.mark.kafka

COMPACT = {"cleanup.policy": "compact"}


@pytest.fixture
def driver(on_kafka):
    return on_kafka


@pytest.fixture
def names(driver):
    return driver.config.kafka


@pytest.fixture(scope="module")
def admin(kafka):
    return Administrator(kafka.address)


def begin_transaction(names, values, key=b"north", partition=0):
    producer = Producer({"bootstrap.servers": names.bootstrap_servers, "transactional.id": names.group_id})
    producer.init_transactions(PATIENCE_SECONDS)
    producer.begin_transaction()
    for value in values:
        producer.produce(names.snapshots_topic, value, key, partition)
    assert not producer.flush(PATIENCE_SECONDS)
    return producer


def test_dead_letters_that_are_too_large_or_lack_a_key_are_mended(driver, names, admin):
    admin.create(names.dead_letter_topic, COMPACT | {"max.message.bytes": "512000"})
    driver.send(mesh(100)[:50])
    producer = Producer({"bootstrap.servers": names.bootstrap_servers})
    for key, value in (
        (b"a", b"x" * 600_000),
        (None, b"y"),
        (b"c", b"z" * 2000),
        (None, None),
        (None, b"x" * 700_000),
    ):
        producer.produce(names.snapshots_topic, value, key)
    assert not producer.flush(PATIENCE_SECONDS)
    driver.send(mesh(100)[50:])
    with driver.running():
        driver.settle()
    letters = {
        headers["lsdf-offset"]: (int(headers["lsdf-size"]), value) for headers, value in driver.dead_letters()
    }
    assert letters == {
        "50": (600_000, b"x" * 1000),
        "51": (1, b"y"),
        "52": (2000, b"z" * 2000),
        "53": (0, b""),
        "54": (700_000, b"x" * 1000),
    }
    health = driver.board.health()
    assert (health.dead_letters, health.dropped_records) == (5, 0)
    assert_sums_of(saved_learners(driver.config)["north"], mesh(100))


def test_a_topic_that_takes_no_event_costs_the_events_and_nothing_else(driver, names, admin):
    admin.create(names.events_topic, {"max.message.bytes": "100"})
    with driver.running():
        for start in (0, 100):
            driver.send(mesh(200)[start : start + 100])
            driver.settle()
        health = driver.board.health()
    assert health.dropped_records == sum(driver.view().event_counts.values()) > 0
    (notice,) = health.notices
    assert re.search(f"{names.events_topic} are being dropped.*max.message.bytes", notice)
    assert driver.newest().factors.snapshots == 200


def test_a_set_is_cut_into_parts_that_the_topic_takes(driver, names, admin):
    admin.create(names.factors_topic, COMPACT | {"max.message.bytes": "40000"}, [[1], [1]])
    driver.send(mesh(200, buses=100), form="binary")
    with driver.running():
        driver.settle()
    assert len(driver.newest().data) > 40_000
    assert driver.newest().factors.snapshots == 200


def test_sets_that_expire_come_back_and_their_sequence_never_starts_over(driver, names, admin):
    topic, sequences = names.factors_topic, []
    admin.create(topic, {"cleanup.policy": "delete"})

    def note_sequences():
        records = [one for one in read_all(driver.log, topic) if one.key.startswith(MANIFEST) and one.value]
        sequences.append(decode_entry(records[-1].value, Manifest, "").sequence)

    def expire():
        end = driver.log.describe(topic).ends[0]
        admin.alter(topic, {"retention.ms": "1"})
        until(lambda: driver.log.describe(topic).starts[0] >= end, "retention")
        admin.alter(topic, {"retention.ms": "3600000"})
        until(lambda: driver.log.settings(topic).values["retention.ms"] == "3600000")

    with Client.kafka(**driver.settings["kafka"]) as client:
        updates = client.subscribe("north", every=0.1)
        with driver.running():
            driver.send(mesh(100))
            for _ in range(3):
                driver.command("solve")
            assert "has retention" in driver.until(lambda: driver.board.health().topic_warnings)[0]
            note_sequences()
            expire()
            assert driver.until(driver.newest).factors.snapshots == 100
            note_sequences()
            assert next(updates).state == "current"
        expire()
        assert next(updates).state == "absent"
        with driver.running():
            driver.command("reset")
            note_sequences()
        assert next(updates).state == "invalidated"
    assert sequences[0] < sequences[1] < sequences[2]


def test_the_documented_reader_creates_no_topic(driver, names):
    program = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/feed.md").read_text(), re.DOTALL)[1], program)
    with pytest.raises(LookupError, match="no topic"):
        program["newest_factors"](names.bootstrap_servers, names.factors_topic, "north")
    assert driver.log.describe(names.factors_topic) is None


def test_risky_settings_of_all_four_topics_are_named_until_they_are_mended(driver, names, admin, monkeypatch):
    monkeypatch.setattr("lsdf_stream.service.topic_checks.CHECK_SECONDS", 0)
    risks = {
        names.snapshots_topic: ({"cleanup.policy": "compact,delete", "retention.ms": "9000"}, "is compacted"),
        names.factors_topic: ({"retention.ms": "-1"}, "keeps every set"),
        names.events_topic: (COMPACT, "is compacted"),
        names.dead_letter_topic: (COMPACT, "is compacted"),
    }
    for topic, (settings, _) in risks.items():
        admin.create(topic, settings)
    with driver.running():
        driver.settle()
        health = driver.board.health()
        assert health.notices == health.topic_warnings
        for topic, (_, words) in risks.items():
            assert f"The topic {topic} {words}" in " ".join(health.notices)
        assert f"{names.snapshots_topic} keeps only 9 s" in " ".join(health.notices)
        admin.alter(names.events_topic, {"cleanup.policy": "delete"})
        driver.until(lambda: len(driver.board.health().topic_warnings) == 4)


def test_tags_pass_the_empty_control_batches_that_compaction_leaves(driver, names, admin):
    topic, stream = names.snapshots_topic, replace(mesh(30), switches=())
    at_once = {"segment.ms": "100", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "0"}
    admin.create(topic, COMPACT | at_once)
    reading = next(encode_tags(stream))
    # The producer's restart aborts its transaction, with a marker that Kafka keeps for its new epoch.
    begin_transaction(names, [reading], b"replaced")
    begin_transaction(names, [])

    def the_library_alone_fails():
        driver.log.append([Message(topic, b"replaced", reading)])
        options = {"bootstrap_servers": names.bootstrap_servers, "isolation_level": "read_committed"}
        with closing(KafkaConsumer(**options)) as consumer:
            consumer.assign([place := TopicPartition(topic, 0)])
            consumer.seek(place, 0)
            try:
                consumer.poll(1000)
            except RuntimeError:
                return True
        return False

    until(the_library_alone_fails, "an empty control batch on which kafka-python fails")
    driver.log.append([Message(topic, b"%d" % k, value) for k, value in enumerate(encode_tags(stream))])
    driver.settings["tags"] = {"grid": "north", "idle_seconds": 0.5}
    with driver.running():
        driver.until(lambda: driver.learned() == 30)
    assert driver.board.health().topic_warnings == ()
    assert_sums_of(saved_learners(driver.config)["north"], stream)


def test_a_damaged_batch_is_named_by_its_offset_and_stops_its_partition_alone(driver, names, admin, kafka):
    admin.create(names.snapshots_topic, replicas=[[1], [1]])
    driver.put(mesh(100)[:60], "north", 1)
    (segment,) = (kafka.folder / f"data/{names.snapshots_topic}-1").glob("*.log")
    place = segment.stat().st_size + 100
    driver.put(mesh(100)[60:], "north", 1)

    def flip():
        with segment.open("r+b") as file:
            file.seek(place)
            flipped = bytes([file.read(1)[0] ^ 1])
            file.seek(place)
            file.write(flipped)

    flip()
    with driver.running():
        assert f"topic {names.snapshots_topic}, partition 1, offset 60 from" in driver.problem("input")
        driver.put(mesh(100), "south", 0)
        driver.until(lambda: driver.newest("south") and driver.learned("south") == 100)
        assert driver.learned() == 60
        assert "CorruptRecordError" in " ".join(driver.verdict().reasons)
        flip()
        driver.settle()
    assert_sums_of(saved_learners(driver.config)["north"], mesh(100))


def test_an_open_transaction_is_no_backlog(driver, names):
    driver.send(mesh(350)[:300])
    producer = begin_transaction(names, encode_json(mesh(350)[300:], "north"))
    with driver.running():
        driver.settle()
        assert (driver.newest().factors.snapshots, driver.view().lag) == (300, 0)
        producer.commit_transaction(PATIENCE_SECONDS)
        driver.until(lambda: driver.learned() == 350)


def test_a_window_of_tags_waits_for_an_open_transaction(driver, names, admin):
    admin.create(names.snapshots_topic, replicas=[[1], [1]])
    stream = replace(mesh(20), switches=())
    readings = list(encode_tags(stream))
    driver.settings["tags"] = {"grid": "north", "idle_seconds": 0.2}
    driver.log.append([Message(names.snapshots_topic, b"", one, partition=0) for one in readings[::2]])
    producer = begin_transaction(names, readings[1::2], partition=1)
    with driver.running():
        driver.settle()
        time.sleep(2.5)  # Two probes, either of which would close the windows.
        producer.commit_transaction(PATIENCE_SECONDS)
        driver.until(lambda: driver.learned() == 20)
    assert_sums_of(saved_learners(driver.config)["north"], stream)
