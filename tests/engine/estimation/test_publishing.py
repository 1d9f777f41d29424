"""When sets are solved, what they are worth, and how they are marked."""

from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream.engine.outcome import Score
from lsdf_stream.study.operation.network_file import endpoints_only, with_errors
from tests.support.dc_grids import START, DcGrid
from tests.support.learning import Run, flow_error, misses, replayed
from tests.support.scenarios import with_reading
from tests.support.stages import GRID, ends, stream


def reasons(run):
    return [each.details["reason"] for each in run.events("solve")]


def test_a_solve_falls_due_by_the_snapshots_own_time():
    run = Run(every_seconds=3600).feed(stream((60,)))
    times = [each.timestamp for each in run.events("solve")]
    assert set(np.diff(times).tolist()) == {np.timedelta64(1, "h").tolist()}


def test_a_backlog_is_solved_only_as_it_doubles():
    assert (
        1 <= len(reasons(Run(every_snapshots=10).feed(stream((300,)), behind=True))) <= np.log2(300 / 10) + 1
    )


def test_an_estimate_is_not_scored():
    run = Run(GRID.network).feed(with_reading(stream((50,), noise=0.1), "flow_from/L0", 49, np.nan)[:49])
    last = with_reading(stream((50,), noise=0.1), "flow_from/L0", 49, np.nan)[49:]
    wanted = np.nanmean(np.abs(misses(run.factors, last)))
    assert run.learner.learn(last).scores[0].mean == pytest.approx(wanted, rel=1e-6)


def test_without_a_network_anchored_factors_that_only_interpolate_are_insufficient():
    assert [replayed(stream((count,)), method="anchored").factors.quality for count in (6, 60)] == [
        "insufficient",
        "confirmed",
    ]


def qualities(run, data, *stops):
    starts = (0, *stops)
    return [
        run.feed(data[a:b]).learner.solve("request") and run.factors.quality
        for a, b in zip(starts, stops, strict=False)
    ]


def test_a_grid_is_confirmed_after_32_snapshots_and_a_further_topology_after_eight():
    data = stream((40,), (10, "L8"))
    assert qualities(Run(GRID.network), data, 31, 32, 47, 48) == ["provisional", "confirmed"] * 2


def test_without_a_network_a_closure_needs_more_snapshots_to_be_confirmed_than_an_outage():
    grid = DcGrid.meshed(30)
    outage, closure = grid.stream((90,), (40, "L0")), grid.stream((90, "L0"), (40,))
    assert [replayed(data).factors.quality for data in (outage, closure)] == ["confirmed", "provisional"]


def test_endpoints_alone_are_not_confirmed_while_the_flows_have_not_shown_the_reactances():
    found = [
        replayed(stream((60,), spread=each, noise=0.1), endpoints_only(GRID.network)) for each in (1e-4, 0.4)
    ]
    assert [run.factors.quality for run in found] == ["provisional", "confirmed"]


def test_a_meter_that_has_left_a_loaded_branch_keeps_its_row():
    data = stream((80,))
    run = replayed(with_reading(data, "flow_from/L0", slice(30, None), np.nan), GRID.network)
    assert set(run.factors.rows) == set(data.rows)


def test_an_open_branch_is_bounded_by_its_meters_noise():
    run = replayed(stream((80,), (40, "L8"), noise=0.2), GRID.network)
    np.testing.assert_allclose(run.factors.select(ends("L8")).bounds, 2.576 * 0.2, rtol=0.3)
    exact = stream((80,), (40, "L8"), noise=0.2)
    exact.flows[80:, [8, 8 + len(GRID.lines)]] = 0
    assert replayed(exact, GRID.network).factors.select(ends("L8")).bounds.max() < 1e-6


def test_without_a_network_the_bounds_hold_right_after_a_closure():
    data = stream((120, "L8"), (23,), noise=0.02)
    factors = Run(every_snapshots=10).feed(data[:123]).factors.select(data.rows[:8])
    assert (np.abs(misses(factors, data[123:])) <= factors.bounds).mean() > 0.97


