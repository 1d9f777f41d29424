"""A grid's first snapshots, which can only be judged against each other."""

import pytest

from tests.support.learning import Run, replayed
from tests.support.scenarios import assert_sums_are_those_of, with_reading
from tests.support.stages import GRID, flagged, stream

METER = "flow_from/L0"


def faults(run):
    return [(each.details["meter"], each.details["fault"]) for each in run.events("suspect_meter")]


@pytest.mark.parametrize("before", [14, 15])
def test_a_switching_at_the_end_of_the_first_snapshots_waits_for_its_third(before):
    assert replayed(stream((before,), (2, "L8"), (10,)), GRID.network).switchings == []
    assert replayed(stream((before,), (10, "L8")), GRID.network).switchings == [(["L8"], [])]


def test_a_switching_in_the_last_two_of_a_few_snapshots_is_followed():
    assert replayed(stream((6,), (2, "L8")), GRID.network).switchings == [(["L8"], [])]


def test_a_switching_among_the_first_snapshots_withdraws_the_factors():
    data = stream((5,), (3, "L8"))
    assert Run(GRID.network).feed(data[:7]).learner.learn(data[7:]).invalidated


def test_an_early_switching_that_only_its_flag_tells_from_noise_mixes_no_sums():
    data = flagged(stream((5,), (20, "L8"), noise=0.2), "L8", range(5, 25))
    run = replayed(data, GRID.network)
    assert (run.switchings, run.status.learned, run.status.warnings) == ([(["L8"], [])], 25, ())
    assert_sums_are_those_of(run.learner, data[5:])


def test_a_branch_that_is_flagged_open_from_the_start_and_carries_power_is_closed():
    data = flagged(stream((30,)), "L8", range(30))
    run = replayed(data)
    assert (run.status.open_branches, run.switchings) == ((), [])


def test_three_snapshots_convict_no_meter():
    data = stream((3,))
    run = replayed(with_reading(data, METER, slice(None), -data.flows[:, 0]), GRID.network)
    assert "reversed" not in run.status.suspect_meters.values()


def test_a_meter_that_is_frozen_from_the_start_is_named_once_and_not_learned():
    data = stream((20,), spread=0.3)
    run = replayed(with_reading(data, METER, slice(None), data.flows[0, 0]), GRID.network)
    assert faults(run) == [(METER, "frozen")]
    assert_sums_are_those_of(run.learner, data, within=1e-4)


def test_a_meter_that_freezes_early_does_not_recover_in_its_own_past():
    data = stream((20,), spread=0.3)
    run = replayed(with_reading(data, METER, slice(5, None), data.flows[5, 0]), GRID.network)
    assert (faults(run), run.events("meter_recovered")) == ([(METER, "frozen")], [])


def test_a_meter_that_is_reversed_from_the_start_leaves_no_doubt_about_the_network():
    data = stream((20,))
    run = replayed(with_reading(data, "injection/B9", slice(None), -data.injections[:, 9]), GRID.network)
    assert (faults(run), run.status.warnings) == ([("injection/B9", "reversed")], ())
    assert_sums_are_those_of(run.learner, data)
