"""From one topology to the next, on a grid whose true factors are known."""

from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream import Snapshots
from lsdf_stream.model.network import Switch
from tests.support.dc_grids import DcGrid, from_ends, only_rows
from tests.support.learning import Run, replayed, with_noise_floor
from tests.support.scenarios import assert_sums_are_those_of, simulated, with_reading
from tests.support.stages import GRID, USUAL, Stage, carrying, ends, flagged, loads, moved, split, stream


def changes(run, key):
    return [event.details[key] for event in run.events("topology_change")]


def labelled(data, *spells):
    return replace(data, topologies=tuple(label for count, label in spells for _ in range(count)))


def with_loop_flows(count, during):
    """Large angles in several places, which no switching explains."""
    data, stage = stream((count,)), Stage()
    data.flows[during] += (stage.read(circulating={"L4": 150, "L0": 150, "L7": 150}) - stage.centre)[
        GRID.size :
    ]
    return data


def test_of_two_noisy_lines_in_series_one_is_named_as_open_and_the_other_beside_it():
    data = stream((40,), (10, "L7"), noise=0.1)
    for meter, noise in zip(ends("L7"), np.random.default_rng(0).normal(0, 0.3, (2, 10)), strict=True):
        data = with_reading(data, meter, slice(40, None), noise)
    run = replayed(data, GRID.network)
    assert (run.switchings, changes(run, "in_series")) == ([(["L7"], [])], [["L6"]])


def test_an_outage_that_was_too_weak_to_see_is_named_once_the_flows_call_for_the_line():
    idle = carrying(0, 9, 2, 6)
    shares = np.clip(np.arange(160) / 80 - 0.5, 0, 1)[:, None]
    injections = loads(160, idle, 0.002) + shares * (carrying(40, 9, 2, 6) - idle)
    data = Snapshots.join([GRID.snapshots(injections[:30]), GRID.snapshots(injections[30:], ["L9"], 30)])
    run = Run(GRID.network).feed(with_noise_floor(data, 0.3, np.random.default_rng(0))[:40])
    assert run.switchings == []
    run.feed(with_noise_floor(data, 0.3, np.random.default_rng(0))[40:])
    assert (run.switchings, run.status.suspect_meters) == ([(["L9"], [])], {})


def test_a_weak_outage_that_raises_no_alarm_is_named():
    data = stream((40,), (10, "L9"), usual=carrying(0.4, 9, 2, 6), spread=0.001)
    assert replayed(data, GRID.network).switchings == [(["L9"], [])]


def test_a_snapshot_that_hints_at_an_outage_and_fits_is_learned_when_the_next_does_not():
    weak = stream((40,), (1, "L9"), usual=carrying(0.4, 9, 2, 6), spread=1e-3, noise=0.2)
    data = Snapshots.join([weak, stream((51,), usual=carrying(5, 9, 2, 6), spread=1e-3, noise=0.2)[41:]])
    for meter in ends("L9"):
        data = with_reading(data, meter, 40, 0.0)
    run = replayed(data, GRID.network)
    assert (run.switchings, run.status.learned) == ([], 51)


def test_the_end_of_a_change_that_nothing_names_is_a_return(network_of):
    data = with_loop_flows(100, slice(60, 80))
    run = replayed(data, network_of(GRID))
    assert (changes(run, "known"), run.status.topology) == ([False, True], "base")
    assert changes(run, "split")[1] == []
    assert_sums_are_those_of(run.learner, data[np.r_[:60, 80:100]])


def test_after_a_change_that_nothing_names_sets_are_provisional_and_warn_until_the_data_has_taken_over():
    data = with_loop_flows(160, slice(40, None))
    run = Run(GRID.network, every_snapshots=5).feed(data[:55])
    assert run.factors.quality == "provisional"
    assert any("does not show" in warning for warning in run.status.warnings)
    assert not any("does not show" in warning for warning in run.feed(data[55:]).status.warnings)


def test_a_feed_that_goes_on_fitting_nothing_is_taken_as_it_is_in_the_end():
    data = stream((100,))
    data.flows[40:] *= np.random.default_rng(0).uniform(1.5, 3, data.flows.shape[1])
    run = replayed(data)
    assert (len(run.switchings), run.status.rejected) == (1, {"implausible": 15})
    assert run.status.snapshots_in_topology == 45


def test_a_feeds_first_label_names_the_present_topology():
    data = labelled(stream((60,)), (40, None), (20, "summer"))
    run = replayed(data)
    assert (run.switchings, run.status.topology, run.status.snapshots_in_topology) == ([], "summer", 60)


def test_a_late_snapshot_goes_to_the_topology_with_its_label():
    data = labelled(stream((70,)), (40, "summer"), (30, "winter"))
    run = replayed(data[np.r_[:30, 31:70, 30]], GRID.network)
    assert (run.status.learned, run.status.snapshots_in_topology) == (70, 30)
    unknown = labelled(data[30:31], (1, "spring"))
    assert Run(GRID.network).feed(data[np.r_[:30, 31:70]]).feed(unknown).status.rejected == {"late": 1}


def test_a_late_snapshot_with_other_flags_does_not_go_to_the_present_topology():
    data = flagged(stream((70,), usual=carrying(0, 9, 2, 6), spread=0.0, noise=0.1), "L9", range(40, 70))
    run = replayed(data[np.r_[:30, 31:70, 30]], GRID.network, detect_topology=False)
    assert (run.status.learned, run.status.snapshots_in_topology) == (70, 30)


