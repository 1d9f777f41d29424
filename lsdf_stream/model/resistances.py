"""Resistances from the losses, which the two ends of a branch show in every topology."""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.network import BASE_MVA
from lsdf_stream.model.reactances import CORRELATED, MEMORY

_GAIN_MISMATCH = 0.007  # between two meters of accuracy class 0.5


@dataclass(eq=False)
class LossSums:
    """A regression of each branch's loss on m^2, and on m, which takes up its meters' unequal gains.

    Attributes:
        scatter: branches x 3 x 3, of m^2, m and the loss about their means over each stretch.
        totals: branches x 3, the count and the sums of m^2 and the loss.
    """

    scatter: Floats
    totals: Floats

    @staticmethod
    def empty(branches: int) -> "LossSums":
        return LossSums(np.zeros((branches, 3, 3)), np.zeros((branches, 3)))

    def add(self, measured: Flags, middle: Floats, loss: Floats) -> None:
        """One stretch (branches x snapshots), in which the `measured` branches had both ends metered."""
        count = middle.shape[1]
        terms = np.stack([middle**2 / BASE_MVA, middle, loss], axis=1) * measured[:, None, None]
        means = terms.mean(axis=2)
        terms -= means[:, :, None]
        keep = 1 - count / MEMORY
        self.scatter = keep * self.scatter + terms @ terms.transpose(0, 2, 1)
        self.totals = keep * self.totals + (count - 1) * np.c_[measured, means[:, 0], means[:, 2]]

    def usual_ratio(self, reactances: Floats) -> float:
        """The r/x that would give the grid its measured losses."""
        _, squares, loss = self.totals.T
        return max(float(loss.sum() / (np.abs(reactances) @ squares + 1e-300)), 0.0)

    def fit(self, prior: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Each r and its standard error. `spread` is the standard deviation of `prior`."""
        gram, cross, total = self.scatter[:, :2, :2], self.scatter[:, :2, 2], self.scatter[:, 2, 2]
        start, widths = np.c_[prior, 0 * prior], np.c_[spread, np.full_like(prior, _GAIN_MISMATCH)]
        left = total
        for _ in range(3):
            noise = CORRELATED * np.maximum(left, 1e-12 * total + 1e-18) / np.maximum(self.totals[:, 0], 1)
            penalty = noise[:, None] / widths**2 + 1e-12 * np.einsum("bii->bi", gram)
            inverse = np.linalg.inv(gram + penalty[:, :, None] * np.eye(2))
            fit = np.einsum("bij,bj->bi", inverse, cross + penalty * start)
            left = total - 2 * np.sum(fit * cross, axis=1) + np.einsum("bi,bij,bj->b", fit, gram, fit)
        return fit[:, 0], np.sqrt(noise * inverse[:, 0, 0])
