import shlex
import sys
from typing import NamedTuple

import pytest

from lsdf_stream.cli.main import main


class Finished(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def lsdf(tmp_path, monkeypatch, capsys):
    """Runs a command line through the real entry point, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["lsdf-stream", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            main()
        (out, err), code = capsys.readouterr(), ended.value.code
        # The interpreter prints an exit message and ends with 1.
        return Finished(1, out, err + code) if isinstance(code, str) else Finished(code or 0, out, err)

    return run
