"""Ridge regression on the running sums, towards a prior."""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.model.arrays import Flags, Floats, Indices
from lsdf_stream.model.blas import dgemm, dtrmm
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.sums import Sums
from lsdf_stream.model.support import Support, whiten

FIRMNESS = 64.0  # the data outweighs a sound prior where its variance is this many times its noise
_HEAD_START = 100  # snapshots' worth of weight that a sound prior has from the start
_LOOSE_ERROR = 0.5  # how far factors may lie from a prior that knows nothing: they are of the order of 1
_SIZE_WEIGHT = 2.0  # how much of a bus meter's noise grows with its reading
_CONTROL_NOISE = 1e-4  # of a control's own variance, since its unit is unknown


@dataclass(frozen=True, eq=False)
class RidgeFit(Linear):
    support: Support


@dataclass(frozen=True, eq=False)
class Prior:
    """Factors to fall back on, and the inputs and rows for which they deserve trust.

    Attributes:
        imbalances: a mix of the injections for each island, that no power flow changes to first
            order. Adding it to a row only picks another slack, so the prior has no say in that.
    """

    factors: Floats
    sound_inputs: Flags
    sound_rows: Flags
    imbalances: Floats | None = None

    @staticmethod
    def of_nothing(rows: int, inputs: int) -> "Prior":
        return Prior(
            np.broadcast_to(0.0, (rows, inputs)), np.zeros(inputs, dtype=bool), np.zeros(rows, dtype=bool)
        )


def solve_ridge(
    sums: Sums, prior: Prior, noise: float, controls: int = 0, firmness: float = FIRMNESS
) -> RidgeFit:
    """`X' = (S + L)^-1 (C + L X0')` on centred sums, with an offset through the means.

    `noise` is the mean squared flow error, in MW^2, that no linear model removes. Noisy injections
    bias a fit by the same amount however long it runs, so the penalty L towards a sound prior
    grows with the number of snapshots: the data wins only in directions that it has moved through
    by much more than the noise. The last inputs are `controls`. Costs about one Cholesky solve.
    """
    loose = _usable(sums, np.full(sums.buses, noise / _LOOSE_ERROR**2), controls)
    if not prior.sound_rows.any():
        factors = _shrink(sums.cross, prior.factors, loose, whiten(sums, loose))
        support = noise_support(sums, noise, controls)
    else:
        weight = np.where(prior.sound_inputs, (sums.weight + _HEAD_START) * firmness, sums.weight)
        firm = _usable(sums, weight * noise * noise_shape(sums.injection_rms, sums.flow_rms), controls)
        whitener = whiten(sums, firm)
        factors = _shrink(sums.cross, prior.factors, firm, whitener)
        if prior.imbalances is not None and len(prior.imbalances):
            factors = _free_the_slack(factors, prior.factors, prior.imbalances, firm, whitener, loose[0])
        support = Support.of(sums, firm, whitener)
        if (rest := ~prior.sound_rows).any():
            factors[rest] = _shrink(sums.cross[rest], prior.factors[rest], loose, whiten(sums, loose))
    return RidgeFit(factors, sums.mean_flow - factors @ sums.mean_injection, support)


def unexplained(sums: Sums, rows: Indices) -> float:
    """The mean squared error that least squares leaves on these rows. Infinite with no snapshots to spare."""
    spare = sums.weight - np.count_nonzero(sums.scatter.diagonal()) - 1
    if spare < 8:
        return np.inf
    explained = dtrmm(whiten(sums, _usable(sums, np.zeros(sums.buses), 0)), sums.cross[rows].T)
    left = float(sums.flow_scatter[rows].sum() - np.einsum("nr,nr->", explained, explained))
    return float(max(left, 0.0) / (spare * len(rows)))


def noise_support(sums: Sums, noise: float, controls: int = 0) -> Support:
    """What the data supports by itself. A constant injection with a noisy meter has not moved."""
    floor = sums.weight * noise * noise_shape(sums.injection_rms, sums.flow_rms)
    return Support.of(sums, _usable(sums, floor, controls))


def noise_shape(injection_rms: Floats, flow_rms: Floats) -> Floats:
    """A cautious variance for each bus meter, over that of the flows: more for a large injection."""
    return np.asarray(1 + _SIZE_WEIGHT * injection_rms**2 / max(float(np.mean(flow_rms**2)), 1e-12))


def _shrink(cross: Floats, prior: Floats, penalty: Floats, whitener: Floats) -> Floats:
    target = prior * penalty
    target += cross
    return dtrmm(whitener, dtrmm(whitener, target.T), transposed=True).T


def _free_the_slack(
    factors: Floats, prior: Floats, imbalances: Floats, penalty: Floats, whitener: Floats, loose: float
) -> Floats:
    """The fit that would result with only the `loose` penalty on `imbalances`, as a low-rank update.

    Curvature shows in the imbalance, so the data puts large weights on it. They are harmless only
    if every bus gets them alike, also those that have never moved.
    """
    penalised = (imbalances * penalty).T
    solved = whitener.T @ (whitener @ penalised)
    stiffness = penalised.T @ (imbalances.T - solved) + loose * np.eye(len(imbalances))
    weights = np.linalg.solve(stiffness, (factors @ penalised - prior @ penalised).T)
    return dgemm(solved, np.asarray(weights).T, factors.T).T


def _usable(sums: Sums, penalty: Floats, controls: int) -> Floats:
    """With the controls' own penalties, and a condition number that double precision can solve."""
    own = np.arange(sums.buses) >= sums.buses - controls
    penalty = np.where(own, _CONTROL_NOISE * sums.scatter.diagonal(), penalty)
    return np.maximum(penalty, 1e-11 * float(sums.scatter.trace()) * ~own + 1e-12)
