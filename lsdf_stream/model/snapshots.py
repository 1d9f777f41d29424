"""A block of snapshots of one grid: the unit in which measurements move through the program."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.model.arrays import Flags, Floats, Indices, Times, positions
from lsdf_stream.model.rows import CONTROL, FROM, INJECTION, TO


@dataclass(frozen=True, eq=False)
class Snapshots:
    """K snapshots in order of arrival. Values are MW, and NaN marks a missing one.

    An id whose values are all missing means the same as an id that is absent.

    Attributes:
        timestamps: K times in UTC, as `datetime64[us]`.
        buses: the ids of the columns of `injections` (K x buses).
        rows: `flow_from/ID` or `flow_to/ID` for each column of `flows` (K x rows).
        switches: the branch ids of the columns of `closed` (K x switches: 1, 0 or NaN).
        topologies: the feed's label for each snapshot, or None. May be left empty.
        controls: the ids of the columns of `control_values` (K x controls, each in its own unit).
    """

    timestamps: Times
    buses: tuple[str, ...]
    injections: Floats
    rows: tuple[str, ...]
    flows: Floats
    switches: tuple[str, ...] = ()
    closed: Floats = field(default_factory=lambda: np.empty((0, 0)))
    topologies: tuple[str | None, ...] = ()
    controls: tuple[str, ...] = ()
    control_values: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def __post_init__(self) -> None:
        count = len(self.timestamps)
        object.__setattr__(self, "timestamps", np.asarray(self.timestamps, dtype="datetime64[us]"))
        object.__setattr__(self, "topologies", tuple(self.topologies) or (None,) * count)
        if not len(self.switches):
            object.__setattr__(self, "closed", np.empty((count, 0)))
        if not len(self.controls):
            object.__setattr__(self, "control_values", np.empty((count, 0)))
        for ids_name, values_name in _TABLES:
            ids = tuple(getattr(self, ids_name))
            values = np.asarray(getattr(self, values_name), dtype=np.float64)
            if values.shape != (count, len(ids)):
                raise InputError(
                    f"{values_name} has shape {values.shape}, but there are {count} timestamps "
                    f"and {len(ids)} {ids_name}"
                )
            object.__setattr__(self, ids_name, ids)
            object.__setattr__(self, values_name, values)
        if (unknown := np.isnat(self.timestamps)).any():
            raise InputError(f"the timestamp of snapshot {unknown.argmax()} is not a time")
        if len(self.topologies) != count:
            raise InputError(f"there are {len(self.topologies)} topology labels for {count} timestamps")

    def __len__(self) -> int:
        return len(self.timestamps)

    def __getitem__(self, which: slice | Indices | Flags) -> "Snapshots":
        return replace(
            self,
            timestamps=self.timestamps[which],
            injections=self.injections[which],
            flows=self.flows[which],
            closed=self.closed[which],
            control_values=self.control_values[which],
            topologies=self.topologies[which]
            if isinstance(which, slice)
            else tuple(self.topologies[k] for k in np.arange(len(self))[which]),
        )

    def column_names(self) -> list[str]:
        """The name of each column of `table`, as a wide table has it."""
        return [
            *(INJECTION + bus for bus in self.buses),
            *self.rows,
            *(f"closed/{branch}" for branch in self.switches),
            *(CONTROL + control for control in self.controls),
        ]

    def table(self) -> Floats:
        """Injections, flows, statuses and controls side by side."""
        return np.hstack([self.injections, self.flows, self.closed, self.control_values])

    def check_ids(self) -> None:
        """Refuse ids that are not text, stand twice, or name no branch end. Costs O(ids)."""
        for ids_name, _ in _TABLES:
            seen: set[str] = set()
            for name in getattr(self, ids_name):
                if not isinstance(name, str):
                    raise InputError(f"ids are text, but {ids_name} holds {name!r}")
                if name in seen:
                    raise InputError(f"{name!r} stands twice in {ids_name}")
                seen.add(name)
        for row in self.rows:
            if not row.startswith((FROM, TO)):
                raise InputError(f"the row {row!r} must start with {FROM!r} or {TO!r}")

    @staticmethod
    def join(blocks: Sequence["Snapshots"]) -> "Snapshots":
        """One or more blocks end to end, over the union of their ids."""
        if len(blocks) == 1:
            return blocks[0]
        buses, injections = _stack([(block.buses, block.injections) for block in blocks])
        rows, flows = _stack([(block.rows, block.flows) for block in blocks])
        switches, closed = _stack([(block.switches, block.closed) for block in blocks])
        controls = _stack([(block.controls, block.control_values) for block in blocks])
        timestamps = np.concatenate([block.timestamps for block in blocks])
        topologies = tuple(chain.from_iterable(block.topologies for block in blocks))
        return Snapshots(timestamps, buses, injections, rows, flows, switches, closed, topologies, *controls)


_TABLES = (("buses", "injections"), ("rows", "flows"), ("switches", "closed"), ("controls", "control_values"))


def format_time(time: np.datetime64) -> str:
    """ISO 8601 in UTC, with a fraction of a second only where there is one."""
    whole = time.astype("datetime64[s]")
    return f"{whole if whole == time else time}Z"


def _stack(tables: Sequence[tuple[tuple[str, ...], Floats]]) -> tuple[tuple[str, ...], Floats]:
    first_ids = tables[0][0]
    if all(ids == first_ids for ids, _ in tables):
        return first_ids, np.concatenate([values for _, values in tables])
    union = tuple(dict.fromkeys(chain.from_iterable(ids for ids, _ in tables)))
    stacked = np.full((sum(len(values) for _, values in tables), len(union)), np.nan)
    columns = {ids: positions(ids, union) for ids in {ids for ids, _ in tables}}
    start = 0
    for ids, values in tables:
        stacked[start : start + len(values), columns[ids]] = values
        start += len(values)
    return union, stacked
