"""Changes that the feed itself declares: `closed` flags, `topology` labels and new ids."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import learning, publishing, suspicion
from lsdf_stream.engine.grid import Grid, Sample
from lsdf_stream.engine.layout import Layout
from lsdf_stream.engine.naming import dead_meters
from lsdf_stream.engine.recognition import look, unmended
from lsdf_stream.engine.switching import Switching
from lsdf_stream.engine.topology import Identity, Topology
from lsdf_stream.engine.transitions import extend_topology
from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Flags
from lsdf_stream.model.snapshots import Snapshots

_TRAILING = 12  # snapshots by which a label may trail the flags or the flows
_LEADING = 3  # snapshots by which flags may come ahead of the flows


def announcing(grid: Grid, block: Snapshots) -> Flags:
    """Which snapshots say something other than what the feed last said."""
    state = grid.state
    differs = np.array([label is not None and label != state.label for label in block.topologies])
    if block.switches:
        was_open = (
            [branch in state.flagged_open for branch in block.switches] if state.flagged_open else False
        )
        differs |= (block.closed == np.asarray(was_open)).any(axis=1)
    return differs


def follow(grid: Grid, snapshot: Snapshots, sample: Sample, layout: Layout) -> None:
    """Take one snapshot that may bring new flags, a new label or a grown `layout`."""
    state = grid.state
    flags = dict(zip(snapshot.switches, snapshot.closed[0].tolist(), strict=True))
    flagged = Switching(
        frozenset(branch for branch, flag in flags.items() if flag == 0) - state.flagged_open,
        frozenset(branch for branch, flag in flags.items() if flag == 1) & state.flagged_open,
    )
    label = state.label if snapshot.topologies[0] is None else snapshot.topologies[0]
    if layout is state.layout and _leads_the_flows(grid, flagged, sample):
        suspicion.examine(grid, sample)
        return
    held, state.held = state.held, []
    if state.current is None:
        _adopt(grid, layout, flagged, label)
        state.current = Topology.begin(Identity(state.flagged_open, label), layout, None)
        suspicion.examine(grid, sample)
        return

    old, grown = state.current, layout is not state.layout
    relabelled = label not in (state.label, old.identity.label) and not _trails_switching(grid, flagged)
    shown = _shown(grid, old, layout, sample) if grown or relabelled else Switching()
    switching = Switching(flagged.opened | shown.opened, flagged.closed | shown.closed)
    if label not in (state.label, old.identity.label) and not relabelled:
        old.identity = replace(old.identity, label=label)
        if old.solution:
            publishing.republish(grid)
    # Snapshots that showed the change before the feed declared it belong to the new topology.
    early = [
        each for each in held if not grown and switching and look(grid, old, each.readings)[1] == switching
    ]
    state.held = [each for each in held if each not in early]
    identity = Identity(
        switching.applied_to(old.identity.open_branches),
        label if relabelled else old.identity.label,
        old.identity.variant,
    )
    commissioned = shown.closed - old.identity.open_branches
    if identity != old.identity or commissioned or grown:
        suspicion.release(grid)
    else:
        state.held = held
    _adopt(grid, layout, flagged, label)
    old.identity = replace(old.identity, open_branches=old.identity.open_branches | commissioned)
    if identity != old.identity:
        source = "closed" if flagged else "topology" if relabelled else "measurements"
        dead = switching.applied_to(old.dead)
        known = _labelled(grid, identity) if relabelled else None
        if known and (known.identity.open_branches == identity.open_branches or not switching):
            identity, dead = known.identity, known.dead
        suspicion.enter_with(grid, identity, dead, source, [*early, sample])
        state.label_ahead = relabelled and not switching and known is None
    elif grown:
        extend_topology(grid)
        learning.begin(grid, [sample.time], [sample.readings], "layout_change")
    else:
        suspicion.examine(grid, sample)


def _leads_the_flows(grid: Grid, flagged: Switching, sample: Sample) -> bool:
    """Breakers report at once, and flows only at the next scan. Such flags wait, but not for long."""
    state, topology = grid.state, grid.state.current
    waited, state.flags_waiting = state.flags_waiting, 0
    if (
        topology is None
        or topology.expected is None
        or waited >= _LEADING
        or not grid.settings.detect_topology
    ):
        return False
    flows = np.abs(sample.readings[len(topology.layout.buses) :])
    opening, closing = (
        topology.layout.rows_of(each)
        for each in (flagged.opened - topology.dead, flagged.closed & topology.dead)
    )
    if not (
        (flows > topology.screen.tolerance)[opening].any() or (flows <= topology.wake_level)[closing].any()
    ):
        return False
    fixed, shown = look(grid, topology, sample.readings)
    if fixed.sure and not fixed.blamed.any() and not shown:
        state.flags_waiting = waited + 1
    return bool(state.flags_waiting)


def _labelled(grid: Grid, identity: Identity) -> Topology | None:
    """The remembered topology that a label stands for. If it has stood for several, the likeliest."""
    same = [each for each in grid.state.remembered if each.identity.label == identity.label]
    return max(
        same,
        key=lambda each: (each.identity.open_branches == identity.open_branches, each.count),
        default=None,
    )


def _trails_switching(grid: Grid, flagged: Switching) -> bool:
    """Whether a new label only names a topology that we know already: the first, or one just entered."""
    state = grid.state
    assert state.current
    if flagged.applied_to(state.current.identity.open_branches) != state.current.identity.open_branches:
        return False
    if state.label is None:
        return True
    just_entered = state.changed_at is not None and state.learned - state.changed_at <= _TRAILING
    return just_entered and any(each.identity.label == state.label for each in state.remembered[-1:])


def _shown(grid: Grid, old: Topology, layout: Layout, sample: Sample) -> Switching:
    """The switching that the measurements show at the moment of an announcement."""
    if old.expected is None or not grid.settings.detect_topology:
        return Switching()
    readings = sample.readings[[layout.meter_position[name] for name in old.layout.meters]]
    fixed, switching = look(grid, old, readings)
    arrived = frozenset(layout.branches) - frozenset(old.layout.branches)
    if arrived or len(switching.opened) + len(switching.closed) > 1:
        # One snapshot cannot tell a second trip from a flow pushed into the noise. Later ones will.
        silent = old.layout.branches_of(readings[len(old.layout.buses) :] == 0)
        switching = Switching(switching.opened & silent, switching.closed)
    if switching.opened and not switching.closed:
        as_read = unmended(grid, old, readings, switching.opened)
        switching = Switching(switching.opened - dead_meters(grid, old, switching.opened, [as_read]))
    carrying = arrived & layout.branches_of(np.abs(sample.readings[len(layout.buses) :]) > 0)
    # A new meter on an old branch changes nothing else. A new branch moves flows, or brings a bus.
    built = not fixed.explained or fixed.blamed.any() or len(layout.buses) > len(old.layout.buses)
    if not (built and old.opening is None):
        carrying &= old.identity.open_branches if old.opening is None else frozenset()
    return Switching(switching.opened, switching.closed | carrying)


def _adopt(grid: Grid, layout: Layout, flagged: Switching, label: str | None) -> None:
    state = grid.state
    buses, rows = layout.buses[len(state.layout.buses) :], layout.rows[len(state.layout.rows) :]
    if not state.starting and (buses or rows):
        message = f"The feed has new ids: {name_some([*buses, *rows])}."
        grid.report("layout_change", message, buses=list(buses), rows=list(rows))
    state.idlers = np.pad(state.idlers, (0, len(rows)))
    state.layout, state.flagged_open, state.label = layout, flagged.applied_to(state.flagged_open), label
