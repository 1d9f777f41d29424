"""Networks that pypowsybl saved, with its own power flows and sensitivities under the file's ids."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandapower
import pandas as pd
import pypowsybl as pp

from lsdf_stream import Snapshots, fit, read_network
from tests.support.dc_grids import times

SUFFIXES = {"XIIDM": ".xiidm", "CGMES": ".zip", "PSS/E": ".raw", "UCTE": ".uct"}
PARAMETERS = pp.loadflow.Parameters(
    use_reactive_limits=False,
    component_mode=pp.loadflow.ComponentMode.ALL_CONNECTED,
    provider_parameters={"slackBusPMaxMismatch": "1e-6", "newtonRaphsonConvEpsPerEq": "1e-9"},
)


def meshed(seed=0):
    """Ten buses with a phase shifter, in the ids that UCTE demands, so that every format can hold it."""
    rng, net = np.random.default_rng(seed), pp.network.create_empty("meshed")
    buses = [f"FNODE{k}1 " for k in range(10)]
    levels = [bus[:7] for bus in buses]
    buses.append("FNODE011")
    levels.append(levels[0])
    net.create_substations(id=[level[:6] for level in levels[:10]], country=["FR"] * 10)
    for level in levels[:10]:
        net.create_voltage_levels(
            id=level, substation_id=level[:6], topology_kind="BUS_BREAKER", nominal_v=380
        )
    net.create_buses(id=buses, voltage_level_id=levels)

    def ends(a, b):
        return {
            "id": f"{buses[a]} {buses[b]} 1",
            "voltage_level1_id": levels[a],
            "bus1_id": buses[a],
            "voltage_level2_id": levels[b],
            "bus2_id": buses[b],
        }

    for pair in [*((k, (k + 1) % 10) for k in range(10)), (2, 7), (3, 9), (10, 5)]:
        x = round(rng.uniform(15, 45), 1)
        net.create_lines(**ends(*pair), r=round(x / 10, 2), x=x, g1=0, g2=0, b1=1e-4, b2=1e-4)
    shifter = ends(0, 10)
    net.create_2_windings_transformers(
        **shifter, rated_u1=380, rated_u2=380, rated_s=900, r=0.2, x=14, g=0, b=0
    )
    changer = {"id": shifter["id"], "target_deadband": 0.0, "regulation_mode": "CURRENT_LIMITER"}
    steps = [
        {
            "id": shifter["id"],
            "b": 0.0,
            "g": 0.0,
            "r": 0.0,
            "x": 0.0,
            "rho": 1.0,
            "alpha": float(np.degrees(2 * np.arctan(k / 200))),
        }
        for k in range(-8, 9)
    ]
    net.create_phase_tap_changers(
        pd.DataFrame([changer | {"low_tap": -8, "tap": 3}]).set_index("id"),
        pd.DataFrame(steps).set_index("id"),
    )
    for k, (bus, level) in enumerate(zip(buses[:10], levels, strict=False)):
        place = {"voltage_level_id": level, "bus_id": bus}
        if k % 3:
            net.create_loads(id=f"{bus}_load", **place, p0=round(rng.uniform(150, 350)), q0=30)
        else:
            limits = {"min_p": 0, "max_p": 2000, "target_p": 380, "target_q": 0, "target_v": 400}
            net.create_generators(id=f"{bus}_generator", **place, **limits, voltage_regulator_on=True)
            net.create_minmax_reactive_limits(id=f"{bus}_generator", min_q=-900, max_q=900)
    return net


def double_busbar():
    """A node-breaker substation with two busbars, a coupler and four lines to a ring of four buses."""
    net = pp.network.create_empty("double_busbar")
    ring = ["A", "B", "C", "D"]
    net.create_substations(id=["S", *(f"S{bus}" for bus in ring)])
    net.create_voltage_levels(id="V", substation_id="S", topology_kind="NODE_BREAKER", nominal_v=380)
    net.create_busbar_sections(id=["BAR1", "BAR2"], voltage_level_id=["V", "V"], node=[0, 1])

    def switch(name, kind, start, end):
        net.create_switches(id=name, voltage_level_id="V", kind=kind, node1=start, node2=end, open=False)

    def line(name, bus, x, **other_end):
        impedance = {"r": x / 10, "x": x, "g1": 0, "g2": 0, "b1": 0, "b2": 0}
        net.create_lines(id=name, voltage_level2_id=f"V{bus}", bus2_id=bus, **impedance, **other_end)

    switch("COUPLER", "BREAKER", 0, 1)
    for k, bus in enumerate(ring):
        net.create_voltage_levels(
            id=f"V{bus}", substation_id=f"S{bus}", topology_kind="BUS_BREAKER", nominal_v=380
        )
        net.create_buses(id=bus, voltage_level_id=f"V{bus}")
        switch(f"L{k}_DISCONNECTOR", "DISCONNECTOR", k // 2, 10 + k)
        switch(f"L{k}_BREAKER", "BREAKER", 10 + k, 20 + k)
        line(f"L{k}", bus, 15 + 4 * k, voltage_level1_id="V", node1=20 + k)
        place = {"voltage_level_id": f"V{bus}", "bus_id": bus}
        if k < 2:
            limits = {"min_p": 0, "max_p": 2000, "target_p": 500 - 150 * k, "target_v": 400}
            net.create_generators(id=f"G{bus}", **place, **limits, voltage_regulator_on=True)
        else:
            net.create_loads(id=f"LD{bus}", **place, p0=120 * k, q0=20)
    for k, bus in enumerate(ring):
        line(f"R{k}", bus, 40 + 5 * k, voltage_level1_id=f"V{ring[k - 1]}", bus1_id=ring[k - 1])
    for bar in (0, 1):
        switch(f"FEEDER{bar}_BREAKER", "BREAKER", bar, 30 + bar)
        net.create_loads(id=f"FEEDER{bar}", voltage_level_id="V", node=30 + bar, p0=100 + 50 * bar, q0=10)
    return net


def merged_micro_grid():
    """ENTSO-E's test grid: tie lines, a three-winding transformer, phase shifters and a coupler."""
    net = pp.network.create_micro_grid_be_network()
    net.merge([pp.network.create_micro_grid_nl_network()])
    return net


