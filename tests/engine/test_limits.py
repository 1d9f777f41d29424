"""The learner's size has bounds."""

import pytest

from lsdf_stream.engine.learner import Learner
from tests.support.dc_grids import DcGrid
from tests.support.learning import Run, replayed
from tests.support.scenarios import assert_sums_are_those_of, simulated

GRID = DcGrid.meshed(6)


@pytest.mark.parametrize("limit", [{"max_buses": 5}, {"max_branches": 7}], ids=str)
def test_a_grid_past_its_limits_is_refused_before_anything_is_allocated(limit):
    run = replayed(GRID.stream((10,)), **limit)
    assert (run.factors, run.status.rejected) == (None, {"too_many_ids": 10})
    assert run.learner.nbytes < 1000


def test_a_snapshot_with_too_many_ids_costs_the_grid_nothing():
    data, large = GRID.stream((101,)), DcGrid.meshed(12).stream((101,))
    run = Run(max_buses=6, max_branches=8).feed(data[:50]).feed(large[50:51]).feed(data[51:])
    assert (run.status.buses, run.status.rejected) == (6, {"too_many_ids": 1})
    assert_sums_are_those_of(run.learner, data[data.timestamps != data.timestamps[50]])


def test_memory_does_not_grow_with_the_number_of_snapshots(network_of):
    data = GRID.stream((8192,))
    run, sizes = Run(network_of(GRID)), []
    for part in (data[:2048], data[2048:]):
        run.feed(part, behind=True).finish().learner.sums()  # adds the block that is still being filled
        sizes.append(run.learner.nbytes)
    assert sizes[1] - sizes[0] < data.flows[0].nbytes  # not by one snapshot


def test_the_stated_need_covers_what_a_learner_holds():
    grid = simulated("case118", 1200)
    learner = Run(grid.network).feed(grid.measured, behind=True).finish().learner
    assert 0.2 < learner.nbytes / Learner.bytes_needed(118, len(grid.measured.rows)) < 1
