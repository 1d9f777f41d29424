"""What a factor set says of injection patterns and transfers, and what it refuses to say."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from lsdf_stream import InputError, UnsupportedError, fit
from lsdf_stream.engine.learner import Learner
from lsdf_stream.study.changes import Change
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.operation.answers import ac_outage, ac_transfers, plant_pairs
from lsdf_stream.study.operation.network_file import endpoints_only, with_errors
from lsdf_stream.study.operation.recipe import Operation
from lsdf_stream.study.operation.run import operate
from lsdf_stream.study.operation.scada import scada
from lsdf_stream.study.simulation import Scenario, simulate
from tests.support.dc_grids import DcGrid, from_ends
from tests.support.scenarios import flows_at, injections_at, simulated, unseen

GRID = DcGrid.meshed(9)
STEADY = "B4"
RING = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  1 3 0 0 0 0 1 1 0 220 1 1.1 0.9;
  2 2 20 4 0 0 1 1 0 220 1 1.1 0.9;
  3 1 90 18 0 0 1 1 0 220 1 1.1 0.9;
  4 1 70 14 0 0 1 1 0 220 1 1.1 0.9;
];
mpc.gen = [
  1 0 0 300 -300 1.02 100 1 400 0;
  2 80 0 300 -300 1.02 100 1 200 0;
];
mpc.branch = [
  1 2 0.005 0.04 0 0 0 0 0 0 1 -360 360;
  2 3 0.0075 0.06 0 0 0 0 0 0 1 -360 360;
  3 4 0.00625 0.05 0 0 0 0 0 0 1 -360 360;
  1 4 0.005 0.04 0 0 0 0 0 0 1 -360 360;
  1 3 0.01 0.08 0 0 0 0 1 5 1 -360 360;
];
"""


def dispatch(count, seed=0):
    """One load never changes, so the data cannot show its factors."""
    injections = GRID.dispatch(count, seed)
    injections[:, 0] += injections[:, 4] + 60
    injections[:, 4] = -60
    return injections


@cache
def learned(*, anchored, noise=0.0):
    data = Meters(noise).read(GRID.snapshots(dispatch(400)), np.random.default_rng(0))
    return fit(data, GRID.network if anchored else None)


def exact(**mw):
    change = np.array([[mw.get(bus, 0.0) for bus in GRID.buses]])
    return pytest.approx(flows_at(GRID.snapshots(change)), abs=1e-3)


def test_a_transfer_between_buses_that_moved_rests_on_data():
    answer = learned(anchored=False).transfer("B3", "B7", mw=50)
    assert (answer.basis, answer.bounds) == ("data", None)
    assert answer.flows == exact(B3=50, B7=-50)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_without_a_network_a_transfer_that_the_data_never_showed_is_refused_or_marked(noise):
    factors = learned(anchored=False, noise=noise)
    with pytest.raises(UnsupportedError, match="from 'B3' to 'B4'"):
        factors.transfer("B3", STEADY)
    assert factors.transfer("B3", STEADY, extrapolate=True).basis == "unsupported"
    assert factors.transfer("B3", "B7").basis == "data"


def test_a_network_answers_the_transfer_that_the_data_never_showed():
    answer = learned(anchored=True).transfer("B3", STEADY, mw=50)
    assert answer.basis == "network"
    assert answer.flows == exact(B3=50, B4=-50)


def test_plain_factors_do_not_borrow_the_authority_of_a_network():
    factors = fit(GRID.snapshots(dispatch(400)), GRID.network, method="plain")
    with pytest.raises(UnsupportedError):
        factors.transfer("B3", STEADY)


def test_generators_that_always_moved_together_support_no_transfer_between_them():
    with pytest.raises(UnsupportedError):
        fit(simulated("case30", 600).measured).transfer("2", "22")


def test_factors_from_too_little_data_support_nothing():
    data = GRID.stream((6,))
    factors = fit(data)
    assert factors.quality == "insufficient"
    assert factors.predict(injections_at(data)).basis == "unsupported"
    with pytest.raises(UnsupportedError):
        factors.transfer("B3", "B7")


def test_shift_keys_are_shares_whatever_they_add_up_to():
    answer = learned(anchored=True).transfer({"B0": 3, "B3": 1}, {"B7": 0.2, "B8": 0.2}, mw=100)
    assert answer.flows == exact(B0=75, B3=25, B7=-50, B8=-50)


def test_a_trade_between_zones_is_the_sellers_factors_less_the_buyers():
    zones = {"north": {"B0": 1}, "east": {"B3": 1, "B2": 3}, "south": {"B6": 1, "B7": 1}}
    zonal = learned(anchored=False).zonal_factors(zones)
    assert not any(zonal["north"].values())
    trade = {row: 100 * (zonal["east"][row] - zonal["south"][row]) for row in zonal["east"]}
    assert trade == exact(B3=25, B2=75, B6=-50, B7=-50)
    with pytest.raises(UnsupportedError):
        learned(anchored=False).zonal_factors({**zones, "west": {STEADY: 1}})


