from dataclasses import replace

import numpy as np
import pandapower.networks
import pytest

from lsdf_stream.formats.networks.pandapower_net import convert_net
from lsdf_stream.formats.networks.reader import read_network
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.demo_grid import GRID, write_demo_network
from lsdf_stream.study.meters import meter_names, meter_values
from lsdf_stream.study.operation import faults
from lsdf_stream.study.operation.answers import ac_outage, ac_transfers
from lsdf_stream.study.operation.dispatch import Dispatch
from lsdf_stream.study.operation.network_file import case_with, with_errors
from lsdf_stream.study.operation.recipe import Operation
from lsdf_stream.study.operation.run import operate
from lsdf_stream.study.operation.scada import Scada, scada
from tests.support import grids


@pytest.fixture(scope="module")
def run():
    return operate("case39", 7)


def pandapower_flows(grid, at, moved=None, tripped=()):
    """The same moment of case39, set up and solved in pandapower."""
    net, case, hours = pandapower.networks.case39(), grid.case, grid.operation.hours(np.array([at]))
    schedule, setpoints = grid.schedule(np.array([at]))[0], grid.dispatch.setpoints(hours)[0]
    for bus, mw in (moved or {}).items():
        schedule[case.buses.index(bus)] += mw
    net.load, net.gen["p_mw"] = net.load.iloc[:0], 0.0
    pandapower.create_loads(net, net.bus.index, -schedule.real, -schedule.imag)
    for table in (net.gen, net.ext_grid):
        table["vm_pu"] = setpoints[table.bus]
    for branch in (*grid.switching(at).open, *tripped):
        kind, index = branch.split("_")
        net[kind].loc[int(index), "in_service"] = False
    flows = grids.run_pandapower(net)[1]
    return np.array([flows[row] for row in grid.rows])


def test_snapshots_and_answers_are_those_of_pandapower(run):
    at = next(each.at for each in run.switchings if len(run.grid.switching(each.at).open) == 2)
    flows = pandapower_flows(run.grid, at)
    assert run.truth.flows[at] == pytest.approx(flows, abs=1e-3)
    moved = pandapower_flows(run.grid, at, moved={"30": 50, "35": -50})
    assert ac_transfers(run.grid, at, [("30", "35")]).flows[0] == pytest.approx(moved - flows, abs=1e-3)
    model = DcModel(run.network.with_open(run.grid.switching(at).open))
    branch = next(
        b for k, b in enumerate(model.branch_ids) if model.closed[k] and not model.splits_without(k)
    )
    tripped = pandapower_flows(run.grid, at, tripped=[branch])
    assert ac_outage(run.grid, at, [branch]) == pytest.approx(tripped - flows, abs=1e-3)


def test_the_ac_model_of_a_wrong_file_is_that_of_a_case_with_those_impedances():
    net = pandapower.networks.case14()
    true = convert_net(net)
    net.line["x_ohm_per_km"] *= np.linspace(0.8, 1.3, len(net.line))
    net.line["r_ohm_per_km"] *= 1.2
    net.trafo["vk_percent"] *= 0.9
    wrong = convert_net(net)
    assert case_with(true, wrong.network).two_ports == pytest.approx(wrong.two_ports)


def test_the_wrong_file_is_off_by_ten_and_fifteen_percent():
    true = load_case("case118").network
    wrong, lossy = with_errors(true), true.resistances > 0
    assert np.log(wrong.reactances / true.reactances).std() == pytest.approx(0.1, rel=0.15)
    assert np.log(wrong.resistances[lossy] / true.resistances[lossy]).std() == pytest.approx(0.15, rel=0.15)


def test_the_switchings_are_those_that_the_flows_show_and_none_islands(run):
    carried = np.abs(run.truth.flows).reshape(len(run.truth), 2, -1).max(axis=1)
    opened, most = set(), 0
    for each, end in zip(run.switchings, [*(each.at for each in run.switchings[1:]), None], strict=True):
        opened = opened - set(each.closed) | set(each.opened)
        model, most = DcModel(run.network.with_open(opened)), max(most, len(opened))
        idle = np.flatnonzero((carried[each.at : end] == 0).all(axis=0))
        assert {model.branch_ids[k] for k in idle if not model.splits_without(k)} == opened
        assert model.island.max() == 0
        if len(each.closed) == 1 and not each.opened:
            assert each.mw == pytest.approx(
                carried[each.at, model.branch_ids.index(each.closed[0])], abs=1e-3
            )
    assert 40 < len(run.switchings) < 80
    assert most >= 3


def test_a_shorter_run_is_the_start_of_a_longer_one(run):
    short = operate("case39", 1.5)
    assert short.truth.flows == pytest.approx(run.truth.flows[:432], abs=1e-4)
    assert [each[:3] for each in short.switchings] == [each[:3] for each in run.switchings if each.at < 432]


def test_loads_plants_and_voltages_follow_the_recipe():
    case, hours = load_case("case118"), np.arange(14 * 288) / 12
    dispatch = Dispatch(case, Operation())
    schedule = dispatch.schedule(hours).real
    loads = (case.load.real > 0) & np.isnan(case.setpoint)
    shares = -schedule[:, loads] / case.load.real[loads]
    by_day = shares.mean(axis=1).reshape(14, -1)  # from a Wednesday
    assert (by_day[0].min(), by_day[0].max()) == pytest.approx((0.62, 0.93), abs=0.03)
    assert by_day[[3, 4, 10, 11]].mean() == pytest.approx(0.9 * by_day[[0, 1, 7, 8]].mean(), rel=0.01)
    wander = np.log(shares[:2016] / shares[2016:]) / np.sqrt(2)  # one week against the next
    assert wander.std() == pytest.approx(0.04, rel=0.05)
    assert (wander[36:] * wander[:-36]).mean() / wander.var() == pytest.approx(np.exp(-1), abs=0.05)
    output = schedule[:, (case.generation.real > 0) & (case.load == 0)]
    steps = np.abs(np.diff(output, axis=0)).sum(axis=1)
    assert steps[11::12].mean() > 4 * np.delete(steps, np.s_[11::12]).mean()
    assert (output.reshape(14, 288, -1) == 0).all(axis=1).any()
    voltages = (dispatch.setpoints(hours) / case.setpoint)[:, ~np.isnan(case.setpoint)]
    assert voltages.std() == pytest.approx(0.006, rel=0.1)
    assert len(np.unique(voltages, axis=0)) == 14 * 4