def saved(net, folder, format_name):
    """The file, and the network as pypowsybl reads it back."""
    path = folder / f"grid{SUFFIXES[format_name]}"
    net.save(path, format_name)
    return path, pp.network.load(path)


def feed_buses(net):
    """The id of each bus of the bus-breaker view in a feed: its own, or that of a busbar joined to it."""
    busbars = net.get_busbar_sections()
    first = dict(zip(busbars.bus_id[::-1], busbars.index[::-1], strict=True))
    return {bus: first.get(merged, bus) for bus, merged in net.get_bus_breaker_view_buses().bus_id.items()}


def state(net, dc=False, places=None):
    """The injections and flows of a power flow, by id. `places` books some loads to buses of its choice."""
    results = (pp.loadflow.run_dc if dc else pp.loadflow.run_ac)(net, PARAMETERS)
    assert results[0].status == pp.loadflow.ComponentStatus.CONVERGED
    names, injections, flows = feed_buses(net), Counter(), {}
    for row in net.get_injections(all_attributes=True).itertuples():
        if row.type not in ("BUSBAR_SECTION", "BOUNDARY_LINE") and row.connected:
            injections[(places or {}).get(row.Index) or names[row.bus_breaker_bus_id]] -= np.nan_to_num(row.p)
    for row in net.get_branches().itertuples():
        flows |= {f"flow_from/{row.Index}": row.p1, f"flow_to/{row.Index}": row.p2}
    for row in net.get_3_windings_transformers().itertuples():
        flows |= {f"flow_from/{row.Index}_{side}": getattr(row, f"p{side}") for side in "123"}
    for row in net.get_boundary_lines().query("not paired").itertuples():
        flows[f"flow_from/{row.Index}"] = row.p
    return dict(injections), {row: float(np.nan_to_num(mw)) for row, mw in flows.items()}


def snapshots(net, count, seed=0, first=0, places=None):
    """Loads and plants move by 10% each. The network is left at its own dispatch."""
    rng, loads, plants = np.random.default_rng(seed), net.get_loads().p0, net.get_generators().target_p
    states = []
    for spread in [0.1] * count + [0]:
        net.update_loads(id=loads.index, p0=loads.to_numpy() * (1 + spread * rng.uniform(-1, 1, len(loads))))
        outputs = plants.to_numpy() * (1 + spread * rng.uniform(-1, 1, len(plants)))
        net.update_generators(id=plants.index, target_p=outputs)
        states.append(state(net, places=places))
    injections, flows = (pd.DataFrame(each[:count]) for each in zip(*states, strict=True))
    return Snapshots(
        times(count, first), tuple(injections), injections.to_numpy(), tuple(flows), flows.to_numpy()
    )


