"""Factors as they are solved: a sum of parts, each of which is cheap to apply and to keep."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.blas import dgemm
from lsdf_stream.model.physics import Linearisation, Tangent

LARGE = 1 << 20  # factors, above which single precision is worth its check


@dataclass(frozen=True, eq=False)
class Slopes:
    """`dense + left @ right`, as rows x inputs."""

    dense: Floats | None = None
    left: Floats | None = None
    right: Floats | None = None


@dataclass(frozen=True, eq=False)
class Factors:
    """`flows = level + X (inputs - centre)`, where X is the tangent at `point` plus the slopes.

    The rows of open branches are zero.
    """

    point: Linearisation | None
    slopes: Slopes
    centre: Floats
    level: Floats
    open_rows: Flags


class Predictor:
    """Applies factors. `precision` is the error, in MW, that rounding may add."""

    def __init__(self, factors: Factors, tangent: Tangent | None, precision: float = 0.0) -> None:
        self.factors, self._tangent, self._precision = factors, tangent, precision

    def __call__(self, inputs: Floats) -> Floats:
        """Snapshots x rows."""
        factors, slopes = self.factors, self.factors.slopes
        swings = inputs - factors.centre
        flows = np.tile(factors.level, (len(inputs), 1))
        if self._tangent:
            flows += self._tangent(swings)
        if slopes.dense is not None and len(swings) > 8 and self._rounding(swings) < self._precision:
            flows += swings.astype(np.float32) @ self._single.T
        elif slopes.dense is not None:
            flows += swings @ slopes.dense.T
        if slopes.left is not None and slopes.right is not None:
            flows += swings @ slopes.right.T @ slopes.left.T
        flows[:, factors.open_rows] = 0
        return flows

    def matrix(self) -> Floats:
        """X. It may be the slopes' own array, so it must not be changed."""
        slopes, open_rows = self.factors.slopes, self.factors.open_rows
        if (
            slopes.dense is not None
            and not self._tangent
            and slopes.left is None
            and not slopes.dense[open_rows].any()
        ):
            return slopes.dense
        matrix = (
            self._tangent.factors() if self._tangent else np.zeros((len(open_rows), len(self.factors.centre)))
        )
        if slopes.dense is not None:
            matrix += slopes.dense
        if slopes.left is not None and slopes.right is not None:
            matrix = dgemm(slopes.right.T, slopes.left, matrix.T).T
        matrix[open_rows] = 0
        return matrix

    def _rounding(self, swings: Floats) -> float:
        dense = self.factors.slopes.dense
        if dense is None or dense.size < LARGE:
            return np.inf
        return float(
            np.finfo(np.float32).eps * np.sqrt(np.mean(dense[:: len(dense) // 16 + 1] ** 2 @ swings[0] ** 2))
        )

    @cached_property
    def _single(self) -> NDArray[np.float32]:
        return np.asarray(self.factors.slopes.dense, dtype=np.float32)
