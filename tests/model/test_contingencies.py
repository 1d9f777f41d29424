"""Several outages, transformers, couplers, closings and plants, against power flows of the switched grid."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from lsdf_stream import InputError, IslandingError, UnsupportedError, fit
from lsdf_stream.model.contingency import Contingency
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.study.operation.network_file import endpoints_only, with_errors
from tests.support.dc_grids import DcGrid
from tests.support.questions import (
    STATION,
    STATION_MW,
    STATION_SET,
    WINDINGS,
    ac_set,
    ac_state,
    dc_flows,
    parameters_of,
    uncertain,
)
from tests.support.scenarios import flows_at, injections_at


def exactly(injections=STATION_MW, **switching):
    return pytest.approx(dc_flows(STATION, injections, **switching), abs=1e-3)


def worst_error(flows, truth):
    return max(abs(flows[row] - mw) for row, mw in truth.items())


@pytest.mark.parametrize(
    ("outage", "switching"),
    [
        ("CE", {"open": ["CE"]}),
        (["AB", "CD"], {"open": ["AB", "CD"]}),
        (pd.Index(["AJ", "JD"]), {"open": ["AJ", "JD"]}),
        ("T", {"open": WINDINGS}),
        ("coupler", {"open": ["coupler"]}),
        (Contingency(close="BE"), {"close": ["BE"]}),
        (Contingency(close="tie"), {"close": ["tie"]}),
        (Contingency(["coupler", "CE"], close="BE"), {"open": ["coupler", "CE"], "close": ["BE"]}),
    ],
)
def test_flows_and_transfers_are_those_of_the_switched_grid(outage, switching):
    answer = STATION_SET.post_outage_flows(branch=outage)
    assert (answer.flows, answer.basis) == (exactly(**switching), "network")
    idle, moved = (dc_flows(STATION, mw, **switching) for mw in ({}, {"A2": 30, "F": -30}))
    otdf = {row: mw - idle[row] for row, mw in moved.items()}
    assert STATION_SET.transfer("A2", "F", 30, outage=outage).flows == pytest.approx(otdf, abs=1e-3)


@pytest.mark.parametrize(
    ("outage", "after"),
    [
        (Contingency(plants="C"), {"C": 0, "A1": 200 + 100 / 3, "A2": 100 + 50 / 3}),
        (Contingency(plants={"D": 35}), {"D": -155, "A1": 220, "A2": 110, "C": 55}),
        (Contingency(plants=["A1", "C"], pickup={"B": 1, "F": 4}), {"A1": 0, "C": 0, "B": -30, "F": 160}),
    ],
)
def test_a_lost_plant_is_picked_up_by_the_others_or_by_the_given_keys(outage, after):
    assert STATION_SET.post_outage_flows(branch=outage).flows == exactly(STATION_MW | after)


@pytest.mark.parametrize("outage", ["EF", "T_lv", ["CE", "DE", "T"], ["coupler", "AB", "T"]])
def test_an_outage_that_cuts_off_load_or_generation_splits_the_grid(outage):
    with pytest.raises(IslandingError, match="splits the grid"):
        STATION_SET.post_outage_flows(branch=outage)


def test_a_transformer_splits_the_grid_once_its_tertiary_is_needed():
    with pytest.raises(IslandingError):
        STATION_SET.post_outage_flows(STATION_MW | {"G": -10, "A1": 210}, "T")
    with pytest.raises(UnsupportedError, match="different islands"):
        STATION_SET.transfer("A1", "G", outage="T")


def test_branches_without_a_row_can_trip_and_close():
    rows = ["flow_from/AB", "flow_to/DE", "flow_from/AC"]
    answer = STATION_SET.select(rows).post_outage_flows(branch=Contingency(["CD", "coupler"], close="BE"))
    truth = dc_flows(STATION, STATION_MW, open=["CD", "coupler"], close=["BE"])
    assert answer.flows == pytest.approx(
        {r: truth[r] for r in [*rows, "flow_from/BE", "flow_to/BE"]}, abs=1e-3
    )


def test_an_unmetered_branch_gets_its_flow_from_the_balance_of_its_buses_not_from_a_wrong_file():
    wrong = replace(STATION_SET, network=STATION.with_reactances({"AB": 3.0}))
    rows = [row for row in STATION_SET.rows if not row.endswith("/AB")]
    answer = wrong.select(rows).post_outage_flows(branch="AB")
    assert answer.flows == pytest.approx(
        {r: dc_flows(STATION, STATION_MW, open=["AB"])[r] for r in rows}, abs=1e-3
    )


def test_fresher_injections_or_flows_replace_the_operating_point():
    fresh = STATION_MW | {"A1": 260.0, "E": -170.0}
    measured = pd.Series(dc_flows(STATION, fresh))
    for given in (
        {"injections": pd.Series(fresh)},
        {"flows": measured},
        {"flows": measured.filter(like="to/")},
    ):
        assert STATION_SET.post_outage_flows(branch="CD", **given).flows == exactly(fresh, open=["CD"])


def test_outages_rest_on_the_learned_impedances_while_they_are_in_use():
    file = with_errors(STATION, 0.3)
    learned = replace(STATION_SET, network=file, parameters=parameters_of(STATION, file))
    assert learned.post_outage_flows(branch="CD").flows == exactly(open=["CD"])
    unused = replace(learned, parameters=replace(learned.parameters, in_use=False))
    assert unused.post_outage_flows(branch="CD").flows != exactly(open=["CD"])
    table = learned.parameter_table()
    assert table.loc["CD", ["effective_x_pu", "x_error_pu", "file_x_pu"]].tolist() == [
        0.12,
        0.12 * 0.02,
        file.reactances[5],
    ]


def test_the_change_in_losses_brings_answers_closer_to_the_ac_flow():
    factors = ac_set("case118")
    lossless = replace(factors, operating_flows=None)
    heavy = ["line_30", "line_34", "line_47", "line_89", "line_90", "line_128", "trafo_0"]
    errors = []
    for outage in [*([each] for each in heavy), *list(combinations(heavy[1:5], 2))]:
        truth = ac_state("case118", open=outage)[1]
        without = lossless.post_outage_flows(dict.fromkeys(factors.buses, 0), outage)
        errors.append(
            [worst_error(each.flows, truth) for each in (factors.post_outage_flows(None, outage), without)]
        )
    with_losses, dc = np.mean(errors, axis=0)
    assert with_losses < 0.7 * dc


def test_outage_factors_give_the_flows_after_the_outage_losses_included():
    factors = ac_set("case118")
    before, shares = factors.predict().flows, factors.outage_factors("line_89")
    after = {row: mw + shares[row] * before["flow_from/line_89"] for row, mw in before.items()}
    assert after == pytest.approx(factors.post_outage_flows(branch="line_89").flows, abs=0.3)


@pytest.mark.parametrize(
    ("factors", "outage", "after"),
    [
        (("case118", "line_89"), Contingency(close="line_89"), {}),
        (("case118",), Contingency(plants={"89": 200}, pickup="69"), {"more": {"89": -200}}),
    ],
)
def test_a_closing_and_a_lost_plant_are_close_to_the_ac_flow(factors, outage, after):
    factors, truth = ac_set(*factors), ac_state("case118", **after)[1]
    moved = worst_error(factors.predict().flows, truth)
    assert worst_error(factors.post_outage_flows(branch=outage).flows, truth) < 0.06 * moved


@pytest.mark.parametrize("ends", [("flow_from/", "flow_to/"), ("flow_from/",)])
def test_a_lossless_feed_gets_no_losses_from_the_resistances_of_its_network(ends):
    resistive = replace(STATION, branches=tuple(replace(each, r_pu=0.03) for each in STATION.branches))
    factors = replace(STATION_SET, network=resistive).select(
        [row for row in STATION_SET.rows if row.startswith(ends)]
    )
    truth = dc_flows(STATION, STATION_MW, open=["AB"])
    assert factors.post_outage_flows(branch="AB").flows == pytest.approx(
        {r: truth[r] for r in factors.rows}, abs=1e-3
    )


def test_without_a_network_the_ends_of_each_branch_stand_in():
    grid = DcGrid.meshed(9)
    factors, outage, ends = fit(grid.stream((200,))), ["L0", "L4"], {"L0": ("B0", "B1"), "L4": ("B4", "B5")}
    answer = factors.post_outage_flows(injections_at(grid.stream((1,), seed=5)), outage, ends=ends)
    assert answer.flows == pytest.approx(flows_at(grid.stream((1, *outage), seed=5)), abs=1e-4)
    otdf = grid.ptdf(outage)[2, 3] - grid.ptdf(outage)[2, 7]
    assert factors.transfer("B3", "B7", outage=outage, ends=ends).flows["flow_from/L2"] == pytest.approx(otdf)
    with pytest.raises(IslandingError):
        factors.transfer("B3", "B7", outage=["L0", "L1"], ends={"L0": ("B0", "B1"), "L1": ("B1", "B2")})
    with pytest.raises(UnsupportedError, match="needs a network"):
        factors.screen()


@pytest.mark.parametrize(
    ("doubt", "cause"),
    [
        ({"_uncertainty": uncertain(STATION, 1.0)}, "not yet shown"),
        ({"network": endpoints_only(STATION)}, "unknown reactance"),
        ({"_disputes": Disputes(("CD",))}, "contradicts the network"),
    ],
)
@pytest.mark.parametrize(
    "ask",
    [
        lambda factors, **how: factors.transfer("A1", "D", **how),
        lambda factors, **how: factors.transfer("A1", "J", **how),
        lambda factors, **how: factors.transfer("A1", "D", outage="AB", **how),
        lambda factors, **how: factors.post_outage_flows(branch="JD", **how),
        lambda factors, **how: factors.post_outage_flows(branch="coupler", **how),
        lambda factors, **how: factors.post_outage_flows(branch=Contingency(close="tie"), **how),
        lambda factors, **how: factors.post_outage_flows(branch=Contingency(plants="C"), **how),
    ],
)
def test_an_answer_that_rests_on_a_doubtful_network_is_refused_or_marked(doubt, cause, ask):
    with pytest.raises(UnsupportedError, match=cause):
        ask(replace(STATION_SET, **doubt))
    assert ask(replace(STATION_SET, **doubt), extrapolate=True).basis == "unsupported"
    assert ask(replace(STATION_SET, _uncertainty=uncertain(STATION, 0.05))).basis == "network"


def test_a_radial_transfer_needs_no_reactances():
    for doubt in ({"network": endpoints_only(STATION)}, {"_uncertainty": uncertain(STATION, 1.0)}):
        assert replace(STATION_SET, **doubt).transfer("E", "F").basis == "network"


@pytest.mark.parametrize("outage", [None, "AB"])
def test_the_bounds_of_a_transfer_hold_what_wrong_reactances_do_to_it(outage):
    doubt, opened = uncertain(STATION, 0.05, share=0), [outage] if outage else []
    answer = replace(STATION_SET, _uncertainty=doubt).transfer("A1", "D", 50, outage=outage)
    errors = []
    for draw in np.exp(doubt.draws):
        wrong = STATION.with_reactances({each.id: k for each, k in zip(STATION.branches, draw, strict=True)})
        moved, idle = (dc_flows(wrong, mw, open=opened) for mw in ({"A1": 50, "D": -50}, {}))
        errors.append([moved[row] - idle[row] - mw for row, mw in answer.flows.items()])
    spread = np.sqrt(np.mean(np.square(errors), axis=0))
    assert list(answer.bounds.values()) == pytest.approx(2.576 * spread, rel=0.05, abs=1e-3)


@pytest.mark.parametrize(
    ("outage", "message"),
    [
        (lambda: "XY", "no branch 'XY'"),
        (lambda: ["AB", 7], "ids are text"),
        (lambda: [], "needs something"),
        (lambda: None, "name the outage"),
        (lambda: "tie", "'tie' is open already"),
        (lambda: Contingency(close="T"), "'T' is closed already"),
        (lambda: Contingency("AB", close="AB"), "both open and close"),
        (lambda: Contingency(plants="B"), "'B' draws power"),
        (lambda: Contingency(plants={"C": -5}), "more than 0 MW"),
        (lambda: Contingency(plants="C", pickup="Z"), "no bus 'Z'"),
    ],
)
def test_a_bad_outage_is_refused_by_name(outage, message):
    with pytest.raises(InputError, match=message):
        STATION_SET.post_outage_flows(branch=outage())
