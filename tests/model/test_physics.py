"""The DC power flow with losses and its tangent, against AC power flows and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import fsolve

from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.metering import Metering
from lsdf_stream.model.physics import Physics, Tangent
from lsdf_stream.study.simulation import Scenario
from lsdf_stream.study.transfers import simulate_transfers
from tests.support.scenarios import simulated
from tests.support.stages import BOTH_ENDS, GRID, USUAL

X = GRID.network.reactances
R = 0.3 * X
INCIDENCE = np.array([np.eye(GRID.size)[start] - np.eye(GRID.size)[end] for start, end, _ in GRID.lines])


def physics_of(network, buses=GRID.buses, rows=BOTH_ENDS, resistances=R, controls=()):
    return Physics(Metering(DcModel(network), buses, controls, rows), resistances, network.reactances)


def solved(injections, degrees=0.0):
    """By a general solver: the injections with B0 as the slack, and the flows. L8 shifts by `degrees`."""

    def flows(angles):
        middle = (INCIDENCE[:, 1:] @ angles - 100 * np.radians(degrees) * (np.arange(len(X)) == 8)) / X
        loss = R * middle**2 / 100
        return np.r_[middle + loss / 2, loss / 2 - middle]

    leaving = np.vstack([INCIDENCE > 0, INCIDENCE < 0]).T
    angles = fsolve(lambda angles: (leaving @ flows(angles) - injections)[1:], np.zeros(9), xtol=1e-12)
    return leaving @ flows(angles), flows(angles)


def tangent_at(physics, inputs, flows):
    middle = physics.metering.branch_flows(inputs[None], flows[None])[:, 0]
    swings = np.outer([0, 0.1, 0.2], inputs)
    return Tangent(physics.metering, physics.linearise(middle, swings, inputs[None], 0.0))


def test_without_losses_the_flows_are_the_ptdfs():
    data, physics = GRID.stream((5, "L3")), physics_of(GRID.network.with_open(["L3"]), resistances=0 * R)
    np.testing.assert_allclose(physics.dc_flows(data.injections), data.flows, atol=1e-9)
    tangent = tangent_at(physics, data.injections[0], data.flows[0])
    np.testing.assert_allclose(tangent(data.injections), data.flows, atol=1e-9)


@pytest.mark.parametrize("degrees", [0.0, 4.0])
def test_with_losses_and_a_phase_shifter_the_model_and_its_tangent_are_those_of_a_general_solver(degrees):
    branches = tuple(
        replace(each, shift_degrees=degrees * (each.id == "L8")) for each in GRID.network.branches
    )
    physics = physics_of(replace(GRID.network, branches=branches), controls=("L8",))

    def at(inputs):
        injections, flows = solved(inputs[:-1], inputs[-1])
        return np.r_[injections, inputs[-1]], flows

    inputs, flows = at(np.r_[USUAL, degrees])
    np.testing.assert_allclose(physics.residuals(inputs[None], flows[None]), 0, atol=1e-6)
    tangent = tangent_at(physics, inputs, flows)
    for step in 0.01 * np.eye(len(inputs))[1:]:
        moved, wanted = (up - down for up, down in zip(at(inputs + step), at(inputs - step), strict=True))
        np.testing.assert_allclose(tangent.factors() @ moved, wanted, atol=1e-7)
        np.testing.assert_allclose(tangent(moved[None])[0], wanted, atol=1e-7)
        np.testing.assert_allclose(tangent.imbalances @ moved, 0, atol=1e-7)


def test_the_losses_bring_flows_and_transfers_closer_to_an_ac_power_flow():
    grid, transfers = simulated("case118", 20), simulate_transfers("case118", 20, Scenario(seed=1))
    data = grid.truth
    physics = physics_of(grid.network, data.buses, data.rows, grid.network.resistances)
    lossless = np.abs(physics.dc_flows(data.injections) - data.flows).mean()
    assert np.abs(physics.residuals(data.injections, data.flows)).mean() < 0.6 * lossless
    ours = tangent_at(physics, data.injections.mean(axis=0), data.flows.mean(axis=0)).factors()
    ptdf = DcModel(grid.network).ptdf(data.buses, data.rows)[0]
    assert transfers.error(ours, data.buses, data.rows) < 0.6 * transfers.error(ptdf, data.buses, data.rows)
