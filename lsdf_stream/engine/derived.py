"""What can be worked out again from the state, and is kept only because that takes time."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np

from lsdf_stream.engine.expectation import Expectation
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.linear import Linear

T = TypeVar("T")

_LARGE = 1 << 20  # factors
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


class Predictor:
    """Applies a model to blocks at twice the speed, in single precision, where that costs no accuracy."""

    def __init__(self) -> None:
        self._models: Recent[Callable[[Floats], Floats]] = Recent(1)

    def __call__(self, model: Linear, expected: Expectation, injections: Floats) -> Floats:
        if model.factors.size < _LARGE or len(injections) < _LONG:
            return model(injections)
        return self._models.get(model, lambda: _in_single_precision(model, expected))(injections)

    def clear(self) -> None:
        self._models.clear()


def _in_single_precision(model: Linear, expected: Expectation) -> Callable[[Floats], Floats]:
    """Only the distance from the usual injections is rounded, so the error is far below a flow's."""
    sample = model.factors[:: len(model.factors) // 64 + 1]
    rounding = np.finfo(np.float32).eps * np.sqrt(np.mean(sample**2 @ expected.spread**2))
    if rounding > 0.01 * np.sqrt(expected.scatter.noise):
        return model
    factors, centre, usual = model.factors.astype(np.float32), expected.centre, model(expected.centre)
    return lambda injections: np.add((injections - centre).astype(np.float32) @ factors.T, usual)
