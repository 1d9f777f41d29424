"""Speed and memory, each beside its baseline in the same run: `python -m benchmarks.speed`.

Use an idle Linux machine. Some rows start Apache Kafka on loopback, and one needs the `bench` extra.
"""

import argparse
import os
import platform
from collections.abc import Callable, Iterator
from typing import NamedTuple

from benchmarks import kafka_rate, speed_engine, speed_replay, speed_service, speed_sums
from benchmarks.speed_common import Figure
from lsdf_stream.study.page import markdown, show

THREE_SIZES = ("case118", "case1354pegase", "case2383wp")


class Row(NamedTuple):
    """`judged` are the grids on which the targets hold. By default that is the last of `grids`."""

    title: str
    measure: Callable[[str], Iterator[Figure]]
    grids: tuple[str, ...] = THREE_SIZES
    judged: slice = slice(-1, None)


ROWS = {
    "accumulate": Row("Accumulating", speed_sums.accumulate),
    "libraries": Row("Accumulating, against other online regression", speed_sums.libraries),
    "engine": Row("The whole engine between solves", speed_engine.between_solves),
    "faulty": Row("The same with 1% noise, 0.5% blanks and gross errors in 2%", speed_engine.faulty_feed),
    "kafka": Row("Kafka to learned", kafka_rate.kafka_to_learned),
    "solve": Row("A re-solve", speed_engine.re_solve),
    "trip": Row("A trip to corrected factors on Kafka", speed_service.trip),
    "memory": Row("Peak memory of the service", speed_service.memory),
    "replay": Row("Replay of a 4,000-row CSV, as a whole process", speed_replay.replay, ("case1354pegase",)),
    "small": Row("Small grids, solves included", speed_engine.small_grid, ("case30", "case118"), slice(None)),
    "monitored": Row("500 monitored branches", speed_engine.monitored, ("case9241pegase",)),
    "fifty": Row("Fifty grids on one instance", speed_service.fifty_grids, ("case30",)),
}
HEADER = ("Grid", "Work", "Ours", "Baseline", "Its figure", "Ratio", "Target", "Met")


def line(grid: str, figure: Figure, *, judged: bool) -> tuple[str, ...]:
    ours, theirs = (f"{show(value)} {figure.unit}" for value in (figure.ours, figure.theirs))
    verdict = (figure.target, "yes" if figure.met else "NO") if judged and figure.target else ("", "")
    return grid, figure.work, ours, figure.baseline, theirs, show(figure.ratio), *verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS, help="all by default")
    parser.add_argument("--grids", nargs="+", metavar="CASE", help="instead of each row's own")
    options = parser.parse_args()
    threads = os.environ.get("OPENBLAS_NUM_THREADS", "all")
    print(f"{os.cpu_count()} cores, BLAS on {threads} of them, Python {platform.python_version()}.")
    for row in (ROWS[name] for name in options.rows):
        lines = [
            line(grid, figure, judged=grid in row.grids[row.judged])
            for grid in options.grids or row.grids
            for figure in row.measure(grid)
        ]
        print(f"\n### {row.title}\n\n{markdown(HEADER, lines)}", flush=True)


if __name__ == "__main__":
    main()
