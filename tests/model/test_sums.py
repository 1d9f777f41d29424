import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsdf_stream.model.sums import Sums

RNG = np.random.default_rng(0)
INJECTIONS, FLOWS = RNG.normal(80, 20, (60, 5)), RNG.normal(-30, 50, (60, 7))


@settings(max_examples=30)
@given(cuts=st.lists(st.integers(0, 60), max_size=8), forgetting=st.sampled_from([1.0, 0.95]))
def test_any_cutting_into_blocks_gives_the_weighted_sums_of_outer_products(cuts, forgetting):
    sums = Sums(5, 7)
    for block in np.split(np.arange(60), sorted(cuts)):
        sums.add(INJECTIONS[block], FLOWS[block], forgetting)
    weights = forgetting ** np.arange(59, -1, -1)
    a, b = sums.uncentred()
    np.testing.assert_allclose(a, np.einsum("k,ki,kj->ij", weights, INJECTIONS, INJECTIONS))
    np.testing.assert_allclose(b, np.einsum("k,ki,kj->ij", weights, INJECTIONS, FLOWS))
    np.testing.assert_allclose(sums.flow_rms**2, np.average(FLOWS**2, axis=0, weights=weights))
    assert sums.weight == pytest.approx(weights.sum())


def test_small_swings_about_a_large_mean_keep_their_digits():
    swings = np.random.default_rng(1).normal(0, 1e-3, (500, 3))
    sums = Sums(3, 3)
    for block in np.split(swings + 1e5, 50):
        sums.add(block, block)
    np.testing.assert_allclose(sums.injection_variance, swings.var(axis=0), rtol=1e-6)


def test_a_constant_injection_has_no_variance_at_all():
    sums = Sums(1, 1)
    for count in (3, 7, 11):
        sums.add(np.full((count, 1), 0.1), np.ones((count, 1)))
    assert sums.injection_variance[0] < 1e-30


@pytest.mark.parametrize("order", ["C", "F"])
def test_adding_leaves_the_block_unchanged_whatever_its_memory_order(order):
    injections, flows, sums = INJECTIONS.copy(order), FLOWS.copy(order), Sums(5, 7)
    sums.add(injections, flows)
    np.testing.assert_array_equal(injections, INJECTIONS)
    np.testing.assert_array_equal(flows, FLOWS)
    np.testing.assert_allclose(sums.uncentred()[1], INJECTIONS.T @ FLOWS)
