"""What can be worked out again from the state, and is kept only because that takes time."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.engine.expectation import Expectation
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.linear import Linear

T = TypeVar("T")

LARGE = 1 << 20  # factors
_LONG = 32  # snapshots


class Recent(Generic[T]):
    """The last few values that were made. Room is cleared first, since each may be large."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._values:
            if len(self._values) >= self._size:
                del self._values[next(iter(self._values))]
            self._values[key] = make()
        return self._values[key]

    def clear(self) -> None:
        self._values.clear()


@dataclass(frozen=True)
class Prediction:
    """A block's flows in two parts, which are added only for the snapshots that are asked for."""

    swings: NDArray[np.floating]
    usual: Floats

    def __getitem__(self, snapshots: slice) -> Floats:
        flows = self.swings[snapshots].astype(np.float64)
        flows += self.usual
        return flows


class Predictor:
    """Applies a model to blocks, in single precision where that is quicker and costs no accuracy."""

    def __init__(self) -> None:
        self._single: Recent[_Single | None] = Recent(1)

    def __call__(self, model: Linear, expected: Expectation, injections: Floats) -> Prediction:
        worthwhile = model.factors.size >= LARGE and len(injections) >= _LONG
        if worthwhile and (single := self._single.get(model, lambda: _Single.of(model, expected))):
            swings = injections - single.centre
            if not swings[:, ~single.moving].any():
                return Prediction(
                    swings[:, single.moving].astype(np.float32) @ single.factors.T, single.usual
                )
        return Prediction(injections @ model.factors.T, model.offset)

    def clear(self) -> None:
        self._single.clear()


class _Single(NamedTuple):
    """The factors of the buses that move. Only their distance from `centre` is rounded, which is small."""

    factors: NDArray[np.float32]
    moving: Flags
    centre: Floats
    usual: Floats

    @staticmethod
    def of(model: Linear, expected: Expectation) -> "_Single | None":
        sample, moving = model.factors[:: len(model.factors) // 64 + 1], expected.spread > 0
        rounding = np.finfo(np.float32).eps * np.sqrt(np.mean(sample**2 @ expected.spread**2))
        if rounding > 0.01 * np.sqrt(expected.scatter.noise):
            return None
        factors = model.factors.astype(np.float32).compress(moving, axis=1)
        return _Single(factors, moving, expected.centre, model(expected.centre))
