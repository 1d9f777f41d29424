import csv
import json
from pathlib import Path

import numpy as np

from lsdf_stream import read_factors
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.formats.tables.writer import write_snapshots
from tests.support.dc_grids import DcGrid
from tests.support.learning import flow_error
from tests.support.scenarios import simulated, unseen, with_reading

GRID = DcGrid.meshed(6)


def events(kind):
    lines = map(json.loads, Path("out/events.jsonl").read_text().splitlines())
    return [event for event in lines if kind in (None, event["kind"])]


def test_it_follows_a_trip_and_writes_its_four_files(lsdf):
    grid = simulated("case14", 200, "150:open:line_3")
    write_snapshots("north.csv", [grid.measured])
    write_branch_table("lines.csv", grid.network)
    code, out, err = lsdf("replay north.csv --network lines.csv --out out")
    assert (code, err) == (0, "")
    assert "Learned 200 snapshots, with 1 topology change." in out
    assert {each.name for each in Path("out").iterdir()} == {
        "factors.npz",
        "events.jsonl",
        "errors.csv",
        "report.html",
    }

    factors = read_factors("out/factors.npz")
    assert (factors.method, factors.snapshots) == ("anchored", 50)
    assert flow_error(factors, unseen("case14", "open:line_3")) < 0.03

    (change,) = events("topology_change")
    assert (change["opened"], change["closed"], change["timestamp"]) == (
        ["line_3"],
        [],
        "2025-01-01T12:30:00Z",
    )
    assert {(event["grid"], event["timestamp"][-1]) for event in events(None)} == {("north", "Z")}
    assert events("solve")[-1]["reason"] == "end"

    scores = list(csv.DictReader(Path("out/errors.csv").read_text().splitlines()))
    assert len({score["timestamp"] for score in scores}) == len(scores) >= 199
    ours, ptdf = (np.median([float(score[name]) for score in scores]) for name in ("mean_mw", "ptdf_mean_mw"))
    assert ours < 0.1 * ptdf
    assert "line_3" in Path("out/report.html").read_text()


def test_it_says_what_was_left_out_and_what_was_mended(lsdf):
    data = with_reading(GRID.stream((100,)), "flow_from/L2", 70, 900.0)
    data.injections[80] = np.nan
    write_snapshots("north.jsonl", [data, data[:5]])
    code, _, err = lsdf("replay north.jsonl --out out")
    assert code == 0
    assert all(words in err for words in ("(incomplete): 1", "(duplicate): 5", "'flow_from/L2'")), err
    assert [event["reason"] for event in events("rejected")] == ["incomplete"]
    assert [event["meter"] for event in events("suspect_meter")] == ["flow_from/L2"]


def test_it_takes_the_learners_settings_from_the_services_file(lsdf):
    write_snapshots("north.csv", [GRID.stream((70,))])
    Path("config.yaml").write_text("solve:\n  every_snapshots: 30\n")
    assert lsdf("replay north.csv --config config.yaml --out out").code == 0
    assert [event["snapshots"] for event in events("solve")] == [30, 60, 70]


def test_a_file_with_nothing_to_learn_fails_and_leaves_earlier_results(lsdf):
    Path("blank.csv").write_text("timestamp,injection/A,flow_from/L1\n2026-03-01T12:00:00Z,1,\n")
    Path("out").mkdir()
    Path("out/events.jsonl").write_text("old")
    code, _, err = lsdf("replay blank.csv --out out")
    assert code != 0
    assert "blank.csv: there is no snapshot to learn from" in err
    assert [(each.name, each.read_text()) for each in Path("out").iterdir()] == [("events.jsonl", "old")]
