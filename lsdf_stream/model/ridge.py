"""Ridge regression towards a prior, and the strength that a measured noise level calls for."""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.blas import dgemm, dsymm, dtrmm
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.sums import Sums
from lsdf_stream.model.support import Support, whiten

PRIOR_ERROR = 0.125  # the data outweighs a sound prior where it moves by more than its noise over this
HEAD_START = 100  # snapshots' worth of weight that a sound prior has from the start
LOOSE_ERROR = 0.5  # how far factors may lie from a prior that knows nothing: they are of the order of 1
SIZE_WEIGHT = 2.0  # how much of a bus meter's noise grows with its reading
_PROBE_ROWS = 48


@dataclass(frozen=True, eq=False)
class RidgeFit(Linear):
    support: Support


@dataclass(frozen=True, eq=False)
class Prior:
    """Factors to fall back on, and the buses and rows for which they deserve trust.

    Attributes:
        imbalances: a mix of the injections for each island, that no power flow changes to first
            order. Adding it to a row only picks another slack, so the prior has no say in that.
    """

    factors: Floats
    sound_buses: Flags
    sound_rows: Flags
    imbalances: Floats | None = None

    @staticmethod
    def loose(factors: Floats) -> "Prior":
        rows, buses = factors.shape
        return Prior(factors, np.zeros(buses, dtype=bool), np.zeros(rows, dtype=bool))


def solve_ridge(sums: Sums, prior: Prior, noise: float) -> RidgeFit:
    """`X' = (S + L)^-1 (C + L X0')` on centred sums, with an offset through the means.

    `noise` is the mean squared flow error, in MW^2, that no linear model removes. Noisy injections
    bias a fit by the same amount however long it runs, so the penalty L towards a sound prior
    grows with the number of snapshots: the data wins only in directions that it has moved through
    by much more than the noise. Costs about one Cholesky solve.
    """
    loose = _above_rounding(sums, np.full(sums.buses, noise / LOOSE_ERROR**2))
    if not prior.sound_rows.any():
        factors = _shrink(sums.cross, prior.factors, loose, whiten(sums, loose))
        support = noise_support(sums, noise)
    else:
        bus_noise = _injection_noise(sums.injection_rms, sums.flow_rms, noise)
        firm = _above_rounding(sums, _firm_penalty(prior, bus_noise, sums.weight, _prior_error(sums, prior)))
        whitener = whiten(sums, firm)
        factors = _shrink(sums.cross, prior.factors, firm, whitener)
        if prior.imbalances is not None and len(prior.imbalances):
            factors = _free_the_slack(factors, prior.factors, prior.imbalances, firm, whitener, loose.max())
        support = Support.of(sums, firm, whitener)
        if (rest := ~prior.sound_rows).any():
            factors[rest] = _shrink(sums.cross[rest], prior.factors[rest], loose, whiten(sums, loose))
    return RidgeFit(factors, sums.mean_flow - factors @ sums.mean_injection, support)


def solve_few(injections: Floats, flows: Floats, prior: Prior, noise: float) -> Linear:
    """The same fit from a handful of snapshots themselves, in O(K rows buses) and without sums."""
    centre, count = injections.mean(axis=0), len(injections)
    swings, misses = injections - centre, flows - injections @ prior.factors.T
    misses -= misses.mean(axis=0)
    noise = max(noise, 1e-12 * float(np.sum(swings**2)) + 1e-18)
    bus_noise = _injection_noise(np.abs(injections).mean(axis=0), np.abs(flows).mean(axis=0), noise)
    error = _error_from_misfit(
        *(float(np.sum(each[:, prior.sound_rows] ** 2)) for each in (misses, flows - flows.mean(axis=0)))
    )
    loose = swings * (LOOSE_ERROR**2 / noise)
    firm = swings / np.maximum(_firm_penalty(prior, bus_noise, count, error), noise)
    if prior.imbalances is not None:
        firm += loose @ prior.imbalances.T @ prior.imbalances
    gains = [np.linalg.solve(np.eye(count) + pull @ swings.T, pull) for pull in (firm, loose)]
    by_trust = np.vstack([misses * prior.sound_rows, misses * ~prior.sound_rows])
    factors = dgemm(np.vstack(gains).T, by_trust.T, prior.factors.copy().T).T
    return Linear(factors, flows.mean(axis=0) - factors @ centre)


def unexplained(sums: Sums) -> float:
    """The mean squared error that least squares leaves. Infinite until there are snapshots to spare."""
    spare = sums.weight - np.count_nonzero(sums.scatter.diagonal()) - 1
    if spare < 8:
        return np.inf
    explained = dtrmm(whiten(sums, _above_rounding(sums, np.zeros(sums.buses))), sums.cross.copy().T)
    left = float(sums.flow_scatter.sum() - np.einsum("nr,nr->", explained, explained))
    return float(max(left, 0.0) / (spare * sums.rows))


def noise_support(sums: Sums, noise: float) -> Support:
    """What the data supports by itself. A constant injection with a noisy meter has not moved."""
    bus_noise = _injection_noise(sums.injection_rms, sums.flow_rms, noise)
    return Support.of(sums, _above_rounding(sums, sums.weight * bus_noise))


def _injection_noise(injection_rms: Floats, flow_rms: Floats, noise: float) -> Floats:
    """A cautious variance for each bus meter: the flows' noise, and more for a large injection."""
    flow_size = max(float(np.mean(flow_rms**2)), 1e-12)
    return noise * (1 + SIZE_WEIGHT * injection_rms**2 / flow_size)


def _firm_penalty(prior: Prior, bus_noise: Floats, count: float, prior_error: float) -> Floats:
    return np.asarray(bus_noise * np.where(prior.sound_buses, (count + HEAD_START) / prior_error**2, count))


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


def _prior_error(sums: Sums, prior: Prior) -> float:
    sound = np.flatnonzero(prior.sound_rows)
    rows = sound[np.argsort(-sums.flow_scatter[sound], kind="stable")][:: len(sound) // _PROBE_ROWS + 1]
    factors, spread = prior.factors[rows], float(sums.flow_scatter[rows].sum())
    explained = dsymm(sums.scatter.T, factors.T).T
    misfit = spread + float(np.sum(factors * (explained - 2 * sums.cross[rows])))
    return _error_from_misfit(misfit, spread)


def _error_from_misfit(misfit: float, spread: float) -> float:
    """PRIOR_ERROR, or less for a prior that the data shows to be all but exact, as on a DC feed."""
    share = max(misfit, 0.0) / spread if spread > 0 else 1.0
    return float(np.clip(30 * np.sqrt(share), 1e-6, PRIOR_ERROR))


def _above_rounding(sums: Sums, penalty: Floats) -> Floats:
    """Keep the condition number within what double precision can solve."""
    return np.maximum(penalty, 1e-11 * float(sums.scatter.trace()) + 1e-12)
