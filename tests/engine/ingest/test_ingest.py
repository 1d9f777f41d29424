"""From a block as it arrives to readings in the layout's order."""

from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream.engine.ingest.alignment import Alignment, Declaration, declaration, declaring
from lsdf_stream.engine.ingest.completeness import incomplete, what_is_missing
from lsdf_stream.engine.ingest.layout import Layout
from tests.support.dc_grids import DcGrid
from tests.support.scenarios import shuffled_ids, with_reading

DATA = DcGrid.meshed(12).stream((4,))
LAYOUT = Layout().with_ids(DATA.buses, DATA.rows, ())


def test_every_reading_lands_under_its_name_whatever_the_order_of_the_columns():
    alignment, by_name = Alignment(()), dict(zip(DATA.column_names(), DATA.table().T, strict=True))
    for seed in range(3):
        table = alignment.table(LAYOUT, shuffled_ids(DATA, seed))
        np.testing.assert_array_equal(table.T, [by_name[name] for name in LAYOUT.meters])


@pytest.mark.parametrize("filler", [np.inf, -1e300, 1e7])
def test_a_filler_value_is_missing(filler):
    table = Alignment(()).table(LAYOUT, with_reading(DATA, "flow_to/L3", 2, filler))
    assert np.argwhere(np.isnan(table)).tolist() == [[2, LAYOUT.position["flow_to/L3"]]]


def test_an_id_is_new_only_once_it_has_a_value_and_old_ids_keep_their_places():
    old = Layout().with_ids(DATA.buses[1:], DATA.rows, ())
    alignment, data = Alignment(()), with_reading(DATA, "injection/B0", slice(2), np.nan)
    assert alignment.bringing_ids(old, data).tolist() == [False, False, True, True]
    assert alignment.grown(old, data) is old
    new = alignment.grown(old, data[2:])
    assert new.buses == (*(f"B{bus}" for bus in range(1, 12)), "B0")
    np.testing.assert_array_equal(
        new.widened(old, alignment.table(old, data))[0], alignment.table(new, data)[0]
    )


def test_only_monitored_branches_enter_the_layout():
    assert Alignment(["L3"]).grown(Layout(), DATA).rows == ("flow_from/L3", "flow_to/L3")


def test_a_branchs_flow_is_the_mean_of_its_ends():
    layout = Layout(("A",), ("flow_to/X", "flow_to/Y", "flow_from/X"))
    assert (layout.averaging @ np.array([0, -98.0, 7, 102])).tolist() == [100, -7]
    assert layout.other_end.tolist() == [-1, 3, -1, 1]


def test_only_what_the_feed_has_not_said_before_is_a_declaration():
    closed = np.array([[0, 1], [np.nan, np.nan], [1, 0], [0, 1]])
    data = replace(DATA, switches=("L0", "L1"), closed=closed, topologies=("a", None, "a", "b"))
    said = frozenset(["L0"]), "a"
    assert declaring(data, *said).tolist() == [False, False, True, True]
    assert [declaration(data[at : at + 1], *said) for at in (0, 2, 3)] == [
        Declaration(),
        Declaration(frozenset(["L1"]), frozenset(["L0"])),
        Declaration(label="b"),
    ]


@pytest.mark.parametrize(("injections", "flows", "lost"), [(3, 18, False), (4, 0, True), (0, 19, True)])
def test_a_quarter_of_the_injections_and_three_fifths_of_the_flows_may_be_missing(injections, flows, lost):
    readings = Alignment(()).table(LAYOUT, DATA[:1])
    readings[0, :injections] = readings[0, 12 : 12 + flows] = np.nan
    assert incomplete(LAYOUT, readings, np.zeros(readings.shape[1], dtype=bool)).tolist() == [lost]
    assert what_is_missing(LAYOUT, readings[0]) == f"{injections} injections and {flows} flows are missing"
    assert not incomplete(LAYOUT, readings, dead=np.isnan(readings[0])).any()


def test_a_grid_whose_flows_all_read_zero_is_incomplete_but_a_single_link_may_be_idle():
    assert incomplete(LAYOUT, np.zeros((1, len(LAYOUT.meters)))).all()
    assert not incomplete(Layout(("A", "B"), ("flow_from/L",)), np.zeros((1, 3))).any()
