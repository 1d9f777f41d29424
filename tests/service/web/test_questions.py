"""The questions over HTTP, against the same questions in Python."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from lsdf_stream.model.contingency import Contingency
from tests.support.questions import STATION, STATION_MW, dc_flows, uncertain
from tests.support.web import board_of, grid_path, served, station, view

FRESH = STATION_MW | {"A1": 260.0, "E": -170.0}


@pytest.fixture(scope="module")
def http():
    unsure = station("unsure", _uncertainty=uncertain(STATION, 1.0))
    with served(board_of(station(), unsure, view("bare", networked=False))) as client:
        yield client


@pytest.fixture
def ask(http):
    def post(route, grid="station", **question):
        return http.post(grid_path(grid, route), json=question).raise_for_status().json()

    return post


def records(rows):
    return [row._asdict() for row in rows]


@pytest.mark.parametrize(
    ("document", "outage"),
    [
        ("T", "T"),
        (["AB", "CD"], ["AB", "CD"]),
        ({"open": "coupler", "close": ["BE"]}, Contingency("coupler", close="BE")),
        ({"plants": {"C": 20}, "pickup": "A1"}, Contingency(plants={"C": 20}, pickup="A1")),
    ],
)
def test_outages_and_transfers_take_every_kind_of_contingency(ask, document, outage):
    factors = station().factors
    answer = ask("outages", outage=document)
    assert answer["flows"] == factors.post_outage_flows(branch=outage).flows
    assert (answer["basis"], answer["timestamp"]) == ("network", factors.timestamp)
    otdf = ask("transfers", source="A1", sink="F", outage=document)
    assert otdf["flows"] == factors.transfer("A1", "F", outage=outage).flows


def test_a_caller_can_give_a_fresher_state(ask):
    truth = pytest.approx(dc_flows(STATION, FRESH, open=["CD"]), abs=1e-3)
    assert ask("outages", outage="CD", injections=FRESH)["flows"] == truth
    assert ask("outages", outage="CD", flows=dc_flows(STATION, FRESH))["flows"] == truth


def test_loadings_screen_capacity_and_relief_are_those_of_the_python_api(http, ask):
    factors, given = station().factors, {"injections": FRESH, "ratings": {"CD": 50.0}}
    now = http.get(grid_path("station", "loadings?limit=3")).json()
    assert now["branches"] == records(factors.loadings().branches[:3])
    assert ask("loadings", **given)["branches"] == records(factors.loadings(**given).branches)
    listed = ask("screen", outages=["JD", ["AB", "AC"], "EF"], **given)
    assert listed["outages"] == records(factors.screen(["JD", ["AB", "AC"]], **given).outages)
    assert (listed["splitting"], listed["timestamp"]) == (["EF"], None)
    capacity = asdict(factors.transfer_capacity("D", "A1", outages=[])) | {"splitting": [], "unsupported": []}
    assert capacity.items() <= ask("capacity", source="D", sink="A1", outages=[]).items()
    relief = factors.relief("CD", outage="JD", count=2, **given)
    assert ask("relief", branch="CD", outage="JD", count=2, **given)["buses"] == records(relief.buses)


def test_many_cases_are_predicted_at_once(http, ask):
    buses = http.get(grid_path("station", "ids")).json()["buses"]
    cases = [[mw[bus] for bus in buses] for mw in (FRESH, FRESH | {"A1": 900.0})]
    answer = ask("batch-predictions", injections=cases, rows=["flow_to/CD"])
    assert answer["flows"][0] == pytest.approx([dc_flows(STATION, FRESH)["flow_to/CD"]], abs=1e-3)
    assert answer["basis"] == ["network", "unsupported"]


def test_parameters_stand_beside_the_files_and_an_unknown_one_is_null():
    learned = station().factors.parameters
    grid = station()
    unknown = replace(learned, file_r_pu=np.full(len(learned.branches), np.nan))
    with served(board_of(replace(grid, factors=replace(grid.factors, parameters=unknown)))) as http:
        found = http.get(grid_path("station", "parameters")).json()["branches"][5]
    assert {
        "branch": "CD",
        "effective_x_pu": 0.12,
        "x_error_pu": 0.12 * 0.02,
        "file_x_pu": 0.15,
        "file_r_pu": None,
    }.items() <= found.items()


def test_a_branch_is_described_even_without_a_network(http):
    facts = http.get(grid_path("bare", "branch"), params={"id": "7"}).json()
    assert ([end["row"] for end in facts["ends"]], facts["from_bus"]) == (["flow_from/7", "flow_to/7"], None)


@pytest.mark.parametrize(
    ("path", "body", "code", "named"),
    [
        ("station/outages", {"outage": "EF"}, "islanding", "'EF' splits the grid"),
        ("station/outages", {"outage": ["AB", "XY"]}, "invalid", "no branch 'XY'"),
        ("station/outages", {"outage": {}}, "invalid", "needs something"),
        ("station/outages", {"outage": {"opens": "AB"}}, "invalid", "opens"),
        ("unsure/outages", {"outage": "AB"}, "unsupported", "not yet shown"),
        ("station/batch-predictions", {"injections": [[1.0], [1.0, 2.0]]}, "invalid", "table of numbers"),
        ("station/branch?id=XY", None, "invalid", "no branch 'XY'"),
        ("bare/capacity", {"source": "2", "sink": "9"}, "unsupported", "needs a network"),
        ("bare/diagram", None, "unsupported", "needs a network"),
        ("bare/parameters", None, "unsupported", "no learned parameters"),
    ],
)
def test_a_refusal_names_its_cause(http, path, body, code, named):
    response = http.request("GET" if body is None else "POST", f"/v1/grids/{path}", json=body)
    assert (response.status_code, response.json()["code"]) == (422, code)
    assert named in response.json()["detail"]
