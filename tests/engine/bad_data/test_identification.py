"""Which meters of one snapshot are taken out."""

import numpy as np
import pytest

from tests.support.stages import FROM_ENDS, USUAL, Stage, ends, moved


@pytest.mark.parametrize("network", [True, False])
def test_a_gross_error_is_pinned_on_its_meter_whichever_that_is(network):
    stage = Stage(network=network)
    for meter in stage.layout.meters:
        repair = stage.repair(stage.read(off={meter: 40}))
        assert stage.names(repair.flagged) == {meter}
        np.testing.assert_allclose(repair.readings, stage.centre, atol=0.01)


def test_three_gross_errors_are_mended_and_a_snapshot_with_more_is_not_explained():
    stage, meters = Stage(), ["injection/B1", "flow_to/L3", "flow_from/L13", "injection/B6", "flow_to/L12"]
    assert stage.accused(stage.read(off=dict.fromkeys(meters[:3], 40))) == set(meters[:3])
    assert stage.accused(stage.read(off=dict.fromkeys(meters, 40))) is None


def test_with_a_network_an_outage_accuses_no_meter():
    stage = Stage()
    assert stage.accused(stage.read(out=["L8"])) == set()


@pytest.mark.parametrize("network", [True, False])
def test_while_the_topology_is_in_doubt_the_estimate_rests_on_the_balances(network):
    stage = Stage(network=network)
    repair = stage.repair(stage.read(out=["L8"], off={"flow_to/L0": 200}), any_topology=True)
    assert stage.names(repair.flagged) == {"flow_to/L0"}
    np.testing.assert_allclose(repair.readings, stage.read(out=["L8"]), atol=0.1)


def late(stage, meters):
    """After a step in all loads, these meters still show the snapshot before."""
    return stage.read(1.3 * USUAL, wrong={meter: stage.value(stage.last, meter) for meter in meters})


LATE = [f"flow_{row}" for row in ("from/L0", "from/L6", "to/L8", "from/L12", "from/L13")]


def test_meters_that_are_known_to_be_late_may_be_many_and_only_those_that_lag_are_replaced():
    stage = Stage()
    assert stage.accused(late(stage, LATE)) is None
    stage.late = [*LATE, "flow_to/L2"]
    repair = stage.repair(late(stage, LATE))
    assert (stage.names(repair.stale), stage.names(repair.flagged)) == (set(LATE), set(LATE))


def test_while_the_topology_is_in_doubt_many_meters_may_be_stale():
    stage = Stage()
    assert stage.accused(late(stage, LATE), any_topology=True) == set(LATE)


def test_a_snapshot_most_of_which_is_stale_is_not_explained():
    stage = Stage(network=False, noise=0.01)
    assert stage.accused(late(stage, [*FROM_ENDS, "flow_to/L12"][:14]), any_topology=True) is not None
    stage.late = [*FROM_ENDS, "injection/B7"]
    readings = late(stage, FROM_ENDS)
    readings[1] += 100
    assert stage.accused(readings, any_topology=True) is None


@pytest.mark.parametrize("fault", ["zero", "still"])
def test_both_meters_of_a_branch_may_fail_together(fault):
    stage, meters = Stage(), ends("L0", "L13")
    wrong = {meter: 0.0 if fault == "zero" else stage.value(stage.last, meter) for meter in meters}
    assert stage.accused(stage.read(1.3 * USUAL, wrong=wrong)) == set(meters)


@pytest.mark.parametrize("bus", ["B1", "B4", "B6"])
def test_of_meters_in_one_balance_the_one_that_is_far_from_usual_is_chosen(bus):
    stage = Stage(rows=("flow_from/L12",))
    assert stage.accused(stage.read(off={f"injection/{bus}": 200})) == {f"injection/{bus}"}


def test_of_meters_in_one_balance_one_that_stood_still_is_chosen_but_not_a_junction():
    stage = Stage(rows=("flow_from/L12",), spread=1.0)
    stage.last = stage.read(moved(60, 0, 4, 0.5 * USUAL))
    stage.last[:4], stage.last[5:7] = 1000, 1000
    stage.last[9] = 1000
    readings = stage.read(moved(100, 0, 4), wrong={"injection/B4": stage.last[4]})
    assert stage.accused(readings) == {"injection/B4"}


def test_a_meter_with_an_odd_history_is_not_chosen_against_the_residuals():
    stage = Stage(noise=2.0, spread=0.0)
    assert stage.accused(stage.read(moved(40, 0, 1), off={"flow_to/L0": 40})) == {"flow_to/L0"}


def test_without_a_network_the_flows_show_a_wrong_injection_that_the_losses_could_hide():
    stage = Stage(network=False, rows=FROM_ENDS, noise=0.05)
    assert stage.accused(stage.read(off={"injection/B4": 6})) == {"injection/B4"}


def test_a_voltage_step_does_not_draw_the_blame_for_an_error_elsewhere():
    stage = Stage(noise=0.01, r_over_x=0.5)
    assert stage.accused(stage.read(circulating={"L1": 4}, off={"injection/B8": 1.5})) == {"injection/B8"}


def test_a_control_is_never_taken_for_a_bad_meter():
    stage = Stage(network=False, controls=("angle",))
    stage.model.factors[:, -1] = (stage.read(circulating={"L1": 1}) - stage.centre)[stage.layout.inputs :]
    stage.with_noise(spread=stage.noise.spread + stage.layout.is_control)
    assert "control/angle" not in (stage.accused(stage.read(wrong={"control/angle": 30})) or ())


def test_a_junction_is_not_blamed_for_standing_still():
    stage = Stage(rows=("flow_from/L12",), spread=1.0)
    stage.last = 4 * stage.centre
    assert stage.accused(stage.read(off={"injection/B4": -80})) == {"injection/B4"}
