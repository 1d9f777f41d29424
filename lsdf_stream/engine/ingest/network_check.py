"""Holds the feed against the network file, and keeps the impedances in step with the result."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.estimation import publishing
from lsdf_stream.engine.estimation.impedances import Impedances
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.state.grid_state import Reconciled, Topology
from lsdf_stream.engine.topology.identity import Identity
from lsdf_stream.model.arrays import Floats, median
from lsdf_stream.model.network import Network
from lsdf_stream.model.reconciliation import SUBJECTS, reconcile

AGAIN_AT = 64  # snapshots, which can show what the first few could not


def adopt_ids(grid: Grid, layout: Layout) -> None:
    """Name the network as this feed does, where the file knows its buses and branches by two ids."""
    if (old := grid.file) and (old.bus_aliases or old.branch_aliases):
        grid.file, said = old.in_ids_of(layout.buses, layout.branches), grid.state.declarations
        names = dict(zip(old.element_ids, grid.file.element_ids, strict=True))
        said.flagged_open = frozenset(names.get(name, name) for name in said.flagged_open)


def check_network(grid: Grid, identity: Identity, readings: Floats, *, again: bool = False) -> Identity:
    """`readings` are snapshots of this topology. Returns it as the flows show it.

    With `again`, what was found before stands, since a faulty branch may now be open or lightly loaded.
    """
    state, layout, before = grid.state, grid.state.layout, grid.network
    earlier = state.reconciled if again and before else None
    inputs, flows = layout.split(readings)
    controls = dict(zip(layout.controls, median(inputs[:, len(layout.buses) :]).tolist(), strict=True))
    base = before if earlier else grid.file
    given = base and base.with_open(identity.open_branches).with_controls(controls)
    standing = earlier.disputes if earlier else None
    found = reconcile(given, layout.buses, layout.rows, inputs[:, : len(layout.buses)], flows, standing)
    _announce(grid, found.findings, cumulative=bool(earlier and found.usable))
    if found.usable and found.network and given:
        switched = found.network.open_branches ^ given.open_branches
        identity = replace(identity, open_branches=identity.open_branches ^ switched)
        same = found.network.with_open(given.open_branches) == given
        corrected = (earlier.corrected if earlier else None) if same else found.network
        unverified = identity.open_branches & earlier.unverified if earlier else identity.open_branches
        state.reconciled = Reconciled(True, corrected, found.disputes, unverified)
    else:
        state.reconciled = Reconciled()
    if state.reconciled.disputes and not state.reconcile_at:
        state.reconcile_at = AGAIN_AT  # so that a mended feed ends the dispute
    if wiring(before) != wiring(grid.network) or state.impedances is None:
        metering, complete = (
            grid.metering(identity, layout),
            np.where(np.isnan(readings), median(readings), readings),
        )
        state.impedances = Impedances.of_file(metering, *layout.split(complete)) if metering else None
    return identity


def recheck_network(grid: Grid, topology: Topology) -> None:
    """Check the latest snapshots. If the network turns out otherwise, solve again."""
    state, history, solved = grid.state, grid.state.history, topology.solution is not None
    before, state.reconcile_at = (topology.identity, wiring(grid.network)), 0
    readings = history.readings.last(min(history.current, AGAIN_AT))
    topology.identity = check_network(grid, topology.identity, readings, again=True)
    if before != (topology.identity, wiring(grid.network)):
        _drop_solutions(grid)
        if solved:
            publishing.solve(grid, "layout_change")


def newly_built(grid: Grid, topology: Topology, readings: Floats) -> frozenset[str]:
    """The branches that the network lacks, that have been idle, and whose meters all show power now."""
    layout = topology.layout
    if (metering := grid.metering(topology.identity, layout)) is None or metering.known_rows.all():
        return frozenset()
    usual = layout.split(np.abs(topology.noise.centre) + topology.noise.spread)[1]
    woken = (usual < thresholds.OPEN_READING) & ~metering.known_rows
    woken &= np.abs(layout.split(readings)[1]) > thresholds.OPEN_READING + thresholds.ALARM * usual
    wholly = np.bincount(layout.row_branch, ~woken) == 0
    return frozenset(layout.branches[k] for k in np.flatnonzero(wholly) if grid.settings.detect_topology)


def needs_verifying(grid: Grid, closing: frozenset[str]) -> bool:
    """Whether one of these branches has never carried power, so that nothing has shown where it runs."""
    network, unverified = grid.network, grid.state.reconciled.unverified
    return bool(network and (closing & unverified or closing.difference(network.element_ids)))


def verify_network(grid: Grid, identity: Identity, readings: Floats) -> bool:
    """Check a topology's first snapshots, before screening makes them fit. True if they contradict it."""
    before = wiring(grid.network), grid.state.reconciled.disputes
    check_network(grid, identity, readings, again=True)
    if contradicted := before != (wiring(grid.network), grid.state.reconciled.disputes):
        _drop_solutions(grid)
        grid.state.reconcile_at = thresholds.FIRST
    return contradicted


def _drop_solutions(grid: Grid) -> None:
    state = grid.state
    assert state.current
    grid.outcome.invalidated |= state.current.solution is not None
    state.history.earlier = []
    for each in (*state.remembered, state.current):
        each.solution = each.trial = None


def _announce(grid: Grid, findings: dict[str, str], *, cumulative: bool) -> None:
    """Raise and withdraw the warnings. Turned ends no longer show in the readings, so that one stays."""
    grid.state.to_ends_turned |= "ends" in findings
    for subject in SUBJECTS:
        stays = subject == "ends" or (subject == "corrected" and cumulative)
        sentences = dict.fromkeys(
            [grid.state.warnings.get(subject) if stays else None, findings.get(subject)]
        )
        grid.warn(subject, " ".join(filter(None, sentences)) or None)


def wiring(network: Network | None) -> list[tuple[str, str, str]]:
    """All that the learned impedances depend on."""
    return [(branch.id, branch.from_bus, branch.to_bus) for branch in network.branches] if network else []
