"""The level filter and the regression, against their definitions and numpy's least squares."""

import numpy as np
import pytest

from lsdf_stream.model import tracking


def random(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.parametrize("count", [1, 7, 300])
def test_the_level_is_the_mean_the_last_value_or_exponential_smoothing(count):
    values = random(count, 3)
    smoothed = values[:5].mean(axis=0)
    for value in values[5:]:
        smoothed = smoothed + 0.2 * (value - smoothed)
    for gain, wanted in ((0.0, values.mean(axis=0)), (1.0, values[-1]), (0.2, smoothed)):
        np.testing.assert_allclose(tracking.level(values, gain), wanted)


def test_innovations_are_differences_or_keep_the_scatter_and_restart_with_each_segment():
    values, lengths = random(30, 2) + np.repeat([0, 100], [10, 20])[:, None], np.array([10, 20])
    np.testing.assert_allclose(
        tracking.innovations(values, lengths, 1.0), np.delete(np.diff(values, axis=0), 9, 0)
    )
    found = tracking.innovations(values, lengths, 0.0)
    np.testing.assert_allclose(found.T @ found, 9 * np.cov(values[:10].T) + 19 * np.cov(values[10:].T))


@pytest.mark.parametrize(("walk", "noise"), [(0.0, 1.0), (0.43, 1.0), (1.0, 0.0)])
def test_the_best_gain_is_near_the_kalman_filters(walk, noise):
    values = walk * random(256, 40).cumsum(axis=0) + noise * random(256, 40, seed=1)
    before = (walk**2 + np.sqrt(walk**4 + 4 * walk**2 * noise**2)) / 2
    assert tracking.best_gain(values, np.array([256])) == pytest.approx(
        before / (before + noise**2), abs=0.15
    )


def factors(inputs, targets, **options):
    fit = tracking.regress(inputs, targets, **options)
    return (fit.basis.T @ targets).T @ fit.loadings


INPUTS, TRUE = random(100, 5), random(8, 5, seed=1)
NOISE = random(100, 8, seed=2)


def test_with_little_noise_the_regression_is_least_squares():
    targets = INPUTS @ TRUE.T + 1e-3 * NOISE
    np.testing.assert_allclose(factors(INPUTS, targets), np.linalg.lstsq(INPUTS, targets)[0].T, atol=3e-4)


def test_the_stated_error_is_that_on_unseen_snapshots():
    inputs, true, noise = random(2060, 30), random(8, 30, seed=1), random(2060, 8, seed=2)
    targets = inputs @ true.T + noise
    missed = targets[60:] - inputs[60:] @ factors(inputs[:60], targets[:60]).T
    unseen = np.sqrt(np.mean(missed**2, axis=1)).mean()
    assert tracking.regress(inputs[:60], targets[:60]).error == pytest.approx(unseen, rel=0.15)


def test_targets_that_the_inputs_do_not_explain_give_no_factors():
    assert not factors(INPUTS, NOISE).any()


def test_an_outlier_harms_the_regression_far_less_than_least_squares():
    targets = INPUTS @ TRUE.T + 0.1 * NOISE
    targets[90] += 20
    plain = np.linalg.lstsq(INPUTS, targets)[0].T
    assert np.abs(factors(INPUTS, targets) - TRUE).mean() < 0.3 * np.abs(plain - TRUE).mean()


def test_firmness_keeps_a_fit_out_of_a_direction_in_which_the_inputs_move_no_more_than_noise():
    inputs = INPUTS * [1, 1, 1, 1, 0.01]
    targets = inputs @ np.c_[TRUE[:, :4], np.full(8, 10.0)].T + 0.01 * NOISE
    free, firm = factors(inputs, targets), factors(inputs, targets, firmness=100, most_noise=1e-4)
    assert np.abs(firm[:, 4]).max() < 0.1 * np.abs(free[:, 4]).min()
    np.testing.assert_allclose(firm[:, :4], TRUE[:, :4], atol=0.1)
