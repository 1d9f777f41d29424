import numpy as np
import pytest

from lsdf_stream.model import blas


def test_scipy_still_offers_the_routines_that_run_without_the_gil():
    assert blas.DIRECT


def test_a_changed_signature_is_noticed(monkeypatch):
    monkeypatch.setitem(blas._CAPSULES, "dgemm", blas._CAPSULES["dsymm"])
    monkeypatch.delitem(blas._CAPSULES, "dsyrk")
    assert not any(map(blas._is_as_expected, ("dgemm", "dsyrk")))


@pytest.mark.parametrize("direct", [True, False])
def test_both_ways_give_numpys_results(direct, monkeypatch):
    monkeypatch.setattr(blas, "DIRECT", direct)
    a, b, c = np.random.default_rng(0).normal(size=(3, 6, 6))
    square = a @ a.T + np.eye(6)
    lower = np.linalg.cholesky(square)
    for found, expected in (
        (blas.dgemm(a, b, c.copy()), a @ b.T + c),
        (blas.dsyrk(a, c.copy()), np.tril(a @ a.T) + c),
        (blas.dsymm(np.tril(square), b), square @ b),
        (blas.dtrmm(lower, b.copy()), lower @ b),
        (blas.dtrmm(lower, b.copy(), transposed=True), lower.T @ b),
        (blas.dpotrf(square.copy())[0], lower),
        (blas.dtrtri(lower.copy()), np.linalg.inv(lower)),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    assert blas.dpotrf(-square)[1] == 1
