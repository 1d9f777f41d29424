"""Kirchhoff's voltage law, for the branches whose place the bus balances cannot confirm.

This is a DC state estimation by weighted least squares. Its unknowns are each node's angle and each
branch's flow, and its equations are, with their standard deviations:

    x flow = angle_from - angle_to - shift      the file's reactances are some 10% off
    flow = reading                              the meters' accuracy
    flows that leave a node = its injection     that, and the losses

The equation with the largest normalised residual is set aside, until none stands out.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lsdf_stream.model.arrays import Flags, Floats, median
from lsdf_stream.model.network import BASE_MVA
from lsdf_stream.model.reconciliation.current_law import Balances
from lsdf_stream.model.reconciliation.readings import filled, level

_THRESHOLD = 5.0  # standard deviations
_REACTANCE_ERROR = 0.12
_SET_ASIDE = 100.0  # times the flows nearby: the standard deviation of an equation that has no say
_INDISTINGUISHABLE = 0.85  # of the largest normalised residual
_MOST_ROUNDS = 6
_MOST_SNAPSHOTS = 15
_PROBES = 48  # random errors that measure each residual's standard deviation, to about 10%


class StateEstimate:
    """The estimate once the equations that do not fit are set aside.

    Attributes:
        times: the snapshots that were estimated.
        flows, angles: each branch's flow, and the angle across it in units of x times MW
            (branches x snapshots).
        angle_errors: the standard deviation of that angle.
        misfit_branches, misfit_meters, misfit_nodes: whose equations were set aside.
    """

    def __init__(self, balances: Balances, doubted: Flags) -> None:
        """The angle equations of the `doubted` branches are set aside from the start."""
        self._balances, dc = balances, balances.dc
        branches, self._nodes = len(dc.closed), dc.node_count
        gaps = np.isnan(balances.node_residuals).sum(axis=0)
        # The most complete snapshots, and of equally complete ones, some from all over the table.
        self.times = np.lexsort((np.arange(len(gaps)) % 4, gaps))[:_MOST_SNAPSHOTS]
        self._shifts = BASE_MVA * np.radians([branch.shift_degrees for branch in dc.network.branches])
        self.flows = np.where(balances.metered[:, None], filled(balances.ends[0]), balances.modelled_flows)
        aside = np.r_[doubted, np.zeros(branches + self._nodes, dtype=bool)]
        self._solve(aside)  # only to learn how large the unmetered flows are
        for remaining in reversed(range(_MOST_ROUNDS)):
            scores = self._solve(aside)
            if scores.max() < _THRESHOLD:
                break
            aside |= scores > (_INDISTINGUISHABLE * scores.max() if remaining else _THRESHOLD)
        aside[:branches] &= ~doubted
        self.misfit_branches, self.misfit_meters, self.misfit_nodes = np.split(
            aside, [branches, 2 * branches]
        )

    @cached_property
    def _equations(self) -> sparse.csr_array:
        """Rows: the three kinds of equation. Columns: flows, then all angles but one in each island."""
        dc = self._balances.dc
        free = np.ones(self._nodes, dtype=bool)
        free[np.unique(dc.island, return_index=True)[1]] = False
        self._across = sparse.csr_array(sparse.diags_array(dc.closed * 1.0) @ dc.incidence[:, free])
        blocks = [
            [sparse.diags_array(dc.network.reactances), -self._across],
            [sparse.eye_array(len(dc.closed)), None],
            [dc.incidence.T, None],
        ]
        return sparse.block_array(blocks, format="csr")

    def _solve(self, aside: Flags) -> Floats:
        """Estimate the state, and return each equation's usual normalised residual."""
        values, deviations, idle = self._observations()
        deviations = np.where(aside, idle, np.minimum(deviations, idle))
        weighted = sparse.diags_array(1 / deviations) @ self._equations
        probes = np.random.default_rng(0).standard_normal((len(values), _PROBES))
        targets = np.hstack([values / deviations[:, None], probes])
        gain = (weighted.T @ weighted).tocsc()
        solver = splu(gain, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        states = solver.solve(weighted.T @ targets)
        residuals, spread = np.hsplit(targets - weighted @ states, [-_PROBES])
        flows, angles = np.vsplit(states, [len(self._shifts)])
        angles, errors = np.hsplit(self._across @ angles, [-_PROBES])
        self.flows, self.angles = flows[:, :-_PROBES], angles - self._shifts[:, None]
        self.angle_errors = _root_mean_square(errors)
        # An equation that no other can check has no residual, and nothing to divide it by.
        return np.asarray(level(residuals) / np.maximum(_root_mean_square(spread), 0.01) * ~aside)

    def _observations(self) -> tuple[Floats, Floats, Floats]:
        """Each equation's right side, its standard deviation, and the deviation that leaves it no say."""
        balances, dc = self._balances, self._balances.dc
        size, touching = level(self.flows), abs(dc.incidence)
        at_nodes = touching.T @ size / np.maximum(touching.sum(axis=0), 1) + 0.2 * balances.readings.typical
        nearby = touching @ at_nodes / 2
        losses = dc.network.resistances * (size**2 + nearby**2 / 4) / BASE_MVA * dc.closed
        accuracy = max(balances.accuracy / 3, 0.005)
        meters = accuracy * (size + nearby) + np.abs(losses) / 2
        meters += balances.readings.resolution / 3 + balances.noise
        meters[balances.unmetered] = np.inf
        parts = (
            self._angle_law(size, nearby),
            (filled(balances.ends[0] - balances.ends[1]) / 2 * dc.closed[:, None], meters, nearby),
            self._node_law(at_nodes, losses),
        )
        values, deviations, scales = (np.concatenate(each) for each in zip(*parts, strict=True))
        return values[:, self.times], deviations, _SET_ASIDE * scales

    def _angle_law(self, size: Floats, nearby: Floats) -> tuple[Floats, Floats, Floats]:
        dc = self._balances.dc
        x, r = np.abs(dc.network.reactances), np.abs(dc.network.resistances)
        usual_angle = np.median(x * nearby)
        # The sine bends at large angles. Reactive power, of the order of the flows nearby, adds r Q.
        error = _REACTANCE_ERROR + (x * size / BASE_MVA) ** 2
        deviations = x * (error * size + 0.02 * nearby) + 0.3 * r * nearby + 0.005 * usual_angle
        # A phase shifter may have moved since the file was saved.
        unknown = [b.x_pu is None or bool(b.shift_degrees or b.degrees_per_tap) for b in dc.network.branches]
        shifts = np.outer(-self._shifts * dc.closed, np.ones(self._balances.readings.count))
        return shifts, np.where(dc.closed & unknown, np.inf, deviations), x * nearby + usual_angle

    def _node_law(self, sizes: Floats, losses: Floats) -> tuple[Floats, Floats, Floats]:
        balances, nodes = self._balances, slice(self._nodes)
        area, halves = balances.area[nodes], abs(balances.dc.incidence).T / 2
        # An area's residual shows how much of the implied losses its unmetered branches really have.
        implied = halves @ (losses * balances.unmetered)
        total = np.bincount(area, implied, len(balances.misfits))
        shown = np.clip(median(balances.residuals.T) / np.where(total, total, 1), 0, 1.5)
        drawn = (implied * np.where(balances.balanced, shown, 1)[area])[:, None]
        injections = filled(balances.node_injections[nodes] - halves @ balances.ends.sum(axis=0)) - drawn

        deviations = 0.005 * sizes + halves @ np.abs(losses) + balances.node_tolerances[nodes] / 3
        unfed = ~balances.fed_nodes[nodes]
        deviations += unfed * 2 * balances.tolerances[area]
        # Where an area does not balance, a bus that the feed lacks takes the rest, or else any bus may.
        takes_rest = ~balances.balanced[area] & (balances.fed[area] | unfed)
        return injections, np.where(takes_rest, np.inf, deviations), sizes + balances.misfits[area]


def _root_mean_square(table: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(table**2, axis=1)))
