"""Tag maps, and through them the forms that all small tables share."""

import gzip

import openpyxl
import pandas as pd
import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.branch_table import read_branch_table, write_branch_table
from lsdf_stream.formats.tags.tag_map import read_tag_map
from lsdf_stream.formats.tags.targets import Target
from lsdf_stream.model.network import Branch, Network
from tests.support.tables import read, save

MAP = """\
tag,quantity,id,sign,scale,unit
007,generation,Süd,,,
7,load,007,,,kW
P,flow_to,L1,-1,0.25,
U,ignore,,,,
"""
TARGETS = {
    "007": (Target("injection", "Süd"),),
    "7": (Target("injection", "007", -0.001),),
    "P": (Target("flow_to", "L1", -0.25),),
    "U": (),
}
BRANCHES = "branch,from_bus,to_bus,r_pu,x_pu\n01,007,7,0.01,0.125\n1,7,Süd,0,-0.04\n"
NETWORK = Network((Branch("01", "007", "7", 0.01, 0.125), Branch("1", "7", "Süd", 0, -0.04)))


def shouted(text):
    header, rest = text.split("\n", 1)
    return header.upper().replace("_", " ").replace(",", " , ") + "\n" + rest


FORMS = {
    "clean": str.encode,
    "UTF-8 mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "titles and empty rows": lambda text: "Model, March\n\n" + text.replace("\n", "\n\n"),
    "trailing separators": lambda text: text.replace("\n", ",,\n"),
    "empty cells left off": lambda text: "\n".join(line.rstrip(",") for line in text.splitlines()),
    "header words": shouted,
    "columns reversed": lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()),
    "gzip": lambda text: gzip.compress(text.encode()),
}
TABLES = pytest.mark.parametrize(
    ("text", "reader", "expected"),
    [(MAP, lambda *args: read_tag_map(*args).targets, TARGETS), (BRANCHES, read_branch_table, NETWORK)],
    ids=["tag map", "branch table"],
)


@TABLES
@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_reads_as_the_clean_file(tmp_path, text, reader, expected, form):
    assert reader(save(tmp_path, FORMS[form](text))) == expected


@TABLES
def test_a_code_page_must_be_named(tmp_path, text, reader, expected):
    path = save(tmp_path, text.encode("cp1252"))
    with pytest.raises(InputError, match=r"line \d: .*--encoding"):
        reader(path)
    assert reader(path, "cp1252") == expected


@TABLES
@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_workbooks_and_parquet_read_as_the_clean_file(tmp_path, text, reader, expected, writer):
    ids = dict.fromkeys(["tag", "id", "branch", "from_bus", "to_bus"], str)
    getattr(pd.read_csv(save(tmp_path, text), dtype=ids), writer)(tmp_path / "table.xlsx", index=False)
    assert reader(tmp_path / "table.xlsx") == expected


def test_a_number_shown_with_leading_zeros_is_that_id(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(BRANCHES.splitlines()[0].split(","))
    book.active.append([1, 7, 7.0, 0, 1.234])
    book.active["B2"].number_format = "000"
    book.save(tmp_path / "branches.xlsx")
    assert read_branch_table(tmp_path / "branches.xlsx").branches == (Branch("1", "007", "7", 0, 1.234),)


def test_a_branch_is_open_if_any_of_its_breakers_is(tmp_path):
    tag_map = save(
        tmp_path, "tag,quantity,id,closed_value,open_value\nQ1,closed,L1,2,1\nQ2,closed,L1", "map.csv"
    )
    states = ["2,closed", "1,closed", "2,open", "3,closed", "3,open"]
    path = save(tmp_path, "time,Q1,Q2\n" + "\n".join(f"2026-03-1{k},{row}" for k, row in enumerate(states)))
    assert [values.get("closed/L1") for _, values in read(path, tag_map=tag_map)] == [1, 0, 0, None, 0]


@pytest.mark.parametrize(
    ("row", "refusal"),
    [
        ("X,voltage,A", "the quantity 'voltage'"),
        ("X,load,", "id is empty"),
        ("X,load,A,-1", "subtracted already"),
        ("X,load,A,2", "neither 1 nor -1"),
        ("X,load,A,,0", "the scale is 0"),
        ("X,load,A,,n/a", "scale needs a number"),
        ("X,load,A,,,MVA", "the unit 'MVA'"),
        ("X,load,A,,0.001,kW", "give one of them"),
        ("X,closed,L1,-1", "no sign or scale"),
        ("X,flow_to,L1", "has two tags, 'P' and 'X'"),
        ("007,load,Süd", "mapped to injection/Süd twice"),
    ],
)
def test_a_wrong_row_of_a_tag_map_is_refused(tmp_path, row, refusal):
    with pytest.raises(InputError, match=f"line 6: .*{refusal}"):
        read_tag_map(save(tmp_path, MAP + row))


@pytest.mark.parametrize(("name", "written"), [("unit", "units"), ("scale", "Factor")])
def test_a_misnamed_optional_column_is_not_passed_over(tmp_path, name, written):
    with pytest.raises(InputError, match=f"rename it '{name}'"):
        read_tag_map(save(tmp_path, MAP.replace(name, written)))


@pytest.mark.parametrize(
    ("row", "refusal"),
    [
        ("L,A,B,0.01,high", "line 4.*'high'"),
        ("L,A,B,0.01,0", "line 4: .*no reactance"),
        ("L,A,,0.01,0.1", "line 4: to_bus is empty"),
        ("L,A,B,0,01,0,1", "line 4: the row has 7 cells"),
        ("1,A,B,0.01,0.1", "repeated: '1'"),
    ],
)
def test_a_wrong_row_of_a_branch_table_is_refused(tmp_path, row, refusal):
    with pytest.raises(InputError, match=refusal):
        read_branch_table(save(tmp_path, BRANCHES + row))


def test_a_branch_table_reads_back_and_holds_no_formula(tmp_path):
    network = Network((*NETWORK.branches, Branch("=SUM(A1)", "-1", 'a,"b"', 1e-7, 0.3, -5.0, closed=False)))
    write_branch_table(tmp_path / "branches.csv", network)
    assert "\n'=SUM(A1),'-1," in (tmp_path / "branches.csv").read_text()
    assert read_branch_table(tmp_path / "branches.csv") == network
