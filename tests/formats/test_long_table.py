import json
import random

import numpy as np
import pandas as pd
import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.tables.reader import Notes
from lsdf_stream.formats.tables.spool import in_time_order
from lsdf_stream.formats.tags.readings import encode_tags
from lsdf_stream.formats.tags.windows import READING
from tests.support.tables import FEED, RTS, contents, random_feed, read, save

MAP = "tag,quantity,id,unit\nG1,generation,A,MW\nG2,generation,A,MW\n0042,load,A,kW\nP,flow_from,L1,\n"


def readings(block):
    return [(time, tag, value) for time, values in contents(block) for tag, value in values.items()]


def table(folder, rows, header="timestamp,tag,value"):
    return save(folder, "\n".join([header, *(",".join(map(str, row)) for row in rows)]))


def at(seconds):
    return f"2026-03-13T12:{seconds // 60:02}:{seconds % 60:02}Z"


def series(path, **options):
    return {time: values.get("injection/A") for time, values in read(path, **options)}


@pytest.mark.parametrize("order", ["by time", "by tag", "newest first", "shuffled twice over"])
def test_rows_in_any_order_give_the_wide_table(tmp_path, order):
    rows = readings(FEED)
    rows = {
        "by time": rows,
        "by tag": sorted(rows, key=lambda row: row[1]),
        "newest first": rows[::-1],
        "shuffled twice over": random.Random(0).sample(2 * rows, 2 * len(rows)),
    }[order]
    assert read(table(tmp_path, rows)) == contents(FEED)


def test_parquet_and_a_dump_of_messages_give_the_wide_table(tmp_path):
    feed = random_feed(5)
    pd.DataFrame(readings(feed), columns=["timestamp", "tag", "value"]).to_parquet(tmp_path / "long.parquet")
    assert read(tmp_path / "long.parquet") == contents(feed)
    assert read(save(tmp_path, b"\n".join(encode_tags(FEED)), "dump.jsonl")) == contents(FEED)


def test_columns_may_have_other_names(tmp_path):
    path = table(tmp_path, [(*row, 192) for row in readings(FEED)], "Zeit,Messstelle,Wert,Status")
    names = {
        "time_field": "Zeit",
        "tag_field": "messstelle",
        "value_field": "WERT",
        "quality_field": "Status",
    }
    with pytest.raises(InputError, match=r"line 2: the quality code '192' .*--good-quality"):
        read(path, **names)
    assert read(path, **names, good_quality=("192",)) == contents(FEED)


def test_a_tag_map_signs_scales_and_sums(tmp_path):
    scan = [("G1", 100), ("G2", 20), ("0042", 30_000), ("P", 90), ("42", 1), ("volts", "n/a here")]
    rows = [(at(0), *reading) for reading in scan] + [(at(60), *reading) for reading in scan[1:]]
    notes = Notes()
    assert read(table(tmp_path, rows), notes, tag_map=save(tmp_path, MAP, "map.csv")) == [
        (at(0), {"injection/A": 90, "flow_from/L1": 90}),
        (at(60), {"flow_from/L1": 90}),  # a sum that lacks a term is missing, not smaller
    ]
    assert "left out: '42', 'volts'" in notes.warnings[0]


def test_a_tag_map_translates_a_wide_header_too(tmp_path):
    path, notes = table(tmp_path, [(at(0), 100, 20, 30_000)], "time,G1,G2,0042"), Notes()
    assert read(path, notes, tag_map=save(tmp_path, MAP, "map.csv")) == [(at(0), {"injection/A": 90})]
    assert "lacks mapped tags, so what they feed is missing: 'P'" in notes.warnings[0]


def test_tags_that_nothing_translates_are_named(tmp_path):
    with pytest.raises(InputError, match=r"holds no snapshots.*tag map.*'G1'"):
        read(table(tmp_path, [(at(0), "G1", 1)]))


@pytest.mark.parametrize(("accept", "substituted"), [(True, 3), (False, None)])
def test_quality_codes_make_values_missing(tmp_path, accept, substituted):
    codes = [(1, "Good"), ("garbage", "Bad"), (3, "Substituted"), (4, "")]
    rows = [(at(k), "injection/A", *reading) for k, reading in enumerate(codes)]
    path = table(tmp_path, rows, "timestamp,tag,value,quality")
    assert list(series(path, accept_substituted=accept).values()) == [1, None, substituted, 4]


def test_validity_flags_may_have_a_column_each(tmp_path):
    flags = [(0, 0, 0), (1, 0, 0), (0, "true", 0), (0, 0, 1)]
    rows = [(at(k), "injection/A", k, *flag) for k, flag in enumerate(flags)]
    path = table(tmp_path, rows, "timestamp,tag,value,IV,NT,SB")
    assert list(series(path, quality_field="iv,nt,sb").values()) == [0, None, None, 3]
    assert series(path, quality_field="iv,nt,sb", accept_substituted=False)[at(3)] is None


