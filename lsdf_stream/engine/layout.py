"""The order in which one grid's buses and rows are kept. Ids are only ever added."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lsdf_stream.model.arrays import TILE, Flags, Floats, Indices, positions
from lsdf_stream.model.rows import FROM, INJECTION, TO, branch_of, other_ends


@dataclass(frozen=True, eq=False)
class Layout:
    buses: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()

    def with_ids(self, buses: Iterable[str], rows: Iterable[str]) -> "Layout":
        """Newcomers are sorted, so that the order in which a feed lists them never matters."""
        return Layout(self.buses + in_natural_order(buses), self.rows + in_natural_order(rows))

    @cached_property
    def other_end(self) -> Indices:
        return other_ends(self.rows)

    @cached_property
    def paired(self) -> Flags:
        return self.other_end >= 0

    @cached_property
    def branches(self) -> tuple[str, ...]:
        """The branch of each row."""
        return tuple(map(branch_of, self.rows))

    @cached_property
    def meters(self) -> tuple[str, ...]:
        """The column name of each injection, then of each flow."""
        return tuple(INJECTION + bus for bus in self.buses) + self.rows

    @cached_property
    def meter_position(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.meters)}

    def meter_flags(self, names: Iterable[str]) -> Flags:
        flags = np.zeros(len(self.meters), dtype=bool)
        flags[[self.meter_position[name] for name in names]] = True
        return flags

    def rows_of(self, branches: frozenset[str]) -> Flags:
        flags = np.zeros(len(self.meters), dtype=bool)
        names = (end + branch for branch in branches for end in (FROM, TO))
        flags[[self.meter_position[name] for name in names if name in self.meter_position]] = True
        return flags[len(self.buses) :]

    def branches_of(self, rows: Flags) -> frozenset[str]:
        return frozenset(self.branches[row] for row in np.flatnonzero(rows))

    def at_every_end(self, holds: Flags, measured: Flags) -> Flags:
        """The rows of branches that are measured somewhere, and where `holds` at each measured end."""
        agrees = holds | ~measured
        return np.asarray(agrees & (agrees[self.other_end] | ~self.paired) & self.at_either_end(measured))

    def at_either_end(self, holds: Flags) -> Flags:
        return np.asarray(holds | (holds[self.other_end] & self.paired))

    def pair_sums(self, flows: Floats) -> Floats:
        """For each row, its value plus that of the other end: the loss. Zero without another end."""
        return np.where(self.paired, flows + flows.take(self.other_end, axis=-1), 0.0)

    def through(self, flows: Floats) -> Floats:
        """Each row's flow, averaged with what the other end says of it where that is known."""
        other = -flows[..., self.other_end]
        return np.where(self.paired & ~np.isnan(other), (flows + other) / 2, flows)

    def imbalance(self, injections: Floats, flows: Floats) -> Floats:
        """Injections less the losses that the feed measures. The true losses of the rest remain."""
        return np.asarray(injections.sum(axis=-1) - flows @ self.paired.astype(float))


class ColumnOrder:
    """Puts a block's columns in the layout's order. A feed rarely changes its own, so it is kept."""

    def __init__(self) -> None:
        self._ids: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())
        self._source = self._extra = np.empty(0, dtype=np.intp)

    def extra(self, wanted: tuple[str, ...], given: tuple[str, ...]) -> Indices:
        """The given columns that the layout lacks."""
        if self._ids != (wanted, given):
            self._ids = wanted, given
            self._source = positions(wanted, given)
            self._extra = np.setdiff1d(np.arange(len(given)), self._source)
        return self._extra

    def arrange(self, wanted: tuple[str, ...], given: tuple[str, ...], values: Floats, out: Floats) -> None:
        self.extra(wanted, given)
        step = TILE // (len(wanted) + 1) + 1
        for start in range(0, len(values) if given else 0, step):
            out[start : start + step] = values[start : start + step].take(self._source, axis=1)
        out[:, self._source < 0] = np.nan


def in_natural_order(ids: Iterable[str]) -> tuple[str, ...]:
    """Sorted as a person would: 2 before 10."""
    return tuple(sorted(ids, key=lambda name: (re.sub(r"\d+", lambda run: run[0].zfill(12), name), name)))
