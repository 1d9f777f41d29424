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

from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.network import BASE_MVA
from lsdf_stream.model.reconciliation.current_law import Balances
from lsdf_stream.model.reconciliation.readings import filled, level

_THRESHOLD = 4.5  # standard deviations
_REACTANCE_ERROR = 0.12
_SET_ASIDE = 100.0  # times the flows nearby: the standard deviation of an equation that has no say
_INDISTINGUISHABLE = 0.85  # of the largest normalised residual
_MOST_ROUNDS = 6
_MOST_SNAPSHOTS = 15
_PROBES = 48  # random errors that measure each residual's standard deviation, to about 10%


class StateEstimate:
    """The estimate once the equations that do not fit are set aside.

    Attributes:
        flows, angles: each branch's flow, and the angle across it in units of x times MW
            (branches x snapshots).
        angle_errors: the standard deviation of that angle.
        misfit_branches, misfit_meters, misfit_nodes: whose equations were set aside.
    """

    def __init__(self, balances: Balances) -> None:
        self._balances, dc = balances, balances.dc
        branches, self._nodes = len(dc.closed), dc.node_count
        self._times = np.unique(np.linspace(0, balances.readings.count - 1, _MOST_SNAPSHOTS).astype(int))
        self._shifts = BASE_MVA * np.radians([branch.shift_degrees for branch in dc.network.branches])
        self.flows = np.where(balances.metered[:, None], filled(balances.ends[0]), balances.modelled_flows)
        aside = np.zeros(2 * branches + self._nodes, dtype=bool)
        self._solve(aside)  # only to learn how large the unmetered flows are
        for remaining in reversed(range(_MOST_ROUNDS)):
            scores = self._solve(aside)
            if scores.max() < _THRESHOLD:
                break
            aside |= scores > (_INDISTINGUISHABLE * scores.max() if remaining else _THRESHOLD)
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
        network, nodes, touching = dc.network, self._nodes, abs(dc.incidence)
        size, x, r = level(self.flows), np.abs(network.reactances), np.abs(network.resistances)
        at_nodes = touching.T @ size / np.maximum(touching.sum(axis=0), 1) + 0.2 * balances.readings.typical
        nearby, losses = touching @ at_nodes / 2, r * size**2 / BASE_MVA

        # Reactive power turns the angle too, by r Q, and Q is of the order of the flows nearby.
        angle = x * (_REACTANCE_ERROR * size + 0.02 * nearby) + 0.3 * r * nearby
        usual_angle = np.median(x * nearby)
        unknown = np.array(
            [b.x_pu is None or bool(b.shift_degrees or b.degrees_per_tap) for b in network.branches]
        )
        angle = np.where(unknown & dc.closed, np.inf, angle + 0.005 * usual_angle)

        accuracy = max(balances.accuracy / 3, 0.005)
        meter = np.where(balances.unmetered, np.inf, accuracy * (size + 0.2 * nearby) + losses / 4)
        middle = filled(balances.ends[0] - balances.ends[1])[:, self._times] / 2 * dc.closed[:, None]

        area, drawn = balances.area[:nodes], touching.T @ losses / 2
        injections = filled(balances.node_injections)[:nodes, self._times] - drawn[:, None] / 2
        node = accuracy * at_nodes + drawn + balances.node_tolerances[:nodes] / 3
        # Where an area does not balance, a bus that the feed lacks takes the rest, or else any bus may.
        takes_rest = ~balances.balanced[area] & (balances.fed[area] | ~balances.fed_nodes[:nodes])
        node = np.where(takes_rest, np.inf, node)

        shifts = np.repeat(-(self._shifts * dc.closed)[:, None], len(self._times), axis=1)
        idle = np.r_[x * nearby + usual_angle, nearby, at_nodes + balances.misfits[area]]
        return np.vstack([shifts, middle, injections]), np.r_[angle, meter, node], _SET_ASIDE * idle


def _root_mean_square(table: Floats) -> Floats:
    return np.asarray(np.sqrt(np.mean(table**2, axis=1)))
