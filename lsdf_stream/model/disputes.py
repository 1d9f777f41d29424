"""The parts of a network that the feed contradicts, and the answers that they would spoil."""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.errors import UnsupportedError, name_some
from lsdf_stream.model.arrays import Flags, Floats, positions
from lsdf_stream.model.dc import DcModel

_NEGLIGIBLE = 0.04  # of the power moved


@dataclass(frozen=True)
class Disputes:
    """Places where the grid is not as its network says, and the feed does not show how it is instead.

    Attributes:
        branches: those that may not run where the network says.
        buses: those that may be joined by branches which the network lacks, or whose injections may
            enter at one another.
    """

    branches: tuple[str, ...] = ()
    buses: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.branches or self.buses)

    def __or__(self, other: "Disputes") -> "Disputes":
        return Disputes(
            tuple(dict.fromkeys(self.branches + other.branches)),
            tuple(dict.fromkeys(self.buses + other.buses)),
        )

    def check(self, dc: DcModel, change: Floats, flows: Floats, question: str) -> None:
        """Refuse a change of injections (by node) whose `flows` (by branch) a dispute could alter.

        Taking a branch away moves no flow by more than the branch carried. Adding one moves none by
        more than a short circuit between its ends would carry. For an outage, `dc` has the branch
        open, and `change` sends its flow from one of its ends to the other.
        """
        limit = _NEGLIGIBLE * np.abs(change).sum() / 2
        branch, node = positions(self.branches, dc.branch_ids), dc.nodes(self.buses)
        at_ends = np.abs(change[dc.from_node[branch]]) + np.abs(change[dc.to_node[branch]])
        crossed = (branch >= 0) & (np.maximum(np.abs(flows[branch]), at_ends) > limit)
        _refuse(question, "branch", self.branches, crossed)
        _refuse(question, "bus", self.buses, (node >= 0) & (np.abs(change[node]) > limit))
        shorted = np.abs(self._short_circuit_flows(dc, flows))
        if shorted.sum() / 2 > limit:
            _refuse(question, "bus", self.buses, shorted > 0.1 * shorted.max())

    def _short_circuit_flows(self, dc: DcModel, flows: Floats) -> Floats:
        """What each disputed bus would send to the others in its island, if they were all one node."""
        node = dc.nodes(self.buses)
        known = np.flatnonzero(node >= 0)
        sent = np.zeros(len(node))
        for island in np.unique(dc.island[node[known]]):
            members = known[dc.island[node[known]] == island]
            placed = dc.placement([self.buses[k] for k in members]).toarray()
            unit_flows = dc.flows(placed - placed.mean(axis=1, keepdims=True))
            angles = unit_flows.T * dc.network.reactances
            sent[members] = np.linalg.lstsq(angles @ unit_flows, angles @ flows, rcond=1e-10)[0]
        return sent


def _refuse(question: str, kind: str, ids: tuple[str, ...], affected: Flags) -> None:
    if affected.any():
        named = name_some(ids[k] for k in np.flatnonzero(affected))
        raise UnsupportedError(
            f"{question} depends on {kind} {named}, where the feed contradicts the network"
        )
