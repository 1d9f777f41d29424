"""Leaving one topology for another: the event, the memory of topologies, and the new start."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import tuning
from lsdf_stream.engine.bad_data.noise import UNKNOWN_FLOWS, Tally
from lsdf_stream.engine.estimation.accumulator import BLOCK, Accumulator
from lsdf_stream.engine.estimation.carry_over import carried_over
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.layout import in_natural_order
from lsdf_stream.engine.state.codec import bytes_held
from lsdf_stream.engine.state.grid_state import Topology
from lsdf_stream.engine.topology.identity import Change, Identity
from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.linear import Linear

_AFTER_OUTAGE, _OTHERWISE = 0.02, 0.15  # the standard error of carried-over factors
_BRIEF = 16  # snapshots: a topology with fewer has cost little to learn


def enter(grid: Grid, identity: Identity, readings: Floats) -> Topology:
    """Return to a remembered topology, or start one. `readings` are its first, repaired."""
    state, old = grid.state, grid.state.current
    assert old
    known = remembered(grid, identity)
    # Sums of an earlier layout cannot grow, and a topology that only had another name has none to keep.
    state.remembered = [each for each in state.remembered if each is not known]
    if old.layout is state.layout and old.count:
        old.trial, old.drift.rival = None, None
        state.remembered.append(old)
        _trim_memory(grid)
    new = state.current = known or _started(grid, old, identity, readings)
    tuning.recentre(grid, new, readings, (known or old).noise if old.layout is state.layout else new.noise)
    if not grid.network and not new.count:
        _doubt_the_regression(old, new)
    grid.outcome.invalidated |= old.solution is not None
    grid.outcome.published = False
    return new


def remembered(grid: Grid, identity: Identity) -> Topology | None:
    layout = grid.state.layout
    return next(
        (each for each in grid.state.remembered if each.identity == identity and each.layout is layout), None
    )


def labelled(grid: Grid, identity: Identity, label: str) -> Identity | None:
    """The remembered topology that a label stands for. If it has stood for several, the likeliest."""
    same = [each for each in grid.state.remembered if each.identity.label == label]
    best = max(
        same,
        key=lambda each: (each.identity.open_branches == identity.open_branches, each.count),
        default=None,
    )
    return best.identity if best else None


def announce(grid: Grid, old: Identity, new: Identity, change: Change, source: str, time: int) -> None:
    opened = in_natural_order(new.open_branches - old.open_branches)
    closed = in_natural_order(old.open_branches - new.open_branches)
    split, merged = (
        [each for each in new.splits if each not in old.splits],
        [each for each in old.splits if each not in new.splits],
    )
    known = remembered(grid, new) is not None
    located = list(change.near) if change.unnamed and not known else []
    parts = [f"{verb} {name_some(ids)}" for verb, ids in (("opened", opened), ("closed", closed)) if ids]
    parts += [f"bus {each.bus!r} has split, with {name_some(each.branches)} on one section" for each in split]
    parts += [f"bus {bus!r} has split" for bus in located]
    parts += [f"bus {each.bus!r} is whole again" for each in merged]
    if change.near and not change.unnamed:
        parts.append(f"{name_some(change.near)}, in series, carries next to nothing too")
    grid.state.counts.resets += 1
    grid.report(
        "topology_change",
        f"The grid {'returned to a known' if known else 'has a new'} topology: "
        f"{'; '.join(parts) or 'the branches are not known'}.",
        time=time,
        opened=list(opened),
        closed=list(closed),
        split=[each.bus for each in split] + located,
        moved=[branch for each in split for branch in each.branches],
        merged=[each.bus for each in merged],
        in_series=[] if change.unnamed else list(change.near),
        topology=new.name,
        source=source,
        known=known,
    )


def _started(grid: Grid, old: Topology, identity: Identity, readings: Floats) -> Topology:
    layout, noise = grid.state.layout, old.noise
    if layout is not old.layout:
        noise = replace(
            noise, centre=readings.mean(axis=0), spread=layout.widened(old.layout, noise.spread, 0.0)
        )
    new = Topology(
        identity, Accumulator(layout), noise, Tally.of(noise), layout.widened(old.layout, old.idle_noise, 0.0)
    )
    if not grid.settings.carry_over or not (grid.network or old.regression):
        return new
    buses = len(layout.buses)
    new.carried_until = max(3 * buses, min(max(old.count, old.carried_until), 10 * buses))
    if old.regression and not grid.network:
        was, now = (layout.rows_of(each.open_branches) for each in (old.identity, identity))
        row_noise = np.sqrt(old.noise.variance[-len(old.layout.rows) :])
        through_centre = old.layout.split(old.noise.centre)
        model = Linear(old.regression.factors, through_centre[1] - old.regression.factors @ through_centre[0])
        new.prior = carried_over(old.layout, layout, model, now & ~was, was & ~now, readings, row_noise)
        new.regression = Linear(new.prior.factors, np.zeros(len(layout.rows)))
        new.support = old.support if layout.inputs == old.layout.inputs else None
    return new


def _doubt_the_regression(old: Topology, new: Topology) -> None:
    """Carried-over factors are off by a share of the flow that has moved, and know nothing of new ids."""
    layout, noise, prior = new.layout, new.noise, new.prior
    error = UNKNOWN_FLOWS * layout.split(noise.sizes(layout))[1]
    if prior:
        moved = layout.split(np.nan_to_num(noise.centre - layout.widened(old.layout, old.noise.centre)))
        followed = prior.sound_rows.all() and old.identity.variant == new.identity.variant
        error *= ~(prior.sound_rows & prior.sound_inputs.all())
        error += (_AFTER_OUTAGE if followed else _OTHERWISE) * np.abs(moved[1] - prior.factors @ moved[0])
    added = np.pad(error**2, (len(noise.variance) - len(error), 0))
    new.noise = replace(noise, variance=noise.variance + added)


def _trim_memory(grid: Grid) -> None:
    """Drop the least recently used, but first those seen too briefly to have cost anything."""
    settings, kept = grid.settings, grid.state.remembered
    while kept and (
        len(kept) > settings.remembered_topologies
        or sum(_bytes(grid, each) for each in kept) > settings.remembered_bytes
    ):
        most = max(each.count for each in kept)
        slight = [each for each in kept if each.count < min(most / 10, _BRIEF)]
        kept.remove((slight or kept)[0])


def _bytes(grid: Grid, topology: Topology) -> int:
    """What it takes once it has been solved. What it takes now depends on when that was."""
    inputs, rows = topology.layout.inputs, len(topology.layout.rows)
    young = grid.network and grid.method == "anchored" and topology.count < BLOCK
    dense = 0 if young else 12 * inputs**2 + 16 * inputs * rows
    # Pending snapshots, and a correction's snapshots and slopes.
    recent = 8 * (min(topology.count, BLOCK) + 2 * BLOCK) * (inputs + rows)
    return (
        dense + recent + bytes_held([topology.noise, topology.regression, topology.support, topology.prior])
    )
