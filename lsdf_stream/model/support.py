"""Which injection patterns the data has seen well enough to speak for."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.blas import dpotrf, dtrtri
from lsdf_stream.model.sums import Sums

# A transfer rests on data when no more than this share of it lies outside what the data has seen.
UNSEEN_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Support:
    """The spread of the learned injections, set against the level below which spread is only noise.

    With S the scatter and `floor` that level for each bus, `whitener' whitener = (S + diag(floor))^-1`.
    """

    mean: Floats
    floor: Floats
    whitener: NDArray[np.float32]
    weight: float
    directions: float  # how many independent directions stand above the floor
    intercept: Floats | None = None  # by bus, the most that a constant flow has been fitted into a factor

    @staticmethod
    def of(sums: Sums, floor: Floats, whitener: Floats | None = None) -> "Support":
        whitener = whiten(sums, floor) if whitener is None else whitener
        directions = sums.buses - float(floor @ np.einsum("ij,ij->j", whitener, whitener))
        single = whitener.astype(np.float32, order="C")
        return Support(sums.mean_injection.copy(), floor, single, sums.weight, max(directions, 0.0))

    def unseen_part(self, change: Floats) -> Floats:
        """The part of a change in injections, in MW, about which the data says nothing."""
        return self.floor * (self._whitened(change) @ self.whitener)

    def covers_change(self, change: Floats) -> bool:
        spurious = 0.0 if self.intercept is None else abs(self.intercept @ change)
        return bool(
            max(np.linalg.norm(self.unseen_part(change)), spurious) <= UNSEEN_SHARE * np.linalg.norm(change)
        )

    def novelty(self, changes: Floats) -> tuple[Floats, Floats]:
        """For a block of changes: the leverage of each, and its unseen part."""
        whitened = self._whitened(changes.T).T
        return np.einsum("kn,kn->k", whitened, whitened).astype(float), self.floor * (
            whitened @ self.whitener
        )

    def distances(self, injections: Floats) -> Floats:
        """How far each pattern (cases x buses) lies from the learned ones, whose edge is at 1."""
        whitened = self._whitened((injections - self.mean).T)
        # Learned snapshots have a squared length of `directions` on average, with a chi-square's tail.
        lengths = np.einsum("nk,nk->k", whitened, whitened).astype(float)
        return np.asarray(np.sqrt(self.weight * lengths / (4 * self.directions + 20)))

    def distance(self, injections: Floats) -> float:
        return float(self.distances(injections[None])[0])

    def steadiest_mix(self, recent: Floats) -> Floats:
        """Weights on the buses that give 1 for recent injections, and vary least now and in the past."""
        mean = recent.mean(axis=0)
        swings = self._whitened((recent - mean).T).astype(float) * np.sqrt(self.weight)
        target = self._whitened(mean).astype(float)
        target -= swings @ np.linalg.solve(swings.T @ swings + np.eye(len(recent)), swings.T @ target)
        mix = (target.astype(np.float32) @ self.whitener).astype(float)
        return np.asarray(mix / (float(mix @ mean) or 1.0))

    def of_buses(self, kept: Indices) -> "Support":
        """The same without the last inputs, or without some that never moved."""
        if len(kept) == len(self.mean):
            return self
        whitener, intercept = self.whitener[np.ix_(kept, kept)], self.intercept
        cut = {
            "mean": self.mean[kept],
            "floor": self.floor[kept],
            "intercept": None if intercept is None else intercept[kept],
        }
        return replace(self, whitener=whitener, **cut)  # type: ignore[arg-type]

    def _whitened(self, change: Floats) -> NDArray[np.float32]:
        return self.whitener @ change.astype(np.float32)


def whiten(sums: Sums, floor: Floats) -> Floats:
    """The inverse of the lower Cholesky factor of `scatter + diag(floor)`, in Fortran order."""
    matrix = sums.scatter.copy().T
    matrix[np.diag_indices(sums.buses)] += floor
    lower, failed_at = dpotrf(matrix)
    if failed_at:
        raise np.linalg.LinAlgError(f"the sums are not positive definite at bus {failed_at}")
    return dtrtri(lower)
