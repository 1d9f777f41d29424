from copy import deepcopy

import numpy as np
import pytest

from lsdf_stream.model.plain import solve_plain
from lsdf_stream.model.ridge import Prior, solve_ridge
from lsdf_stream.model.sums import Sums

BUSES, ROWS = 6, 8
RNG = np.random.default_rng(0)
TRUTH, OFFSET = RNG.uniform(-1, 1, (ROWS, BUSES)), RNG.normal(0, 5, ROWS)
GUESS = TRUTH + RNG.normal(0, 0.05, TRUTH.shape)


def sound(factors, rows=True):
    return Prior(factors, np.ones(BUSES, dtype=bool), np.broadcast_to(rows, ROWS))


def drawn(count, spread=20.0, noise=0.0):
    rng = np.random.default_rng(count)
    injections = 50 + spread * rng.standard_normal((count, BUSES))
    flows = injections @ TRUTH.T + OFFSET
    return tuple(each + noise * rng.standard_normal(each.shape) for each in (injections, flows))


def summed(injections, flows):
    sums = Sums(BUSES, ROWS)
    sums.add(injections, flows)
    return sums


def solve(injections, flows, prior, noise):
    return solve_ridge(summed(injections, flows), prior, noise)


@pytest.mark.parametrize("prior", [sound(GUESS), Prior.of_nothing(ROWS, BUSES)], ids=["sound", "loose"])
def test_clean_and_rich_data_outvotes_the_prior(prior):
    fit = solve(*drawn(15), prior, 1e-10)
    np.testing.assert_allclose(fit.factors, TRUTH, atol=1e-4)
    np.testing.assert_allclose(fit.offset, OFFSET, atol=1e-2)


def test_one_snapshot_keeps_the_prior_and_sets_the_offset():
    injections, flows = drawn(1)
    fit = solve(injections, flows, sound(GUESS), 0.01)
    np.testing.assert_allclose(fit.factors, GUESS, atol=1e-9)
    np.testing.assert_allclose(fit(injections), flows)


def test_a_bus_that_never_moved_keeps_the_priors_factors():
    fit = solve(*drawn(15, spread=np.array([0, 20, 20, 20, 20, 20])), sound(GUESS), 1e-10)
    np.testing.assert_allclose(fit.factors[:, 0], GUESS[:, 0], atol=1e-9)
    np.testing.assert_allclose(fit.factors[:, 1:], TRUTH[:, 1:], atol=1e-4)


@pytest.mark.parametrize("count", [200, 20_000])
def test_meter_noise_on_a_steady_bus_never_wears_the_prior_down(count):
    sums = summed(*drawn(count, spread=np.array([0, 20, 20, 20, 20, 20]), noise=0.5))
    fit = solve_ridge(sums, sound(GUESS), noise=0.75)
    np.testing.assert_allclose(fit.factors[:, 0], GUESS[:, 0], atol=0.02)
    assert not fit.support.covers_change(np.array([1.0, -1, 0, 0, 0, 0]))


def test_a_row_that_the_prior_does_not_know_is_learned_from_the_data():
    known = np.arange(ROWS) > 0
    fit = solve(*drawn(40, noise=0.5), sound(TRUTH * known[:, None], rows=known), 0.75)
    np.testing.assert_allclose(fit.factors, TRUTH, atol=0.04)


def test_solving_changes_neither_sums_nor_prior_nor_snapshots():
    injections, flows = drawn(12, noise=0.1)
    sums, prior = summed(injections, flows), sound(GUESS.copy())
    given = [injections, flows, prior.factors, *vars(sums).values()]
    before = deepcopy(given)
    solve_plain(sums)
    solve_ridge(sums, prior, 0.03)
    np.testing.assert_equal(given, before)
