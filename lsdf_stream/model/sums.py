"""The running sums behind every estimator."""

from copy import copy
from dataclasses import dataclass, field

import numpy as np

from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.blas import dgemm, dsyrk


@dataclass(eq=False)
class Sums:
    """A = sum(p p') and B = sum(p f'), kept about their means so that no digits are lost.

    `A = scatter + weight * mean_p mean_p'`, and B likewise from `cross`. Adding K snapshots costs
    K N (N + 2 rows) operations in two BLAS calls. Memory does not depend on K.

    >>> sums = Sums(buses=1, rows=1)
    >>> sums.add(np.array([[1.0], [3.0]]), np.array([[2.0], [6.0]]))
    >>> [total.item() for total in sums.uncentred()]
    [10.0, 20.0]
    """

    buses: int
    rows: int
    weight: float = field(init=False, default=0.0)
    mean_injection: Floats = field(init=False)
    mean_flow: Floats = field(init=False)
    scatter: Floats = field(init=False)  # buses x buses; only the upper triangle is kept
    cross: Floats = field(init=False)  # rows x buses
    flow_scatter: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.mean_injection = np.zeros(self.buses)
        self.mean_flow = np.zeros(self.rows)
        self.scatter = np.zeros((self.buses, self.buses))
        self.cross = np.zeros((self.rows, self.buses))
        self.flow_scatter = np.zeros(self.rows)

    def add(self, injections: Floats, flows: Floats, forgetting: float = 1.0, weight: float = 1.0) -> None:
        """Add a block. Before each snapshot, all earlier ones are weighted by `forgetting`."""
        count = len(injections)
        if not count:
            return
        weights = weight * forgetting ** np.arange(count - 1.0, -1.0, -1.0)
        if forgetting != 1:
            self.scale(forgetting**count)
        p = self._merge_mean(self.mean_injection, injections, weights)
        f = self._merge_mean(self.mean_flow, flows, weights)
        self.weight += float(weights.sum())
        # The transposes are the Fortran views that BLAS updates in place.
        self.scatter = dsyrk(p.T, self.scatter.T).T
        self.cross = dgemm(p.T, f.T, self.cross.T).T
        self.flow_scatter += np.einsum("kr,kr->r", f, f)

    def scale(self, keep: float) -> None:
        """Weight everything learned so far by `keep`."""
        self.weight *= keep
        self.scatter *= keep
        self.cross *= keep
        self.flow_scatter *= keep

    def of_rows(self, rows: Indices) -> "Sums":
        """A copy with only these rows."""
        other = copy(self)
        other.rows, other.mean_injection, other.scatter = (
            len(rows),
            self.mean_injection.copy(),
            self.scatter.copy(),
        )
        other.mean_flow, other.cross, other.flow_scatter = (
            self.mean_flow[rows],
            self.cross[rows],
            self.flow_scatter[rows],
        )
        return other

    def uncentred(self) -> tuple[Floats, Floats]:
        """The paper's A (buses x buses) and B (buses x rows)."""
        total = self.weight * self.mean_injection
        scatter = np.triu(self.scatter) + np.triu(self.scatter, 1).T
        return scatter + np.outer(total, self.mean_injection), self.cross.T + np.outer(total, self.mean_flow)

    @property
    def injection_variance(self) -> Floats:
        return self.scatter.diagonal() / self.weight

    @property
    def injection_rms(self) -> Floats:
        return np.sqrt(self.mean_injection**2 + self.injection_variance)

    @property
    def flow_rms(self) -> Floats:
        return np.sqrt(self.mean_flow**2 + self.flow_scatter / self.weight)

    def _merge_mean(self, mean: Floats, values: Floats, weights: Floats) -> Floats:
        """Move `mean` in place, and return the vectors whose outer products the block adds.

        They are the block about its own mean, and one more for the distance between the means.
        """
        added = weights.sum()
        vectors = np.empty((len(values) + 1, len(mean)))
        centred = vectors[:-1]
        # Going through the first snapshot makes a constant column exactly zero.
        np.subtract(values, values[0], out=centred)
        drift = weights @ centred / added
        centred -= drift
        if weights[0] != 1:
            centred *= np.sqrt(weights)[:, None]
        step = values[0] + drift - mean
        vectors[-1] = step * np.sqrt(self.weight * added / (self.weight + added))
        mean += step * (added / (self.weight + added))
        return vectors
