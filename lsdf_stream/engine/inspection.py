"""Whether a feed's signs and ids, and the network given with it, can be right."""

import numpy as np

from lsdf_stream.engine.expectation import typical_flow
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.layout import Layout, in_natural_order
from lsdf_stream.engine.topology import Heritage
from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.outages import outage_shares
from lsdf_stream.model.physics import Physics

_MISFIT = 0.6  # of the flows: a DC model that misses by more describes some other grid
ENOUGH = 5  # snapshots, for a median to outvote a bad one


def inspect_feed(grid: Grid, layout: Layout, dead: frozenset[str], table: Floats) -> None:
    """From snapshots x meters: say whether their signs, its ids and the network can be right."""
    physics = grid.baseline(layout, dead)
    injections, flows = np.split(np.median(table, axis=0), [len(layout.buses)])
    doubt = "The feed seems to count load as positive: injections must be generation minus load."
    grid.warn("sign", doubt if _counts_load_as_positive(layout, physics, table) else None)
    if physics is None:
        return
    known = physics.known_rows & np.isfinite(flows)
    middle = physics.midpoint_flows(injections, 0.0)[physics.branch]
    # Sizes alone, since reversed flow meters are no fault of the network.
    misfit = np.abs(np.abs(flows) - np.abs(middle))[known].sum() > _MISFIT * np.abs(flows[known]).sum()
    fits = (
        physics.known_buses.mean() > 0.5 and known.any() and not misfit and "sign" not in grid.state.warnings
    )
    grid.state.network_fits = bool(fits)
    doubt = "The network does not explain the measured flows, so the factors rest on the data alone."
    grid.warn("network", None if fits else doubt)


def compare_ids(grid: Grid, layout: Layout, dead: frozenset[str]) -> None:
    if physics := grid.baseline(layout, dead):
        grid.warn("ids", _unshared_ids(layout, physics, bool(grid.settings.monitored_branches)))


def compare_ends(grid: Grid, layout: Layout, flows: Floats) -> None:
    """Only a network tells which end of such a branch is reversed. Without one, it is a standing doubt."""
    named = name_some(in_natural_order(layout.branches_of(same_way(layout, flows))))
    doubt = f"Both ends of branch {named} show power flowing the same way: one meter is reversed."
    grid.warn("reversed", doubt if named and grid.network is None else None)


def compare_balance(grid: Grid, layout: Layout, heritage: Heritage | None, table: Floats) -> None:
    """A switching leaves the power balance as it was. A meter that fails in the same moment does not."""
    doubt = None
    if heritage and layout.paired.all():
        usual, flows = heritage.scatter.mean_imbalance, table[:, len(layout.buses) :]
        moved = abs(float(np.median(layout.imbalance(table[:, : len(layout.buses)], flows))) - usual)
        if moved > 7 * heritage.scatter.balance + 2 * abs(usual) + 0.2 * typical_flow(np.abs(flows[-1])):
            doubt = "Since the last switching, the injections do not add up to the losses: a meter is wrong."
    grid.warn("balance", doubt)


def unreported_outages(physics: Physics, silent: Flags, injections: Floats, flows: Floats) -> frozenset[str]:
    """Of the branches that read zero, those whose neighbours carry what the network gives to them."""
    middle = physics.midpoint_flows(injections, 1.0)
    others = physics.known_rows & ~silent & np.isfinite(flows)
    surplus = (flows - physics.sign * middle[physics.branch])[others]
    out, typical = set(), typical_flow(np.abs(middle))
    for branch in np.unique(physics.branch[silent & physics.known_rows]).tolist():
        if physics.dc.closed[branch] and (shares := outage_shares(physics.dc, branch)) is not None:
            taken = (physics.sign * shares[physics.branch])[others] * middle[branch]
            # The DC model is rough, so a small flow may well be zero with its branch closed.
            rough = np.abs(surplus - taken) @ taken**2 / (taken @ taken + 1e-300)
            if surplus @ taken > 0.5 * (taken @ taken) and abs(middle[branch]) > 4 * rough + 0.05 * typical:
                out.add(physics.dc.branch_ids[branch])
    return frozenset(out)


