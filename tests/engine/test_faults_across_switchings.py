"""A meter that is bad already when the grid switches."""

import pytest

from tests.support.baselines import worst_row
from tests.support.learning import replayed
from tests.support.scenarios import simulated, unseen


@pytest.mark.parametrize("fault", ["freeze:injection/8", "lose:injection/8", "zero:flow_from/line_6"])
def test_the_new_topology_gets_right_factors_and_the_meter_stays_suspect(network_of, fault):
    grid = simulated("case30", 220, f"100:{fault}", "150:open:line_5")
    run = replayed(grid.measured, network_of(grid))
    assert run.switchings == [(["line_5"], [])]
    assert list(run.status.suspect_meters) == [fault.partition(":")[2]]
    assert set(run.factors.buses) == set(grid.truth.buses)
    other, clean = unseen("case30", "open:line_5"), replayed(grid.truth, network_of(grid))
    assert worst_row(run.factors, other) < 2.5 * worst_row(clean.factors, other)
