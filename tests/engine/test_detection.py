"""Switchings that nobody announces, found from the measurements."""

from functools import cache

import numpy as np
import pytest

from tests.support.baselines import lstsq_error
from tests.support.dc_grids import DcGrid, from_ends
from tests.support.learning import Run, flow_error, ptdf_error, replayed
from tests.support.scenarios import accounted_for, assert_sums_are_those_of, simulated, unseen

GRID = DcGrid.meshed(6)
SWITCHINGS = {
    "a trip and its reclosure": (
        ["150:open:line_5", "170:close:line_5"],
        [(["line_5"], []), ([], ["line_5"])],
    ),
    "two at once": (["150:open:line_5,line_20"], [(["line_5", "line_20"], [])]),
    "a cascade": (
        ["150:open:line_5", "152:open:line_20", "156:open:line_8"],
        [(["line_5"], []), (["line_20"], []), (["line_8"], [])],
    ),
    "a bus split and its end": (["150:split:6", "185:merge:6"], [([], []), ([], [])]),
    "a radial outage": (["150:open:line_33"], [(["line_33"], [])]),
    "a split into islands": (["150:island:27,29,30"], [(["line_34", "line_35"], [])]),
    "a line that was out from the start": (["0:open:line_5", "150:close:line_5"], [([], ["line_5"])]),
}


@cache
def error_with_no_switching(network, noise, ends):
    grid = simulated("case30", 200, noise=noise, ends=ends)
    return flow_error(replayed(grid.measured, network).factors, grid.truth[-10:])


@pytest.mark.parametrize(("noise", "ends"), [(0.0, "from"), (0.01, "both")])
@pytest.mark.parametrize(("events", "wanted"), SWITCHINGS.values(), ids=SWITCHINGS)
def test_a_switching_gives_one_event_at_its_time_and_loses_no_snapshot(
    network_of, events, wanted, noise, ends
):
    grid = simulated("case30", 200, *events, noise=noise, ends=ends)
    run = replayed(grid.measured, network_of(grid))
    assert run.switchings == wanted
    moments = [at for event in events if (at := int(event.partition(":")[0]))]
    assert [each.timestamp for each in run.events("topology_change")] == list(grid.truth.timestamps[moments])
    assert (run.status.learned, run.status.suspect_meters) == (200, {})
    assert flow_error(run.factors, grid.truth[-10:]) < 3 * error_with_no_switching(
        network_of(grid), noise, ends
    )


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_trip_after_trip_is_named_within_three_snapshots(network_of, noise):
    lines = [f"line_{number}" for number in (3, 30, 61, 62, 89, 102, 166)] + ["trafo_1"]
    starts = range(400, 400 + 20 * len(lines), 20)
    events = [
        f"{start + delay}:{kind}:{line}"
        for line, start in zip(lines, starts, strict=True)
        for delay, kind in ((0, "open"), (6, "close"))
    ]
    grid = simulated("case118", starts.stop, *events, noise=noise)
    run = Run(network_of(grid)).feed(grid.measured[:400], behind=True)
    for line, start in zip(lines, starts, strict=True):
        assert run.feed(grid.measured[start : start + 3]).switchings[-1] == ([line], [])
        assert run.feed(grid.measured[start + 3 : start + 20]).switchings[-1] == ([], [line])
    assert len(run.switchings) == 2 * len(lines)


def test_one_of_two_parallel_lines_is_told_from_its_twin(network_of):
    grid = DcGrid(6, (*GRID.lines, GRID.lines[0]))
    run = replayed(grid.stream((100,), (20, "L8"), (20, "L0")), network_of(grid))
    assert run.switchings == [(["L8"], []), (["L0"], ["L8"])]


def test_suspect_snapshots_are_held_back_and_then_credited_to_the_new_topology(network_of):
    data = GRID.stream((100,), (30, "L0"))
    run = Run(network_of(GRID)).feed(data[:102])
    assert (run.status.held, run.status.learned, run.switchings) == (2, 100, [])
    assert_sums_are_those_of(run.learner, data[:100])
    outcome = run.learner.learn(data[102:])
    assert outcome.invalidated
    assert (run.status.held, run.status.open_branches) == (0, ("L0",))
    assert_sums_are_those_of(run.learner, data[100:])


@pytest.mark.parametrize("blink", [1, 2])
def test_an_outage_too_short_to_believe_stays_out_of_the_sums(network_of, blink):
    data = GRID.stream((100,), (blink, "L0"), (20,))
    run = replayed(data, network_of(GRID))
    assert (run.switchings, run.status.rejected) == ([], {"transient": blink})
    assert_sums_are_those_of(run.learner, data[np.r_[:100, 100 + blink : len(data)]])


@pytest.mark.parametrize("ends", [lambda data: data, from_ends], ids=["both ends", "from ends"])
@pytest.mark.parametrize("before", [1, 4, 10, 15])
def test_a_trip_among_the_first_snapshots_is_named_and_mixes_no_sums(network_of, ends, before):
    data = ends(GRID.stream((before,), (60, "L0")))
    run = replayed(data, network_of(GRID))
    assert run.switchings == [(["L0"], [])]
    assert_sums_are_those_of(run.learner, data[before:])
    assert flow_error(run.factors, GRID.stream((20, "L0"), seed=1)) < 1e-3


def test_a_trip_in_the_last_two_snapshots_of_a_file_is_followed(network_of):
    run = replayed(GRID.stream((100,), (2, "L0")), network_of(GRID))
    assert (run.switchings, accounted_for(run.status), run.status.held) == ([(["L0"], [])], 102, 0)
    assert flow_error(run.factors, GRID.stream((20, "L0"), seed=1)) < 1e-3


def test_a_bus_split_is_located_the_network_stays_in_use_and_its_end_is_recognised():
    grid = simulated("case30", 360, "150:split:6", "300:merge:6")
    run = Run(grid.network).feed(grid.measured[:153])
    (event,) = run.events("topology_change")
    assert event.details["split"] == ["6"]
    moved = [
        grid.truth.rows.index(f"flow_{'from' if each.from_bus == '6' else 'to'}/{each.id}")
        for each in grid.network.branches
        if each.id in event.details["moved"]
    ]
    assert len(moved) > 1
    assert np.abs(grid.truth.flows[150:300, moved].sum(axis=1)).max() < 1e-6
    other = unseen("case30", "split:6")
    assert flow_error(run.factors, other) < 0.1 * ptdf_error(grid.network, other)
    assert flow_error(run.feed(grid.measured[153:300]).factors, other) < 2 * lstsq_error(
        grid.measured[150:300], other
    )
    assert (run.factors.network is not None, run.factors.warnings) == (True, ())
    end = run.feed(grid.measured[300:]).events("topology_change")[-1].details
    assert (end["merged"], end["known"], end["topology"]) == (["6"], True, "base")


def test_detection_can_be_turned_off():
    assert replayed(GRID.stream((100,), (20, "L0")), detect_topology=False).switchings == []
