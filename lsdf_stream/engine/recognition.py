"""Trying a snapshot against a topology: the current one, or those that are remembered."""

import numpy as np

from lsdf_stream.engine.grid import Grid, Sample
from lsdf_stream.engine.repair import Repair, fill, repair
from lsdf_stream.engine.switching import Switching, read_switching
from lsdf_stream.engine.topology import Topology
from lsdf_stream.model.arrays import Floats


def look(
    grid: Grid, topology: Topology, readings: Floats, predicted: Floats | None = None
) -> tuple[Repair, Switching]:
    """The snapshot mended as a member of this topology, and what it says of switchings."""
    layout, meters, buses = topology.layout, grid.state.meters, len(topology.layout.buses)
    suspects = None
    if meters.records:
        given, suspects = readings, meters.suspects(layout)
        readings = meters.without_known_faults(layout, given)
        if predicted is not None and (dropped := np.isnan(readings[:buses]) & ~np.isnan(given[:buses])).any():
            predicted = (
                predicted
                + topology.screen.model.factors[:, dropped]
                @ (topology.screen.centre - given[:buses])[dropped]
            )
    if grid.settings.screening:
        fixed = repair(topology.screen, layout, readings[:buses], readings[buses:], suspects, predicted)
    else:
        fixed = fill(topology.screen, layout, readings[:buses], readings[buses:])
    if not grid.settings.detect_topology:
        return fixed, Switching()
    return fixed, read_switching(topology, grid.state.idlers, readings, fixed)


def unmended(grid: Grid, topology: Topology, readings: Floats, ignored: frozenset[str]) -> Repair:
    """The snapshot with its gaps filled and nothing blamed, leaving out these branches' meters."""
    layout, buses = topology.layout, len(topology.layout.buses)
    readings = grid.state.meters.without_known_faults(layout, readings)
    flows = np.where(layout.rows_of(ignored), np.nan, readings[buses:])
    return fill(topology.screen, layout, readings[:buses], flows)


def fits(grid: Grid, topology: Topology, sample: Sample) -> Repair | None:
    """The snapshot as a member of a remembered topology, if it is one beyond doubt."""
    if topology.layout is not grid.state.layout or topology.expected is None:
        return None
    if topology.opening is not None and not topology.heritage:
        return None
    fixed, switching = look(grid, topology, sample.readings)
    return fixed if fixed.sure and not switching else None


def credit_to_remembered(grid: Grid, sample: Sample) -> bool:
    for known in reversed(grid.state.remembered):
        if known.opening is None and (fixed := fits(grid, known, sample)) and not fixed.blamed.any():
            known.absorb(
                fixed.injections[None], fixed.flows[None], fixed.residuals[None], grid.settings.forgetting
            )
            grid.state.learned += 1
            return True
    return False


def looks_undone(grid: Grid, sample: Sample, fixed: Repair) -> bool:
    """Whether the topology before an unnamed change fits far better. Young tolerances would miss that."""
    state = grid.state
    if not (state.current and state.current.tentative and state.remembered):
        return False
    before = fits(grid, state.remembered[-1], sample)
    return bool(before and np.linalg.norm(before.residuals) < 0.7 * np.linalg.norm(fixed.residuals))


def recognised(grid: Grid, topology: Topology, shown: Switching) -> Topology | None:
    """A remembered topology that all held snapshots fit. The same branches come first."""
    state, dead = grid.state, shown.applied_to(topology.dead)
    latest_first = state.remembered[::-1]
    for known in sorted(
        latest_first, key=lambda each: (each.dead != dead, each.identity.label != state.label)
    ):
        # Zeros where the grid has not moved may be dead meters, which a known topology must not excuse.
        plausible = grid.settings.detect_topology and (not shown or shown.closed - known.dead)
        if plausible and all(fits(grid, known, each) for each in state.held):
            return known
    return None
