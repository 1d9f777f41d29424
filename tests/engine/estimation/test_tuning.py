"""What is measured and refitted every few snapshots."""

import numpy as np
import pytest

from lsdf_stream.study.meters import Meters
from lsdf_stream.study.operation.network_file import with_errors
from tests.support.learning import Run, replayed
from tests.support.stages import GRID, Stage, carrying, stream

LINES = len(GRID.lines)


def state_of(run):
    return run.learner._grid.state


def test_the_first_snapshots_already_mend_the_files_reactances():
    file = with_errors(GRID.network, 0.2)
    learned = replayed(stream((16,), spread=0.3), file).factors.parameters.x_pu
    ours, theirs = (np.log(each / GRID.network.reactances)[:6].std() for each in (learned, file.reactances))
    assert ours < 0.5 * theirs


def test_a_grossly_wrong_reactance_gives_a_warning():
    run = replayed(stream((150,), spread=0.3), GRID.network.with_reactances({"L1": 3.0}))
    assert run.events("warning")[-1].details["branches"] == ["L1"]


def test_the_residuals_of_earlier_topologies_are_those_of_the_newest_impedances():
    data = stream((30, "L1"), (80,), spread=0.3, noise=0.5)
    run = Run(with_errors(GRID.network, 0.3)).feed(data[:33])
    before = state_of(run).history.recent()[1].std(axis=0).mean()
    assert state_of(run.feed(data[33:])).history.recent()[1].std(axis=0).mean() < before


@pytest.mark.parametrize(
    ("lines", "mw", "named"),
    [(["L8"], 3.0, [["L8"]]), (["L0", "L4", "L9"], 2.6, [])],
    ids=["tap", "voltages"],
)
def test_a_step_below_the_alarms_that_fills_a_stretch_is_named_if_it_is_across_one_branch(lines, mw, named):
    data, stage = stream((260,), noise=1.0), Stage()
    run, step = (
        Run(GRID.network).feed(data[:150], behind=True),
        stage.read(circulating=dict.fromkeys(lines, mw)),
    )
    data.flows[state_of(run).current.next_tuning :] += (step - stage.centre)[GRID.size :]
    run.feed(data[150:], behind=True)
    assert [each.details["branches"] for each in run.events("drift")] == named


def test_a_young_topology_has_no_dense_sums():
    assert state_of(replayed(stream((100,)), GRID.network)).current.accumulator.total is None


def test_a_flow_that_an_outage_has_multiplied_brings_its_meters_errors_along():
    truth = stream((200,), (20, "L0", "L10", "L11", "L7"), usual=carrying(5, 8, 0, 4), spread=0.01)
    run = Run(GRID.network).feed(Meters(0.01).read(truth, np.random.default_rng(0)), behind=True)
    assert (len(run.switchings), run.status.repaired_values, run.events("drift")) == (1, 0, [])


def test_the_noise_of_open_branches_is_pooled_and_leaves_out_what_both_ends_read_alike():
    data = stream((30,), (60, "L8", "L9"), noise=0.2)
    data.flows[30:, [9, 9 + LINES]] *= 0.01
    data.flows[30:, [8, 8 + LINES]] += [0.5, -0.5]
    idle = state_of(replayed(data, GRID.network)).current.idle_noise[GRID.size :]
    np.testing.assert_allclose(idle[[8, 9]], [0.2, 0.2 / np.sqrt(2)], rtol=0.4)


def test_without_a_network_a_new_topology_starts_from_a_fit_to_all_snapshots_before():
    """One injection moves for the first time after the last routine fit."""
    last = slice(125, None)
    swings = np.outer(
        np.random.default_rng(1).normal(0, 10, 143)[last], np.eye(GRID.size)[7] - np.eye(GRID.size)[0]
    )
    data = stream((140,), (3, "L9"))
    data.injections[last] += swings
    for rows, out in ((slice(140), []), (slice(140, None), ["L9"])):
        data.flows[rows] = GRID.snapshots(data.injections[rows], out).flows
    factors, true = Run().feed(data).factors.select(data.rows[:LINES]).factors, GRID.ptdf(["L9"])
    np.testing.assert_allclose(factors[:, 7] - factors[:, 0], true[:, 7] - true[:, 0], atol=0.01)
