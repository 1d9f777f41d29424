"""Faults that no single snapshot shows, because they are part of what counts as usual."""

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Constraints, Kirchhoff
from lsdf_stream.engine.bad_data.detection import ResidualTest
from lsdf_stream.model.arrays import Floats, median

_MOST = 16  # faults that are looked for at a time
_LEVEL_ERROR = 0.02  # of the size: what losses and gain errors leave in a constraint


def frozen_meters(test: ResidualTest, readings: Floats) -> list[int]:
    """The meters that stand still through these snapshots while the others say that their value moves.

    Such a meter widens the noise of its own constraints, so these are judged by that of the whole feed.
    """
    model, layout = test.model, test.model.layout
    # An injection that has always been zero is a junction.
    still = (
        (np.ptp(readings, axis=0) == 0) & ((readings[0] != 0) | (test.noise.spread > 0)) & ~layout.is_control
    )
    if not still.any():
        return []
    rows = slice(model.independent)
    deviations = readings - median(readings)
    matrix, residuals = model.matrix[rows], model.matrix[rows] @ deviations.T
    residuals = np.nan_to_num(residuals - median(residuals.T)[:, None])
    pooled = np.maximum(test.relative_noise * test.sizes, test.negligible / thresholds.ALARM)[rows] ** 2
    rounding = model.squares[rows] @ (test.noise.resolution**2 / 12 + test.idle_noise**2)
    weights = 1 / (pooled + rounding + model.doubt[rows] @ np.mean(np.nan_to_num(deviations) ** 2, axis=0))
    information, found = weights @ model.squares[rows] + 1e-300, []
    for _ in range(_MOST):
        errors = matrix.T @ (weights[:, None] * residuals) / information[:, None]
        ratios = information * np.mean(errors**2, axis=1)
        if ratios[still].max(initial=0) < thresholds.ALARM**2:
            break
        tied = ratios > (1 - 1e-6) * ratios.max()
        best = int(np.argmax(tied * (1 + still)))
        own = matrix[:, [best]].toarray()
        energy = (weights * (own[:, 0] != 0)) @ np.mean(residuals**2, axis=1)
        if still[best] and (tied & still).sum() == 1 and ratios[best] > thresholds.EXPLAINS * energy:
            found.append(best)
        residuals -= own * errors[best]
    # Without a network, one balance is all that an injection takes part in, and it proves too little.
    return [meter for meter in found if isinstance(model, Kirchhoff) or layout.other_end[meter] >= 0]


def wrong_from_the_start(model: Constraints, readings: Floats, sizes: Floats) -> tuple[list[int], list[int]]:
    """The meters that are reversed, and the flow meters that read zero, by the balances of the readings."""
    rows, usual = slice(model.independent), median(readings)
    matrix, residuals = model.matrix[rows], median((model.matrix[rows] @ readings.T).T)
    weights = 1 / (_LEVEL_ERROR**2 * model.squares[rows] @ sizes**2 + 1e-30)
    if isinstance(model, Kirchhoff):
        # An unmetered load can unbalance its bus by any amount.
        weights *= (abs(model.nodal) @ model.physics.metering.unfed_nodes == 0)[rows]
    information = weights @ model.squares[rows] + 1e-300
    silent = (usual == 0) & (np.arange(len(usual)) >= model.layout.inputs) & ~np.isnan(readings).all(axis=0)
    judged = isinstance(model, Kirchhoff) | (model.layout.other_end >= 0)
    found: list[int] = []
    for _ in range(_MOST):
        evidence = (weights * residuals) @ matrix
        errors = np.where(silent, evidence / information, 2 * usual)
        ratios = errors * (2 * evidence - errors * information) * judged
        ratios *= ratios > thresholds.EXPLAINS * ((weights * residuals**2) @ matrix.astype(bool))
        ratios[found] = 0
        best = int(np.argmax(ratios.astype(np.float32)))
        own = matrix[:, [best]].toarray()[:, 0]
        rivals = (
            ((own != 0) @ model.squares[rows] > 0) & (ratios > 0.9 * ratios[best]) & (silent == silent[best])
        )
        if ratios[best] < thresholds.OUTAGE**2:
            break
        found += [best] * int(rivals.sum() == 1)
        residuals = residuals - own * errors[best]
    return [meter for meter in found if not silent[meter]], [meter for meter in found if silent[meter]]
