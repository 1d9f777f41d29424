"""The flags of a substation's switches. No meter sits on a switch, and it changes the bus balances too."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.state.grid_state import Topology
from lsdf_stream.engine.topology.identity import Change, Identity
from lsdf_stream.model.arrays import Floats


def switches_in(grid: Grid, change: Change) -> frozenset[str]:
    ids = (switch.id for switch in grid.network.switches) if grid.network else ()
    return (change.opened | change.closed).intersection(ids)


def is_ahead_of_the_flows(grid: Grid, topology: Topology, flagged: Change, readings: Floats) -> bool:
    """Whether these flags should move the flows clearly, and the flows have not moved that way."""
    layout, last, test = topology.layout, grid.state.last, grid.branch_test(topology).test
    if (old := grid.physics(topology.identity, layout)) is None or last is None:
        return False
    # A line that was taken for open because of its breaker comes back with it.
    dc, closing = old.dc, [each for each in old.dc.network.switches if each.id in flagged.closed]
    nodes = dc.nodes([bus for each in closing for bus in (each.from_bus, each.to_bus)])
    beside = np.flatnonzero(np.isin(dc.from_node, nodes) | np.isin(dc.to_node, nodes))
    change = replace(flagged, closed=flagged.closed | {dc.branch_ids[k] for k in beside})
    new = grid.physics(topology.identity.after(change), layout) or old
    inputs, flows = layout.split(np.array([last, readings]))
    before, sizes = old.dc_flows(inputs), layout.split(test.meter_sizes)[1]
    expected = (new.dc_flows(inputs)[1] - before[1]) / sizes
    seen = np.diff(flows - before, axis=0)[0] / sizes
    clear = np.abs(expected).max() > thresholds.TOPOLOGY_STEP
    return bool(clear and seen @ expected < thresholds.FALLEN * expected @ expected)


def with_their_lines(grid: Grid, topology: Topology, change: Change, readings: Floats) -> Change:
    """The change with the open branches that carry power again, now that their switches have closed."""
    branches = grid.branch_test(topology)
    carrying = branches.carrying(branches.model.branch_flows(readings[None])[0]) & branches.is_open
    return replace(
        change, closed=change.closed | {branches.model.branches[k] for k in np.flatnonzero(carrying)}
    )


def as_now_explained(grid: Grid, topology: Topology, identity: Identity) -> Identity:
    """Without the split or the unnamed change that the flows showed just before a switch's flag came."""
    state = grid.state
    if not state.remembered or not state.declarations.just_changed(state.counts.learned):
        return identity
    before = state.remembered[-1].identity
    splits = tuple(each for each in identity.splits if each in before.splits)
    return replace(identity, splits=splits, variant=before.variant if topology.unnamed else identity.variant)
