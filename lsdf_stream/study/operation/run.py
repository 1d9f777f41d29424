"""The true snapshots of an operation, from AC power flows.

>>> run = operate("case14", days=1)
>>> run.truth.flows.shape, run.switchings[0].closed
((288, 40), ())
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count as count_from
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.ac_case import AcCase, Complexes
from lsdf_stream.model.arrays import Floats, Indices, positions
from lsdf_stream.model.network import Network
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.operation.dispatch import SHIFTER_HOURS, VOLTAGE_HOURS, Dispatch
from lsdf_stream.study.operation.outages import Outage, OutagePlan, switching_at
from lsdf_stream.study.operation.recipe import Operation
from lsdf_stream.study.power_flow import PowerFlow, Solution, Switching
from lsdf_stream.study.simulation import all_rows

_BLOCK = 288
_EASED_LOAD = (0.97, 0.94, 0.9, 0.85, 0.8, 0.7)  # tried in turn where a power flow has no solution


class Switched(NamedTuple):
    """A change of topology, first seen in snapshot `at`.

    `mw` is what the switched branches carry when closed. Where a bus is split or merged, it is the
    largest change of any flow.
    """

    at: int
    opened: tuple[str, ...]
    closed: tuple[str, ...]
    mw: float
    split: tuple[str, ...] = ()
    merged: tuple[str, ...] = ()

    @property
    def changes(self) -> list[tuple[str, str]]:
        """Pairs such as `("opened", "line_3")`."""
        return [
            (kind, name) for kind in ("opened", "closed", "split", "merged") for name in getattr(self, kind)
        ]


@dataclass(frozen=True, eq=False)
class OperatedGrid:
    """A case under an operation's dispatch and outages. It can solve any snapshot."""

    case: AcCase
    operation: Operation
    outages: list[Outage]

    @cached_property
    def dispatch(self) -> Dispatch:
        return Dispatch(self.case, self.operation)

    @cached_property
    def buses(self) -> tuple[str, ...]:
        """The buses that a feed carries."""
        wired = set(self.case.network.buses) - set(self.case.network.internal_buses)
        return tuple(bus for bus in self.case.buses if bus in wired)

    @cached_property
    def rows(self) -> tuple[str, ...]:
        return all_rows(self.case.network)

    def switching(self, at: int) -> Switching:
        return switching_at(self.case, self.outages, at)

    def schedule(self, snapshots: Indices) -> Complexes:
        return self.dispatch.schedule(self.operation.hours(snapshots))

    def power_flow(
        self, at: int, switching: Switching | None = None, case: AcCase | None = None
    ) -> PowerFlow:
        """With this snapshot's set points and phase shifts, and its switching unless another is given."""
        hours = self.operation.hours(np.array([at]))
        shifts = zip(self.dispatch.shifters, self.dispatch.angles(hours)[0].tolist(), strict=True)
        return PowerFlow(
            replace(case or self.case, setpoint=self.dispatch.setpoints(hours)[0]),
            replace(switching or self.switching(at), shifts=frozenset(shifts)),
        )

    def snapshots(self, first: int, last: int) -> tuple[Snapshots, int]:
        """The true snapshots, and how many of them had a solution only with less load."""
        numbers = np.arange(first, last)
        periods = self.operation.hours(numbers) // (
            SHIFTER_HOURS if self.dispatch.shifters else VOLTAGE_HOURS
        )
        edges = {at for outage in self.outages for at in (outage.start, outage.end) if first < at < last}
        edges.update(numbers[1:][np.diff(periods) > 0].tolist())
        pieces = [self._solve(start, end) for start, end in pairwise([first, *sorted(edges), last])]
        injections = np.vstack([solution.injections for solution, _ in pieces])
        flows = np.vstack([solution.flows for solution, _ in pieces])
        truth = Snapshots(self.operation.times(numbers), self.buses, self.fed(injections), self.rows, flows)
        return truth, sum(eased for _, eased in pieces)

    def fed(self, by_bus: Floats) -> Floats:
        """The columns of the case's buses that a feed carries."""
        return by_bus.take(positions(self.buses, self.case.buses), axis=-1)

    def with_extras(self, block: Snapshots, extras: Collection[str], first: int = 0) -> Snapshots:
        """The block that starts at snapshot `first`, with status flags or controls.

        `closed` adds the flags. `angles` adds each phase shifter's degrees under its branch's id,
        `voltages` each set point in per unit as `v_BUS`, and `reactive` the other buses' Mvar as `q_BUS`.
        """
        numbers = np.arange(first, first + len(block))
        hours, case = self.operation.hours(numbers), self.case
        if "closed" in extras:
            branches = tuple(branch.id for branch in case.network.branches)
            closed = np.tile([float(branch.closed) for branch in case.network.branches], (len(block), 1))
            for outage in (outage for outage in self.outages if outage.bus is None):
                during = (outage.start <= numbers) & (numbers < outage.end)
                closed[np.ix_(during, positions(outage.branches, branches))] = 0
            block = replace(block, switches=branches, closed=closed)
        controls: dict[str, Floats] = {}
        held = ~np.isnan(case.setpoint)
        if "angles" in extras:
            controls.update(zip(self.dispatch.shifters, self.dispatch.angles(hours).T, strict=True))
        if "voltages" in extras:
            voltages = self.dispatch.setpoints(hours)
            controls |= {f"v_{case.buses[k]}": voltages[:, k] for k in np.flatnonzero(held)}
        if "reactive" in extras:
            mvar, moving = self.schedule(numbers).imag, (case.load.imag != 0) | (case.generation.imag != 0)
            controls |= {f"q_{case.buses[k]}": mvar[:, k] for k in np.flatnonzero(moving & ~held)}
        if controls:
            values = np.column_stack(list(controls.values()))
            block = replace(block, controls=tuple(controls), control_values=values)
        return block

    def switchings(self, last: int, first: int = 0) -> list[Switched]:
        """Those from snapshot `first` until before `last`."""
        edges = {at for outage in self.outages for at in (outage.start, outage.end) if first <= at < last}
        return [self._switched(at) for at in sorted(edges)]

    def _switched(self, at: int) -> Switched:
        """What changed between the snapshot before this one and this one."""
        old, new = self.switching(at - 1), self.switching(at)
        schedule = self.schedule(np.array([at]))
        before, after = (self.power_flow(at, each).solve(schedule).flows[0] for each in (old, new))
        moved = np.abs(after - before).reshape(2, -1).max(axis=0)
        if old.splits == new.splits:
            moved = moved[positions(old.open ^ new.open, [b.id for b in self.case.network.branches])]
        was_split, is_split = ({bus for bus, _ in each.splits} for each in (old, new))
        opened, closed, split, merged = (
            tuple(sorted(ids))
            for ids in (new.open - old.open, old.open - new.open, is_split - was_split, was_split - is_split)
        )
        return Switched(at, opened, closed, float(moved.max()), split, merged)

    def _solve(self, start: int, end: int) -> tuple[Solution, int]:
        flow, schedule = self.power_flow(start), self.schedule(np.arange(start, end))
        solution = flow.solve(schedule)
        eased = int(solution.failed.sum())
        for share in _EASED_LOAD:
            if (missed := solution.failed).any():
                solution.injections[missed], solution.flows[missed] = flow.solve(share * schedule[missed])
        if solution.failed.any():
            raise InputError(
                f"the power flow of snapshot {start + solution.failed.argmax()} does not converge, "
                "even with less load; try another seed or another case"
            )
        return solution, eased


