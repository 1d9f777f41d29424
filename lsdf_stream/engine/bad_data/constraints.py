"""The measurement model: linear constraints `G z` that a sound snapshot z keeps at their usual values.

| Constraint | Depends on the topology | Needs |
|---|---|---|
| the two ends of a branch add up to its loss | no | both ends |
| the flows that leave a bus add up to its injection | no | endpoints |
| `sum(x m)` round a loop is zero | yes | endpoints |
| all injections add up to the losses | no | |
| a flow is what a regression on the injections predicts | yes | |

The last two stand in for buses and loops where there is no network.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from zlib import crc32

import numpy as np
from scipy import sparse

from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.model.arrays import Flags, Floats, Indices, scaled
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.metering import Metering
from lsdf_stream.model.network import BASE_MVA
from lsdf_stream.model.physics import Physics
from lsdf_stream.model.support import Support

# Standard errors of a constraint, for each MW by which one of its terms moves.
_LOSSES = 0.02  # the losses that it leaves out
_VOLTAGES = 0.03  # what the DC model leaves out
_VOLTAGE_STEP = 0.008  # per unit across a branch, which drives active power round a loop by r/x
_UNSEEN = 0.25  # a regression, for injections that it has not seen
_UNSEEN_CONTROL = 1e4  # MW for a unit of a control that has never moved: its unit is unknown


@dataclass(frozen=True, eq=False)
class Constraints:
    """
    Attributes:
        matrix: G (constraints x meters). Every residual is in MW.
        independent: how many of the first constraints hold in every topology.
        doubt: the variance of each entry of G.
        lossy: the constraints that leave out some losses.
        voltage_steps: the standard deviation, in MW, of what a new voltage schedule does to each.
        branches, averaging: the ids of the branches that can be seen to switch, and their flows by meter.
        steps: how each outage shows in the residuals (constraints x branches). In a loop, it is an angle.
    """

    layout: Layout
    matrix: sparse.csr_array
    independent: int
    doubt: sparse.csr_array
    lossy: Flags
    voltage_steps: Floats
    branches: tuple[str, ...]
    averaging: sparse.csr_array
    steps: sparse.csr_array

    @cached_property
    def squares(self) -> sparse.csr_array:
        return self.matrix.power(2)

    @cached_property
    def keys(self) -> Floats:
        """A number for each constraint that stays the same while it has the same meters."""
        return np.asarray(self.matrix.astype(bool) @ _meter_keys(self.layout) + self.dependent / 2)

    @cached_property
    def dependent(self) -> Flags:
        return np.arange(self.matrix.shape[0]) >= self.independent

    @property
    def worth(self) -> Floats | float:
        """What each constraint counts for in an estimate, where a whole one has errors of its own."""
        return 1.0

    @property
    def is_young(self) -> bool:
        """Whether it has seen too few snapshots to tell the injections apart."""
        return False

    @cached_property
    def metered(self) -> Flags:
        return np.asarray(np.diff(self.averaging.indptr) > 0)

    def residuals(self, deviations: Floats) -> Floats:
        """Snapshots x constraints, for readings less their usual values (snapshots x meters)."""
        return np.asarray(self.matrix @ deviations.T).T

    def model_variance(self, deviations: Floats, variance: Floats) -> Floats:
        """What the model's own errors add to the usual `variance` of the residuals."""
        return np.asarray(self.doubt @ deviations.T**2).T

    def columns(self, meters: Indices) -> sparse.csc_array:
        """How an error in each of these meters shows in the residuals."""
        return self._by_column[:, meters]

    def project(self, weighted: Floats) -> Floats:
        """G' times a vector over the constraints."""
        return np.asarray(weighted @ self.matrix)

    def information(self, weights: Floats) -> Floats:
        """The diagonal of G' W G: one over the variance with which each meter's error can be estimated."""
        return np.asarray(weights @ self.squares)

    def touched(self, missing: Flags) -> Flags:
        """Snapshots x constraints: those whose noise does not show, since these meters were estimated."""
        return np.asarray(self.squares @ missing.T.astype(np.float32) > 0).T

    def meters_in(self, constraints: Flags) -> Flags:
        return np.asarray(constraints @ self.squares > 0)

    def branch_flows(self, readings: Floats) -> Floats:
        """Snapshots x branches."""
        return np.asarray(self.averaging @ readings.T).T

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()


