"""The source of the first release, taken from the repository's history and run in a process of its own."""

import atexit
import io
import json
import os
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

COMMIT = "061a72a6fd4f9950dc206ba5557aa2004b9388b8"


@cache
def _source():
    command = ["git", "archive", COMMIT, "lsdf_stream", "tests/support"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy of the repository lacks the released commit {COMMIT[:7]}")
    folder = TemporaryDirectory()
    atexit.register(folder.cleanup)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    return folder.name


def run_released(program, *arguments):
    """What the program prints, as JSON. It imports the released package, and its `tests.support`."""
    check = f"import lsdf_stream; assert lsdf_stream.__file__.startswith({_source()!r})\n"
    command = [sys.executable, "-c", check + program, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": _source()}
    done = subprocess.run(
        command, cwd=_source(), env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout or "null")