def test_a_quality_option_needs_its_column(tmp_path):
    with pytest.raises(InputError, match="line 1: there is no column 'quality'"):
        read(table(tmp_path, readings(FEED)), accept_substituted=False)


def test_a_scan_that_takes_time_needs_a_window(tmp_path):
    rows = [(at(scan + k), f"injection/{k}", scan) for scan in (58, 118) for k in range(4)]
    with pytest.raises(InputError, match=r"only 1\.0 of 4 tags.*--window"):
        read(table(tmp_path, rows))
    assert read(table(tmp_path, rows), window_seconds=60, window_offset_seconds=30) == [
        (at(start), {f"injection/{k}": start + 28 for k in range(4)}) for start in (30, 90)
    ]


def test_the_latest_reading_of_a_window_counts(tmp_path):
    path = table(tmp_path, [(at(50), "injection/A", 2), (at(10), "injection/A", 1)])
    assert series(path, window_seconds=60) == {at(0): 2}


def test_a_value_recorded_by_exception_is_held_until_too_old_or_bad(tmp_path):
    rows = [(at(60 * k), "injection/B", k) for k in range(7)]
    rows += [(at(0), "injection/A", 5), (at(240), "injection/A", 6), (at(300), "injection/A", "Comm Fail")]
    held = series(table(tmp_path, rows), hold_seconds=120)
    assert list(held.values()) == [5, 5, 5, None, 6, None, None]


@pytest.mark.skipif(not RTS.is_dir(), reason="the RTS-GMLC data is not beside the project")
def test_real_dispatch_exported_by_exception_gives_the_wide_table(tmp_path):
    wide, last, changes = read(RTS / "snapshots.csv"), {}, []
    for time, values in wide:
        changes += [(time, tag, value) for tag, value in values.items() if last.get(tag) != value]
        last = values
    assert len(changes) < 0.95 * len(wide) * len(last)
    assert read(table(tmp_path, sorted(changes, key=lambda row: row[1])), hold_seconds=15 * 86_400) == wide


def test_readings_that_contradict_each_other_are_missing(tmp_path):
    notes = Notes()
    path = table(tmp_path, [(at(0), "injection/A", 1), (at(0), "injection/A", 2), (at(0), "injection/B", 3)])
    assert read(path, notes) == [(at(0), {"injection/B": 3})]
    assert "two readings at one time" in notes.warnings[0]


@pytest.mark.parametrize("by_tag", [False, True])
def test_the_repeated_hour_is_told_apart_for_every_tag(tmp_path, by_tag):
    local = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = [(f"2026-10-25 {time}", f"injection/{bus}", k) for k, time in enumerate(local) for bus in "AB"]
    path = table(tmp_path, sorted(rows, key=lambda row: row[1]) if by_tag else rows)
    with pytest.raises(InputError, match="--timezone"):
        read(path)
    utc = np.datetime64("2026-10-24T23:30:00") + np.arange(6) * np.timedelta64(30, "m")
    assert read(path, timezone="Europe/Berlin") == [
        (f"{time}Z", {"injection/A": k, "injection/B": k}) for k, time in enumerate(utc)
    ]


def test_json_lines_take_the_reading_options(tmp_path):
    def line(time, value):
        return json.dumps({"timestamp": time, "injection": {"A": value, "B": 1}})

    path = save(tmp_path, "\n".join([line("25/10/2026 01:00", -999), "", line("25/10/2026 02:00", 5)]))
    options = {"timezone": "Europe/Berlin", "date_order": "day-first", "missing_words": ("-999",)}
    with pytest.raises(InputError, match=r"line 3: .*happens twice.*--skip-repeated-hour"):
        read(path, **options)
    assert read(path, **options, skip_repeated_hour=True) == [("2026-10-24T23:00:00Z", {"injection/B": 1})]


def test_the_sort_on_disk_keeps_windows_whole_and_loses_nothing():
    shuffled = np.zeros(60_000, READING)
    shuffled["time"] = np.random.default_rng(0).integers(0, 5000, len(shuffled))
    shuffled["value"] = np.arange(len(shuffled))
    parts = [part for part, _ in in_time_order(np.array_split(shuffled, 7), lambda t: t - t % 10, size=4096)]
    windows = np.concatenate([np.unique(part["time"] // 10) for part in parts])
    assert windows.tolist() == list(range(500))
    assert np.array_equal(np.sort(np.concatenate(parts), order="value"), shuffled)
    assert max(map(len, parts)) < len(shuffled) / 4