def test_after_five_hours_the_first_sets_errors_no_longer_widen_the_bounds():
    data = stream((160,), noise=0.02, spread=0.3)
    factors = replayed(data[:60], with_errors(GRID.network, 0.3)).factors
    assert np.median(factors.bounds / np.quantile(np.abs(misses(factors, data[60:])), 0.99, axis=0)) < 2


def wandering(count, step=0.2):
    """A loop flow that no injection explains moves by a random walk."""
    data, ptdf = stream((count,), noise=0.01), GRID.ptdf()
    loop = np.eye(len(ptdf))[8] - ptdf[:, 0] + ptdf[:, 4]
    walk = np.random.default_rng(3).normal(0, step, count).cumsum()
    return replace(data, flows=data.flows + np.outer(walk, np.r_[loop, -loop]))


def test_bounds_hold_for_an_hour_although_a_set_is_solved_at_every_snapshot():
    data, run, inside = wandering(200), Run(GRID.network, every_snapshots=1), []
    run.feed(data[:80])
    for at in range(80, 188, 4):
        factors = run.feed(data[at : at + 4]).factors.select(["flow_from/L8"])
        inside.append(np.abs(misses(factors, data[at + 4 : at + 16])) <= factors.bounds)
    assert np.vstack(inside).mean() > 0.95


def test_minutes_of_a_fast_feed_give_no_bounds():
    data = stream((200,), spread=0.001, noise=0.1)
    times = START + np.r_[np.arange(13) * 300, 3900 + np.arange(187) * 4] * np.timedelta64(1, "s")
    assert np.isinf(replayed(replace(data, timestamps=times), GRID.network).factors.bounds).all()


def test_a_set_that_follows_a_wandering_offset_is_never_refused_for_its_errors_on_the_past():
    run = Run(GRID.network, every_snapshots=16).feed(wandering(160, 0.05))
    assert all(each.details["accepted"] for each in run.events("solve"))


def test_routine_solves_follow_a_change_in_a_row_that_the_network_lacks():
    data = stream((200,), spread=0.3)
    change = 0.03 * (data.injections[:, 1] + 60) * (np.arange(200) >= 40)
    flows = np.c_[data.flows, data.flows[:, :3].sum(axis=1) + change]
    data = replace(data, rows=(*data.rows, "flow_from/interface"), flows=flows)
    run = Run(GRID.network, every_snapshots=20, screening=False, detect_topology=False).feed(data)
    row = run.factors.select(["flow_from/interface"])
    assert flow_error(row, data[-20:]) < 0.2 * np.abs(change[-20:]).mean()


def test_one_unlucky_snapshot_refuses_no_set():
    run = Run(GRID.network, every_snapshots=1).feed(stream((60,), noise=0.5))
    assert all(each.details["accepted"] for each in run.events("solve"))


def test_a_set_is_not_confirmed_while_the_scores_are_far_worse_than_hot_start_dcs():
    run = replayed(stream((60,), noise=0.1), GRID.network)
    assert run.factors.quality == "confirmed"
    scores = run.learner._grid.state.scoreboard.by_snapshot.values
    scores[:, 0] = 3 * scores[:, Score._fields.index("hot_start_mean") - 1]
    assert run.finish().factors.quality == "provisional"


def test_on_independent_draws_the_offset_is_surer_than_the_latest_snapshots_could_make_it():
    truth = stream((1500,))
    noise = np.random.default_rng(0).normal(0, 0.5, truth.flows.shape)
    run = Run(GRID.network).feed(replace(truth, flows=truth.flows + noise), behind=True).finish()
    assert (
        np.abs(misses(run.factors, truth).mean(axis=0)).mean()
        < 0.6 * np.abs(noise[-256:].mean(axis=0)).mean()
    )


def test_sums_that_an_old_fault_has_spoiled_do_not_replace_the_latest_snapshots():
    data = wandering(500, 0.05)
    data.flows[:200] += 0.05 * (data.injections[:200, [1]] + 60)
    trusting = {"screening": False, "detect_topology": False, "drift_ratio": np.inf}
    whole, fresh = (
        flow_error(
            Run(GRID.network, **trusting).feed(data[start:-5], behind=True).finish().factors, data[-5:]
        )
        for start in (0, 240)
    )
    assert whole < 1.1 * fresh
