"""Network files that the feed contradicts, through the engine and against AC power flows."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from lsdf_stream import Branch, Network, Snapshots, UnsupportedError, fit, simulate
from lsdf_stream.study.operation.recipe import Operation
from lsdf_stream.study.operation.run import operate
from tests.support import corruptions
from tests.support.corruptions import Questions, changed, without, without_meters
from tests.support.dc_grids import DcGrid, times
from tests.support.learning import Run, replayed

WRONG = 0.15  # of the power moved
FAULTS = {
    "swapped": lambda network: changed(network, "L0", from_bus="B1", to_bus="B0"),
    "moved": lambda network: changed(network, "L0", from_bus="B3"),
    "missing": lambda network: without(network, "L0"),
}


@cache
def operated():
    run = operate("case39", 0.25, Operation(outages_per_day=0))
    return run, Questions(run, count=6)


@pytest.mark.parametrize("kind", range(len(corruptions.ALL)), ids=[each.__name__ for each in corruptions.ALL])
def test_with_a_corrupted_file_every_answer_is_right_or_refused(kind):
    run, questions = operated()
    for seed in range(8):
        network, data = corruptions.ALL[kind](run.network, run.truth, np.random.default_rng([kind, seed]))
        assert not (questions.errors_of_fit(data, network) > WRONG).any(), seed


def test_with_the_intact_file_nothing_is_refused():
    run, questions = operated()
    factors = fit(run.truth, run.network)
    assert factors.warnings == ()
    assert (questions.errors(factors) < WRONG).all()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_corrected_file_answers_for_the_outage_of_the_very_branch(fault):
    grid = DcGrid.meshed(8)
    data = grid.stream((60,))
    factors = fit(data, FAULTS[fault](grid.network))
    assert ["'L0'" in warning for warning in factors.warnings] == [True]
    after = factors.post_outage_flows(dict(zip(data.buses, data.injections[-1], strict=True)), "L0").flows
    truth = grid.snapshots(data.injections[-1:], out=["L0"])
    assert [after[row] for row in truth.rows] == pytest.approx(truth.flows[0], abs=0.5)


def test_an_outage_beside_a_line_that_neither_file_nor_feed_has_is_refused():
    grid = DcGrid.meshed(8)
    factors = fit(without_meters(grid.stream((60,)), ((), {"L8"})), without(grid.network, "L8"))
    assert "at bus 'B0', 'B4'" in " ".join(factors.warnings)
    with pytest.raises(UnsupportedError, match="the feed contradicts the network"):
        factors.post_outage_flows(branch="L1")


@pytest.mark.parametrize("load", [False, True], ids=["junction", "unmetered load"])
def test_a_bus_and_a_branch_without_meters_are_ordinary(load):
    grid = DcGrid.meshed(8)
    injections = grid.dispatch(60)
    if not load:
        injections[:, 0] += injections[:, 5]
        injections[:, 5] = 0
    data = grid.snapshots(injections)
    factors = fit(without_meters(data, ({"B5"}, {"L1"})), grid.network)
    assert factors.warnings == ()
    moved = factors.transfer("B0", "B5").flows
    assert moved["flow_from/L4"] == pytest.approx(grid.ptdf()[4, 0] - grid.ptdf()[4, 5], abs=0.01)
    now = {bus: mw for bus, mw in zip(data.buses, injections[-1], strict=True) if bus in factors.buses}
    after = factors.post_outage_flows(now, "L4").flows
    # With L4 out, L5 alone supplies the bus.
    assert after["flow_from/L5"] == pytest.approx(injections[-1, 5], abs=1)


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    path = tmp_path_factory.mktemp("ring") / "ring.m"
    path.write_text(
        "mpc.version = '2'; mpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 220 1 1.1 0.9; 2 2 20 4 0 0 1 1 0 220 1 1.1 0.9;\n"
        "3 1 90 18 0 0 1 1 0 220 1 1.1 0.9; 4 1 70 14 0 0 1 1 0 220 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 300 -300 1.02 100 1 400 0; 2 80 0 300 -300 1.02 100 1 200 0];\n"
        "mpc.branch = [1 2 0.005 0.04 0 0 0 0 0 0 1 -360 360; 2 3 0.0075 0.06 0 0 0 0 0 0 1 -360 360;\n"
        "3 4 0.00625 0.05 0 0 0 0 0 0 1 -360 360; 1 4 0.005 0.04 0 0 0 0 0 0 1 -360 360;\n"
        "1 3 0.01 0.08 0 0 0 0 0 0 1 -360 360];\n"
    )
    return simulate(path, 60)


@pytest.mark.parametrize(("fault", "named"), [("swapped", "'4'"), ("missing", "'5'")])
def test_an_outage_on_a_corrected_ring_is_that_of_an_ac_power_flow(ring, fault, named):
    swapped = changed(ring.network, "4", from_bus="4", to_bus="1")
    factors = fit(ring.truth, swapped if fault == "swapped" else without(ring.network, "5"))
    assert [named in warning for warning in factors.warnings] == [True]
    after = factors.post_outage_flows({"1": 100.606, "2": 60, "3": -90, "4": -70}, "4").flows
    by_pandapower = [25.2, 85.2, 70.3, 0, 76.3]
    assert [after[f"flow_from/{k}"] for k in "12345"] == pytest.approx(by_pandapower, abs=0.5)


def test_a_load_positive_feed_is_named_without_a_network(ring):
    turned = replace(ring.truth, injections=-ring.truth.injections)
    assert "count load as positive" in " ".join(fit(turned).warnings)
    assert fit(ring.truth).warnings == ()


def test_injections_that_balance_only_across_two_islands_are_unsupported():
    mw = np.random.default_rng(0).uniform(20, 120, (40, 2))
    injections = np.repeat(mw, 2, axis=1) * [1, -1, 1, -1]
    data = Snapshots(times(40), tuple("ABCD"), injections, ("flow_from/L1", "flow_from/L2"), mw)
    factors = fit(data, Network((Branch("L1", "A", "B", 0, 0.1), Branch("L2", "C", "D", 0, 0.1))))
    assert factors.predict({"A": 100, "B": 0, "C": 0, "D": -100}).basis == "unsupported"
    assert factors.predict({"A": 100, "B": -100, "C": 30, "D": -30}).basis == "data"


def test_a_reactance_that_is_ten_times_too_large_is_learned_and_named():
    run, questions = operated()
    factors = fit(run.truth, run.network.with_reactances({"line_2": 10}))
    assert ["'line_2' (0." in warning for warning in factors.warnings] == [True]
    assert (questions.errors(factors) < WRONG).all()


def test_a_branch_that_was_never_built_is_named_in_a_long_fit():
    grid = DcGrid.meshed(8)
    planned = replace(grid.network, branches=(*grid.network.branches, Branch("new", "B0", "B5", 0, 0.1)))
    factors = fit(grid.stream((150,)), planned)
    assert ["'new' carries none" in warning for warning in factors.warnings] == [True]
    assert factors.network.open_branches == {"new"}


def with_plant_moved(data):
    injections = data.injections.copy()
    injections[:, 5] += injections[:, 0]
    injections[:, 0] = 0
    return replace(data, injections=injections)


def test_a_dispute_accuses_no_meter_and_ends_once_the_feed_is_mended():
    grid = DcGrid.meshed(8)
    data = grid.stream((400,))
    run = Run(grid.network).feed(with_plant_moved(data[:200]))
    assert ["at bus 'B0', 'B5'" in warning for warning in run.status.warnings] == [True]
    run.feed(data[200:]).finish()
    assert (run.status.warnings, run.switchings, run.events("suspect_meter")) == ((), [], [])
    moved = run.factors.transfer("B0", "B5").flows["flow_from/L0"]
    assert moved == pytest.approx(grid.ptdf()[0, 0] - grid.ptdf()[0, 5], abs=0.02)


def test_a_correction_stands_while_its_branch_is_out():
    """The return of L5, which was out at the start, has the network checked again."""
    grid = DcGrid.meshed(8)
    data = grid.stream((80, "L5"), (20, "L5", "L0"), (60, "L0"), (4,))
    run = replayed(data, changed(grid.network, "L0", from_bus="B1", to_bus="B0"))
    assert run.switchings == [(["L0"], []), ([], ["L5"]), ([], ["L0"])]
    assert ["'L0' the other way round" in warning for warning in run.factors.warnings] == [True]
    moved = run.factors.transfer("B0", "B1").flows["flow_from/L0"]
    assert moved == pytest.approx(grid.ptdf()[0, 0] - grid.ptdf()[0, 1], abs=0.01)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_on_a_branch_that_was_out_at_the_start_is_corrected_when_it_closes(fault):
    grid = DcGrid.meshed(8)
    run = replayed(grid.stream((100, "L0"), (100,)), FAULTS[fault](grid.network))
    moved = run.factors.transfer("B0", "B1").flows["flow_from/L0"]
    assert moved == pytest.approx(grid.ptdf()[0, 0] - grid.ptdf()[0, 1], abs=0.02)
    assert ["'L0'" in warning for warning in run.factors.warnings] == [True]
    assert (run.switchings, run.events("suspect_meter"), run.events("drift")) == ([([], ["L0"])], [], [])
