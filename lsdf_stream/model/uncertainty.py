"""How far the answer to a what-if question may be off, given what is known of the reactances."""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.dc import DcModel

Z_99 = 2.576  # standard deviations that hold 99% of a normal variable
# An answer whose bound exceeds this share of the power moved is a guess.
WIDEST_BOUND = 0.3


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """An error e in log x drives the loop flow `K (e * f)`, where K keeps what no injection causes.

    Attributes:
        draws: samples of e (draws x branches), in the order of the network's branches.
        share: the standard error that a linear model adds, as a share of each change in flow.
    """

    draws: Floats
    share: float

    def bounds(self, dc: DcModel, flows: Floats, moved: float) -> Floats:
        """The 99% bound of each branch's change in `flows`, when `moved` MW take another way."""
        loops = dc.loop_flows((self.draws * flows).T)
        variance = np.mean(loops**2, axis=1) + self.share**2 * (flows**2 + 0.01 * moved**2)
        return np.asarray(Z_99 * np.sqrt(variance))

    def determines(self, bounds: Floats, moved: float) -> bool:
        """Whether an answer with these bounds is more than a guess."""
        return bool(bounds.max(initial=0.0) <= WIDEST_BOUND * abs(moved))
