"""What looks like a switching and is none."""

from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream.study.meters import Meters
from tests.support.baselines import lstsq_error
from tests.support.dc_grids import DcGrid, from_ends, times
from tests.support.learning import Run, flow_error, replayed, with_noise_floor
from tests.support.scenarios import assert_sums_are_those_of, simulated, unseen, with_reading


@pytest.mark.parametrize("case", ["case14", "case57"])
def test_noise_gross_errors_and_daily_swings_change_no_topology(network_of, case):
    grid = simulated(case, 3000, daily=True, noise=0.01, gross_errors=0.02)
    run = Run(network_of(grid)).feed(grid.measured, behind=True).finish()
    assert run.switchings == []
    assert run.status.learned >= 2990


def test_meters_that_are_noisy_at_zero_or_rounded_to_whole_megawatts_raise_no_alarm(network_of):
    grid = simulated("case57", 600)
    truth = grid.truth
    rounded = replace(truth, injections=truth.injections.round(), flows=truth.flows.round())
    for data in (with_noise_floor(truth, 0.3, np.random.default_rng(0)), rounded):
        run = replayed(data, network_of(grid))
        assert (run.switchings, run.status.suspect_meters, run.status.learned) == ([], {}, 600)


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("event", ["plant:11=40", "load:*=1.3", "load:8=2", "load:8=0"])
def test_a_plant_starting_or_a_step_in_load_is_learned_as_it_is(network_of, event, noise):
    grid = simulated("case30", 300, f"200:{event}", noise=noise)
    run, other = Run(network_of(grid)).feed(grid.measured[:200]), unseen("case30", event)
    before = flow_error(run.factors, other)
    run.feed(grid.measured[200:]).finish()
    assert (run.switchings, run.status.learned) == ([], 300)
    assert flow_error(run.factors, other) < min(0.6 * before, 1.5 * lstsq_error(grid.measured, other))


@pytest.mark.parametrize("reading", [0.0, np.nan])
@pytest.mark.parametrize("meters", [["flow_from/line_5"], ["flow_from/line_5", "flow_to/line_5"]], ids=len)
def test_meters_that_drop_out_on_a_line_that_still_carries_power_are_no_trip(network_of, meters, reading):
    grid = simulated("case30", 300, noise=0.01)
    data = grid.measured
    for meter in meters:
        data = with_reading(data, meter, slice(200, None), reading)
    run = replayed(data, network_of(grid))
    assert (run.switchings, set(run.status.suspect_meters)) == ([], set(meters))
    assert flow_error(run.factors, grid.truth) < 1.2 * lstsq_error(grid.measured, grid.truth)


@pytest.mark.parametrize("ends", [lambda data: data, from_ends], ids=["both ends", "from ends"])
def test_a_flow_that_glides_through_zero_is_no_trip(network_of, ends):
    grid = DcGrid.meshed(6)
    injections, factors = grid.dispatch(200), grid.ptdf()[0]
    push = np.array([1.0, -1, 0, 0, 0, 0])
    wanted = np.r_[np.full(100, 25.0), np.linspace(25, -25, 51), np.full(49, -25.0)]
    wanted[np.abs(wanted) == 25] *= np.random.default_rng(0).uniform(0.9, 1.1, 151)
    injections += np.outer((wanted - injections @ factors) / (factors @ push), push)
    data = ends(grid.snapshots(injections))
    run = replayed(data, network_of(grid))
    assert (run.switchings, run.status.suspect_meters) == ([], {})
    assert_sums_are_those_of(run.learner, data)


def test_a_feed_that_repeats_itself_is_pointed_out(network_of):
    grid = DcGrid.meshed(6)
    data = replace(grid.stream((100,))[np.minimum(np.arange(400), 99)], timestamps=times(400))
    run = replayed(data, network_of(grid))
    assert run.switchings == []
    assert any("repeats the same values" in warning for warning in run.status.warnings)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_plant_that_stops_and_starts_behind_its_own_branch_is_no_switching(network_of, noise):
    grid = DcGrid(7, (*DcGrid.meshed(6).lines, (6, 1, 0.05)))
    injections = grid.dispatch(200)
    idle = np.r_[100:130, 160:180]
    injections[idle, 0] += injections[idle, 6]
    injections[idle, 6] = 0
    data = Meters(noise).read(grid.snapshots(injections), np.random.default_rng(0))
    run = replayed(data, network_of(grid))
    assert (run.switchings, run.status.suspect_meters) == ([], {})
    assert_sums_are_those_of(run.learner, data)


def test_an_open_branch_that_reads_zero_and_then_flickers_costs_no_snapshot():
    grid = simulated("case30", 300, "150:open:line_5", noise=0.01)
    data = with_reading(grid.measured, "flow_from/line_5", slice(250, 256), 0.1)
    run = replayed(data, grid.network)
    assert (run.switchings, run.status.learned) == ([(["line_5"], [])], 300)
