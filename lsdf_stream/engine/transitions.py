"""Leaving one topology for another: the event, the memory of topologies, and the new start."""

import numpy as np

from lsdf_stream.engine import publishing
from lsdf_stream.engine.carry_over import bequeath
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.layout import Layout, in_natural_order
from lsdf_stream.engine.scoring import score_waiting
from lsdf_stream.engine.state import bytes_held
from lsdf_stream.engine.topology import OPENING, Identity, Topology
from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Floats

_LABEL_LEAD = 5  # snapshots by which a label may come ahead of the flows


def change_topology(grid: Grid, identity: Identity, dead: frozenset[str], source: str, time: int) -> None:
    """Put the current topology away, and return to a known one or start from what it bequeaths."""
    state, old = grid.state, grid.state.current
    assert old
    known = next((each for each in state.remembered if each.identity == identity), None)
    announced, state.label_ahead = state.label_ahead and old.count <= _LABEL_LEAD, False
    if announced and source == "measurements":
        state.remembered = [each for each in state.remembered if each is not known]
    elif identity != old.identity:
        _announce(grid, old.identity, identity, source, time, known=known is not None)
        state.remembered = [each for each in state.remembered if each is not known] + [old]
        _trim_memory(grid)
    grid.outcome.invalidated |= old.solution is not None
    grid.outcome.published = False
    state.changed_at = state.learned
    if known and known.layout is state.layout:
        state.current = known
        if known.solution:
            publishing.republish(grid)
    else:
        source_topology = known or old
        keep = grid.settings.carry_over or known is not None
        heritage = bequeath(grid, source_topology, state.layout, dead) if keep else None
        state.current = Topology.begin(identity, state.layout, heritage)
        state.current.dead = dead


def extend_topology(grid: Grid) -> None:
    """Move to the grown layout. The old sums know nothing of the new ids, so they become the prior."""
    state, old = grid.state, grid.state.current
    assert old
    score_waiting(grid)
    if old.opening is not None and not old.heritage:
        new = Topology.begin(old.identity, state.layout, None)
        new.opening = [_widen(old, state.layout, readings) for readings in old.opening]
        new.count, new.unsolved = old.count, old.unsolved
    else:
        new = Topology.begin(old.identity, state.layout, bequeath(grid, old, state.layout, old.dead))
    new.dead = old.dead
    grid.outcome.invalidated |= old.solution is not None
    grid.outcome.published = False
    state.current = new


def _widen(topology: Topology, layout: Layout, readings: Floats) -> Floats:
    wider = np.full(len(layout.meters), np.nan)
    wider[[layout.meter_position[name] for name in topology.layout.meters]] = readings
    return wider


def _announce(grid: Grid, old: Identity, new: Identity, source: str, time: int, *, known: bool) -> None:
    opened = in_natural_order(new.open_branches - old.open_branches)
    closed = in_natural_order(old.open_branches - new.open_branches)
    parts = [f"{verb} {name_some(ids)}" for verb, ids in (("opened", opened), ("closed", closed)) if ids]
    what = "; ".join(parts) or "the branches are not known"
    grid.state.resets += 1
    grid.report(
        "topology_change",
        f"The grid {'returned to a known' if known else 'has a new'} topology: {what}.",
        time=time,
        opened=list(opened),
        closed=list(closed),
        topology=new.name,
        source=source,
        known=known,
    )


def _trim_memory(grid: Grid) -> None:
    """Drop the least recently used, but first those seen too briefly to have cost anything."""
    settings, remembered = grid.settings, grid.state.remembered
    while remembered and (
        len(remembered) > settings.remembered_topologies or bytes_held(remembered) > settings.remembered_bytes
    ):
        most = max(each.count for each in remembered)
        slight = [each for each in remembered if each.count < min(most / 10, OPENING)]
        remembered.remove((slight or remembered)[0])
