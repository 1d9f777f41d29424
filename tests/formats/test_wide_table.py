"""Each way of saving a table gives the clean file's snapshots, or a refusal that says what settles it."""

import codecs
import csv
import gzip
import io
import os
import re
import subprocess
import sys
import threading
import tracemalloc
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits
from lsdf_stream.formats.tables.reader import Notes, read_snapshots, write_snapshots
from tests.support.tables import FEED, FEED_CSV, contents, random_feed, read, save, with_blanks

HEADER, *LINES = FEED_CSV.splitlines()
GERMAN = FEED_CSV.replace(",", ";").replace(".", ",")


def lines(*texts):
    return "\n".join(texts) + "\n"


def quoted(text):
    out = io.StringIO()
    csv.writer(out, quoting=csv.QUOTE_ALL).writerows(line.split(",") for line in text.splitlines())
    return out.getvalue()


def with_times(pattern):
    return re.sub(r"2026\S+?Z", lambda time: datetime.fromisoformat(time[0]).strftime(pattern), FEED_CSV)


def with_epoch(per_second):
    return re.sub(
        r"2026\S+?Z",
        lambda time: str(int(datetime.fromisoformat(time[0]).timestamp()) * per_second),
        FEED_CSV,
    )


FORMS = {
    "clean": FEED_CSV,
    "UTF-8 mark": codecs.BOM_UTF8 + FEED_CSV.encode(),
    "UTF-16": FEED_CSV.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + FEED_CSV.encode("utf-16-be"),
    "UTF-16 without a mark": FEED_CSV.encode("utf-16-le"),
    "Excel's Unicode text": FEED_CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page in the title only": "Übersicht\n".encode("cp1252") + FEED_CSV.encode(),
    "carriage returns": FEED_CSV.replace("\n", "\r"),
    "no last line ending": FEED_CSV.rstrip(),
    "semicolons": FEED_CSV.replace(",", ";"),
    "bars": FEED_CSV.replace(",", "|"),
    "decimal commas": GERMAN,
    "decimal commas in quotes": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', FEED_CSV),
    "grouped thousands": GERMAN.replace("1234", "1.234")
    .replace("1190", "1.190")
    .replace("1200", "1\u00a0200"),
    "grouped thousands in quotes": FEED_CSV.replace("1234.5", '"1,234.5"').replace("-1190", '"-1,190"'),
    "exponents and signs": FEED_CSV.replace("1234.5", "+1.2345E+03").replace("-30", "\u221230"),
    "all quoted": quoted(FEED_CSV),
    "padded cells": FEED_CSV.replace(",", "  ,  "),
    "titles": "sep=,\nHistorian export, 13 March\n\n" + FEED_CSV,
    "empty rows": lines(HEADER, "", LINES[0], ",,,,,,,", LINES[1], " ", LINES[2], "", ""),
    "rows of separators": lines(HEADER, LINES[0], ",,, ,,,,", *LINES[1:]),
    "trailing separators": FEED_CSV.replace("\n", ",,\n"),
    "trailing separators below the header": lines(HEADER, *(line + "," for line in LINES)),
    "empty first column": lines(*("," + line for line in (HEADER, *LINES))),
    "header words": FEED_CSV.replace("timestamp", " Time Stamp")
    .replace("injection/", "INJECTION / ")
    .replace("flow_from", "Flow From")
    .replace("topology", "Topology "),
    "columns reversed": lines(*(",".join(line.split(",")[::-1]) for line in (HEADER, *LINES))),
    "gzip": gzip.compress(GERMAN.encode("utf-16")),
    "newest first": lines(HEADER, *LINES[::-1]),
    "offset from UTC": FEED_CSV.replace("T12", "T13").replace("Z", "+01:00"),
    "no zone": with_times("%Y-%m-%d %H:%M:%S"),
    "epoch seconds": with_epoch(1),
    "epoch milliseconds": with_epoch(1000),
    "day first": with_times("%d/%m/%Y %H:%M"),
    "day first with points": with_times("%d.%m.%y %H:%M:%S"),
    "month first": with_times("%m/%d/%Y %I:%M %p"),
    "named month": with_times("%d-%b-%y %H:%M:%S"),
    "date and time apart": with_times("%d.%m.%Y,%H:%M").replace("timestamp", "Date,Time"),
    "Date/Time": FEED_CSV.replace("timestamp", "Date/Time"),
    "status words": FEED_CSV.replace(",1,base", ",TRUE,base").replace(",0,L1", ",Open,L1"),
    **{
        word: FEED_CSV.replace(",,", f",{word},")
        for word in ("Bad", "I/O Timeout", "#N/A", "NaN", "-inf", "1e999", "-", "[-11059] No Good Data")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_as_the_clean_file(tmp_path, form):
    assert read(save(tmp_path, FORMS[form])) == contents(FEED)


SETTLED = {
    "code page": (FEED_CSV.encode("cp1252"), "line 1: .*--encoding", {"encoding": "cp1252"}),
    "day or month": (
        with_times("%m/%d/%Y %H:%M").replace("03/13", "03/04"),
        "line 2: .*--date-order",
        {"date_order": "day-first"},
    ),
    "day or year": (with_times("%y-%m-%d %H:%M"), "line 2: .*year-first", {"date_order": "year-first"}),
    "unknown word": (
        FEED_CSV.replace(",,", ",Gestört,"),
        "line 3: .*--missing",
        {"missing_words": ("gestört",)},
    ),
    "two columns of times": (
        lines("Ende," + HEADER.replace("timestamp", "Zeit"), *(f"2026-03-14,{line}" for line in LINES)),
        "--time-column",
        {"time_field": "zeit"},
    ),
}


@pytest.mark.parametrize("form", SETTLED)
def test_an_ambiguous_form_names_the_option_that_settles_it(tmp_path, form):
    content, refusal, options = SETTLED[form]
    path = save(tmp_path, content)
    with pytest.raises(InputError, match=refusal):
        read(path)
    day = "2026-04-03" if form == "day or month" else "2026-03-13"
    assert read(path, **options) == [(day + time[10:], values) for time, values in contents(FEED)]


@pytest.mark.parametrize(("mark", "value"), [(".", 1.234), (",", 1234)])
def test_a_mark_before_three_digits_needs_the_option(tmp_path, mark, value):
    path = save(tmp_path, "timestamp;injection/A\n2026-03-13;1.234\n")
    with pytest.raises(InputError, match=r"line 2: .*--decimal"):
        read(path)
    assert read(path, decimal=mark)[0][1] == {"injection/A": value}


def test_a_number_far_down_settles_the_mark(tmp_path):
    rows = [f"{1_700_000_000 + k};1.234" for k in range(30_000)]
    path = save(tmp_path, lines("timestamp;injection/A", *rows, "1800000000;0,5"))
    assert [values["injection/A"] for _, values in read(path)[::30_000]] == [1234, 0.5]


def test_the_decimal_option_yields_to_what_a_file_shows(tmp_path):
    assert read(save(tmp_path, FEED_CSV), decimal=",") == contents(FEED)


def test_a_date_far_down_settles_the_order(tmp_path):
    path = save(tmp_path, "time,injection/A\n01/02/2026 00:00,1\n13/02/2026 00:00,2\n")
    assert read(path)[0][0] == "2026-02-01T00:00:00Z"


def test_a_number_may_stand_for_a_missing_value(tmp_path):
    path = save(tmp_path, FEED_CSV.replace(",,", ",-9999.0,"))
    assert read(path, missing_words=("-9999",)) == contents(FEED)


REFUSED = {
    "": "the file is empty",
    HEADER: "holds no snapshots",
    "a,b\n1,2\n": "no header names",
    FEED_CSV.replace("-0.5,", ""): "line 3: the row has 7 cells",
    FEED_CSV.replace("-0.5", "-0,5"): "line 3: the row has 9 cells",
    FEED_CSV.replace("-0.5", '"-0.5'): "line 3: a quote is not closed",
    FEED_CSV.replace("-0.5", "5 MW"): "line 3: '5 MW' in the column 'injection/Süd 380' is not a number",
    FEED_CSV.replace("-0.5", "0x10"): "line 3: '0x10'",
    FEED_CSV.replace("-0.5", "true"): "line 3: 'true'",
    GERMAN.replace("-0,5", "-0.5"): "line 3: '-0.5' .* does not fit the decimal mark",
    FEED_CSV.replace("/007", "/7"): "line 1: the column 'injection/7' stands twice",
    FEED_CSV.replace("flow_to", "flows_to"): "should it begin with flow_to/",
    FEED_CSV.replace("/007", "/007 (kW)"): "must be in MW",
    FEED_CSV.replace("/007", "/"): "line 1: the id is empty",
    FEED_CSV.replace(",0,L1", ",2,L1"): "line 4: the status 2",
    FEED_CSV.replace("L1 out", "L1\x1b"): "line 4: the topology label",
    FEED_CSV.replace("2026-03-13T12:05:00Z", ""): "line 3: the row has no timestamp",
    FEED_CSV.replace("2026-03-13T12:05:00Z", "46094.5"): "line 3: .*spreadsheet's date",
    lines(HEADER, "", LINES[0], LINES[1].replace("-13", "-32")): "line 4: .*not a valid time",
    gzip.compress(FEED_CSV.encode())[:-12]: "damaged or cut short",
    '[\n  {"injection": {}}\n]': "one message on each line",
    '[{"injection": {}}]': "makes that of an array",
    b"PAR1 and no more": "damaged or cut short",
    b"PK\x03\x04 and no more": "no readable xlsx",
    b"\xd0\xcf\x11\xe0": "old .xls",
}


@pytest.mark.parametrize(("content", "refusal"), REFUSED.items(), ids=list(REFUSED.values()))
def test_a_damaged_file_is_refused_with_cause_and_place(tmp_path, content, refusal):
    with pytest.raises(InputError, match=rf"data\.csv.*{refusal}"):
        read(save(tmp_path, content))


def test_too_many_buses_are_refused_at_the_header(tmp_path):
    with pytest.raises(InputError, match="line 1: there are 3 buses, and the limit is 2"):
        read(save(tmp_path, FEED_CSV), limits=Limits(max_buses=2))


def test_what_is_left_out_or_out_of_order_is_warned_of(tmp_path):
    notes = Notes()
    read(save(tmp_path, lines(HEADER + ",,,note", *(line + ",,1,x" for line in (*LINES, LINES[0])))), notes)
    assert "left out: 'note'" in notes.warnings[0]
    assert "column 10 has no name" in notes.warnings[1]
    assert "first at 2026-03-13T12:00:00Z" in notes.warnings[2]


def test_a_file_of_several_grids_needs_a_choice(tmp_path):
    rows = [f"{grid},{line}" for line in LINES for grid in ("north", "south")]
    path = save(tmp_path, lines("grid," + HEADER, *rows))
    with pytest.raises(InputError, match="--only-grid"):
        read(path)
    with pytest.raises(InputError, match="no grid 'east'"):
        read(path, only_grid="east")
    assert read(path, only_grid="south") == contents(FEED)


def test_a_hold_fills_empty_cells_but_not_bad_ones(tmp_path):
    text = FEED_CSV.replace(",-0.5,", ",Bad,").replace(",-12,", ",,").replace("-99,1,base", "-99,,")
    _, second, third = (values for _, values in read(save(tmp_path, text), hold_seconds=600))
    assert (second["injection/007"], second["closed/L1"], second["topology"]) == (-1200.25, 1, "base")
    assert "injection/Süd 380" not in second | third


def test_a_window_takes_each_columns_latest_value(tmp_path):
    first, second, third = contents(FEED)
    assert read(save(tmp_path, FEED_CSV), window_seconds=600) == [(first[0], first[1] | second[1]), third]


@pytest.mark.parametrize(
    ("name", "options"), [("data.csv", {"good_quality": ("192",)}), ("data.jsonl", {"hold_seconds": 60})]
)
def test_an_option_that_cannot_apply_is_not_passed_over(tmp_path, name, options):
    write_snapshots(tmp_path / name, [FEED])
    with pytest.raises(InputError, match="appl"):
        read(tmp_path / name, **options)


class TestAutumn:
    UTC = np.datetime64("2026-10-24T22:00", "s") + np.arange(12) * np.timedelta64(30, "m")

    def table(self, folder, order=slice(None)):
        local = pd.DatetimeIndex(self.UTC, tz="UTC").tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M")
        rows = np.array([f"{time};{k}" for k, time in enumerate(local)])
        return save(folder, lines("timestamp;injection/A", *rows[order]))

    def expected(self, which=range(12)):
        return [(f"{self.UTC[k]}Z", {"injection/A": k}) for k in which]

    @pytest.mark.parametrize("step", [1, -1, 2])
    def test_the_order_of_rows_tells_the_two_passes_apart(self, tmp_path, step):
        path = self.table(tmp_path, slice(None, None, step))
        assert read(path, timezone="Europe/Berlin") == self.expected(range(0, 12, abs(step)))

    def test_without_a_zone_the_second_pass_is_not_taken_for_resent_rows(self, tmp_path):
        with pytest.raises(InputError, match=r"line 8: .*--timezone"):
            read(self.table(tmp_path))

    def test_rows_sorted_by_local_time_can_only_be_left_out(self, tmp_path):
        path = self.table(tmp_path, [0, 1, 2, 3, 4, 6, 5, 7, 8, 9, 10, 11])
        with pytest.raises(InputError, match=r"line 6: .*--skip-repeated-hour"):
            read(path, timezone="Europe/Berlin")
        kept = read(path, timezone="Europe/Berlin", skip_repeated_hour=True)
        assert kept == self.expected([0, 1, 2, 3, 8, 9, 10, 11])


class TestParquet:
    def frame(self):
        return pd.read_csv(io.StringIO(FEED_CSV), parse_dates=["timestamp"])

    @pytest.mark.parametrize(
        "change",
        [
            lambda frame: frame,
            lambda frame: frame.set_index("timestamp").tz_convert("Asia/Tokyo"),
            lambda frame: frame.assign(timestamp=frame.timestamp.dt.tz_localize(None)),
            lambda frame: frame.assign(timestamp=frame.timestamp.astype("int64") // 10**6),
            lambda frame: frame.astype({"closed/L1": bool, "injection/7": "f4", "topology": "category"}),
            lambda frame: frame.astype(str).replace("nan", "Bad"),
            lambda frame: frame.assign(extra=[[1], [], None]),
        ],
        ids=["plain", "zoned index", "no zone", "epoch", "narrow types", "all text", "nested extra"],
    )
    def test_what_pandas_writes_reads_as_the_clean_file(self, tmp_path, change):
        change(self.frame()).to_parquet(tmp_path / "data.parquet")
        assert read(tmp_path / "data.parquet") == contents(FEED)


class TestWorkbook:
    def save(self, folder, *names, as_text=False):
        book = openpyxl.Workbook()
        book.active.append(["Notes only"])
        for name in names:
            sheet = book.create_sheet(name)
            for cells in (["Export"], [], [None, *HEADER.split(",")]):
                sheet.append(cells)
            for line in GERMAN.splitlines()[1:]:
                time, *cells, label = line.split(";")
                numbers = [float(cell.replace(",", ".")) if cell else "I/O Timeout" for cell in cells]
                sheet.append(
                    [None, datetime.fromisoformat(time[:-1]), *(cells if as_text else numbers), label]
                )
        book.save(folder / "data.xlsx")
        return folder / "data.xlsx"

    @pytest.mark.parametrize("as_text", [False, True])
    def test_the_table_is_found_among_the_sheets(self, tmp_path, as_text):
        assert read(self.save(tmp_path, "March", as_text=as_text)) == contents(FEED)

    def test_two_tables_need_a_choice(self, tmp_path):
        path = self.save(tmp_path, "March", "Copy")
        with pytest.raises(InputError, match="--sheet"):
            read(path)
        assert read(path, sheet="Copy") == contents(FEED)


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".parquet", ".jsonl", ".jsonl.gz"])
def test_what_is_written_reads_back_exactly(tmp_path, suffix):
    later = with_blanks(random_feed(40), 0.1)[20:]
    assert write_snapshots(tmp_path / f"data{suffix}", [FEED, later]) == 23
    assert read(tmp_path / f"data{suffix}") == contents(FEED, later)


def test_a_label_is_not_written_as_a_formula(tmp_path):
    path = save(tmp_path, FEED_CSV.replace("L1 out", "=1+1"))
    write_snapshots(tmp_path / "copy.csv", read_snapshots(path))
    assert (tmp_path / "copy.csv").read_text().endswith(",'=1+1\n")
    assert read(tmp_path / "copy.csv") == read(path)


def test_a_pipe_is_read_like_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=save, args=(tmp_path, GERMAN, "pipe"), daemon=True).start()
    assert read(tmp_path / "pipe") == contents(FEED)


@pytest.mark.parametrize("step", [1, -1])
def test_a_large_file_streams_in_memory_that_does_not_grow(tmp_path, step):
    def peak(count):
        feed = random_feed(count, buses=100)
        write_snapshots(tmp_path / "data.csv", [feed[::step]])
        shares, done = [], 0
        tracemalloc.start()
        for block in read_snapshots(tmp_path / "data.csv", progress=shares.append):
            assert (block.flows == feed.flows[done : done + len(block)]).all()
            done += len(block)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert (done, shares[-1]) == (count, 1)
        assert shares == sorted(set(shares))
        return most

    assert peak(9000) < 1.2 * peak(3000)


def test_reading_a_csv_file_does_not_import_pandas(tmp_path):
    path = save(tmp_path, FORMS["grouped thousands"].replace(";;", ";Bad;"))
    script = (
        "import sys; from lsdf_stream.formats.tables.reader import read_snapshots;"
        "list(read_snapshots(sys.argv[1])); print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == "False\n"
