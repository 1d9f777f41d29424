"""A new topology starts from the old one's factors, and an old one is remembered."""

import numpy as np
import pytest

from tests.support.dc_grids import DcGrid
from tests.support.learning import Run, flow_error, lossy_case, ptdf_error, replayed
from tests.support.scenarios import assert_sums_are_those_of, simulated, unseen

GRID = DcGrid.meshed(6)


@pytest.mark.parametrize("line", ["line_30", "line_102"])
def test_five_snapshots_after_a_trip_the_error_is_a_fiftieth_of_the_new_ptdfs(network_of, line):
    grid, other = simulated("case118", 605, f"600:open:{line}"), unseen("case118", f"open:{line}")
    factors = Run(network_of(grid)).feed(grid.measured[:600], behind=True).feed(grid.measured[600:]).factors
    assert factors.quality == "provisional"
    assert flow_error(factors, other) < 0.02 * ptdf_error(grid.network.with_open([line]), other)


def test_the_bare_reset_withholds_factors_and_then_gives_those_of_a_fresh_start():
    data = simulated("case30", 400, "150:open:line_5").measured
    run = Run(carry_over=False).feed(data[:155])
    assert (run.switchings, run.factors) == ([(["line_5"], [])], None)
    assert run.learner.solve("time").published
    assert run.factors.quality == "insufficient"
    fresh = replayed(data[150:]).factors
    np.testing.assert_allclose(run.feed(data[155:]).finish().factors.factors, fresh.factors, atol=1e-6)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_carried_factors_are_confirmed_and_converge_to_a_fresh_fit(network_of, noise):
    grid, other = simulated("case30", 700, "150:open:line_5", noise=noise), unseen("case30", "open:line_5")
    carried, fresh = (
        replayed(data, network_of(grid)).factors for data in (grid.measured, grid.measured[150:])
    )
    assert (carried.quality, carried.snapshots) == ("confirmed", 550)
    assert flow_error(carried, other) == pytest.approx(flow_error(fresh, other), rel=0.05)


def test_a_return_restores_the_sums_and_the_confirmed_factors_at_once(network_of):
    data = GRID.stream((100,), (20, "L0"), (3,))
    run = Run(network_of(GRID)).feed(data[:100]).finish()
    before = run.factors
    run.feed(data[100:])
    assert [each.details["known"] for each in run.events("topology_change")] == [False, True]
    assert (run.factors.topology, run.factors.quality) == (before.topology, "confirmed")
    assert run.factors.version > before.version
    now, then = (each.factors - each.factors[:, :1] for each in (run.factors, before))
    np.testing.assert_allclose(now, then, atol=1e-6)
    assert_sums_are_those_of(run.learner, data[np.r_[:100, 120:123]])


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_short_outages_leave_a_lossy_grids_factors_as_if_they_had_never_come(network_of, noise):
    case, base, events = lossy_case(), np.ones(420, dtype=bool), []
    for number, branch in enumerate(case.network.branches):
        start, end = 200 + 30 * number, 201 + 31 * number
        events += [f"{start}:open:{branch.id}", f"{end}:close:{branch.id}"]
        base[start:end] = False
    grid, other = simulated(case, 420, *events, noise=noise), unseen(case)
    disturbed, calm = (replayed(data, network_of(grid)) for data in (grid.measured, grid.measured[base]))
    assert_sums_are_those_of(disturbed.learner, grid.measured[base])
    # With a network, the noisy snapshots of the outages go into the impedances too.
    chance = 0.05 if noise and network_of(grid) else 0.02
    assert flow_error(disturbed.factors, other) == pytest.approx(flow_error(calm.factors, other), rel=chance)


def test_a_flapping_breaker_causes_no_flood_of_solves(network_of):
    data = GRID.stream((100,), *[(4, "L0"), (4,)] * 25)
    run = Run(network_of(GRID)).feed(data[:100])
    solves = len(run.events("solve"))
    assert len(run.feed(data[100:]).switchings) == 50
    assert len(run.events("solve")) - solves <= 10
    assert_sums_are_those_of(run.learner, data[data.flows[:, 0] != 0])


def tour():
    return GRID.stream(
        (100,), *[(20, line) for line in ("L0", "L1", "L2", "L3", "L4")], (20, "L3"), (20, "L0")
    )


def test_only_the_most_recent_topologies_are_remembered():
    run = replayed(tour(), remembered_topologies=2)
    assert [each.details["known"] for each in run.events("topology_change")] == [False] * 5 + [True, False]
    assert run.status.remembered_topologies == 2


def test_remembered_topologies_stay_within_their_bytes():
    none, free = (replayed(tour(), remembered_bytes=limit) for limit in (0, 1 << 30))
    assert (none.status.remembered_topologies, free.status.remembered_topologies) == (0, 5)
    some = replayed(tour(), remembered_bytes=250_000)
    assert 0 < some.status.remembered_topologies < 5
    assert none.learner.nbytes < some.learner.nbytes <= none.learner.nbytes + 250_000
    assert flow_error(none.factors, GRID.stream((20, "L0"), seed=1)) < 1e-3


def test_a_run_of_brief_topologies_does_not_push_out_the_one_that_cost_most():
    data = GRID.stream((200,), *[(5, line) for line in ("L0", "L1", "L2", "L3", "L4")], (10,))
    run = replayed(data, remembered_topologies=2)
    assert_sums_are_those_of(run.learner, data[np.r_[:200, 225:235]])
