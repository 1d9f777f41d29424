"""The real loop over the in-process log."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.outcome import Event
from lsdf_stream.errors import LsdfError
from lsdf_stream.feed.log import BrokerError, Message
from lsdf_stream.feed.wire import MANIFEST, Manifest, decode_entry
from lsdf_stream.formats.messages.snapshot import encode_json
from lsdf_stream.service.commands import COMMAND, HEADER, request
from tests.support.service import (
    Driver,
    FragileLog,
    assert_sums_of,
    mesh,
    predict,
    read_all,
    saved_learners,
)

TOPIC = "lsdf.snapshots"


@pytest.fixture
def driver(tmp_path):
    return Driver(tmp_path)


def assert_predicts(factors, snapshots):
    np.testing.assert_allclose(predict(factors, snapshots), snapshots.flows, atol=0.01)


def manifests(driver):
    records = read_all(driver.log, "lsdf.factors")
    return [decode_entry(r.value, Manifest, "") for r in records if r.key.startswith(MANIFEST) and r.value]


def test_grids_on_one_topic_are_learned_apart_from_json_and_binary(driver):
    north, south = mesh(300), mesh(300, seed=1)
    for start in range(0, 200, 50):
        driver.send(north[start : start + 50], "north")
        driver.send(south[start : start + 50], "south/../<b>", form="binary")
    with driver.running():
        driver.settle()
    assert_predicts(driver.newest("north").factors, north[200:])
    assert_predicts(driver.newest("south/../<b>").factors, south[200:])
    assert_sums_of(saved_learners(driver.config)["south/../<b>"], south[:200])
    assert {path.name for path in driver.config.state_dir.rglob("*") if path.is_dir()} == {
        "group-lsdf-stream",
        "partition-0",
    }


def test_an_unreadable_message_is_a_dead_letter_and_stops_nothing(driver):
    driver.send(mesh(100)[:50])
    driver.log.append(
        [
            Message(TOPIC, b"north", b'{"timestamp": '),
            Message(TOPIC, b"\xff", None),
            Message(TOPIC, b"north", b"x" * 2_000_000),
            Message(TOPIC, b"north", b'{"action": "explode"}', [(HEADER, COMMAND)]),
        ]
    )
    driver.send(mesh(100)[50:])
    with driver.running():
        driver.settle()
    letters = driver.dead_letters()
    assert [(headers["lsdf-reason"], headers["lsdf-offset"]) for headers, _ in letters] == [
        ("malformed", "50"),
        ("empty", "51"),
        ("malformed", "52"),
        ("invalid_command", "53"),
    ]
    assert letters[0][1] == b'{"timestamp": '
    assert len(letters[2][1]) < 1_000_000
    assert letters[2][0]["lsdf-size"] == "2000000"
    assert driver.view().status.learned == 100
    assert driver.view().rejected == {"malformed": 2, "invalid_command": 1}
    assert driver.board.health().rejected == {"empty": 1}


def test_the_feeds_conventions_apply_to_json_snapshots(tmp_path):
    tags = {"timezone": "Europe/Berlin", "date_order": "day-first", "missing_words": ["kaputt"]}
    driver = Driver(tmp_path, tags=tags)
    value = b'{"timestamp": "01/02/2026 12:00", "injection": {"A": 1, "B": "kaputt"}, "flow_from": {"L": 1}}'
    driver.log.create(TOPIC, 1, {})
    driver.log.append([Message(TOPIC, b"north", value)])
    with driver.running():
        driver.settle()
    assert driver.view().status.last_timestamp == np.datetime64("2026-02-01T11:00")


def test_an_idle_stream_is_solved_by_time_and_only_once(tmp_path):
    driver = Driver(tmp_path, solve={"every_snapshots": 1000, "every_seconds": 0.05})
    driver.send(mesh(60))
    with driver.running():
        driver.until(driver.newest)
        driver.settle()
    assert driver.newest().factors.snapshots == 60
    assert [event["reason"] for event in driver.events("solve")] == ["time"]


def test_a_backlog_is_not_solved_and_published_at_every_hundred(driver):
    driver.send(mesh(7000), form="binary")
    with driver.running():
        driver.settle()
    assert driver.newest().factors.snapshots == 7000
    assert driver.newest().sequence <= 4
    assert len(driver.events("solve")) < 35


def test_a_topology_change_with_nothing_to_carry_over_withdraws_the_factors(tmp_path):
    driver, stream = Driver(tmp_path, topology={"carry_over": False}), mesh(400, open_from=150)
    with driver.running():
        driver.send(stream[:150])
        driver.settle()
        before = driver.newest()
        driver.send(stream[150:155])
        driver.settle()
        assert driver.newest().factors is driver.view().factors is None
        assert "L0" in driver.newest().reason
        driver.send(stream[155:300])
        driver.settle()
    assert driver.newest().version > before.version
    assert_predicts(driver.newest().factors, stream[300:])
    assert [event["opened"] for event in driver.events("topology_change")] == [["L0"]]


def test_a_late_snapshot_and_one_from_the_far_future_disturb_nothing(driver):
    stream = mesh(400, open_from=150)
    future = replace(stream[399:], timestamps=[np.datetime64("2099-01-01")])
    for piece in (stream[:149], stream[150:300], stream[149:150], future, stream[300:399]):
        driver.send(piece)
    with driver.running():
        driver.settle()
    assert len(driver.events("topology_change")) == 1
    assert_sums_of(saved_learners(driver.config)["north"], stream[150:])


def test_the_log_says_once_that_anchored_is_the_better_choice(tmp_path, caplog):
    driver = Driver(tmp_path, grids={"chosen": {"method": "plain"}})
    with caplog.at_level(logging.INFO), driver.running():
        for grid in ("north", "chosen", "north"):
            driver.send(mesh(30), grid)
            driver.command("reset", grid)
    assert [record.grid for record in caplog.records if "better choice" in record.message] == ["north"]


def test_only_monitored_branches_get_rows(tmp_path):
    driver = Driver(tmp_path, grids={"north": {"monitored_branches": ["L1", "L7"]}})
    driver.send(mesh(100))
    with driver.running():
        driver.settle()
    assert driver.newest().factors.rows == ("flow_from/L1", "flow_from/L7")


@pytest.mark.parametrize("crash", [False, True])
def test_a_restart_counts_and_reports_everything_once(driver, crash):
    stream = mesh(400)
    for start in range(0, 400, 130):
        with driver.running(crash=crash and start < 390):
            driver.send(stream[max(start - 3, 0) : start + 130])
            driver.log.append([Message(TOPIC, b"north", b"?")])
            driver.settle()
    assert_sums_of(saved_learners(driver.config)["north"], stream)
    assert driver.view().rejected == {"duplicate": 9, "malformed": 4}
    assert len(driver.dead_letters()) == 4
    assert driver.newest().version == driver.view().factors.version


def test_a_quiet_restart_publishes_nothing_and_keeps_the_age_of_the_factors(driver):
    driver.send(mesh(100))
    seen = []
    for _ in range(2):
        with driver.running():
            driver.settle()
        view = driver.view()
        seen.append((driver.newest().sequence, view.published_at, view.factors.version, view.events))
    assert seen[0] == seen[1]


def test_a_damaged_checkpoint_falls_back_to_the_one_before_and_says_so(driver):
    for start in (0, 100, 200):
        with driver.running():
            driver.send(mesh(300)[start : start + 100])
            driver.settle()
    newest = max(driver.config.state_dir.rglob("*.checkpoint"))
    newest.write_bytes(newest.read_bytes()[:-1000])
    with driver.running():
        driver.settle()
    (notice,) = driver.board.health().notices
    assert newest.name in notice
    assert "the checkpoint before it" in notice
    assert_sums_of(saved_learners(driver.config)["north"], mesh(300))


def test_a_disk_that_refuses_degrades_health_and_loses_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    driver = Driver(tmp_path, checkpoint_seconds=0.05)
    with driver.running():
        driver.send(mesh(200)[:100])
        driver.settle()
        with monkeypatch.context() as disk:
            disk.setattr("os.fsync", full)
            driver.send(mesh(200)[100:])
            driver.until(lambda: driver.board.health().problems and driver.view().status.learned == 200)
            assert "No space left" in driver.board.health().problems["checkpoint"]
            assert not driver.board.health().ready
        driver.settle()
    assert not list(tmp_path.rglob("*.partial"))
    assert_sums_of(saved_learners(driver.config)["north"], mesh(200))


def test_without_a_checkpoint_the_log_is_read_again_and_the_feed_never_goes_back(driver, tmp_path):
    driver.send(mesh(5000), form="binary")
    with driver.running():
        driver.settle()
    before, events = driver.newest(), driver.events("solve")
    driver.settings["state_dir"] = tmp_path / "elsewhere"
    with driver.running():
        driver.settle()
    assert "rebuilt from the whole log" in driver.board.health().notices[0]
    after = driver.newest()
    assert after.sequence == before.sequence + 1
    assert after.version > before.version
    assert after.factors.snapshots >= before.factors.snapshots
    assert len(driver.events("solve")) <= len(events) + 1
    assert_sums_of(saved_learners(driver.config)["north"], mesh(5000))


@pytest.mark.parametrize("topic", [None, "lsdf.factors", "lsdf.events"])
def test_an_outage_keeps_the_last_factors_piles_nothing_up_and_ends_unaided(driver, topic, monkeypatch):
    monkeypatch.setattr("lsdf_stream.service.outbox.FULL_MESSAGES", 1)
    stream = mesh(6000)
    with driver.running():
        driver.send(stream[:100])
        driver.settle()
        driver.log.fault, driver.log.fault_on = BrokerError, topic
        driver.send(stream[100:200])
        driver.until(lambda: driver.board.health().broker_failures)
        learned = driver.view().status.learned
        driver.send(stream[200:], form="binary")
        failures = driver.board.health().broker_failures
        driver.until(lambda: driver.board.health().broker_failures > failures)
        assert not driver.board.health().ready
        assert driver.view().factors is not None
        assert driver.view().status.learned == learned
        driver.log.fault = None
        driver.settle()
    assert driver.newest().factors.snapshots == 6000
    assert_sums_of(saved_learners(driver.config)["north"], stream)


def test_with_no_broker_at_start_the_saved_factors_are_served(driver):
    with driver.running():
        driver.send(mesh(100))
        driver.settle()
    driver.log.fault = BrokerError
    with driver.running():
        assert_predicts(driver.until(driver.view).factors, mesh(100))
        assert not driver.board.health().ready
        driver.log.fault = None
        driver.settle()
        assert driver.view().status.learned == 100


def test_messages_lost_to_retention_are_reported(tmp_path):
    driver = Driver(tmp_path, FragileLog(partition_bytes=200_000))
    with driver.running():
        driver.send(mesh(600)[:50])
        driver.settle()
    driver.send(mesh(600)[50:])
    first = driver.log.describe(TOPIC).starts[0]
    with driver.running():
        driver.settle()
    assert driver.board.health().lost_messages == first - 50 > 0
    assert f"offsets 50 to {first - 1}" in driver.board.health().notices[0]
    assert_sums_of(saved_learners(driver.config)["north"], mesh(600)[np.r_[:50, first:600]])


def test_a_recreated_topic_is_reported_and_read_from_its_start(driver):
    with driver.running():
        driver.send(mesh(300)[:100])
        driver.settle()
    driver.log.delete(TOPIC)
    driver.send(mesh(300)[90:])
    with driver.running():
        driver.settle()
    assert "is not the one that was read before" in driver.board.health().notices[0]
    assert_sums_of(saved_learners(driver.config)["north"], mesh(300))


def test_a_deleted_feed_is_filled_again(driver):
    with driver.running():
        driver.send(mesh(100))
        driver.settle()
    solved_at = driver.newest().published_at
    driver.log.delete("lsdf.factors")
    with driver.running():
        driver.settle()
    assert (driver.newest().factors.snapshots, driver.newest().published_at) == (100, solved_at)


def test_numpys_numbers_in_an_event_reach_the_topic_and_the_checkpoint(driver, monkeypatch):
    learn = Learner.learn
    details = {"error_mw": np.float64(1.5), "forgot": np.True_, "counts": [np.int64(3)], "at": np.arange(2)}

    def drifting(self, block, **options):
        outcome = learn(self, block, **options)
        outcome.events.append(Event("drift", "north", block.timestamps[0], "It drifts.", details))
        return outcome

    monkeypatch.setattr(Learner, "learn", drifting)
    driver.send(mesh(10))
    for _ in range(2):
        with driver.running():
            driver.settle()
    expected = {"error_mw": 1.5, "forgot": True, "counts": [3], "at": [0, 1]}
    assert {name: driver.events("drift")[0][name] for name in details} == expected
    assert (driver.view().failure, driver.view().events[-1].details) == (None, expected)


def break_grid(monkeypatch, name):
    learn = Learner.learn

    def broken(self, block, **options):
        outcome = learn(self, block, **options)
        if self.status().grid == name:
            raise ZeroDivisionError("a defect")
        return outcome

    monkeypatch.setattr(Learner, "learn", broken)


@pytest.mark.parametrize("saved_first", [0, 100])
def test_a_failed_grid_stops_alone_and_catches_up_after_a_restart(driver, monkeypatch, saved_first):
    north, south = mesh(300), mesh(300, seed=1)
    with driver.running():
        driver.send(north[:saved_first])
        driver.send(south[:100], "south")
        driver.settle()
    with monkeypatch.context() as defect, driver.running():
        break_grid(defect, "north")
        for start in (saved_first, 200):
            driver.send(north[start : 200 if start < 200 else 300])
            driver.settle()
        driver.send(south[100:], "south")
        driver.settle()
        assert "ZeroDivisionError" in driver.view().failure
        assert driver.view().factors is None
        assert driver.newest() is None or "Learning has stopped" in driver.newest().reason
        assert driver.newest("south").factors.snapshots == 300
    with driver.running():
        driver.settle()
    assert_sums_of(saved_learners(driver.config)["north"], north)
    assert_sums_of(saved_learners(driver.config)["south"], south)
    assert driver.view("south").rejected == {}
    assert_predicts(driver.newest().factors, north)
    assert len(driver.events("failure")) == 1


def test_a_configuration_that_does_not_fit_the_state_is_explained_and_can_be_undone(driver):
    with driver.running():
        driver.send(mesh(200)[:100])
        driver.settle()
    driver.settings["grids"] = {"north": {"monitored_branches": ["L1"]}}
    with driver.running():
        driver.send(mesh(200)[100:])
        driver.settle()
        assert "monitored_branches" in driver.view().failure
    del driver.settings["grids"]
    with driver.running():
        driver.settle()
    assert_sums_of(saved_learners(driver.config)["north"], mesh(200))


def test_a_reset_revives_a_failed_grid(driver, monkeypatch):
    with driver.running():
        with monkeypatch.context() as defect:
            break_grid(defect, "north")
            driver.send(mesh(200)[:100])
            driver.settle()
        with pytest.raises(LsdfError, match="has stopped"):
            driver.command("solve")
        driver.command("reset")
        driver.send(mesh(200)[100:])
        driver.settle()
    assert_sums_of(saved_learners(driver.config)["north"], mesh(200)[100:])


def test_an_operator_can_solve_reset_and_warm_start(driver):
    stream = mesh(300)
    with driver.running(crash=True):
        driver.send(stream[:70])
        assert "70 snapshots" in driver.command("solve")
        assert driver.newest().factors.snapshots == 70
        driver.command("reset")
        assert driver.newest().reason == "An operator has reset the grid."
        driver.send(stream[250:])
        assert "200 snapshots" in driver.command("warm_start", history=[stream[100:250]])
        assert driver.newest().factors.snapshots == 200
        with pytest.raises(LsdfError, match=r"no grid 'nort'.*'north'"):
            driver.command("reset", "nort")
        driver.settle()
    with driver.running():
        driver.settle()
    assert_sums_of(saved_learners(driver.config)["north"], stream[100:])
    assert len(driver.events("command")) == 4


def test_a_reset_withdraws_factors_of_which_no_instance_knows(driver, tmp_path):
    driver.send(mesh(100))
    with driver.running():
        driver.settle()
    driver.log.delete(TOPIC)
    driver.settings |= {"state_dir": tmp_path / "empty", "limits": {"max_grids": 1}}
    with driver.running():
        driver.command("reset")
        driver.send(mesh(100), "south")
        driver.settle()
    assert driver.newest().factors is None
    assert driver.newest("south").factors.snapshots == 100


def test_a_command_that_nobody_answers_says_that_it_waits(driver):
    with pytest.raises(LsdfError, match="takes effect when the service reaches it"):
        request(driver.config, driver.log, "north", "solve", 0.1)


def test_a_grid_keeps_to_one_partition_until_it_is_reset(tmp_path):
    driver, stream = Driver(tmp_path, kafka={"partitions": 2}), mesh(300)
    with driver.running():
        driver.until(lambda: driver.board.health().ready)
        driver.put(stream[:100], "north", 1)
        driver.settle()
        driver.put(stream[100:102], "north", 0)
        driver.settle()
        assert [headers["lsdf-reason"] for headers, _ in driver.dead_letters()] == ["wrong_partition"] * 2
        driver.command("reset")
        driver.put(stream[200:], "north", 0)
        driver.settle()
        assert driver.view().status.snapshots_in_topology == 100
    assert manifests(driver)[-1].source.home == 0
    assert_sums_of(saved_learners(driver.config)["north"], stream[200:])


@pytest.mark.parametrize(
    ("limits", "reason", "key"),
    [
        ({"max_grids": 1}, "too_many_grids", "limits.max_grids"),
        ({"max_memory_bytes": 3 * Learner.bytes_needed(12, 18)}, "memory_limit", "limits.max_memory_bytes"),
        ({"max_buses": 20}, "too_many_ids", "limit is 20"),
    ],
)
def test_a_grid_past_a_limit_is_refused_by_name(tmp_path, limits, reason, key):
    driver = Driver(tmp_path, limits=limits)
    driver.send(mesh(50))
    driver.send(mesh(1, buses=200), "large")
    with driver.running():
        driver.settle()
    ((headers, _),) = driver.dead_letters()
    assert headers["lsdf-reason"] == reason
    assert key in headers["lsdf-cause"]
    assert list(driver.board.grids()) == ["north"]


def test_a_partition_that_was_paused_for_a_silent_one_is_read_again(tmp_path):
    tags = {"grid": "north", "idle_seconds": 0.1, "max_open_readings": 3000}
    driver = Driver(tmp_path, tags=tags, kafka={"partitions": 2})
    stream = replace(mesh(100), switches=())
    driver.send(stream, form="tags")
    with driver.running():
        driver.until(lambda: driver.view() and driver.view().status.learned == 100)
    assert_sums_of(saved_learners(driver.config)["north"], stream)


@pytest.mark.parametrize("crash", [False, True])
def test_half_built_snapshots_survive_a_restart(tmp_path, crash, caplog):
    tags = {"grid": "north", "idle_seconds": 600}
    driver, stream = Driver(tmp_path, tags=tags, kafka={"partitions": 3}), replace(mesh(120), switches=())
    driver.send(stream, form="tags")
    values = [record.value for part in range(3) for record in read_all(driver.log, TOPIC, part)]
    values.insert(5, b'{"tag": "mystery", "timestamp": "2026-03-01T00:00:00Z", "value": 1}')
    driver.log.delete(TOPIC)
    driver.log.create(TOPIC, 3, {})
    messages = [Message(TOPIC, None, value, partition=k % 3) for k, value in enumerate(values)]
    for start in (0, 1000, 2000):
        with driver.running(crash=crash):
            driver.log.append(messages[start : start + 1000])
            driver.settle()
    tags["idle_seconds"] = 0.1
    driver.log.append(messages[3000:])
    with caplog.at_level(logging.WARNING), driver.running():
        driver.until(lambda: driver.view() and driver.view().status.learned == 120)
    assert driver.view().unknown_tags == 1
    assert "mystery" in caplog.text
    assert driver.view().status.repaired_values == 0
    assert_sums_of(saved_learners(driver.config)["north"], stream)


def test_learning_goes_on_while_the_events_wait(driver):
    with driver.running():
        driver.settle()
        driver.log.fault, driver.log.fault_on = BrokerError, "lsdf.events"
        for start in (0, 100):
            driver.send(mesh(200)[start : start + 100])
            driver.until(lambda end=start + 100: driver.newest() and driver.newest().factors.snapshots == end)
        assert driver.problem("publishing") == "the broker is down"
        assert not saved_learners(driver.config)
        driver.log.fault = None
        driver.settle()
    assert driver.events("solve")[-1]["version"] == driver.newest().version


@pytest.mark.parametrize("crash", [False, True])
def test_a_removed_grid_stays_removed_until_its_next_snapshot(driver, crash):
    with driver.running():
        driver.send(mesh(100))
        driver.send(mesh(100), "south")
        driver.settle()
    last = driver.newest().sequence
    with driver.running(crash=crash):
        driver.settle()
        driver.send(mesh(3000)[100:], form="binary")
        driver.command("remove")
        driver.settle()
    written = driver.log.describe("lsdf.factors").ends
    with driver.running():
        driver.settle()
        assert list(driver.board.grids()) == ["south"]
        with pytest.raises(LsdfError, match="no grid 'north'"):
            driver.command("remove")
    assert driver.log.describe("lsdf.factors").ends == written
    assert (
        list(saved_learners(driver.config)) == [manifest.grid for manifest in manifests(driver)] == ["south"]
    )
    parts = [record for record in read_all(driver.log, "lsdf.factors", 1) if record.value]
    assert len(parts) == manifests(driver)[0].file.parts
    with driver.running():
        driver.send(mesh(100, seed=1))
        driver.settle()
    assert driver.newest().sequence > last
    assert_sums_of(saved_learners(driver.config)["north"], mesh(100, seed=1))


def test_a_grid_that_was_reset_or_has_failed_can_be_removed_from_any_partition(tmp_path, monkeypatch):
    driver = Driver(tmp_path, kafka={"partitions": 2})
    with driver.running():
        driver.settle()
        for grid, partition in (("reset0", 0), ("reset1", 1), ("failed", 1)):
            driver.put(mesh(100), grid, partition)
        driver.settle()
        break_grid(monkeypatch, "failed")
        driver.put(mesh(101)[100:], "failed", 1)
        for grid in ("reset0", "reset1", "failed"):
            if grid != "failed":
                driver.command("reset", grid)
            driver.command("remove", grid)
    assert (driver.board.grids(), manifests(driver), saved_learners(driver.config)) == ({}, [], {})


def test_controls_count_against_the_memory_limit(tmp_path):
    driver = Driver(tmp_path, limits={"max_memory_bytes": 3 * Learner.bytes_needed(12, 18)})
    controls = {str(k): 1 for k in range(2000)}
    driver.log.create(TOPIC, 1, {})
    body = json.loads(next(encode_json(mesh(1), "north"))) | {"control": controls}
    driver.log.append([Message(TOPIC, b"north", json.dumps(body).encode())])
    with driver.running():
        driver.settle()
    assert [headers["lsdf-reason"] for headers, _ in driver.dead_letters()] == ["memory_limit"]
