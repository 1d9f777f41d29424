"""One snapshot: bad meters, an outage, a closure, a split or a step."""

from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream.engine.topology.buses import hidden_closure, split_or_step
from lsdf_stream.engine.topology.identity import Change, Split
from lsdf_stream.engine.topology.outages import in_series
from tests.support.stages import (
    BOTH_ENDS,
    FROM_ENDS,
    GRID,
    USUAL,
    Stage,
    carrying,
    ends,
    moved,
    split,
    without,
)

NETWORK = pytest.mark.parametrize("network", [True, False])
MESHED = [line for line in GRID.branches if line not in ("L6", "L7", "L12", "L13")]


def reading(line, mw, other=None):
    return dict(zip(ends(line), (mw, -mw if other is None else other), strict=True))


def verdict(stage, readings):
    found = stage.diagnose(readings)
    return found.change, stage.names(found.repair.flagged)


def opening(*lines):
    return Change(opened=frozenset(lines))


@NETWORK
@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_each_outage_and_each_closure_is_named_and_accuses_no_meter(network, noise):
    stage = Stage(network=network)
    for line in MESHED:
        assert verdict(stage, stage.read(out=[line], wrong=reading(line, noise))) == (opening(line), set())
        without_it = Stage(network=network, out=[line], idle=noise)
        assert verdict(without_it, stage.centre) == (Change(closed=frozenset([line])), set())


@NETWORK
def test_an_outage_and_a_gross_error_in_one_snapshot_are_both_named(network):
    stage = Stage(network=network)
    for meter in ("flow_to/L0", "flow_to/L3", "flow_from/L11"):
        assert verdict(stage, stage.read(out=["L8"], off={meter: 300})) == (opening("L8"), {meter})


@NETWORK
def test_meters_that_read_zero_on_a_closed_branch_are_no_outage(network):
    stage = Stage(network=network)
    assert verdict(stage, stage.read(wrong=reading("L8", 0))) == (Change(), set(ends("L8")))


@NETWORK
@pytest.mark.parametrize("mw", [0.0, 0.2])
def test_a_flow_that_a_redispatch_takes_to_nothing_is_no_outage(network, mw):
    stage = Stage(network=network)
    assert verdict(stage, stage.read(carrying(mw, 9, 2, 6))) == (Change(), set())


def test_without_a_network_a_branch_that_loses_both_readings_as_the_flows_move_is_out():
    stage = Stage(network=False)
    assert stage.opened(stage.read(out=["L9"], wrong=reading("L9", np.nan))) == {"L9"}


def test_without_a_network_a_neighbour_that_a_closure_relieves_of_all_its_flow_is_not_out():
    usual = carrying(0.2, 1, 2, 1)
    stage = Stage(network=False, usual=usual, out=["L10"])
    assert verdict(stage, stage.read(out=[]))[0] == Change(closed=frozenset(["L10"]))


def test_without_a_network_an_idle_branch_that_a_plant_starts_to_use_was_not_open():
    stage = Stage(network=False, usual=moved(120, 0, 9))
    assert verdict(stage, stage.read(USUAL)) == (Change(), set())


@NETWORK
def test_a_flow_that_another_outage_takes_to_nothing_is_not_out(network):
    after = GRID.ptdf(["L8"])[9]
    stage = Stage(network=network, usual=moved(-(after @ USUAL) / (after[2] - after[6]), 2, 6))
    assert stage.opened(stage.read(out=["L8"], wrong=reading("L8", 0.2) | reading("L9", 0.2))) == {"L8"}


@NETWORK
@pytest.mark.parametrize("mw", [0.0, 0.2])
def test_a_radial_branch_is_out_when_its_load_is_lost_but_not_when_its_plant_stops(network, mw):
    stage = Stage(network=network)
    assert stage.opened(stage.read(moved(30, 8, 0), wrong=reading("L12", mw))) == {"L12"}
    assert stage.opened(stage.read(moved(120, 0, 9), wrong=reading("L13", mw))) == set()


@pytest.mark.parametrize(("mw", "opened"), [(0.2, set()), (0.0, {"L12"})])
def test_a_small_load_that_stops_is_an_outage_only_at_exactly_zero(mw, opened):
    stage = Stage(usual=moved(26, 8, 0), noise=0.1)
    assert stage.opened(stage.read(moved(30, 8, 0), wrong=reading("L12", mw))) == opened


