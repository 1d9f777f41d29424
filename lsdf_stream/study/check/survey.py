"""One pass over snapshots that keeps only their times, tallies and an evenly spread sample."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.model.arrays import Floats, Times
from lsdf_stream.model.rows import INJECTION
from lsdf_stream.model.snapshots import Snapshots

_SAMPLE_VALUES = 4 << 20
_SAMPLE_INJECTIONS = 16 << 20

_METER = np.dtype(
    [
        ("present", "i8"),
        ("last", "f8"),
        ("changes", "i8"),
        ("run", "i8"),
        ("longest", "i8"),
        ("until", "M8[us]"),
        ("longest_zero", "i8"),
        ("until_zero", "M8[us]"),
    ]
)


class Meters:
    """For each measured column: its changes, and its longest runs of 0 and of another value."""

    def __init__(self) -> None:
        self.columns: dict[str, int] = {}
        self.tallies = np.zeros(0, _METER)

    def add(self, block: Snapshots) -> None:
        names = [*(INJECTION + bus for bus in block.buses), *block.rows]
        columns = [self.columns.setdefault(name, len(self.columns)) for name in names]
        fresh = np.zeros(len(self.columns) - len(self.tallies), _METER)
        fresh["last"] = np.nan
        self.tallies = np.concatenate([self.tallies, fresh])
        self.tallies[columns] = _advance(self.tallies[columns], block)


def _advance(tallies: NDArray[np.void], block: Snapshots) -> NDArray[np.void]:
    values = np.hstack([block.injections, block.flows])
    present = ~np.isnan(values)
    # A missing value neither ends a run nor lengthens it.
    known = np.vstack([tallies["last"], values])
    sources = np.where(np.isnan(known), 0, np.arange(len(known))[:, None])
    known = np.take_along_axis(known, np.maximum.accumulate(sources), axis=0)
    changed = present & (values != known[:-1])
    seen = np.cumsum(present, axis=0)
    runs = seen - np.maximum.accumulate(np.where(changed, seen - 1, -tallies["run"]))
    for kind, own in (("", known[1:] != 0), ("_zero", known[1:] == 0)):
        counted = np.where(own, runs, 0)
        longer = counted.max(axis=0) > tallies[f"longest{kind}"]
        tallies[f"until{kind}"][longer] = block.timestamps[counted.argmax(axis=0)][longer]
        tallies[f"longest{kind}"][longer] = counted.max(axis=0)[longer]
    tallies["changes"] += (changed & ~np.isnan(known[:-1])).sum(axis=0)
    tallies["present"] += seen[-1]
    tallies["last"], tallies["run"] = known[-1], runs[-1]
    return tallies


class Sample:
    """Every snapshot while they fit in `most_values`, then every second one, every fourth, and so on."""

    def __init__(self, most_values: int) -> None:
        self._most_values = most_values
        self._blocks: list[Snapshots] = []
        self._values = 0
        self._seen = 0
        self._step = 1

    def add(self, block: Snapshots) -> None:
        self._blocks.append(block[np.arange(-self._seen % self._step, len(block), self._step)])
        self._values += _size(self._blocks[-1])
        self._seen += len(block)
        while self._values > self._most_values:
            kept = self.snapshots()
            self._blocks = [kept[np.arange(0, len(kept), 2)]]
            self._values, self._step = _size(self._blocks[0]), 2 * self._step

    def snapshots(self) -> Snapshots:
        self._blocks = [Snapshots.join(self._blocks)]
        return self._blocks[0]


def _size(block: Snapshots) -> int:
    return block.injections.size + block.flows.size + block.closed.size + block.control_values.size


class Survey:
    """
    Attributes:
        stretches: the lengths of the runs between announced switchings.
    """

    def __init__(self) -> None:
        self.count = 0
        self._times: list[Times] = []
        self.stretches = [0]
        self.meters = Meters()
        self.sample = Sample(_SAMPLE_VALUES)
        self.injection_sample = Sample(_SAMPLE_INJECTIONS)
        self._statuses: dict[str, float] = {}
        self._label: str | None = None

    def add(self, block: Snapshots) -> None:
        self._times.append(block.timestamps.copy())
        self._add_switchings(block)
        self.count += len(block)
        self.meters.add(block)
        self.sample.add(block)
        self.injection_sample.add(replace(block, rows=(), flows=block.flows[:, :0], switches=(), controls=()))

    def times(self) -> Times:
        """The different timestamps, in order."""
        return np.unique(np.concatenate(self._times))

    def _add_switchings(self, block: Snapshots) -> None:
        statuses = np.array([self._statuses.get(name, np.nan) for name in block.switches])
        for closed, label in zip(block.closed, block.topologies, strict=True):
            relabelled = None not in (label, self._label) and label != self._label
            if relabelled or (len(closed) and (closed + statuses == 1).any()):
                self.stretches.append(0)
            self.stretches[-1] += 1
            self._label = label or self._label
            np.copyto(statuses, closed, where=~np.isnan(closed))
        self._statuses.update(zip(block.switches, statuses.tolist(), strict=True))


def measured(ids: Sequence[str], values: Floats) -> tuple[tuple[str, ...], Floats]:
    """The ids that have some value, and their columns."""
    columns = np.flatnonzero(~np.isnan(values).all(axis=0))
    return tuple(ids[column] for column in columns.tolist()), values[:, columns]
