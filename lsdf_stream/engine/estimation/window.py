"""The last so many vectors of a stream, in fixed memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


@dataclass(eq=False)
class Window:
    values: NDArray[Any]
    added: int = 0

    @staticmethod
    def empty(length: int, width: int, dtype: DTypeLike = np.float64) -> "Window":
        return Window(np.zeros((length, width), dtype))

    def __len__(self) -> int:
        return min(self.added, len(self.values))

    def extend(self, block: NDArray[Any]) -> None:
        length, kept = len(self.values), block[-len(self.values) :]
        start = (self.added + len(block) - len(kept)) % length
        fitting = min(len(kept), length - start)
        self.values[start : start + fitting] = kept[:fitting]
        self.values[: len(kept) - fitting] = kept[fitting:]
        self.added += len(block)

    def last(self, count: int) -> NDArray[Any]:
        """Up to `count` vectors, oldest first. It may be a view, valid until the next `extend`."""
        count, end = min(count, len(self)), (self.added - 1) % len(self.values) + 1
        if count <= end:
            return self.values[end - count : end]
        return np.concatenate([self.values[end - count :], self.values[:end]])