def weak(mw, **options):
    """L9 usually carries this little, and strays by as much."""
    return Stage(usual=carrying(mw, 9, 2, 6), spread=1.0, **options)


@pytest.mark.parametrize(("mw", "opened"), [(0.0, {"L9"}), (0.02, set())])
def test_an_outage_that_the_loops_are_too_noisy_to_show_is_named_at_exactly_zero(mw, opened):
    stage = weak(0.3)
    assert stage.opened(stage.read(out=["L9"], wrong=reading("L9", mw))) == opened


def test_a_small_angle_is_an_outage_if_it_stands_for_the_lost_flow_and_is_the_only_one():
    stage = weak(4, r_over_x=1.0)
    tripped = {"out": ["L9"], "wrong": reading("L9", 0.1)}
    assert stage.opened(stage.read(**tripped)) == {"L9"}
    assert stage.opened(stage.read(**tripped, circulating={"L4": 8, "L0": 8})) == set()


@pytest.mark.parametrize(("r_over_x", "mw", "opened"), [(0, 0.1, {"L9"}), (1, 0.1, set()), (1, 0, {"L9"})])
def test_an_angle_that_is_not_the_lost_flows_must_exceed_a_voltage_step_or_end_at_zero(r_over_x, mw, opened):
    stage = weak(12, r_over_x=r_over_x)
    assert stage.opened(stage.read(carrying(4, 9, 2, 6), out=["L9"], wrong=reading("L9", mw))) == opened


def test_a_branch_that_still_reads_a_good_part_of_what_it_should_is_not_out():
    stage = weak(12)
    assert stage.opened(stage.read(carrying(4, 9, 2, 6), circulating={"L9": -2.8})) == set()


def test_a_branch_that_read_zero_already_is_out_once_the_flows_call_for_it():
    stage = weak(0)
    stage.last = stage.centre
    assert stage.opened(stage.read(carrying(30, 9, 2, 6), out=["L9"])) == {"L9"}


def test_a_suspected_branch_stays_out_while_it_reads_nothing():
    stage = Stage()
    readings = stage.read(carrying(0.2, 9, 2, 6))
    assert (stage.opened(readings, ["L9"]), stage.opened(stage.centre, ["L9"])) == ({"L9"}, set())


def test_a_weak_outage_fits_only_while_no_residual_is_significant():
    stages = [weak(mw, r_over_x=1.0) for mw in (0.3, 4)]
    assert [stage.diagnose(stage.read(out=["L9"])).fits for stage in stages] == [True, False]


def test_of_two_branches_in_series_the_one_that_reads_exactly_zero_is_out():
    stage = Stage()
    assert stage.opened(stage.read(out=["L7"], wrong=reading("L6", 0.1))) == {"L7"}


def test_of_two_noisy_branches_in_series_the_one_whose_ends_agree_is_closed():
    stage = Stage()
    steady = reading("L6", 0.1) | reading("L9", 0.3)
    noises = (reading("L7", 0.5, 0.1), reading("L7", -0.4, 0.1), reading("L7", 0.2, -0.3))
    readings = np.array([stage.read(out=["L7", "L9"], wrong=steady | each) for each in noises])
    assert in_series(stage.branches, frozenset(["L6", "L7", "L9"]), readings) == {"L6"}


def test_a_branch_that_read_nothing_and_wakes_was_open():
    stage = Stage(usual=carrying(30, 9, 2, 6), unknown_out=["L9"])
    assert stage.diagnose(stage.read(carrying(30, 9, 2, 6), out=[])).change.closed == {"L9"}


SPLIT = split(2, "L2", "L10")


def test_a_split_is_named_with_the_branches_that_moved():
    stage = Stage()
    assert verdict(stage, stage.read(grid=SPLIT)) == (Change(split=Split("B2", ("L2", "L10"))), set())


@pytest.mark.parametrize("mw", [-8, 80])
def test_an_angle_across_one_branch_is_a_step_however_large(mw):
    stage = Stage()
    assert stage.diagnose(stage.read(circulating={"L8": mw})).change == Change(unnamed="step", near=("L8",))


