"""What the rest of the grid says of a change: which branches tripped, and which only lost a meter."""

from collections.abc import Sequence

import numpy as np

from lsdf_stream.engine.expectation import Expectation
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.repair import Repair
from lsdf_stream.engine.switching import Switching, least_visible
from lsdf_stream.engine.topology import Topology
from lsdf_stream.model.arrays import Flags, Floats, median
from lsdf_stream.model.outages import outage_shares
from lsdf_stream.model.physics import Physics

_LEAST_CHANGE = 0.05  # of a row's size: anything smaller that names no branch is drift


def is_redispatch(grid: Grid, topology: Topology, seen: Sequence[Repair]) -> bool:
    """Whether a jump in the injections can account for the misfit, where no network says otherwise."""
    if grid.described(topology):
        return False
    recent = topology.latest_readings(32)[:, : len(topology.layout.buses)]
    jumps = np.abs(np.median([fixed.injections for fixed in seen], axis=0) - recent[-1])
    # The power that was moved is counted where it left and where it arrived.
    moved = jumps[jumps > 6 * median(np.abs(np.diff(recent, axis=0, prepend=recent[:1])))].sum() / 2
    return bool(moved > 0.5 * np.abs(np.median([fixed.residuals for fixed in seen], axis=0)).max())


def is_faint(topology: Topology, shown: Switching, readings: Floats) -> bool:
    """Whether all that is shown is flows that fell into the noise, and not to exactly zero."""
    flows = readings[:, len(topology.layout.buses) :]
    return not shown.closed and bool(np.nan_to_num(flows[:, topology.layout.rows_of(shown.opened)]).any())


def is_side_effect(topology: Topology, shown: Switching, readings: Floats, seen: Sequence[Repair]) -> bool:
    """Whether flows that fell into the noise are too small to have caused what the other rows show."""
    layout, rows = topology.layout, topology.layout.rows_of(shown.opened)
    if not is_faint(topology, shown, readings):
        return False
    lost = np.abs(np.median([fixed.predicted[rows] for fixed in seen], axis=0)) / (1 + layout.paired[rows])
    moved = np.abs(np.median([fixed.residuals for fixed in seen], axis=0))
    return bool((moved > 1.5 * lost.sum() + topology.screen.tolerance)[~rows].any())


def without_bystanders(
    grid: Grid, topology: Topology, shown: Switching, readings: Floats, seen: Sequence[Repair]
) -> Switching:
    """Leave out branches whose flow another switching has only pushed into the noise."""
    layout, rows = topology.layout, topology.layout.rows_of(shown.opened)
    flows = layout.through(readings[:, len(layout.buses) :])
    if len(shown.opened) + bool(shown.closed) < 2 or not np.nan_to_num(flows[:, rows]).any():
        return shown
    if (topology.wake_level[topology.dead_rows] < 1e-5 * topology.screen.typical).any():
        return Switching(closed=shown.closed) or shown  # on this feed, an open branch reads exactly zero
    due = np.median([fixed.predicted for fixed in seen], axis=0)
    floor = np.quantile(topology.screen.meter_noise(layout)[~topology.dead_rows], 0.2)
    left = np.abs(np.nansum(flows, axis=0)) / np.sqrt(len(flows)) / (floor + 1e-12)
    # A branch that is out reads noise alone. Of those that do, the one that lost most is the likeliest cause.
    order = sorted(np.flatnonzero(rows).tolist(), key=lambda row: (max(left[row], 2.5), -abs(due[row])))
    injections, found = (
        np.median([fixed.injections for fixed in seen], axis=0),
        Switching(closed=shown.closed),
    )
    before = grid.described(topology)
    for row in order:
        after = grid.physics(layout, found.applied_to(topology.dead))
        if not found or (left[row] < 2 and 0.9 < abs(due[row] / due[order[0]]) < 1.1 and not found.closed):
            tripped = True  # of branches in series, any may be the one that opened
        elif before and after:
            moved = after.dc_flows(after.balanced(injections[None]))[0, row]
            moved -= before.dc_flows(before.balanced(injections[None]))[0, row]
            tripped = abs(due[row] + moved) > least_visible(topology)[row] + 0.2 * abs(moved)
        else:
            tripped = left[row] < 2 and not found.closed and abs(due[row]) > 3 * least_visible(topology)[row]
        if tripped:
            found = Switching(found.opened | {layout.branches[row]}, found.closed)
    return found


