"""From a pypowsybl network to ours.

Its DC flow is `rho (angle_1 - angle_2 + alpha) / x`, so our reactance is `x / rho` and our shift `-alpha`.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from lsdf_stream.formats.networks.ac_case import rating, without_full_turns
from lsdf_stream.formats.networks.powsybl_buses import Substations
from lsdf_stream.model.network import BASE_MVA, Branch, Network

_LEAST_REACTANCE = 1e-6  # per unit: these formats allow none at all, as for a jumper
_UNEVEN_STEPS = 0.1  # of the mean step, beyond which a tap position is no linear input
_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3"}


class _End(NamedTuple):
    bus: str
    kilovolts: float
    connected: bool
    rating: float | None


def convert_network(net: Any) -> Network:
    """The branches and switches of a `pypowsybl.network.Network`. An HVDC link is no branch."""
    equipment = _Equipment(net)
    windings = tuple(equipment.windings())
    branches = (*equipment.lines(), *equipment.transformers(), *windings, *equipment.boundary_lines())
    substations = equipment.substations
    switches = tuple(substations.switches())
    internal = (*dict.fromkeys(winding.to_bus for winding in windings), *substations.internal_buses())
    network = Network(
        branches,
        fused=tuple(substations.fused),
        internal_buses=internal,
        switches=switches,
        coordinates=tuple(substations.coordinates()),
    )
    return without_full_turns(_without_padding(network))


def _without_padding(network: Network) -> Network:
    """RAW and UCTE pad their ids with spaces, which no table keeps. A feed may use either form."""
    buses, elements = (
        {name: name.strip() for name in ids if name != name.strip() and name.strip() not in ids}
        for ids in (dict.fromkeys(network.buses), dict.fromkeys(network.element_ids))
    )
    renamed = network.renamed(buses, elements)
    return replace(renamed, bus_aliases=tuple(buses.items()), branch_aliases=tuple(elements.items()))


class _Equipment:
    def __init__(self, net: Any) -> None:
        self._net = net
        self.substations = Substations(net)
        self._limits: dict[tuple[str, str], list[tuple[str, float]]] = {}
        for row in net.get_loading_limits().reset_index().itertuples():
            if row.acceptable_duration == -1:  # the permanent limit
                key = (row.element_id, _SIDES.get(row.side, ""))
                self._limits.setdefault(key, []).append((row.type, row.value))
        self._taps = dict(_linear_taps(net))

    def lines(self) -> Iterator[Branch]:
        for row in self._rows("lines"):
            start, end = self._end(row, "1"), self._end(row, "2")
            yield _branch(
                row.Index, row.name, start, end, complex(row.r, row.x) / (start.kilovolts * end.kilovolts)
            )

    def transformers(self) -> Iterator[Branch]:
        for row in self._rows("2_windings_transformers"):
            start, end = self._end(row, "1"), self._end(row, "2")
            yield self._winding(row, "", start, end)

    def windings(self) -> Iterator[Branch]:
        """Each runs from its terminal to the star point, so `flow_from` is what a meter sees."""
        for row in self._rows("3_windings_transformers"):
            star = _End(f"{row.Index}_star", row.rated_u0, True, None)
            for side in _SIDES.values():
                winding = self._winding(row, side, self._end(row, side), star)
                yield replace(winding, id=f"{row.Index}_{side}", transformer=row.Index)

    def boundary_lines(self) -> Iterator[Branch]:
        """Two that are paired make one tie line. One without a partner ends at a bus of its own."""
        halves = {row.Index: row for row in self._rows("boundary_lines")}
        for tie in self._rows("tie_lines"):
            first, second = halves.pop(tie.boundary_line1_id), halves.pop(tie.boundary_line2_id)
            start, end = self._end(first, ""), self._end(second, "")
            ohms = complex(first.r + second.r, first.x + second.x)
            yield _branch(tie.Index, tie.name, start, end, ohms / (start.kilovolts * end.kilovolts))
        for name, row in halves.items():
            start = self._end(row, "")
            boundary = _End(f"{name.strip()}_boundary", start.kilovolts, True, None)
            yield _branch(name, row.name, start, boundary, complex(row.r, row.x) / start.kilovolts**2)

    def _rows(self, table: str) -> Any:
        return getattr(self._net, f"get_{table}")(all_attributes=True).itertuples()

    def _end(self, row: Any, side: str) -> _End:
        level, node = getattr(row, f"voltage_level{side}_id"), getattr(row, f"node{side}")
        bus = self.substations.bus(level, getattr(row, f"bus_breaker_bus{side}_id"), node)
        kilovolts = self.substations.kilovolts[level]
        limits = (
            rating(value * (sqrt(3) * kilovolts / 1000 if kind == "CURRENT" else 1))
            for kind, value in self._limits.get((row.Index, side), ())
        )
        # At a node, it is the switches that connect a branch.
        connected = node >= 0 or getattr(row, f"connected{side}")
        return _End(bus, kilovolts, connected, min(filter(None, limits), default=None))

    def _winding(self, row: Any, side: str, start: _End, end: _End) -> Branch:
        r, x = (getattr(row, f"{name}{side}_at_current_tap") for name in "rx")
        ratio = getattr(row, f"rho{side}") * start.kilovolts / end.kilovolts
        branch = _branch(row.Index, row.name, start, end, complex(r, x / ratio) / end.kilovolts**2)
        step, position = self._taps.get((row.Index, side), (None, 0.0))
        return replace(
            branch,
            shift_degrees=0.0 - getattr(row, f"alpha{side}"),
            rating_mw=branch.rating_mw or rating(getattr(row, f"rated_s{side}")),
            degrees_per_tap=step,
            tap_position=position,
        )


def _branch(identifier: str, name: str, start: _End, end: _End, ohms_per_square_kv: complex) -> Branch:
    impedance = ohms_per_square_kv * BASE_MVA
    limit = min(filter(None, (start.rating, end.rating)), default=None)
    return Branch(
        identifier,
        start.bus,
        end.bus,
        impedance.real,
        _LEAST_REACTANCE if abs(impedance.imag) < _LEAST_REACTANCE else impedance.imag,
        closed=bool(start.connected and end.connected),
        rating_mw=limit and rating(round(limit, 3)),
        name=name.strip() or None,
    )


def _linear_taps(net: Any) -> Iterator[tuple[tuple[str, str], tuple[float, float]]]:
    """For each phase shifter with even steps, by its id and winding: the degrees a step, and its position."""
    changers = net.get_phase_tap_changers(attributes=["side", "tap"])
    positions = {(name, side): tap for name, side, tap in changers[["side", "tap"]].itertuples()}
    for (name, side), table in net.get_phase_tap_changer_steps().reset_index().groupby(["id", "side"]):
        steps = -np.diff(table.sort_values("position").alpha)
        if len(steps) and np.abs(steps - steps.mean()).max() < _UNEVEN_STEPS * abs(steps.mean()):
            yield (name, _SIDES.get(side, "")), (float(steps.mean()), float(positions[name, side]))
