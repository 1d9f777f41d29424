"""What a MATPOWER or pandapower file holds: the network, and an operating point to simulate from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.network import Branch, Network

Complexes = NDArray[np.complex128]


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
) -> tuple[Branch, ...]:
    """Branches with the tap's ratio folded into the reactance, and its angle as the shift."""
    reactance, shift = impedance.imag * np.abs(tap), np.degrees(np.angle(tap))
    columns = zip(ids, ends, impedance.real.tolist(), reactance.tolist(), shift.tolist(), closed, strict=True)
    return tuple(Branch(name, *pair, r, x, degrees, bool(on)) for name, pair, r, x, degrees, on in columns)


def two_ports(impedance: Complexes, charging: Complexes, tap: Complexes) -> Complexes:
    """The pi model behind an ideal transformer at the from end.

    `impedance` and `charging` (the whole branch's) have a row for each end, or one for both.
    """
    series = np.broadcast_to(1 / impedance, (2, len(tap)))
    own = series + charging / 2
    rows = [[own[0] / np.abs(tap) ** 2, -series[0] / tap.conj()], [-series[1] / tap, own[1]]]
    return np.moveaxis(np.array(rows), -1, 0)


def per_bus(count: int, buses: Sequence[int] | NDArray[np.intp], powers: Complexes | Floats) -> Complexes:
    """The sum of the powers at each of `count` buses."""
    total = np.zeros(count, dtype=np.complex128)
    np.add.at(total, np.asarray(buses, dtype=np.intp), powers)
    return total
