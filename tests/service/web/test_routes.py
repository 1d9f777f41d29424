import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from openapi_spec_validator import validate

from lsdf_stream.formats.stored.factor_file import decode_factors
from lsdf_stream.service.board import GridView
from lsdf_stream.service.web import downloads
from lsdf_stream.service.web.documents import FactorTable
from lsdf_stream.service.web.guard import MAX_BODY_BYTES
from tests.support.web import AWKWARD_NAME, board_of, grid_path, served, simulated, view, with_factors

ROWS = ["flow_to/7", "flow_from/1"]


@pytest.fixture(scope="module")
def http():
    board = board_of(
        view(),
        view(AWKWARD_NAME),
        view("bare", networked=False),
        view("switched", factors=None, invalidated="4 opened"),
        GridView("new"),
    )
    with served(board) as client:
        yield client


def test_the_openapi_document_is_valid_and_no_page_needs_the_internet(http):
    validate(http.get("/openapi.json").json())
    assert http.get("/docs").status_code == http.get("/redoc").status_code == 404


def test_grids_are_listed_with_their_verdicts(http):
    listed = {status["grid"]: status["verdict"]["state"] for status in http.get("/v1/grids").json()["grids"]}
    expected = {"north": "trusted", AWKWARD_NAME: "trusted", "bare": "trusted"}
    assert listed == {**expected, "switched": "untrusted", "new": "warming_up"}


@pytest.mark.parametrize("route", ["status", "events", "errors", "ids", "factors.npz", "factors.csv"])
def test_a_name_with_slashes_and_markup_reaches_its_grid(http, route):
    assert http.get(grid_path(AWKWARD_NAME, route)).status_code == 200


def test_figures_that_do_not_exist_are_null(http):
    recent = http.get(grid_path("bare", "status")).json()["recent"]
    assert recent["ptdf_mean"] is None
    assert recent["mean"] == view("bare", networked=False).status.recent.mean


def test_events_can_be_filtered_and_limited(http):
    (change,) = http.get(grid_path("north", "events?kind=topology_change")).json()["events"]
    assert change["opened"] == ["4"]
    assert http.get(grid_path("north", "events?limit=1")).json()["events"] == [view().events[-1].as_json()]
    assert len(http.get(grid_path("north", "errors?limit=5")).json()["errors"]) == 5


def test_the_three_formats_hold_the_same_numbers_however_they_are_cut(http, monkeypatch):
    monkeypatch.setattr(downloads, "PIECE_BYTES", 1000)
    factors = view().factors
    npz = np.load(io.BytesIO(http.get(grid_path("north", "factors.npz")).content))
    text = http.get(grid_path("north", "factors.csv")).text
    table = pd.read_csv(io.StringIO(text), index_col="row", float_precision="round_trip")
    document = FactorTable.model_validate_json(http.get(grid_path("north", "factors.json")).content)
    assert list(npz["rows"]) == list(table.index) == document.rows == list(factors.rows)
    assert list(table.columns[2:]) == [f"injection/{bus}" for bus in factors.buses]
    for matrix, offset in [
        (npz["factors"], npz["offset"]),
        (table.iloc[:, 2:], table["offset"]),
        (document.factors, document.offset),
    ]:
        np.testing.assert_array_equal(matrix, factors.factors)
        np.testing.assert_array_equal(offset, factors.offset)


def test_chosen_rows_and_buses_come_in_the_order_asked(http):
    whole = view().factors.to_pandas()
    part = decode_factors(http.get(grid_path("north", "factors.npz"), params={"row": ROWS}).content, "test")
    pd.testing.assert_frame_equal(part.to_pandas(), whole.loc[ROWS])
    document = http.get(grid_path("north", "factors.json"), params={"row": ROWS, "bus": ["9", "2"]}).json()
    assert document["factors"] == whole.loc[ROWS, ["9", "2"]].to_numpy().tolist()


def test_awkward_ids_survive_the_csv_and_start_no_formula():
    buses = ("=1+1", 'a,"b"', *view().factors.buses[2:])
    with served(board_of(with_factors(view(), buses=buses))) as http:
        table = pd.read_csv(io.StringIO(http.get(grid_path("north", "factors.csv")).text))
    assert list(table.columns[3:5]) == ["injection/=1+1", 'injection/a,"b"']


