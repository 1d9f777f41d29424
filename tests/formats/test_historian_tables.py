"""Tables as historians lay them out give the plain table's snapshots, or a refusal with the remedy."""
# ruff: noqa: E501

import io

import openpyxl
import pandas as pd
import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.tables.reader import Notes
from tests.support.tables import read, save

T0, T1, T2 = (f"2026-03-13 09:0{k}" for k in range(3))
A, L = "injection/A", "flow_from/L"


def snapshots(*rows):
    return [
        (f"2026-03-13T09:0{k}:00Z", {name: value for name, value in zip((A, L), row, strict=True) if value})
        for k, row in enumerate(rows)
    ]


def table(folder, text, name="data.csv"):
    return save(folder, text.replace(" | ", "\n") + "\n", name)


BOTH = snapshots((1, 2), (3, 4))
LAYOUTS = {
    "blank header over the times": f",{A},{L} | {T0},1,2 | {T1},3,4",
    "pandas' name for a blank header": f"Unnamed: 0,{A},{L} | 1773392400,1,2 | 1773392460,3,4",
    "times under any name": f"{A},Zeit,{L} | 1,{T0},2 | 3,{T1},4",
    "date and time under any names": f"Uhr,Tag des Monats,{A},{L} | 09:00,13.3.2026,1,2 | 09:01,13.3.2026,3,4",
    "a date named, its time not": f"date,Uhr,{A},{L} | 20260313,9:00,1,2 | 20260313,9:01,3,4",
    "a time named, its date not": f"Dag,time,{A},{L} | 2026-03-13 00:00:00,9:00,1,2 | 2026-03-13 00:00:00,9:01,3,4",
    "a second time that is no clock": f"time,end,{A},{L} | {T0},{T1},1,2 | {T1},{T2},3,4",
    "units": f"time,{A},{L} | ,[kW],GW | {T0},1000,0.002 | {T1},3000,0.004",
    "descriptions, then units": f"time,{A},{L} | ,North unit MW,Line | UTC,MW,kW | {T0},1,2000 | {T1},3,4000",
    "units above the header": f"Unit,kW,MW | time,{A},{L} | {T0},1000,2 | {T1},3000,4",
    "a column of units": f"time,tag,value,Unit | {T0},{A},1000,kW | {T0},{L},2,MW | {T1},{A},3,MW | {T1},{L},4,",
    "a unit beside its multiplier": f"time,tag,value,unit,multiplier | {T0},{A},1,W,M | {T0},{L},2,W,M | {T1},{A},3,W,M | {T1},{L},4,W,M",
    "a rule and a row count": f"time,{A},{L} | ---,---,--- | {T0},1,2 | {T1},3,4 |  | 2 rows selected.",
    "totals": f"time,{A},{L} | {T0},1,2 | {T1},3,4 | Sum,4,6 | Average,2,3 | End of report,,",
    "an end line with a count": f'I,UNITS,1,SETTLED,{A},{L} | D,UNITS,1,{T0},1,2 | D,UNITS,1,{T1},3,4 | C,"END OF REPORT",4',
    "a header on each page": f"time,{A},{L} | {T0},1,2 | Page 2 | time,{A},{L} | {T1},3,4",
    "a second table in another order": f"time,{A},{L} | {T0},1,2 | {L},time,{A} | 4,{T1},3",
    "InfluxDB tables with other columns": f",result,_time,{A} | ,,{T0},1 |  | #group,a,b,c,d | ,result,_time,{L},{A} | ,,{T1},4,3",
    "a time for each tag": f"time,{A},time,{L} | {T0},1,{T1},4 | {T1},3,{T0},2",
    "tags over their times": f"{A},,{L}, | {T0},1,{T1},4 | {T1},3,{T0},2",
    "times after their values": f"{A},time,{L},time | 1,{T0},4,{T1} | 3,{T1},2,{T0}",
    "times under numbered names": f"Time,{A},Time.1,{L} | {T0},1,{T1},4 | {T1},3,{T0},2",
    "times under unlike names": f"left,{A},right,{L} | {T0},1,{T1},4 | {T1},3,{T0},2",
    "times named after their tags": f"{A},{L},{L} Time,{A} Time | 1,4,{T1},{T0} | 3,2,{T0},{T1}",
    "a date and a time for each tag": f"Date,Time,{A},Date,Time,{L} | 13.3.26,9:00,1,13.3.26,9:01,4 | 13.3.26,9:01,3,13.3.26,9:00,2",
    "times across": f"tag,{T0},{T1} | {A},1,3 | {L},2,4",
    "times of day across": f"day,tag,09:00,09:01 | 2026/03/13,{A},1,3 | 2026/03/13,{L},2,4",
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_reads_as_the_plain_table(tmp_path, layout):
    expected = snapshots((1, None), (3, 4)) if "InfluxDB" in layout else BOTH
    assert read(table(tmp_path, LAYOUTS[layout])) == expected


@pytest.mark.parametrize(
    "layout", ["units", "units above the header", "totals", "a time for each tag", "tags over their times"]
)
def test_a_workbook_takes_the_same_layouts(tmp_path, layout):
    book = openpyxl.Workbook()
    for line in LAYOUTS[layout].split(" | "):
        book.active.append([int(cell) if cell.isdigit() else cell or None for cell in line.split(",")])
    book.save(tmp_path / "data.xlsx")
    assert read(tmp_path / "data.xlsx") == BOTH


def test_what_is_skipped_is_named_with_its_line(tmp_path):
    notes = Notes()
    read(table(tmp_path, LAYOUTS["a rule and a row count"]), notes)
    assert [text.replace(f"{tmp_path}/", "") for text in notes.skipped] == [
        "'--- --- ---' (data.csv, line 2)",
        "'2 rows selected.' (data.csv, line 6)",
    ]


QUALITIES = {
    "after the tag": (f"{A},{A} Status,{L},{L}.quality", "1,Good,2,Good", "3,Good,0,Bad", {}),
    "before the tag, anywhere": (f"status {L},{A},{L}", "ok,1,2", "Comm Fail,3,0", {}),
    "one bare name": (f"{A},Status,other,Status,{L},Status", "1,Good,0,Bad,2,Good", "3,Good,0,Bad,0,Bad", {}),
    "bare, before the value": (f"Status,{A},Status,{L}", "Good,1,Good,2", "Good,3,Bad,0", {}),
    "under a blank header": (f"{A},,{L},,note", "1,Good,2,Good,", "3,Good,0,Bad,", {}),
    "a flag": (f"{A},{L},{L} Good", "1,2,true", "3,0,false", {}),
    "flags of one's own": (f"{A},{L},{L}_iv,{L}_nt", "1,2,0,0", "3,0,0,1", {"quality_field": "iv,nt"}),
    "numbers": (f"{A},{A}_QC,{L},{L}_QC", "1,192,2,192", "3,192,x,0", {"quality_field": "QC", "good_quality": ("192",)}),
}  # fmt: skip


@pytest.mark.parametrize("form", QUALITIES)
def test_a_quality_column_belongs_to_its_value(tmp_path, form):
    header, first, second, options = QUALITIES[form]
    path = table(tmp_path, f"time,{header} | {T0},{first} | {T1},{second}")
    assert read(path, **options) == snapshots((1, 2), (3, None))


def test_parquet_takes_quality_columns(tmp_path):
    text = f"time,{A},{L},{L} Good\n{T0},1,2,True\n{T1},3,0,False"
    pd.read_csv(io.StringIO(text)).to_parquet(tmp_path / "data.parquet")
    assert read(tmp_path / "data.parquet") == snapshots((1, 2), (3, None))


def test_a_single_quality_column_judges_the_whole_row(tmp_path):
    path = table(tmp_path, f"time,{A},{L},quality | {T0},1,2,good | {T1},0,0,bad")
    assert read(path) == snapshots((1, 2), (None, None))


def test_a_bad_value_ends_a_hold_in_a_wide_table(tmp_path):
    path = table(tmp_path, f"time,{A},{L},{L} Status | {T0},1,2,Good | {T1},3,, | {T2},5,,Bad")
    assert read(path, hold_seconds=600) == snapshots((1, 2), (3, 2), (5, None))


def test_each_tags_own_times_tell_the_repeated_hour_apart(tmp_path):
    rows = zip(["02:10", "02:40", "02:10", "02:40"], ["02:40", "02:10", "02:40", "03:10"], strict=True)
    text = " | ".join(f"2026-10-25 {a},{k + 1},2026-10-25 {b},{k + 2}" for k, (a, b) in enumerate(rows))
    found = read(table(tmp_path, f"time,{A},time,{L} | {text}"), timezone="Europe/Berlin")
    assert [(time[11:16], values) for time, values in found[1:4]] == [
        (time, {A: k, L: k}) for k, time in enumerate(["00:40", "01:10", "01:40"], 2)
    ]


REFUSED = {
    f"time,{A},{L} | ,Mvar,MW | {T0},1,2": "'injection/A' is in 'Mvar'",
    f"time,{A},{L} | ,10 kW,MW | {T0},1,2": "is in '10 kW'",
    f"time,{A},{L} | ,MW,MW | {T0},1,2 | ,kW,kW | {T1},3,4": "line 4: the row has no timestamp",
    f"time,{A},{L} | {T0},1,2 | Total,1,2 | {T1},3,4": "line 3: 'Total 1 2' has no timestamp",
    f"time,{A},{L} | {T0},1,2 | #N/A,3,4": "line 3: '#N/A' is not a timestamp",
    f"time,{A},{L} | {T0},1,2 | 2026-03-13 09": "line 3: the row has 1 cells",
    f"time,{A},{L} | {T0},1,2 | time,{A},injection/B | {T1},3,4": "line 3: another table .*'injection/B'",
    f"time,{A},time,{L} | {T0},1,{T0},2 | {T1},3,,4": "line 3: the value of 'flow_from/L' has no timestamp",
    f"time,{A},,{L} | {T0},1,09:00,2": "column 3 has no name and holds times",
    f"time,{A},,{L} | {T0},1,46094.375,2": "line 2: column 3 has no name and holds times",
    f"time,{A},{A} Status | {T0},1,192": "line 2: the quality code '192'.*--good-quality",
    f"date,from,to,{A} | 2026-03-13,09:00,09:15,1": "'date,from', 'date,to'; name the right column",
    f"time,{A} | 2603130900,1 | 2603130905,2": "read as dates, and also as counts since 1970",
    f"time,{A} | 2026031300,1 | 2026031301,1 | 2026031399,2": "line 4: .*not a valid time",
}


@pytest.mark.parametrize(("text", "refusal"), REFUSED.items(), ids=list(REFUSED.values()))
def test_what_may_be_data_is_never_passed_over(tmp_path, text, refusal):
    with pytest.raises(InputError, match=refusal):
        read(table(tmp_path, text))


@pytest.mark.parametrize("written", ["2026031309", "2026031309.0", "2.026031309e+09", "202603130900.0"])
def test_a_date_in_digits_stays_one_as_a_float(tmp_path, written):
    assert read(table(tmp_path, f"time,{A} | {written},1")) == snapshots((1, None))


def test_seconds_since_1970_stay_that_even_where_one_looks_like_an_hour(tmp_path):
    path = table(tmp_path, f"time,{A} | 2026031300,1 | 2026031360,2 | 2026031480,3")
    assert read(path)[0][0] == "2034-03-15T10:28:20Z"


def test_a_header_that_names_a_zone_is_not_taken_as_utc_in_silence(tmp_path):
    notes = Notes()
    read(table(tmp_path, f"Time (CET),{A} | {T0},1"), notes)
    assert notes.warnings == ["the times in 'Time (CET)' are taken as UTC; name their zone with --timezone"]


@pytest.mark.parametrize(
    ("mapped", "value"), [(",", 1.5), ("kW,", 1.5), (",0.001", 1.5), (",1", 1.5), (",0.0005", 0.75)]
)
@pytest.mark.parametrize("text", [f"time,P | ,kW | {T0},1500", f"time,P [kW] | {T0},1500"])
def test_a_unit_that_both_the_file_and_the_tag_map_give_counts_once(tmp_path, text, mapped, value):
    tags = table(tmp_path, f"tag,quantity,id,unit,scale | P,injection,A,{mapped}", "tags.csv")
    assert read(table(tmp_path, text), tag_map=tags) == snapshots((value, None))


@pytest.mark.parametrize("mapped", ["MW,", ",0.5"])
def test_a_unit_on_which_they_disagree_is_refused(tmp_path, mapped):
    tags = table(tmp_path, f"tag,quantity,id,unit,scale | P,injection,A,{mapped}", "tags.csv")
    with pytest.raises(InputError, match="gives 'P' in 'kW', but the tag map gives it"):
        read(table(tmp_path, f"time,P | ,kW | {T0},1500"), tag_map=tags)


class TestSeveralFiles:
    def read(self, folder, *texts, **options):
        return read([table(folder, text, f"{k}.txt") for k, text in enumerate(texts)], **options)

    def test_days_may_overlap_and_come_in_any_order(self, tmp_path):
        days = f"time,{L},{A} | {T1},4,3 | {T2},6,5", f"time,{A},{L} | {T0},1,2 | {T1},3,4"
        assert self.read(tmp_path, *days) == snapshots((1, 2), (3, 4), (5, 6))

    def test_forms_may_differ(self, tmp_path):
        injections = " | ".join(
            f'{{"timestamp": "{t}", "injection": {{"A": {v}}}}}' for t, v in [(T0, 1), (T1, 3)]
        )
        assert self.read(tmp_path, injections, f"time;tag;value | {T0};{L};2,0 | {T1};{L};4,0") == BOTH

    def test_sums_and_holds_reach_across_files(self, tmp_path):
        tags = table(tmp_path, "tag,quantity,id | G,generation,A | D,load,A", "tags.csv")
        files = f"time,G | {T0},5", f"time,D | {T0},4", f"time,D | {T1},2"
        assert self.read(tmp_path, *files, tag_map=tags, hold_seconds=60) == snapshots((1, None), (3, None))

    def test_each_file_uses_the_listed_columns_that_it_has(self, tmp_path):
        tags = "tag,quantity,id | A/Gen,generation,A | A/Demand,load,A | A/B/Export,flow_from,L"
        options = {"tag_field": "Area,To", "value_field": "Demand,Gen,Export"}
        balance = f"Area,period,Demand,Gen | A,{T0},4,5 | A,{T1},4,7"
        ties = f"Area,To,period,Export | A,B,{T0},2 | A,B,{T1},4"
        assert (
            self.read(tmp_path, balance, ties, tag_map=table(tmp_path, tags, "tags.csv"), **options) == BOTH
        )

    def test_files_that_are_out_of_step_need_a_window(self, tmp_path):
        files = f"time,{A} | {T0},1 | {T1},3", f"time,{L} | {T0}:02,2 | {T1}:02,4"
        with pytest.raises(InputError, match="--window"):
            self.read(tmp_path, *files)
        assert self.read(tmp_path, *files, window_seconds=60) == BOTH

    def test_an_error_names_its_own_file(self, tmp_path):
        with pytest.raises(InputError, match=r"1\.txt, line 2: 'x'"):
            self.read(tmp_path, f"time,{A} | {T0},1", f"time,{L} | {T0},x")

    def test_a_file_that_adds_nothing_is_named(self, tmp_path):
        notes = Notes()
        self.read(tmp_path, f"time,{A} | {T0},1", f"time,tag,value | {T0},other,1", notes=notes)
        assert notes.warnings[0].endswith("1.txt holds no value that is used")
