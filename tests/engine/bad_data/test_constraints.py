"""The measurement model, against flows that keep Kirchhoff's laws."""

import numpy as np
import pytest

from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.ridge import noise_support
from lsdf_stream.model.sums import Sums
from tests.support.stages import BOTH_ENDS, FROM_ENDS, GRID, USUAL, Stage, ends, moved, without

METERINGS = {"both ends": BOTH_ENDS, "from ends": FROM_ENDS, "gaps": without(*ends("L0", "L1", "L10", "L4"))}


@pytest.mark.parametrize("network", [True, False])
@pytest.mark.parametrize("rows", METERINGS.values(), ids=METERINGS)
def test_the_constraints_hold_for_every_power_flow_and_leave_only_the_injections_free(rows, network):
    stage = Stage(rows=rows, network=network, out=["L8"])
    readings = np.array([stage.read(injections) for injections in GRID.dispatch(20)])
    np.testing.assert_allclose(stage.model.residuals(readings), 0, atol=1e-5)
    matrix = stage.model.residuals(np.eye(readings.shape[1]))
    # With a network, no law says that the open branch carries nothing.
    assert readings.shape[1] - np.linalg.matrix_rank(matrix, 1e-6) == GRID.size - 1 + network


@pytest.mark.parametrize("network", [True, False])
def test_an_outage_shows_only_in_the_constraints_that_depend_on_the_topology(network):
    stage = Stage(network=network)
    residuals = stage.model.residuals(stage.read(out=["L8"])[None])[0]
    np.testing.assert_allclose(residuals[~stage.model.dependent], 0, atol=1e-6)
    assert np.abs(residuals[stage.model.dependent]).max() > 10


def test_an_outage_leaves_its_signature_in_the_loops():
    stage = Stage()
    residuals = stage.model.residuals(stage.read(out=["L8"])[None])[0]
    signature = stage.model.steps[:, [8]].toarray()
    np.testing.assert_allclose(signature @ np.linalg.lstsq(signature, residuals)[0], residuals, atol=1e-6)


@pytest.mark.parametrize("network", [True, False])
def test_the_sparse_products_equal_those_of_the_dense_matrix(network):
    model, rng = Stage(network=network).model, np.random.default_rng(0)
    dense = model.residuals(np.eye(len(model.layout.meters))).T
    weights, meters = rng.random(len(dense)), np.array([12, 3, 30, 0])
    np.testing.assert_allclose(model.columns(meters).toarray(), dense[:, meters])
    np.testing.assert_allclose(model.project(weights), weights @ dense)
    np.testing.assert_allclose(model.information(weights), weights @ dense**2)


def test_a_disputed_bus_raises_no_alarm():
    plain, disputed = Stage(), Stage(disputes=Disputes(buses=("B1", "B2")))
    readings = plain.read(off={"injection/B1": 20, "injection/B2": -20})
    assert (plain.alarmed(readings), disputed.alarmed(readings)) == (True, False)


def test_a_disputed_branch_raises_no_alarm():
    plain, disputed = Stage(), Stage(disputes=Disputes(branches=("L1",)))
    readings = plain.read(circulating={"L1": 30})
    assert (plain.alarmed(readings), disputed.alarmed(readings)) == (True, False)


def test_a_loop_with_no_meter_gives_no_constraint():
    loops = [Stage(rows=without(*ends(*lines))).model.dependent.sum() for lines in ([], ["L0", "L1", "L10"])]
    assert loops == [len(GRID.lines) - GRID.size + 1, len(GRID.lines) - GRID.size]


def test_a_balance_allows_for_the_loss_on_a_branch_with_one_meter():
    off = {"injection/B8": 1.2}
    both, lone = (Stage(rows=rows, noise=0.001) for rows in (BOTH_ENDS, without("flow_to/L12")))
    assert (both.alarmed(both.read(off=off)), lone.alarmed(lone.read(off=off))) == (True, False)


def test_a_redispatch_raises_no_alarm_while_the_reactances_are_unsure():
    wrong = type(GRID)(GRID.size, ((0, 1, 0.3), *GRID.lines[1:]))
    alarms = []
    for x_error in (0.01, 1.0):
        stage = Stage(x_error=x_error)
        change = stage.read(moved(100, 0, 1), grid=wrong) - stage.read(grid=wrong)
        alarms.append(stage.alarmed(stage.centre + change))
    assert alarms == [True, False]


def supported(controls=(), noise=1e-4):
    """A regression on snapshots in which only B0 and B1 have moved."""
    swings = np.random.default_rng(0).normal(0, 2, 40)
    inputs = np.pad([moved(mw, 0, 1) for mw in swings], ((0, 0), (0, len(controls))))
    sums = Sums(inputs.shape[1], 1)
    sums.add(inputs, inputs[:, :1])
    support = noise_support(sums, noise, len(controls))
    return Stage(network=False, noise=0.2, support=support, controls=controls)


def test_a_regression_is_less_sure_the_further_the_injections_are_from_those_it_has_seen():
    stage = supported()
    deviations = np.array([stage.read(moved(mw, 0, 1)) - stage.centre for mw in (2, 200)])
    near, far = stage.model.model_variance(deviations, stage.test.variance)[:, -1] / stage.test.variance[-1]
    assert near < 1
    assert far == pytest.approx(200**2 / (40 * 2**2), rel=0.7)  # the leverage of a simple regression


def test_a_regression_raises_no_alarm_when_an_injection_first_moves():
    stage, error = supported(noise=10.0), {"L1": 10}
    assert stage.alarmed(stage.read(USUAL, circulating=error))
    assert not stage.alarmed(stage.read(moved(40, 2, 4), circulating=error))


def test_a_regression_raises_no_alarm_when_a_control_first_moves():
    stage, error = supported(("angle",), noise=10.0), {"L1": 10}
    assert stage.alarmed(stage.read(circulating=error))
    assert not stage.alarmed(stage.read(circulating=error, wrong={"control/angle": 1e-3}))
