"""Branch flows from whatever a feed meters."""

import numpy as np
import pytest

from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.metering import Metering
from tests.support.dc_grids import from_ends, only_rows
from tests.support.scenarios import shuffled_ids, simulated
from tests.support.stages import GRID

DATA = GRID.stream((5,))


def metering(network, data):
    return Metering(DcModel(network), data.buses, (), data.rows)


@pytest.mark.parametrize(
    ("unmetered", "in_a_loop"), [([], []), ([0, 1, 12], []), ([0, 1, 10, 3], [0, 1, 10])], ids=str
)
def test_unmetered_flows_are_worked_out_and_need_the_reactances_only_in_a_loop(unmetered, in_a_loop):
    data = shuffled_ids(only_rows(DATA, lambda row: int(row.partition("/L")[2]) not in unmetered))
    found = metering(GRID.network, data)
    true = GRID.ptdf() @ DATA.injections.T
    np.testing.assert_allclose(found.branch_flows(data.injections, data.flows), true, atol=1e-9)
    assert np.flatnonzero(~found.observable).tolist() == in_a_loop


def test_with_one_meter_the_loss_gives_the_flow_at_the_middle_of_an_ac_branch():
    grid = simulated("case39", 5)
    data, middle = from_ends(grid.truth), np.subtract(*np.hsplit(grid.truth.flows, 2)).T / 2
    found = metering(grid.network, data).branch_flows(data.injections, data.flows, grid.network.resistances)
    assert np.abs(found - middle).mean() < 0.2 * np.abs(data.flows.T - middle).mean()


def test_ids_that_the_network_lacks_are_marked():
    found = Metering(DcModel(GRID.network), ("B1", "elsewhere"), ("dial",), ("flow_to/new", "flow_to/L2"))
    assert (found.known_inputs.tolist(), found.known_rows.tolist()) == ([True, False, False], [False, True])
    assert np.flatnonzero(found.ends).tolist() == [2]
