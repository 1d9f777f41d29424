"""Speed and memory, each beside its baseline in the same run: `python -m benchmarks.speed`.

Use an idle Linux machine. Some rows start Apache Kafka on loopback, and some need the `bench` extra.
"""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from benchmarks import kafka_rate, speed_engine, speed_files, speed_service, speed_topology
from benchmarks.speed_common import Figure
from lsdf_stream.study.page import markdown, show

SMALL, LARGE, LARGEST = "case118", "case1354pegase", "case2383wp"


class Row(NamedTuple):
    """Targets hold on the last of `grids`."""

    title: str
    measure: Callable[[str], Iterator[Figure]]
    grids: tuple[str, ...]


USUAL = {
    "operation": Row("Five days of operation with SCADA meters", speed_files.operation, (SMALL, LARGE)),
    "faulty": Row(
        "SCADA meters, 0.5% blanks and gross errors in 2%", speed_engine.faulty_feed, (SMALL, LARGEST)
    ),
    "clean": Row("Clean draws on one topology", speed_engine.clean_draws, (SMALL, LARGEST)),
    "fit": Row("A 3,000-row CSV", speed_files.fit, (LARGE,)),
    "topology": Row("Factors for a new topology", speed_topology.new_topology, (SMALL, LARGE)),
    "memory": Row("Peak memory of the service", speed_service.memory, (LARGE,)),
}
ON_REQUEST = {
    "kafka": Row("Kafka to learned", kafka_rate.kafka_to_learned, (SMALL, LARGEST)),
    "trip": Row("A trip to corrected factors on Kafka", speed_service.trip, (SMALL, LARGEST)),
    "monitored": Row("500 monitored branches", speed_engine.monitored, ("case9241pegase",)),
    "fifty": Row("Fifty grids on one instance", speed_service.fifty_grids, ("case30",)),
}
ROWS = USUAL | ON_REQUEST
HEADER = ("Grid", "Work", "Ours", "Baseline", "Its figure", "Ratio", "Target", "Met")


def line(grid: str, figure: Figure, *, judged: bool) -> tuple[str, ...]:
    ours, theirs = (f"{show(value)} {figure.unit}" for value in (figure.ours, figure.theirs))
    verdict = (figure.target, "yes" if figure.met else "NO") if judged and figure.target else ("", "")
    return grid, figure.work, ours, figure.baseline, theirs, show(figure.ratio), *verdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", nargs="+", choices=ROWS, default=USUAL, help=f"by default {', '.join(USUAL)}"
    )
    parser.add_argument("--grids", nargs="+", metavar="CASE", help="instead of each row's own")
    options = parser.parse_args()
    threads = os.environ.get("OPENBLAS_NUM_THREADS", "all")
    print(f"{os.cpu_count()} cores, BLAS on {threads} of them, Python {platform.python_version()}.")
    for row in (ROWS[name] for name in options.rows):
        started = time.monotonic()
        lines = [
            line(grid, figure, judged=grid == row.grids[-1])
            for grid in options.grids or row.grids
            for figure in row.measure(grid)
        ]
        print(
            f"\n### {row.title} ({time.monotonic() - started:.0f} s)\n\n{markdown(HEADER, lines)}", flush=True
        )


if __name__ == "__main__":
    main()
