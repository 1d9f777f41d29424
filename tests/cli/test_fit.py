from pathlib import Path

import pytest

from lsdf_stream import read_factors
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.formats.tables.writer import write_snapshots
from tests.support.dc_grids import DcGrid
from tests.support.learning import flow_error

GRID = DcGrid.meshed(6)


@pytest.mark.parametrize(
    ("data", "flags", "method", "name"),
    [
        ("north.csv", "", "plain", "north"),
        ("north.csv", "--method anchored", "anchored", "north"),
        ("north.parquet", "--network lines.csv", "anchored", "north"),
        ("north.csv.gz", "--network lines.csv --method plain --grid Süd", "plain", "Süd"),
    ],
)
def test_it_writes_factors_that_predict_unseen_flows(lsdf, data, flags, method, name):
    write_snapshots(data, [GRID.stream((60,))])
    write_branch_table("lines.csv", GRID.network)
    code, out, err = lsdf(f"fit {data} {flags} --out f.npz")
    assert (code, err) == (0, "")
    assert out == f"Wrote f.npz: 16 rows x 6 buses, {method}, from 60 snapshots.\n"
    factors = read_factors("f.npz")
    assert (factors.method, factors.grid) == (method, name)
    assert flow_error(factors, GRID.stream((20,), seed=1)) < 1e-6


def test_the_contracts_one_snapshot_gives_factors_with_a_warning(lsdf):
    Path("one.jsonl").write_text(
        '{"grid": "north", "timestamp": "2026-03-01T12:00:00Z", "injection": {"A": 100.0, "B": -90.0}, '
        '"flow_from": {"L1": 100.0}, "flow_to": {"L1": -90.0}, "closed": {"L1": true}, "topology": "any"}\n'
    )
    code, _, err = lsdf("fit one.jsonl --out f.npz")
    assert code == 0
    assert "marked insufficient" in err
    flows = read_factors("f.npz").predict({"A": 100, "B": -90}).flows
    assert flows == pytest.approx({"flow_from/L1": 100, "flow_to/L1": -90})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.csv --out f.npz", ["absent.csv"]),
        ("trip.csv --out f.npz", ["trip.csv", "2026-03-01T05:00:00Z", "'L0'", "replay"]),
        ("header.csv --out f.npz", ["header.csv", "no snapshot"]),
        ("trip.csv --method magic --out f.npz", ["magic"]),
        ("trip.csv --network absent.m --out f.npz", ["absent.m"]),
        ("trip.csv --out trip.csv/f.npz", ["trip.csv"]),
    ],
)
def test_a_failure_names_its_cause_and_leaves_the_old_file(lsdf, arguments, words):
    write_snapshots("trip.csv", [GRID.stream((60,), (20, "L0"))])
    Path("header.csv").write_text("timestamp,injection/A,flow_from/L1\n")
    Path("f.npz").write_text("old")
    code, _, err = lsdf(f"fit {arguments}")
    assert code != 0
    assert all(word in err for word in words), err
    assert Path("f.npz").read_text() == "old"
