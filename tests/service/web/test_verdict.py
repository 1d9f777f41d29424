import time
from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream.service.board import GridView, Health
from lsdf_stream.service.web.verdict import judge
from tests.support.web import view, with_factors, with_status

CONNECTED = Health(broker_reachable=True, joined=True)


def with_recent(grid, **errors):
    return with_status(grid, recent=grid.status.recent._replace(**errors))


def with_unknown_reactances(grid):
    learned = grid.factors.parameters
    unknown = replace(learned, x_error=np.ones(len(learned.branches)))
    return with_factors(grid, quality="provisional", parameters=unknown)


def spaced(grid, seconds):
    start = grid.scores[0].timestamp
    scores = (
        s._replace(timestamp=start + np.timedelta64(k * seconds, "s")) for k, s in enumerate(grid.scores)
    )
    return replace(grid, scores=tuple(scores))


@pytest.mark.parametrize(
    ("alter", "state", "reason"),
    [
        (lambda g: g, "trusted", "snapshots of this topology"),
        (lambda g: GridView("new"), "warming_up", "Too few snapshots"),
        (lambda g: with_factors(g, quality="insufficient"), "warming_up", "Too few snapshots"),
        (lambda g: with_factors(g, quality="provisional"), "caution", "provisional"),
        (with_unknown_reactances, "caution", "yet to show most reactances"),
        (lambda g: with_status(g, held=2), "caution", "held back"),
        (lambda g: with_status(g, warnings=("loads look positive",)), "caution", "Loads look positive"),
        (lambda g: replace(g, lag=5000), "caution", "5,000 messages behind"),
        (lambda g: replace(g, factors=None, invalidated="L1 opened"), "untrusted", "withdrawn. L1 opened"),
        (lambda g: replace(g, factors=None, failure="no memory"), "untrusted", "stopped: no memory"),
        (lambda g: with_recent(g, mean=50.0), "untrusted", "exceeds the set's 99% bound"),
    ],
)
def test_the_first_reason_explains_the_state(alter, state, reason):
    verdict = judge(alter(view()), CONNECTED, time.time())
    assert verdict.state == state
    assert reason in verdict.reasons[0]


@pytest.mark.parametrize(
    ("ours", "hot_start", "ptdf", "better"),
    [
        (0.5, 0.2, 3.0, "Hot-start DC"),
        (0.5, 0.2, 0.3, "Hot-start DC"),
        (0.5, np.nan, 0.2, "The DC PTDF"),
        (0.5, 0.45, 3.0, None),
        (0.003, 0.0002, 0.0002, None),
    ],
)
def test_trailing_a_baseline_is_a_doubt_unless_by_a_trifle(ours, hot_start, ptdf, better):
    loose = with_factors(view(), bounds=np.full(len(view().factors.rows), 5.0))
    grid = with_recent(loose, mean=ours, hot_start_mean=hot_start, ptdf_mean=ptdf)
    verdict = judge(grid, CONNECTED, time.time())
    assert verdict.state == ("caution" if better else "trusted")
    named = [reason.partition(" has lately")[0] for reason in verdict.reasons if "done better" in reason]
    assert named == ([better] if better else [])


@pytest.mark.parametrize(
    ("spacing", "silence", "state"),
    [(4, 500, "trusted"), (4, 700, "untrusted"), (3600, 7000, "trusted"), (3600, 11_000, "untrusted")],
)
def test_silence_is_judged_by_the_feeds_own_pace(spacing, silence, state):
    assert judge(spaced(view(), spacing), CONNECTED, time.time() + silence).state == state


def test_trouble_of_the_instance_reaches_every_grid():
    assert judge(view(), replace(CONNECTED, broker_reachable=False), time.time()).state == "caution"
    assert judge(view(), replace(CONNECTED, stopped=True), time.time()).state == "untrusted"


@pytest.mark.parametrize(
    ("part", "state"),
    [(part, "caution") for part in ("broker", "group", "feed", "publishing")]
    + [("checkpoint", "trusted"), ("input", "trusted")],
)
def test_a_stall_is_a_doubt_for_the_grids_that_it_touches(part, state):
    verdict = judge(view(), replace(CONNECTED, problems={part: "the cause"}), time.time())
    assert (verdict.state, "the cause" in verdict.reasons[0]) == (state, state == "caution")
