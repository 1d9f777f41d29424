"""Bad values stay out of the sums, their snapshots are still used, and their meters are named."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from tests.support.baselines import worst_row
from tests.support.dc_grids import DcGrid
from tests.support.learning import Run, flow_error, replayed
from tests.support.scenarios import assert_sums_are_those_of, simulated, unseen, with_reading

GRID = DcGrid.meshed(12)
METERS = pytest.mark.parametrize("meter", ["injection/8", "flow_from/line_5"])


@cache
def without_faults(count, network):
    return replayed(simulated("case30", count).truth, network).factors


def harm(run, network):
    """The worst row's error, as a multiple of that from the same loads with sound meters."""
    clean, other = without_faults(run.status.learned, network), unseen("case30")
    return worst_row(run.factors, other) / worst_row(clean, other)


def named(run):
    return [(each.details["meter"], each.details["fault"]) for each in run.events("suspect_meter")]


@METERS
@pytest.mark.parametrize("when", [0, 9, 150])
def test_a_gross_error_is_mended_and_its_meter_named_even_among_the_first_snapshots(network_of, meter, when):
    grid = simulated("case30", 200)
    run = replayed(with_reading(grid.measured, meter, when, 400.0), network_of(grid))
    assert (named(run), run.status.learned) == ([(meter, "gross_error")], 200)
    assert harm(run, network_of(grid)) < 1.2


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300, -9999.0])
def test_a_value_that_is_no_measurement_is_estimated(network_of, value):
    truth = GRID.stream((120,))
    data = with_reading(with_reading(truth, "injection/B4", 80, value), "flow_to/L2", 90, value)
    run = replayed(data, network_of(GRID))
    assert run.status.repaired_values == 2
    assert_sums_are_those_of(run.learner, truth, within=1e-6)


@METERS
@pytest.mark.parametrize(
    ("kind", "faults"),
    [("freeze", {"frozen"}), ("zero", {"frozen", "dead"}), ("lose", {"dead"}), ("reverse", {"reversed"})],
)
def test_a_lasting_fault_is_named_does_not_stop_learning_and_ends(network_of, meter, kind, faults):
    grid = simulated("case30", 260, f"150:{kind}:{meter}", f"220:repair:{meter}")
    run = Run(network_of(grid)).feed(grid.measured[:220])
    assert list(run.status.suspect_meters) == [meter]
    assert run.status.suspect_meters[meter] in faults
    run.feed(grid.measured[220:]).finish()
    assert [each.details["meter"] for each in run.events("meter_recovered")] == [meter]
    assert (run.status.learned, run.switchings) == (260, [])
    assert harm(run, network_of(grid)) < 1.2


@pytest.mark.parametrize("when", [0, 3, 7, 12])
@pytest.mark.parametrize("kind", ["freeze", "zero", "reverse"])
def test_a_flow_meter_that_fails_among_the_first_snapshots_is_not_learned(kind, when):
    grid = simulated("case30", 200, f"{when}:{kind}:flow_from/line_5")
    run = replayed(grid.measured, grid.network)
    assert "flow_from/line_5" in dict(named(run))
    assert harm(run, grid.network) < 1.2


@pytest.mark.parametrize("when", [0, 3, 7])
def test_without_a_network_the_other_end_shows_that_an_early_zero_is_wrong(when):
    run = replayed(simulated("case30", 200, f"{when}:zero:flow_from/line_5").measured)
    assert "flow_from/line_5" in run.status.suspect_meters
    assert harm(run, None) < 1.2


def test_without_a_network_a_meter_reversed_from_the_start_is_pointed_out_by_its_branch():
    factors = replayed(simulated("case30", 100, "0:reverse:flow_from/line_5").measured).factors
    assert any("'line_5'" in warning and "reversed" in warning for warning in factors.warnings)


def test_a_load_positive_feed_is_pointed_out(network_of):
    grid = simulated("case30", 100, "0:reverse:injection/*")
    assert any(
        "load as positive" in each for each in replayed(grid.measured, network_of(grid)).factors.warnings
    )


def test_a_lossless_feed_is_not_taken_for_load_positive(network_of):
    assert replayed(GRID.stream((100,)), network_of(GRID)).factors.warnings == ()


def test_to_ends_with_the_from_ends_sign_are_turned(network_of):
    grid = simulated("case30", 200, "0:reverse:flow_to/*")
    run = replayed(grid.measured, network_of(grid))
    assert any("flow_to" in warning for warning in run.factors.warnings)
    assert harm(run, network_of(grid)) < 1.2


@pytest.mark.parametrize(
    ("injections", "flows", "reason"),
    [(np.nan, 1, "incomplete"), (1, np.nan, "incomplete"), (0, 0, "incomplete"), (1, 1000, "implausible")],
)
def test_a_snapshot_beyond_mending_is_left_out_with_its_reason(network_of, injections, flows, reason):
    data = GRID.stream((120,))
    data.injections[80] *= injections
    data.flows[80] *= flows
    run = replayed(data, network_of(GRID))
    assert [(each.timestamp, each.reason) for each in run.said.rejections] == [(data.timestamps[80], reason)]
    assert_sums_are_those_of(run.learner, data[np.arange(120) != 80])


def test_snapshots_are_used_when_nearly_every_one_has_a_blank(network_of):
    grid = simulated("case57", 300, blanks=0.01)
    assert np.isnan(np.hstack([grid.measured.injections, grid.measured.flows])).any(axis=1).mean() > 0.8
    run, clean = (replayed(data, network_of(grid)) for data in (grid.measured, grid.truth))
    assert (run.status.learned, run.switchings, run.status.suspect_meters) == (300, [], {})
    assert flow_error(run.factors, unseen("case57")) < 2 * flow_error(clean.factors, unseen("case57"))


def test_with_screening_off_a_value_is_learned_as_it_is():
    data = with_reading(GRID.stream((120,)), "flow_from/L2", 80, 400.0)
    assert_sums_are_those_of(replayed(data, screening=False).learner, data)


@pytest.mark.parametrize("seed", range(6))
def test_a_linear_map_with_no_physics_behind_it_is_learned_untouched(seed):
    rng, data = np.random.default_rng(seed), GRID.stream((100,))
    injections = rng.normal(rng.normal(0, 100, 12), 20, (100, 12))
    flows = injections @ rng.normal(size=(12, 7))
    data = replace(data, injections=injections, rows=data.rows[:7], flows=flows)
    assert_sums_are_those_of(replayed(data).learner, data)


def test_an_early_snapshot_beyond_mending_is_taken_out_again_with_a_warning(network_of):
    data = GRID.stream((100,))
    data.flows[3] = data.flows[3, ::-1] * 5
    run = replayed(data, network_of(GRID))
    assert_sums_are_those_of(run.learner, data[np.arange(100) != 3])
    assert run.factors.snapshots == 99
    assert "taken out again" in run.events("warning")[0].message
