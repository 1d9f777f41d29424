"""Holds the feed against the network file, and keeps the impedances in step with the result."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine.estimation.impedances import Impedances
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.state.grid_state import Reconciled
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


def check_network(grid: Grid, identity: Identity, readings: Floats) -> Identity:
    """`readings` are snapshots of this topology. Returns it as the flows show it."""
    state, layout = grid.state, grid.state.layout
    (inputs, flows), before = layout.split(readings), grid.network
    controls = dict(zip(layout.controls, median(inputs[:, len(layout.buses) :]).tolist(), strict=True))
    given = grid.file and grid.file.with_open(identity.open_branches).with_controls(controls)
    found = reconcile(given, layout.buses, layout.rows, inputs[:, : len(layout.buses)], flows)
    state.to_ends_turned |= "ends" in found.findings
    for subject in SUBJECTS:
        if subject != "ends" or subject in found.findings:
            grid.warn(subject, found.findings.get(subject))
    if found.usable and found.network and given:
        switched = found.network.open_branches ^ given.open_branches
        identity = replace(identity, open_branches=identity.open_branches ^ switched)
        same = found.network.with_open(given.open_branches) == given
        state.reconciled = Reconciled(
            True, None if same else found.network, found.disputes, identity.open_branches
        )
    else:
        state.reconciled = Reconciled()
    if wiring(before) != wiring(grid.network) or state.impedances is None:
        metering = grid.metering(identity, layout)
        complete = np.where(np.isnan(readings), median(readings), readings)
        state.impedances = metering and Impedances.of_file(metering, *layout.split(complete))
    return identity


def wiring(network: Network | None) -> list[tuple[str, str, str]]:
    """All that the learned impedances depend on."""
    return [(branch.id, branch.from_bus, branch.to_bus) for branch in network.branches] if network else []
