"""A small pandapower grid, each awkward thing that a real one may have, and pandapower's own flows."""

import copy
from functools import cache

import numpy as np
import pandapower as pp


def add_line(net, start, end, x_ohm=16.0, **options):
    """At 220 kV, 16 ohm is 0.033 pu."""
    return pp.create_line_from_parameters(net, start, end, 1.0, abs(x_ohm) / 20, x_ohm, 200, 1, **options)


def add_transformer(net, hv_bus, lv_bus, **options):
    voltages = net.bus.vn_kv[[hv_bus, lv_bus]]
    return pp.create_transformer_from_parameters(
        net, hv_bus, lv_bus, 300, *voltages, 0.3, 12, 60, 0.1, **options
    )


@cache
def _ring():
    net = pp.create_empty_network(sn_mva=250, add_stdtypes=False)
    pp.create_buses(net, 6, 220)
    for start, end, x_ohm in [
        (0, 1, 16),
        (1, 2, 24),
        (2, 3, 12),
        (3, 4, 20),
        (4, 5, 18),
        (5, 0, 14),
        (1, 4, 30),
    ]:
        add_line(net, start, end, x_ohm)
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    pp.create_gens(net, [2, 4], [140, 60], vm_pu=1.0)
    pp.create_loads(net, [1, 3, 5], [120, 150, 90], q_mvar=[20, 30, 10])
    return net


def ring():
    return copy.deepcopy(_ring())


def with_features(*features):
    net = ring()
    for feature in features:
        feature(net)
    return net


def islands(net):
    first, second, third = pp.create_buses(net, 3, 220)
    for pair in ((first, second), (second, third), (third, first)):
        add_line(net, *pair)
    pp.create_gen(net, first, 0, slack=True)
    pp.create_loads(net, [second, third], [70, 40])


def gapped_and_text_ids(net):
    pp.toolbox.reindex_buses(net, dict(zip(range(6), (70, 3, 512, 9, 41, 8), strict=True)))
    net.line.index = [30, 2, 17, 5, 99, 4, 11]
    net.bus["name"] = ["007", "7", "Süd 380", "a/b", "_3f2e-41", "North"]


def parallel_lines(net):
    add_line(net, 1, 0, 40)
    add_line(net, 2, 3, 12, parallel=2)


def fused_buses(net):
    near, far, apart = pp.create_buses(net, 3, 220)
    pp.create_switches(net, [3, near, 1], [near, far, apart], "b", closed=[True, True, False])
    add_line(net, far, 0)
    add_line(net, apart, 5)
    pp.create_loads(net, [near, apart], [45, 30])


def switch_with_impedance(net):
    bus = pp.create_bus(net, 220)
    pp.create_switch(net, 3, bus, "b", z_ohm=0.05)
    add_line(net, bus, 0)


def three_winding_transformers(net):
    medium, low, other_low = pp.create_buses(net, 3, [110, 20, 20])
    for hv_bus, lv_bus, shift in ((1, low, 150), (3, other_low, 0)):
        pp.create_transformer3w_from_parameters(
            *(net, hv_bus, medium, lv_bus, 220, 110, 20, 250, 200, 80, 12, 9, 11, 0.3, 0.3, 0.3, 50, 0.1),
            shift_lv_degree=shift,
            shift_mv_degree=3 if shift else 0,
        )
    pp.create_loads(net, [medium, low, other_low], [80, 20, 10])


def tapped_transformers(net):
    bus = pp.create_bus(net, 110)
    tap = {"tap_neutral": 0, "tap_step_percent": 1.0, "tap_pos": 3, "tap_changer_type": "Ratio"}
    add_transformer(net, 1, bus, tap_side="hv", **tap)
    add_transformer(net, 3, bus, tap_side="lv", **tap | {"tap_pos": -2})
    pp.create_load(net, bus, 100)


def negative_reactance(net):
    pp.create_impedance(net, 0, 1, rft_pu=0.0, xft_pu=-0.004, sn_mva=100)


def phase_shift(net):
    add_transformer(net, 0, 3, shift_degree=6)


def vector_groups(net):
    """Two steps of 150 degrees beside one of 300, which is the same turn as -60."""
    medium, low = pp.create_buses(net, 2, [110, 20])
    for hv_bus, lv_bus, shift in ((1, medium, 150), (medium, low, 150), (3, low, 300)):
        add_transformer(net, hv_bus, lv_bus, shift_degree=shift)
    pp.create_load(net, low, 60)


def shunt_conductance(net):
    pp.create_shunt(net, 3, q_mvar=-20, p_mw=25)
    pp.create_ward(net, 5, ps_mw=10, qs_mvar=2, pz_mw=8, qz_mvar=1)


def hvdc(net):
    pp.create_dcline(net, 5, 3, p_mw=80, loss_percent=2, loss_mw=1, vm_from_pu=1.0, vm_to_pu=1.0)


def out_of_service(net):
    add_line(net, 0, 3, in_service=False)
    add_transformer(net, 0, 2, in_service=False)
    pp.create_switch(net, 5, add_line(net, 2, 5), "l", closed=False)
    dead = pp.create_bus(net, 220, in_service=False)
    add_line(net, 1, dead)
    add_line(net, dead, 3)
    # pandapower keeps a line that is open at one end charged, whereas we take it out.
    net.line.loc[net.line.index[-3:], "c_nf_per_km"] = 0.0
    pp.create_load(net, dead, 50)
    pp.create_load(net, 3, 500, in_service=False)
    pp.create_gen(net, 1, 300, in_service=False)


FEATURES = (
    islands,
    gapped_and_text_ids,
    parallel_lines,
    fused_buses,
    switch_with_impedance,
    three_winding_transformers,
    tapped_transformers,
    negative_reactance,
    phase_shift,
    vector_groups,
    shunt_conductance,
    hvdc,
    out_of_service,
)


def run_pandapower(net):
    """The injections and flows of `pandapower.runpp`, by id. Branches must be unnamed."""
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    names = net.bus.name if net.bus.name.notna().all() else net.bus.index.to_series()
    demand = net.res_bus.p_mw.fillna(0.0)
    for end in ("from", "to"):  # pandapower's bus results leave HVDC links out
        demand[net.dcline[f"{end}_bus"]] += net.res_dcline[f"p_{end}_mw"].to_numpy()
    injections = {str(names[bus]): -demand[bus] for bus in net.bus.index}
    flows = {}
    for table, ends in (
        ("line", "from to"),
        ("impedance", "from to"),
        ("trafo", "hv lv"),
        ("switch", "from to"),
    ):
        results = net[f"res_{table}"]
        if table == "switch":
            results = results[net.switch.z_ohm > 0]
        for ours, theirs in zip(("from", "to"), ends.split(), strict=True):
            flows |= {f"flow_{ours}/{table}_{k}": mw for k, mw in results[f"p_{theirs}_mw"].items()}
    for side in ("hv", "mv", "lv"):
        flows |= {f"flow_from/trafo3w_{k}_{side}": mw for k, mw in net.res_trafo3w[f"p_{side}_mw"].items()}
    return injections, {row: np.nan_to_num(mw) for row, mw in flows.items()}
