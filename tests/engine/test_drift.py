"""A grid that changes without switching."""

import numpy as np
import pytest

from lsdf_stream import Snapshots
from lsdf_stream.study.meters import Meters
from tests.support.learning import Run, flow_error, misses, replayed
from tests.support.scenarios import assert_sums_are_those_of, simulated, unseen


def test_a_steady_grid_with_daily_swings_forgets_nothing(network_of):
    grid = simulated("case14", 1500, daily=True)
    run = replayed(grid.measured, network_of(grid))
    assert not any(each.details["forgot"] for each in run.events("drift"))
    assert_sums_are_those_of(run.learner, grid.measured)


@pytest.mark.parametrize("event", ["tap:trafo_0=1.05", "load:*=1.5", "plant:12=40"])
def test_a_lasting_step_leads_to_a_solve_and_factors_nearly_as_good_as_fresh_ones(network_of, event):
    grid, other = simulated("case14", 900, f"600:{event}"), unseen("case14", event)
    run = Run(network_of(grid), every_snapshots=10_000).feed(grid.measured[:600]).finish()
    run.feed(grid.measured[600:])
    assert run.events("drift")[0].timestamp >= grid.truth.timestamps[600]
    assert run.status.solves["drift"] >= 1
    assert run.switchings == []
    fresh = replayed(grid.measured[600:], network_of(grid)).factors
    assert flow_error(run.finish().factors, other) < 2.5 * flow_error(fresh, other)


def test_a_tap_step_that_hardly_shows_in_the_mean_error_is_followed_on_its_own_rows():
    grid = simulated("case118", 1100, "700:tap:trafo_0=1.05", noise=0.002)
    run = Run(grid.network).feed(grid.measured, behind=True).finish()
    assert "trafo_0" in run.events("drift")[0].details["branches"]
    assert run.switchings == []
    own = run.factors.select(["flow_from/trafo_0"])
    assert np.abs(misses(own, grid.truth[-100:])).mean() < 0.3 * np.abs(misses(own, grid.truth[:100])).mean()


def test_a_slow_season_is_followed(network_of):
    steps = [f"{400 + 50 * step}:load:*={1 + 0.03 * step:.2f}" for step in range(1, 21)]
    grid = simulated("case14", 1600, *steps, load_range=0.2)
    run, fresh = (replayed(data, network_of(grid)) for data in (grid.measured, grid.measured[1400:]))
    assert run.events("drift")
    assert run.switchings == []
    winter = unseen("case14", "load:*=1.6", load_range=0.2)
    assert flow_error(run.factors, winter) < 1.5 * flow_error(fresh.factors, winter)
    assert (np.abs(misses(run.factors, winter)) <= run.factors.bounds).mean() > 0.98


def test_meters_that_grow_noisier_are_no_reason_to_forget(network_of):
    grid = simulated("case14", 900, noise=0.001)
    noisier = Meters(0.005).read(grid.truth[600:], np.random.default_rng(0))
    run = replayed(Snapshots.join([grid.measured[:600], noisier]), network_of(grid))
    assert not any(each.details["forgot"] for each in run.events("drift"))
    assert (run.switchings, run.status.learned) == ([], 900)
