"""Which injection patterns the data has seen well enough to speak for."""

from dataclasses import dataclass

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
        return bool(np.linalg.norm(self.unseen_part(change)) <= UNSEEN_SHARE * np.linalg.norm(change))

    def distance(self, injections: Floats) -> float:
        """How far a pattern lies from the learned ones: 1 is the edge of what they cover."""
        whitened = self._whitened(injections - self.mean)
        # Learned snapshots have a squared length of `directions` on average, with a chi-square's tail.
        return float(np.sqrt(self.weight * (whitened @ whitened) / (4 * self.directions + 20)))

    def steadiest_mix(self, recent: Floats) -> Floats:
        """Weights on the buses that give 1 for recent injections, and vary least now and in the past."""
        mean = recent.mean(axis=0)
        swings = self._whitened((recent - mean).T).astype(float) * np.sqrt(self.weight)
        target = self._whitened(mean).astype(float)
        target -= swings @ np.linalg.solve(swings.T @ swings + np.eye(len(recent)), swings.T @ target)
        mix = (target.astype(np.float32) @ self.whitener).astype(float)
        return np.asarray(mix / (float(mix @ mean) or 1.0))

    def padded(self, buses: int) -> "Support":
        """The same, with buses added about which nothing is known."""
        old = len(self.mean)
        if buses == old:
            return self
        whitener = np.eye(buses, dtype=np.float32)
        whitener[:old, :old] = self.whitener
        mean, floor = (
            np.pad(self.mean, (0, buses - old)),
            np.pad(self.floor, (0, buses - old), constant_values=1),
        )
        return Support(mean, floor, whitener, self.weight, self.directions)

    def of_buses(self, kept: Indices) -> "Support":
        """The same without buses that never moved, and so have no bearing on the others."""
        whitener = self.whitener[np.ix_(kept, kept)]
        return Support(self.mean[kept], self.floor[kept], whitener, self.weight, self.directions)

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
