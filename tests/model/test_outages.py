"""Outage factors and post-outage flows, against power flows with the branch out."""

from functools import cache

import numpy as np
import pytest

from lsdf_stream import InputError, IslandingError, UnsupportedError, fit
from tests.support.dc_grids import DcGrid
from tests.support.learning import ptdf_error
from tests.support.scenarios import flows_at, injections_at, simulated, unseen

# L7 runs beside L0, and L8 is the only way to B6.
GRID = DcGrid(7, (*DcGrid.meshed(6).lines[:7], (0, 1, 0.3), (5, 6, 0.1)))
MESHED = GRID.branches[:8]


@cache
def learned(anchored):
    return fit(GRID.stream((200,)), GRID.network if anchored else None)


def ends_of(branch, anchored):
    start, end, _ = GRID.lines[GRID.branches.index(branch)]
    return None if anchored else (f"B{start}", f"B{end}")


@pytest.mark.parametrize("anchored", [False, True])
def test_on_a_lossless_grid_every_outage_is_exact(anchored):
    factors, before = learned(anchored), GRID.stream((1,), seed=5)
    for branch in MESHED:
        ends, after = ends_of(branch, anchored), flows_at(GRID.stream((1, branch), seed=5))
        answer = factors.post_outage_flows(injections_at(before), branch, ends=ends)
        assert answer.flows == pytest.approx(after, abs=1e-4)
        lost = flows_at(before)[f"flow_from/{branch}"]
        shares = {row: (after[row] - mw) / lost for row, mw in flows_at(before).items()}
        assert factors.outage_factors(branch, ends=ends) == pytest.approx(shares, abs=1e-6)


@pytest.mark.parametrize("anchored", [False, True])
def test_an_outage_that_splits_the_grid_is_reported_as_such(anchored):
    factors, ends = learned(anchored), ends_of("L8", anchored)
    with pytest.raises(IslandingError, match="'L8' splits the grid"):
        factors.outage_factors("L8", ends=ends)
    with pytest.raises(IslandingError):
        factors.post_outage_flows(injections_at(GRID.stream((1,))), "L8", ends=ends)


def test_a_branch_becomes_the_only_path_once_its_neighbour_is_out():
    factors = fit(GRID.stream((100, "L2")), GRID.network)
    with pytest.raises(InputError, match="'L2' is open already"):
        factors.outage_factors("L2")
    with pytest.raises(IslandingError):
        factors.outage_factors("L1")


def test_an_outage_needs_a_known_branch_and_without_a_network_its_ends():
    with pytest.raises(UnsupportedError, match="end buses of 'L0'"):
        learned(False).outage_factors("L0")
    for anchored in (False, True):
        with pytest.raises(InputError, match="branch 'L99'"):
            learned(anchored).outage_factors("L99")


@pytest.mark.parametrize("branch", ["line_5", "line_30", "line_89", "trafo_1"])
def test_post_outage_flows_are_far_closer_to_the_ac_flow_than_the_dc_models(branch):
    run = simulated("case118", 1200)
    before, after = unseen("case118"), unseen("case118", f"open:{branch}", count=10)
    answers = [case118().post_outage_flows(injections_at(before, k), branch) for k in range(len(after))]
    predicted = np.array([[answer.flows[row] for row in after.rows] for answer in answers])
    assert np.abs(predicted - after.flows).mean() < 0.25 * ptdf_error(run.network.with_open([branch]), after)
    assert answers[0].basis == "network"
    assert answers[0].flows[f"flow_from/{branch}"] == answers[0].flows[f"flow_to/{branch}"] == 0


@cache
def case118():
    run = simulated("case118", 1200)
    return fit(run.measured, run.network)
