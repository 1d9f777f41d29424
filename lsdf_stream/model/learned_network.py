"""The network with its learned impedances, as one factor set's buses and rows see it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lsdf_stream.errors import UnsupportedError, name_some
from lsdf_stream.model.arrays import Flags, Floats, Indices, positions
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.network import BASE_MVA, Network
from lsdf_stream.model.prediction import State
from lsdf_stream.model.uncertainty import WIDEST_BOUND, Z_99, Uncertainty

NEGLIGIBLE = 0.02  # of the power moved
# A feed that shows less than this share of the losses that the resistances imply comes from a DC model.
_LOSSLESS = 0.25
# Errors of s in log x move a flow by at most s / 2 of the power moved in a series-parallel network.
# This leaves a margin for meshes.
_MOST_GAIN = 0.7


class BranchFlows(NamedTuple):
    """A state of the network, in MW.

    Attributes:
        injections: by the network's buses, and zero at those without a column.
        middle, loss: by branch. The from end reads `middle + loss / 2`.
        resistance: the loss is `resistance * middle**2`, plus what does not change with the flow.
        shifted: what a phase shifter drives through its branch because it is not where the network has it.
    """

    injections: Floats
    middle: Floats
    loss: Floats
    resistance: Floats
    shifted: Floats | float = 0.0


class LearnedNetwork:
    """It holds no factors, so work that rests on it alone keeps no large matrix alive."""

    def __init__(
        self,
        network: Network,
        buses: Sequence[str],
        rows: Sequence[str],
        *,
        uncertainty: Uncertainty | None = None,
        disputes: Disputes | None = None,
        with_losses: bool = True,
    ) -> None:
        self.network, self.rows = network, rows
        self.dc = DcModel(network)
        self.uncertainty, self._disputes, self._with_losses = uncertainty, disputes, with_losses
        self.branch, self.sign = self.dc.row_branches(rows)
        self.known_rows: Flags = self.branch >= 0
        self.column_bus: Indices = positions(buses, network.buses)
        self.position = {name: position for position, name in enumerate(self.dc.branch_ids)}
        self.placement = self.dc.placement(network.buses)
        self.ends = half_ends(self.dc)
        self.has_column: Flags = np.isin(np.arange(len(network.buses)), self.column_bus)
        self._metered_ends = self._by_branch(np.ones(len(rows)))

    def at_buses(self, columns: Floats) -> Floats:
        """Values by the set's buses, put on the network's."""
        known = self.column_bus >= 0
        return np.bincount(self.column_bus[known], columns[known], len(self.network.buses)).astype(float)

    def at_columns(self, nodal: Floats) -> Floats:
        """Values by node, each shared equally by the set's buses in that node."""
        known = self.column_bus >= 0
        sharing = self.placement @ self.has_column.astype(float)
        return np.asarray(known * (self.placement.T @ (nodal / np.maximum(sharing, 1)))[self.column_bus])

    def at_rows(self, middle: Floats, loss: Floats) -> Floats:
        """Values by branch (branches x cases) as the rows read them. Zero for rows that the network lacks."""
        return self.sign[:, None] * middle[self.branch] + self.known_rows[:, None] / 2 * loss[self.branch]

    @cached_property
    def islands_of_columns(self) -> sparse.csr_array:
        """Which island each of the set's buses lies in (islands x buses).

        A bus that the network lacks may lie in any, so then all count as one.
        """
        island = self.dc.island[self.dc.nodes(self.network.buses)][self.column_bus]
        island *= (self.column_bus >= 0).all()
        return sparse.csr_array((np.ones(len(island)), (island, np.arange(len(island)))))

    @cached_property
    def bus_ends(self) -> sparse.csr_array:
        """The matrix (buses x branches) that draws half of each branch's loss at each of its own buses."""
        branches = self.network.branches
        ends = [branch.from_bus for branch in branches] + [branch.to_bus for branch in branches]
        places = positions(ends, self.network.buses), np.tile(np.arange(len(branches)), 2)
        return sparse.csr_array((np.full(len(ends), 0.5), places), (len(self.network.buses), len(branches)))

    def flows_in(self, state: State) -> BranchFlows:
        flows, network = self.branch_flows(self.at_buses(state.injections), state.flows), self.network
        if not any(control in network.shift_controls for control, _ in state.controls):
            return flows
        pairs = zip(network.with_controls(dict(state.controls)).branches, network.branches, strict=True)
        moved = np.radians([now.shift_degrees - then.shift_degrees for now, then in pairs])
        return flows._replace(shifted=-BASE_MVA * moved / network.reactances)

    def branch_flows(
        self, injections: Floats, flows: Floats, resistance: Floats | None = None
    ) -> BranchFlows:
        """The state that these `injections` (by the network's buses) and `flows` (by row) show."""
        ends, closed = np.maximum(self._metered_ends, 1), self.dc.closed
        middle, total = self._by_branch(self.sign * flows) / ends * closed, self._by_branch(flows)
        paired = (ends == 2) & closed
        if resistance is None:
            resistance = self._resistance(injections, self._completed(injections, middle), total, paired)
        middle -= self._by_branch(self.sign) * resistance * middle**2 / 2
        middle = self._completed(injections, middle, resistance)
        loss = np.where(paired & resistance.any(), total, resistance * middle**2)
        return BranchFlows(injections, middle, loss, resistance)

    def require_support(self, dc: DcModel, change: Floats, flows: Floats, question: str) -> None:
        """Refuse a `change` of nodal injections whose DC `flows` in `dc` are no more than a guess."""
        self.require_undisputed(dc, change, flows, question)
        moved = float(np.abs(change).sum() / 2)
        if self._clearly_determined(flows[:, None] / (moved or 1.0))[0]:
            return
        if self.uncertainty is None:
            unknown = np.flatnonzero(np.isinf(self._spread) & (np.abs(flows) > NEGLIGIBLE * moved))
            # Where there is no loop, the reactances do not matter.
            if looped := [
                dc.branch_ids[branch] for branch in unknown.tolist() if not dc.splits_without(branch)
            ]:
                raise UnsupportedError(f"{question} depends on the unknown reactance of {name_some(looped)}")
        elif not self.uncertainty.determines(self.uncertainty.bounds(dc, flows, moved), moved):
            raise UnsupportedError(f"{question} depends on reactances that the flows have not yet shown")

    def require_undisputed(self, dc: DcModel, change: Floats, flows: Floats, question: str) -> None:
        if self._disputes:
            self._disputes.check(dc, change, flows, question)

    def clearly_supported(self, shares: Floats) -> Flags:
        """Which transfers of 1 MW, by their flows (branches x cases), `require_support` would surely pass."""
        return self._clearly_determined(shares) & (not self._disputes)

    def _clearly_determined(self, shares: Floats) -> Flags:
        """A test that spares most of a screen's outages the solve for each draw."""
        size = np.abs(shares)
        if self.uncertainty is None:
            return np.asarray((size[np.isinf(self._spread)] <= NEGLIGIBLE).all(axis=0))
        spread = ((size > NEGLIGIBLE) * self._spread[:, None]).max(axis=0)
        # Series compensation lets a branch carry more than is moved, and magnifies errors.
        gain = np.maximum(size.max(axis=0), 1) ** 2
        error = gain * np.hypot(_MOST_GAIN * spread, 1.01 * self.uncertainty.share)
        return np.asarray(Z_99 * error < WIDEST_BOUND)

    @cached_property
    def _spread(self) -> Floats:
        """The standard error of each log x. Without draws: zero where the file has an x, else infinite."""
        if self.uncertainty:
            return self.uncertainty.spread
        return np.array([0.0 if branch.x_pu else np.inf for branch in self.network.branches])

    def _by_branch(self, by_row: Floats) -> Floats:
        known = self.known_rows
        return np.bincount(self.branch[known], by_row[known], len(self.dc.closed)).astype(float)

    def _resistance(self, injections: Floats, middle: Floats, total: Floats, paired: Flags) -> Floats:
        resistance = self.network.resistances / BASE_MVA
        implied = resistance * middle**2
        if implied[paired].sum() > 0.2 * implied.sum():
            lossy = total[paired].sum() > _LOSSLESS * implied[paired].sum()
        else:
            lossy = injections.sum() > _LOSSLESS * implied.sum()
        return np.asarray(resistance * (lossy and self._with_losses))

    def _completed(self, injections: Floats, middle: Floats, resistance: Floats | float = 0.0) -> Floats:
        """Branches without a row get the model's flow, corrected so that the buses balance."""
        if self._unmetered is None:
            return middle
        dc, unmetered, nodal = self.dc, self._unmetered.closed, self.placement @ injections
        for _ in range(2):
            drawn = nodal - self.ends @ (resistance * middle**2)
            middle = np.where(unmetered, dc.flows(drawn[:, None])[:, 0] + dc.shift_flows, middle)
        mismatch = nodal - self.ends @ (resistance * middle**2) - dc.incidence.T @ middle
        return np.asarray(middle + self._unmetered.flows(mismatch[:, None])[:, 0])

    @cached_property
    def _unmetered(self) -> DcModel | None:
        """The network of the closed branches that have no row."""
        if not (self.dc.closed & (self._metered_ends == 0)).any():
            return None
        metered = (self.dc.branch_ids[branch] for branch in np.flatnonzero(self._metered_ends))
        return DcModel(self.network.with_open(self.network.open_branches.union(metered)))


def half_ends(dc: DcModel) -> sparse.csr_array:
    """The matrix (nodes x branches) that draws half of each branch's loss at each end."""
    places = np.r_[dc.from_node, dc.to_node], np.tile(np.arange(len(dc.closed)), 2)
    return sparse.csr_array((np.full(len(places[0]), 0.5), places), (dc.node_count, len(dc.closed)))


def ptdf_row(dc: DcModel, branch: int) -> Floats:
    """One branch's DC factors for all of the network's buses, up to a constant in each island."""
    laplacian = dc.incidence.T @ sparse.diags_array(dc.susceptance) @ dc.incidence
    grounded = np.zeros(dc.node_count)
    grounded[np.unique(dc.island, return_index=True)[1]] = 1.0
    drive = dc.susceptance[branch] * dc.incidence[[branch]].toarray()[0]
    angles = splu(sparse.csc_array(laplacian + sparse.diags_array(grounded))).solve(drive)
    return np.asarray(angles[dc.nodes(dc.network.buses)])
