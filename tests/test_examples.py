"""The manual's examples of the client, the questions, HTTP and dispatch, against the real service."""

import io
import os
import re
import runpy
import subprocess

import pandas as pd
import pytest

from lsdf_stream.config import Config
from lsdf_stream.service.memory_log import MemoryLog
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.study.demo_grid import GRID, write_demo_network
from lsdf_stream.study.operation.feed import simulate_operation
from tests.support.web import ROOT, eventually, require_tool, running, served


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """A service that has learned the demo's first day, with the demo's network."""
    folder, log = tmp_path_factory.mktemp("demo"), MemoryLog()
    write_demo_network(folder / "network.json")
    config = Config(state_dir=folder / "state", grids={GRID: {"network": folder / "network.json"}})
    send_snapshots(log, config.kafka, GRID, [simulate_operation(GRID, days=1).measured])
    with running(config, lambda: log) as service, served(service.board) as http:
        eventually(lambda: (grid := service.board.grid(GRID)) and grid.factors and grid.status.learned > 280)
        yield http.address


def examples(page, language, address):
    blocks = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    return "".join(blocks).replace("http://127.0.0.1:9464", address)


def test_the_clients_examples_run(address, capsys):
    exec(examples("client.md", "python", address), {})
    assert "Using version" in capsys.readouterr().out


def test_the_readmes_example_runs(address, capsys):
    exec(examples("../README.md", "python", address), {})
    assert 0 < abs(float(capsys.readouterr().out)) < 50


def test_the_examples_of_questions_run(address, capsys):
    exec(examples("questions.md", "python", address), names := {})
    assert names["worst"].loading > names["worst"].loading_before
    assert "Capacity(mw=" in capsys.readouterr().out


def test_the_apis_examples_run(address, tmp_path):
    require_tool("curl", "curl")
    script = examples("http-api.md", "sh", address).replace("curl ", "curl --fail ")
    result = subprocess.run(["sh", "-ec", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert '"flows":{"flow_from/line_89":' in result.stdout
    assert (tmp_path / "factors.npz").exists()


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_the_redispatch_brings_each_line_to_its_limit_by_ac_power_flow(address, capsys):
    runpy.run_path(ROOT / "docs/examples/redispatch.py")["main"](address)
    printed = capsys.readouterr().out.split("\n\n")[1]
    table = pd.read_csv(io.StringIO(printed), sep=r"\s{2,}", engine="python", na_values="-").dropna()
    assert len(table) > 8, printed
    assert (table["overload"] > 15).all(), printed
    assert (table["LSDF miss"].abs() < 0.06 * table["overload"]).all(), printed
    assert table.loc["mean size", "LSDF miss"] < table.loc["mean size", "PTDF miss"], printed


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_the_pypsa_dispatch_lowers_broken_limits_as_planned_by_ac_power_flow(address):
    if not os.environ.get("CI"):
        pytest.importorskip("pypsa")
    table = runpy.run_path(ROOT / "docs/examples/dispatch.py")["main"](address)
    broken = table[table["before"] > table["limit"]]
    assert len(broken), table
    assert (broken["AC"] < broken["before"]).all(), table
    assert ((table["AC"] - table["planned"]).abs() < 0.02 * table["limit"]).all(), table
