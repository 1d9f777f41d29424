"""A grid's latest snapshots, across its topologies."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lsdf_stream.engine.estimation.window import Window
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.topology.identity import Identity
from lsdf_stream.model.arrays import Flags, Floats, Indices

LENGTH = 256
# A fast feed hardly moves between scans. A snapshot is kept after this long, or after this much change.
_SPACING = 240_000_000  # microseconds
_MOVED = 0.02


@dataclass(eq=False)
class History:
    """A segment is a run of snapshots with no switching and no step in it.

    Attributes:
        residuals: those of the grid's model in the `earlier` segments, whose lengths are listed.
        identities: the topology of each of those.
        current: the length of the present segment.
        unlearned: how many of its snapshots the impedances have yet to learn from.
    """

    readings: Window
    residuals: Window
    earlier: list[int] = field(default_factory=list)
    identities: list[Identity] = field(default_factory=list)
    current: int = 0
    unlearned: int = 0
    time: int = 0

    @staticmethod
    def empty(layout: Layout) -> "History":
        return History(Window.empty(LENGTH, len(layout.meters)), Window.empty(LENGTH, len(layout.rows)))

    def add(self, times: Indices, readings: Floats, inputs: int) -> Flags:
        """Returns which snapshots were kept."""
        kept = np.abs(np.diff(times, prepend=self.time)) >= _SPACING
        kept[0] |= not self.current
        if not kept.all():
            time, last = self.time, self.readings.last(1)[:, :inputs]
            for at, now in enumerate(readings[:, :inputs]):
                if (
                    kept[at]
                    or abs(times[at] - time) >= _SPACING
                    or np.abs(now - last).sum() > _MOVED * np.abs(now).sum()
                ):
                    kept[at], time, last = True, times[at], now
        if count := int(kept.sum()):
            self.readings.extend(readings if kept.all() else readings[kept])
            self.current, self.unlearned = self.current + count, self.unlearned + count
            self.time = int(times[kept][-1])
        return kept

    def segment(self) -> Floats:
        return self.readings.last(self.current)

    def recent(self) -> tuple[Floats, Floats, Indices]:
        """The readings of all segments, the residuals of the earlier ones, and every segment's length."""
        readings = self.readings.last(sum(self.earlier) + self.current)
        ends = len(readings) - np.cumsum([0, self.current, *self.earlier[::-1]])[::-1]
        lengths = np.diff(np.maximum(ends, 0))
        return readings, self.residuals.last(int(lengths[:-1].sum())), lengths[lengths > 0]

    def end_segment(self, identity: Identity, residuals: Floats | None) -> None:
        """With no model to give its `residuals`, a segment says nothing of the next, and is dropped."""
        if residuals is None:
            self.earlier = []
        elif self.current:
            self.residuals.extend(residuals)
            self.earlier.append(len(residuals))
            while sum(self.earlier[1:]) >= LENGTH:
                del self.earlier[0]
            self.identities = [*self.identities, identity][-len(self.earlier) :]
        self.current = self.unlearned = 0

    def remodel(self, residuals: Callable[[Identity, Floats], Floats]) -> None:
        """Work out the residuals of the earlier segments again, since the model has changed."""
        readings, _, lengths = self.recent()
        self.earlier = lengths[: len(lengths) - bool(self.current)].tolist()
        self.identities = self.identities[len(self.identities) - len(self.earlier) :]
        for identity, segment in zip(
            self.identities, np.split(readings, np.cumsum(self.earlier)), strict=False
        ):
            self.residuals.extend(residuals(identity, segment))

    def widened(self, old: Layout, new: Layout) -> "History":
        """The earlier segments lack the new meters, and are dropped."""
        readings = Window(new.widened(old, self.readings.values, 0.0), self.readings.added)
        return History(readings, Window.empty(LENGTH, len(new.rows)))
