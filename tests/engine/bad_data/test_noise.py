"""The measured noise, against the noise that was put in."""

import numpy as np
import pytest

from lsdf_stream.engine.bad_data.constraints import by_regression
from lsdf_stream.engine.bad_data.detection import ResidualTest
from lsdf_stream.engine.bad_data.noise import Tally, first_noise
from tests.support.stages import USUAL, Stage, moved


def noisy(stage, count, mw=0.2):
    rng = np.random.default_rng(0)
    levels = rng.uniform(0.95, 1.05, (count, 1))
    return levels * stage.centre + rng.normal(0, mw, (count, len(stage.centre)))


def measured(stage, readings, unmeasured=None):
    tally, filled = Tally.of(stage.noise), stage.test.fill(readings)
    tally.add(filled.deviations, filled.residuals, unmeasured)
    return tally.measured(stage.noise)


def first(stage, readings, model=None):
    return first_noise(model or stage.model, readings, np.ones(len(readings), dtype=bool))


def test_the_measured_noise_approaches_the_true_one():
    stage = Stage(noise=0.2)
    readings = noisy(stage, 4000, 1.0)
    noise = measured(stage, readings)
    np.testing.assert_allclose(noise.variance, Stage(noise=1.0).noise.variance, rtol=0.1)
    np.testing.assert_allclose(noise.centre, readings.mean(axis=0))
    np.testing.assert_allclose(noise.spread, readings.std(axis=0), rtol=0.05)


def test_a_residual_into_which_an_estimate_went_is_no_sign_of_little_noise():
    stage = Stage()
    readings = noisy(stage, 36)
    readings[:, 1] = np.nan
    touched = stage.model.touched(np.isnan(readings))
    ours = touched[0]
    assert measured(stage, readings, touched).variance[ours] == pytest.approx(stage.noise.variance[ours])


def test_a_noise_that_was_far_too_large_falls_at_once_but_a_calm_stretch_lowers_it_little():
    true, large = Stage(noise=0.2), Stage(noise=20.0)
    assert np.median(measured(large, noisy(true, 36)).variance / true.noise.variance) < 10
    assert np.median(measured(true, noisy(true, 36, 0.1)).variance / true.noise.variance) > 0.75


def test_a_new_topology_keeps_the_noise_of_its_old_constraints_and_gives_new_ones_more():
    old, new = Stage(), Stage(out=["L10"])
    ratios, known = (
        old.noise.of(new.model).variance / new.noise.variance,
        np.isin(new.noise.keys, old.noise.keys),
    )
    np.testing.assert_allclose(ratios[known], 1)
    assert (~known).any()
    assert (ratios[~known] > 3).all()


def test_the_first_noise_is_never_far_too_small_and_gross_errors_do_not_widen_it():
    stage = Stage()
    readings = noisy(stage, 16)
    readings[3, 12] += 500
    ratios = first(stage, readings).variance / stage.noise.variance
    assert 0.5 < ratios.min() <= ratios.max() < 20


def test_a_single_snapshot_does_not_make_the_next_one_an_alarm():
    stage = Stage()
    readings = noisy(stage, 2, 1.0)
    assert not stage.with_noise(**vars(first(stage, readings[:1]))).alarmed(readings[1])


def test_before_any_regression_a_redispatch_is_no_alarm():
    stage = Stage(network=False)
    model = by_regression(stage.layout, None, None)
    test = ResidualTest(model, first(stage, noisy(stage, 16), model), stage.idle_noise)
    assert not test.alarms(test.fill(stage.read(moved(60, 9, 1, USUAL))[None])).any()


def test_a_meter_that_has_never_read_gets_its_usual_value_from_the_balances():
    stage = Stage()
    readings = noisy(stage, 16)
    true, readings[:, 1] = np.median(readings[:, 1]), np.nan
    assert first(stage, readings).centre[1] == pytest.approx(true, abs=0.5)


@pytest.mark.parametrize(("rounded", "wanted"), [(slice(None), 0.5), (slice(2), 0.0)], ids=["all", "two"])
def test_a_feed_is_rounded_if_many_of_its_meters_are(rounded, wanted):
    stage = Stage()
    readings = noisy(stage, 16)
    readings[:, rounded] = np.round(2 * readings[:, rounded]) / 2
    readings[:4, 1] = -60 + np.arange(4) / 2
    assert first(stage, readings).resolution == wanted


def test_without_a_network_the_whole_balance_is_measured_although_every_snapshot_lacks_a_flow():
    stage, whole = Stage(network=False), Stage(network=False).model.independent - 1
    readings = noisy(stage, 1000, 1.0)
    readings[:, stage.layout.position["flow_to/L3"]] = np.nan
    noise = measured(stage, readings, stage.model.touched(np.isnan(readings)))
    true = Stage(network=False, noise=1.0).noise.variance[whole]
    assert noise.variance[whole] == pytest.approx(true, rel=0.3)
