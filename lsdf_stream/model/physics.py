"""The DC power flow with losses, and its tangent at an operating point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lsdf_stream.model.arrays import Floats, factorised, scaled
from lsdf_stream.model.metering import Metering, losses
from lsdf_stream.model.network import BASE_MVA

_SOLVE_BLOCK = 128  # right-hand sides that stay in cache together
_MOST_MARGINAL_LOSS = 1.0  # beyond it, a reading is wrong or the grid is past its limit


@dataclass(frozen=True, eq=False)
class Linearisation:
    """All that a tangent is made from. There is no slack bus: an island's mismatch is spread.

    Attributes:
        marginal: each branch's loss for one more MW through it.
        node_shares: the part of the mismatch that each node takes as an error of its meter.
        branch_shares: the part that each branch takes as loss beyond the tangent's.
    """

    reactances: Floats
    marginal: Floats
    node_shares: Floats
    branch_shares: Floats


class Physics:
    """A network with these impedances: a feed's inputs in, its rows out. Each end draws half of a loss."""

    def __init__(self, metering: Metering, resistances: Floats, reactances: Floats) -> None:
        self.metering, self.resistances, self.reactances = metering, resistances, reactances
        given = metering.dc
        self.dc = (
            given if reactances is given.network.reactances else given.variant(given.closed / reactances)
        )

    def dc_flows(self, inputs: Floats) -> Floats:
        """The flows of the usual lossless PTDF (snapshots x rows): the baseline that we report."""
        return np.asarray(
            (self.metering.to_rows @ self._middle(self.metering.placement @ inputs.T, inputs)).T
        )

    def residuals(self, inputs: Floats, flows: Floats) -> Floats:
        """The measured flows less the model's (snapshots x rows), with the losses of the measured flows."""
        metering = self.metering
        loss = losses(self.resistances, metering.branch_flows(inputs, flows, self.resistances))
        drawn = metering.placement @ inputs.T - metering.half_ends @ loss
        shares = self._noise_shares(inputs)
        drawn -= shares[:, None] * (self.dc.members @ drawn)[self.dc.island]
        modelled = metering.to_rows @ self._middle(drawn, inputs) + abs(metering.to_rows) @ loss / 2
        return np.asarray(flows - modelled.T)

    def linearise(self, middle: Floats, swings: Floats, inputs: Floats, noise: float) -> Linearisation:
        """At the branch flows `middle`, from which the inputs will stray by such `swings` (cases x inputs).

        A mismatch is then part curvature of the losses, and part `noise` of the injections, in MW^2.
        """
        dc = self.dc
        marginal = 2 * self.resistances / BASE_MVA * middle * dc.closed
        moved = dc.flows(self.metering.placement @ swings.T)
        curvature = np.abs(losses(self.resistances, moved))
        island = dc.island[dc.from_node]
        totals = dc.members[:, dc.from_node] @ curvature
        part = totals.var(axis=1) / (totals.var(axis=1) + noise + 1e-18)
        branch_shares = curvature.mean(axis=1) * (part / (totals.mean(axis=1) + 1e-300))[island]
        return Linearisation(
            self.reactances,
            np.clip(marginal, -_MOST_MARGINAL_LOSS, _MOST_MARGINAL_LOSS),
            self._noise_shares(inputs) * (1 - part[dc.island]),
            branch_shares,
        )

    def _middle(self, nodal: Floats, inputs: Floats) -> Floats:
        metering, dc = self.metering, self.dc
        if not metering.shifts.nnz and not metering.fixed_shifts.any():
            return dc.flows(nodal)
        shifts = metering.fixed_shifts[:, None] + (metering.shifts @ inputs.T if metering.shifts.nnz else 0)
        driven = -dc.susceptance[:, None] * shifts
        return np.asarray(driven + dc.flows(nodal - dc.incidence.T @ driven))

    def _noise_shares(self, inputs: Floats) -> Floats:
        """A meter's error grows with its reading."""
        size = self.metering.placement @ np.mean(inputs**2, axis=0) + 1e-9
        return np.asarray(size / (self.dc.members @ size)[self.dc.island])


class Tangent:
    """The factors of a linearisation, kept as sparse LU factors until somebody asks for the matrix.

    With the angles t and each island's mismatch u as unknowns, the nodes balance where
    `C' m + |C|' (marginal m + branch_shares u) / 2 + node_shares u = p`, and `m = (C t - shifts) / x`.
    """

    def __init__(self, metering: Metering, point: Linearisation) -> None:
        dc, susceptance = metering.dc, metering.dc.closed / point.reactances
        # Each island's reference angle is zero, so its column is free to hold the island's mismatch.
        _, reference = np.unique(dc.island, return_index=True)
        self._meshed = reference[np.bincount(dc.island) > 1]
        free = np.ones(dc.node_count)
        free[reference] = 0
        to_flows = scaled(dc.incidence, susceptance, free)
        mismatch = sparse.csr_array(
            (np.ones(dc.node_count), reference[dc.island], np.arange(dc.node_count + 1)), (dc.node_count,) * 2
        )
        extra_loss = scaled(mismatch[dc.from_node], rows=point.branch_shares)
        leaving = dc.incidence.T + scaled(metering.half_ends, columns=point.marginal)
        balance = leaving @ to_flows + metering.half_ends @ extra_loss + scaled(mismatch, point.node_shares)
        half_rows = abs(metering.to_rows) / 2
        arriving = metering.to_rows + scaled(half_rows, columns=point.marginal)
        driven = scaled(metering.shifts, rows=-susceptance)
        self._balance = factorised(balance)
        self._sources = (metering.placement - leaving @ driven).tocsr()
        self._to_rows = arriving @ to_flows + half_rows @ extra_loss
        self._direct = (arriving @ driven).tocoo()

    def __call__(self, inputs: Floats) -> Floats:
        """The change in flows (snapshots x rows) for a change in inputs (snapshots x inputs)."""
        flows = self._to_rows @ self._balance.solve(self._sources @ inputs.T)
        return np.asarray(flows + self._direct @ inputs.T if self._direct.nnz else flows).T

    def factors(self) -> Floats:
        """Rows x inputs."""
        factors = np.empty(self._direct.shape)
        for start in range(0, factors.shape[1], _SOLVE_BLOCK):
            block = slice(start, start + _SOLVE_BLOCK)
            factors[:, block] = self._to_rows @ self._balance.solve(self._sources[:, block].toarray())
        factors[self._direct.coords] += self._direct.data
        return factors

    @cached_property
    def imbalances(self) -> Floats:
        """Each island's mismatch for a unit of each input (islands x inputs): 1 less the marginal loss."""
        wanted = np.equal.outer(np.arange(self._balance.shape[0]), self._meshed).astype(float)
        return np.asarray(self._sources.T @ self._balance.solve(wanted, trans="T")).T
