"""Reactances that the data contradicts, and the values that it calls for instead.

A branch with m times the network's reactance acts as a source of `-(m - 1) f` in each of its loops,
where f is its measured flow. That is linear in m, so a few wrong branches are a sparse regression.
A phase shift drives a loop flow too, but one that does not vary with f. So the mean flows and
their main variation must both call for the same value.
"""

from collections.abc import Collection

import numpy as np

from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.blas import dsymm
from lsdf_stream.model.physics import Physics
from lsdf_stream.model.sums import Sums

WRONG_BY = 1.3  # the DC model's own errors can pass for a smaller factor
_AT_MOST = 12.0  # a slipped decimal point
_LEAST_MISS = 0.05  # of the branch's flow and a typical one
_AGREEMENT = 1.3  # between what the mean and the variation call for
_CLEARER = 5.0  # how many times the misfit in its loops a correction must remove
_CANDIDATES = 96
_MOST = 16


def wrong_reactances(physics: Physics, sums: Sums, known: Collection[str] = ()) -> dict[str, float]:
    """By branch, the multiple of the network's reactance that the sums call for.

    A branch that is `known` to be wrong needs less proof, so that it does not come and go.
    """
    dc = physics.dc
    injections, flows = _two_operating_points(sums)
    weight = physics.loss_weight(injections[0], flows[0])
    measured = np.array([physics.measured_midpoints(point, weight) for point in flows])
    metered = ~np.isnan(measured[0]) & dc.closed
    if not metered.any():
        return {}
    measured = np.where(metered, measured, 0.0)
    misses = (measured - [physics.midpoint_flows(point, weight) for point in injections]) * metered
    measured[1] -= measured[0]
    misses[1] -= misses[0]
    # In the metric of the reactances, loop flows are orthogonal to all that injections cause.
    metric = metered / np.sqrt(np.abs(np.where(metered, dc.susceptance, 1)))
    size = np.abs(measured[0]) + np.median(np.abs(measured[0, metered]))
    large = np.flatnonzero(np.abs(misses[0]) > _LEAST_MISS * size)
    candidates = large[np.argsort(-np.abs(misses[0] * metric)[large], kind="stable")[:_CANDIDATES]]
    if not len(candidates):
        return {}
    loops = -dc.flows(dc.incidence[candidates].toarray().T).T
    loops[np.arange(len(candidates)), candidates] += 1
    marks = -measured.T[candidates, :, None] * (loops * metric)[:, None, :]
    leeway = np.array([2.0 if dc.branch_ids[branch] in known else 1.0 for branch in candidates])
    excess = _convincing(marks, misses * metric, _pursue(marks, misses * metric), leeway)
    return {dc.branch_ids[candidates[each]]: 1 + value for each, value in excess.items()}


def _two_operating_points(sums: Sums) -> tuple[Floats, Floats]:
    """The mean, and one standard deviation away from it along the main direction of the data."""
    direction = sums.injection_variance * np.where(sums.mean_injection < 0, -1, 1)
    for _ in range(4):
        direction = dsymm(sums.scatter.T, direction[:, None])[:, 0]
        direction /= np.linalg.norm(direction) or 1.0
    moved = dsymm(sums.scatter.T, direction[:, None])[:, 0]
    scale = max(sums.weight * float(moved @ direction), 1e-300) ** 0.5
    injections = sums.mean_injection + np.outer([0, 1], moved / scale)
    return injections, sums.mean_flow + np.outer([0, 1], sums.cross @ direction / scale)


def _fit(marks: Floats, misses: Floats) -> Floats:
    """How much of each mark (candidates x points x branches) the misses (points x branches) hold."""
    return np.asarray(np.linalg.lstsq(marks.reshape(len(marks), -1).T, misses.ravel())[0])


def _pursue(marks: Floats, misses: Floats) -> list[int]:
    """Orthogonal matching pursuit: add the candidate that explains most of what the others leave."""
    rest, left = marks.reshape(len(marks), -1).copy(), misses.ravel().copy()
    whole = np.einsum("cb,cb->c", rest, rest)
    chosen: list[int] = []
    for _ in range(_MOST):
        lengths = np.einsum("cb,cb->c", rest, rest)
        gains = (rest @ left) ** 2 / np.where(lengths > 0.02 * whole + 1e-12, lengths, np.inf)
        # Branches in series leave the same mark. The one that needs the smaller change is likelier.
        multiples = np.clip(1 + rest @ left / (lengths + 1e-300), 1e-3, None)
        gains /= 1 + 0.1 * np.log(multiples) ** 2
        if gains.max() <= 0.02 * (left @ left):
            break
        chosen.append(int(gains.argmax()))
        unit = rest[chosen[-1]] / np.sqrt(lengths[chosen[-1]])
        left -= unit * (unit @ left)
        rest -= np.outer(rest @ unit, unit)
    return chosen


def _convincing(marks: Floats, misses: Floats, chosen: list[int], leeway: Floats) -> dict[int, float]:
    """Drop the least convincing until the rest are all beyond doubt, and give their m - 1."""
    while chosen:
        own = marks[chosen]
        excess = _fit(own, misses)
        left = misses - np.tensordot(excess, own, 1)
        nearby = np.abs(own) > 0.1 * np.abs(own).max(axis=2, keepdims=True)
        clearer = excess**2 * np.sum(own**2, axis=(1, 2)) / (np.sum(nearby * left**2, axis=(1, 2)) + 1e-12)
        ratio = _fit(own[:, 1], misses[1]) / excess
        agreement = _AGREEMENT ** leeway[chosen]
        sure = (clearer * leeway[chosen] > _CLEARER) & (ratio > 1 / agreement) & (ratio < agreement)
        sure &= (1 + excess < _AT_MOST) & (1 + excess > 1 / _AT_MOST)
        sure &= (1 + excess > WRONG_BY) | (1 + excess < 1 / WRONG_BY)
        if sure.all():
            return dict(zip(chosen, excess.tolist(), strict=True))
        del chosen[int(np.where(sure, np.inf, clearer).argmin())]
    return {}
