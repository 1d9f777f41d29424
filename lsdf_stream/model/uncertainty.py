"""How far the answer to a what-if question may be off, given what is known of the reactances.

The weights were fitted to AC transfers in simulated operation of case57, case118 and case_illinois200.
`python -m benchmarks.operation` measures the bounds' coverage on other grids too.
"""

from dataclasses import dataclass, replace

import numpy as np

from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.dc import DcModel

Z_99 = 2.576  # standard deviations that hold 99% of a normal variable
# An answer whose bound exceeds this share of the power moved is a guess.
WIDEST_BOUND = 0.3
LEAST_SHARE = 0.02  # of a change in flow: what voltages add to the error of any model of MW alone
_SPILL = 0.05  # of the power moved: a branch that takes none of it errs as if it took this much
_BEYOND_DC = 0.5  # the standard error of what losses and the data add to the DC model's answer
_OPTIMISM = 2.0  # a fit takes its errors for noise, but voltages make part of them last
FILE_SPREAD = 0.1  # of log x: what a network file is taken to be off by


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """An error e in log x drives the loop flow `K (e * f)`, where K keeps what no injection causes.

    Attributes:
        draws: samples of e (draws x branches), in the order of the network's branches.
        share: the standard error that a linear model adds, as a share of each change in flow.
    """

    draws: Floats
    share: float

    @property
    def spread(self) -> Floats:
        """The standard error of each log x."""
        return np.asarray(np.sqrt(np.mean(self.draws**2, axis=0)))

    def widened(self, in_file: Flags) -> "Uncertainty":
        """A fit's errors as large as they prove to be. Learning makes no x less sure than the file had it."""
        most = np.where(in_file, FILE_SPREAD / (self.spread + 1e-300), np.inf)
        return replace(self, draws=self.draws * most.clip(1, _OPTIMISM))

    def bounds(self, dc: DcModel, flows: Floats, moved: float) -> Floats:
        """The 99% bound of each branch's change in DC `flows`, when `moved` MW take another way."""
        loops = dc.loop_flows((self.draws * flows).T)
        variance = np.mean(loops**2, axis=1) + self.share**2 * (flows**2 + (_SPILL * moved) ** 2)
        return np.asarray(Z_99 * np.sqrt(variance))

    def determines(self, bounds: Floats, moved: float) -> bool:
        """Whether an answer with these bounds is more than a guess."""
        return bool(bounds.max(initial=0.0) <= WIDEST_BOUND * abs(moved))


def beyond_dc(bounds: Floats, departure: Floats) -> Floats:
    """The bounds of an answer that departs by so many MW from the DC flows, which have these `bounds`."""
    return np.asarray(np.hypot(bounds, Z_99 * _BEYOND_DC * departure))