@pytest.mark.parametrize("anchored", [False, True])
def test_no_power_is_moved_between_islands(anchored):
    triangle = ((0, 1, 0.1), (1, 2, 0.2), (2, 0, 0.15))
    grid = DcGrid(6, (*triangle, *((a + 3, b + 3, x) for a, b, x in triangle)))
    injections = np.hstack([DcGrid(3, triangle).dispatch(100, seed) for seed in (1, 2)])
    factors = fit(grid.snapshots(injections), grid.network if anchored else None)
    assert factors.transfer("B0", "B1", 45).flows["flow_from/L0"] == pytest.approx(35)
    with pytest.raises(UnsupportedError):
        factors.transfer("B0", "B4")


@pytest.mark.parametrize("anchored", [False, True])
def test_a_usual_pattern_is_predicted_with_bounds(anchored):
    other = GRID.snapshots(dispatch(1, seed=5))
    answer = learned(anchored=anchored).predict(injections_at(other))
    assert answer.basis == "data"
    assert answer.flows == pytest.approx(flows_at(other), abs=1e-6)
    assert max(answer.bounds.values()) < 1e-3


@pytest.mark.parametrize(("anchored", "basis"), [(False, "unsupported"), (True, "network")])
def test_a_new_pattern_is_marked_and_has_no_bounds(anchored, basis):
    injections = injections_at(GRID.snapshots(dispatch(1, seed=5)))
    injections[STEADY] -= 30
    injections["B0"] += 30
    answer = learned(anchored=anchored).predict(injections)
    assert (answer.basis, answer.bounds) == (basis, None)


def test_injections_that_do_not_balance_are_unsupported_even_with_a_network():
    injections = injections_at(GRID.snapshots(dispatch(1)))
    assert learned(anchored=True).predict({**injections, "B0": 2000.0}).basis == "unsupported"


@pytest.mark.parametrize("anchored", [False, True])
def test_the_losses_are_those_of_the_ac_flow(anchored):
    run, other = simulated("case30", 600), unseen("case30")
    losses = fit(run.measured, run.network if anchored else None).losses(injections_at(other))
    flows = flows_at(other)
    true = {
        each.id: flows[f"flow_from/{each.id}"] + flows[f"flow_to/{each.id}"] for each in run.network.branches
    }
    assert losses.branches == pytest.approx(true, abs=0.02)
    assert losses.total == pytest.approx(other.injections[0].sum(), rel=0.01)


def test_a_feed_of_one_end_has_no_losses():
    data = from_ends(GRID.stream((50,)))
    with pytest.raises(UnsupportedError, match="both ends"):
        fit(data).losses(injections_at(data))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda factors: factors.transfer("B0", "B99"), "no bus 'B99'"),
        (lambda factors: factors.transfer({7: 1.0}, "B1"), "ids are text"),
        (lambda factors: factors.transfer({"B0": 0.0}, "B1"), "more than zero"),
        (lambda factors: factors.transfer("B0", "B1", mw=np.inf), "finite"),
        (lambda factors: factors.predict({"B0": 1.0}), "no injection is given for bus 'B1'"),
        (lambda factors: factors.predict(dict.fromkeys(GRID.buses, np.nan)), "'B0'.* not a finite"),
        (lambda factors: factors.select(["flow_from/L99"]), "no row 'flow_from/L99'"),
    ],
)
def test_a_bad_question_is_refused_by_name(ask, message):
    with pytest.raises(InputError, match=message):
        ask(learned(anchored=True))


def test_selected_rows_answer_as_the_whole_set_does():
    whole, rows = learned(anchored=True), ["flow_to/L3", "flow_from/L0"]
    flows = whole.transfer("B3", STEADY).flows
    assert whole.select(rows).transfer("B3", STEADY).flows == pytest.approx({row: flows[row] for row in rows})
    assert list(whole.select(rows).to_pandas().index) == rows
    table = whole.to_pandas()
    assert table.loc[rows[0], "B3"] - table.loc[rows[0], STEADY] == pytest.approx(flows[rows[0]])


def test_the_convergence_indicator_is_half_the_frobenius_norm():
    assert replace(learned(anchored=True), factors=np.array([[3.0, 0], [0, 4]])).convergence == 2.5


def test_without_a_network_a_switching_leaves_no_transfer_on_data_until_it_has_been_seen_again():
    run = simulate("case14", 700, Scenario(changes=(Change(400, "open", ("line_3",)),), announce=("closed",)))
    learner, bases = Learner("grid"), []
    for start, end in ((0, 400), (400, 410), (410, 700)):
        learner.learn(run.measured[start:end])
        learner.solve("request")
        bases.append(learner.factors.transfer("4", "9", extrapolate=True).basis)
    assert bases == ["data", "unsupported", "data"]


def ring_with_a_phase_shifter(folder):
    """Snapshots of four buses in a ring, whose diagonal shifts the phase by 5 degrees, and the case."""
    (folder / "ring.m").write_text(RING)
    return simulate(folder / "ring.m", 60).measured, folder / "ring.m"


