import csv
from pathlib import Path

import pandapower as pp
import pytest

from lsdf_stream import Branch, InputError, read_network
from lsdf_stream.formats.tags.tag_map import read_tag_map
from tests.support import grids


@pytest.fixture
def saved(lsdf):
    features = (grids.fused_buses, grids.three_winding_transformers, grids.phase_shift)
    pp.to_json(grids.with_features(*features), "grid.json")
    return read_network("grid.json")


def test_the_branch_table_reads_back_as_the_same_network(lsdf, saved):
    lsdf("network grid.json --out branches.csv")
    table = read_network("branches.csv")
    assert (table.branches, table.switches, table.internal_buses) == (
        saved.branches,
        saved.switches,
        saved.internal_buses,
    )


def test_a_skeleton_with_some_tags_filled_in_is_a_tag_map(lsdf, saved):
    lsdf("network grid.json --tag-map-out tags.csv")
    header, *rows = csv.reader(Path("tags.csv").read_text().splitlines())
    assert [row[2] for row in rows if row[1] == "injection"] == [
        bus for bus in saved.buses if "star" not in bus
    ]
    wanted = [["flow_from", "line_0"], ["control", "trafo_0"], ["closed", "switch_2"]]
    with Path("tags.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [header, *([row[1].upper() * (row[1:3] in wanted), *row[1:]] for row in rows)]
        )
    assert [list(targets[0][:2]) for targets in read_tag_map("tags.csv").targets.values()] == wanted


@pytest.mark.parametrize(
    "header", ["branch,from_bus,to_bus", "branch,from_bus,to_bus,r_pu,x_pu,rating_mw,name"]
)
def test_endpoints_alone_are_a_network(tmp_path, header):
    (tmp_path / "a.csv").write_text(f"{header}\nL1,A,B{',' * (header.count(',') - 2)}\n")
    assert read_network(tmp_path / "a.csv").branches == (Branch("L1", "A", "B"),)


@pytest.mark.parametrize(
    ("columns", "cells", "refusal"),
    [
        ("x", "0.1", "rename it 'x_pu'"),
        ("rating_mw", "-5", "line 2: .* rating of -5 MW"),
        ("x_pu,switch", "0.1,1", "line 2: a switch has no reactance"),
    ],
)
def test_a_column_that_would_be_misread_is_refused(tmp_path, columns, cells, refusal):
    (tmp_path / "a.csv").write_text(f"branch,from_bus,to_bus,{columns}\nL1,A,B,{cells}\n")
    with pytest.raises(InputError, match=refusal):
        read_network(tmp_path / "a.csv")
