"""The plan of outages and bus splits. None islands the grid or leaves it without a power flow."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from heapq import merge

import numpy as np

from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.study.operation.dispatch import Dispatch
from lsdf_stream.study.operation.recipe import Operation, Stream
from lsdf_stream.study.power_flow import PowerFlow, Switching

_MEAN_HOURS = 12.0
_MOST_TRIES = 30  # on a radial grid no branch can go
_PROBES = 24  # moments of an outage at which its power flow is tried
_FEWEST_TO_SPLIT = 4  # branches at a bus, so that both busbars carry flow


@dataclass(frozen=True)
class Outage:
    """From snapshot `start` until before `end`, `branches` are open, or on the second busbar of `bus`."""

    start: int
    end: int
    branches: tuple[str, ...]
    bus: str | None = None


def switching_at(case: AcCase, outages: list[Outage], snapshot: int) -> Switching:
    now = [outage for outage in outages if outage.start <= snapshot < outage.end]
    opened = {branch for outage in now if outage.bus is None for branch in outage.branches}
    splits = {(outage.bus, branch) for outage in now if outage.bus is not None for branch in outage.branches}
    return Switching(case.network.open_branches | opened, frozenset(splits))


class OutagePlan:
    """Plans ahead only as far as it is asked, so that a run may be endless."""

    def __init__(self, case: AcCase, operation: Operation, dispatch: Dispatch) -> None:
        self._case, self._operation, self._dispatch = case, operation, dispatch
        self._islands = len(set(PowerFlow(case).island))
        self._requests = merge(
            _requests(operation, Stream.OUTAGES, operation.outages_per_day),
            _requests(operation, Stream.SPLITS, operation.splits_per_day),
        )
        self._next = next(self._requests, None)
        self._current: list[Outage] = []

    def advance(self, until: int) -> list[Outage]:
        """The outages that begin before this snapshot and have not been handed out yet."""
        begun = []
        while self._next and self._next[0] < until:
            start, end, stream, number = self._next
            self._current = [outage for outage in self._current if outage.end >= start]
            rng = self._operation.rng(stream, number)
            choices = self._splits(start, end) if stream == Stream.SPLITS else self._openings(start, end)
            tries = (choices[k] for k in rng.permutation(len(choices))[:_MOST_TRIES])
            if outage := next(filter(self._is_secure, tries), None):
                self._current.append(outage)
                begun.append(outage)
            self._next = next(self._requests, None)
        return begun

    def _free_branches(self) -> dict[str, tuple[str, str]]:
        """The ends of closed branches that no current outage touches."""
        taken = {branch for outage in self._current for branch in outage.branches}
        split = {outage.bus for outage in self._current}
        return {
            branch.id: (branch.from_bus, branch.to_bus)
            for branch in self._case.network.branches
            if branch.closed and branch.id not in taken and not {branch.from_bus, branch.to_bus} & split
        }

    def _openings(self, start: int, end: int) -> list[Outage]:
        return [Outage(start, end, (branch,)) for branch in self._free_branches()]

    def _splits(self, start: int, end: int) -> list[Outage]:
        attached = defaultdict(list)
        for branch, ends in self._free_branches().items():
            for bus in ends:
                attached[bus].append(branch)
        return [
            Outage(start, end, tuple(branches[1::2]), bus)
            for bus, branches in attached.items()
            if len(branches) >= _FEWEST_TO_SPLIT
        ]

    def _is_secure(self, outage: Outage) -> bool:
        switching = switching_at(self._case, [*self._current, outage], outage.start)
        hours = self._operation.hours(np.linspace(outage.start, outage.end - 1, _PROBES).astype(np.intp))
        lowest = self._dispatch.setpoints(hours).min(axis=0)
        flow = PowerFlow(replace(self._case, setpoint=lowest), switching)
        if len(set(flow.island)) > self._islands:
            return False
        return not flow.solve(self._dispatch.schedule(hours)).failed.any()


def _requests(operation: Operation, stream: Stream, per_day: float) -> Iterator[tuple[int, int, Stream, int]]:
    """A Poisson process of outages: each one's first snapshot, its end, its kind and its number."""
    rng, hour, number = operation.rng(stream), 0.0, 0
    while per_day:
        hour, number = hour + rng.exponential(24 / per_day), number + 1
        start = max(operation.snapshots_in(hour), 1)
        end = operation.snapshots_in(hour + rng.exponential(_MEAN_HOURS))
        yield start, max(end, start + 1), stream, number
