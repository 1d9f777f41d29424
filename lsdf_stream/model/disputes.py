"""The parts of a network that the feed contradicts, and the answers that they would spoil."""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.errors import UnsupportedError, name_some
from lsdf_stream.model.arrays import Floats, positions
from lsdf_stream.model.dc import DcModel

_NEGLIGIBLE = 0.02  # of the power moved


@dataclass(frozen=True)
class Disputes:
    """Branches that may not run where the network says, or that meet a branch which it lacks."""

    branches: tuple[str, ...] = ()

    def check(self, dc: DcModel, change: Floats, flows: Floats, question: str) -> None:
        """Refuse a change of injections (by node) whose `flows` (by branch) pass a disputed place."""
        carried = np.abs(flows[positions(self.branches, dc.branch_ids)])
        crossed = np.flatnonzero(carried > _NEGLIGIBLE * np.abs(change).sum() / 2)
        if len(crossed):
            raise UnsupportedError(
                f"{question} depends on branch {name_some(self.branches[k] for k in crossed)}, "
                "where the feed contradicts the network"
            )
