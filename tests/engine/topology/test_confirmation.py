"""What several snapshots, and the feed's own flags, add up to."""

import numpy as np
import pytest

from lsdf_stream.engine.ingest.alignment import Declaration
from lsdf_stream.engine.topology.confirmation import Held, before_the_next, lasting_change
from lsdf_stream.engine.topology.declarations import Declarations
from lsdf_stream.engine.topology.identity import Change, Identity, Split
from lsdf_stream.model.dc import DcModel
from tests.support.stages import FROM_ENDS, GRID, Stage, ends, split, without

A, B, BOTH = (Change(opened=frozenset(ids)) for ids in ("A", "B", "AB"))
STEP, UNNAMED = Change(unnamed="step"), Change(unnamed="change")
ONE, OTHER = (Change(split=Split("7", tuple(ids))) for ids in ("AB", "AC"))


def held(*changes):
    return [Held(None, None, change, fits=False) for change in changes]


@pytest.mark.parametrize(
    ("changes", "wanted"),
    [
        ((BOTH, BOTH, A), A),
        ((A, B, B), Change()),
        ((UNNAMED, STEP, UNNAMED), UNNAMED),
        ((UNNAMED, A, A), Change()),
        ((ONE, ONE, ONE), ONE),
        ((ONE, OTHER, ONE), Change(unnamed="change", near=("7",))),
    ],
)
def test_a_change_is_what_all_held_snapshots_show(changes, wanted):
    assert lasting_change(held(*changes)) == wanted


def test_a_cascade_is_cut_where_the_next_branch_goes():
    assert [before_the_next(held(A, *later), A) for later in ((A, A), (A, BOTH), (BOTH, BOTH))] == [3, 2, 1]


def test_changes_that_undo_each_other_lead_back_to_the_same_topology():
    away = Identity().after(BOTH).after(ONE)
    back = away.after(Change(closed=BOTH.opened, merged=ONE.split))
    assert (back.name, away.name == Identity().after(ONE).after(B).after(A).name) == ("base", True)
    assert away.name != Identity().after(BOTH).after(OTHER).name


def test_a_split_network_has_the_flows_of_a_grid_with_one_more_bus():
    network = Identity(splits=(Split("B2", ("L2", "L10")),)).applied_to(GRID.network)
    factors, injections = DcModel(network).ptdf(GRID.buses, FROM_ENDS)[0], GRID.dispatch(3).T
    np.testing.assert_allclose(factors @ injections, split(2, "L2", "L10").ptdf()[:, :-1] @ injections)


def followed(stage, declared, *snapshots):
    said = Declarations(stage.identity.open_branches)
    said.note(declared)
    return [bool(said.due(stage.identity, stage.branches, each)) for each in snapshots], said.contradicted


L8 = frozenset(["L8"])


def test_an_opening_flag_waits_for_the_flow_to_fall():
    stage = Stage()
    found = followed(stage, Declaration(opened=L8), stage.centre, stage.read(out=L8))
    assert found == ([False, True], set())


def test_an_opening_flag_that_the_flow_goes_on_contradicting_is_dropped():
    stage = Stage()
    assert followed(stage, Declaration(opened=L8), *[stage.centre] * 5) == ([False] * 5, L8)


def test_a_closing_flag_waits_for_a_flow_but_not_for_ever():
    stage = Stage(out=L8)
    assert followed(stage, Declaration(closed=L8), stage.centre, stage.read(out=[]))[0] == [False, True]
    assert followed(stage, Declaration(closed=L8), *[stage.centre] * 4)[0] == [False] * 3 + [True]


def test_the_flag_of_a_branch_with_no_meter_is_followed_at_once():
    stage = Stage(rows=without(*ends("L8")), out=L8)
    assert followed(stage, Declaration(closed=L8), stage.centre)[0] == [True]
