"""The DC power flow of a network: the baseline that we report, and the skeleton of the prior."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lsdf_stream.errors import InputError
from lsdf_stream.model.arrays import Flags, Floats, Indices, factorised, positions, scaled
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
        each = np.arange(len(branches))
        self.incidence = sparse.csr_array(
            (np.repeat([1.0, -1.0], len(each)), (np.tile(each, 2), np.r_[self.from_node, self.to_node])),
            shape=(len(each), self.node_count),
        )
        self.shifts = np.radians([branch.shift_degrees for branch in branches])
        slack = np.isin(np.arange(self.node_count), self.nodes(network.slack_buses))
        self._factorise(np.array([branch.closed for branch in branches]) / network.reactances, slack)

    def variant(self, susceptance: Floats, slack: Flags | None = None) -> "DcModel":
        """The same nodes with other susceptances, of which zero opens a branch, or other slack nodes."""
        other = copy(self)
        for name in ("shift_flows", "members", "_slack_share"):
            vars(other).pop(name, None)
        other._factorise(susceptance, self._slack if slack is None else slack)
        return other

    def _factorise(self, susceptance: Floats, slack: Flags) -> None:
        self.susceptance, self.closed, self._slack = susceptance, susceptance != 0, slack
        self.island = self.islands(self.closed)
        self._angles_to_flows = scaled(self.incidence, rows=susceptance)
        self._free = np.ones(self.node_count, dtype=bool)
        self._free[np.unique(self.island, return_index=True)[1]] = False
        laplacian = (self.incidence.T @ self._angles_to_flows).tocsr()[self._free][:, self._free]
        try:
            self._factorised = factorised(laplacian) if self._free.any() else None
        except RuntimeError:
            raise InputError("the network's reactances cancel around a loop, so it has no DC flow") from None

    def islands(self, closed: Flags) -> Indices:
        """The island of each node, were just these branches closed."""
        return _components(self.node_count, self.from_node[closed], self.to_node[closed])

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
        balanced = injections - self._slack_share @ (self.members @ injections)
        return np.asarray(self._angles_to_flows @ self._angles(balanced))

    def sensitivities(self, weights: Floats) -> Floats:
        """What a MW at each node adds to weighted sums of the flows: the transpose of `flows`."""
        angles = self._angles(self._angles_to_flows.T @ weights)
        return np.asarray(angles - self.members.T @ (self._slack_share.T @ angles))

    def loop_flows(self, sources: Floats) -> Floats:
        """The flows (branches x cases) that sources in series with the branches drive round the loops."""
        return sources - self.flows(self.incidence.T @ sources)

    def splits_without(self, branch: int) -> bool:
        """Whether this branch is the only path between its ends."""
        island = self.islands(self.closed & (np.arange(len(self.closed)) != branch))
        return bool(island[self.from_node[branch]] != island[self.to_node[branch]])

    @cached_property
    def shift_flows(self) -> Floats:
        """The MW that fixed phase shifts drive round loops when nothing is injected."""
        return self.loop_flows(-BASE_MVA * (self.susceptance * self.shifts)[:, None])[:, 0]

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

    def _angles(self, injections: Floats) -> Floats:
        angles = np.zeros(injections.shape)
        if self._factorised is not None:
            angles[self._free] = self._factorised.solve(injections[self._free])
        return angles

    @cached_property
    def members(self) -> sparse.csr_array:
        """The nodes of each island (islands x nodes)."""
        return sparse.csr_array((np.ones(self.node_count), (self.island, np.arange(self.node_count))))

    @cached_property
    def _slack_share(self) -> sparse.csr_array:
        """Which part of each island's mismatch each node takes (nodes x islands)."""
        weight = self._slack.astype(float)
        weight[(self.members @ weight)[self.island] == 0] = 1.0
        weight /= (self.members @ weight)[self.island]
        return sparse.csr_array((weight, (np.arange(self.node_count), self.island)))


def _components(count: int, starts: Indices, ends: Indices) -> Indices:
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.intp)
