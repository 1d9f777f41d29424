"""Following a level that wanders, and regression on what that level could not foresee.

The model is the local level of time-series analysis. Its filter is `level += gain * (value - level)`.
A gain of 0 gives the mean, which is best for independent draws, and a gain of 1 the last value.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lsdf_stream.model.arrays import Floats, Indices

GAINS = (0.0, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0)
_EVIDENCE = 0.98  # a larger gain, or a weaker penalty, must bring the error down to this share
_FORGETTING = 0.995
_OUTLYING = 1.5  # a snapshot whose error is more than this many times the median is weighted down
_PENALTIES = 10.0 ** np.arange(1.0, -10.1, -0.5)  # as shares of the largest eigenvalue


def level(values: Floats, gain: float) -> Floats:
    """The filter's level after these values (snapshots x columns)."""
    return np.asarray(_weights(len(values), gain)[-1] @ values)


def innovations(values: Floats, lengths: Indices, gain: float) -> Floats:
    """What each value adds to the level before it, at equal variance. Each segment starts anew."""
    segments = np.split(values, np.cumsum(lengths)[:-1])
    return np.concatenate([_whitening(len(each), gain) @ (each - each[0]) for each in segments])


def best_gain(values: Floats, lengths: Indices) -> float:
    """The gain that predicts these values best, one step ahead."""
    best, least = 0.0, np.inf
    for gain in GAINS:
        error = np.abs(innovations(values, lengths, gain)).sum()
        if error < _EVIDENCE * least:
            best, least = gain, error
    return best


@dataclass(frozen=True, eq=False)
class Regression:
    """A ridge fit whose factors are `(basis' targets)' loadings`, for any targets of the same snapshots.

    Attributes:
        directions: how many the data has determined.
        error: the mean size of a snapshot's errors when it is left out of the fit.
        noise: the median of their mean square.
    """

    basis: Floats
    loadings: Floats
    directions: float
    error: float
    noise: float


def regress(inputs: Floats, targets: Floats, firmness: float = 0.0, most_noise: float = 0.0) -> Regression:
    """Ridge regression through the origin, with the penalty that leave-one-out finds best.

    Recent snapshots count for more, and outliers for less. A fit that does not help has no loadings.
    Noisy inputs make a fit predict readings better and transfers worse, so the penalty is at least
    `firmness` times their noise: the variance of the errors, or `most_noise` if that is less.
    """
    ages = np.asarray(_FORGETTING ** np.arange(len(inputs))[::-1], dtype=np.float64)
    fit, errors = _ridge(inputs, targets, ages, firmness, most_noise)
    usual = _OUTLYING * np.median(errors)
    if (errors > 2 * usual).any() and usual > 0:
        fit, _ = _ridge(inputs, targets, ages * (usual / np.maximum(errors, usual)), firmness, most_noise)
    return fit


def _ridge(
    inputs: Floats, targets: Floats, weights: Floats, firmness: float, most_noise: float
) -> tuple[Regression, Floats]:
    root = np.sqrt(weights)[:, None]
    inputs, weighted = inputs * root, targets * root
    sizes, basis = _principal(inputs)
    projected, squares = basis.T @ weighted, basis**2
    errors, kept, margin = np.sqrt(np.mean(targets**2, axis=1)), 0 * sizes, _EVIDENCE
    for penalty in _PENALTIES * sizes[-1] if len(sizes) else ():
        share = sizes / (sizes + penalty)
        left = weighted - basis @ (share[:, None] * projected)
        tried = np.sqrt(np.mean(left**2, axis=1)) / root[:, 0] / np.maximum(1 - squares @ share, 1e-12)
        if (
            penalty < firmness * weights.sum() * min(tried.mean() ** 2, most_noise)
            or tried.sum() > 1.5 * errors.sum()
        ):
            break
        if tried.sum() < margin * errors.sum():
            errors, kept, margin = tried, share, 0.999
    used = kept > 1e-4
    loadings = (basis[:, used] * (kept / sizes)[used]).T @ inputs
    summary = float(kept.sum()), float(errors.mean()), float(np.median(errors) ** 2)
    return Regression(basis[:, used] * root, loadings, *summary), errors


def _principal(inputs: Floats) -> tuple[Floats, Floats]:
    """The squared singular values above rounding and their left vectors, from the smaller Gram matrix."""
    wide = len(inputs) <= inputs.shape[1]
    sizes, vectors = np.linalg.eigh(inputs @ inputs.T if wide else inputs.T @ inputs)
    kept = sizes > 1e-13 * sizes[-1] + 1e-200
    sizes, vectors = sizes[kept], vectors[:, kept]
    return sizes, vectors if wide else inputs @ vectors / np.sqrt(sizes)


@lru_cache(maxsize=len(GAINS))
def _filter(length: int, gain: float) -> tuple[Floats, Floats]:
    """Row k of the first gives the level after k + 1 values, and of the second the next innovation."""
    weights = np.eye(length)
    for count in range(1, length):
        step = max(gain, 1 / (count + 1))
        weights[count] = step * weights[count] + (1 - step) * weights[count - 1]
    # While the level is still a plain mean of few values, it is less sure than it will be.
    doubt = np.maximum(1 / np.arange(1, length) - gain / (2 - gain), 0)
    return weights, (np.eye(length)[1:] - weights[:-1]) / np.sqrt(1 + doubt)[:, None]


def _weights(length: int, gain: float) -> Floats:
    return _filter(max(length, 256), gain)[0][:length, :length]


def _whitening(length: int, gain: float) -> Floats:
    return _filter(max(length, 256), gain)[1][: length - 1, :length]
