"""Reactances from the flows alone, by running sums that all topologies share.

Round a loop, `sum(x m)` is constant while the voltages are. So with S the scatter of the loop's flows
about their mean over an hour, `x' S x` is zero but for noise. That holds in every topology
that has the loop, and needs no injection. A phase shifter's angle is one more term, with a known x.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lsdf_stream.model.arrays import Floats, Indices, factorised
from lsdf_stream.model.gross_reactances import jumped

CORRELATED = 10  # snapshots that are worth one independent one: voltages and meter errors persist
MEMORY = 8000  # snapshots over which a loop's past fades, so that a rebuilt line is followed
_MOST_EVIDENCE = 50.0  # independent snapshots that a loop is ever worth against the error of the DC model
_HOUR = 12  # snapshots
_OUTLYING = 2.0  # a stretch that misfits by more than this many times the usual is weighted down
_MOST_LOOPS = 4  # kept for each loop of the present topology; the least recently seen go first
_PRIOR_TAILS = 4.0  # degrees of freedom: a file is mostly a little off, and in places grossly
_LONGEST_STEP = 0.7  # in log x
_DRAWS = 32

Key = tuple[int, ...]  # a loop's terms, counted from 1, and negative where it runs against one


@dataclass(eq=False)
class LoopSums:
    """For a loop of n terms, n + 3 rows of n: S, the noise in its diagonal, sum(m^2) and the count."""

    loops: dict[Key, Floats] = field(default_factory=dict)

    def add(self, loops: sparse.csr_array, flows: Floats, noise: Floats, sizes: Floats, x: Floats) -> None:
        """One stretch of `flows` (terms x snapshots).

        Their squared errors add up to `noise`, as far as that is known. The rest of the errors grows
        with `sizes`, the mean square of the readings behind each term.
        """
        count = flows.shape[1] - _hours(flows)
        swings, level = hourly_swings(flows), count * sizes
        for keys, terms, signs in _by_length(_keys(loops)):
            own = swings[terms] * signs[:, :, None]
            rest = np.stack([noise[terms], level[terms], np.full(terms.shape, count)], axis=1)
            new = np.concatenate([own @ own.transpose(0, 2, 1), rest], axis=1)
            old = np.array([self.loops.pop(key, each) for key, each in zip(keys, 0 * new, strict=True)])
            usual = np.where(old[:, -1, 0] > 0, _misfit(old, x[terms]), np.inf)
            weight = np.minimum(1, _OUTLYING * usual / _misfit(new, x[terms]))
            total = old * (1 - count / MEMORY) + new * weight[:, None, None]
            self.loops.update(zip(keys, map(np.copy, total), strict=True))
        for key in list(self.loops)[: -_MOST_LOOPS * (loops.shape[0] + 50)]:
            del self.loops[key]

    def packed(self) -> tuple[Indices, Floats]:
        """For a checkpoint: the keys, each ended by a zero, and all the tables end to end."""
        keys = np.array([term for key in self.loops for term in (*key, 0)], dtype=np.intp)
        return keys, np.concatenate([np.empty(0), *(table.ravel() for table in self.loops.values())])

    @staticmethod
    def unpacked(keys: Indices, tables: Floats) -> "LoopSums":
        sums, start = LoopSums(), 0
        for key in np.split(keys, np.flatnonzero(keys == 0) + 1)[:-1]:
            size = len(key) - 1
            sums.loops[tuple(key[:-1].tolist())] = tables[
                start : (start := start + size * (size + 3))
            ].reshape(-1, size)
        return sums


def hourly_swings(values: Floats) -> Floats:
    """Values (terms x snapshots) less their mean over each hour, through which voltages mostly hold."""
    hours = np.array_split(values, _hours(values), axis=1)
    return np.hstack([hour - hour.mean(axis=1, keepdims=True) for hour in hours])


def _hours(values: Floats) -> int:
    return max(round(values.shape[1] / _HOUR), 1)


class Reactances(NamedTuple):
    """`draws` (draws x terms) are samples of the error in log x."""

    values: Floats
    draws: Floats


def fit_reactances(sums: LoopSums, start: Floats, prior: Floats, spread: Floats, steps: int) -> Reactances:
    """Gauss-Newton steps in log x from `start`. `spread` is the standard deviation of log `prior`.

    Each loop counts by its own misfit, so that weak voltages in one place do not spoil the rest.
    """
    groups = [
        (terms, np.array([sums.loops[key] for key in keys])) for keys, terms, _ in _by_length(sums.loops)
    ]
    x = jumped(groups, start, prior, spread, _PRIOR_TAILS, CORRELATED)
    for _ in range(steps):
        off = np.log(x / prior)
        precision = (_PRIOR_TAILS + 1) / ((_PRIOR_TAILS + 1) * spread**2 + off**2)
        gradient = precision * off
        values, rows, columns = [precision], [np.arange(len(x))], [np.arange(len(x))]
        for terms, table in groups:
            slope, curvature = _linearised(table, x[terms])
            gradient += np.bincount(terms.ravel(), slope.ravel(), len(x))
            values.append(curvature.ravel())
            rows.append(np.repeat(terms, terms.shape[1]))
            columns.append(np.tile(terms, terms.shape[1]).ravel())
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        normal = factorised(sparse.csc_array(entries, (len(x),) * 2), pivoting=0.0)
        step = normal.solve(gradient)
        x *= np.exp(-np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        if np.abs(step).max() < 0.01:
            break
    # With no pivoting the factors are L D L', so L sqrt(D) gives noise whose covariance is the normal matrix.
    white = np.random.default_rng(0).standard_normal((len(x), _DRAWS))
    coloured = normal.L @ (np.sqrt(np.abs(normal.U.diagonal()))[:, None] * white)
    return Reactances(x, normal.solve(coloured[normal.perm_r]).T)


def _linearised(table: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The gradient and normal matrix of `log(x' S x / x' D x)`, for loops of one length.

    D holds each term's error. Dividing by it is total least squares: without it, noise would pull
    every x towards zero. What the meters' noise leaves unexplained grows with the flows.
    """
    scatter = table[:, :-3] * x[:, :, None] * x[:, None, :]
    noise, level, count = table[:, -3] * x**2, table[:, -2] * x**2 + 1e-300, table[:, -1, 0]
    misfit = _misfit(table, x) * count
    unexplained = np.maximum(misfit - noise.sum(axis=1), 1e-3 * misfit)
    errors = noise + level * (unexplained / level.sum(axis=1))[:, None]
    rescaling = np.eye(x.shape[1]) - (errors / errors.sum(axis=1, keepdims=True))[:, :, None]
    # Noise averages out, and the model's own error does not.
    weight = (count / (CORRELATED + count * unexplained / misfit / _MOST_EVIDENCE) / misfit)[:, None]
    gradient = weight * np.einsum("gij,gj->gi", rescaling, scatter.sum(axis=2))
    # Noise moves the flows without telling anything of the reactances.
    noise = np.minimum(noise, np.einsum("gii->gi", scatter))
    sizes, directions = np.linalg.eigh(scatter - noise[:, :, None] * np.eye(x.shape[1]))
    root = rescaling @ directions * np.sqrt(weight * np.maximum(sizes, 0))[:, None, :]
    return gradient, root @ root.transpose(0, 2, 1)


def _misfit(table: Floats, x: Floats) -> Floats:
    """The mean square of `sum(x m)`, and no less than rounding."""
    total = np.einsum("gi,gij,gj->g", x, table[:, :-3], x)
    floor = 1e-12 * np.sum(table[:, -2] * x**2, axis=1) + 1e-30
    return np.asarray(np.maximum(total, floor) / np.maximum(table[:, -1, 0], 1e-300))


def _keys(loops: sparse.csr_array) -> Iterator[Key]:
    signed = ((loops.indices + 1) * np.sign(loops.data).astype(int)).tolist()
    for start, end in zip(loops.indptr[:-1].tolist(), loops.indptr[1:].tolist(), strict=True):
        yield tuple(signed[start:end] if signed[start] > 0 else (-term for term in signed[start:end]))


def _by_length(keys: Iterable[Key]) -> Iterator[tuple[list[Key], Indices, Floats]]:
    groups = defaultdict(list)
    for key in keys:
        groups[len(key)].append(key)
    for group in groups.values():
        signed = np.array(group)
        yield group, np.abs(signed) - 1, np.sign(signed).astype(float)