def sensitivities(net, variables, dc=False):
    """Each from-end flow's change for a MW at a generator or load, or a degree of `alpha` at a shifter."""
    branches = list(net.get_branches().index)
    analysis = pp.sensitivity.create_dc_analysis() if dc else pp.sensitivity.create_ac_analysis()
    analysis.add_branch_flow_factor_matrix(branches, list(variables))
    table = analysis.run(net, PARAMETERS).get_sensitivity_matrix()
    return table.rename(columns=lambda branch: f"flow_from/{branch}")


def with_angles(data, net):
    """The snapshots with each phase shifter's present angle as a control."""
    alpha = net.get_2_windings_transformers(attributes=["alpha"]).alpha[net.get_phase_tap_changers().index]
    return replace(data, controls=tuple(alpha.index), control_values=np.tile(-alpha, (len(data), 1)))


def as_pandapower(net):
    """The lines and transformers of a bus-breaker network as a pandapower network, under the same ids."""
    twin = pandapower.create_empty_network(add_stdtypes=False)
    kilovolts = net.get_voltage_levels().nominal_v[net.get_bus_breaker_view_buses().voltage_level_id]
    names = [name.strip() for name in net.get_bus_breaker_view_buses().index]
    bus = dict(
        zip(
            net.get_bus_breaker_view_buses().index,
            pandapower.create_buses(twin, len(names), kilovolts.to_numpy(), name=names),
            strict=True,
        )
    )
    for row in net.get_lines(all_attributes=True).itertuples():
        ends = bus[row.bus_breaker_bus1_id], bus[row.bus_breaker_bus2_id]
        pandapower.create_line_from_parameters(twin, *ends, 1, row.r, row.x, 0, 1, name=row.Index)
    for row in net.get_2_windings_transformers(all_attributes=True).itertuples():
        ends = bus[row.bus_breaker_bus1_id], bus[row.bus_breaker_bus2_id]
        low = twin.bus.vn_kv[ends[1]]
        percent = complex(row.r_at_current_tap, row.x_at_current_tap) * 100 * 100 / low**2
        rated = 100, low / row.rho, low, percent.real, abs(percent), 0, 0
        pandapower.create_transformer_from_parameters(twin, *ends, *rated, -row.alpha, name=row.Index)
    return twin


def sensitivity_errors(factors, net):
    """The worst errors against pypowsybl's AC sensitivity analysis.

    One is of the transfers from each plant to the first, as a share of the power moved. The other is of
    the phase shifters' factors, as a share of the largest.
    """
    names, plants = feed_buses(net), net.get_generators(attributes=["bus_breaker_bus_id", "bus_id"])
    component = net.get_buses().synchronous_component[plants.bus_id].to_numpy()
    plants = plants[component == 0].bus_breaker_bus_id.map(names)
    table = sensitivities(net, [*plants.index, *factors.controls])
    transfers = [0.0]
    for plant, bus in plants[plants != plants.iloc[0]].items():
        ours = pd.Series(factors.transfer(bus, plants.iloc[0]).flows)[table.columns]
        transfers.append((ours - table.loc[plant] + table.loc[plants.index[0]]).abs().max())
    ours = pd.DataFrame(factors.control_factors.T, factors.controls, factors.rows)[table.columns]
    theirs = -table.loc[list(factors.controls)]
    return max(transfers), ((ours - theirs).abs().max(axis=1) / theirs.abs().max(axis=1)).max()


def fitted(path, net, count=60):
    """Factors from the file and pypowsybl's power flows, and the snapshots that they come from."""
    data = with_angles(snapshots(net, count), net)
    return fit(data, path), data


def fitted_from_pandapower(folder, net, data):
    """The same with the grid as a pandapower file, which strips its ids."""
    pandapower.to_json(as_pandapower(net), folder / "twin.json")
    network = read_network(folder / "twin.json")
    padded = (net.get_bus_breaker_view_buses().index, net.get_branches().index)
    return fit(data, network.renamed(*({name.strip(): name for name in ids} for ids in padded)))
