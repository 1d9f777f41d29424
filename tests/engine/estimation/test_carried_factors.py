"""Factors from their parts, and from the topology before, against the true PTDF."""

import numpy as np

from lsdf_stream.engine.estimation.carry_over import carried_over
from lsdf_stream.engine.estimation.factors import Factors, Predictor, Slopes
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.model.linear import Linear
from tests.support.stages import FROM_ENDS, GRID

LAYOUT = Layout(GRID.buses, FROM_ENDS)
INJECTIONS = GRID.dispatch(3)


def carried(before, after, noise=0.0):
    flows = INJECTIONS @ GRID.ptdf(after).T + noise / 2
    was, now = (LAYOUT.rows_of(frozenset(out)) for out in (before, after))
    model, readings = Linear(GRID.ptdf(before), np.zeros(len(FROM_ENDS))), np.c_[INJECTIONS, flows]
    return carried_over(LAYOUT, LAYOUT, model, now & ~was, was & ~now, readings, np.full(len(was), noise))


def test_three_snapshots_after_two_outages_give_the_new_ptdf():
    np.testing.assert_allclose(carried([], ["L1", "L8"]).factors, GRID.ptdf(["L1", "L8"]), atol=1e-9)


def test_a_share_that_noise_could_have_made_changes_no_factors():
    np.testing.assert_array_equal(carried([], ["L8"], noise=0.5).factors[12:], GRID.ptdf()[12:])


def test_the_old_factors_are_not_trusted_for_a_branch_that_has_closed():
    assert np.flatnonzero(~carried(["L8"], []).sound_rows).tolist() == [8]


def test_factors_in_parts_predict_what_their_matrix_does():
    rng, is_open = np.random.default_rng(0), np.arange(5) == 2
    dense, left, right, centre, level = map(rng.standard_normal, [(5, 4), (5, 2), (2, 4), 4, 5])
    predictor = Predictor(Factors(None, Slopes(dense, left, right), centre, level, is_open), None)
    matrix, inputs = (dense + left @ right) * ~is_open[:, None], rng.standard_normal((20, 4))
    np.testing.assert_allclose(predictor.matrix(), matrix)
    np.testing.assert_allclose(predictor(inputs), level * ~is_open + (inputs - centre) @ matrix.T)
