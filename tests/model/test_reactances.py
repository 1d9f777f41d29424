"""Reactances from the sums round loops, against the true ones."""

import numpy as np
import pytest

from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.loops import loops_of
from lsdf_stream.model.reactances import LoopSums, fit_reactances
from tests.support.dc_grids import DcGrid

GRID = DcGrid.meshed(12)
TRUE = GRID.network.reactances
FILE = TRUE * np.random.default_rng(0).lognormal(0, 0.1, len(TRUE))


def summed(stretches=20, noise=0.0, outages=((),), spoil=lambda flows, number: flows):
    sums, rng = LoopSums(), np.random.default_rng(1)
    for number in range(stretches):
        out = outages[number % len(outages)]
        flows = GRID.ptdf(out) @ GRID.dispatch(36, number).T + rng.normal(0, noise, (len(TRUE), 36))
        loops = loops_of(DcModel(GRID.network.with_open(out)))
        sums.add(
            loops, spoil(flows, number), np.full(len(TRUE), 33 * noise**2), np.mean(flows**2, axis=1), FILE
        )
    return sums


def fitted(sums):
    return fit_reactances(sums, FILE, FILE, np.full(len(TRUE), 0.1), steps=20)


def error(reactances):
    """Flows give only the ratios of the reactances."""
    return np.log(reactances / TRUE).std()


@pytest.mark.parametrize("outages", [[()], [("L0",), ("L5",), ("L13", "L2")]], ids=["whole", "never whole"])
def test_exact_flows_give_the_true_reactances(outages):
    assert error(fitted(summed(outages=outages)).values) < 1e-3 * error(FILE)


def test_noisy_flows_give_reactances_within_their_stated_error_and_better_with_more():
    few, many = (fitted(summed(stretches, noise=2.0)) for stretches in (4, 80))
    assert error(many.values) < 0.6 * error(few.values) < 0.6 * error(FILE)
    for fit in (few, many):
        assert 0.15 < error(fit.values) / fit.draws.std(axis=1).mean() < 1.5


def test_a_loop_flow_that_steps_between_hours_does_no_harm():
    loop = loops_of(DcModel(GRID.network)).toarray()[0]
    sums = summed(spoil=lambda flows, _: flows + np.outer(loop, np.repeat([0, 30, -20], 12)))
    assert error(fitted(sums).values) < 1e-3 * error(FILE)


def test_one_stretch_of_wrong_flows_does_little_harm():
    clean = fitted(summed(noise=1.0))
    spoiled = fitted(summed(noise=1.0, spoil=lambda flows, number: flows[::-1] if number == 10 else flows))
    assert error(spoiled.values) < 1.5 * error(clean.values)


def test_the_sums_come_back_from_their_packed_form():
    sums = summed(3, outages=[(), ("L0",)])
    again = LoopSums.unpacked(*sums.packed())
    assert list(again.loops) == list(sums.loops)
    np.testing.assert_array_equal(fitted(again).values, fitted(sums).values)
