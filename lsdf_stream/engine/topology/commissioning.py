"""New ids in a running feed: a new meter, or a new branch or bus."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import pipeline, thresholds, tuning
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.alignment import Sample
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.ingest.network_check import check_network
from lsdf_stream.engine.topology import following
from lsdf_stream.engine.topology.identity import Change
from lsdf_stream.errors import name_some


def take_with_new_ids(grid: Grid, sample: Sample, layout: Layout) -> None:
    """The old sums know nothing of the new ids, so the topology starts again from what it has learned."""
    state, topology, old = grid.state, following.current(grid), grid.state.layout
    following.release(grid)
    tuning.end_segment(grid, topology)
    found = pipeline.examine(grid, topology, sample.readings[[layout.position[name] for name in old.meters]])
    buses, rows, controls = (
        layout.buses[len(old.buses) :],
        layout.rows[len(old.rows) :],
        layout.controls[len(old.controls) :],
    )
    message = f"The feed has new ids: {name_some([*buses, *rows, *controls])}."
    grid.report(
        "layout_change",
        message,
        time=sample.time,
        buses=list(buses),
        rows=list(rows),
        controls=list(controls),
    )

    flows = np.abs(layout.averaging @ np.nan_to_num(sample.readings))
    carrying = frozenset(name for name, mw in zip(layout.branches, flows, strict=True) if mw) - set(
        old.branches
    )
    # A new meter on an old branch changes nothing else. A new branch moves flows, or brings a bus.
    built = buses or found.change or not found.fits or found.repair.flagged.any()
    closed = carrying if built else carrying & topology.identity.open_branches
    state.declarations.note(sample.declared)
    flagged = state.declarations.due(topology.identity, None, sample.readings)
    change = Change(flagged.opened, flagged.closed | closed)
    topology.identity = replace(topology.identity, open_branches=topology.identity.open_branches | closed)
    identity = replace(topology.identity.after(change), label=state.declarations.label)

    state.layout, state.meters.absent = layout, layout.widened(old, state.meters.absent, 0.0)
    state.meters.previous = layout.widened(old, state.meters.previous)
    state.history, state.scoreboard = (
        state.history.widened(old, layout),
        state.scoreboard.widened(len(layout.rows)),
    )
    state.remembered, state.last = [], None
    readings = np.where(
        np.isnan(sample.readings), layout.widened(old, found.repair.readings), sample.readings
    )
    check_network(grid, identity, readings[None], again=True)
    state.reconcile_at = thresholds.FIRST
    following.switch(
        grid, identity, change, "closed" if flagged else "measurements", [sample], readings[None]
    )
