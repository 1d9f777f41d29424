"""Scores the published factors and the DC PTDF on snapshots that they have not seen.

Scores have no bearing on what is learned. So snapshots wait, and are scored together before the
factors or the topology change: a block costs little more than a single snapshot does.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.outcome import Score
from lsdf_stream.model.arrays import TILE, Flags, Floats


def score_waiting(grid: Grid, *, keep: bool = True) -> None:
    """`keep` is False for snapshots of another topology, which must not enter this one's record."""
    waiting, grid.unscored, topology = grid.unscored, [], grid.state.current
    if not waiting or topology is None:
        return
    times, injections, flows, estimated, residuals = (_joined(parts) for parts in zip(*waiting, strict=True))
    layout, solution, predicted = topology.layout, topology.solution, None
    if solution and residuals is None:
        predicted = grid.predict_published(solution.model, topology.screen, injections)
    physics = grid.baseline(layout, topology.dead)
    summary, paired = np.full((len(times), len(Score._fields) - 1), np.nan), layout.paired.astype(float)
    # A first topology's earliest factors say nothing of the errors that later ones will make.
    for_bounds = keep and (topology.opening is None or topology.heritage is not None)
    step = max(TILE // len(layout.rows), 8)
    for tile in (slice(start, start + step) for start in range(0, len(times), step)):
        left_out = estimated[tile] if estimated[tile].any() else None
        if solution:
            errors = predicted[tile] - flows[tile] if predicted else residuals[tile].copy()
            summary[tile, 3] = np.abs(errors @ paired) if paired.any() else np.nan
            summary[tile, :3] = _summarise(errors, left_out)
            if for_bounds:
                topology.scoreboard.record_rows(errors, left_out)
        if physics:
            errors = physics.dc_flows(injections[tile])
            errors -= flows[tile]
            unknown = left_out if physics.known_rows.all() else estimated[tile] | ~physics.known_rows
            summary[tile, 4:7] = _summarise(errors, unknown)
    if keep:
        topology.scoreboard.by_snapshot.extend(summary)
    stamps = times.astype("datetime64[us]")
    grid.outcome.scores += [Score(time, *mw) for time, mw in zip(stamps, summary.tolist(), strict=True)]


def _joined(parts: Sequence[Any]) -> Any:
    if any(part is None for part in parts):
        return None
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _summarise(errors: Floats, left_out: Flags | None) -> Floats:
    """Mean, RMS and maximum of each snapshot. Leaves the errors' sizes in their place."""
    np.abs(errors, out=errors)
    rows = np.full(len(errors), float(errors.shape[1]))
    if left_out is not None:
        errors[left_out] = 0
        rows -= left_out.sum(axis=1)
        rows[rows == 0] = np.nan
    rms = np.sqrt(np.einsum("kr,kr->k", errors, errors) / rows)
    return np.column_stack([errors.sum(axis=1) / rows, rms, errors.max(axis=1) + 0 * rms])
