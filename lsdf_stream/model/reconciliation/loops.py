"""What the voltage law says of branches that the feed shows idle, adds, or cannot confirm."""

from dataclasses import replace

import numpy as np

from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Flags, Floats, median
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.network import Network
from lsdf_stream.model.reconciliation.corrections import Correction
from lsdf_stream.model.reconciliation.current_law import Balances
from lsdf_stream.model.reconciliation.readings import FEWEST_TO_OUTVOTE, filled, level
from lsdf_stream.model.reconciliation.voltage_law import StateEstimate

_WORST_REACTANCE_ERROR = 0.25


def check_loops(balances: Balances, stated: Network) -> tuple[Network, list[Correction], Disputes]:
    """The network once more corrected, what was corrected, and what stays in dispute."""
    added = np.arange(len(balances.dc.closed)) >= len(stated.branches)
    # The balances chose a moved branch's new place, so they cannot also vouch for it.
    moved = [
        {old.from_bus, old.to_bus} != {new.from_bus, new.to_bus}
        for old, new in zip(stated.branches, balances.network.branches, strict=False)
    ]
    confirmed = balances.confirmed & ~np.r_[moved, ~added[added]]
    added &= any(branch.x_pu for branch in stated.branches)  # otherwise it is learned like the rest
    if not (added | (balances.dc.closed & ~confirmed) | len(balances.foreign_branches)).any():
        return balances.network, [], Disputes()
    if opened := _open_idle_branches(balances):
        balances = Balances(opened.network, balances.readings)
    state = StateEstimate(balances, added)
    network, unknown = _estimate_reactances(balances, state, added)
    return network, [opened] if opened else [], _disputes(balances, state, confirmed, unknown)


def _disputes(balances: Balances, state: StateEstimate, confirmed: Flags, unknown: Flags) -> Disputes:
    """A misfit on a confirmed branch is only a wrong reactance, and one at a balanced bus is noise."""
    area = balances.area[: balances.dc.node_count]
    # With few snapshots, one bad reading would pass for a fault of the network.
    enough = balances.readings.count >= FEWEST_TO_OUTVOTE
    branches = unknown | ((state.misfit_branches | state.misfit_meters) & ~confirmed & enough)
    nodes = state.misfit_nodes & ~(balances.single & balances.balanced)[area] & enough
    nodes[balances.end_nodes[:, branches]] = True
    if _has_unplaced_branch(balances, state):
        nodes |= (~balances.single | ~(balances.fed | balances.balanced))[area]
    return Disputes(
        tuple(balances.dc.branch_ids[k] for k in np.flatnonzero(branches)),
        tuple(balances.node_names[node] for node in np.flatnonzero(nodes)),
    )


def _has_unplaced_branch(balances: Balances, state: StateEstimate) -> bool:
    """Whether the feed has a branch that may run between any buses whose balance is unchecked."""
    if len(balances.foreign_buses):
        return False  # the feed reaches beyond the network, and such branches are to be expected
    readings, unmetered = balances.readings, state.flows[balances.unmetered]
    for k in balances.foreign_branches:
        flow = filled(np.fmax(*np.abs(readings.ends[:, [k]])))[:, state.times]
        # It may be one of the network's unmetered branches under another id.
        if not (level(np.abs(unmetered) - flow) < 0.05 * readings.levels[k]).any():
            return True
    return False


def _idle_flows(balances: Balances) -> Floats:
    """At each end (2 x branches), the flow if its bus shows next to none, and otherwise infinity."""
    nodes = balances.end_nodes
    unmetered = np.bincount(nodes[:, balances.unmetered].ravel(), minlength=len(balances.area))
    # The bus must balance without the branch, and have no other that is unmetered.
    flows = level(balances.node_residuals)[nodes] + balances.levels
    shown = (unmetered[nodes] == balances.unmetered) & ~np.isnan(balances.node_residuals[nodes]).all(axis=2)
    shown &= balances.dc.closed & (flows <= balances.node_tolerances[nodes])
    # A true flow may also pass through zero, but it is larger, or its two ends follow each other.
    shown &= ~balances.metered | (balances.noise > balances.levels / 2)
    return np.where(shown, flows + balances.readings.resolution / 2, np.inf)


def _open_idle_branches(balances: Balances) -> Correction | None:
    """Open the branches that carry nothing although there is an angle across them."""
    dc, readings, flows = balances.dc, balances.readings, _idle_flows(balances)
    if np.isinf(flows).all():
        return None
    state = StateEstimate(balances, np.isfinite(flows.min(axis=0)))
    angles = level(state.angles)
    due = angles / np.abs(dc.network.reactances)
    doubt = np.where(balances.fed_nodes, balances.node_tolerances, np.inf)[balances.end_nodes]
    idle = (angles > 3 * state.angle_errors) & (due > 3 * (flows + doubt).min(axis=0))
    idle &= readings.count >= FEWEST_TO_OUTVOTE
    # A flow that is exactly zero is no coincidence, however uncertain the angle.
    idle |= (due > 1e4 * flows.min(axis=0)) & (due > 0.002 * readings.typical)
    ids = [dc.branch_ids[k] for k in np.flatnonzero(idle).tolist() if not dc.splits_without(k)]
    if not ids:
        return None
    network = dc.network.with_open(dc.network.open_branches.union(ids))
    return Correction(
        network,
        f"Branch {name_some(ids)} carries none of the power that it should: it is opened.",
        "switched",
    )


def _estimate_reactances(balances: Balances, state: StateEstimate, added: Flags) -> tuple[Network, Flags]:
    """Give added branches the reactance that the angles show. Also returns those where they do not."""
    dc = balances.dc
    branches, unknown = list(dc.network.branches), np.zeros_like(added)
    for k in np.flatnonzero(added).tolist():
        if dc.splits_without(k):
            continue
        reactance = float(median((state.angles[k] / state.flows[k])[:, None])[0])
        if reactance > 0 and state.angle_errors[k] < _WORST_REACTANCE_ERROR * level(state.angles[[k]])[0]:
            branches[k] = replace(branches[k], x_pu=reactance)
        else:
            unknown[k] = True
    return replace(dc.network, branches=tuple(branches)) if added.any() else dc.network, unknown
