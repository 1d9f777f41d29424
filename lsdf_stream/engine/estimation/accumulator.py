"""One topology's A and B, added to in blocks."""

from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from lsdf_stream.engine.estimation.factors import LARGE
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
        """Blocks end at counts that the stream alone decides, so that even the rounding is the same."""
        for part in np.split(readings, range(-self.count % BLOCK or BLOCK, len(readings), BLOCK)):
            self.pending.append(part.copy())
            self.count += len(part)
            if not self.count % BLOCK:
                self.sums(forgetting)

    def sums(self, forgetting: float) -> Sums:
        self.total = self.total or Sums(self.layout.inputs, len(self.layout.rows))
        if self.pending:
            self.total.add(*self.layout.split(np.concatenate(self.pending)), forgetting)
            self.pending = []
        return self.total

    def read(self, forgetting: float) -> Sums:
        """The sums for a solve, which may come at any time and so should leave no trace, memory allowing."""
        small = self.layout.inputs * len(self.layout.rows) < LARGE
        return (replace(self, total=deepcopy(self.total)) if small else self).sums(forgetting)
