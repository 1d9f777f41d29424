import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsdf_stream.model.plain import solve_plain
from lsdf_stream.model.sums import Sums
from tests.support.scenarios import simulated, unseen


def solved(injections, flows):
    sums = Sums(injections.shape[1], flows.shape[1])
    sums.add(injections, flows)
    return solve_plain(sums)


def test_on_two_buses_each_end_carries_its_own_buss_injection():
    injections = np.array([[100.0, -90.0], [50.0, -47.5], [80.0, -73.6]])
    fit = solved(injections, flows=injections)
    np.testing.assert_allclose(fit.factors, np.eye(2), atol=1e-9)
    np.testing.assert_allclose(fit(np.array([100.0, -90.0])), [100, -90])


@settings(max_examples=60)
@given(
    buses=st.integers(1, 9),
    patterns=st.integers(1, 9),
    count=st.integers(1, 30),
    mean=st.sampled_from(["none", "among the patterns", "apart"]),
)
def test_the_fit_is_numpys_least_norm_solution_at_any_rank(buses, patterns, count, mean):
    rng = np.random.default_rng([buses, patterns, count])
    weights = rng.normal(5 * (mean == "among the patterns"), 1, (count, patterns))
    injections = weights @ rng.normal(0, 20, (patterns, buses)) + (mean == "apart") * rng.normal(0, 99, buses)
    flows = rng.normal(0, 50, (count, 4))
    wanted, _, rank, _ = np.linalg.lstsq(injections, flows, rcond=1e-10)
    fit = solved(injections, flows)
    np.testing.assert_allclose(fit.factors, wanted.T, atol=1e-6 * np.abs(wanted).max())
    assert fit.rank == rank
    assert not fit.offset.any()


@pytest.mark.parametrize("case", ["case30", "case118"])
def test_on_a_singular_grid_it_predicts_unseen_flows_as_lstsq_does(case):
    data, others = simulated(case, 1200).truth, unseen(case).injections
    fit = solved(data.injections, data.flows)
    wanted, _, rank, _ = np.linalg.lstsq(data.injections, data.flows, rcond=1e-9)
    assert fit.rank == rank < len(data.buses)
    np.testing.assert_allclose(fit(others), others @ wanted, atol=1e-4)


def test_the_predicted_losses_add_up_to_the_sum_of_the_injections():
    data, others = simulated("case118", 1200).truth, unseen("case118").injections
    predicted = solved(data.injections, data.flows)(others)
    assert others.sum(axis=1).min() > 20
    np.testing.assert_allclose(predicted.sum(axis=1), others.sum(axis=1), atol=1e-4)


def test_a_bus_without_injection_gets_no_factor():
    data = simulated("case30", 1200).truth
    idle = np.abs(data.injections).max(axis=0) < 1e-6
    assert idle.any()
    assert np.abs(solved(data.injections, data.flows).factors[:, idle]).max() < 1e-6


def test_a_grid_at_rest_has_rank_zero_and_no_factors():
    fit = solved(np.zeros((5, 3)), np.zeros((5, 2)))
    assert fit.rank == 0
    assert not fit.factors.any()
