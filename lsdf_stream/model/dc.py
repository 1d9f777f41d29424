"""The DC power flow of a network: the baseline that we report, and the skeleton of the prior."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lsdf_stream.errors import InputError
from lsdf_stream.model.arrays import Floats, Indices, positions
from lsdf_stream.model.network import BASE_MVA, Network
from lsdf_stream.model.rows import FROM, branch_of


class DcModel:
    """A network's susceptance matrix, factorised once. Fused buses share a node.

    >>> from lsdf_stream.model.network import Branch
    >>> line = Network((Branch("L", "A", "B", 0.0, 0.1),), slack_buses=("A",))
    >>> DcModel(line).ptdf(["A", "B"], ["flow_to/L"])[0].round(9) + 0
    array([[0., 1.]])
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        branches = network.branches
        self.branch_ids = tuple(branch.id for branch in branches)
        fused = [positions((pair[end] for pair in network.joined), network.buses) for end in (0, 1)]
        self._node_of_bus = _components(len(network.buses), *fused)
        self.node_count = int(self._node_of_bus.max()) + 1
        self.from_node = self.nodes([branch.from_bus for branch in branches])
        self.to_node = self.nodes([branch.to_bus for branch in branches])
        self.closed = np.array([branch.closed for branch in branches])
        self.susceptance = self.closed / network.reactances
        self.island = _components(self.node_count, self.from_node[self.closed], self.to_node[self.closed])
        each = np.arange(len(branches))
        self.incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(each)), (np.tile(each, 2), np.r_[self.from_node, self.to_node])),
            shape=(len(each), self.node_count),
        )
        self._angles_to_flows = sparse.diags_array(self.susceptance) @ self.incidence
        self._free = np.ones(self.node_count, dtype=bool)
        self._free[np.unique(self.island, return_index=True)[1]] = False
        laplacian = (self.incidence.T @ self._angles_to_flows).tocsr()[self._free][:, self._free]
        try:
            self._factorised = splu(laplacian.tocsc()) if self._free.any() else None
        except RuntimeError:
            raise InputError("the network's reactances cancel around a loop, so it has no DC flow") from None

    def nodes(self, buses: Sequence[str]) -> Indices:
        """The node of each bus, or -1 for a bus that the network lacks."""
        found = positions(buses, self.network.buses)
        return np.where(found >= 0, self._node_of_bus[found], -1)

    def row_branches(self, rows: Sequence[str]) -> tuple[Indices, Floats]:
        """Each row's branch, and its sign: 1 at the from end, -1 at the to end, 0 if unknown."""
        branch = positions(map(branch_of, rows), self.branch_ids)
        return branch, np.where([row.startswith(FROM) for row in rows], 1.0, -1.0) * (branch >= 0)

    def flows(self, injections: Floats) -> Floats:
        """From-end flows (branches x cases) of nodal injections (nodes x cases), without shifts."""
        balanced = injections - self._slack_share @ (self._members @ injections)
        angles = np.zeros_like(balanced)
        if self._factorised is not None:
            angles[self._free] = self._factorised.solve(balanced[self._free])
        return np.asarray(self._angles_to_flows @ angles)

    def splits_without(self, branch: int) -> bool:
        """Whether this branch is the only path between its ends."""
        rest = self.closed & (np.arange(len(self.closed)) != branch)
        island = _components(self.node_count, self.from_node[rest], self.to_node[rest])
        return bool(island[self.from_node[branch]] != island[self.to_node[branch]])

    @cached_property
    def shift_flows(self) -> Floats:
        """The MW that fixed phase shifts drive round loops when nothing is injected."""
        shifts = np.radians([branch.shift_degrees for branch in self.network.branches])
        driven = -BASE_MVA * self.susceptance * shifts
        return np.asarray(driven - self.flows((self.incidence.T @ driven)[:, None])[:, 0])

    def ptdf(self, buses: Sequence[str], rows: Sequence[str]) -> tuple[Floats, Floats]:
        """Factors (rows x buses) and offset. Ids that the network lacks get zeros."""
        branch, sign = self.row_branches(rows)
        factors = self.flows(self.placement(buses).toarray())[branch]
        factors *= sign[:, None]
        return factors, sign * self.shift_flows[branch]

    def placement(self, buses: Sequence[str]) -> sparse.csr_array:
        """The matrix (nodes x buses) that puts each bus's injection on its node."""
        nodes = self.nodes(buses)
        known = np.flatnonzero(nodes >= 0)
        shape = (self.node_count, len(buses))
        return sparse.csr_array((np.ones(len(known)), (nodes[known], known)), shape=shape)

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(self.node_count), (self.island, np.arange(self.node_count))))

    @cached_property
    def _slack_share(self) -> sparse.csr_array:
        """Which part of each island's mismatch each node takes (nodes x islands)."""
        slack_nodes = self.nodes(self.network.slack_buses)
        weight = np.zeros(self.node_count)
        weight[slack_nodes[slack_nodes >= 0]] = 1.0
        weight[(self._members @ weight)[self.island] == 0] = 1.0
        weight /= (self._members @ weight)[self.island]
        return sparse.csr_array((weight, (np.arange(self.node_count), self.island)))


def _components(count: int, starts: Indices, ends: Indices) -> Indices:
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.intp)
