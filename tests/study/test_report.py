import re
import time
from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.outcome import Event, Score
from lsdf_stream.study.page import ALARM_COLOUR, LSDF_COLOUR, PTDF_COLOUR
from lsdf_stream.study.report import write_report
from lsdf_stream.study.simulation import simulate
from tests.support.web import station

START = np.datetime64("2026-03-01T00:00", "us")
STEP = np.timedelta64(5, "m")


@pytest.fixture(scope="module")
def learner():
    run = simulate("case5", 200)
    learner = Learner("north", network=run.network)
    learner.learn(run.truth)
    return learner


@pytest.fixture(autouse=True)
def zone():
    with pytest.MonkeyPatch.context() as patch:

        def choose(name):
            patch.setenv("TZ", name)
            time.tzset()

        choose("UTC")
        yield choose
    time.tzset()


@pytest.fixture
def report(learner, tmp_path):
    def write(scores=(), events=(), grid="north", factors=learner.factors):
        write_report(tmp_path / "report.html", grid, scores, events, learner.status(), factors)
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return write


def scores(count, ptdf=2.0):
    """The error is 0.5 MW in the first nine tenths, and 0.25 MW after."""
    errors = (0.5 if k < 0.9 * count else 0.25 for k in range(count))
    return (Score(START + k * STEP, mw, mw, 4 * mw, 0, ptdf, ptdf, ptdf) for k, mw in enumerate(errors))


def table_rows(page):
    return [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in re.findall(r"<tr>(.*?)</tr>", page)]


def test_errors_stand_beside_the_ptdfs_with_events_marked_and_the_worst_branches(report, learner):
    page = report(scores(100), [Event("topology_change", "north", START + 50 * STEP, "Opened L1.")])
    rows = table_rows(page)
    assert ["Whole run", "LSDF", "0.475", "0.481", "2"] in rows
    assert ["Last tenth", "LSDF", "0.25", "0.25", "1"] in rows
    assert ["Last tenth", "DC PTDF", "2", "2", "2"] in rows
    assert ["<time>2026-03-01T04:10:00Z</time>", "topology_change", "Opened L1."] in rows
    assert learner.status().worst_branches[0][0] in [row[0] for row in rows if row]
    assert "</svg>Topology change</span>" in page


def test_a_curve_and_a_mark_stand_where_the_axes_say(report):
    steady = (Score(START + k * STEP, 0.1, 0.1, 1.0, 0, 10.0, 10.0, 10.0) for k in range(100))
    page = report(steady, [Event("topology_change", "north", START + 48 * STEP, "Opened L1.")])
    chart = re.search(r'aria-label="Flow error over time".*?</svg>', page)[0]
    labels = re.findall(r'<text x="(\d+)" y="(\d+)".*?>(.*?)<', chart)
    place = {text: (int(x), int(y) - 4) for x, y, text in reversed(labels)}

    def start(colour):
        found = re.search(rf'<path d="M([\d.]+),([\d.]+)[^>]*stroke="{colour}"', chart)
        return float(found[1]), float(found[2])

    assert start(LSDF_COLOUR) == pytest.approx((place["1 Mar"][0], place["0.1"][1]), abs=1)
    assert start(PTDF_COLOUR)[1] == pytest.approx(place["10"][1], abs=1)
    assert start(ALARM_COLOUR)[0] == pytest.approx(place["04:00"][0], abs=1)


def test_without_a_network_there_is_no_ptdf(report):
    assert "DC PTDF" not in [cell for row in table_rows(report(scores(1, np.nan))) for cell in row]


def test_a_run_without_scores_says_so(report):
    assert "No snapshot was scored" in report()


def test_names_are_never_markup_and_nothing_is_fetched(report):
    page = report(scores(5), [Event("drift", "north", START, "<img src=x>")], grid="<script>")
    assert not re.search(r"<script|<img|<link|(?:src|href)=\"(?!#)", page)
    assert "&lt;img src=x&gt;" in page


def test_a_long_run_makes_a_small_page_that_keeps_its_rare_events(report):
    events = [Event("suspect_meter", "north", START + k * STEP, "A meter.") for k in range(20_000)]
    page = report(scores(50_000), [*events, Event("drift", "north", START + 30_000 * STEP, "The one drift.")])
    assert len(page) < 400_000
    assert "The one drift." in page


def test_hot_start_dc_stands_beside_the_cold_ptdf(report):
    hot = (score._replace(hot_start_mean=1.0, hot_start_rms=1.5, hot_start_max=3.0) for score in scores(20))
    assert ["Whole run", "Hot-start DC", "1", "1.5", "3"] in table_rows(report(hot))


def test_the_grid_is_drawn_with_its_outages_factors_and_parameters(report):
    factors = station().factors
    page, worst = report(factors=factors), factors.screen().outages[0]
    rows = [[re.sub("<.*?>", " ", cell).split() for cell in row] for row in table_rows(page)]
    assert re.search(r'<path class="open" d="(.*?)"', page)[1].count("L") == 1
    assert [[worst.outage], [worst.branch]] in [row[:2] for row in rows]
    assert [["CD"], ["0.12", "±", "0.002", "file:", "0.15"]] in [row[:2] for row in rows]
    # All that F injects leaves by EF, against its direction.
    assert [["EF"], ["none"], ["F:", "-1.000"]] in rows
    assert "These split the grid: &#x27;EF&#x27;" in page
    assert "not nameplate values" in page


def test_the_last_measured_flow_stands_beside_the_predicted_one(learner, tmp_path):
    status, factors = learner.status(), learner.factors
    flows = np.where(np.array(status.newest.rows) == "flow_from/line_0", 777.0, status.newest.flows)
    status = replace(status, newest=replace(status.newest, flows=flows))
    write_report(tmp_path / "report.html", "north", (), (), status, factors)
    row = next(row for row in table_rows((tmp_path / "report.html").read_text()) if "777" in row)
    true = learner.status().newest
    assert float(row[2]) == pytest.approx(true.flows[0, true.rows.index("flow_from/line_0")], rel=0.02)


def test_local_time_is_offered_where_it_differs(report, zone):
    events = [Event("drift", "north", START + 30 * np.timedelta64(1, "D"), "In summer time.")]
    assert "checkbox" not in report(events=events)
    zone("CET-1CEST,M3.5.0,M10.5.0/3")
    page = report(scores(5), events)
    assert "Local time (CET/CEST)" in page
    assert '<time class="local">2026-03-31T02:00:00+02:00</time>' in page
    assert re.search(r">01:1\d</text>", report(scores(5)))  # a tick of the chart
