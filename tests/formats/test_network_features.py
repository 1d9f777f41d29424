"""Each awkward feature of a network, from a saved file to factors, against pandapower's AC power flow."""

import copy

import numpy as np
import pandapower as pp
import pytest

from lsdf_stream.formats.networks import read_case
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.power_flow import PowerFlow
from lsdf_stream.study.simulation import all_rows
from tests.support import grids


@pytest.fixture(scope="module", params=grids.FEATURES, ids=lambda feature: feature.__name__)
def grid(request, tmp_path_factory):
    net = grids.ring()
    request.param(net)
    path = tmp_path_factory.mktemp("network") / "grid.json"
    pp.to_json(net, path)
    return net, read_case(path)


def test_the_dc_model_is_close_to_the_ac_flow(grid):
    net, case = grid
    injections, flows = grids.run_pandapower(copy.deepcopy(net))
    factors, offset = DcModel(case.network).ptdf(list(injections), list(flows))
    assert factors @ list(injections.values()) + offset == pytest.approx(list(flows.values()), abs=2.0)


def test_our_ac_flow_is_pandapowers(grid):
    net, case = grid
    injections, flows = grids.run_pandapower(copy.deepcopy(net))
    ours = PowerFlow(case).solve((case.generation + case.fixed - case.load)[None])
    our_flows = dict(zip(all_rows(case.network), ours.flows[0], strict=True))
    our_injections = dict(zip(case.buses, ours.injections[0], strict=True))
    assert {row: our_flows[row] for row in flows} == pytest.approx(flows, abs=1e-4)
    assert {bus: our_injections[bus] for bus in injections} == pytest.approx(injections, abs=1e-4)