def test_the_etag_holds_until_another_set_comes_even_under_the_same_version():
    grid = view()
    board, path = board_of(grid), grid_path("north", "factors.npz")
    with served(board) as http:
        held = {"If-None-Match": http.get(path).headers["ETag"]}
        assert http.get(path, headers=held).status_code == 304
        assert http.get(path, params={"row": ROWS}, headers=held).status_code == 200
        board.post(replace(with_factors(grid, snapshots=77), published_at=grid.published_at + 1))
        assert decode_factors(http.get(path, headers=held).content, "test").snapshots == 77
        board.post(replace(grid, factors=None, invalidated="4 opened"))
        assert http.get(path, headers=held).status_code == 404


def test_a_prediction_matches_the_ac_power_flow(http):
    truth = simulated().truth
    injections = dict(zip(truth.buses, truth.injections[-1].tolist(), strict=True))
    answer = http.post(
        grid_path("north", "predictions"), json={"injections": injections, "rows": ROWS}
    ).json()
    expected = {row: truth.flows[-1, truth.rows.index(row)] for row in ROWS}
    assert answer["flows"] == pytest.approx(expected, abs=0.1)
    assert (answer["basis"], answer["verdict"]["state"], list(answer["bounds"])) == ("data", "trusted", ROWS)


def test_a_transfer_takes_buses_or_shift_keys(http):
    question = {"source": {"2": 3, "3": 1}, "sink": "9", "mw": 50}
    answer = http.post(grid_path("north", "transfers"), json=question).json()
    assert answer["flows"] == view().factors.transfer({"2": 3, "3": 1}, "9", 50).flows


def test_an_unsupported_transfer_is_refused_or_marked(http):
    question = {"source": "7", "sink": "9"}
    refused = http.post(grid_path("bare", "transfers"), json=question)
    assert (refused.status_code, refused.json()["code"]) == (422, "unsupported")
    marked = http.post(grid_path("bare", "transfers"), json={**question, "extrapolate": True})
    assert marked.json()["basis"] == "unsupported"


@pytest.mark.parametrize(
    ("path", "body", "status", "code", "named"),
    [
        ("south/factors.npz", None, 404, "unknown_grid", "'south'"),
        ("new/factors.npz", None, 404, "no_factors", "too few"),
        ("switched/factors.csv", None, 404, "invalidated", "4 opened"),
        ("north/factors.xml", None, 404, "no_route", "Not Found"),
        ("north/factors.npz?row=L9", None, 422, "invalid", "row 'L9'"),
        ("north/factors.csv?bus=007", None, 422, "invalid", "bus '007'"),
        ("north/events?limit=0", None, 422, "invalid", "limit"),
        ("north/predictions", '{"injections": {"1": 5}}', 422, "invalid", "no injection is given"),
        ("north/predictions", '{"injections": {"1": NaN}}', 422, "invalid", "finite"),
        ("north/predictions", '{"injections": {"\\ud800": 1}}', 422, "invalid", ""),
        ("north/predictions", '{"injections"', 422, "invalid", "JSON"),
        ("north/transfers", '{"source": "2", "sink": "9", "MW": 5}', 422, "invalid", "MW"),
        ("north/transfers", '{"source": "2", "sink": "9", "rows": ["x"]}', 422, "invalid", "row 'x'"),
    ],
)
def test_a_refusal_names_its_cause(http, path, body, status, code, named):
    headers = {"Content-Type": "application/json"}
    response = http.request("POST" if body else "GET", f"/v1/grids/{path}", content=body, headers=headers)
    assert (response.status_code, response.json()["code"]) == (status, code)
    assert named in response.json()["detail"]


def test_a_body_past_the_limit_is_refused_even_if_it_states_no_length(http):
    pieces = (b" " * 65536 for _ in range(MAX_BODY_BYTES // 65536 + 1))
    assert http.post(grid_path("north", "predictions"), content=pieces).json()["code"] == "too_large"
