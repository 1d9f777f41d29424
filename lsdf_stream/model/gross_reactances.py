"""Reactances that are so far off that small steps never find them.

One that is ten times too large dominates its loops' misfit and the scale by which that is judged. The
objective of `fit_reactances` is then flat until close to the truth, so such a branch has to jump there.
One that is too small needs no jump, and would take up whatever else is wrong in its loops.
"""

from collections.abc import Sequence

import numpy as np

from lsdf_stream.model.arrays import Floats, Indices

_GROSS = 2.0  # the least multiple that needs a jump
_EVIDENCE = 3.0  # the least gain in log likelihood: odds of 20 to 1
_MOST_JUMPS = 8  # in one fit
_GUESSED = 0.5  # a prior this wide in log x holds nothing back


def jumped(
    groups: Sequence[tuple[Indices, Floats]],
    x: Floats,
    prior: Floats,
    spread: Floats,
    tails: float,
    correlated: float,
) -> Floats:
    """A better start for the fit. `groups` holds the terms and the `LoopSums` tables of each loop length.

    Each term is tried at the value that suits its loops best, and the one that gains most is moved.
    """
    x = x.copy()
    if not groups:
        return x
    terms = np.concatenate([own.ravel() for own, _ in groups])

    def penalty(values: Floats) -> Floats:
        return np.asarray((tails + 1) / 2 * np.log1p((np.log(values / prior) / spread) ** 2 / (tails + 1)))

    for _ in range(_MOST_JUMPS):
        parts = np.hstack([_by_term(table, x[own]) for own, table in groups])
        misfit, slope, curvature, size, level, count = parts
        weight = count / misfit
        information = np.bincount(terms, weight * curvature, len(x)) + 1e-300
        steps = -np.bincount(terms, weight * slope, len(x)) / information
        multiples = 1 + steps / x
        gross = (multiples > 0) & (multiples < 1 / _GROSS) & (spread < _GUESSED)
        tried = np.where(gross, x + steps, x)
        step = (tried - x)[terms]
        new_misfit = np.maximum(misfit + 2 * step * slope + step**2 * curvature, 1e-9 * misfit)
        new_size = np.maximum(size + (tried**2 - x**2)[terms] * level, 1e-9 * size)
        gains = count / correlated / 2 * (np.log(misfit / new_misfit) - np.log(size / new_size))
        gains = np.bincount(terms, gains, len(x)) - penalty(tried) + penalty(x)
        if gains[best := gains.argmax()] < _EVIDENCE:
            break
        x[best] = tried[best]
    return x


def _by_term(table: Floats, x: Floats) -> Floats:
    """For each term of each loop: x' S x, its slope and curvature, x' D x, its own D, and the count."""
    scatter, level, count = table[:, :-3], table[:, -2], table[:, -1]
    slope = np.einsum("gij,gj->gi", scatter, x)
    size = np.sum(level * x**2, axis=1, keepdims=True) + 1e-200
    misfit = np.maximum(np.sum(slope * x, axis=1, keepdims=True), 1e-12 * size)
    parts = np.broadcast_arrays(misfit, slope, np.einsum("gii->gi", scatter), size, level, count)
    return np.reshape(parts, (len(parts), -1))
