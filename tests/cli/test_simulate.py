import numpy as np
import pandapower as pp
import pytest
from typer.testing import CliRunner

from lsdf_stream.cli.main import build_app
from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.reader import read_network
from lsdf_stream.formats.tables.reader import read_snapshots
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.changes import Change
from lsdf_stream.study.meters import Meters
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


def test_a_network_with_fused_buses_is_written_as_it_came(command):
    net = grids.ring()
    grids.fused_buses(net)
    pp.to_json(net, "own.json")
    command("own.json --out a.csv --snapshots 3")
    assert read_network("a.network.json").fused == (("3", "6"), ("6", "7"))
    with pytest.raises(InputError, match=r"only as \.json"):
        command("own.json --out b.csv --network-out n.csv")


def test_many_draws_that_do_not_converge_are_counted_and_warned_of(command):
    result = command("case300 --out a.csv --snapshots 10 --generators fixed --load-range 0.15")
    failures = simulate("case300", 10, Scenario(load_range=0.15, generators="fixed")).not_converged
    assert f"drawn again: {failures}." in result.stdout
    assert "no longer cover their range" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out a.txt", "must end in one of"),
        ("--out nowhere/a.csv", "folder does not exist"),
        ("--out a.csv --network-out a.csv", "three different files"),
        ("--out a.csv --network-out n.m", r"as \.csv or \.json"),
        ("--out a.csv --event 100:open:line_1", "would never happen"),
        ("--out a.csv --event 5:close:line_1", "close event at snapshot 5 would change nothing"),
        ("--out a.csv --event 5:load:*=1000", "does not converge from snapshot 5"),
        ("--out a.csv --start tomorrow", "--start"),
        ("--out a.csv --noise 2", "noise is a share"),
    ],
)
def test_a_mistake_is_explained_and_leaves_no_file(command, tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        command(f"case5 {flags}")
    assert not list(tmp_path.iterdir())
