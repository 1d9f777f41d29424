"""Controls that no network explains, and phase shifters that are not fed."""

from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream import fit
from tests.support.dc_grids import DcGrid

GRID = DcGrid.meshed(8)
# The flows that a phase shift on L0 drives round its loops, for 1 MW on L0 itself.
ROUND = np.eye(10)[0] - (GRID.ptdf()[:, 0] - GRID.ptdf()[:, 1])
ROUND = np.r_[ROUND, -ROUND] / ROUND[0]


def with_loop_flow(data, mw):
    return replace(data, flows=data.flows + np.outer(mw, ROUND))


@pytest.mark.parametrize("network", [None, GRID.network], ids=["no network", "network"])
@pytest.mark.parametrize("unit", [0.001, 1.0, 1000.0])
@pytest.mark.parametrize(("method", "usual"), [("plain", 0.0), ("anchored", 0.0), ("anchored", 1.02)])
def test_a_control_gets_factors_of_its_own_whatever_its_unit(network, unit, method, usual):
    """The plain method has no constant, so it needs a control that has no effect at zero."""
    mw = np.random.default_rng(0).uniform(-8, 8, 300)
    data = with_loop_flow(GRID.stream((300,)), mw)
    data = replace(data, controls=("v",), control_values=(usual + unit * mw)[:, None])
    factors = fit(data, network, method=method)
    assert factors.warnings == ()
    found = dict(zip(factors.rows, unit * factors.control_factors[:, 0], strict=True))
    assert [found[row] for row in data.rows] == pytest.approx(list(ROUND), abs=0.02)


def test_a_fit_names_the_step_of_a_shifter_that_is_not_fed_and_drops_nothing():
    factors = fit(with_loop_flow(GRID.stream((120,)), np.repeat([30.0, 48.0], 60)), GRID.network)
    assert factors.snapshots == 120
    assert ["step at 2026-03-01T05:00:00Z, near branch 'L0'" in each for each in factors.warnings] == [True]
    moved = factors.transfer("B0", "B3").flows["flow_from/L0"]
    assert moved == pytest.approx(GRID.ptdf()[0, 0] - GRID.ptdf()[0, 3], abs=0.01)
