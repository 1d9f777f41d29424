"""The paper's estimator: the solution of A X' = B that has the least norm."""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.blas import dgemm
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.sums import Sums


@dataclass(frozen=True, eq=False)
class PlainFit(Linear):
    """`intercept` is, for each bus, the most that the lack of an offset has moved one of its factors."""

    rank: int
    intercept: Floats


def solve_plain(sums: Sums) -> PlainFit:
    """Solve through the eigenvectors of the centred sums, which reveal the rank.

    The mean is by far the largest direction of A, and would drown the smallest. So it is left out
    of the decomposition and put back as an exact rank-one correction. Costs O(N^3 + rows N^2).

    >>> sums = Sums(buses=2, rows=1)
    >>> sums.add(np.array([[100.0, -90.0], [50.0, -48.0]]), np.array([[100.0], [50.0]]))
    >>> solve_plain(sums).factors.round(9) + 0
    array([[1., 0.]])
    """
    variances, directions, cutoff = _principal_directions(sums)
    mean = sums.mean_injection
    unseen = mean - directions @ (directions.T @ mean)
    directions /= np.sqrt(variances)
    inverse = directions @ directions.T
    factors = sums.cross @ inverse

    mean_adds_rank = bool(sums.weight * (unseen @ unseen) > cutoff)
    if mean_adds_rank:
        gain = unseen / (unseen @ mean)
    else:
        gain = inverse @ mean
        gain /= 1 / sums.weight + mean @ gain
    constant = sums.mean_flow - factors @ mean
    factors = dgemm(gain[:, None], constant[:, None], factors.T).T
    intercept = gain * np.abs(constant).max(initial=0)
    return PlainFit(factors, np.zeros(sums.rows), len(variances) + mean_adds_rank, intercept)


def _principal_directions(sums: Sums) -> tuple[Floats, Floats, float]:
    """The eigenvalues and eigenvectors that stand above rounding, and the level of that rounding."""
    epsilon = sums.buses * float(np.finfo(float).eps)
    cutoff = epsilon**2 * sums.weight * float(sums.mean_injection @ sums.mean_injection)
    moving = np.flatnonzero(sums.scatter.diagonal() > cutoff)
    if not len(moving):
        return np.empty(0), np.empty((sums.buses, 0)), cutoff
    values, vectors = np.linalg.eigh(sums.scatter[np.ix_(moving, moving)], UPLO="U")
    cutoff = max(cutoff, epsilon * float(values[-1]))
    kept = values > cutoff
    directions = np.zeros((sums.buses, int(kept.sum())))
    directions[moving] = vectors[:, kept]
    return values[kept], directions, cutoff
