"""Commands on files, each timed from the start of its process to the end."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.runs import feed_and_file, load_run
from benchmarks.speed_common import PER_SECOND, Figure, history, in_blocks
from lsdf_stream import Branch
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.formats.tables.reader import write_snapshots

ROOT = Path(__file__).parents[1]
RELEASE = "061a72a"
DAYS, ROWS = 5, 3000


def operation(grid: str) -> Iterator[Figure]:
    feed, network = feed_and_file(load_run(grid, DAYS), "scada")
    # That release reads no ratings and no names.
    bare = tuple(
        Branch(b.id, b.from_bus, b.to_bus, b.r_pu, b.x_pu, b.shift_degrees) for b in network.branches
    )
    with TemporaryDirectory() as name:
        folder = Path(name)
        data, file = folder / "snapshots.parquet", folder / "network.csv"
        write_snapshots(data, in_blocks(feed))
        write_branch_table(file, replace(network, branches=bare))
        ours, theirs = (
            _process_seconds(
                source, "lsdf_stream", "replay", data, "--network", file, "--out", folder / "out"
            )
            for source in (ROOT, _unpack_release(folder / "release"))
        )
    yield Figure(
        "replay", len(feed) / ours, f"release {RELEASE}", len(feed) / theirs, PER_SECOND, at_least=10
    )


def fit(grid: str) -> Iterator[Figure]:
    run = history(grid)
    with TemporaryDirectory() as folder:
        data, network, out = (Path(folder, name) for name in ("snapshots.csv", "network.csv", "factors.npz"))
        write_snapshots(data, in_blocks(run.truth[:ROWS]))
        write_branch_table(network, run.network)
        theirs = _process_seconds(ROOT, "benchmarks.speed_lstsq", data, out)
        for method, flags in (("plain", ()), ("anchored", ("--network", network))):
            ours = _process_seconds(ROOT, "lsdf_stream", "fit", data, *flags, "--out", out)
            yield Figure(f"fit, {method}", ROWS / ours, "pandas and lstsq", ROWS / theirs, PER_SECOND)


def _unpack_release(folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.run(["git", "archive", RELEASE, "lsdf_stream"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"This row needs a clone that has commit {RELEASE}: {archive.stderr.decode()}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


def _process_seconds(source: Path, *module_and_arguments: str | Path) -> float:
    command, environment = (
        [sys.executable, "-m", *module_and_arguments],
        os.environ | {"PYTHONPATH": str(source)},
    )
    started = time.perf_counter()
    process = subprocess.run(command, cwd=source, env=environment, capture_output=True, text=True)
    if process.returncode:
        raise SystemExit(process.stderr)
    return time.perf_counter() - started
