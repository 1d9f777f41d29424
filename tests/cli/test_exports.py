"""Historians' exports through the commands: `check` and `fit` or `replay` agree on each."""

import json
import os
import shlex
import shutil
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from lsdf_stream import read_factors
from lsdf_stream.cli.main import build_app
from lsdf_stream.config import Config
from lsdf_stream.errors import InputError
from lsdf_stream.formats.time_range import between
from tests.support.tables import FEED, contents, read, save

EXPORTS = Path(__file__).parents[1] / "formats/exports"
GUIDE = Path(__file__).parents[2] / "docs/connect"
MAPPED = "--tag-map tags.csv --network net.csv"
APP = build_app()


@pytest.fixture
def enter(tmp_path, monkeypatch):
    def enter(case):
        shutil.copytree(EXPORTS / case, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)

    return enter


def attempt(line):
    return CliRunner().invoke(APP, shlex.split(line), env={"COLUMNS": "1000"})


def run(line):
    result = attempt(line)
    assert result.exit_code == 0, result.exception
    return result.output


def refusal(line):
    error = attempt(line).exception
    assert isinstance(error, InputError)
    return str(error)


def marked(output):
    return [line[2:18].strip() for line in output.splitlines() if line.startswith("!")]


def proposed(output):
    return next(line for line in output.splitlines() if "lsdf-stream check" in line).split("check", 1)[1]


def add_columns(**columns):
    """To tags.csv, with these values for the tags whose quantity is closed or whose name says PEAKER."""
    header, *rows = Path("tags.csv").read_text().splitlines()
    rows = [",".join([row, *columns.values()]) if "closed" in row or "PEAKER" in row else row for row in rows]
    Path("tags.csv").write_text("\n".join([",".join([header, *columns]), *rows]))


def switchings():
    events = map(json.loads, Path("out/events.jsonl").read_text().splitlines())
    return [
        (e["timestamp"][11:16], e["opened"], e["closed"]) for e in events if e["kind"] == "topology_change"
    ]


def assert_the_networks_transfer(path, without=()):
    """100 MW from North to South, against a DC power flow of the five branches."""
    ends, x = [(0, 1), (1, 2), (0, 2), (2, 3), (0, 3)], np.array([0.1, 0.08, 0.15, 0.12, 0.2])
    incidence = np.array([np.eye(4)[a] - np.eye(4)[b] for a, b in ends])
    weighted = incidence * np.array([f"L{k + 1}" not in without for k in range(5)])[:, None] / x[:, None]
    expected = weighted @ np.linalg.pinv(incidence.T @ weighted) @ [100, 0, -100, 0]
    flows = read_factors(path).transfer("North", "South", 100).flows
    assert [flows.get(f"flow_from/L{k + 1}", 0) for k in range(5)] == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(
    ("case", "name"), [("json-quality-ignored", "data.jsonl"), ("wide-status-columns", "data.csv")]
)
def test_bad_zeros_are_missing_values_and_no_switching(enter, case, name):
    enter(case)
    assert " 6 " in next(
        line for line in run(f"check {name} {MAPPED}").splitlines() if "good quality" in line
    )
    run(f"fit {name} {MAPPED} --out f.npz")
    assert_the_networks_transfer("f.npz")


@pytest.mark.parametrize("name", ["data.csv", "blank-headers.csv"])
def test_each_tag_keeps_its_own_times(enter, name):
    enter("pi-compressed")
    west = {time[11:16]: values.get("injection/West") for time, values in read(name, tag_map="tags.csv")}
    assert (west["09:03"], west["09:06"]) == (None, pytest.approx(16.73 - 49.37))
    assert "--hold 120" in proposed(run(f"check {name} {MAPPED}"))
    run(f"fit {name} {MAPPED} --out f.npz")
    assert_the_networks_transfer("f.npz")


def test_an_hour_stamp_is_that_hour(enter):
    enter("hour-stamp")
    assert "4 from 2026-03-13T00:00:00Z to 2026-03-13T03:00:00Z" in run("check data.csv")
    assert "from 2 snapshots" in run("fit data.csv --from 2026-03-13T02 --out f.npz")


def test_an_inverted_status_is_marked_and_the_remedy_works(enter):
    enter("status-inverted")
    for command in ("check", "replay --out out"):
        assert "swap closed_value and open_value" in run(f"{command} data.csv {MAPPED}")
    add_columns(closed_value="0", open_value="1")
    assert marked(run(f"check data.csv {MAPPED}")) == []
    run(f"replay data.csv {MAPPED} --out out")
    assert switchings() == [("09:30", ["L3"], [])]
    assert_the_networks_transfer("out/factors.npz", without=["L3"])


