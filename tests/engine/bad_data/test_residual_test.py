"""Estimates for missing readings, and which residuals raise an alarm."""

import numpy as np
import pytest

from lsdf_stream.model.disputes import Disputes
from tests.support.stages import GRID, USUAL, Stage, ends, moved


def test_estimates_are_those_of_a_dense_weighted_least_squares_solve():
    stage, rng = Stage(noise=0.01), np.random.default_rng(0)
    readings = np.array([stage.read(USUAL * level) for level in rng.uniform(0.9, 1.1, 6)])
    readings += rng.normal(0, 0.01, readings.shape)
    matrix = stage.model.matrix.toarray() / np.sqrt(stage.test.variance)[:, None]
    wanted = readings.copy()
    for row, solved in zip(readings, wanted, strict=True):
        gaps = np.isin(np.arange(len(row)), rng.choice(len(row), 4))
        solved[gaps] = np.linalg.lstsq(matrix[:, gaps], -matrix[:, ~gaps] @ row[~gaps])[0]
        row[gaps] = np.nan
    filled = stage.test.fill(readings)
    np.testing.assert_allclose(filled.readings, wanted, atol=1e-3)
    np.testing.assert_allclose(filled.residuals, wanted @ stage.model.matrix.T, atol=1e-3)


def test_without_a_network_a_missing_flow_follows_its_other_end_and_not_the_regression():
    stage = Stage(network=False)
    true = stage.read(circulating={"L1": 10})
    gap = stage.read(circulating={"L1": 10}, wrong={"flow_to/L1": np.nan})
    assert np.abs(stage.test.fill(gap[None]).readings - true).max() < 0.1 * 10


def test_a_missing_flow_may_be_far_from_its_usual_value_if_its_other_end_is():
    stage = Stage(spread=0.0, noise=0.5)
    true = stage.read(out=["L8"])
    gap = stage.read(out=["L8"], wrong={"flow_to/L8": np.nan})
    weights = ~stage.model.dependent / stage.test.variance
    assert np.abs(stage.test.fill(gap[None], weights).readings - true).max() < stage.test.meter_noise.min()


def test_a_change_that_two_missing_injections_could_share_goes_to_the_one_that_moves():
    stage = Stage(network=False, rows=("flow_from/L12",))
    gaps = stage.read(moved(20, 0, 8), wrong={"injection/B0": np.nan, "injection/B7": np.nan})
    assert np.abs(stage.test.fill(gaps[None]).readings - stage.read(moved(20, 0, 8))).max() < 0.1


def test_usual_readings_whose_medians_do_not_keep_the_laws_raise_no_alarm():
    stage = Stage()
    centre = stage.read(off={"injection/B1": 10})
    stage.with_noise(centre=centre, bias=stage.model.residuals((stage.read() - centre)[None])[0])
    assert not stage.alarmed(stage.read())


def test_gaussian_noise_raises_no_alarm_and_its_residuals_have_the_stated_variance():
    stage = Stage(noise=2.0)
    filled = stage.test.fill(stage.centre + np.random.default_rng(0).normal(0, 2, (4000, len(stage.centre))))
    assert not stage.test.alarms(filled).any()
    np.testing.assert_allclose(filled.residuals.var(axis=0), stage.test.variance, rtol=0.1)


def test_the_last_digits_of_exact_data_are_not_significant():
    stage = Stage(noise=0.0)
    readings = stage.read(off={"injection/B1": 1e-6})
    assert not stage.test.significant(stage.test.fill(readings[None])).any()


def test_rounding_raises_no_alarm_also_if_the_feed_has_not_moved_yet():
    stage = Stage(noise=0.0, resolution=5.0)
    assert not stage.alarmed(stage.read(off={"injection/B1": 5}))
    assert stage.alarmed(stage.read(off={"injection/B1": 50}))


def test_the_noise_on_an_open_branch_raises_no_alarm_in_a_feed_that_is_otherwise_exact():
    stage = Stage(noise=0.0, out=["L9"], idle=1.0)
    assert not stage.alarmed(stage.read(off={"flow_from/L9": 3}))


@pytest.mark.parametrize(("mw", "alarm"), [(0.2, False), (3.0, True)])
def test_an_error_within_a_meters_class_raises_no_alarm(mw, alarm):
    stage = Stage(noise=0.001)
    assert stage.alarmed(stage.read(off={"injection/B1": mw})) == alarm


@pytest.mark.parametrize(("r_over_x", "alarm"), [(0.0, True), (0.5, False)])
def test_loops_may_move_as_far_as_new_voltages_drive_them(r_over_x, alarm):
    stage = Stage(noise=0.01, r_over_x=r_over_x)
    assert stage.alarmed(stage.read(circulating={"L1": 4})) == alarm


def test_a_meter_may_err_by_more_when_it_reads_far_more():
    stage, off = Stage(noise=0.5), {"injection/B1": 8}
    assert stage.alarmed(stage.read(off=off))
    assert not stage.alarmed(stage.read(moved(300, 0, 1), off=off))


def with_losses(stage, losses, off=None):
    """Each line's loss is drawn at its from bus."""
    readings = stage.read(off=off)
    for line, mw in losses.items():
        bus = GRID.lines[GRID.branches.index(line)][0]
        readings[[bus, stage.layout.position[f"flow_from/{line}"]]] += mw
    return readings


def test_a_step_in_a_loss_raises_no_alarm_and_a_bad_meter_of_that_size_does():
    stage = Stage()
    assert not stage.alarmed(with_losses(stage, {"L12": 6}))
    readings = stage.read(off={"flow_from/L12": 6})
    assert not stage.test.loss_steps(stage.test.fill(readings[None]).residuals).any()
    assert stage.accused(readings) == {"flow_from/L12"}


def test_a_step_in_a_loss_does_not_hide_a_bad_meter_elsewhere():
    stage = Stage()
    assert stage.accused(with_losses(stage, {"L12": 30}, {"injection/B3": 8})) == {"injection/B3"}


def test_where_several_losses_step_a_noisy_balance_accuses_no_meter():
    stage = Stage(noise=0.2)
    stage.with_noise(variance=np.where(stage.model.lossy, 1, 25) * stage.noise.variance)
    assert not stage.alarmed(with_losses(stage, {"L12": 6, "L13": 6, "L0": 12}, {"injection/B8": -4}))


def test_ends_that_disagree_are_an_alarm_where_no_balance_can_speak_for_them():
    stage = Stage(disputes=Disputes(buses=("B8",)))
    assert stage.accused(stage.read(off={ends("L12")[1]: 10})) == {"flow_to/L12"}
