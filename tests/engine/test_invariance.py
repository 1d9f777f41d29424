"""What is learned depends on the stream alone: not on blocks, solves, the order of ids or restarts."""

import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from lsdf_stream import Snapshots, read_network
from lsdf_stream.formats.tables.reader import read_snapshots
from tests.support.invariance import assert_learned_alike, disturbed, operated, restarted, unruly, zonal
from tests.support.learning import Run, flow_error, misses, replayed
from tests.support.scenarios import accounted_for, assert_same_sums, shuffled_ids, simulated, unseen

EVENTS = (
    "70:open:line_3",
    "95:close:line_3",
    "120:freeze:flow_from/line_1",
    "145:repair:flow_from/line_1",
    "165:commission:line_9",
    "195:split:4",
)
# In the opening, under suspicion, in a new topology's opening, with a bad meter, and at rest.
CUTS = [1, 4, 15, 16, 71, 72, 74, 86, 96, 122, 140, 165, 166, 196, 197, 200]


def eventful():
    return simulated("case14", 230, *EVENTS, noise=0.002, gross_errors=0.03, blanks=0.003)


@cache
def undisturbed(network):
    return replayed(eventful().measured, network)


def test_the_eventful_stream_is_followed_and_every_snapshot_accounted_for(network_of):
    run = undisturbed(network_of(eventful()))
    assert run.switchings == [(["line_3"], []), ([], ["line_3"]), ([], ["line_9"]), ([], [])]
    assert accounted_for(run.status) == 230


