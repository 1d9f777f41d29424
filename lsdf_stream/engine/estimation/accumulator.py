"""One topology's A and B, added to in blocks."""

from dataclasses import dataclass, field

import numpy as np

from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.sums import Sums

BLOCK = 256  # snapshots added to the sums at a time: BLAS gains little from more


@dataclass(eq=False)
class Accumulator:
    """Most topologies end before they fill a block. Their sums, which are large, are then never formed."""

    layout: Layout
    total: Sums | None = None
    pending: list[Floats] = field(default_factory=list)
    count: int = 0

    def add(self, readings: Floats, forgetting: float) -> None:
        self.pending.append(readings.copy())
        self.count += len(readings)
        if sum(map(len, self.pending)) >= BLOCK:
            self.sums(forgetting)

    def sums(self, forgetting: float) -> Sums:
        self.total = self.total or Sums(self.layout.inputs, len(self.layout.rows))
        if self.pending:
            self.total.add(*self.layout.split(np.concatenate(self.pending)), forgetting)
            self.pending = []
        return self.total
