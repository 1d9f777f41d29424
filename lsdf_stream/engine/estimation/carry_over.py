"""With no network, a new topology starts from the factors of the one before."""

import numpy as np

from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.blas import dgemm
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.ridge import Prior


def widened(old: Layout, new: Layout, model: Linear) -> tuple[Linear, Flags, Flags]:
    """The model in a layout that may have grown, and which of that layout's inputs and rows it knows."""
    known = ~np.isnan(new.widened(old, np.zeros(len(old.meters))))
    inputs, rows = known[: new.inputs], known[new.inputs :]
    factors = np.zeros((len(rows), len(inputs)))
    factors[: len(old.rows), inputs] = model.factors
    return Linear(factors, np.pad(model.offset, (0, len(rows) - len(old.rows)))), inputs, rows


def after_outage(layout: Layout, old: Linear, opened: Flags, readings: Floats, noise: Floats) -> Floats:
    """An outage is a rank-one change: `X_new = X + d x_k`, where x_k is the old row of the branch.

    The shares d come from regressing the old model's residuals on the flow that it predicts for the
    branch. A share that the rows' `noise` could have made shrinks to zero. Overwrites the old factors.
    """
    inputs, flows = layout.split(readings)
    one_end = np.flatnonzero(
        opened & (np.arange(layout.inputs, len(layout.meters)) > layout.other_end[layout.inputs :])
    )
    if not len(one_end):
        return old.factors
    predicted = old(inputs)
    lost = predicted[:, one_end]
    inverse = np.linalg.inv(
        lost.T @ lost + len(lost) * (4 * np.mean(noise**2) + 1e-12) * np.eye(len(one_end))
    )
    shares = (flows - predicted).T @ lost @ inverse
    shares *= np.maximum(1 - 4 * np.outer(noise**2, inverse.diagonal()) / (shares**2 + 1e-300), 0)
    factors = dgemm(old.factors[one_end].T, shares, old.factors.T).T
    factors[opened] = 0
    return factors


def carried_over(
    old: Layout, new: Layout, model: Linear, opened: Flags, closed: Flags, readings: Floats, noise: Floats
) -> Prior:
    """`opened` and `closed` mark rows, and `readings` are the new topology's first."""
    model, inputs, rows = widened(old, new, model)
    noise = np.pad(noise, (0, len(rows) - len(noise)))
    return Prior(after_outage(new, model, opened, readings, noise), inputs, rows & ~closed)
