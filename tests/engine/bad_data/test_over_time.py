"""What only a run of snapshots shows of a meter."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.learning import Run, replayed
from tests.support.scenarios import assert_sums_are_those_of, with_reading
from tests.support.stages import GRID, carrying, ends, stream

METER = "flow_from/L0"


def faults(run):
    return [each.details["fault"] for each in run.events("suspect_meter")]


def test_wrong_signs_with_sound_snapshots_between_them_are_no_reversed_meter():
    data, wrong = stream((50,)), [30, 32, 34, 36]
    assert faults(replayed(with_reading(data, METER, wrong, -data.flows[wrong, 0]), GRID.network)) == [
        "gross_error"
    ]


def test_a_lasting_offset_becomes_the_meters_new_calibration():
    data = stream((120,), noise=0.1)
    data.flows[40:, 0] += 30
    assert replayed(data, GRID.network).status.repaired_values < 12


def test_a_meter_that_grows_noisy_is_soon_left_alone():
    data = stream((300,), noise=0.1)
    data.flows[40:, 0] += np.random.default_rng(2).choice([-3, 0, 3], 260, p=[0.3, 0.4, 0.3])
    run = Run(GRID.network).feed(data[:200], behind=True)
    early = run.status.repaired_values
    assert run.feed(data[200:], behind=True).status.repaired_values == early > 0


def test_a_freeze_that_no_single_snapshot_shows_is_named():
    data = stream((200,), spread=0.3, noise=0.1)
    data.flows[:80, 0] += np.random.default_rng(2).normal(0, 10, 80)
    run = replayed(with_reading(data, METER, slice(80, None), data.flows[:80, 0].mean()), GRID.network)
    assert run.status.suspect_meters == {METER: "frozen"}


def test_a_meter_that_was_taken_for_dead_is_cleared_once_its_value_is_right():
    idle = stream((120,), usual=carrying(0, 9, 2, 6), spread=1e-4)
    data = stream((120,), spread=1e-4)
    data.injections[40:], data.flows[40:] = idle.injections[40:], idle.flows[40:]
    run = replayed(with_reading(data, "flow_from/L9", slice(30, None), 0.0), GRID.network)
    assert ("dead" in faults(run), run.status.suspect_meters) == (True, {})


def test_an_open_branch_needs_no_readings():
    data = gaps = stream((30,), (60, "L8"))
    for meter in ends("L8"):
        gaps = with_reading(gaps, meter, slice(40, None), np.nan)
    run = replayed(gaps, GRID.network)
    assert (faults(run), run.status.repaired_values) == ([], 0)
    assert_sums_are_those_of(run.learner, data[30:])


def test_a_control_that_is_sent_only_when_it_changes_keeps_its_value():
    values = np.full((60, 1), np.nan)
    values[[0, 30]] = [[1.0], [2.0]]
    run = replayed(replace(stream((60,)), controls=("dial",), control_values=values))
    assert run.learner.sums()[2][-1, -1] == pytest.approx(30 * 1 + 30 * 4)


def test_a_flow_that_an_outage_has_multiplied_may_have_its_gain_error():
    data = stream((60,), (20, "L0", "L10", "L11", "L7"), spread=0.01, noise=0.3)
    data.flows[:, 8] *= 1.015
    run = replayed(data, GRID.network)
    assert (faults(run), run.status.repaired_values) == ([], 0)


def test_a_closure_that_starts_with_a_small_flow_is_not_taken_for_noise():
    data = stream((30,), (170, "L9"), noise=0.05)
    rising = np.clip(np.arange(200) - 60, 0, None) * 0.012
    data.flows[:, [9, 9 + len(GRID.lines)]] += np.outer(rising, [1, -1])
    assert replayed(data, GRID.network).switchings[-1] == ([], ["L9"])


def test_a_frozen_meter_recovers_with_its_first_new_reading():
    data = stream((60,), spread=0.3)
    run = replayed(with_reading(data, METER, slice(30, 45), 7.0), GRID.network)
    assert [each.timestamp for each in run.events("meter_recovered")] == [data.timestamps[45]]