@pytest.mark.parametrize("block", [1, 37])
def test_the_cutting_into_blocks_changes_nothing(network_of, block):
    network = network_of(eventful())
    run, whole = Run(network).feed(eventful().measured, block).finish(), undisturbed(network)
    assert_learned_alike(run, whole)
    assert [each.message for each in run.events("solve")] == [each.message for each in whole.events("solve")]
    scores, whole_scores = ([score[1:] for score in each.said.scores] for each in (run, whole))
    np.testing.assert_allclose(scores, whole_scores, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(run.factors.factors, whole.factors.factors, atol=1e-6)


def test_a_backlog_is_learned_alike_with_fewer_solves(network_of):
    network = network_of(eventful())
    run, live = (Run(network, every_snapshots=10) for _ in range(2))
    run.feed(eventful().measured, 33, behind=True).finish()
    live.feed(eventful().measured, 33).finish()
    assert_learned_alike(run, live)
    assert len(run.events("solve")) < len(live.events("solve"))


def test_solving_and_looking_at_any_moment_changes_nothing_that_is_learned(network_of):
    network, data = network_of(eventful()), eventful().measured
    run = Run(network)
    for start in range(0, len(data), 3):
        run.feed(data[start : start + 3]).learner.solve("time")
        run.learner.sums()
        assert accounted_for(run.status) == min(start + 3, len(data))
    assert_learned_alike(run.finish(), undisturbed(network))


def test_the_order_of_ids_changes_nothing_even_from_block_to_block(network_of):
    network, data = network_of(eventful()), eventful().measured
    run = Run(network)
    for start in range(0, len(data), 50):
        run.feed(shuffled_ids(data[start : start + 50], seed=start))
    assert_learned_alike(run.finish(), undisturbed(network))
    np.testing.assert_allclose(
        misses(run.factors, data), misses(undisturbed(network).factors, data), atol=1e-6
    )


def test_the_learner_neither_changes_a_block_nor_keeps_it(network_of):
    network, data = network_of(eventful()), eventful().measured
    run = Run(network)
    for start in range(0, len(data), 9):
        given = data[start : start + 9]
        block = replace(given, injections=given.injections.copy(), flows=given.flows.copy())
        run.feed(block)
        np.testing.assert_equal([block.injections, block.flows], [given.injections, given.flows])
        block.injections[:] = block.flows[:] = 12345
    assert_learned_alike(run.finish(), undisturbed(network))


@pytest.mark.parametrize("cuts", [CUTS, range(1, 230, 5)], ids=["awkward moments", "every fifth"])
def test_restarts_end_with_the_sums_events_and_factors_of_an_undisturbed_run(network_of, cuts):
    network, data = network_of(eventful()), eventful().measured
    run, whole, held = Run(network), undisturbed(network), 0
    for piece in np.split(np.arange(len(data)), cuts):
        run.learner = restarted(run.learner, network)
        held += run.feed(data[piece]).status.held
    assert held
    assert_learned_alike(run.finish(), whole)
    assert (run.factors.version, run.status.solves) == (whole.factors.version, whole.status.solves)
    np.testing.assert_allclose(run.factors.factors, whole.factors.factors, atol=1e-6)
    np.testing.assert_allclose(run.factors.bounds, whole.factors.bounds, rtol=1e-3, atol=1e-4)


def test_a_restart_serves_the_last_factors_and_knows_the_timestamps_it_has_seen(network_of):
    network = network_of(eventful())
    before, after = undisturbed(network), Run(network)
    after.learner = restarted(before.learner, network)
    np.testing.assert_array_equal(after.factors.factors, before.factors.factors)
    assert after.feed(eventful().measured).status.rejected["duplicate"] == 230
    assert_same_sums(after.learner, before.learner)


def test_a_network_given_at_a_restart_anchors_the_old_sums():
    grid = simulated("case14", 200, noise=0.01)
    plain = replayed(grid.measured)
    learner = restarted(plain.learner, grid.network)
    learner.solve("resume")
    assert (learner.factors.method, learner.factors.snapshots) == ("anchored", 200)
    assert flow_error(learner.factors, unseen("case14")) < 0.7 * flow_error(plain.factors, unseen("case14"))


def test_an_id_without_values_is_the_same_as_an_absent_id():
    data = simulated("case14", 200, noise=0.01).measured
    blank = np.full((len(data), 1), np.nan)
    padded = Snapshots(
        data.timestamps,
        (*data.buses, "spare"),
        np.hstack([data.injections, blank]),
        (*data.rows, "flow_from/spare"),
        np.hstack([data.flows, blank]),
    )
    assert_learned_alike(replayed(padded), replayed(data))


def assert_undisturbed(data, network, seed, **settings):
    whole = replayed(data, network, **settings)
    assert_learned_alike(disturbed(data, network, seed, **settings), whole)
    return whole


@pytest.fixture(params=["anchored", "plain"])
def method(request):
    return request.param


@pytest.fixture(params=["network", "no network"])
def given(request):
    return lambda network: network if request.param == "network" else None


@pytest.mark.parametrize("feed", [operated, zonal, unruly])
def test_blocks_backlogs_solves_and_restarts_together_change_nothing(feed, method, given):
    seed = 1 + (method == "plain")
    data, network = feed(seed)
    assert assert_undisturbed(data, given(network), seed, method=method).status.resets >= 3


@pytest.mark.parametrize(
    ("seed", "settings"),
    [(12, {"detect_topology": False}), (22, {"forgetting": 0.99}), (28, {})],
    ids=str,
)
def test_rounding_does_not_grow_where_exact_injections_have_gaps(seed, settings):
    """With estimates among them, the injections add up to almost zero, and regressions are ill-posed."""
    assert_undisturbed(unruly(seed)[0], None, 1, method="anchored", **settings)


def test_which_topologies_fit_into_memory_does_not_depend_on_solves():
    runs = [assert_undisturbed(*unruly(17), 1, remembered_bytes=most) for most in (70_000, 1 << 20)]
    assert runs[0].status.remembered_topologies < runs[1].status.remembered_topologies


MEASURED = sorted(Path(os.environ["MEASURED_FLOWS"]).glob("*/")) if "MEASURED_FLOWS" in os.environ else []


@pytest.mark.skipif(not MEASURED, reason="MEASURED_FLOWS names no folder of sets, as for benchmarks.measured")
@pytest.mark.parametrize("folder", [each for each in MEASURED if each.is_dir()] or [None], ids=str)
def test_nothing_changes_on_measured_flows(folder, method, given):
    data = Snapshots.join(list(read_snapshots(folder / "snapshots.csv.gz")))
    assert_undisturbed(data, given(read_network(folder / "branches.csv")), 1, method=method)
