"""What a MATPOWER or pandapower file holds: the network, and an operating point to simulate from."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.network import Branch, Network

Complexes = NDArray[np.inexact[Any]]  # numpy's stubs lose track of complex arithmetic


class Details(TypedDict, total=False):
    """The fields of a `Branch` that a power flow does not need."""

    rating_mw: float | None
    name: str | None
    transformer: str
    degrees_per_tap: float
    tap_position: float


@dataclass(frozen=True, eq=False)
class AcCase:
    """Powers are MW + j Mvar, one for each of `buses`. Admittances are per unit on 100 MVA.

    Attributes:
        two_ports: for each of the network's branches, the 2 x 2 matrix from its end voltages to
            its end currents.
        generation: what may follow the load.
        fixed: injections that never vary, such as the ends of an HVDC link.
        shunt: consumption at 1 pu.
        setpoint: the voltage that a generator holds, or NaN.
        slack_degrees: the angle that a bus holds if it is a slack bus.
        unmodelled: kinds of equipment that are in the file but not in this operating point.
    """

    network: Network
    two_ports: Complexes
    buses: tuple[str, ...]
    load: Complexes
    generation: Complexes
    fixed: Complexes
    shunt: Complexes
    setpoint: Floats
    slack_degrees: Floats
    unmodelled: tuple[str, ...] = ()


def dc_branches(
    ids: Sequence[str],
    ends: Sequence[tuple[str, str]],
    impedance: Complexes,
    tap: Complexes,
    closed: Sequence[bool],
    details: Sequence[Details],
) -> tuple[Branch, ...]:
    """Branches with the tap's ratio folded into the reactance, and its angle as the shift."""
    reactance, shift = impedance.imag * np.abs(tap), np.degrees(np.angle(tap))
    columns = zip(ids, ends, impedance.real.tolist(), reactance.tolist(), shift.tolist(), closed, strict=True)
    return tuple(
        Branch(name, a, b, r, x, degrees, bool(on), **more)
        for (name, (a, b), r, x, degrees, on), more in zip(columns, details, strict=True)
    )


def rating(mva: float) -> float | None:
    """Files write 0, or nothing, for a branch without a limit."""
    return float(mva) if 0 < mva < np.inf else None


def without_full_turns(network: Network) -> Network:
    """Make shifts that add up to 360 degrees round a loop, as vector groups can, add up to 0.

    To the AC flow the two are the same. The DC model would drive gigawatts round that loop.
    """
    links = [(b.from_bus, b.to_bus, b.shift_degrees) for b in network.branches]
    neighbours = defaultdict(list)
    for start, end, shift in (*links, *((*pair, 0.0) for pair in network.joined)):
        neighbours[start].append((end, -shift))
        neighbours[end].append((start, shift))
    angle: dict[str, float] = {}
    for root in network.buses:
        pending = [(root, 0.0)]
        while pending:
            bus, degrees = pending.pop()
            if bus not in angle:
                angle[bus] = degrees
                pending.extend((other, degrees + step) for other, step in neighbours[bus])
    turns = (round((angle[start] - angle[end] - shift) / 360) for start, end, shift in links)
    branches = tuple(
        replace(branch, shift_degrees=branch.shift_degrees + 360 * turn) if turn else branch
        for branch, turn in zip(network.branches, turns, strict=True)
    )
    return replace(network, branches=branches)


def two_ports(impedance: Complexes, charging: Complexes, tap: Complexes) -> Complexes:
    """The pi model behind an ideal transformer at the from end.

    `impedance` and `charging` (the whole branch's) have a row for each end, or one for both.
    """
    series = np.broadcast_to(1 / impedance, (2, len(tap)))
    own = series + charging / 2
    rows = [[own[0] / np.abs(tap) ** 2, -series[0] / tap.conj()], [-series[1] / tap, own[1]]]
    return np.moveaxis(np.array(rows), -1, 0)


def per_bus(count: int, buses: Indices, powers: Complexes) -> Complexes:
    """The sum of the powers at each of `count` buses."""
    total = np.zeros(count, dtype=np.complex128)
    np.add.at(total, buses, powers)
    return total
