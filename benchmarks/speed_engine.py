"""The learner on its own, with default settings."""

from collections.abc import Iterator
from functools import partial
from statistics import median

import numpy as np

from benchmarks.runs import feed_and_file, load_run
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
from lsdf_stream.study.operation.faults import with_gross_errors
from lsdf_stream.study.simulation import Simulated, simulate

MONITORED = 500
FAULTY_DAYS = 8


def faulty_feed(grid: str) -> Iterator[Figure]:
    """Operation with no outages, through SCADA meters."""
    feed, network = feed_and_file(load_run(grid, FAULTY_DAYS, outages_per_day=0.0), "scada")
    feed = Meters(blanks=0.005).read(with_gross_errors(feed, share=0.02)[0], np.random.default_rng(0))
    yield from _rates("anchored", Learner(grid, network=network), feed[: HISTORY // 2], at_least=0.3)


def clean_draws(grid: str) -> Iterator[Figure]:
    snapshots = history(grid).truth
    for method, learner in _learners(history(grid)):
        yield from _rates(method, learner, snapshots[: -2 * BLOCK], at_least=0.35)
        most = 2 if method == "anchored" else 4
        yield _solve_time(f"{method}, a re-solve", learner, snapshots[-2 * BLOCK : -BLOCK], at_most=most)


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
    """Over the second half, the median block is one without a solve. The whole run has every solve."""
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
    for block in in_blocks(fresh, -(-len(fresh) // 3)):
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
