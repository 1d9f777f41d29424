"""Scores the published factors, the DC PTDF and hot-start DC on snapshots that they have not seen."""

import numpy as np

from lsdf_stream.engine.estimation.scoreboard import summarise
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.outcome import Score
from lsdf_stream.engine.state.grid_state import Topology
from lsdf_stream.model.arrays import Flags, Floats, Indices
from lsdf_stream.model.physics import Physics


def score(
    grid: Grid, topology: Topology, times: Indices, readings: Floats, estimated: Flags, distinct: Flags
) -> None:
    """Readings that are `estimated` are left out. Only the `distinct` snapshots count for the bounds."""
    layout, solution, trial, board = topology.layout, topology.solution, topology.trial, grid.state.scoreboard
    (inputs, flows), estimated = layout.split(readings), estimated[:, layout.inputs :]
    left_out, summary = (
        estimated if estimated.any() else None,
        np.full((len(times), len(Score._fields) - 1), np.nan),
    )
    if solution:
        errors = grid.predictor(topology, solution.factors)(inputs)
        errors -= flows
        paired = layout.other_end[layout.inputs :] >= 0
        summary[:, :3] = summarise(errors, left_out)
        summary[:, 3] = np.abs(errors @ paired) if paired.any() else np.nan
        if trial and distinct.any():
            errors = errors if trial is solution else grid.predictor(topology, trial.factors)(inputs) - flows
            board.record_rows(errors[distinct], (estimated | grid.open_rows(topology))[distinct])
    metering = grid.metering(topology.identity, layout)
    if metering and (network := metering.dc.network).branches[0].x_pu:
        baseline = Physics(metering, network.resistances, network.reactances)
        left_out = left_out if metering.known_rows.all() else estimated | ~metering.known_rows
        errors = baseline.dc_flows(inputs) - flows
        summary[:, 4:7] = summarise(errors, left_out)
        if solution:
            summary[:, 7:] = summarise(errors - grid.hot_start(topology, baseline, solution), left_out)
    board.by_snapshot.extend(summary)
    stamps = times.astype("datetime64[us]")
    grid.outcome.scores += [Score(time, *mw) for time, mw in zip(stamps, summary.tolist(), strict=True)]
