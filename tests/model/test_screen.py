"""Loadings, the screen, transfer capacity and relief, against single questions and brute force."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream import Branch, InputError, IslandingError, UnsupportedError
from lsdf_stream.model.contingency import Contingency
from lsdf_stream.model.learned_network import LearnedNetwork
from tests.support.questions import (
    RATINGS,
    STATION,
    STATION_MW,
    STATION_SET,
    WINDINGS,
    ac_set,
    dc_flows,
    lossless_set,
    uncertain,
)

SINGLES = {name: [name] for name in ("AB", "AC", "AJ", "JD", "BC", "CD", "CE", "DE")} | {"T": WINDINGS}


def loadings(injections=STATION_MW, open=(), ratings=RATINGS):
    flows = dc_flows(STATION, injections, open=open)
    return {branch: abs(flows[f"flow_from/{branch}"]) / rating for branch, rating in ratings.items()}


def test_loadings_are_ranked_with_the_unrated_last():
    answer = STATION_SET.loadings(ratings={"AB": 500, "EF": 32})
    assert [each.branch for each in answer.branches[:2]] == ["EF", "AB"]
    assert answer.branches[0] == ("EF", pytest.approx(40), 32, pytest.approx(1.25))
    assert (answer.branches[2].loading, answer.basis) == (None, "data")
    assert answer.to_pandas().loc["BC", "mw"] == pytest.approx(
        dc_flows(STATION, STATION_MW)["flow_from/BC"], abs=1e-3
    )


def test_a_branch_is_as_loaded_as_its_busier_end():
    found = STATION_SET.loadings(flows={"flow_from/EF": -49, "flow_to/EF": 50}, ratings={"EF": 100}).branches[
        0
    ]
    assert found == ("EF", pytest.approx(-50), 100, pytest.approx(0.5))


def test_the_screen_ranks_every_single_outage_and_sets_apart_those_that_split():
    screen = STATION_SET.screen(ratings=RATINGS)
    truth = {name: loadings(open=parts) for name, parts in SINGLES.items()}
    ranked = [each.loading for each in screen.outages]
    assert ranked == sorted(ranked, reverse=True)
    assert (screen.splitting, screen.unrated, screen.basis) == (("EF",), (), "network")
    assert {each.outage for each in screen.outages} == set(SINGLES)
    for each in screen.outages:
        after = truth[each.outage]
        assert (each.loading, after[each.branch]) == pytest.approx((max(after.values()),) * 2, abs=1e-5)
        assert each.loading_before == pytest.approx(loadings()[each.branch], abs=1e-5)
        assert each.overloads == pytest.approx(
            {b: share for b, share in after.items() if share > 1}, abs=1e-5
        )
    assert any(each.overloads for each in screen.outages)
    assert list(screen.to_pandas().index) == [each.outage for each in screen.outages]


def test_an_overload_that_stands_anyway_is_not_laid_on_every_outage():
    screen = STATION_SET.screen(ratings={"EF": 30})
    assert {(each.branch, len(each.overloads)) for each in screen.outages} == {("EF", 0)}
    assert "AB" in screen.unrated


def test_a_list_may_hold_any_contingency_and_what_has_happened_already_is_passed_over():
    wanted = [
        ["AB", "CD"],
        "BE",
        ["BE", "AC"],
        Contingency(close="AB"),
        Contingency("coupler", name="split"),
        "EF",
    ]
    screen = STATION_SET.screen(wanted, ratings=RATINGS)
    opened = {"AB + CD": ["AB", "CD"], "BE + AC": ["AC"], "split": ["coupler"]}
    expected = {name: max(loadings(open=parts).values()) for name, parts in opened.items()}
    assert {each.outage: each.loading for each in screen.outages} == pytest.approx(expected, abs=1e-5)
    assert screen.splitting == ("EF",)


def test_a_line_that_dangles_behind_an_open_breaker_is_out_of_service():
    dangling = Branch("BX", "B", "X", 0.0, 0.1)
    network = replace(STATION, branches=(*STATION.branches, dangling), internal_buses=("star", "X"))
    assert lossless_set(network, STATION_MW).screen(ratings=RATINGS).splitting == ("EF",)


def test_with_losses_the_screen_agrees_with_each_outage_asked_on_its_own():
    factors = ac_set("case118")
    screen = factors.screen()
    assert len(screen.outages) + len(screen.splitting) == 186
    for each in screen.outages[::9]:
        worst = factors.loadings(flows=factors.post_outage_flows(branch=each.outage).flows).branches[0]
        assert (each.mw, each.loading) == pytest.approx((worst.mw, worst.loading))
    for branch in screen.splitting:
        with pytest.raises(IslandingError):
            factors.outage_factors(branch)


def test_the_screen_marks_the_outages_that_the_full_test_of_uncertainty_refuses(monkeypatch):
    factors = ac_set("case118")
    spread = np.random.default_rng(1).choice(
        [0.05, 0.15, 0.6], len(factors.network.branches), p=[0.5, 0.47, 0.03]
    )
    spread[:60] = 0.14
    factors = replace(factors, _uncertainty=uncertain(factors.network, spread))
    marks = {each.outage: each.basis for each in factors.screen().outages}
    assert set(marks.values()) == {"network", "unsupported"}
    monkeypatch.setattr(
        LearnedNetwork, "_clearly_determined", lambda _, shares: np.zeros(shares.shape[1], dtype=bool)
    )
    assert {each.outage: each.basis for each in factors.screen().outages} == marks
    for outage in list(marks)[::6]:
        assert factors.post_outage_flows(branch=outage, extrapolate=True).basis == marks[outage]


def test_the_screen_of_a_large_grid_never_holds_a_matrix_of_all_outages():
    factors = ac_set("case1354pegase")
    tracemalloc.start()
    try:
        factors.screen()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(factors.network.branches) ** 2 / 2


@pytest.mark.parametrize("outages", [None, [], [["AB", "CD"], "coupler"]])
def test_at_its_capacity_a_transfer_brings_the_limiting_branch_to_its_rating_and_none_above(outages):
    ratings = {branch: 2 * mw for branch, mw in RATINGS.items()}
    found = STATION_SET.transfer_capacity({"A1": 1, "A2": 1}, "D", outages=outages, ratings=ratings)
    moved = STATION_MW | {"A1": 200 + found.mw / 2, "A2": 100 + found.mw / 2, "D": -120 - found.mw}
    cases = SINGLES if outages is None else {Contingency(o).name: Contingency(o).open for o in outages}
    after = {name: loadings(moved, parts, ratings) for name, parts in {None: [], **cases}.items()}
    assert found.mw > 10
    assert after[found.outage][found.branch] == pytest.approx(1, abs=1e-4)
    assert max(max(each.values()) for each in after.values()) == pytest.approx(1, abs=1e-4)


def test_an_overload_leaves_no_capacity_unless_the_transfer_passes_it_by_or_relieves_it():
    assert STATION_SET.transfer_capacity("A1", "F", ratings={"EF": 30}).mw == 0
    assert STATION_SET.transfer_capacity("F", "A1", ratings={"EF": 30}).mw == pytest.approx(70, abs=1e-3)
    passing = STATION_SET.transfer_capacity("A1", {"D": 99, "F": 1}, ratings={"EF": 30})
    assert (passing.mw, passing.branch, passing.outage) == (np.inf, None, None)
    assert STATION_SET.transfer_capacity("A1", "G", ratings=RATINGS).splitting == ("EF", "T")


def test_a_capacity_that_a_guess_limits_is_refused_or_marked():
    factors = replace(STATION_SET, _uncertainty=uncertain(STATION, 1.0))
    ratings = {"CD": 300.0}
    marked = factors.transfer_capacity("A1", "D", ratings=ratings, extrapolate=True)
    assert (marked.basis, marked.outage in marked.unsupported) == ("unsupported", True)
    with pytest.raises(UnsupportedError):
        factors.transfer_capacity("A1", "D", ratings=ratings)


@pytest.mark.parametrize("outage", [None, "JD"])
def test_each_remedy_brings_the_branch_to_its_rating_and_the_best_come_first(outage):
    opened, rating = [outage] if outage else [], {"CD": 10.0}
    relief = STATION_SET.relief("CD", outage=outage, ratings=rating, count=8)
    assert relief.loading == pytest.approx(loadings(open=opened, ratings=rating)["CD"], abs=1e-4)
    assert (relief.loading > 1, relief.buses[0].bus, len(relief.buses)) == (True, "D", len(STATION_MW))
    for remedy in relief.buses:
        moved = {bus: mw - remedy.mw * max(mw, 0) / 350 for bus, mw in STATION_MW.items()}
        moved[remedy.bus] += remedy.mw
        assert loadings(moved, opened, rating)["CD"] == pytest.approx(1, abs=1e-3)
    by_relief = sorted(relief.buses, key=lambda remedy: remedy.relief)
    assert set(STATION_SET.relief("CD", outage=outage, ratings=rating, count=1).buses) == {
        by_relief[0],
        by_relief[-1],
    }
    assert [remedy.bus for remedy in STATION_SET.relief("CD", outage=outage, among=["B"]).buses] == ["B"]


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda: STATION_SET.screen(), UnsupportedError, "no metered branch has a rating"),
        (lambda: STATION_SET.screen("AB", ratings=RATINGS), InputError, "list of outages"),
        (lambda: STATION_SET.screen(["XY"], ratings=RATINGS), InputError, "no branch 'XY'"),
        (
            lambda: STATION_SET.screen([Contingency(close="XY")], ratings=RATINGS),
            InputError,
            "no branch 'XY'",
        ),
        (lambda: STATION_SET.loadings(ratings={"XY": 5}), InputError, "no branch 'XY'"),
        (lambda: STATION_SET.loadings(ratings={"AB": 0}), InputError, "above 0 MW"),
        (lambda: STATION_SET.loadings(flows={"AB": 5}), InputError, "no row 'AB'"),
        (lambda: STATION_SET.relief("XY"), InputError, "branch 'XY'"),
        (lambda: STATION_SET.relief("AB", among=["Z"]), InputError, "no bus 'Z'"),
        (lambda: replace(STATION_SET, operating_flows=None).loadings(), UnsupportedError, "give injections"),
        (lambda: STATION_SET.parameter_table(), UnsupportedError, "no learned parameters"),
    ],
)
def test_a_question_that_cannot_be_answered_says_why(ask, error, message):
    with pytest.raises(error, match=message):
        ask()
