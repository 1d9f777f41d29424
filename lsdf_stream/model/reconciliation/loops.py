"""What the voltage law says of branches that the feed shows idle, adds, or cannot confirm."""

from dataclasses import replace

import numpy as np

from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Flags, median
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.network import Network
from lsdf_stream.model.reconciliation.corrections import Correction
from lsdf_stream.model.reconciliation.current_law import Balances, gather
from lsdf_stream.model.reconciliation.readings import level
from lsdf_stream.model.reconciliation.voltage_law import StateEstimate

_WORST_REACTANCE_ERROR = 0.25


def open_idle_branches(balances: Balances, state: StateEstimate) -> Correction | None:
    """Open the branches that carry nothing although there is an angle across them."""
    dc, nodes = balances.dc, balances.end_nodes
    others = gather(nodes.ravel(), len(balances.area)) @ np.tile(balances.unmetered, 2).astype(float)
    # A node shows a branch to be idle if it balances without it, and has no other unmetered one.
    flows = level(balances.node_residuals)[nodes] + balances.levels
    shown = (others[nodes] == balances.unmetered) & ~np.isnan(balances.node_residuals[nodes]).all(axis=2)
    idle = dc.closed & (shown & (flows <= balances.node_tolerances[nodes])).any(axis=0)
    due = level(state.angles) / np.abs(dc.network.reactances)
    idle &= state.misfit_branches & (due > 5 * np.where(shown, flows, np.inf).min(axis=0))
    ids = [dc.branch_ids[k] for k in np.flatnonzero(idle).tolist() if not dc.splits_without(k)]
    if not ids:
        return None
    network = dc.network.with_open(dc.network.open_branches.union(ids))
    return Correction(
        network, f"Branch {name_some(ids)} carries none of the power that it should: it is opened."
    )


def estimate_reactances(balances: Balances, state: StateEstimate, added: Flags) -> tuple[Network, Flags]:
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
    return replace(dc.network, branches=tuple(branches)), unknown


def contradicted_loops(balances: Balances, state: StateEstimate) -> Disputes:
    """The misfits that no confirmed branch accounts for. A confirmed one only has a wrong reactance."""
    branches = (state.misfit_branches | state.misfit_meters) & ~balances.confirmed
    nodes = state.misfit_nodes.copy()
    nodes[balances.end_nodes[:, branches]] = True
    return Disputes(
        tuple(balances.dc.branch_ids[k] for k in np.flatnonzero(branches)),
        tuple(balances.node_names[node] for node in np.flatnonzero(nodes)),
    )