@dataclass(frozen=True, eq=False)
class Kirchhoff(Constraints):
    """`nodal` says how an unmetered MW at each node shows in the residuals (constraints x nodes)."""

    physics: Physics
    nodal: sparse.csc_array

    def branch_flows(self, readings: Floats) -> Floats:
        return self.physics.metering.branch_flows(*self.layout.split(readings)).T

    @cached_property
    def witnesses(self) -> Indices:
        """Pairs x 2: the balance in which each of a branch's two meters takes part, or -1."""
        pairs = _pairs(self.layout)
        balances = self.matrix[pairs.shape[0] : self.independent].tocoo()
        of_meter = np.full(pairs.shape[1], -1)
        of_meter[balances.col] = balances.row + pairs.shape[0]
        return np.asarray(of_meter[pairs.indices].reshape(-1, 2))


@dataclass(frozen=True, eq=False)
class Regression(Constraints):
    """The last constraints are the flows less `factors @ inputs`. G holds only their sparse part."""

    factors: Floats | None
    support: Support | None

    @property
    def is_young(self) -> bool:
        return self.support is None or self.support.weight < self.layout.inputs

    @property
    def worth(self) -> Floats:
        """What a regression has not learned shows in many flows at once."""
        return np.where(self.dependent, 1 / len(self.layout.rows), 1.0)

    def residuals(self, deviations: Floats) -> Floats:
        residuals = np.ascontiguousarray(super().residuals(deviations))
        if self.factors is not None:
            residuals[:, self.independent :] -= deviations[:, : self.layout.inputs] @ self.factors.T
        return residuals

    def model_variance(self, deviations: Floats, variance: Floats) -> Floats:
        added = super().model_variance(deviations, variance)
        if self.support:
            leverage, unseen = self.support.novelty(deviations[:, : self.layout.inputs])
            unseen *= np.where(self.layout.is_control[: self.layout.inputs], _UNSEEN_CONTROL, _UNSEEN)
            rows = slice(self.independent, None)
            added[:, rows] += np.outer(leverage, variance[rows]) + np.sum(unseen**2, axis=1, keepdims=True)
        return added

    def columns(self, meters: Indices) -> sparse.csc_array:
        columns, inputs = super().columns(meters), np.flatnonzero(meters < self.layout.inputs)
        if self.factors is None or not len(inputs):
            return columns
        counts = np.bincount(inputs, minlength=len(meters)) * len(self.factors)
        rows = np.tile(np.flatnonzero(self.dependent), len(inputs))
        dense = self.factors.T[meters[inputs]].ravel(), rows, np.r_[0, np.cumsum(counts)]
        return columns - sparse.csc_array(dense, shape=columns.shape)

    def touched(self, missing: Flags) -> Flags:
        """Some flow is nearly always missing, and its other end serves the grid's balance as well."""
        touched = super().touched(missing)
        touched[:, self.independent - 1] = missing[:, : self.layout.inputs].any(axis=1)
        return touched

    def meters_in(self, constraints: Flags) -> Flags:
        inputs = np.arange(len(self.layout.meters)) < self.layout.inputs
        return np.asarray(super().meters_in(constraints) | inputs & constraints[self.independent :].any())

    def project(self, weighted: Floats) -> Floats:
        projected = super().project(weighted)
        if self.factors is not None:
            projected[: self.layout.inputs] -= weighted[self.independent :] @ self.factors
        return projected

    def information(self, weights: Floats) -> Floats:
        information = super().information(weights)
        if self.factors is not None:
            dense = np.einsum("r,rn,rn->n", weights[self.independent :], self.factors, self.factors)
            information[: self.layout.inputs] += dense
        return information


def by_regression(layout: Layout, factors: Floats | None, support: Support | None) -> Regression:
    """With no `factors` yet, each flow is expected to stay near its usual value."""
    paired = layout.other_end >= 0
    total = sparse.csr_array((np.arange(len(paired)) < len(layout.buses))[None] - 1.0 * paired)
    flows = sparse.eye_array(len(layout.rows), len(paired), k=layout.inputs)
    pairs = _pairs(layout)
    matrix = sparse.vstack([pairs, total, flows], format="csr")
    steps = sparse.vstack(
        [sparse.csr_array((pairs.shape[0] + 1, len(layout.branches))), flows @ layout.averaging.T],
        format="csr",
    )
    lossy = np.r_[np.ones(pairs.shape[0]), not paired[layout.inputs :].all(), np.zeros(len(layout.rows))]
    doubt = scaled(matrix, rows=_LOSSES * lossy).power(2)
    return Regression(
        layout,
        matrix,
        pairs.shape[0] + 1,
        doubt,
        lossy > 0,
        0 * lossy,
        layout.branches,
        layout.averaging,
        steps,
        factors,
        support,
    )


