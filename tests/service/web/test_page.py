import re

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from lsdf_stream.config import HttpConfig
from lsdf_stream.service.board import GridView
from lsdf_stream.service.web.server import serve
from tests.support.kafka_broker import free_port
from tests.support.web import AWKWARD_NAME, board_of, require_tool, served, view, with_status

pytestmark = pytest.mark.browser

OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    chromium = require_tool("chromium", "chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)


@pytest.fixture
def page(browser):
    """A page that fails its test if a script fails, or if it asks anything of another server."""
    with browser.new_context() as context:
        page, faults, origins = context.new_page(), [], set()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: origins.add(request.url.split("/")[2]))
        yield page
    assert faults == []
    assert len(origins) == 1


def look_up(page, row, source, sink=""):
    for label, value in (("Branch end", row), ("Inject at bus", source), ("Withdraw at bus", sink)):
        page.get_by_label(label).fill(value)
    page.get_by_role("button", name="Look up").click()
    return page.locator("#answer")


def test_the_page_follows_a_grid_through_its_life_without_a_reload(page):
    board = board_of()
    with served(board) as http:
        page.goto(http.address)
        expect(page.get_by_text("No grid yet")).to_be_visible()
        board.report(rejected={"malformed": 1200})
        expect(page.locator("#notices")).to_contain_text("1,200 malformed")
        board.post(GridView("north"))
        expect(page.locator("#headline")).to_contain_text("Warming up")
        expect(page.get_by_role("button", name="npz")).to_be_disabled()
        expect(page.locator("main")).not_to_contain_text(re.compile("null|undefined|NaN"))
        board.post(with_status(view(rejected={"too_large": 3}), suspect_meters={"flow_to/9": "gross_error"}))
        expect(page.locator("#headline")).to_have_text("The factors can be trusted")
        expect(page.locator("#meters")).to_have_text("flow_to/9gross error")
        expect(page.locator("#rejected")).to_have_text("3 too large")
        expect(page.locator("#branches li span").first).to_have_text(view().status.worst_branches[0][0])
        expect(page.locator("#chart .event text").first).to_have_text("4 opened")
        lsdf, ptdf = (page.locator(f"#chart path.{model}").bounding_box() for model in ("lsdf", "ptdf"))
        assert lsdf["width"] > 300
        assert lsdf["y"] + lsdf["height"] > ptdf["y"] + ptdf["height"]
        board.post(view(factors=None, invalidated="4 opened"))
        board.report(problems={"checkpoint": "The disk is full."})
        expect(page.locator("#headline")).to_have_text("Do not use the factors")
        expect(page.locator("#reasons")).to_contain_text("4 opened")
        expect(page.locator("#problems")).to_have_text("The disk is full.")


def test_a_lost_service_takes_the_verdict_with_it_until_it_returns(page):
    board, http = board_of(view()), HttpConfig(port=free_port())
    with serve(board, http) as address:
        page.goto(address)
        expect(page.locator("#headline")).to_contain_text("can be trusted")
    expect(page.locator("#disconnected")).to_contain_text("What is shown dates from")
    expect(page.locator("#headline")).to_contain_text("Unknown")
    with serve(board, http):
        expect(page.locator("#headline")).to_contain_text("can be trusted")
        expect(page.locator("#disconnected")).to_be_hidden()


def test_a_screen_set_to_one_grid_never_shows_another_in_its_place(page):
    board = board_of(view("north"), view("south", factors=None, invalidated="4 opened"))
    with served(board) as http:
        page.goto(f"{http.address}/#grid=south")
        expect(page.locator("#grid-name")).to_contain_text("south")
        expect(page.locator("#grids strong")).to_have_text(["south", "north"])
        board.remove("south")
        expect(page.get_by_text("This instance has no grid “south”")).to_be_visible()
        expect(page.locator("#headline")).to_be_hidden()


def test_names_are_shown_as_text_and_lookups_answer_for_the_chosen_grid(page):
    with served(board_of(view(AWKWARD_NAME), view("bare", networked=False))) as http:
        page.goto(http.address)
        page.get_by_role("link", name="bare").click()
        expect(page.locator("#grid-name")).to_contain_text("bare")
        expect(look_up(page, "flow_from/1", "7", "9")).to_contain_text("have not shown a transfer")
        page.get_by_role("link", name=AWKWARD_NAME).click()
        expect(page.locator("#grid-name")).to_contain_text(AWKWARD_NAME)
        expect(page.locator("#answer")).to_be_empty()
        assert page.locator("nav img, main img").count() == 0
        row = view(AWKWARD_NAME).factors.to_pandas().loc["flow_from/1"]
        expect(look_up(page, "flow_from/1", "2")).to_contain_text(f"{row['2']:.4f}")
        expect(look_up(page, "flow_from/1", "2", "9")).to_contain_text(f"{row['2'] - row['9']:.4f}")
        expect(look_up(page, "L9", "2")).to_contain_text("no factors for row 'L9'")


def test_with_a_token_the_page_asks_for_it_and_downloads_with_it(page):
    with served(board_of(view()), token="s3cret") as http:
        page.goto(http.address)
        page.get_by_label("Token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.get_by_text("refused that token")).to_be_visible()
        page.get_by_label("Token").fill("s3cret")
        page.keyboard.press("Enter")
        with page.expect_download() as download:
            page.get_by_role("button", name="npz").click()
        np.testing.assert_array_equal(np.load(download.value.path())["factors"], view().factors.factors)
        page.reload()
        expect(page.locator("#headline")).to_contain_text("can be trusted")
        assert "s3cret" not in page.url
