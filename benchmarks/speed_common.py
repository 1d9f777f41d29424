"""What the speed benchmarks share: their data, their stopwatch, their bare baselines and their result."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dgemm, dsyrk

from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.simulation import Scenario, Simulated, simulate

BLOCK = 256
HISTORY = 16 * BLOCK
SCENARIO = Scenario(load_range=0.3)
PER_SECOND = "snapshots/s"
BARE_SUMS = "bare dsyrk + dgemm"

Work = Callable[[], object]


@dataclass(frozen=True)
class Figure:
    """Ours beside a baseline. The target, if there is one, bounds their ratio."""

    work: str
    ours: float
    baseline: str
    theirs: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs

    @property
    def target(self) -> str:
        bounds = (("at least", self.at_least), ("at most", self.at_most))
        return "".join(f"{words} {bound:g}" for words, bound in bounds if bound)

    @property
    def met(self) -> bool:
        return (self.at_least or 0) <= self.ratio <= (self.at_most or np.inf)


@cache
def history(grid: str) -> Simulated:
    return simulate(grid, HISTORY, SCENARIO)


def in_blocks(snapshots: Snapshots, size: int = BLOCK) -> Iterator[Snapshots]:
    return (snapshots[start : start + size] for start in range(0, len(snapshots), size))


def seconds(work: Work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def bare_sums(buses: int, rows: int) -> Work:
    """Adding one block to A and B, in place, with nothing copied or checked."""
    rng = np.random.default_rng(0)
    p, f = rng.random((BLOCK, buses)).T, rng.random((BLOCK, rows)).T
    a, b = np.zeros((buses, buses), order="F"), np.zeros((buses, rows), order="F")

    def add() -> None:
        dsyrk(1.0, p, beta=1.0, c=a, overwrite_c=1)
        dgemm(1.0, p, f, beta=1.0, c=b, trans_b=1, overwrite_c=1)

    add()  # the first call pays for the pages
    return add


def bare_solve(buses: int, rows: int) -> Work:
    """Cholesky and solve. The real A is singular, so a definite matrix of its size stands in."""
    a, b = np.ones((buses, buses), order="F"), np.random.default_rng(0).random((rows, buses)).T
    np.fill_diagonal(a, buses)
    return lambda: cho_solve(cho_factor(a, check_finite=False), b, check_finite=False)
