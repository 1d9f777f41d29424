"""Resistances from the losses, against numpy's least squares and the true ones."""

import numpy as np
import pytest

from lsdf_stream.model.resistances import LossSums
from tests.support.scenarios import simulated

TRUE = np.array([0.01, 0.03, 0.002])
MIDDLE = np.random.default_rng(0).normal([[200], [-80], [400]], 60, (3, 300))
LOSS = TRUE[:, None] * MIDDLE**2 / 100


def summed(middle, loss, measured=True):
    sums = LossSums.empty(len(middle))
    sums.add(np.full(len(middle), measured), middle, loss)
    return sums


def test_unequal_gains_and_a_constant_loss_do_not_bias_the_resistances():
    found, _ = summed(MIDDLE, LOSS + 0.005 * MIDDLE + 2).fit(2 * TRUE, TRUE)
    np.testing.assert_allclose(found, TRUE, rtol=1e-3)


def test_with_little_noise_the_fit_is_least_squares_and_its_error_covers_the_truth():
    loss = LOSS + np.random.default_rng(1).normal(0, 0.01, LOSS.shape)
    found, errors = summed(MIDDLE, loss).fit(TRUE, 100 * TRUE)
    wanted = [100 * np.polyfit(middle, each, 2)[0] for middle, each in zip(MIDDLE, loss, strict=True)]
    np.testing.assert_allclose(found, wanted, rtol=1e-3)
    assert (np.abs(found - TRUE) < 2 * errors).all()
    assert (errors < 0.05 * TRUE).all()


def test_a_branch_with_one_meter_keeps_its_prior():
    found, errors = summed(MIDDLE, LOSS, measured=False).fit(2 * TRUE, TRUE)
    np.testing.assert_allclose([found, errors], [2 * TRUE, TRUE])


def test_the_usual_ratio_is_that_of_the_losses():
    assert summed(MIDDLE, LOSS).usual_ratio(5 * TRUE) == pytest.approx(0.2)


def test_ac_losses_mend_the_resistances_of_a_wrong_file():
    grid = simulated("case39", 200)
    (start, end), true = np.hsplit(grid.truth.flows, 2), grid.network.resistances
    file = true * np.random.default_rng(0).lognormal(0, 0.4, len(true))
    found, _ = summed((start - end).T / 2, (start + end).T).fit(file, 0.4 * file + 1e-6)
    weights = np.mean(start**2, axis=0)
    assert np.abs(found - true) @ weights < 0.5 * np.abs(file - true) @ weights
