"""The order in which one grid's meters are kept. Ids are only ever added."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lsdf_stream.model.arrays import Flags, Floats, Indices, positions
from lsdf_stream.model.rows import CONTROL, FROM, INJECTION, branch_of, other_ends


@dataclass(frozen=True, eq=False)
class Layout:
    """A snapshot's readings are its injections, its controls and its flows. The first two are the inputs."""

    buses: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    controls: tuple[str, ...] = ()

    def with_ids(self, buses: Iterable[str], rows: Iterable[str], controls: Iterable[str]) -> "Layout":
        """Newcomers are sorted, so that the order in which a feed lists them never matters."""
        old, new = (self.buses, self.rows, self.controls), map(in_natural_order, (buses, rows, controls))
        return Layout(*(ids + more for ids, more in zip(old, new, strict=True)))

    @cached_property
    def inputs(self) -> int:
        return len(self.buses) + len(self.controls)

    @cached_property
    def meters(self) -> tuple[str, ...]:
        """The column name of each reading."""
        return (*(INJECTION + bus for bus in self.buses), *(CONTROL + c for c in self.controls), *self.rows)

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.meters)}

    @cached_property
    def is_control(self) -> Flags:
        return np.repeat([False, True, False], [len(self.buses), len(self.controls), len(self.rows)])

    @cached_property
    def other_end(self) -> Indices:
        """For each meter, that at the other end of its branch, or -1."""
        ends = other_ends(self.rows)
        return np.asarray(np.r_[np.full(self.inputs, -1), np.where(ends < 0, -1, ends + self.inputs)])

    @cached_property
    def branches(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(branch_of, self.rows)))

    @cached_property
    def row_branch(self) -> Indices:
        return positions(map(branch_of, self.rows), self.branches)

    @cached_property
    def averaging(self) -> sparse.csr_array:
        """Branches x meters: each branch's flow from its from end, by the mean of its meters."""
        signs = np.where([row.startswith(FROM) for row in self.rows], 1.0, -1.0)
        places = self.row_branch, np.arange(self.inputs, len(self.meters))
        shape = len(self.branches), len(self.meters)
        return sparse.csr_array((signs / np.bincount(self.row_branch)[self.row_branch], places), shape)

    def split(self, readings: Floats) -> tuple[Floats, Floats]:
        """The inputs and the flows."""
        return readings[..., : self.inputs], readings[..., self.inputs :]

    def rows_of(self, branches: frozenset[str]) -> Flags:
        return np.array([branch in branches for branch in self.branches], dtype=bool)[self.row_branch]

    def widened(self, old: "Layout", readings: Floats, fill: float = np.nan) -> Floats:
        """Readings in an earlier layout, moved to this one."""
        wider = np.full((*readings.shape[:-1], len(self.meters)), fill)
        wider[..., [self.position[name] for name in old.meters]] = readings
        return wider


def in_natural_order(ids: Iterable[str]) -> tuple[str, ...]:
    """Sorted as a person would: 2 before 10."""
    return tuple(sorted(ids, key=lambda name: (re.sub(r"\d+", lambda run: run[0].zfill(12), name), name)))
