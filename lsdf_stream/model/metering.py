"""Where a feed's meters sit in a network."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from lsdf_stream.model.arrays import Flags, Floats, positions, scaled
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.loops import loops_of
from lsdf_stream.model.network import BASE_MVA


class Metering:
    """One topology as one feed sees it. The inputs are the feed's injections, then its controls.

    Attributes:
        placement: nodes x inputs. It puts each injection on its node.
        shifts: branches x inputs. What a unit of each control adds to `x m`, in MW times per unit.
        fixed_shifts: the same for the phase shifts that no control moves.
        to_rows: rows x branches. 1 for a from end and -1 for a to end.
        ends: how many of each branch's ends have a meter.
    """

    def __init__(
        self, dc: DcModel, buses: Sequence[str], controls: Sequence[str], rows: Sequence[str]
    ) -> None:
        self.dc, self.buses = dc, len(buses)
        inputs, branches = len(buses) + len(controls), len(dc.closed)
        self.placement = dc.placement(buses)
        self.placement.resize((dc.node_count, inputs))
        self.shifts, self.fixed_shifts = _shifts(dc, len(buses), controls)
        self.branch, self.sign = dc.row_branches(rows)
        self.known_rows = self.branch >= 0
        self.known_inputs = (self.placement.sum(axis=0) + abs(self.shifts).sum(axis=0)) > 0
        known = np.flatnonzero(self.known_rows)
        self.to_rows = sparse.csr_array(
            (self.sign[known], (known, self.branch[known])), (len(rows), branches)
        )
        self.ends = np.bincount(self.branch[known], minlength=branches)
        self.averaging = scaled(self.to_rows.T.tocsr(), rows=1 / np.maximum(self.ends, 1))
        self.half_ends = abs(dc.incidence).T.tocsr() / 2

    @cached_property
    def loops(self) -> sparse.csr_array:
        return loops_of(self.dc)

    @cached_property
    def unfed_nodes(self) -> Flags:
        """Junctions, and loads that have no meter."""
        return np.asarray(self.placement.sum(axis=1) == 0)

    @cached_property
    def unmetered(self) -> DcModel | None:
        """The closed branches that have no meter, as a network of their own.

        Its flows follow from what the meters leave over at each node. An unfed node takes the mismatch.
        """
        dc = self.dc
        susceptance = dc.susceptance * (self.ends == 0)
        return dc.variant(susceptance, self.unfed_nodes) if susceptance.any() else None

    @cached_property
    def observable(self) -> Flags:
        """The branches whose flow the meters give, whatever the reactances and unmetered loads are."""
        if self.unmetered is None:
            return np.ones(len(self.ends), dtype=bool)
        sources = self.unmetered.closed * np.sin(1.0 + np.arange(len(self.ends)))
        unknown = self.unfed_nodes * np.sin(1.0 + np.arange(self.dc.node_count))
        doubt = np.abs(self.unmetered.loop_flows(sources[:, None])) + np.abs(
            self.unmetered.flows(unknown[:, None])
        )
        return np.asarray(doubt[:, 0] < 1e-7)

    def magnitudes(self, inputs: Floats, middle: Floats) -> Floats:
        """The mean square of the readings behind each branch's flow. Its errors are in proportion to that."""
        squares = np.mean(middle**2, axis=1)
        if self.unmetered is None:
            return np.asarray(squares)
        nodal = self.placement @ np.mean(inputs**2, axis=0) + 2 * self.half_ends @ (squares * (self.ends > 0))
        errors = np.sqrt(nodal)[:, None] * np.random.default_rng(0).choice([-1, 1], (len(nodal), 16))
        return np.asarray(
            np.where(self.ends > 0, squares, np.mean(self.unmetered.flows(errors) ** 2, axis=1))
        )

    def branch_flows(self, inputs: Floats, flows: Floats, resistances: Floats | None = None) -> Floats:
        """Each branch's flow at its middle (branches x snapshots), from a block's readings."""
        middle = self.averaging @ flows.T
        loss = 0.0 * middle
        if resistances is not None and (self.ends < 2).any():
            loss = losses(resistances, middle)
            middle -= (self.averaging @ self.known_rows)[:, None] * loss / 2
        if self.unmetered:
            left = self.placement @ inputs.T - self.dc.incidence.T @ middle - self.half_ends @ loss
            middle += self.unmetered.flows(left)
        return np.asarray(middle)


def losses(resistances: Floats, middle: Floats) -> Floats:
    """r m^2 in MW (branches x snapshots). A loss of over half the flow is a wrong reading, and is capped."""
    return np.asarray(middle * np.clip(resistances[:, None] / BASE_MVA * middle, -0.5, 0.5))


def _shifts(dc: DcModel, first: int, controls: Sequence[str]) -> tuple[sparse.csr_array, Floats]:
    network = dc.network
    shifts = sparse.dok_array((len(dc.closed), first + len(controls)))
    for column, control in enumerate(controls, first):
        if control in network.shift_controls:
            branch, degrees = network.shift_controls[control]
            shifts[positions([branch], dc.branch_ids)[0], column] = BASE_MVA * np.radians(degrees)
    fixed = dc.shifts
    if controls:
        at_zero = network.with_controls(dict.fromkeys(controls, 0.0))
        fixed = np.radians([branch.shift_degrees for branch in at_zero.branches])
    return shifts.tocsr(), BASE_MVA * fixed
