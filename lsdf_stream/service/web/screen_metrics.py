"""The worst loadings as Prometheus metrics. A grid has the same few series however large it is."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from lsdf_stream.model.answers import Screen
from lsdf_stream.service.board import Board
from lsdf_stream.service.web.metrics import NAMED_SERIES, Reading
from lsdf_stream.service.web.screener import Screened, Screener
from lsdf_stream.service.web.verdict import seconds_since

Result = Literal["secure", "overloading", "splitting", "unsupported"]

# Name (after `lsdf_`), type and help.
SCREEN_FAMILIES = {
    "branch_loading_ratio": ("gauge", "Flow over rating of the ten most loaded branches."),
    "overloaded_branches": ("gauge", "Branches above their rating."),
    "outage_loading_ratio": ("gauge", "The worst loading after each of the ten worst outages."),
    "screened_outages": ("gauge", "Outages in the last screen, by result."),
    "screen_age_seconds": ("gauge", "Time since the last screen of outages began."),
    "screen_duration_seconds": ("gauge", "Time that the last screen of outages took, with its rests."),
}


def screen_exposition(board: Board, screener: Screener) -> bytes:
    registry = CollectorRegistry()
    registry.register(_ScreenCollector(board, screener))
    return generate_latest(registry)


def count_results(screen: Screen) -> dict[str, int]:
    """A secure outage causes no overload and worsens none."""
    results = Counter(
        "unsupported" if each.basis == "unsupported" else "overloading" if each.overloads else "secure"
        for each in screen.outages
    )
    return {result: results[result] for result in get_args(Result)} | {"splitting": len(screen.splitting)}


class _ScreenCollector(Collector):
    def __init__(self, board: Board, screener: Screener) -> None:
        self._board, self._screener = board, screener

    def collect(self) -> Iterable[Metric]:
        families = {
            name: Metric(f"lsdf_{name}", text, kind) for name, (kind, text) in SCREEN_FAMILIES.items()
        }
        for grid, view in self._board.grids().items():
            screened = self._screener.latest(view)
            for name, value, labels in _readings(screened) if screened else ():
                if value is not None:
                    families[name].add_sample(f"lsdf_{name}", {"grid": grid, **labels}, value)
        return families.values()


def _readings(screened: Screened) -> Iterator[Reading]:
    branches = screened.loadings.branches if screened.loadings else ()
    if rated := {each.branch: each.loading for each in branches if each.loading is not None}:
        yield "overloaded_branches", sum(loading > 1 for loading in rated.values()), {}
        for branch in list(rated)[:NAMED_SERIES]:
            yield "branch_loading_ratio", rated[branch], {"branch": branch}
    if screened.screen is None:
        return
    yield "screen_age_seconds", seconds_since(screened.began_at, time.time()), {}
    yield "screen_duration_seconds", screened.seconds, {}
    for result, count in count_results(screened.screen).items():
        yield "screened_outages", count, {"result": result}
    # A metric cannot carry a basis, so a guess is counted but not ranked.
    supported = {each.outage: each for each in screened.screen.outages if each.basis != "unsupported"}
    for each in list(supported.values())[:NAMED_SERIES]:
        yield "outage_loading_ratio", each.loading, {"outage": each.outage, "branch": each.branch}