def dead_meters(
    grid: Grid, topology: Topology, opened: frozenset[str], seen: Sequence[Repair]
) -> frozenset[str]:
    """Those of the branches reading zero whose neighbours show that they still carry power."""
    layout, expected = topology.layout, topology.screen
    silent = layout.rows_of(opened)
    residuals = np.median([fixed.residuals for fixed in seen], axis=0) * ~silent
    due = np.median([fixed.predicted for fixed in seen], axis=0)
    physics = grid.described(topology)
    carrying = set()
    for branch in opened:
        row = int(np.flatnonzero(layout.rows_of(frozenset([branch])))[0])
        if abs(due[row]) < 0.3 * expected.magnitude[row] and abs(due[row]) < expected.tolerance[row]:
            continue  # the injections behind it went too: a radial outage
        shares = _shares(physics, row) if physics and len(opened) == 1 else None
        if shares is None:
            tripped = _any_neighbour_moved(expected, residuals, abs(due[row]), row, len(seen))
        else:
            tripped = _neighbours_took_over(topology, residuals, shares * ~silent, due[row], len(seen))
        # Where the neighbours cannot tell, the meter is believed: mixing two topologies does more harm.
        if tripped is False:
            carrying.add(branch)
    return frozenset(carrying)


def is_possible(topology: Topology, seen: Sequence[Repair]) -> bool:
    """Meters can report anything. A grid still balances, and the two ends of a branch still agree."""
    layout, expected = topology.layout, topology.screen
    imbalance = np.median([layout.imbalance(fixed.injections, fixed.flows) for fixed in seen])
    residuals = np.median([fixed.residuals for fixed in seen], axis=0)
    shift = float(np.abs(residuals).max())
    balanced = abs(imbalance - expected.scatter.mean_imbalance) < expected.balance_tolerance + 0.3 * shift
    return bool(
        balanced and (np.abs(layout.pair_sums(residuals)) < expected.pair_tolerance + 0.5 * shift).all()
    )


def is_lasting_change(topology: Topology, seen: Sequence[Repair]) -> bool:
    """Whether snapshots that fit no meter fault are all off in the same way, and physically possible."""
    expected = topology.screen
    marks = np.array(
        [_above_noise(fixed.residuals, expected.scatter.rows) / expected.tolerance for fixed in seen]
    )
    if not (np.abs(np.median(marks, axis=0)) * expected.tolerance > _LEAST_CHANGE * expected.size).any():
        return False
    marks /= np.linalg.norm(marks, axis=1, keepdims=True) + 1e-12
    return is_possible(topology, seen) and bool((np.abs(marks @ marks.T) > 0.7).all())


def _above_noise(values: Floats, noise: Floats) -> Floats:
    return np.asarray(np.sign(values) * np.maximum(np.abs(values) - 2 * noise, 0))


def name_change(grid: Grid, topology: Topology, readings: Floats, seen: Sequence[Repair]) -> Switching:
    """Look for branches behind a lasting change that no branch meter has owned up to."""
    layout, expected = topology.layout, topology.screen
    flows, live = readings[:, len(layout.buses) :], ~topology.dead_rows
    always_idle = (expected.magnitude < 1e-3 * expected.typical) & live
    least = np.abs(flows).min(axis=0)
    woke = layout.at_every_end(least > expected.tolerance, ~np.isnan(least))
    if (woke & always_idle).any():
        return Switching(closed=layout.branches_of(woke & always_idle))
    unmeasured = np.isnan(flows).all(axis=0)
    gone = layout.at_every_end(unmeasured | (flows == 0).all(axis=0), live) & live & ~always_idle
    physics = grid.described(topology)
    if physics is None:
        lately = ~grid.state.meters.long_absent(layout)[len(layout.buses) :]
        return Switching(opened=layout.branches_of(gone & lately))
    residuals = np.median([fixed.residuals for fixed in seen], axis=0)
    injections = np.median([fixed.injections for fixed in seen], axis=0)
    return _unmetered_trip(physics, ~gone & ~unmeasured, residuals, injections, expected.tolerance)


