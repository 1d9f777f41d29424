"""When the learner solves, how it scores itself, and how it marks what it publishes."""

from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream import InputError
from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.settings import Settings
from lsdf_stream.study.meters import Meters
from tests.support.dc_grids import DcGrid, only_rows
from tests.support.learning import Run, flow_error, misses, ptdf_error, replayed
from tests.support.scenarios import assert_sums_are_those_of, simulated, unseen

GRID = DcGrid.meshed(6)


def test_a_learner_that_has_seen_nothing_has_nothing_to_say(network_of):
    run = Run(network_of(GRID))
    run.learner.learn(GRID.stream((1,))[:0])
    assert not run.learner.solve("time").published
    assert (run.finish().factors, run.said.events, run.status.learned) == (None, [], 0)


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match="'plain' or 'anchored', not 'ridge'"):
        Learner("grid", Settings(method="ridge"))


def test_it_solves_by_count_on_request_and_at_the_end_with_rising_versions():
    run = Run(every_snapshots=40).feed(GRID.stream((130,)))
    assert run.status.unsolved == 10
    assert run.learner.solve("time").published
    run.finish()
    solves = [(each.details["reason"], each.details["snapshots"]) for each in run.events("solve")]
    assert solves == [("count", 40), ("count", 80), ("count", 120), ("end", 130)]
    assert (run.factors.version, run.status.solves) == (5, {"count": 3, "time": 1, "end": 1})
    assert run.factors.timestamp == "2026-03-01T10:45:00Z"


def test_versions_go_on_above_a_predecessors():
    run = Run()
    run.learner.advance_version(41)
    run.learner.advance_version(7)
    assert run.feed(GRID.stream((20,))).finish().factors.version == 42


def test_each_snapshot_is_scored_by_the_factors_published_before_it(network_of):
    grid = simulated("case14", 200, noise=0.01)
    run, data = Run(network_of(grid), every_snapshots=1).feed(grid.measured[:59]), grid.measured[59:60]
    missed = misses(run.factors, data)
    outcome = run.learner.learn(data)
    assert outcome.published
    (score,) = outcome.scores
    wanted = [np.abs(missed).mean(), np.sqrt(np.mean(missed**2)), np.abs(missed).max(), abs(missed.sum())]
    assert [score.mean, score.rms, score.max, score.loss] == pytest.approx(wanted, rel=1e-3)
    baseline = ptdf_error(grid.network, data) if network_of(grid) else np.nan
    assert score.ptdf_mean == pytest.approx(baseline, rel=1e-3, nan_ok=True)


def test_the_worst_branches_are_those_with_the_largest_errors():
    data = GRID.stream((300,))
    for row, deviation in (("flow_from/L4", 0.3), ("flow_from/L2", 0.1)):
        data.flows[:, data.rows.index(row)] += np.random.default_rng(0).normal(0, deviation, 300)
    assert [branch for branch, _ in replayed(data).status.worst_branches[:2]] == ["L4", "L2"]


@pytest.mark.parametrize("count", [1, 2, 5, 16, 17, 40])
def test_plain_factors_are_marked_insufficient_while_they_only_interpolate(count):
    factors = replayed(simulated("case57", 600).measured[:count]).factors
    assert (factors.quality, factors.snapshots) == ("insufficient", count)


def test_anchored_factors_beat_the_ptdf_from_the_first_snapshot_and_are_confirmed_later():
    grid, other = simulated("case57", 600), unseen("case57")
    run = Run(grid.network)
    for count in range(1, 21):
        run.feed(grid.measured[count - 1 : count])
        assert run.factors.quality == "provisional"
        assert flow_error(run.factors, other) < 0.5 * ptdf_error(grid.network, other)
    assert run.feed(grid.measured[20:100]).factors.quality == "confirmed"


def test_bounds_are_infinite_until_enough_errors_have_been_scored():
    assert np.isinf(replayed(GRID.stream((5,)), GRID.network).factors.bounds).all()
    assert np.isfinite(replayed(GRID.stream((100,)), GRID.network).factors.bounds).all()


def test_a_set_that_scores_worse_does_not_replace_the_published_one():
    """With so short a memory, a spell of poor readings spoils the sums."""
    grid, rng = DcGrid.meshed(12), np.random.default_rng(0)
    data = grid.stream((300,))
    run = Run(
        forgetting=0.98, screening=False, detect_topology=False, drift_ratio=np.inf, every_snapshots=999
    )
    run.feed(data[:200]).learner.solve("time")
    good = run.factors
    run.feed(Meters(0.1).read(data[200:220], rng)).feed(data[220:])
    outcome = run.learner.solve("time")
    assert not outcome.published
    assert outcome.events[-1].details["accepted"] is False
    assert run.factors.version == good.version
    assert flow_error(run.factors, grid.stream((20,), seed=1)) < 1e-6


def test_forgetting_weighs_the_past_less():
    data = GRID.stream((300,))
    weights = np.sqrt(0.99 ** np.arange(299, -1, -1))[:, None]
    faded = replace(data, injections=weights * data.injections, flows=weights * data.flows)
    assert_sums_are_those_of(replayed(data, forgetting=0.99).learner, faded)


def test_a_reset_withdraws_the_factors_and_forgets_the_sums_but_not_the_counts():
    data = GRID.stream((120,), (1, "L0"))
    run = Run().feed(data)
    outcome = run.learner.reset()
    assert outcome.invalidated
    assert (run.factors, [each.reason for each in outcome.rejections]) == (None, ["reset"])
    run.feed(data[:50]).finish()
    assert_sums_are_those_of(run.learner, data[:50])
    assert (run.status.learned, run.factors.version) == (170, 2)


def test_monitored_branches_alone_get_rows(network_of):
    data = GRID.stream((100,))
    run = replayed(data, network_of(GRID), monitored_branches=("L1", "L4"))
    assert set(run.factors.rows) == {"flow_from/L1", "flow_to/L1", "flow_from/L4", "flow_to/L4"}
    assert flow_error(run.factors, GRID.stream((20,), seed=1)) < 1e-6
    assert run.factors.warnings == ()


@pytest.mark.parametrize("rows", [("flow_to/L2",), ("flow_from/L0", "flow_to/L3", "flow_from/L3")], ids=str)
def test_a_feed_of_some_rows_gets_factors_for_those(network_of, rows):
    run = replayed(only_rows(GRID.stream((100,)), rows.__contains__), network_of(GRID))
    assert set(run.factors.rows) == set(rows)
    assert flow_error(run.factors, GRID.stream((20,), seed=1)) < 1e-6