def test_a_phase_shifters_control_is_its_shift_in_degrees(run):
    stepping = operate("case39", 1, Operation(phase_shifters=2))
    feed = stepping.grid.with_extras(stepping.truth, ["angles"])
    assert np.count_nonzero(np.diff(feed.control_values, axis=0)) > 4
    assert [each[:3] for each in stepping.switchings] == [
        each[:3] for each in run.switchings if each.at < 288
    ]
    at = np.abs(feed.control_values).sum(axis=1).argmax()
    degrees = dict(zip(feed.controls, feed.control_values[at], strict=True))
    branches = tuple(replace(b, shift_degrees=degrees.get(b.id, 0.0)) for b in run.network.branches)
    driven = DcModel(
        replace(run.network, branches=branches).with_open(run.grid.switching(at).open)
    ).shift_flows
    moved = (feed.flows[at] - run.truth.flows[at])[: len(driven)]
    assert np.abs(moved - driven).max() < 0.15 * np.abs(driven).max()


def test_a_split_bus_has_two_busbars_that_each_balance():
    run = operate("case39", 1, Operation(outages_per_day=0, splits_per_day=4))
    split = next(each for each in run.switchings if each.split)
    bus, flows = split.split[0], dict(zip(run.truth.rows, run.truth.flows[split.at - 1 :].T, strict=True))
    moved = [b for b in run.network.branches if (bus, b.id) in run.grid.switching(split.at).splits]
    leaving = sum(flows[f"flow_{'from' if b.from_bus == bus else 'to'}/{b.id}"] for b in moved)
    assert abs(leaving[1]) < 1e-4 < 1 < abs(leaving[0])
    assert split.mw > 1


def test_scada_meters_have_gain_errors_noise_and_a_dead_band(run):
    true, read = meter_values(run.truth), meter_values(scada(run.truth))
    ranges = np.abs(true).max(axis=0)
    steady = (true != 0).all(axis=0) & (ranges > 1)
    true, read, ranges = true[:, steady], read[:, steady], ranges[steady]
    gains = (read * true).sum(axis=0) / (true * true).sum(axis=0)
    assert gains.std() == pytest.approx(0.005, rel=0.2)
    assert ((read - gains * true) / (0.004 * np.abs(true) + 0.001 * ranges)).std() == pytest.approx(
        1, rel=0.05
    )
    steps = np.abs(np.diff(read, axis=0)) / ranges
    assert (steps == 0).mean() > 0.1
    assert steps[steps > 0].min() == pytest.approx(0.002, rel=0.01)


@pytest.mark.parametrize("mw", [0.0, 0.3])
def test_open_branches_read_zero_or_noise_however_the_blocks_are_cut(run, mw):
    whole, meters = scada(run.truth, open_noise_mw=mw).flows, Scada(run.truth, open_noise_mw=mw)
    is_open = np.tile((run.truth.flows.reshape(len(run.truth), 2, -1) == 0).all(axis=1), 2)
    assert whole[is_open].std() == pytest.approx(mw, rel=0.05)
    pieces = [meters.read(run.truth[start : start + 500]).flows for start in range(0, len(run.truth), 500)]
    np.testing.assert_array_equal(np.vstack(pieces), whole)


@pytest.mark.parametrize("spoil", [faults.with_gross_errors, faults.with_freezes])
def test_the_list_of_faults_is_all_that_was_done(run, spoil):
    feed, listed = spoil(run.truth)
    errors = np.abs(meter_values(feed) - meter_values(run.truth))
    assert len(listed) >= 14
    for fault in listed:
        during = errors[fault.start : fault.end, meter_names(feed).index(fault.meter)]
        assert during.max() == pytest.approx(fault.mw)
        assert fault.mw >= 30 or fault.end > fault.start + 1
        during[:] = 0
    assert not errors.any()


def test_late_and_missing_meters(run):
    feed, rows = faults.with_late_scans(run.truth)
    late = np.isin(feed.rows, rows)
    assert late.sum() == 9
    np.testing.assert_array_equal(feed.flows[1:], np.where(late, run.truth.flows[:-1], run.truth.flows[1:]))
    part = faults.partly_metered(run.truth, run.grid.case)
    assert (len(part.buses), len(part.rows)) == (39 - 2, 32)
    assert all(row.startswith("flow_from/") for row in part.rows)


def test_the_demos_network_is_off_and_rated_and_otherwise_the_case(tmp_path):
    write_demo_network(tmp_path / "network.json")
    network, true = read_network(tmp_path / "network.json"), load_case(GRID).network
    assert (network.buses, network.slack_buses) == (true.buses, true.slack_buses)
    assert network.coordinates == true.coordinates != ()
    assert np.log(network.reactances / true.reactances).std() == pytest.approx(0.1, rel=0.15)
    assert {branch.rating_mw for branch in network.branches} == {100, 150, 250, 400, 600, 800}