@pytest.mark.parametrize("networked", [False, True])
def test_a_loop_flow_that_was_fitted_into_the_slopes_never_passes_for_data(tmp_path, networked):
    data, case = ring_with_a_phase_shifter(tmp_path)
    plain, anchored = (fit(data, case if networked else None, method=each) for each in ("plain", "anchored"))
    by_pandapower = pytest.approx([6.0, 6.0, -6.5, 6.6, 7.5], abs=0.2)
    rows = [f"flow_from/{branch}" for branch in "12345"]

    assert [anchored.transfer("1", "3", 20).flows[row] for row in rows] == by_pandapower
    with pytest.raises(UnsupportedError):
        plain.transfer("1", "3", 20)
    guess = plain.transfer("1", "3", 20, extrapolate=True)
    assert guess.basis == "unsupported"
    assert abs(guess.flows["flow_from/5"] - 7.5) > 2


@cache
def operation():
    return operate("case39", 1.1, Operation())


@cache
def operated(days, *, endpoints=False):
    """A grid that the bounds were not fitted to: its run, and the set after so many days of SCADA meters."""
    run = operation()
    learner = Learner("grid", network=(endpoints_only if endpoints else with_errors)(run.network))
    learner.learn(scada(run.truth)[: int(days * 288) + 1], behind=True)
    learner.solve("request")
    return run, learner.factors


def against_ac(days, mw=50, **how):
    """For transfers between plants: the answers, and their errors and bounds (transfers x rows)."""
    (run, factors), at = operated(days, **how), int(days * 288)
    pairs = plant_pairs(run.grid, at, 30)
    true = ac_transfers(run.grid, at, pairs, mw)
    answers = [factors.transfer(*pair, mw, extrapolate=True) for pair in pairs]
    flows = np.array([[each.flows[row] for row in true.rows] for each in answers])
    bounds = np.array([[each.bounds[row] for row in true.rows] for each in answers])
    return answers, true, np.abs(flows - true.flows), bounds


@pytest.mark.parametrize("mw", [50, -50, 200])
def test_supplying_the_change_in_losses_halves_a_transfers_error_against_ac(mw):
    factors, (_, true, errors, _) = operated(1)[1], against_ac(1, mw)
    table, pairs = factors.to_pandas().loc[list(true.rows)], plant_pairs(operation().grid, 288, 30)
    unsupplied = np.array([mw * (table[source] - table[sink]) for source, sink in pairs])
    assert errors.max(axis=1).mean() < 0.5 * np.abs(unsupplied - true.flows).max(axis=1).mean()


def test_zonal_factors_are_those_of_a_small_transfer():
    factors = operated(1)[1]
    zonal = factors.zonal_factors({"hub": "31", "west": {"30": 1, "37": 2}, "east": "35"})
    small = factors.transfer({"30": 1, "37": 2}, "35", 0.01).flows
    assert {row: 0.01 * (zonal["west"][row] - zonal["east"][row]) for row in small} == pytest.approx(
        small, abs=1e-6
    )


@pytest.mark.parametrize("endpoints", [False, True])
def test_the_bounds_hold_the_ac_transfer_and_stay_within_a_tenth_of_it(endpoints):
    *_, errors, bounds = against_ac(1, endpoints=endpoints)
    assert np.mean(errors <= bounds) >= 0.97
    assert bounds.max(axis=1).mean() < 0.1 * 50


def test_with_endpoints_alone_answers_are_guesses_until_the_reactances_are_learned():
    early, late = operated(0.01, endpoints=True)[1], operated(1, endpoints=True)[1]
    assert early.quality == "provisional"
    for ask in (lambda factors: factors.transfer("30", "33"), lambda each: each.outage_factors("line_5")):
        with pytest.raises(UnsupportedError, match="reactances that the flows have not yet shown"):
            ask(early)
        assert ask(late)
    answers, _, errors, _ = against_ac(1, endpoints=True)
    assert "unsupported" not in {each.basis for each in answers}
    assert errors.max(axis=1).mean() < 0.02 * 50


def test_outage_factors_rest_on_the_learned_parameters_which_stand_beside_the_files():
    run, factors = operated(1)
    table, file = factors.parameter_table(), with_errors(run.network)
    assert table["in_use"].all()
    assert table["file_x_pu"].tolist() == file.reactances.tolist()
    assert (table["x_error_pu"] / table["effective_x_pu"]).median() < 0.1  # what the file is off by

    def error(of, branch):
        change = ac_outage(run.grid, 288, [branch])
        carried = run.truth.flows[288, run.truth.rows.index(f"flow_from/{branch}")]
        lodf = of.outage_factors(branch)
        return np.abs([lodf[row] * carried for row in run.truth.rows] - change).max()

    unlearned = replace(factors, parameters=replace(factors.parameters, in_use=False))
    meshed = [each.outage for each in factors.screen(ratings={"line_5": 1}).outages]
    assert sum(error(factors, each) for each in meshed) < 0.8 * sum(error(unlearned, each) for each in meshed)
