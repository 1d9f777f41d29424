import re

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from lsdf_stream.config import HttpConfig
from lsdf_stream.service.board import GridView
from lsdf_stream.service.web.server import serve
from lsdf_stream.study.report import write_report
from tests.support.kafka_broker import free_port
from tests.support.questions import STATION, ac_set, uncertain
from tests.support.web import AWKWARD_NAME, board_of, require_tool, served, station, view, with_status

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
    with browser.new_context(timezone_id="Asia/Kolkata") as context:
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
        # In one step, since the page draws its chart anew at each poll.
        lsdf, ptdf = page.evaluate(
            "['lsdf', 'ptdf'].map(model =>"
            " document.querySelector(`#chart path.${model}`).getBoundingClientRect().toJSON())"
        )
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
        moved = view(AWKWARD_NAME).factors.transfer("2", "9").flows["flow_from/1"]
        expect(look_up(page, "flow_from/1", "2", "9")).to_contain_text(f"{moved:.4f}")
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


def drawn(page, kind):
    return sorted(page.eval_on_selector_all(f"#lines .{kind}", "all => all.map(path => path.dataset.branch)"))


def test_an_operator_goes_from_the_worst_outage_to_its_overload_and_to_what_relieves_it(page):
    grid = with_status(station(), suspect_meters={"flow_to/DE": "frozen", "injection/F": "dead"})
    worst = grid.factors.screen().outages[0]
    with served(board_of(grid)) as http:
        page.goto(http.address)
        expect(page.locator("#screen tbody tr").first).to_contain_text(f"{worst.loading:.0%}")
        expect(page.locator("#screen")).to_contain_text("1 split the grid: EF.")
        expect(page.locator("#overlay .suspect")).to_have_count(2)
        assert (drawn(page, "open"), drawn(page, "over")) == (["BE"], [])

        page.locator("#screen button").first.click()
        expect(page.locator("#drawn")).to_have_text(f"Loading without {worst.outage}")
        assert drawn(page, "over") == sorted(worst.overloads)
        page.locator("#screen button").nth(1).click()
        expect(page.locator("#branch")).to_contain_text(f"Relief: it is at {worst.loading:.0%}")
        best = grid.factors.relief(worst.branch, outage=worst.outage).buses[0]
        expect(page.locator("#branch")).to_contain_text(f"{best.bus}{abs(best.relief):.2f}")

        page.get_by_label("What if these trip").fill("CE + DE + T")
        page.get_by_role("button", name="Draw").click()
        expect(page.locator("#effect")).to_contain_text("splits the grid")


def test_a_transfer_is_drawn_with_its_capacity_and_a_guess_is_marked(page):
    board = board_of(station())
    with served(board) as http:
        page.goto(http.address)
        for label, value in (("Move from bus", "E"), ("Move to bus", "F"), ("MW moved", "40")):
            page.get_by_label(label).fill(value)
        page.get_by_role("button", name="Capacity").click()
        expect(page.locator("#capacity")).to_contain_text("150 MW more could be moved")
        expect(page.locator("#effect")).to_contain_text("EF by 40.0 MW")
        assert drawn(page, "moved") == ["EF"]
        board.post(station(_uncertainty=uncertain(STATION, 1.0), version=2))
        page.get_by_label("Move from bus").fill("A1")
        page.get_by_role("button", name="Draw").click()
        expect(page.locator("#effect")).to_contain_text("This is a guess")
        board.post(view("station", factors=None, invalidated="AB opened"))
        expect(page.locator("#map")).to_be_hidden()
        expect(page.locator("#rankings")).to_be_hidden()


def test_a_new_topology_hides_the_old_answers_without_moving_the_page(page):
    board = board_of(station())
    with served(board) as http:
        page.goto(http.address)
        expect(page.locator("#screen tbody tr").first).to_be_visible()
        before = page.locator("#errors").bounding_box()
        page.route("**/loadings", lambda _: None)  # the new answers never come
        board.post(station(topology="another", version=2))
        expect(page.locator("#rankings")).to_be_hidden()
        assert page.locator("#errors").bounding_box() == pytest.approx(before, abs=30)


def test_a_click_on_a_branch_shows_its_ends_flows_factors_and_parameters(page):
    with served(board_of(station())) as http:
        page.goto(http.address)
        page.locator('#lines [data-branch="CD"]').click(force=True)
        card = page.locator("#branch")
        expect(card).to_contain_text("CD · Line CD · from bus C to bus D · rated 190 MW")
        mw = station().factors.predict().flows["flow_from/CD"]
        expect(card).to_contain_text(f"From end{mw:.2f}{mw:.2f}")
        expect(card.locator(".chips li").last).to_contain_text("D-0.")
        expect(card).to_contain_text("Reactance x0.120 ± 0.0020.150")
        expect(page.locator("#parameter-table tbody th").first).to_have_text("CD")
        expect(page.locator("#parameter-table")).to_contain_text("not nameplate values")


def test_local_time_is_a_choice_that_is_kept_and_hot_start_dc_is_drawn(page):
    scores = tuple(score._replace(hot_start_mean=0.5) for score in view().scores)
    with served(board_of(view(scores=scores))) as http:
        page.goto(http.address)
        expect(page.locator("#facts")).to_contain_text("2025-01-03 10:15")
        expect(page.locator("#hot-key")).to_be_visible()
        page.get_by_label("Time zone").select_option("local")
        page.reload()
        expect(page.locator("#facts")).to_contain_text("2025-01-03 15:45")
        expect(page.locator("#events")).to_contain_text("2 Jan 06:30")


def test_a_large_grid_can_be_searched_and_page_and_report_fit_a_phone(page, tmp_path):
    factors = ac_set("case1354pegase")
    grid = view(factors=factors)
    page.set_viewport_size({"width": 360, "height": 740})
    boxes = "[...document.querySelectorAll('html, .table, .list')]"
    widest = f"Math.max(...{boxes}.map(box => box.scrollWidth - box.clientWidth))"
    with served(board_of(grid)) as http:
        page.goto(http.address)
        expect(page.locator("#lines path")).to_have_count(len(factors.network.branches))
        assert page.locator("#overlay text").count() <= 2
        branch = factors.network.branches[700]
        page.get_by_label("Id of a branch").fill(branch.id)
        page.keyboard.press("Enter")
        expect(page.locator("#branch strong")).to_have_text(branch.id)
        expect(page.locator("#diagram")).to_have_class(re.compile("zoomed"))
        assert {branch.from_bus, branch.to_bus} & set(page.locator("#overlay text").all_text_contents())
        assert page.evaluate(widest) == 0
    grid = station()
    write_report(tmp_path / "report.html", "station", grid.scores, grid.events, grid.status, grid.factors)
    page.goto("about:blank")
    page.set_content((tmp_path / "report.html").read_text())
    assert page.evaluate(widest) == 0
    expect(page.locator(".narrow svg").first).to_be_visible()
    expect(page.locator(".wide svg").first).to_be_hidden()