def test_parallel_breakers_are_marked_and_the_remedy_works(enter):
    enter("breaker-and-a-half")
    for command in ("check", "replay --out out"):
        assert "If some of 'N.CB1', 'N.CB2' are in parallel" in run(f"{command} data.csv {MAPPED}")
    add_columns(parallel="North")
    assert marked(run(f"check data.csv {MAPPED}")) == []
    run(f"replay data.csv {MAPPED} --out out")
    assert switchings() == []
    run(f"fit data.csv {MAPPED} --out f.npz")
    assert_the_networks_transfer("f.npz")


def test_an_idle_unit_is_refused_and_the_remedy_works(enter):
    enter("idle-unit")
    assert refusal(f"check data.csv {MAPPED}") == refusal(f"fit data.csv {MAPPED} --out f.npz")
    assert "'S.PEAKER.MW' had no value" in refusal(f"check data.csv {MAPPED}")
    add_columns(default="0")
    assert marked(run(f"check data.csv {MAPPED}")) == []
    run(f"fit data.csv {MAPPED} --out f.npz")
    assert_the_networks_transfer("f.npz")


def test_a_junction_and_an_unmetered_branch_need_no_attention(enter):
    enter("junction-bus")
    assert run(f"check data.csv {MAPPED}").endswith("Nothing needs attention.\n")
    run(f"replay data.csv {MAPPED} --out out")
    factors = read_factors("out/factors.npz")
    assert factors.warnings == ()
    to_tee, to_south, to_west = (
        factors.transfer("North", bus, 100).flows for bus in ("Tee", "South", "West")
    )
    # Tee lies half way between the two, so its factors on the other branches are the mean of theirs.
    for row in ("flow_from/L1", "flow_from/L3", "flow_from/L5"):
        assert to_tee[row] == pytest.approx((to_south[row] + to_west[row]) / 2, abs=0.5)


FIRST = {"injection/A": 10.5, "injection/B": -10.5, "flow_from/L1": 10.5}
PAIR = {"injection/A": 1.5, "flow_from/L1": 1.5}


@pytest.mark.parametrize(
    ("name", "flags", "times", "first"),
    [
        ("piweb.json", "--tag-column Name", ["09:00"], PAIR),
        ("influx-two-tables.csv", "", ["09:00"], PAIR | {"closed/L1": 1}),
        ("sqlcmd.csv", "", ["09:00"], PAIR),
        ("datum-uhrzeit.csv", "", ["09:00", "09:05"], FIRST),
        ("datum-uhrzeit.csv", "--time-column Datum", ["09:00", "09:05"], FIRST),
        ("datum-uhrzeit.csv", "--time-column Datum,Uhrzeit", ["09:00", "09:05"], FIRST),
        ("datalink-sampled.csv", "", ["09:00"], FIRST),
        ("datalink-sampled.csv", "--time-column ''", ["09:00"], FIRST),
        ("zone-name.csv", "", ["00:30", "01:30"], FIRST),
        ("units-row.csv", "", ["09:00"], FIRST),
    ],
)
def test_a_vendors_export_is_read(enter, name, flags, times, first):
    enter("refused-exports")
    words = shlex.split(flags)
    found = read(name, **({words[0][2:].replace("-column", "_field"): words[1]} if words else {}))
    assert ([time[11:16] for time, _ in found], found[0][1]) == (times, first)
    assert f"{len(times)} from {found[0][0]}" in run(f"check {name} {flags}")
    assert f"from {len(times)} snapshot" in run(f"fit {name} {flags} --out f.npz")


def test_tag_maps_take_words_an_exponent_and_a_tag_of_several_columns(enter):
    enter("refused-exports")
    data = save(Path(), "time,P,CB\n2026-03-13,5,AUS\n")
    assert read(data, tag_map="tags-words.csv")[0][1] == {"closed/L1": 0}
    assert read(data, tag_map="tags-sign.csv")[0][1] == {"injection/A": 5}
    tags = save(Path(), "tag,quantity,id\nNORD/110/L1/P,flow_from,L1\n", "tags.csv")
    assert "--tag-column B1,B2,B3,Element" in proposed(
        attempt("check spectrum.csv --tag-map tags.csv").output
    )
    assert read("spectrum.csv", tag_map=tags, tag_field="B1,B2,B3,Element")[0][1] == {"flow_from/L1": 10.5}


