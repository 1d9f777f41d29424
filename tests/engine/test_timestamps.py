"""Every snapshot counts once, whenever and however often it arrives."""

from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream import Snapshots
from tests.support.dc_grids import DcGrid, times
from tests.support.learning import Run, flow_error, replayed
from tests.support.scenarios import accounted_for, assert_sums_are_those_of

GRID = DcGrid.meshed(6)
FAR = np.datetime64("2099-01-01", "us")


def test_resent_snapshots_are_dropped_and_counted():
    data = GRID.stream((100,))
    run = replayed(data[np.r_[0, 0:60, 40:100, 99, 3]])
    assert (run.status.learned, run.status.rejected) == (100, {"duplicate": 23})
    assert_sums_are_those_of(run.learner, data)


def test_a_resent_snapshot_does_not_bear_out_a_suspicion():
    data = GRID.stream((100,), (1, "L0"), (20,))
    run = replayed(data[np.r_[0:101, 100, 100, 100, 101:121]])
    assert run.switchings == []
    assert run.status.rejected == {"duplicate": 3, "transient": 1}


@pytest.mark.parametrize("order", [np.random.default_rng(0).permutation(150), np.arange(150)[::-1]])
def test_snapshots_in_any_order_all_count(network_of, order):
    data = GRID.stream((150,))
    run = replayed(data[order], network_of(GRID))
    assert_sums_are_those_of(run.learner, data)
    assert run.status.last_timestamp == data.timestamps[-1]


@pytest.mark.parametrize("labelled", [False, True])
def test_late_snapshots_of_the_old_topology_are_credited_to_it_and_change_nothing(network_of, labelled):
    data = GRID.stream((100,), (40, "L0"), (20,))
    if labelled:
        data = replace(data, topologies=("whole",) * 100 + ("open",) * 40 + ("whole",) * 20)
    run = Run(network_of(GRID)).feed(data[np.r_[0:90, 100:130, 90:100, 130:140]])
    assert run.switchings == [(["L0"], [])]
    assert_sums_are_those_of(run.learner, data[100:140])
    assert_sums_are_those_of(run.feed(data[140:]).learner, data[np.r_[0:100, 140:160]])


def test_late_snapshots_of_an_unknown_topology_are_refused(network_of):
    data = GRID.stream((50,), (10, "L0"), (60,))
    run = replayed(data[np.r_[0:50, 60:120, 50:60]], network_of(GRID))
    assert (run.switchings, run.status.rejected) == ([], {"late": 10})
    assert_sums_are_those_of(run.learner, data[np.r_[0:50, 60:120]])


@pytest.mark.parametrize("strays", [[0], [1], [50], [50, 51], [30, 60, 90]], ids=str)
def test_timestamps_far_in_the_future_do_not_block_those_after_them(network_of, strays):
    data = GRID.stream((100,), (20, "L0"))
    data.timestamps[strays] = FAR + np.arange(len(strays))
    run = replayed(data, network_of(GRID))
    assert run.switchings == [(["L0"], [])]
    assert run.status.learned == 120
    assert run.status.last_timestamp == data.timestamps[-1]


def test_the_stream_is_followed_across_a_long_pause():
    data = GRID.stream((100,), (20, "L0"))
    data.timestamps[90:] += np.timedelta64(400, "D")
    run = replayed(data)
    assert run.switchings == [(["L0"], [])]
    assert run.status.last_timestamp == data.timestamps[-1]


def test_a_snapshot_resent_after_its_timestamp_was_forgotten_is_still_not_counted_twice():
    data = DcGrid.meshed(3).stream((25_000,))
    run = Run().feed(data, behind=True).feed(data[:10]).feed(data[-10:])
    assert run.status.rejected == {"too_old": 10, "duplicate": 10}
    assert_sums_are_those_of(run.learner, data)


def test_history_warm_starts_a_live_grid_without_moving_its_topology():
    history, live = GRID.stream((100,), (10, "L0"), (20,)), GRID.snapshots(GRID.dispatch(20, 1), first=130)
    run = Run().feed(live)
    outcome = run.learner.warm_start([history[:64], history[64:]])
    assert [(each.kind, each.details["reason"]) for each in outcome.events][-1] == ("solve", "warm_start")
    assert (run.status.resets, accounted_for(run.status)) == (0, 150)
    assert_sums_are_those_of(run.learner, Snapshots.join([history[np.r_[0:100, 110:130]], live]))
    assert flow_error(run.factors, GRID.stream((20,), seed=2)) < 1e-6
    assert run.status.last_timestamp == times(150)[-1]
