"""Turns one topology's factors into a prior for the next."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.layout import Layout
from lsdf_stream.engine.topology import Heritage, Topology
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.blas import dgemm
from lsdf_stream.model.linear import Linear


def bequeath(grid: Grid, old: Topology, layout: Layout, dead: frozenset[str]) -> Heritage | None:
    """The old factors in the new layout, corrected for the switching as far as a network tells how."""
    expected = old.expected
    if expected is None or (old.opening is not None and not old.heritage):
        return None
    buses, rows = len(layout.buses), len(layout.rows)
    model = expected.model.padded(buses, rows)
    sound_buses, sound_rows = np.arange(buses) < len(old.layout.buses), np.arange(rows) < len(old.layout.rows)
    if old.heritage:
        sound_rows[: len(old.layout.rows)] = old.heritage.sound_rows | (old.count > buses)
    woken = layout.rows_of(old.dead - dead)
    tripped = layout.rows_of(dead - old.dead)
    centre = np.pad(expected.centre, (0, buses - len(expected.centre)))
    before, after = grid.physics(old.layout, old.dead), grid.physics(layout, dead)
    if before and after:
        _add(np.subtract, model, grid.tangent(before, expected.centre, old.loss_weight))
        _add(np.add, model, grid.tangent(after, centre, old.loss_weight))
        _silence(model, tripped & after.known_rows)
        sound_buses |= after.known_buses
        sound_rows |= after.known_rows
        woken &= ~after.known_rows
        tripped &= ~after.known_rows

    # An opening's tolerances are wide on purpose, and must not widen again with each step of a cascade.
    scatter = old.heritage.scatter if old.heritage and old.opening is not None else expected.scatter

    def for_all_rows(values: Floats) -> Floats:
        return np.pad(values, (0, rows - len(values)), constant_values=np.median(values))

    scatter = replace(
        scatter,
        rows=for_all_rows(scatter.rows),
        pairs=for_all_rows(scatter.pairs),
        level=for_all_rows(scatter.level),
        noise=min(scatter.noise, old.heritage.scatter.noise if old.heritage else np.inf),
    )
    return Heritage(
        model,
        sound_buses,
        sound_rows & ~woken,
        tripped,
        expected.support and expected.support.padded(buses),
        centre,
        np.pad(expected.spread, (0, buses - len(expected.spread))),
        scatter,
        max(old.count, old.heritage.snapshots if old.heritage else 0),
    )


def with_measured_shares(heritage: Heritage, layout: Layout, injections: Floats, flows: Floats) -> Heritage:
    """A trip is a rank-one change: `X_new = X + d x_k`, where x_k is the old row of the branch.

    The shares d come from regressing the old model's residuals on the flow that it predicts for
    the branch. Where that flow is lost in the noise, they shrink to zero.
    """
    one_end = np.flatnonzero(heritage.tripped & (np.arange(len(layout.rows)) > layout.other_end))
    old = heritage.model
    predicted = old(injections)
    lost, residuals = predicted[:, one_end], flows - predicted
    residuals = np.where(np.isnan(residuals) & layout.paired, -residuals[:, layout.other_end], residuals)
    known = ~np.isnan(residuals)
    noise = 4 * float(np.mean(heritage.scatter.rows**2)) + 1e-12
    gram = np.einsum("kr,ki,kj->rij", known, lost, lost) + len(lost) * noise * np.eye(len(one_end))
    shares = np.linalg.solve(gram, (np.where(known, residuals, 0).T @ lost)[:, :, None])[:, :, 0]
    errors = np.sqrt(np.diagonal(np.linalg.inv(gram), axis1=1, axis2=2)) * heritage.scatter.rows[:, None]
    shares *= _beyond_noise(shares, errors)
    factors = dgemm(old.factors[one_end].T, shares, old.factors.copy().T).T
    model = Linear(factors, old.offset + shares @ old.offset[one_end])
    _silence(model, heritage.tripped)
    return replace(heritage, model=model, tripped=np.zeros_like(heritage.tripped))


def steadied(heritage: Heritage, model: Linear, centre: Floats, count: float) -> Linear:
    """The model, less the changes of offset that the noise of a few snapshots could have made."""
    moved = model(centre) - heritage.model(centre)
    kept = _beyond_noise(moved, heritage.scatter.rows / np.sqrt(count))
    return Linear(model.factors, model.offset - moved * np.where(heritage.sound_rows, 1 - kept, 0))


def _beyond_noise(values: Floats, errors: Floats) -> Floats:
    """The share of each value to keep: none within two standard errors, and nearly all far outside."""
    return np.maximum(1 - 4 * errors**2 / (values**2 + 1e-300), 0)


def _add(operation: np.ufunc, model: Linear, other: Linear) -> None:
    rows, buses = other.factors.shape
    for total, part in ((model.factors[:rows, :buses], other.factors), (model.offset[:rows], other.offset)):
        operation(total, part, out=total)


def _silence(model: Linear, rows: Flags) -> None:
    model.factors[rows] = 0
    model.offset[rows] = 0
