"""From a pandapower network to ours.

pandapower works out the per-unit branch models, tap changers and all. Ids, end buses and what is
in service come from its tables, because its own conversion renumbers, fuses and drops things.
"""

import copy
import json
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandapower
from pandapower.converter.pypower import to_ppc
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.networks.ac_case import (
    AcCase,
    Complexes,
    Details,
    dc_branches,
    per_bus,
    rating,
    two_ports,
    without_full_turns,
)
from lsdf_stream.formats.networks.pandapower_ids import (
    WINDINGS,
    Ids,
    aliases,
    ids_of_buses,
    ids_of_elements,
    text,
    with_windings,
)
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.network import BASE_MVA, Network, Switch

_END_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element"),
}
_UNLIMITED_KA = 9999  # pandapower's converters write 99999 for a line without a limit
_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# To the DC model these are injections like any other, but our AC power flow has no model of them.
_UNMODELLED = ("xward", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar")


class _Element(NamedTuple):
    """A branch, and its row among those that pandapower builds for its table."""

    id: str
    ends: tuple[str, str]
    closed: bool
    table: str
    row: int
    details: Details
    reversed: bool = False


def convert_net(net: Any) -> AcCase:
    """The network and operating point of a `pandapowerNet`, which is left unchanged."""
    _check(net)
    plain_buses, bus_ids = ids_of_buses(net.bus)
    bus_id = dict(zip(net.bus.index, bus_ids, strict=True))
    live = set(net.bus.index[net.bus.in_service])
    couplers = net.switch[net.switch.et == "b"]
    tables = {name: net[name] for name in (*_END_COLUMNS, "trafo3w")}
    tables["switch"] = couplers[couplers.z_ohm > 0]
    ideal = couplers[~(couplers.z_ohm > 0)]
    plain, by_table = ids_of_elements(tables, ideal)
    elements = list(_elements(net, tables, by_table, bus_id, live))
    if not elements:
        raise InputError("the network has no branches")
    stars = tuple(dict.fromkeys(element.ends[1] for element in elements if element.table == "trafo3w"))
    buses = (*bus_id.values(), *stars)
    bus_rows, branch_rows = _per_unit(net, tables["switch"], elements)

    rebase = BASE_MVA / net.sn_mva
    impedance = _at_both_ends(branch_rows, "BR_R", "BR_X") * rebase
    tap = branch_rows[:, idx_brch.TAP] * np.exp(1j * np.radians(branch_rows[:, idx_brch.SHIFT]))
    flipped = np.array([element.reversed for element in elements])
    ids, ends, closed, _, _, details, _ = zip(*elements, strict=True)
    branches = dc_branches(ids, ends, impedance[0], np.where(flipped, tap.conj(), tap), closed, details)
    ports = two_ports(impedance, _at_both_ends(branch_rows, "BR_G", "BR_B") / rebase, tap)
    ports[flipped] = ports[flipped, ::-1, ::-1]

    grids, gens = _running(net.ext_grid), _running(net.gen)
    slacks = dict.fromkeys(bus_id[bus] for bus in (*grids.bus, *gens.bus[gens.slack]) if bus in live)
    places = tuple((bus_id[bus], *point) for bus, geo in net.bus.geo.items() if (point := _point(geo)))
    rows = zip(by_table["coupler"], ideal.bus, ideal.element, ideal.closed, ideal.name, strict=True)
    switches = tuple(
        Switch(name, bus_id[a], bus_id[b], bool(closed) and {a, b} <= live, text(label))
        for name, a, b, closed, label in rows
    )
    network = Network(
        branches,
        slack_buses=tuple(slacks),
        internal_buses=stars,
        switches=switches,
        coordinates=places,
        bus_aliases=aliases(plain_buses, bus_ids),
        branch_aliases=aliases(*map(with_windings, (plain, by_table))),
    )
    network = without_full_turns(network)
    return _with_operating_point(net, network, ports, buses, np.pad(bus_rows, ((0, len(stars)), (0, 0))))


def _check(net: Any) -> None:
    if len(_running(net.tcsc)):
        raise InputError("a TCSC has no fixed reactance; replace it with an impedance element")
    for table in (net.trafo, net.trafo3w):
        if "tap_dependent_impedance" in table and table.tap_dependent_impedance.eq(True).any():
            raise InputError("tap-dependent impedances must be in pandapower 3's trafo_characteristic_table")
    columns = {**_END_COLUMNS, "switch": ("bus",), "trafo3w": tuple(f"{side}_bus" for side in WINDINGS)}
    columns |= dict.fromkeys(("load", "gen", "sgen", "ext_grid"), ("bus",))
    columns["dcline"] = _END_COLUMNS["line"]
    for table, ends in columns.items():
        stray = net[table].index[~net[table][list(ends)].isin(set(net.bus.index)).all(axis=1)]
        if len(stray):
            raise InputError(f"{table} {name_some(map(str, stray))} is at a bus that the bus table lacks")


def _running(table: Any) -> Any:
    return table[table.in_service.astype(bool)]


def _elements(
    net: Any, tables: dict[str, Any], ids: Ids, bus_id: dict[int, str], live: set[int]
) -> Iterator[_Element]:
    opened = net.switch[~net.switch.closed]
    cut = set(zip(opened.et.map(_SWITCHED_TABLES), opened.element, opened.bus, strict=True))

    def connected(table: str, index: int, *buses: int) -> bool:
        return all(bus in live and (table, index, bus) not in cut for bus in buses)

    for name, (from_column, to_column) in _END_COLUMNS.items():
        table = tables[name]
        wanted = table.closed if name == "switch" else table.in_service
        rows = zip(table.index, table[from_column], table[to_column], wanted, strict=True)
        details = _details(net, name, table)
        for row, (index, start, end, on) in enumerate(rows):
            closed = on and connected(name, index, start, end)
            yield _Element(ids[name][row], (bus_id[start], bus_id[end]), closed, name, row, details[row])
    # Every winding runs from its terminal to the star point, so `flow_from` is what a meter sees.
    table = tables["trafo3w"]
    for row, (index, name) in enumerate(zip(table.index, ids["trafo3w"], strict=True)):
        for winding, side in enumerate(WINDINGS):
            bus = table.at[index, f"{side}_bus"]
            closed = table.at[index, "in_service"] and connected("trafo3w", index, bus)
            ends = (bus_id[bus], f"{name}_star")
            limit, label = rating(table.at[index, f"sn_{side}_mva"]), text(table.at[index, "name"])
            more = Details(rating_mw=limit, name=label, transformer=name)
            position = winding * len(table) + row
            yield _Element(f"{name}_{side}", ends, closed, "trafo3w", position, more, side != "hv")


def _details(net: Any, kind: str, table: Any) -> list[Details]:
    limits = np.zeros(len(table))  # an impedance's `sn_mva` is its base, not its limit
    if kind == "line":
        current = table.max_i_ka.where(table.max_i_ka < _UNLIMITED_KA) * table.df * table.parallel
        limits = np.sqrt(3) * current.to_numpy(float) * net.bus.vn_kv[table.from_bus].to_numpy(float)
    elif kind == "trafo":
        limits = (table.sn_mva * table.df * table.parallel).to_numpy(float)
    details = [
        Details(rating_mw=rating(round(limit, 3)), name=text(name))
        for limit, name in zip(limits.tolist(), table.name, strict=True)
    ]
    if kind == "trafo":
        for more, trafo in zip(details, table.itertuples(), strict=True):
            linear = (
                trafo.tap_changer_type == "Ideal" and getattr(trafo, "tap_dependency_table", 0) is not True
            )
            if linear and abs(trafo.tap_step_degree) > 0 and np.isfinite(trafo.tap_pos):
                more["degrees_per_tap"] = trafo.tap_step_degree * (1 if trafo.tap_side == "hv" else -1)
                more["tap_position"] = float(trafo.tap_pos)
    return details


def _point(geo: Any) -> tuple[float, float] | None:
    """A GeoJSON point. Coordinates only serve a drawing, so a bad one is passed over."""
    try:
        x, y = map(float, json.loads(geo)["coordinates"])
    except (KeyError, TypeError, ValueError, RecursionError):
        return None
    return (x, y) if np.isfinite([x, y]).all() else None


def _per_unit(net: Any, impedance_switches: Any, elements: list[_Element]) -> tuple[Floats, Floats]:
    """pandapower's rows for our buses and branches, from a copy in which nothing is open or fused.

    The copy has no loads or generators, so its buses' demand is that of storage, motors and wards.
    """
    whole = copy.deepcopy(net)
    for table in ("load", "sgen", "gen", "ext_grid", "dcline", "tcsc", *_UNMODELLED):
        if table in whole:
            whole[table] = whole[table].iloc[:0]
    for table in ("bus", "line", "trafo", "trafo3w", "impedance"):
        whole[table]["in_service"] = True
    whole.switch = impedance_switches.assign(closed=True)
    pandapower.create_ext_grid(whole, whole.bus.index[0])
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # even its own cases warn
        to_ppc(whole, calculate_voltage_angles=True, check_connectivity=False, init="flat", mode="pf")
        # That sets the options, but its result lacks iron losses and buses without a branch.
        ppc, _ = _pd2ppc(whole)
    lookups = whole._pd2ppc_lookups
    rows = [lookups["branch"][element.table][0] + element.row for element in elements]
    return ppc["bus"][lookups["bus"][net.bus.index]], ppc["branch"][rows].real


def _at_both_ends(rows: Floats, real: str, imaginary: str) -> Complexes:
    at_from, extra = (
        rows[:, getattr(idx_brch, real + suffix)] + 1j * rows[:, getattr(idx_brch, imaginary + suffix)]
        for suffix in ("", "_ASYM")
    )
    return np.array([at_from, at_from + extra])


def _with_operating_point(
    net: Any, network: Network, ports: Complexes, buses: tuple[str, ...], bus_rows: Floats
) -> AcCase:
    locate = net.bus.index.get_indexer
    grids, gens, links = _running(net.ext_grid), _running(net.gen), _running(net.dcline)

    def total(table: Any) -> Complexes:
        power = (table.p_mw + 1j * table.get("q_mvar", 0.0)) * table.scaling
        return per_bus(len(buses), locate(table.bus), power.to_numpy(dtype=complex))

    setpoint, slack_degrees = np.full(len(buses), np.nan), np.zeros(len(buses))
    terminals = locate(np.r_[links.from_bus, links.to_bus])
    setpoint[terminals] = np.r_[links.vm_from_pu, links.vm_to_pu]
    for table in (gens, grids):
        setpoint[locate(table.bus)] = table.vm_pu
    slack_degrees[locate(grids.bus)] = grids.va_degree
    sent, forward = links.p_mw.abs(), links.p_mw > 0
    delivered = sent * (1 - links.loss_percent / 100) - links.loss_mw
    link_power = np.r_[np.where(forward, -sent, delivered), np.where(forward, delivered, -sent)]
    other_demand = bus_rows[:, idx_bus.PD] + 1j * bus_rows[:, idx_bus.QD]
    return AcCase(
        network=network,
        two_ports=ports,
        buses=buses,
        load=total(_running(net.load)),
        generation=total(gens) + total(_running(net.sgen)),
        fixed=per_bus(len(buses), terminals, link_power) - other_demand,
        shunt=bus_rows[:, idx_bus.GS] - 1j * bus_rows[:, idx_bus.BS],
        setpoint=setpoint,
        slack_degrees=slack_degrees,
        unmodelled=tuple(table for table in _UNMODELLED if table in net and len(_running(net[table]))),
    )
