"""AC power flows of one case in one state of switching."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.ac_case import AcCase, Complexes
from lsdf_stream.model.arrays import Flags, Floats, Indices, positions
from lsdf_stream.model.network import BASE_MVA
from lsdf_stream.study.newton import Equations


@dataclass(frozen=True)
class Switching:
    """How a case is connected.

    Attributes:
        open: every open branch.
        splits: pairs of a bus and a branch that has moved to that bus's second busbar.
        taps: pairs of a branch and the factor by which its ratio differs from the case's.
        shifts: pairs of a branch and the degrees that are added to its phase shift.
    """

    open: frozenset[str] = frozenset()
    splits: frozenset[tuple[str, str]] = frozenset()
    taps: frozenset[tuple[str, float]] = frozenset()
    shifts: frozenset[tuple[str, float]] = frozenset()


class Solution(NamedTuple):
    """MW for each operating point, or NaN where it did not converge. Flows: from ends, then to ends."""

    injections: Floats
    flows: Floats

    @property
    def failed(self) -> Flags:
        return np.isnan(self.flows[:, 0])


class PowerFlow:
    """An island without a slack bus makes its largest generator one. Without a generator it is dead.

    Loads draw constant power, and generators have no reactive limits.
    """

    def __init__(self, case: AcCase, switching: Switching | None = None) -> None:
        if case.unmodelled:
            raise InputError(f"the simulation has no model of the network's {', '.join(case.unmodelled)}")
        self._case = case
        switching = switching or Switching(case.network.open_branches)
        self._node, self._ends = _nodes(case, switching)
        count = max(self._node.max(), self._ends.max()) + 1
        self._gather = sparse.csr_array(
            (np.ones(len(self._node)), (self._node, np.arange(len(self._node)))), (count, len(self._node))
        )
        closed = np.array([branch.id not in switching.open for branch in case.network.branches])
        node_island = _components(count, *self._ends[:, closed])
        self.island = node_island[self._node]
        self._slacks = _slack_buses(case, self.island)
        live_nodes = np.isin(node_island, self.island[self._slacks])
        self.live: Flags = live_nodes[self._node]
        closed &= live_nodes[self._ends[0]]

        self._end_admittance = _end_admittance(case, switching, self._ends, closed, count)
        each_end = np.arange(self._ends.size)
        self._leaving = sparse.csr_array(
            (np.ones(len(each_end)), (self._ends.ravel(), each_end)), (count, len(each_end))
        )
        shunts = sparse.diags_array(self._gather @ case.shunt.conj() / BASE_MVA)
        magnitude = np.full(count, np.nan)
        held = ~np.isnan(case.setpoint)
        magnitude[self._node[held]] = case.setpoint[held]
        self._free = live_nodes
        self._free[self._node[self._slacks]] = False
        admittance = (self._leaving @ self._end_admittance + shunts).tocsr()
        self._equations = Equations(admittance, self._free, self._free & np.isnan(magnitude))
        # From 1 pu, Newton's method fails on grids that are run well above it.
        usual = case.setpoint[held].mean() if held.any() else 1.0
        self._magnitude, self._closed = np.nan_to_num(magnitude, nan=usual), closed

    def solve(self, schedule: Complexes) -> Solution:
        """Solve schedules (points x buses): generation minus load, MW + j Mvar, without shunts."""
        power = self._gather @ schedule.T / BASE_MVA
        typical = power.real.mean(axis=1) - self._gather @ self._case.shunt.real / BASE_MVA
        start = self._magnitude * np.exp(1j * self._dc_angles(typical))
        voltage = self._equations.solve(power, start[:, None], np.abs(schedule.real).sum(axis=1))
        flows = BASE_MVA * (voltage[self._ends.ravel()] * (self._end_admittance @ voltage).conj()).real
        consumed = self._case.shunt.real[:, None] * np.abs(voltage[self._node]) ** 2
        injections = (schedule.real.T - consumed) * self.live[:, None]
        slack_nodes = self._node[self._slacks]
        injections[self._slacks] += (
            self._leaving[slack_nodes] @ flows - self._gather[slack_nodes] @ injections
        )
        return Solution(injections.T + 0.0, flows.T + 0.0)  # adding zero clears negative zeros

    def _dc_angles(self, power: Floats) -> Floats:
        """A start for Newton's method, which from flat angles fails on phase shifts and large grids."""
        network = self._case.network
        branches, x = network.branches, network.reactances
        weight = self._closed / np.copysign(np.hypot(network.resistances, x), x)
        incidence = self._leaving[:, : len(branches)] - self._leaving[:, len(branches) :]
        laplacian = (incidence @ sparse.diags_array(weight) @ incidence.T).tocsr()
        angles = np.zeros(len(power))
        angles[self._node[self._slacks]] = np.radians(self._case.slack_degrees[self._slacks])
        shifts = np.radians([branch.shift_degrees for branch in branches])
        driving = power + incidence @ (weight * shifts) - laplacian @ angles
        if self._free.any():
            angles[self._free] = spsolve(laplacian[self._free][:, self._free].tocsc(), driving[self._free])
        return angles


def _components(count: int, starts: Indices, ends: Indices) -> Indices:
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.intp)


def _nodes(case: AcCase, switching: Switching) -> tuple[Indices, Indices]:
    """The node of each bus, and of each branch end (2 x branches)."""
    network, splits = case.network, switching.splits
    pairs = network.with_open(switching.open).joined
    node = _components(len(case.buses), *(positions((p[end] for p in pairs), case.buses) for end in (0, 1)))
    node_of = dict(zip(case.buses, node.tolist(), strict=True))
    spare = {bus: node.max() + 1 + k for k, bus in enumerate(sorted({bus for bus, _ in splits}))}
    ends = [
        [
            spare[bus] if (bus, branch.id) in splits else node_of[bus]
            for bus in (branch.from_bus, branch.to_bus)
        ]
        for branch in network.branches
    ]
    return node, np.array(ends, dtype=np.intp).T


def _slack_buses(case: AcCase, island: Indices) -> Indices:
    generators = np.flatnonzero(~np.isnan(case.setpoint))
    given = np.intersect1d(positions(case.network.slack_buses, case.buses), generators)
    candidates = generators[~np.isin(island[generators], island[given])]
    candidates = candidates[np.argsort(-case.generation.real[candidates], kind="stable")]
    return np.concatenate([given, candidates[np.unique(island[candidates], return_index=True)[1]]])


def _end_admittance(
    case: AcCase, switching: Switching, ends: Indices, closed: Flags, count: int
) -> sparse.csr_array:
    """The matrix from node voltages to the current into each branch end."""
    ids = [branch.id for branch in case.network.branches]
    scale = np.ones((len(ids), 2), dtype=complex)
    for branch, factor in switching.taps:
        scale[ids.index(branch), 0] /= factor
    for branch, degrees in switching.shifts:
        scale[ids.index(branch), 0] /= np.exp(1j * np.radians(degrees))
    ports = case.two_ports * scale.conj()[:, :, None] * scale[:, None, :] * closed[:, None, None]
    values = ports.transpose(1, 0, 2)
    rows = np.broadcast_to(np.arange(ends.size).reshape(2, -1, 1), values.shape)
    columns = np.broadcast_to(ends.T, values.shape)
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (ends.size, count))