def stepped_branch(grid: Grid, topology: Topology, seen: Sequence[Repair]) -> str | None:
    """The branch on which a tap step alone would explain a lasting change: it drives one loop flow."""
    if (physics := grid.described(topology)) is None:
        return None
    dc = physics.dc
    residuals = np.median([fixed.residuals for fixed in seen], axis=0)
    misses = np.nan_to_num(physics.measured_midpoints(residuals, 0.0)) * dc.closed
    noise = np.zeros(len(misses))
    noise[physics.branch] = topology.screen.scatter.rows / np.sqrt(len(seen))
    metered = np.isin(np.arange(len(misses)), physics.branch)
    for branch in np.argsort(-(misses**2) / np.abs(dc.susceptance + ~dc.closed))[:4].tolist():
        if (shares := outage_shares(dc, branch)) is not None:
            left = (
                _above_noise(misses + shares * misses[branch], noise + np.abs(shares) * noise[branch])
                * metered
            )
            if left @ left < 0.05 * (misses @ misses):
                return dc.branch_ids[int(branch)]
    return None


def _unmetered_trip(
    physics: Physics, witnesses: Flags, residuals: Floats, injections: Floats, tolerance: Floats
) -> Switching:
    """The one branch without a working meter whose outage would leave these residuals."""
    dc = physics.dc
    unmetered = dc.closed.copy()
    unmetered[physics.branch[witnesses & physics.known_rows]] = False
    weights = witnesses / tolerance
    middle, marks = physics.midpoint_flows(injections, 1.0), residuals * weights
    misfits = {}
    for branch in np.flatnonzero(unmetered).tolist():
        if (shares := outage_shares(dc, branch)) is not None:
            effect = physics.sign * shares[physics.branch] * middle[branch] * weights
            misfits[dc.branch_ids[branch]] = float(np.sum((marks - effect) ** 2) / (marks @ marks + 1e-12))
    ranked = sorted(misfits, key=misfits.__getitem__)
    if (
        ranked
        and misfits[ranked[0]] < 0.1
        and (len(ranked) == 1 or misfits[ranked[1]] > 3 * misfits[ranked[0]])
    ):
        return Switching(opened=frozenset(ranked[:1]))
    return Switching()


def _shares(physics: Physics, row: int) -> Floats | None:
    """What each row takes over for every MW that this row loses."""
    shares = outage_shares(physics.dc, physics.branch[row]) if physics.known_rows[row] else None
    return None if shares is None else physics.sign[row] * physics.sign * shares[physics.branch]


def _neighbours_took_over(
    topology: Topology, residuals: Floats, shares: Floats, due: float, count: int
) -> bool | None:
    weighted = shares * topology.screen.precision
    strength = float(weighted @ shares)
    if strength == 0:
        return None
    taken = float(weighted @ residuals) / strength
    # The rows' errors are correlated, so the noise of this sum is measured rather than derived.
    usual = topology.residuals.last(128) @ weighted / strength
    noise = (
        max(float(np.sqrt(np.mean(usual**2))) if len(usual) else 0.0, strength**-0.5) * 1.2 / np.sqrt(count)
    )
    if taken / due > 0.5:
        return True if abs(taken) > 3 * noise else None
    return False if abs(due - taken) > 4 * noise else None


def _any_neighbour_moved(
    expected: Expectation, residuals: Floats, due: float, row: int, count: int
) -> bool | None:
    noise = expected.scatter.rows * 1.2 / np.sqrt(count)
    if (np.abs(residuals) > np.maximum(5 * noise, due / 20)).any():
        return True
    # The flow would have spread over the few other branches at its bus, and one would have shown it.
    return False if due / 4 > 6 * max(noise[row], float(np.quantile(noise, 0.75))) else None
