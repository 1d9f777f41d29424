"""When a regression's past is forgotten."""

import numpy as np
import pytest

from lsdf_stream.engine.estimation.drift import DriftWatch
from lsdf_stream.model.sums import Sums

COUNT, STRETCH = 720, 36
INPUTS = np.random.default_rng(0).normal(100, 20, (COUNT, 4))
FACTORS = np.random.default_rng(1).normal(0, 0.5, (4, 6))
NOISE = np.random.default_rng(2).standard_normal((COUNT, 6))
LATER = (np.arange(COUNT) >= 360)[:, None]


def watched(errors):
    """Whether each drift forgot the past, and the sums at the end."""
    watch, sums, flows, drifts = DriftWatch(), Sums(4, 6), INPUTS @ FACTORS + errors, []
    for end in range(STRETCH, COUNT + 1, STRETCH):
        sums.add(INPUTS[end - STRETCH : end], flows[end - STRETCH : end])
        drifts.append(watch.update(lambda: sums, end, INPUTS[:end], flows[:end], STRETCH, 3.0))
    return [drift.forgot for drift in drifts if drift], sums


def test_after_the_factors_change_the_sums_give_the_new_ones():
    drifts, sums = watched(0.1 * NOISE + LATER * (INPUTS @ (0.2 * FACTORS)))
    a, b = sums.uncentred()
    assert drifts[:2] == [False, True]
    np.testing.assert_allclose(np.linalg.solve(a, b), 1.2 * FACTORS, atol=0.02 * np.abs(FACTORS).max())


def test_more_noise_is_a_drift_for_which_nothing_is_forgotten():
    drifts, sums = watched(NOISE * np.where(LATER, 2, 0.1))
    assert (drifts, sums.weight) == ([False], COUNT)


@pytest.mark.parametrize(
    "errors",
    [1e-6 * NOISE + 1e-3 * LATER, NOISE * np.where(np.arange(COUNT)[:, None] == 430, 20, 0.1)],
    ids=["a kilowatt", "one poor snapshot"],
)
def test_what_does_not_matter_or_does_not_last_is_no_drift(errors):
    assert watched(errors)[0] == []


def test_an_error_that_grows_slowly_is_a_drift_in_the_end():
    assert watched(NOISE * np.geomspace(0.1, 1, COUNT)[:, None])[0]