def test_the_proposed_settings_can_be_pasted(enter):
    enter(GUIDE)
    result = attempt("check export.csv --tag-map tags.csv --network branches.csv")
    assert result.exit_code != 0
    assert run("check" + proposed(result.output)).endswith("Nothing needs attention.\n")
    assert "Wrote f.npz" in run(f"fit{proposed(result.output)} --out f.npz")
    section = yaml.safe_load(result.output.partition("tags.grid:")[2])["tags"]
    tags = Config.model_validate({"tags": section | {"grid": "north"}}).tags
    assert (tags.tag_field, tags.quality_field, tags.good_quality) == ("Point", "Status", ("192",))


def test_the_fields_of_messages_and_a_window_that_cuts_no_scan_are_proposed(tmp_path):
    messages = (
        {"id": f"injection/{k}", "t": 1773392458 + 60 * scan + k, "data": {"v": scan + k / 10, "q": 192}}
        for scan in range(5)
        for k in range(4)
    )
    path = save(tmp_path, "\n".join(map(json.dumps, messages)))
    assert proposed(attempt(f"check {path}").output).split()[1:] == shlex.split(
        "--tag-column id --time-column t --value-column data.v --quality-column data.q "
        "--window 60 --window-offset 30 --good-quality 192"
    )


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("t,injection/A\n1773392400,1\n", "--time-column t"),
        ("time,injection/A,injection/B,Status\n2026-03-13,1,2,Good\n", "--quality-column Status"),
        (
            '{"response": {"total": 1, "data": '
            '[{"period": "2023-06-10T00", "a": "flow_from", "b": "L", "value": 5}]}}',
            "--tag-column a,b --time-column period",
        ),
    ],
)
def test_columns_are_proposed_by_what_they_hold(tmp_path, text, flags):
    assert proposed(attempt(f"check {save(tmp_path, text)}").output).split()[1:] == flags.split()


def test_several_files_give_the_factors_of_one(enter):
    enter("junction-bus")
    rows = [line.split(",") for line in Path("data.csv").read_text().splitlines()]
    parts = {"a.csv": [row[:8] for row in rows], "b.csv": [row[:1] + row[8:] for row in rows[:9]]}
    parts["c.csv"] = [row[:1] + row[8:] for row in (rows[0], *rows[9:])]
    for name, part in parts.items():
        Path(name).write_text("\n".join(map(",".join, part)))
    run("fit data.csv --tag-map tags.csv --out one.npz")
    run("fit c.csv a.csv b.csv --tag-map tags.csv --out three.npz")
    one, three = read_factors("one.npz"), read_factors("three.npz")
    order = np.ix_([three.rows.index(row) for row in one.rows], [three.buses.index(bus) for bus in one.buses])
    assert three.factors[order] == pytest.approx(one.factors, abs=1e-6)


def test_a_time_range_is_in_the_datas_zone_and_leaves_out_its_end(enter):
    enter("junction-bus")
    flags = "data.csv --tag-map tags.csv --timezone Europe/Berlin --from '13.3.2026 09:05' --until"
    assert "5 from 2026-03-13T08:05:00Z to 2026-03-13T08:09:00Z" in run(f"check {flags} 2026-03-13T08:10Z")
    assert "is not before its end" in refusal(f"check {flags} 2026-03-13")
    assert "the data runs from 2026-03-13T09:00:00Z" in refusal(
        "check data.csv --tag-map tags.csv --from 2027-01-01"
    )


@pytest.mark.parametrize(
    "start", ["2026-03-13T12:05", np.datetime64("2026-03-13T12:05"), datetime(2026, 3, 13, 12, 5, tzinfo=UTC)]
)
def test_a_bound_may_be_text_or_a_time(start):
    assert contents(*between([FEED], start, date(2026, 3, 14))) == contents(FEED[1:])


@pytest.mark.parametrize(
    "line",
    [
        "fit data.csv --tag-map tags.csv --out data.csv",
        "fit net.csv data.csv --tag-map tags.csv --out folder/../data.csv",
        "fit data.csv --tag-map tags.csv --out symbolic",
        "fit data.csv --tag-map tags.csv --out hard",
        "fit data.csv --tag-map tags.csv --out tags.csv",
        f"fit data.csv {MAPPED} --out net.csv",
        "fetch --config tags.csv --grid north --out tags.csv",
        "simulate net.csv --out folder/x.csv --network-out net.csv",
    ],
)
def test_no_command_writes_over_an_input(enter, line):
    enter("junction-bus")
    Path("folder").mkdir()
    Path("symbolic").symlink_to("data.csv")
    os.link("data.csv", "hard")
    assert "an input of the command" in refusal(line)
    for original in (EXPORTS / "junction-bus").iterdir():
        assert Path(original.name).read_bytes() == original.read_bytes()
