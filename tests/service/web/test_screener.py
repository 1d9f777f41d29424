"""The screen that the service keeps current, and its metrics."""

import gc
import threading
import weakref
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from lsdf_stream.config import Config
from lsdf_stream.model.screen import Screening
from lsdf_stream.service.memory_log import MemoryLog
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.service.web.screen_metrics import screen_exposition
from lsdf_stream.service.web.screener import Screener
from tests.support.questions import STATION, ac_set, uncertain
from tests.support.web import CASE, board_of, eventually, grid_path, running, served, simulated, station, view

AT_ONCE = {"every_seconds": 1e-9}


def screened(board, **config):
    screener = Screener(board, Config(screen=AT_ONCE, **config))
    screener.screen_what_is_due()
    return screener


def series(board, screener, name):
    families = text_string_to_metric_families(screen_exposition(board, screener).decode())
    samples = (sample for family in families for sample in family.samples if sample.name == f"lsdf_{name}")
    return {tuple(value for _, value in sorted(sample.labels.items())): sample.value for sample in samples}


def test_the_screen_follows_the_set_and_never_outlives_its_topology():
    board = board_of(station())
    with served(board, Config(screen=AT_ONCE)) as http:

        def kept():
            return http.get(grid_path("station", "screen?limit=2")).json()

        eventually(lambda: kept().get("version") == 1)
        assert kept()["outages"] == [each._asdict() for each in station().factors.screen().outages[:2]]
        board.post(station(version=2))
        eventually(lambda: kept().get("version") == 2)
        board.post(replace(station(version=3, topology="another"), lag=5000))
        assert kept()["code"] == "no_screen"
        assert "lsdf_outage_loading_ratio{" not in http.get("/metrics").text
        board.post(station(version=3, topology="another"))
        eventually(lambda: "lsdf_outage_loading_ratio{" in http.get("/metrics").text)


def test_a_configured_list_is_screened_and_a_wrong_one_spoils_only_its_own_grid():
    board = board_of(station("a"), station("b"))
    screener = screened(board, grids={"a": {"outages": ["XY"]}, "b": {"outages": ["AB", ["JD", "CD"]]}})
    assert "no branch 'XY'" in screener.latest(board.grid("a")).problem
    assert {each.outage for each in screener.latest(board.grid("b")).screen.outages} == {"AB", "JD + CD"}


def test_a_grid_is_not_screened_more_often_than_configured_or_at_all_when_that_is_off():
    board = board_of(station())
    screener = Screener(board, Config(screen={"every_seconds": 3600}))
    screener.screen_what_is_due()
    board.post(station(version=2))
    screener.screen_what_is_due()
    assert screener.latest(board.grid("station")).version == 1
    with served(board, Config(screen={"enabled": False})) as http:
        assert "screen.enabled" in http.get(grid_path("station", "screen")).json()["detail"]


def test_the_metrics_are_the_ten_worst_and_count_guesses_without_ranking_them():
    factors = ac_set("case118")
    board = board_of(view(factors=factors), station(_uncertainty=uncertain(STATION, 1.0)))
    screener, screen = screened(board), factors.screen()
    worst = {(each.branch, "north", each.outage): each.loading for each in screen.outages[:10]}
    ranked = series(board, screener, "outage_loading_ratio")
    assert {key: value for key, value in ranked.items() if key[1] == "north"} == pytest.approx(worst)
    counts = series(board, screener, "screened_outages")
    assert sum(count for (grid, _), count in counts.items() if grid == "north") == 186
    assert 0 < counts["station", "unsupported"] == 9 - (len(ranked) - 10)
    loaded = series(board, screener, "branch_loading_ratio")
    assert (len(loaded), max(loaded.values()) < 1) == (20, True)
    assert set(series(board, screener, "overloaded_branches").values()) == {0}


@pytest.fixture
def stuck(monkeypatch):
    """A screen that has begun and does not go on until the test ends."""
    begun, released = threading.Event(), threading.Event()

    def wait(_):
        begun.set()
        released.wait(60)
        yield

    monkeypatch.setattr(Screening, "__iter__", wait)
    yield begun, released
    released.set()


def test_a_screen_under_way_keeps_no_superseded_factors_in_memory(stuck):
    board, (begun, released) = board_of(station()), stuck
    old = weakref.ref(board.grid("station").factors)
    with Screener(board, Config()).running():
        assert begun.wait(60)
        board.post(station(version=2))
        gc.collect()
        kept = old()
        released.set()
    assert kept is None


def test_learning_and_the_probes_go_on_while_a_screen_is_stuck(stuck, tmp_path):
    config = Config(state_dir=tmp_path, grids={"north": {"network": CASE}})
    log, (begun, released) = MemoryLog(), stuck
    with running(config, lambda: log) as service, served(service.board, config) as http:
        service.board.post(station())
        assert begun.wait(60)
        send_snapshots(log, config.kafka, "north", [simulated().measured[:120]])
        eventually(
            lambda: (grid := service.board.grid("north")) and grid.factors and grid.status.learned == 120
        )
        assert http.get("/readyz").status_code == http.get("/metrics").status_code == 200
        released.set()
