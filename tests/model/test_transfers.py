"""What a factor set says of injection patterns and transfers, and what it refuses to say."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from lsdf_stream import InputError, UnsupportedError, fit
from lsdf_stream.study.meters import Meters
from tests.support.dc_grids import DcGrid, from_ends
from tests.support.scenarios import flows_at, injections_at, simulated, unseen

GRID = DcGrid.meshed(9)
STEADY = "B4"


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