def test_snapshots_that_showed_a_switching_before_its_flag_belong_to_the_new_topology():
    data = flagged(stream((40,), (20, "L8")), "L8", range(42, 60))
    run = replayed(data, GRID.network)
    assert (changes(run, "source"), run.status.rejected) == (["closed"], {})
    assert_sums_are_those_of(run.learner, data[40:])


def test_a_known_label_brings_back_its_open_branches_where_no_meter_shows_them():
    data = labelled(stream((40,), (20, "L8"), (20,), (20, "L8")), (40, "a"), (20, "b"), (20, "a"), (20, "b"))
    data = flagged(data, "L8", range(40, 60))
    data.closed[61:] = np.nan
    run = replayed(data, GRID.network, detect_topology=False)
    assert (run.status.open_branches, run.status.snapshots_in_topology) == (("L8",), 40)


def test_a_return_gives_factors_at_once_and_anchored_ones_at_the_present_injections(network_of):
    data = stream((40,), (20, "L8"), (3,))
    run = Run(network_of(GRID), carry_over=False).feed(data[:40]).finish().feed(data[40:-1])
    assert run.learner.learn(data[-1:]).published
    if network_of(GRID):
        np.testing.assert_allclose(run.factors.operating_injections, data.injections[-1])


def test_a_new_meter_on_a_branch_that_had_none_is_no_switching(network_of):
    data = stream((80,))
    run = replayed(
        Snapshots.join([only_rows(data[:50], lambda row: row not in ends("L8")), data[50:]]), network_of(GRID)
    )
    assert (run.switchings, len(run.factors.rows)) == ([], len(data.rows))


def test_a_branch_that_the_file_lacks_gets_factors_when_it_first_carries_power():
    network = replace(GRID.network, branches=tuple(each for each in GRID.network.branches if each.id != "L8"))
    run = replayed(stream((40, "L8"), (60,)), network)
    assert (run.switchings, run.status.suspect_meters) == ([([], ["L8"])], {})
    assert run.factors.transfer("B0", "B4", 1).flows["flow_from/L8"] == pytest.approx(
        GRID.ptdf()[8, 0] - GRID.ptdf()[8, 4], rel=0.01
    )


def test_a_split_whose_sections_do_not_balance_is_located():
    """The same angle across all branches of a section, as where load is on both."""
    whole, parted = simulated("case30", 50), simulated("case30", 50, "40:split:6").truth
    injections, flows = (
        0.6 * getattr(parted, name) + 0.4 * getattr(whole.truth, name) for name in ("injections", "flows")
    )
    run = replayed(replace(parted, injections=injections, flows=flows)[:43], whole.network)
    assert (changes(run, "split"), changes(run, "moved")) == ([["6"]], [[]])


SPLIT = split(2, "L2", "L10")
COUPLED = replace(SPLIT.network, switches=(Switch("S", "B2", "B10"),), internal_buses=("B10",))


@pytest.mark.parametrize("lag", [-2, 0, 5])
def test_a_couplers_flag_that_leads_or_trails_the_flows_ends_in_the_same_topology(lag):
    data = flagged(stream((40,), (30, SPLIT)), "S", range(40 + lag, 70))
    run, prompt = (replayed(each, COUPLED) for each in (data, flagged(data, "S", range(40, 70))))
    assert (run.status.topology, run.status.open_branches) == (prompt.status.topology, ("S",))
    assert run.events("topology_change")[0].timestamp == data.timestamps[40]
    assert (run.status.suspect_meters, run.status.learned) == ({}, 70)


def test_the_flag_of_a_switch_that_hardly_moves_the_flows_is_followed_at_once():
    coupler = GRID.ptdf()[2] - GRID.ptdf()[10]
    usual = moved((3 - coupler @ USUAL) / (coupler[2] - coupler[0]), 2, 0)
    run = Run(COUPLED).feed(flagged(stream((41,), usual=usual, spread=0.001), "S", [40]))
    assert run.status.open_branches == ("S",)


def test_a_line_that_was_out_comes_back_in_one_event_with_its_breaker():
    lines = list(GRID.network.branches)
    lines[8] = replace(lines[8], from_bus="bay")
    network = replace(
        GRID.network, branches=tuple(lines), switches=(Switch("S", "B0", "bay"),), internal_buses=("bay",)
    )
    run = replayed(flagged(from_ends(stream((40,), (20, "L8"), (20,))), "S", range(44, 60)), network)
    assert (run.switchings[-1], run.status.open_branches) == (([], ["L8", "S"]), ())


def test_a_bus_split_stays_out_of_the_check_of_the_network():
    run = replayed(stream((20,), (110, SPLIT), (10,)), GRID.network)
    assert (run.status.topology, run.events("warning")) == ("base", [])


def test_a_small_plant_that_stops_behind_a_double_circuit_is_no_switching():
    grid = DcGrid(GRID.size, (*GRID.lines, GRID.lines[-1]))
    injections = loads(60, moved(119.6, 0, 9))
    injections[50:, 0] += injections[50:, 9]
    injections[50:, 9] = 0
    data = with_noise_floor(grid.snapshots(injections), 0.2, np.random.default_rng(0))
    for meter in ends("L13", "L14"):
        data = with_reading(data, meter, slice(50, None), 0.0)
    assert replayed(data, grid.network).switchings == []


def test_without_a_network_the_end_of_a_brief_unnamed_change_is_seen_although_little_is_known_of_it():
    run = replayed(with_loop_flows(80, slice(60, 64)), carry_over=False)
    assert (changes(run, "known"), run.status.topology) == ([False, True], "base")
