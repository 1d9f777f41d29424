"""Each awkward feature of a network, from a saved file to factors, against pandapower's AC power flow."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pytest
from pandapower.pypower.idx_brch import F_BUS, PF, PT, T_BUS

from lsdf_stream import fit
from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.formats.networks.reader import read_case, read_network
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.power_flow import PowerFlow
from lsdf_stream.study.simulation import Scenario, all_rows, simulate
from tests.support import grids

LEVEL = 0.85  # in the middle of the loads that are learned from
MOVED_MW = 30.0


class Grid(NamedTuple):
    """What a network file was read as, and pandapower's injections and flows before and after a transfer."""

    case: AcCase
    before: tuple
    after: tuple


@pytest.fixture(scope="module", params=grids.FEATURES, ids=lambda feature: feature.__name__)
def forms(request, tmp_path_factory):
    net, folder = grids.ring(), tmp_path_factory.mktemp("network")
    request.param(net)
    pp.to_json(net, folder / "grid.json")
    solved = {".json": flows_around_a_transfer(net, grids.run_pandapower)}
    net.trafo["pfe_kw"] = net.trafo3w["pfe_kw"] = 0.0  # a MATPOWER branch has no iron losses
    grids.run_pandapower(net)
    (folder / "grid.m").write_text(as_matpower(net))
    solved[".m"] = flows_around_a_transfer(net, matpower_results)
    return {suffix: Grid(read_case(folder / f"grid{suffix}"), *flows) for suffix, flows in solved.items()}


@pytest.fixture(params=[".json", ".m"])
def grid(request, forms):
    return forms[request.param]


def flows_around_a_transfer(net, solve):
    net = copy.deepcopy(net)
    net.load["scaling"] = net.gen["scaling"] = LEVEL
    before = solve(net)
    net.gen.loc[[0, 1], "p_mw"] += np.array([MOVED_MW, -MOVED_MW]) / LEVEL
    return before, solve(net)


def bus_number(position):
    return 10 * position + 3


def as_matpower(net):
    """The matrices of pandapower's last power flow. It has fused the buses, and made HVDC generators."""
    matrices = {name: net._ppc[name].real[:, :13].copy() for name in ("bus", "gen", "branch")}
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        matrices[name][:, :columns] = bus_number(matrices[name][:, :columns])
    rows = {name: "\n".join(" ".join(map(str, row)) for row in each) for name, each in matrices.items()}
    return f"mpc.baseMVA = {net.sn_mva};\n" + "".join(f"mpc.{name} = [{rows[name]}];\n" for name in rows)


def matpower_results(net):
    grids.run_pandapower(net)
    branch = np.nan_to_num(net._ppc["branch"].real)
    ends, flows = branch[:, [F_BUS, T_BUS]].astype(int), branch[:, [PF, PT]]
    injections = np.bincount(ends.ravel(), flows.ravel())
    return (
        {str(bus_number(bus)): mw for bus, mw in enumerate(injections)},
        {f"flow_{('from', 'to')[end]}/{row + 1}": mw for (row, end), mw in np.ndenumerate(flows)},
    )


def assert_dc_is_close(network, injections, flows):
    """The DC model has no losses, and the ring's are 2 MW. Any feature misread is off by far more."""
    factors, offset = DcModel(network).ptdf(list(injections), list(flows))
    assert factors @ list(injections.values()) + offset == pytest.approx(list(flows.values()), abs=2.0)


def predicted(factors, injections, rows):
    flows = factors.predict({bus: injections[bus] for bus in factors.buses}).flows
    return np.array([flows[row] for row in rows])


def test_the_dc_model_is_close_to_the_ac_flow(grid):
    assert_dc_is_close(grid.case.network, *grid.before)


def test_so_is_that_of_the_branch_table(forms, tmp_path):
    write_branch_table(tmp_path / "grid.csv", forms[".m"].case.network)
    assert_dc_is_close(read_network(tmp_path / "grid.csv"), *forms[".m"].before)


def test_the_anchored_fit_predicts_unseen_flows_and_a_transfer(grid):
    factors = fit(simulate(grid.case, 200, Scenario(load_range=0.3)).measured, grid.case.network)
    assert (factors.method, factors.snapshots, factors.warnings) == ("anchored", 200, ())
    rows = list(grid.before[1])
    ours = [predicted(factors, injections, rows) for injections, _ in (grid.before, grid.after)]
    theirs = [np.array(list(flows.values())) for _, flows in (grid.before, grid.after)]
    assert ours[0] == pytest.approx(theirs[0], abs=0.1)
    assert ours[1] - ours[0] == pytest.approx(theirs[1] - theirs[0], abs=0.01 * MOVED_MW)


def test_our_ac_flow_is_pandapowers(forms):
    case, (injections, flows), _ = forms[".json"]
    ours = PowerFlow(case).solve((LEVEL * (case.generation - case.load) + case.fixed)[None])
    our_flows = dict(zip(all_rows(case.network), ours.flows[0], strict=True))
    our_injections = dict(zip(case.buses, ours.injections[0], strict=True))
    assert {row: our_flows[row] for row in flows} == pytest.approx(flows, abs=1e-4)
    assert {bus: our_injections[bus] for bus in injections} == pytest.approx(injections, abs=1e-4)


def test_ids_that_only_the_feed_has_are_named():
    """One that only the network has is ordinary: it may simply have no meter."""
    run = simulate("case5", 100)
    buses = ("Stranger", *run.truth.buses[1:])
    rows = tuple(row.replace("line_2", "Unknown") for row in run.truth.rows)
    warnings = " ".join(fit(replace(run.truth, buses=buses, rows=rows), run.network).warnings)
    assert "buses that the network lacks: 'Stranger'; branches that the network lacks: 'Unknown'." in warnings
    assert f"contradicts the network at bus {run.truth.buses[0]!r}" in warnings
