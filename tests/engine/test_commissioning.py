"""Ids that come and go in mid-stream."""

import numpy as np
import pytest

from lsdf_stream import Snapshots
from tests.support.baselines import lstsq_error
from tests.support.dc_grids import from_ends
from tests.support.learning import Run, flow_error, ptdf_error, replayed
from tests.support.scenarios import simulated, unseen, with_reading


@pytest.mark.parametrize(("line", "buses"), [("line_5", []), ("line_33", ["26"])])
def test_a_commissioned_branch_or_bus_gets_factors_and_the_rest_keep_theirs(network_of, line, buses):
    grid, other = simulated("case30", 300, f"200:commission:{line}"), unseen("case30")
    run = Run(network_of(grid)).feed(grid.measured[:210])
    (event,) = run.events("layout_change")
    assert (event.details["buses"], event.details["rows"]) == (
        buses,
        [f"flow_from/{line}", f"flow_to/{line}"],
    )
    assert run.switchings == [([], [line])]
    assert (set(run.factors.buses), set(run.factors.rows)) == (set(other.buses), set(other.rows))
    assert flow_error(run.factors, other) < 0.2 * ptdf_error(grid.network.with_open([]), other)
    assert flow_error(run.feed(grid.measured[210:]).finish().factors, other) < 1.5 * lstsq_error(
        grid.truth[200:], other
    )
    assert (run.status.learned, run.status.warnings) == (300, ())


@pytest.mark.parametrize("line", ["line_5", "line_33"])
def test_a_retired_branch_or_bus_leaves_the_factors(network_of, line):
    grid, other = simulated("case30", 300, f"200:retire:{line}"), unseen("case30", f"retire:{line}")
    run = replayed(grid.measured, network_of(grid))
    assert (set(run.factors.buses), set(run.factors.rows)) == (set(other.buses), set(other.rows))
    assert f"flow_from/{line}" in run.events("layout_change")[-1].details["retired"]
    assert (run.status.learned, run.status.suspect_meters) == (300, {})
    fresh = simulated("case30", 100, f"0:retire:{line}").truth
    assert flow_error(run.factors, other) < 2 * lstsq_error(fresh, other)


def test_new_meters_on_old_branches_are_no_switching(network_of):
    grid = simulated("case30", 300)
    data = Snapshots.join([from_ends(grid.measured[:200]), grid.measured[200:]])
    run = replayed(data, network_of(grid))
    assert (run.switchings, len(run.factors.rows), run.status.learned) == ([], len(data.rows), 300)
    assert flow_error(run.factors, unseen("case30")) < 1.5 * lstsq_error(grid.truth[200:], unseen("case30"))


@pytest.mark.parametrize("meter", ["injection/8", "flow_from/line_5"])
def test_a_value_missing_from_the_first_snapshot_is_no_commissioning(network_of, meter):
    grid = simulated("case30", 300)
    run = replayed(with_reading(grid.measured, meter, 0, np.nan), network_of(grid))
    assert (run.switchings, run.events("layout_change"), run.status.warnings) == ([], [], ())
    assert flow_error(run.factors, unseen("case30")) < 1.1 * lstsq_error(grid.truth, unseen("case30"))
