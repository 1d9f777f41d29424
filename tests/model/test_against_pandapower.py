"""Every kind of contingency, from a learned set whose file is off, against pandapower's AC power flow."""

from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest

from lsdf_stream import Contingency, Snapshots, fit, read_network
from lsdf_stream.study.operation.network_file import with_errors

LINES = {"AB": ("A1", "B", 30), "AC": ("A2", "C", 45), "BC": ("B", "C", 50), "AB2": ("A2", "B", 60)}
LINES |= {"DE": ("D", "E", 12), "spare": ("A1", "C", 35)}
LOADS = {"B": 90.0, "C": 70.0, "D": 45.0, "E": 35.0}
ENDS = {name: ("line", name, "p_from_mw", "p_to_mw") for name in LINES} | {
    "CE": ("trafo", "CE", "p_hv_mw", "p_lv_mw")
}


def station():
    """A has two busbars. T is a three-winding transformer with an idle tertiary."""
    net = pp.create_empty_network()
    levels = {"A1": 220, "A2": 220, "B": 220, "C": 220, "D": 110, "E": 110, "G": 20}
    bus = {name: pp.create_bus(net, kv, name=name) for name, kv in levels.items()}
    pp.create_ext_grid(net, bus["A1"])
    pp.create_gen(net, bus["A2"], 60, name="A2")
    pp.create_gen(net, bus["C"], 50, name="C")
    pp.create_switch(net, bus["A1"], bus["A2"], "b", name="coupler")
    for name, mw in LOADS.items():
        pp.create_load(net, bus[name], mw, 0.1 * mw)
    for name, (start, end, km) in LINES.items():
        per_km = 0.06, 0.4, 9
        pp.create_line_from_parameters(
            net, bus[start], bus[end], km, *per_km, 1, name, in_service=name != "spare"
        )
    pp.create_transformer_from_parameters(net, bus["C"], bus["E"], 200, 220, 110, 0.3, 12, 0, 0, name="CE")
    sizes, short_circuit = (220, 110, 20, 200, 200, 60), (12, 8, 10, 0.3, 0.3, 0.3)
    windings = bus["B"], bus["D"], bus["G"]
    pp.create_transformer3w_from_parameters(net, *windings, *sizes, *short_circuit, 0, 0, name="T")
    return net


def solved(net):
    """The injections by bus, and the flows by row."""
    pp.runpp(net, numba=False)
    flows = {}
    for branch, (kind, name, *ends) in ENDS.items():
        result = net[f"res_{kind}"][net[kind].name == name].iloc[0]
        flows |= {f"flow_from/{branch}": result[ends[0]], f"flow_to/{branch}": result[ends[1]]}
    flows["flow_from/T_hv"] = net.res_trafo3w.p_hv_mw[0]
    return dict(zip(net.bus.name, -net.res_bus.p_mw.fillna(0), strict=True)), flows


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    net, rng, states = station(), np.random.default_rng(0), []
    pp.to_json(net, path := str(tmp_path_factory.mktemp("station") / "net.json"))
    for _ in range(48):
        net.load.p_mw = list(LOADS.values()) * rng.uniform(0.6, 1.2, len(LOADS))
        net.gen.p_mw = rng.uniform(30, 80, 2)
        states.append(solved(net))
    (buses, rows), times = (
        states[0],
        np.datetime64("2026-03-01", "us") + np.arange(48) * np.timedelta64(5, "m"),
    )
    injections, flows = (np.array([list(state[part].values()) for state in states]) for part in (0, 1))
    data = Snapshots(times, tuple(buses), injections, tuple(rows), flows)
    return net, fit(data, with_errors(read_network(path)))


@pytest.mark.parametrize(
    ("outage", "edits"),
    [
        ("AB", [("line", "AB", "in_service", False)]),
        (["AB", "BC"], [("line", "AB", "in_service", False), ("line", "BC", "in_service", False)]),
        ("T", [("trafo3w", "T", "in_service", False)]),
        ("coupler", [("switch", "coupler", "closed", False)]),
        (Contingency(plants={"C": 25}, pickup="A1"), [("gen", "C", "p_mw", None)]),
        (Contingency(close="spare"), [("line", "spare", "in_service", True)]),
    ],
)
def test_the_flows_after_a_contingency_are_those_of_the_ac_power_flow(learned, outage, edits):
    net, factors = deepcopy(learned[0]), learned[1]
    injections, before = solved(net)
    for kind, name, column, value in edits:
        own = net[kind].name == name
        net[kind].loc[own, column] = net[kind][column][own] - 25 if value is None else value
    _, after = solved(net)
    answer = factors.post_outage_flows(injections, outage)
    moved = max(abs(after[row] - before[row]) for row in after)
    assert moved > 10
    assert {row: answer.flows[row] for row in after} == pytest.approx(after, abs=0.01 * moved)