def by_kirchhoff(layout: Layout, physics: Physics, x_error: Floats, disputes: Disputes) -> Kirchhoff:
    """Buses that unmetered branches join are balanced as one, and those branches' flows are worked out."""
    metering, pairs = physics.metering, _pairs(layout)
    left_over = sparse.hstack([metering.placement, -_leaving(metering)], format="csr")
    areas = (
        metering.unmetered.members
        if metering.unmetered
        else sparse.eye_array(left_over.shape[0], format="csr")
    )
    areas = areas[(areas @ left_over).count_nonzero(axis=1) > 0]
    # Where the feed contradicts the network, a residual says nothing of meters or of switching.
    disputed = np.isin(np.arange(areas.shape[1]), metering.dc.nodes(disputes.buses))
    areas = areas[areas @ disputed == 0]
    balances = areas @ left_over
    lossy = areas @ (metering.half_ends @ (metering.ends < 2)) > 0

    loops = metering.loops[abs(metering.loops) @ metering.ends > 0]
    loops = loops[abs(loops) @ np.isin(metering.dc.branch_ids, disputes.branches) == 0]
    steps = scaled(loops, rows=1 / (abs(loops) @ np.abs(physics.reactances)))
    drops = scaled(steps, columns=physics.reactances)
    averaging = sparse.hstack([sparse.csr_array(metering.shifts.shape), metering.averaging], format="csr")
    shifts = sparse.hstack([metering.shifts, sparse.csr_array(metering.averaging.shape)], format="csr")
    by_node = _through_unmetered(metering, drops)
    laws = drops @ averaging + steps @ shifts + by_node @ left_over
    laws.data[np.abs(laws.data) < 1e-9] = 0
    laws.eliminate_zeros()
    worst = np.sqrt(drops.power(2) @ (x_error**2 + _VOLTAGES**2) / (drops.power(2) @ np.ones(len(x_error))))

    matrix = sparse.vstack([pairs, balances, laws], format="csr")
    lossy = np.r_[np.ones(pairs.shape[0]), lossy, np.zeros(len(worst))] > 0
    doubt = scaled(matrix, rows=_LOSSES * lossy + np.r_[np.zeros(len(lossy) - len(worst)), worst]).power(2)
    independent = pairs.shape[0] + balances.shape[0]
    steps = sparse.vstack([sparse.csr_array((independent, steps.shape[1])), steps], format="csr")
    ratios = np.minimum(np.abs(physics.resistances / physics.reactances), 1)
    voltage_steps = _VOLTAGE_STEP * BASE_MVA * np.sqrt(steps.power(2) @ ratios**2)
    nodal = sparse.vstack([sparse.csr_array((pairs.shape[0], areas.shape[1])), areas, by_node], format="csc")
    return Kirchhoff(
        layout,
        matrix,
        independent,
        doubt,
        lossy,
        voltage_steps,
        metering.dc.branch_ids,
        averaging,
        steps,
        physics,
        nodal,
    )


def _pairs(layout: Layout) -> sparse.csr_array:
    first = np.flatnonzero(layout.other_end > np.arange(len(layout.meters)))
    ends = np.c_[first, layout.other_end[first]].ravel()
    starts = 2 * np.arange(len(first) + 1)
    return sparse.csr_array((np.ones(len(ends)), ends, starts), (len(first), len(layout.meters)))


def _leaving(metering: Metering) -> sparse.csr_array:
    """Nodes x rows: the flows that leave each node. A lone meter speaks for its far end too."""
    dc, rows = metering.dc, np.flatnonzero(metering.known_rows)
    branch, from_end = metering.branch[rows], metering.sign[rows] > 0
    near = np.where(from_end, dc.from_node[branch], dc.to_node[branch])
    lone = metering.ends[branch] == 1
    far = (dc.from_node[branch] + dc.to_node[branch] - near)[lone]
    entries = np.repeat([1.0, -1.0], [len(near), len(far)]), (np.r_[near, far], np.r_[rows, rows[lone]])
    return sparse.csr_array(entries, (dc.node_count, len(metering.branch)))


def _through_unmetered(metering: Metering, drops: sparse.csr_array) -> sparse.csr_array:
    """Loops x nodes: what a MW that the meters leave over adds to each loop, on its unmetered branches."""
    if metering.unmetered is None or not drops.shape[0]:
        return sparse.csr_array((drops.shape[0], metering.dc.node_count))
    parts = (drops[start : start + 128].toarray().T for start in range(0, drops.shape[0], 128))
    solved = (metering.unmetered.sensitivities(part).T.round(9) for part in parts)
    return sparse.vstack([sparse.csr_array(part) for part in solved], format="csr")


@lru_cache(maxsize=64)
def _meter_keys(layout: Layout) -> Floats:
    # Squared, since checksums of similar names can add up alike.
    return np.array(
        [crc32(name.encode(errors="replace")) ** 2 % (2**31 - 1) for name in layout.meters], float
    )