@dataclass(frozen=True, eq=False)
class OperationRun:
    """`eased` counts the snapshots whose power flow had a solution only with less load."""

    grid: OperatedGrid
    truth: Snapshots
    switchings: list[Switched]
    eased: int

    @property
    def network(self) -> Network:
        """The true network, before any outage."""
        return self.grid.case.network


def operate(case: str | Path | AcCase, days: float, operation: Operation | None = None) -> OperationRun:
    """So many days in one piece."""
    grid = OperatedGrid(load_case(case), operation or Operation(), [])
    count = grid.operation.count(days)
    blocks, eased = zip(*true_blocks(grid, count), strict=True)
    return OperationRun(grid, Snapshots.join(blocks), grid.switchings(count), sum(eased))


def true_blocks(grid: OperatedGrid, count: int | None = None) -> Iterator[tuple[Snapshots, int]]:
    """`OperatedGrid.snapshots` in bounded pieces, without end if `count` is None. Plans `grid.outages`."""
    plan = OutagePlan(grid.case, grid.operation, grid.dispatch)
    for first in count_from(0, _BLOCK) if count is None else range(0, count, _BLOCK):
        last = first + _BLOCK if count is None else min(first + _BLOCK, count)
        grid.outages.extend(plan.advance(last))
        yield grid.snapshots(first, last)
