"""`lsdf-stream replay` from the start of its process to the end."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed_common import PER_SECOND, Figure, history, in_blocks, seconds
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.formats.tables.reader import write_snapshots

ROWS = 4000


def replay(grid: str) -> Iterator[Figure]:
    run = history(grid)
    with TemporaryDirectory() as folder:
        data, network = Path(folder, "snapshots.csv"), Path(folder, "network.csv")
        write_snapshots(data, in_blocks(run.truth[:ROWS]))
        write_branch_table(network, run.network)
        ours = _process_seconds("lsdf_stream", "replay", data, "--network", network, "--out", folder)
        theirs = _process_seconds("benchmarks.speed_outer_loop", data)
    yield Figure("replay", ROWS / ours, "pandas + numpy.outer", ROWS / theirs, PER_SECOND, at_least=5)


def _process_seconds(*module_and_arguments: str | Path) -> float:
    command = [sys.executable, "-m", *module_and_arguments]
    return seconds(partial(subprocess.run, command, check=True, stdout=subprocess.DEVNULL))