@pytest.mark.parametrize(("mw", "wanted"), [(4, "step"), (110, "change")])
def test_angles_in_many_places_are_a_new_topology_only_if_large(mw, wanted):
    stage = Stage()
    readings = stage.read(circulating={"L4": mw, "L0": mw, "L7": mw})
    assert stage.diagnose(readings).change.unnamed == wanted


def section(stage, readings):
    return stage.value(readings, "flow_from/L2") + stage.value(readings, "flow_to/L10")


def test_a_tap_step_that_happens_to_balance_two_branches_is_no_split():
    stage = Stage()
    slope = section(stage, stage.read(circulating={"L2": 1}) - stage.centre)
    readings = stage.read(circulating={"L2": -section(stage, stage.centre) / slope})
    assert stage.diagnose(readings).change.split is None


def test_two_branches_that_balanced_already_do_not_split_off():
    stage = Stage()
    stage.last = stage.read(grid=SPLIT, off={"flow_from/L2": 0.5, "flow_to/L2": -0.5})
    assert stage.diagnose(stage.read(grid=SPLIT)).change.split is None


@pytest.mark.parametrize(("left", "named"), [(0.0, True), (0.03, False)])
def test_a_split_that_new_voltages_could_mimic_needs_a_balance_too_good_for_chance(left, named):
    stage = Stage()
    slope = section(stage, stage.read(moved(1, 2, 0)) - stage.centre)
    stage = Stage(usual=moved((6 - section(stage, stage.centre)) / slope, 2, 0))
    stage.model = replace(stage.model, voltage_steps=Stage(r_over_x=1.0).model.voltage_steps)
    stage.with_noise()
    readings = left * stage.centre + (1 - left) * stage.read(grid=SPLIT)
    change = split_or_step(stage.branches, stage.model, stage.test.fill(readings[None]), stage.last)
    assert bool(change.split) == named


@pytest.mark.parametrize(("mw", "wanted"), [(8, "step"), (80, "change")])
def test_without_a_network_a_large_step_is_a_new_topology_and_a_small_one_is_not(mw, wanted):
    stage = Stage(network=False)
    assert stage.diagnose(stage.read(circulating={"L8": mw})).change.unnamed == wanted


def test_the_closure_of_a_branch_with_no_meter_is_told_from_a_bad_injection():
    stage = Stage(out=["L8"], rows=without(*ends("L8")))
    assert verdict(stage, stage.read(out=[])) == (Change(closed=frozenset(["L8"])), set())
    assert verdict(stage, stage.read(off={"injection/B4": 60})) == (Change(), {"injection/B4"})
    slight = stage.test.fill(stage.read(off={"injection/B0": 0.5, "injection/B4": -0.5})[None])
    assert not hidden_closure(stage.test, stage.model, slight, stage.identity)


def test_without_a_network_and_with_one_end_metered_an_outage_is_not_two_wrong_injections():
    for line in MESHED:
        stage = Stage(network=False, rows=FROM_ENDS)
        assert verdict(stage, stage.read(out=[line], wrong={f"flow_from/{line}": 0.1})) == (
            opening(line),
            set(),
        )


def test_a_weak_branch_at_exactly_zero_is_out_too_if_another_outage_raises_an_alarm():
    after = GRID.ptdf(["L4"])[9]
    stage = weak(0, r_over_x=1.0)
    stage.last, injections = stage.centre, moved((4 - after @ USUAL) / (after[2] - after[6]), 2, 6)
    assert stage.opened(stage.read(injections, out=["L4", "L9"])) == {"L4", "L9"}


def test_without_a_network_the_lesser_of_two_outages_is_named_at_exactly_zero():
    stage = Stage(network=False)
    stage.last = stage.read(out=["L9"])
    assert stage.opened(stage.read(out=["L0", "L9"])) == {"L0", "L9"}


def test_without_a_network_the_first_stop_of_a_plant_that_has_never_moved_is_no_outage():
    stage = Stage(network=False)
    stage.model.factors[[BOTH_ENDS.index(row) for row in ends("L13")]] = 0
    stage.with_noise(variance=stage.noise.variance + stage.model.dependent * 30.0**2)
    assert stage.opened(stage.read(moved(120, 0, 9))) == set()
