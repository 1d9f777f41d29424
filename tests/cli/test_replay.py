import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lsdf_stream import read_factors
from lsdf_stream.config import Config
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.formats.tables.writer import write_snapshots
from tests.support.dc_grids import START, DcGrid
from tests.support.learning import flow_error
from tests.support.scenarios import simulated, unseen, with_reading

GRID = DcGrid.meshed(6)


def events(kind):
    lines = map(json.loads, Path("out/events.jsonl").read_text().splitlines())
    return [event for event in lines if kind in (None, event["kind"])]


def test_it_follows_a_trip_and_writes_its_files(lsdf):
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
        "parameters.csv",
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
    assert len({score["timestamp"] for score in scores}) == len(scores) == 200
    # There is no set before the first snapshot, nor while three snapshots confirm the trip.
    assert {k for k, score in enumerate(scores) if not score["mean_mw"]} <= {0, 150, 151, 152}
    scores = [score for score in scores if score["mean_mw"]]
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
    Path("config.yaml").write_text("solve:\n  every_snapshots: 30\n  every_seconds: 86400\n")
    assert lsdf("replay north.csv --config config.yaml --out out").code == 0
    assert [event["snapshots"] for event in events("solve")] == [30, 60, 70]


@pytest.mark.parametrize(("flags", "seconds"), [("", Config().solve.every_seconds), ("--config c.yaml", 900)])
def test_it_solves_by_the_snapshots_own_time_as_the_service_would(lsdf, flags, seconds):
    data = GRID.stream((160,))
    write_snapshots("north.csv", [replace(data, timestamps=START + np.arange(160) * np.timedelta64(1, "m"))])
    Path("c.yaml").write_text("solve:\n  every_seconds: 900\n")
    assert lsdf(f"replay north.csv {flags} --out out").code == 0
    timed = [event["snapshots"] for event in events("solve") if event["reason"] == "time"]
    assert set(np.diff(timed)) == {seconds / 60}


def test_it_says_so_where_the_grid_is_too_large_for_that(lsdf, monkeypatch):
    monkeypatch.setattr("lsdf_stream.study.replay.LARGEST_LIVE", 5)
    write_snapshots("north.csv", [GRID.stream((160,))])
    assert "solves less often than the service" in lsdf("replay north.csv --out out").out
    assert "time" not in {event["reason"] for event in events("solve")}


def test_it_writes_the_learned_reactances_beside_the_files(lsdf):
    true = GRID.network.reactances
    write_snapshots("north.csv", [GRID.stream((200,))])
    write_branch_table("lines.csv", GRID.network.with_reactances({"L1": 1.3}))
    assert "not nameplate values" in lsdf("replay north.csv --network lines.csv --out out").out
    table = pd.read_csv("out/parameters.csv", index_col="branch")
    assert tuple(table.index) == GRID.branches
    assert table.file_x_pu["L1"] == pytest.approx(1.3 * true[1], rel=1e-5)
    # Flows show only the ratios of the reactances.
    assert list(table.effective_x_pu / table.effective_x_pu["L0"]) == pytest.approx(true / true[0], rel=0.01)
    assert ((table.x_error_pu > 0) & (table.x_error_pu < 0.1 * true) & (table.in_use == 1)).all()
    assert lsdf("replay north.csv --out out").code == 0
    assert not Path("out/parameters.csv").exists()


@pytest.mark.parametrize(
    "name", ["factors.npz", "events.jsonl", "errors.csv", "report.html", "parameters.csv"]
)
@pytest.mark.parametrize("line", ["out/{}", "north.csv --network out/{}", "north.csv --config out/{}"])
def test_none_of_its_files_replaces_an_input(lsdf, name, line):
    write_snapshots("north.csv", [GRID.stream((20,))])
    write_branch_table("lines.csv", GRID.network)
    Path("config.yaml").write_text("solve:\n  every_snapshots: 30\n")
    source = Path("lines.csv" if "network" in line else "config.yaml" if "config" in line else "north.csv")
    Path("out").mkdir()
    Path("out", name).write_bytes(source.read_bytes())
    code, _, err = lsdf(f"replay {line.format(name)} --out out")
    assert code != 0
    assert f"out/{name}: this is an input of the command" in err
    assert [each.read_bytes() for each in Path("out").iterdir()] == [source.read_bytes()]


def test_a_file_with_nothing_to_learn_fails_and_leaves_earlier_results(lsdf):
    Path("blank.csv").write_text("timestamp,injection/A,flow_from/L1\n2026-03-01T12:00:00Z,1,\n")
    Path("out").mkdir()
    Path("out/events.jsonl").write_text("old")
    code, _, err = lsdf("replay blank.csv --out out")
    assert code != 0
    assert "blank.csv: there is no snapshot to learn from" in err
    assert [(each.name, each.read_text()) for each in Path("out").iterdir()] == [("events.jsonl", "old")]
