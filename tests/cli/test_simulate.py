import re
import shutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from typer.testing import CliRunner

from lsdf_stream.cli.main import build_app
from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.reader import read_network
from lsdf_stream.formats.tables.reader import read_snapshots
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.cases import case_file, load_case
from lsdf_stream.study.changes import Change
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.operation.feed import simulate_operation
from lsdf_stream.study.simulation import Scenario, simulate
from tests.support import grids


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(build_app(), f"simulate {line}", catch_exceptions=False)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "jsonl"])
def test_the_files_hold_the_scenario_that_the_flags_describe(command, suffix):
    result = command(
        f"case5 --out a.{suffix} --snapshots 12 --seed 3 --load-range 0.2 --generators fixed --daily "
        "--noise 0.01 --gross-errors 0.2 --blanks 0.05 --event 4:open:line_1 --announce closed --ends from "
        "--start 2026-03-01T13:00+01:00 --interval 60"
    )
    assert "Wrote 12 snapshots" in result.stdout
    changes, meters = [Change(4, "open", ("line_1",))], Meters(0.01, 0.2, 0.05)
    start = np.datetime64("2026-03-01T12:00")
    run = simulate(
        "case5", 12, Scenario(3, 0.2, "fixed", True, changes, ["closed"], "from", meters, start, 60)
    )
    written = Snapshots.join(list(read_snapshots(f"a.{suffix}")))
    columns = [written.rows.index(row) for row in run.measured.rows]
    np.testing.assert_array_equal(written.flows[:, columns], run.measured.flows)
    np.testing.assert_array_equal(written.timestamps, run.measured.timestamps)
    assert list(written.closed[:, written.switches.index("line_1")]) == [1] * 4 + [0] * 8
    assert read_network("a.network.csv").branches == run.network.branches


def test_a_network_with_fused_buses_keeps_them_as_a_copy_and_as_a_table(command):
    net = grids.ring()
    grids.fused_buses(net)
    pp.to_json(net, "own.json")
    command("own.json --out a.csv --snapshots 3")
    assert read_network("a.network.json").joined == (("3", "6"), ("6", "7"))
    command("own.json --out b.csv --snapshots 3 --network-error 0.1")
    assert read_network("b.network.csv").joined == (("3", "6"), ("6", "7"))


@pytest.mark.parametrize("flags", ["--out link.csv", "--out a.csv", "--out b.csv --network-out own.json"])
def test_the_case_is_never_written_over_under_any_name(command, flags):
    case = Path(shutil.copy(case_file("case5"), "own.json"))
    for name in ("link.csv", "a.switchings.csv"):
        Path(name).hardlink_to(case)
    with pytest.raises(InputError, match="an input"):
        command(f"own.json --operation --days 0.1 {flags}")
    assert case.read_bytes() == case_file("case5").read_bytes()


def test_an_operation_comes_with_its_wrong_network_and_its_switchings(command):
    command("case14 --operation --days 2 --seed 3 --scada --network-error 0.1 --out a.parquet")
    run = simulate_operation("case14", 2, seed=3, scada=True, network_error=0.1)
    written = Snapshots.join(list(read_snapshots("a.parquet")))
    np.testing.assert_array_equal(written.flows, run.measured.flows)
    assert not written.switches
    assert (
        read_network("a.network.csv").branches == run.network.branches != load_case("case14").network.branches
    )
    switchings = pd.read_csv("a.switchings.csv")
    assert set(switchings.change) == {"opened", "closed"}
    for time, change, branch, _ in switchings.itertuples(index=False):
        at = np.searchsorted(written.timestamps, np.datetime64(time.removesuffix("Z")))
        before, after = written.flows[at - 1 : at + 1, written.rows.index(f"flow_from/{branch}")]
        assert (before == 0, after == 0) == (change == "closed", change == "opened")


def test_an_operations_feed_carries_flags_controls_and_faulty_meters(command):
    command(
        "case14 --operation --snapshots 400 --outages-per-day 8 --phase-shifters 1 --control voltages "
        "--announce closed --announce topology --ends from --endpoints-only --out a.csv "
        "--event 280:freeze:injection/3 --event 300:repair:injection/3"
    )
    table = pd.read_csv("a.csv")
    closed, flows = table.filter(like="closed/").to_numpy(), table.filter(like="flow_").to_numpy()
    assert (closed == 0).any()
    assert (flows[closed == 0] == 0).all()
    assert table.topology.nunique() == len(np.unique(closed, axis=0))
    assert table.filter(like="control/").shape[1] == 1 + 5
    assert list(np.flatnonzero(table["injection/3"].diff() == 0)) == list(range(281, 300))
    assert {branch.x_pu for branch in read_network("a.network.csv").branches} == {None}


def test_many_draws_that_do_not_converge_are_counted_and_warned_of(command):
    result = command("case300 --out a.csv --snapshots 10 --generators fixed --load-range 0.15")
    failures = simulate("case300", 10, Scenario(load_range=0.15, generators="fixed")).not_converged
    assert f"drawn again: {failures}." in result.stdout
    assert "no longer cover their range" in result.stderr


def test_the_manuals_commands_and_events_run(command):
    page = (Path(__file__).parents[2] / "docs/simulate.md").read_text().replace("\\\n", "")
    for line in re.findall(r"^lsdf-stream simulate (.*)", page, re.M):
        assert "Wrote" in command(line).stdout
    events = re.findall(r"^\| `(100:\S+)`", page, re.M)
    assert len(events) == 8
    for event in events:
        assert "Wrote 101" in command(f"case30 --out a.csv --snapshots 101 --event {event}").stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out a.txt", "must end in one of"),
        ("--out nowhere/a.csv", "folder does not exist"),
        ("--out a.csv --network-out a.csv", "must be different files"),
        ("--out a.csv --network-out n.m", r"as \.csv or \.json"),
        ("--out a.csv --event 100:open:line_1", "would never happen"),
        ("--out a.csv --event 5:close:line_1", "close event at snapshot 5 would change nothing"),
        ("--out a.csv --event 5:load:*=1000", "does not converge from snapshot 5"),
        ("--out a.csv --start tomorrow", "--start"),
        ("--out a.csv --noise 2", "noise is a share"),
        ("--out a.csv --network-error 10", "error is a share"),
        ("--out a.csv --network-error 0.1 --network-out n.json", r"as \.csv$"),
        ("--out a.csv --days 2", "--days needs --operation"),
        ("--out a.csv --operation --load-range 0", "--load-range does not go with --operation"),
        ("--out a.csv --operation --open-noise 0.3", "--open-noise needs --operation and --scada"),
        ("--out a.csv --operation --days 1 --snapshots 5", "both give the length"),
        ("--out a.csv --operation --days 0", "days above zero"),
        ("--out a.csv --operation --outages-per-day -1", "from 0 on"),
        ("--out a.csv --operation --phase-shifters 7", "only 6 of the case's branches"),
        ("--out a.csv --operation --event 5:open:line_1", "takes no open event"),
    ],
)
def test_a_mistake_is_explained_and_leaves_no_file(command, tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        command(f"case5 {flags}")
    assert not list(tmp_path.iterdir())
