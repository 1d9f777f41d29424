"""The learner on its own, with default settings."""

from collections.abc import Iterator
from functools import partial
from statistics import median

import numpy as np

from benchmarks.speed_common import (
    BARE_SUMS,
    BLOCK,
    HISTORY,
    PER_SECOND,
    SCENARIO,
    Figure,
    bare_solve,
    bare_sums,
    history,
    in_blocks,
    seconds,
)
from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.settings import Settings
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.simulation import Simulated, simulate

SMALL_GRID_SNAPSHOTS = 40_000
MONITORED = 500


def between_solves(grid: str) -> Iterator[Figure]:
    for method, learner in _learners(history(grid)):
        yield from _rates(method, learner, history(grid).truth, at_least=0.35)


def faulty_feed(grid: str) -> Iterator[Figure]:
    run = history(grid)
    measured = Meters(noise=0.01, gross_errors=0.02, blanks=0.005).read(run.truth, np.random.default_rng(0))
    yield from _rates("anchored", Learner(grid, network=run.network), measured)


def re_solve(grid: str) -> Iterator[Figure]:
    snapshots = history(grid).truth
    for method, learner in _learners(history(grid)):
        learner.learn(snapshots[:-BLOCK], behind=True)
        yield _solve_time(method, learner, snapshots[-BLOCK:], at_most=2 if method == "anchored" else 4)


def small_grid(grid: str) -> Iterator[Figure]:
    run = simulate(grid, SMALL_GRID_SNAPSHOTS, SCENARIO)
    for pace, behind in (("a backlog", True), ("a solve every 100", False)):
        for method, learner in _learners(run):
            taken = seconds(partial(learner.learn, run.truth, behind=behind)) + seconds(learner.finish)
            _require_all_learned(learner, len(run.truth))
            rate = len(run.truth) / taken
            yield Figure(f"{method}, {pace}", rate, "the goal", 10_000, PER_SECOND, at_least=1)


def monitored(grid: str) -> Iterator[Figure]:
    run = simulate(grid, HISTORY // 2 + BLOCK, SCENARIO)
    branches = [branch.id for branch in run.network.branches]
    chosen = tuple(branches[:: max(1, len(branches) // MONITORED)][:MONITORED])
    learner = Learner(grid, Settings(monitored_branches=chosen), run.network)
    yield from _rates("anchored", learner, run.truth[:-BLOCK])
    yield _solve_time("a re-solve", learner, run.truth[-BLOCK:])
    buses = len(run.truth.buses)
    every_row = 8 * buses * (buses + len(run.truth.rows))
    yield Figure(
        "the learner's whole state", learner.nbytes / 1e6, "A and B for all rows", every_row / 1e6, "MB"
    )


def _learners(run: Simulated) -> Iterator[tuple[str, Learner]]:
    yield "plain", Learner("bench")
    yield "anchored", Learner("bench", network=run.network)


def _rates(
    work: str, learner: Learner, snapshots: Snapshots, at_least: float | None = None
) -> Iterator[Figure]:
    """Over the second half, the median block is one without a solve. The whole run has them all."""
    half = len(snapshots) // 2
    opening = seconds(partial(learner.learn, snapshots[:half], behind=True))
    status = learner.status()
    bare = bare_sums(status.buses, status.rows)
    blocks = in_blocks(snapshots[half:])
    timings = [(seconds(partial(learner.learn, block, behind=True)), seconds(bare)) for block in blocks]
    _require_all_learned(learner, len(snapshots))
    ours, theirs = zip(*timings, strict=True)
    bare_rate = BLOCK / median(theirs)
    yield Figure(work, BLOCK / median(ours), BARE_SUMS, bare_rate, PER_SECOND, at_least)
    whole = f"{work}, the first {len(snapshots):,} with their solves"
    yield Figure(whole, len(snapshots) / (opening + sum(ours)), BARE_SUMS, bare_rate, PER_SECOND)


def _solve_time(work: str, learner: Learner, fresh: Snapshots, at_most: float | None = None) -> Figure:
    status = learner.status()
    bare, timings = bare_solve(status.buses, status.rows), []
    for block in in_blocks(fresh, -(-len(fresh) // 5)):
        learner.learn(block, behind=True)  # with nothing new, a solve could reuse the last
        timings.append((seconds(lambda: (learner.solve("count"), learner.factors)), seconds(bare)))
    ours, theirs = map(median, zip(*timings, strict=True))
    return Figure(work, 1e3 * ours, "bare Cholesky and solve", 1e3 * theirs, "ms", at_most=at_most)


def _require_all_learned(learner: Learner, count: int) -> None:
    """An engine that refused the snapshots, or began anew, would be timed at other work."""
    status = learner.status()
    if status.snapshots_in_topology < 0.97 * count:
        raise SystemExit(
            f"Only {status.snapshots_in_topology:,} of {count:,} snapshots are in the sums: "
            f"{status.resets} topology changes, rejected {dict(status.rejected)}."
        )
