import re
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from lsdf_stream.service.board import GridView
from lsdf_stream.service.web.metrics import FAMILIES, exposition
from lsdf_stream.service.web.screen_metrics import SCREEN_FAMILIES
from tests.support.web import AWKWARD_NAME, ROOT, board_of, view, with_status


def samples(board):
    families = text_string_to_metric_families(exposition(board).decode())
    return [sample for family in families for sample in family.samples]


def values(board, name, **labels):
    return [s.value for s in samples(board) if s.name == name and labels.items() <= s.labels.items()]


def test_every_sample_has_the_prefix_and_a_grid_label():
    found = samples(board_of(view(), view(AWKWARD_NAME + '"\\'), GridView("failed", failure="no memory")))
    assert all(sample.name.startswith("lsdf_") for sample in found)
    assert {sample.labels["grid"] for sample in found} == {"", "north", "failed", AWKWARD_NAME + '"\\'}


def test_the_figures_are_the_learners():
    grid = view(rejected={"late": 3}, lag=7)
    board = board_of(grid)
    board.report(rejected={"malformed": 2})
    errors = "lsdf_flow_error_megawatts"
    assert values(board, "lsdf_snapshots_learned_total", grid="north") == [700]
    assert values(board, "lsdf_snapshots_rejected_total", grid="north", reason="late") == [3]
    assert values(board, "lsdf_snapshots_rejected_total", grid="", reason="malformed") == [2]
    assert values(board, errors, model="lsdf", statistic="rms") == [grid.status.recent.rms]
    assert values(board, errors, model="ptdf", statistic="max") == [grid.status.recent.ptdf_max]
    assert values(board, "lsdf_loss_error_megawatts") == [grid.status.recent.loss]
    assert values(board, "lsdf_rank") == [grid.factors.rank]
    assert values(board, "lsdf_convergence") == [grid.factors.convergence]
    assert values(board, "lsdf_factors_version") == [grid.factors.version]
    assert values(board, "lsdf_solves_total", reason="count") == [grid.status.solves["count"]]
    assert values(board, "lsdf_solve_duration_seconds_sum") == [grid.solve_times.total]
    assert values(board, "lsdf_resets_total") == [1]
    assert values(board, "lsdf_consumer_lag_messages") == [7]


def test_hot_start_dc_stands_beside_the_cold_ptdf():
    recent = view().status.recent._replace(hot_start_mean=1.0, hot_start_rms=2.0, hot_start_max=3.0)
    board = board_of(with_status(view(), recent=recent))
    assert values(board, "lsdf_flow_error_megawatts", model="hot_start") == [1, 2, 3]
    assert len(values(board, "lsdf_flow_error_megawatts", model="ptdf")) == 3


def test_the_age_runs_on_while_nothing_is_posted():
    grid = view()
    board = board_of(replace(grid, published_at=grid.published_at - 5000))
    assert values(board, "lsdf_factors_age_seconds") == [pytest.approx(5000, abs=100)]


def test_without_a_network_there_is_no_ptdf_series():
    assert len(values(board_of(view(networked=False)), "lsdf_flow_error_megawatts")) == 3


def test_named_series_are_bounded_and_leave_with_their_cause():
    many = {f"flow_from/{k}": "dead" for k in range(500)}
    board = board_of(with_status(view(), suspect_meters=many, worst_branches=(("old", 1.0),)))
    assert values(board, "lsdf_suspect_meters") == [500]
    assert len(values(board, "lsdf_meter_fault")) == 10
    board.post(view())
    assert not values(board, "lsdf_meter_fault")
    assert not values(board, "lsdf_branch_error_megawatts", branch="old")
    assert len(values(board, "lsdf_branch_error_megawatts")) == 10
    board.post(view(factors=None, invalidated="L1 opened"))
    assert not values(board, "lsdf_factors_version") + values(board, "lsdf_flow_error_megawatts")
    board.remove("north")
    assert {sample.labels["grid"] for sample in samples(board)} == {""}


def test_the_manual_lists_exactly_these_metrics():
    listed = re.findall(r"^\| `lsdf_(\w+?)(?:_total)?`", (ROOT / "docs/monitoring.md").read_text(), re.M)
    assert sorted(listed) == sorted(FAMILIES | SCREEN_FAMILIES)
