"""The physical prior: the DC model with marginal losses, linearised where the grid usually runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.network import BASE_MVA
from lsdf_stream.model.rows import other_ends

_SOLVE_BLOCK = 128  # right-hand sides that stay in cache together
_MOST_MARGINAL_LOSS = 1.0  # beyond it, a reading is wrong or the grid is past its limit


@dataclass(frozen=True, eq=False)
class Tangent(Linear):
    """`imbalances` (islands x buses) is each island's mismatch for a MW at each bus: 1 less marginal loss."""

    imbalances: Floats


class Physics:
    """A network as one feed sees it: the feed's buses in, the feed's rows out."""

    def __init__(self, dc: DcModel, buses: Sequence[str], rows: Sequence[str]) -> None:
        self.dc = dc
        self.node = dc.nodes(buses)
        self.branch, self.sign = dc.row_branches(rows)
        self.known_buses = self.node >= 0
        self.known_rows = self.branch >= 0
        self.placement = dc.placement(buses)
        self._other_end = other_ends(rows)
        self._resistance = dc.network.resistances / BASE_MVA
        self._ends = abs(dc.incidence).T / 2

    def dc_flows(self, injections: Floats) -> Floats:
        """The usual DC PTDF's flows (snapshots x rows): the baseline that we report."""
        flows = self.dc.flows(self.placement @ injections.T).T + self.dc.shift_flows
        flows = np.ascontiguousarray(flows).take(self.branch, axis=1)
        flows *= self.sign
        return flows

    def balanced(self, injections: Floats) -> Floats:
        """A block of injections with the losses taken out evenly, so that no slack bus bears them."""
        size = np.abs(injections) + 1e-9
        return np.asarray(injections - size * (injections.sum(axis=1) / size.sum(axis=1))[:, None])

    def implied_injections(self, flows: Floats) -> tuple[Floats, Floats]:
        """What each bus must inject by Kirchhoff's current law, and the sum of the flows round it.

        NaN where a branch at the bus has no meter, or where another bus shares its node.
        """
        middle = np.where(self.dc.closed, self.measured_midpoints(flows, 1.0), 0.0)
        nodal = self.dc.incidence.T @ middle + self._ends @ (self._resistance * middle**2)
        alone = (self.placement.sum(axis=1) == 1)[self.node] & self.known_buses
        return np.where(alone, nodal[self.node], np.nan), 2 * (self._ends @ np.abs(middle))[self.node]

    def neighbours(self, bus: int) -> Flags:
        dc, node = self.dc, self.node[bus]
        beside = np.r_[dc.to_node[dc.from_node == node], dc.from_node[dc.to_node == node]]
        return np.asarray(np.isin(self.node, beside) & (self.node != node))

    def midpoint_flows(self, injections: Floats, loss_weight: float) -> Floats:
        """Each branch's flow at its middle, with half of its loss drawn at each end."""
        nodal, share = self.placement @ injections, self._mismatch_share(injections)
        flows = np.zeros(len(self._resistance))
        for _ in range(3):
            losses = loss_weight * flows * np.clip(self._resistance * flows, -0.5, 0.5)
            drawn = nodal - self._ends @ losses
            drawn -= share * np.bincount(self.dc.island, drawn)[self.dc.island]
            flows = self.dc.flows(drawn[:, None])[:, 0] + self.dc.shift_flows
        return flows

    def measured_midpoints(self, flows: Floats, loss_weight: float) -> Floats:
        """The same from one snapshot's rows. NaN for a branch that has none."""
        branch, sign, flows = self.branch[self.known_rows], self.sign[self.known_rows], flows[self.known_rows]
        middle = sign * (flows - loss_weight * self._resistance[branch] * flows**2 / 2)
        ends = np.bincount(branch, minlength=len(self._resistance))
        return np.bincount(branch, middle, len(ends)) / np.where(ends, ends, np.nan)

    def loss_weight(self, injections: Floats, flows: Floats) -> float:
        """The feed's losses over those that the resistances imply: 0 on a DC feed, near 1 on a real one."""
        implied = self._resistance * self.midpoint_flows(injections, 1.0) ** 2
        measured = flows + flows[self._other_end]
        paired = (self._other_end >= 0) & (self.sign > 0) & np.isfinite(measured)
        expected = implied[self.branch[paired]]
        if expected.sum() > 0.2 * implied.sum() > 0:
            # Iron losses and bad meters spoil single branches, so none may count for too much.
            lossy = np.abs(expected)
            weight = np.clip(measured[paired], -2 * lossy, 4 * lossy).sum() / lossy.sum()
        elif implied.sum() > 0:
            weight = injections.sum() / implied.sum()
        else:
            return 0.0
        return float(weight) if -0.5 < weight < 1.5 else 1.0

    def prior(self, injections: Floats, loss_weight: float) -> Tangent:
        """The tangent at these injections. There is no slack bus: all share a mismatch by their size."""
        middle = self.midpoint_flows(injections, loss_weight)
        marginal = 2 * loss_weight * self._resistance * middle
        marginal = np.clip(marginal, -_MOST_MARGINAL_LOSS, _MOST_MARGINAL_LOSS)
        factors, imbalances = self._midpoint_factors(marginal, self._mismatch_share(injections))
        factors *= ((self.sign + marginal[self.branch] / 2) * self.known_rows)[:, None]
        flows = (self.sign + marginal[self.branch] / 4) * self.known_rows * middle[self.branch]
        return Tangent(factors, flows - factors @ injections, imbalances)

    def _midpoint_factors(self, marginal: Floats, share: Floats) -> tuple[Floats, Floats]:
        dc = self.dc
        # Each island's reference angle is zero, so its column is free to hold the island's mismatch.
        _, reference = np.unique(dc.island, return_index=True)
        free = np.ones(dc.node_count)
        free[reference] = 0
        to_flows = sparse.diags_array(dc.susceptance) @ dc.incidence @ sparse.diags_array(free)
        balance = (dc.incidence.T + self._ends @ sparse.diags_array(marginal)) @ to_flows
        balance += sparse.csr_array(
            (share, (np.arange(dc.node_count), reference[dc.island])), shape=balance.shape
        )
        adjoint = splu(sparse.csc_array(balance.T))
        wanted, row_of = np.unique(self.branch, return_inverse=True)
        by_branch = np.empty((len(wanted), len(self.node)))
        for start in range(0, len(wanted), _SOLVE_BLOCK):
            block = slice(start, start + _SOLVE_BLOCK)
            solved = adjoint.solve(to_flows[wanted[block]].toarray().T).T
            np.multiply(solved[:, self.node], self.known_buses, out=by_branch[block])
        meshed = reference[np.bincount(dc.island) > 1]
        mismatch = adjoint.solve(np.equal.outer(np.arange(dc.node_count), meshed).astype(float)).T
        return by_branch[row_of], mismatch[:, self.node] * self.known_buses

    def _mismatch_share(self, injections: Floats) -> Floats:
        size = self.placement @ np.abs(injections) + 1e-9
        return np.asarray(size / np.bincount(self.dc.island, size)[self.dc.island])
