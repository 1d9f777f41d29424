"""Files that pypowsybl saved, through the engine, against its own AC power flows and sensitivities."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from lsdf_stream import Snapshots, fit, read_network
from tests.support.learning import replayed

powsybl = pytest.importorskip("tests.support.powsybl")
WRONG = 0.15  # of the power moved
BUSBARS = {"FEEDER0": "BAR1", "FEEDER1": "BAR2"}


@pytest.mark.parametrize("format_name", ["XIIDM", "CGMES", "PSS/E", "UCTE"])
def test_each_format_agrees_with_ac_sensitivities_as_closely_as_a_pandapower_file(tmp_path, format_name):
    path, net = powsybl.saved(powsybl.meshed(), tmp_path, format_name)
    factors, data = powsybl.fitted(path, net, 20)
    assert factors.warnings == ()
    errors = np.array(powsybl.sensitivity_errors(factors, net))
    baseline = np.array(powsybl.sensitivity_errors(powsybl.fitted_from_pandapower(tmp_path, net, data), net))
    assert (errors < 1.05 * baseline).all()
    assert (baseline < WRONG).all()


def test_switch_states_in_the_feed_split_a_bus(tmp_path):
    path, net = powsybl.saved(powsybl.double_busbar(), tmp_path, "XIIDM")
    net.open_switch("COUPLER")
    data = powsybl.snapshots(net, 20)
    factors = fit(
        replace(data, switches=("COUPLER", "L0_BREAKER"), closed=np.tile([0.0, 1.0], (20, 1))), path
    )
    assert (factors.warnings, factors.network.open_branches) == ((), {"COUPLER"})
    truth = powsybl.sensitivities(net, ["FEEDER0", "FEEDER1"])
    moved = factors.transfer("BAR1", "BAR2").flows
    assert [moved[row] for row in truth] == pytest.approx(
        list(truth.loc["FEEDER0"] - truth.loc["FEEDER1"]), abs=0.03
    )


def switched(net, spells):
    """Twenty snapshots for each set of open switches, with the state of every switch."""
    switches, blocks = net.get_switches().index, []
    for number, opened in enumerate(spells):
        net.update_switches(id=list(switches), open=list(switches.isin(opened)))
        block = powsybl.snapshots(net, 20, seed=number, first=20 * number, places=BUSBARS)
        closed = np.tile(1.0 - switches.isin(opened), (20, 1))
        blocks.append(replace(block, switches=tuple(switches), closed=closed))
    return Snapshots.join(blocks)


@pytest.mark.parametrize(
    "spells",
    [
        [[], ["COUPLER"]],
        [["COUPLER"], []],
        [[], ["L1_BREAKER"]],
        [[], ["L1_BREAKER"], ["L1_BREAKER", "L1_DISCONNECTOR"], ["L1_BREAKER"], []],
        [[], ["COUPLER"], ["COUPLER", "L3_BREAKER"], ["L3_BREAKER"]],
        [["L0_BREAKER"], []],
    ],
    ids=str,
)
def test_the_topology_follows_the_switches_of_a_running_feed(tmp_path, spells):
    path, net = powsybl.saved(powsybl.double_busbar(), tmp_path, "XIIDM")
    run = replayed(switched(net, spells), read_network(path))
    switches = {switch.id for switch in run.factors.network.switches}
    assert [[set(ids) & switches for ids in change] for change in run.switchings] == [
        [set(new) - set(old), set(old) - set(new)] for old, new in pairwise(spells)
    ]
    assert (run.status.rejected, run.events("suspect_meter"), run.factors.warnings) == ({}, [], ())
    truth = powsybl.sensitivities(net, ["FEEDER0", "FEEDER1", "GA"])
    for sink, bus in BUSBARS.items():
        moved = run.factors.transfer("A", bus).flows
        assert [moved[row] for row in truth] == pytest.approx(
            list(truth.loc["GA"] - truth.loc[sink]), abs=0.03
        )


@pytest.mark.parametrize("ahead", [2, -2])
@pytest.mark.parametrize("switch", ["COUPLER", "L1_BREAKER"])
def test_a_switch_may_report_before_the_flows_move_or_after(tmp_path, switch, ahead):
    path, net = powsybl.saved(powsybl.double_busbar(), tmp_path, "XIIDM")
    data = switched(net, [[], [switch], []])
    run = replayed(replace(data, closed=np.roll(data.closed, -ahead, axis=0)), read_network(path))
    assert [[switch in ids for ids in change] for change in run.switchings] == [[True, False], [False, True]]
    assert (run.status.topology, run.factors.warnings, run.events("drift")) == ("base", (), [])
    assert ahead < 0 or (run.events("suspect_meter"), run.status.rejected) == ([], {})


def test_a_switch_that_reports_long_after_the_flows_leaves_no_unnamed_change(tmp_path):
    path, net = powsybl.saved(powsybl.double_busbar(), tmp_path, "XIIDM")
    data = switched(net, [[], ["COUPLER"], []])
    run = replayed(replace(data, closed=np.roll(data.closed, 6, axis=0)), read_network(path))
    assert (run.status.topology, run.factors.warnings) == ("base", ())


@pytest.mark.parametrize("unit", ["degrees", "tap"])
def test_a_fed_phase_shifter_has_factors_before_it_moves_and_its_steps_cause_no_event(tmp_path, unit):
    path, net = powsybl.saved(powsybl.meshed(), tmp_path, "XIIDM")
    (shifter,), blocks = net.get_phase_tap_changers().index, []
    for number, tap in enumerate([3, -4, 7, 0]):
        net.update_phase_tap_changers(id=shifter, tap=tap)
        block = powsybl.with_angles(powsybl.snapshots(net, 20, seed=number, first=20 * number), net)
        if unit == "tap":
            block = replace(block, controls=(f"{shifter}_tap",), control_values=np.full((20, 1), float(tap)))
        blocks.append(block)
    data, network = Snapshots.join(blocks), read_network(path)

    unmoved, after = fit(data[:20], network), data[20:21]
    injections = dict(zip(data.buses, after.injections[0], strict=True))
    flows = unmoved.predict(injections, controls={data.controls[0]: after.control_values[0, 0]}).flows
    step = np.abs(after.flows[0] - list(map(unmoved.predict(injections).flows.get, data.rows))).max()
    assert step > 30
    assert [flows[row] for row in data.rows] == pytest.approx(after.flows[0], abs=WRONG * step)

    run = replayed(data, network)
    assert {event.kind for event in run.said.events} == {"solve"}
    assert run.factors.snapshots == len(data)
    unfed = replayed(replace(data, controls=(), control_values=data.control_values[:, :0]), network)
    assert unfed.events("drift") or unfed.switchings
