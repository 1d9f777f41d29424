"""Several input topics, on Apache Kafka."""

from dataclasses import replace

import pytest

from lsdf_stream.feed.log import Message, ensure_topic
from lsdf_stream.formats.tags.readings import encode_tags
from lsdf_stream.service.inventory import take_inventory
from tests.support.service import assert_sums_of, mesh, saved_learners

pytestmark = pytest.mark.kafka


@pytest.fixture
def driver(on_kafka):
    return on_kafka


def extra_topics(driver, *endings):
    kafka = driver.settings["kafka"]
    kafka["extra_input_topics"] = [f"{kafka['group_id']}.{ending}" for ending in endings]
    return kafka["extra_input_topics"]


def test_each_grid_keeps_to_its_topic_and_resumes_there_when_the_list_changes(driver):
    (south,) = extra_topics(driver, "south")
    ensure_topic(driver.log, south, 2)
    with driver.running():
        driver.send(mesh(100))
        driver.put(mesh(200, 1)[:100], "south", 1, south)
        driver.settle()
        driver.put(mesh(101)[100:], "north", 1, south)
        driver.settle()
    west, _ = extra_topics(driver, "west", "south")
    with driver.running():
        driver.put(mesh(200, 1)[100:], "south", 1, south)
        assert "200 snapshots" in driver.command("solve", "south")
        driver.settle()
        assert driver.board.health().lag == dict.fromkeys(["0", f"{south}/0", f"{south}/1", f"{west}/0"], 0)
    ((headers, _),) = driver.dead_letters()
    place = [headers[f"lsdf-{name}"] for name in ("reason", "topic", "partition", "offset")]
    assert place == ["wrong_partition", south, "1", "100"]
    assert (driver.board.health().notices, driver.view("south").rejected) == ((), {})
    assert_sums_of(saved_learners(driver.config)["north"], mesh(100))
    assert_sums_of(saved_learners(driver.config)["south"], mesh(200, 1))
    assert f"    topic {south}: next offset 202 in partition 1" in take_inventory(driver.config.state_dir)[0]


def test_tags_from_two_topics_make_one_snapshot_and_a_topic_can_be_given_up(driver):
    stream, first = replace(mesh(60), switches=()), driver.config.kafka.snapshots_topic
    (flows,) = extra_topics(driver, "flows")
    driver.settings["tags"] = {"grid": "north", "idle_seconds": 600}
    for topic in (first, flows):
        ensure_topic(driver.log, topic)
    for start, second in ((0, flows), (20, flows), (40, first)):
        extra_topics(driver, *["flows"] * (second == flows))
        readings = encode_tags(stream[start : start + 20])
        driver.log.append([Message(second if b"flow_" in one else first, None, one) for one in readings])
        with driver.running():
            driver.settle()
        assert driver.board.health().notices == ()
    assert driver.learned() >= 58
    assert_sums_of(saved_learners(driver.config)["north"], stream[: driver.learned()])
