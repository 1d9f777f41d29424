"""A linear map from injections to flows."""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Linear:
    """`flows = factors @ injections + offset`, with `factors` as rows x buses."""

    factors: Floats
    offset: Floats

    def __call__(self, injections: Floats) -> Floats:
        """The flows of one snapshot, or of a block (snapshots x buses)."""
        flows = injections @ self.factors.T
        flows += self.offset
        return flows

    def padded(self, buses: int, rows: int) -> "Linear":
        """A copy with zeros for the buses and rows that have been added since."""
        new_rows, new_buses = rows - len(self.offset), buses - self.factors.shape[1]
        factors = np.pad(self.factors, ((0, new_rows), (0, new_buses)))
        return Linear(factors, np.pad(self.offset, (0, new_rows)))
