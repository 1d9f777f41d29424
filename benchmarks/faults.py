"""Exactly once under faults: `python -m benchmarks.faults`. Fails unless they leave no trace."""

import argparse
import random
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.support.kafka_broker import Cluster
from tests.support.service_faults import FAULTS, FaultRun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="an empty folder in which logs and states stay")
    options = parser.parse_args()
    faults = [FAULTS[k % len(FAULTS)] for k in range(options.faults)]
    random.Random(options.seed).shuffle(faults)
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        with Cluster(folder / "kafka") as cluster:
            result = FaultRun(cluster, folder, options.seed).run(
                faults, lambda line: print(f"{time.monotonic() - started:6.0f} s {line}", flush=True)
            )
    print(f"\n{len(faults)} faults in {time.monotonic() - started:.0f} s have left no trace.")
    for name, figure in {**dict(sorted(Counter(faults).items())), **result}.items():
        print(f"{name:42}{figure:>10g}")


if __name__ == "__main__":
    main()
