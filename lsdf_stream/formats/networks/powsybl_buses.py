"""The buses and switches of a pypowsybl network, under ids that no switching changes."""

from collections.abc import Iterator
from typing import Any

from lsdf_stream.model.network import Switch

_BUSBAR = "BUSBAR_SECTION"
_POWERLESS = ("SHUNT_COMPENSATOR", "STATIC_VAR_COMPENSATOR", "GROUND")


class Substations:
    """A bus-breaker bus keeps its id. In a node-breaker voltage level every node is a bus.

    A node has the id of its busbar section, or else of its generator or load, or else `LEVEL#NUMBER`.
    """

    def __init__(self, net: Any) -> None:
        self._net = net
        self._levels = net.get_voltage_levels(attributes=["nominal_v", "topology_kind", "substation_id"])
        self.kilovolts: dict[str, float] = self._levels.nominal_v.to_dict()
        self._detailed = set(self._levels.index[self._levels.topology_kind == "NODE_BREAKER"])
        self._level_of: dict[str, str] = {}
        self._node_ids: dict[tuple[str, int], str] = {}
        self._fed: set[str] = set()
        self.fused: list[tuple[str, str]] = []
        self._name_nodes()
        for level in sorted(self._detailed):
            links = net.get_node_breaker_topology(level).internal_connections
            self.fused += [
                (self.bus(level, "", a), self.bus(level, "", b)) for a, b in links.to_numpy().tolist()
            ]

    def _name_nodes(self) -> None:
        table = self._net.get_injections(attributes=["type", "voltage_level_id", "node"])
        table = table[table.voltage_level_id.isin(self._detailed) & (table.type != "BOUNDARY_LINE")]
        with_busbars = set(table.voltage_level_id[table.type == _BUSBAR])
        for name, kind, level, node in table[["type", "voltage_level_id", "node"]].itertuples():
            self._node_ids[level, node] = name
            if kind == _BUSBAR or (level not in with_busbars and kind not in _POWERLESS):
                self._fed.add(name)

    def bus(self, level: str, bus: str, node: int) -> str:
        """The id of a terminal's bus."""
        if level in self._detailed:
            bus = self._node_ids.get((level, node), f"{level}#{node}")
        self._level_of[bus] = level
        return bus

    def switches(self) -> Iterator[Switch]:
        for row in self._net.get_switches(all_attributes=True).itertuples():
            start = self.bus(row.voltage_level_id, row.bus_breaker_bus1_id, row.node1)
            end = self.bus(row.voltage_level_id, row.bus_breaker_bus2_id, row.node2)
            yield Switch(row.Index, start, end, not row.open, row.name or None)

    def internal_buses(self) -> Iterator[str]:
        """Of the buses named so far, the nodes that a feed is not expected to carry."""
        return (
            bus for bus, level in self._level_of.items() if level in self._detailed and bus not in self._fed
        )

    def coordinates(self) -> Iterator[tuple[str, float, float]]:
        places = self._net.get_extensions("substationPosition")
        points = {name: (x, y) for name, x, y in places[["longitude", "latitude"]].itertuples()}
        substations, internal = self._levels.substation_id.to_dict(), set(self.internal_buses())
        for bus, level in self._level_of.items():
            if bus not in internal and substations[level] in points:
                yield bus, *points[substations[level]]