def coarseness(table: Floats) -> float:
    """The MW below which consecutive snapshots show no change: by rounding, or by a dead band."""
    values = table[np.abs(table) > 0][:4096]
    steps = (1.0, 0.5, 0.1, 0.01) if len(values) >= 8 else ()
    rounding = next(
        (step for step in steps if np.mean(np.abs(values / step - np.round(values / step)) < 1e-3) > 0.9), 0.0
    )
    jumps = np.abs(np.diff(table, axis=0))
    jumps = jumps[:, (jumps == 0).any(axis=0) & (jumps > 0).any(axis=0) & (table != 0).all(axis=0)]
    if jumps.shape[1] < max(0.1 * table.shape[1], 4):
        return rounding
    band = float(np.median(np.where(jumps > 0, jumps, np.inf).min(axis=0)))
    return 1.5 * band if band > 1.5 * rounding else rounding


def signs_to_ends_as_from_ends(layout: Layout, flows: Floats) -> bool:
    """Whether the feed counts flow in one direction at both ends, as many exports do."""
    telling = layout.paired & (np.abs(flows) > 0.2 * typical_flow(np.abs(np.nan_to_num(flows))))
    return bool(telling.sum() >= 6 and same_way(layout, np.nan_to_num(flows))[telling].mean() > 0.8)


def same_way(layout: Layout, flows: Floats) -> Flags:
    """Rows of branches whose two ends both show power flowing in, or both out."""
    alike = np.abs(flows - flows[layout.other_end]) < 0.2 * np.abs(flows)
    return np.asarray(layout.paired & alike & (np.abs(flows) > 0.2 * typical_flow(np.abs(flows))))


def _counts_load_as_positive(layout: Layout, physics: Physics | None, table: Floats) -> bool:
    injections, flows = np.hsplit(table, [len(layout.buses)])
    totals, turnover = injections.sum(axis=1), np.abs(injections).sum(axis=1)
    if physics:
        modelled = physics.midpoint_flows(np.median(injections, axis=0), 0.0)[physics.branch] * physics.sign
        agreement = modelled * np.nan_to_num(np.median(flows, axis=0))
        if agreement.sum() < -0.5 * np.abs(agreement).sum():
            return True
    if len(layout.buses) > 2 and np.mean(totals > 0.9 * turnover) > 0.5:
        return True
    if physics:
        return False
    # Injections add up to the losses, and those are never negative.
    if layout.paired.any():
        losses = np.nansum(layout.pair_sums(flows), axis=1) / 2
        return bool(np.mean((losses > 0.002 * turnover) & (np.abs(totals + losses) < 0.5 * losses)) > 0.6)
    like_losses = (totals > -0.03 * turnover) & (totals < -0.002 * turnover)
    return bool(len(table) >= 8 and len(layout.rows) >= len(layout.buses) and like_losses.mean() > 0.9)


def _unshared_ids(layout: Layout, physics: Physics, monitoring: bool) -> str | None:
    network = physics.dc.network
    feed_buses, feed_branches = set(layout.buses), set(layout.branches)
    groups = {
        "buses that the network lacks": feed_buses.difference(network.buses),
        "branches that the network lacks": feed_branches.difference(physics.dc.branch_ids),
        "buses that the feed lacks, taken as zero": set(network.buses)
        - feed_buses
        - set(network.internal_buses),
    }
    if not monitoring:
        groups["branches that the feed lacks"] = (
            set(physics.dc.branch_ids) - feed_branches - network.open_branches
        )
    parts = [f"{title}: {name_some(in_natural_order(ids))}" for title, ids in groups.items() if ids]
    return f"The feed and the network differ in their ids; {'; '.join(parts)}." if parts else None
