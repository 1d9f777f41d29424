"""A linear map from injections to flows."""

from dataclasses import dataclass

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
