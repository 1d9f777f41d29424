"""Predictions from pandas objects, for many cases at once, and with controls."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from lsdf_stream import InputError, fit
from lsdf_stream.model.contingency import Contingency
from tests.support.dc_grids import DcGrid
from tests.support.questions import STATION_MW, STATION_SET, dc_flows, lossless_set
from tests.support.scenarios import injections_at

GRID = DcGrid.meshed(9)


@cache
def learned():
    return fit(GRID.stream((200,)))


def with_shifter():
    """The control CE is the degrees of that branch's phase shift, and `idle` has never moved."""
    network = STATION_SET.network
    flows = [np.array(list(dc_flows(network.with_controls({"CE": d}), STATION_MW).values())) for d in (3, 4)]
    effects = np.c_[flows[1] - flows[0], np.zeros(len(flows[0]))]
    return replace(
        STATION_SET, controls=("CE", "idle"), control_factors=effects, control_values=np.array([3.0, 1.0])
    )


def test_a_series_is_taken_wherever_a_mapping_is():
    factors, injections = learned(), injections_at(GRID.stream((1,), seed=5))
    shuffled, zones = pd.Series(injections).iloc[::-1], {"a": {"B0": 1, "B3": 2}, "b": {"B0": 0, "B3": 1}}
    assert factors.predict(shuffled) == factors.predict(injections)
    assert factors.losses(shuffled) == factors.losses(injections)
    assert factors.transfer(pd.Series(zones["a"]), "B7") == factors.transfer(zones["a"], "B7")
    assert factors.zonal_factors(pd.DataFrame(zones)) == factors.zonal_factors(zones)
    table = factors.predict(shuffled).to_pandas()
    assert (table["mw"].to_dict(), set(table["basis"])) == (factors.predict(injections).flows, {"data"})


def test_many_cases_get_the_flows_and_the_basis_of_each_alone():
    factors, cases = learned(), GRID.stream((6,), seed=5)
    table = pd.DataFrame(cases.injections, cases.timestamps, cases.buses)
    table.iloc[2] *= 9
    singly = [factors.predict(case) for _, case in table.iterrows()]
    for given in (table[list(factors.buses)].to_numpy(), table.iloc[:, ::-1], table.add_prefix("injection/")):
        many = factors.predict_many(given)
        np.testing.assert_allclose(many.flows, [list(each.flows.values()) for each in singly], atol=1e-9)
        assert (
            list(many.basis)
            == [each.basis for each in singly]
            == ["data"] * 2 + ["unsupported"] + ["data"] * 3
        )
    assert many.to_pandas().loc[cases.timestamps[1], "flow_to/L3"] == pytest.approx(
        singly[1].flows["flow_to/L3"]
    )


def test_each_island_must_balance_on_its_own():
    factors = lossless_set(
        DcGrid(4, ((0, 1, 0.1), (2, 3, 0.1))).network, {"B0": 80, "B1": -80, "B2": 70, "B3": -70}
    )
    assert factors.predict({"B0": 100, "B1": 0, "B2": 0, "B3": -100}).basis == "unsupported"
    assert factors.predict({"B0": 100, "B1": -100, "B2": 0, "B3": 0}).basis == "network"


def test_a_transfer_to_a_bus_without_a_column_is_answered_from_the_network():
    answer = STATION_SET.transfer("B", {"J": 3, "F": 1}, 40)
    idle, moved = (dc_flows(STATION_SET.network, mw) for mw in ({}, {"B": 40, "J": -30, "F": -10}))
    assert answer.flows == pytest.approx({row: mw - idle[row] for row, mw in moved.items()}, abs=1e-3)
    assert answer.basis == "network"


def test_new_control_values_move_the_flows_of_every_question():
    factors, network = with_shifter(), STATION_SET.network.with_controls({"CE": -2})
    truth = dc_flows(network, STATION_MW)
    assert factors.predict(controls={"CE": -2}).flows == pytest.approx(truth, abs=1e-3)
    many = factors.predict_many([list(STATION_MW.values())], controls=pd.DataFrame({"idle": [1], "CE": [-2]}))
    assert many.flows[0] == pytest.approx(list(truth.values()), abs=1e-3)
    after = factors.post_outage_flows(STATION_MW, "AB", controls=pd.Series({"CE": -2}))
    assert after.flows == pytest.approx(dc_flows(network, STATION_MW, open=["AB"]), abs=1e-3)
    closing = factors.post_outage_flows(branch=Contingency(close="BE"), controls={"CE": -2})
    assert closing.flows == pytest.approx(dc_flows(network, STATION_MW, close=["BE"]), abs=1e-3)
    chosen = factors.select(["flow_to/DE"]).predict(controls={"CE": -2})
    assert chosen.flows == pytest.approx({"flow_to/DE": truth["flow_to/DE"]}, abs=1e-3)


def test_moving_a_control_that_has_no_factors_is_unsupported():
    assert with_shifter().predict(controls={"idle": 1}).basis == "data"
    assert with_shifter().predict(controls={"idle": 2}).basis == "unsupported"
    cases = with_shifter().predict_many([list(STATION_MW.values())] * 2, controls=[[4, 1], [4, 2]])
    assert list(cases.basis) == ["network", "unsupported"]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.predict(pd.Series([1.0, 2.0], ["B0", "B0"])), "'B0' is given twice"),
        (lambda f: f.predict(pd.Series([1.0, 2.0])), "ids are text"),
        (lambda f: f.predict(pd.Series(pd.NA, f.buses, dtype="Float64")), "not a finite number"),
        (lambda f: f.predict(np.zeros(9)), "mapping or a Series"),
        (lambda f: f.predict(dict.fromkeys(f.buses, 0), controls={"tap": 1}), "no control 'tap'"),
        (lambda f: f.predict_many(np.zeros(9)), "a row for each case with 9 values"),
        (lambda f: f.predict_many(pd.DataFrame({"B0": [1.0]})), "no column for bus 'B1'"),
        (lambda f: f.predict_many([[0] * 9, [0] * 8 + [np.nan]]), "'B8' in case 1"),
    ],
)
def test_bad_values_are_refused_by_name(ask, message):
    with pytest.raises(InputError, match=message):
        ask(learned())
