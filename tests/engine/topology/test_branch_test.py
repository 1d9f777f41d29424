"""What a branch's own meters show."""

import numpy as np
import pytest

from tests.support.stages import FROM_ENDS, Stage, carrying, ends, moved, without


def reading(line, mw):
    return dict(zip(ends(line), (mw, -mw), strict=True))


def carries(stage, line, mw):
    flows = stage.model.branch_flows(stage.read(wrong=reading(line, mw))[None])[0]
    return bool(stage.branches.carrying(flows)[stage.model.branches.index(line)])


def falls(stage, line, readings):
    found, at = (
        stage.branches.falls(stage.test.fill(readings[None]), stage.last),
        stage.model.branches.index(line),
    )
    return {kind for kind in ("fallen", "exact", "abrupt") if getattr(found, kind)[0, at]}


@pytest.mark.parametrize(("idle", "least"), [(0.0, 0.01), (0.3, 1.8), (5.0, 4.1)])
def test_an_open_branch_carries_power_above_its_noise_and_no_noise_hides_much(idle, least):
    stage = Stage(out=["L9"], idle=idle, noise=0.2 if idle else 1e-4)
    assert (carries(stage, "L9", 0.9 * least * bool(idle)), carries(stage, "L9", 1.2 * least)) == (
        False,
        True,
    )


def test_without_a_network_a_branch_that_never_carried_anything_may_close():
    stage = Stage(network=False, unknown_out=["L9"])
    assert stage.diagnose(stage.read(out=[])).change.closed == {"L9"}


def test_a_small_flow_in_an_exact_feed_is_not_nothing():
    silent = [Stage(noise=noise).branches.silent(np.full(14, 0.7)).all() for noise in (0.2, 0.0)]
    assert silent == [True, False]


def test_a_flow_that_noisy_balances_say_little_of_is_not_silent_at_many_megawatts():
    stage = Stage(rows=FROM_ENDS)
    touched = stage.model.touched(np.isin(stage.layout.meters, "flow_from/L12")[None])[0]
    stage.with_noise(variance=np.where(touched, 100.0, stage.noise.variance))
    assert not stage.branches.silent(np.full(14, 8.0)).any()


@pytest.mark.parametrize(
    ("spread", "mw", "wanted"),
    [
        (0.05, 10.0, set()),
        (0.05, 0.3, {"fallen", "abrupt"}),
        (0.5, 0.3, {"fallen"}),
        (0.5, 0.0, {"fallen", "exact", "abrupt"}),
    ],
)
def test_a_fall_is_abrupt_from_a_steady_flow_or_to_exactly_zero(spread, mw, wanted):
    stage = Stage(spread=spread)
    assert falls(stage, "L0", stage.read(wrong=reading("L0", mw))) == wanted


def test_in_a_rounded_feed_a_small_flow_reads_zero_by_chance():
    stage = Stage(usual=carrying(2, 9, 2, 6), resolution=1.0)
    assert falls(stage, "L9", stage.read(wrong=reading("L9", 0))) == {"fallen"}


def test_the_outage_of_a_branch_with_no_meter_is_named():
    stage = Stage(rows=without(*ends("L8")))
    assert stage.opened(stage.read(out=["L8"])) == {"L8"}


def test_sound_snapshots_call_for_no_look():
    stage = Stage(out=["L9"], idle=0.3)
    assert not any(stage.hinted(stage.read(moved(mw, 0, 4), wrong=reading("L9", 0.5))) for mw in (-30, 0, 30))


def test_a_little_power_on_an_open_branch_calls_for_a_look():
    stage = Stage(out=["L9"], noise=0.02)
    assert stage.hinted(stage.read(wrong=reading("L9", 0.5)))


def test_a_radial_flow_that_stops_calls_for_a_look():
    stage = Stage()
    assert stage.hinted(stage.read(moved(30, 8, 0)))


@pytest.mark.parametrize(("before", "hinted"), [(4.0, True), (1.0, False)])
def test_a_weak_outage_calls_for_a_look_unless_new_voltages_could_have_taken_a_flow_so_small(before, hinted):
    stage = Stage(usual=carrying(4, 9, 2, 6), spread=1.0, r_over_x=1.0)
    stage.last = stage.read(carrying(before, 9, 2, 6))
    readings = stage.read(out=["L9"], wrong=reading("L9", 0.1))
    assert (stage.alarmed(readings), stage.hinted(readings)) == (False, hinted)


def test_an_outage_that_was_overlooked_is_found_from_the_angle_across_the_branch():
    stage = Stage(unknown_out=["L8"])
    assert (stage.alarmed(stage.centre), stage.hinted(stage.centre)) == (False, True)
    assert stage.opened(stage.centre) == {"L8"}


@pytest.mark.parametrize(
    ("r_over_x", "circulating"),
    [(0.0, {"L10": 1}), (1.0, {"L10": 8}), (0.0, {"L10": 15, "L9": 60})],
    ids=["within the model's error", "standing voltages", "other angles nearby"],
)
def test_a_closed_branch_that_carries_nothing_is_no_overlooked_outage(r_over_x, circulating):
    stage = Stage(r_over_x=r_over_x)
    driven = stage.value(stage.read(circulating=circulating) - stage.centre, "flow_from/L10")
    centre = stage.read(carrying(-driven, 10, 0, 2), circulating=circulating)
    assert not stage.with_noise(centre=centre).branches.overlooked.any()
