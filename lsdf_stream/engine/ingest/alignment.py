"""A block's columns in the layout's order, and what is new in it: ids, flags and labels."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.model.arrays import TILE, Flags, Floats, Indices, positions
from lsdf_stream.model.rows import branch_of
from lsdf_stream.model.snapshots import Snapshots

_IMPOSSIBLE_MW = 1e7  # more than the world generates: a filler value, which would overflow the sums


@dataclass(frozen=True)
class Declaration:
    """What a snapshot says of the topology that the feed had not said before."""

    opened: frozenset[str] = frozenset()
    closed: frozenset[str] = frozenset()
    label: str | None = None

    def __bool__(self) -> bool:
        return bool(self.opened or self.closed) or self.label is not None


@dataclass(frozen=True, eq=False)
class Sample:
    """One snapshot in the layout's order. Its time is in microseconds, and NaN marks a missing reading."""

    time: int
    readings: Floats
    declared: Declaration = Declaration()


class Alignment:
    """A feed rarely changes the order of its columns, so their positions are kept from block to block."""

    def __init__(self, monitored: Collection[str]) -> None:
        self._monitored = frozenset(monitored)
        self._ids: object = None
        self._sources: list[Indices] = []
        self._extras: list[Indices] = []

    def table(self, layout: Layout, block: Snapshots) -> Floats:
        """Snapshots x meters."""
        self._look_up(layout, block)
        table, first = np.full((len(block), len(layout.meters)), np.nan), 0
        for source, (_, values) in zip(self._sources, _tables(block), strict=True):
            part, step = table[:, first : first + len(source)], TILE // (len(source) + 1) + 1
            for start in range(0, len(values) if values.size else 0, step):
                part[start : start + step] = values[start : start + step].take(source, axis=1)
            part[:, source < 0] = np.nan
            first += len(source)
        if table.size and not -_IMPOSSIBLE_MW < table.min() <= table.max() < _IMPOSSIBLE_MW:
            table[~_known(table)] = np.nan
        return table

    def bringing_ids(self, layout: Layout, block: Snapshots) -> Flags:
        """Which snapshots have a value for an id that the layout lacks."""
        self._look_up(layout, block)
        parts = zip(self._extras, _tables(block), strict=True)
        return np.asarray(
            np.any([_known(values[:, extra]).any(axis=1) for extra, (_, values) in parts], axis=0)
        )

    def grown(self, layout: Layout, block: Snapshots) -> Layout:
        """The layout with the new ids of the block's first snapshot, or itself if there are none."""
        self._look_up(layout, block)
        parts = zip(self._extras, _tables(block), strict=True)
        buses, controls, rows = (
            [ids[k] for k in extra[_known(values[0, extra])]] for extra, (ids, values) in parts
        )
        return layout.with_ids(buses, rows, controls) if buses or rows or controls else layout

    def _look_up(self, layout: Layout, block: Snapshots) -> None:
        given = [ids for ids, _ in _tables(block)]
        if self._ids == (layout, given):
            return
        self._ids = layout, given
        self._sources = list(map(positions, (layout.buses, layout.controls, layout.rows), given))
        self._extras = [
            np.setdiff1d(np.arange(len(ids)), at) for ids, at in zip(given, self._sources, strict=True)
        ]
        if self._monitored:
            rows = self._extras[-1]
            self._extras[-1] = rows[[branch_of(block.rows[k]) in self._monitored for k in rows]]


def declaring(block: Snapshots, flagged_open: frozenset[str], label: str | None) -> Flags:
    """Which snapshots say something other than what the feed last said."""
    differs = np.array([each is not None and each != label for each in block.topologies])
    if block.switches:
        differs |= (block.closed == np.array([name in flagged_open for name in block.switches])).any(axis=1)
    return differs


def declaration(block: Snapshots, flagged_open: frozenset[str], label: str | None) -> Declaration:
    """That of the block's first snapshot."""
    opened, closed = (
        frozenset(block.switches[k] for k in np.flatnonzero(block.closed[0] == flag)) for flag in (0, 1)
    )
    given = block.topologies[0]
    return Declaration(opened - flagged_open, closed & flagged_open, None if given == label else given)


def _tables(block: Snapshots) -> list[tuple[tuple[str, ...], Floats]]:
    return [
        (block.buses, block.injections),
        (block.controls, block.control_values),
        (block.rows, block.flows),
    ]


def _known(values: Floats) -> Flags:
    return np.abs(values) < _IMPOSSIBLE_MW
