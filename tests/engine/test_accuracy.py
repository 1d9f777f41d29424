"""Accuracy with default settings, judged on true flows that the learner never saw."""

from functools import cache

import numpy as np
import pytest

from lsdf_stream import Snapshots, fit
from lsdf_stream.formats.networks.reader import read_network
from lsdf_stream.formats.tables.reader import read_snapshots
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.simulation import Scenario
from lsdf_stream.study.transfers import simulate_transfers
from tests.support.learning import Run, flow_error, misses, replayed
from tests.support.scenarios import simulated, unseen
from tests.support.tables import RTS

COUNTS = {"case39": 600, "case57": 600, "case118": 1200}
CASES = pytest.mark.parametrize("case", COUNTS)
NOISES = pytest.mark.parametrize("noise", [0.0, 0.01])
needs_rts = pytest.mark.skipif(not RTS.is_dir(), reason="the RTS-GMLC snapshots are not beside the project")


@cache
def anchored(case, noise):
    grid = simulated(case, COUNTS[case], noise=noise)
    return replayed(grid.measured, grid.network).factors


def transfer_error(case, factors):
    return transfers(case).error(factors.factors, factors.buses, factors.rows)


@cache
def transfers(case):
    return simulate_transfers(case, 100, Scenario(seed=99))


@CASES
@NOISES
def test_transfers_are_as_good_as_the_dc_ptdfs(case, noise):
    factors = anchored(case, noise)
    ptdf, _ = DcModel(factors.network).ptdf(factors.buses, factors.rows)
    assert transfer_error(case, factors) <= transfers(case).error(ptdf, factors.buses, factors.rows)


@CASES
@pytest.mark.parametrize(("noise", "share"), [(0.0, 1.05), (0.01, 0.4)])
def test_flows_are_as_good_as_least_squares_when_clean_and_far_better_under_noise(case, noise, share):
    data, other = simulated(case, COUNTS[case], noise=noise).measured, unseen(case)
    plain = other.injections @ np.linalg.lstsq(data.injections, data.flows, rcond=1e-9)[0]
    assert flow_error(anchored(case, noise), other) <= share * np.abs(plain - other.flows).mean()


@pytest.mark.parametrize("case", ["case57", "case118"])
def test_gross_errors_and_blanks_at_most_double_the_error(network_of, case):
    grid = simulated(case, COUNTS[case], gross_errors=0.02, blanks=0.005)
    dirty = replayed(grid.measured, network_of(grid))
    clean = anchored(case, 0.0) if network_of(grid) else fit(grid.truth)
    assert dirty.switchings == []
    assert flow_error(dirty.factors, unseen(case)) <= 2 * flow_error(clean, unseen(case))


@CASES
@NOISES
def test_the_bounds_cover_ninety_nine_in_a_hundred_unseen_flows(case, noise):
    factors, other = anchored(case, noise), simulated(case, 500, seed=99, noise=noise).measured
    assert 0.98 <= (np.abs(misses(factors, other)) <= factors.bounds).mean() <= 0.999


@NOISES
def test_the_data_outvotes_wrong_reactances_and_names_their_branches(noise):
    grid = simulated("case118", 1200, noise=noise)
    run = Run(grid.network.with_reactances({"line_30": 3.0, "line_61": 0.3}))
    factors = run.feed(grid.measured, behind=True).finish().factors
    assert set(run.events("warning")[-1].details["branches"]) == {"line_30", "line_61"}
    assert any("'line_30'" in warning for warning in factors.warnings)
    assert anchored("case118", noise).warnings == ()
    assert transfer_error("case118", factors) < 1.2 * transfer_error("case118", anchored("case118", noise))


def test_the_network_of_another_grid_is_set_aside_with_a_warning():
    data = simulated("case30", 600).measured
    factors = fit(data, simulated("case57", 600).network)
    assert any("does not explain" in warning for warning in factors.warnings)
    assert factors.network is None
    assert flow_error(factors, unseen("case30")) < 0.005


@cache
def rts():
    return Snapshots.join(list(read_snapshots(RTS / "snapshots.csv"))), read_network(RTS / "branches.csv")


@needs_rts
def test_the_first_week_of_rts_gmlc_predicts_the_second_although_new_plants_start():
    data, network = rts()
    assert np.abs(misses(fit(data[:168], network), data[168:])).max() < 0.01
    assert np.abs(misses(fit(data[:168]), data[168:])).max() > 1


@needs_rts
@pytest.mark.parametrize("with_network", [False, True])
def test_real_dispatch_raises_no_alarm(with_network):
    data, network = rts()
    run = replayed(data, network if with_network else None)
    assert {each.kind for each in run.said.events} <= {"solve", "drift"}
    assert (run.status.learned, run.status.repaired_values) == (336, 0)
    assert np.abs(misses(run.factors, data)).max() < 0.01
