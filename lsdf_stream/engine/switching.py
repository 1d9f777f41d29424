"""Reading switchings from the measurements: which branches went dead, and which came alive."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lsdf_stream.engine.expectation import Expectation
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.repair import Repair
from lsdf_stream.engine.topology import Topology
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.outages import outage_shares
from lsdf_stream.model.physics import Physics


@dataclass(frozen=True)
class Switching:
    opened: frozenset[str] = frozenset()
    closed: frozenset[str] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.opened or self.closed)

    def __and__(self, other: "Switching") -> "Switching":
        return Switching(self.opened & other.opened, self.closed & other.closed)

    def applied_to(self, open_branches: frozenset[str]) -> frozenset[str]:
        return (open_branches - self.closed) | self.opened


def hints_at_switching(topology: Topology, idlers: Flags, flows: Floats, residuals: Floats) -> Flags:
    """For a block, cheaply: which snapshots may show a switching although they are within tolerance."""
    assert topology.expected
    expected, dead = topology.expected, topology.dead_rows
    hints = ((flows == 0) & ~(idlers | dead)).any(axis=1)
    hints |= (np.abs(flows[:, dead]) > topology.wake_level[dead]).any(axis=1)
    weak = np.flatnonzero((expected.magnitude < 4 * expected.tolerance) & ~dead)
    missing_flow = np.abs(residuals[:, weak])
    faded = (missing_flow > np.abs(flows[:, weak])) & (missing_flow > 2 * expected.scatter.rows[weak])
    due = np.abs(flows[:, weak] - residuals[:, weak])
    return np.asarray(hints | (faded & (due > _least_visible(topology)[weak])).any(axis=1))


def _least_visible(topology: Topology) -> Floats:
    """The smallest flow whose loss can be told from noise. Two ends that agree can tell a smaller one."""
    assert topology.expected
    deviations = np.where(topology.layout.paired, 4.0, 6.0)
    return deviations * topology.expected.scatter.rows + 1e-3 * topology.expected.size


def read_switching(topology: Topology, idlers: Flags, readings: Floats, fixed: Repair) -> Switching:
    """What one snapshot's own branch meters say. Their neighbours may yet contradict them."""
    assert topology.expected
    layout, expected, dead = topology.layout, topology.expected, topology.dead_rows
    flows, due = readings[len(layout.buses) :], np.abs(fixed.predicted)
    size, measured = np.abs(flows), ~np.isnan(flows)
    other = np.where(layout.paired & measured[layout.other_end], -flows[layout.other_end], flows)
    collapsed = size <= 4 * expected.meter_noise(layout) + 1e-3 * expected.size
    collapsed &= np.abs(flows + other) < due
    visible = np.where(
        flows == 0, np.minimum(_least_visible(topology), 0.5 * expected.size), _least_visible(topology)
    )
    collapsed &= (due > visible) & ~dead
    if (faint := collapsed & (flows != 0)).any():
        collapsed[faint] = (due > visible + expected.novelty(fixed.injections))[faint]
    opened = layout.at_every_end(collapsed, measured)
    zero = layout.at_every_end(flows == 0, measured) & ~dead
    if (unusual := zero & ~idlers).any():
        opened |= layout.at_either_end(unusual & _fell_abruptly(topology, readings))
    # A flow that a trip has pushed close to zero is not a second trip.
    if (exact := opened & layout.at_either_end(flows == 0)).any():
        opened = exact
    closed = dead & layout.at_every_end(size > topology.wake_level, measured)
    return Switching(layout.branches_of(opened), layout.branches_of(closed))


def dead_meters(
    grid: Grid, topology: Topology, opened: frozenset[str], seen: Sequence[Repair]
) -> frozenset[str]:
    """Those of the branches reading zero whose neighbours show that they still carry power."""
    assert topology.expected
    layout, expected = topology.layout, topology.expected
    silent = layout.rows_of(opened)
    residuals = np.median([fixed.residuals for fixed in seen], axis=0) * ~silent
    due = np.median([fixed.predicted for fixed in seen], axis=0)
    physics = None if topology.identity.variant else grid.physics(layout, topology.dead)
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
        # Where the neighbours cannot tell, two meters that agree are believed, and one alone is not.
        if not (layout.paired[row] if tripped is None else tripped):
            carrying.add(branch)
    return frozenset(carrying)


def is_lasting_change(expected: Expectation, seen: Sequence[Repair], balanced: bool) -> bool:
    """Whether snapshots that fit no meter fault are all off in the same way, and physically possible."""
    marks = np.array([fixed.residuals / expected.tolerance for fixed in seen])
    marks /= np.linalg.norm(marks, axis=1, keepdims=True) + 1e-12
    return balanced and bool((np.abs(marks @ marks.T) > 0.7).all())


def name_change(grid: Grid, topology: Topology, readings: Floats, seen: Sequence[Repair]) -> Switching:
    """Look for branches behind a lasting change that no branch meter has owned up to."""
    assert topology.expected
    layout, expected = topology.layout, topology.expected
    flows, live = readings[:, len(layout.buses) :], ~topology.dead_rows
    always_idle = (expected.magnitude < 1e-3 * expected.typical) & live
    woke = layout.at_every_end((np.abs(flows) > expected.tolerance).all(axis=0), ~np.isnan(flows).any(axis=0))
    if (woke & always_idle).any():
        return Switching(closed=layout.branches_of(woke & always_idle))
    unmeasured = np.isnan(flows).all(axis=0)
    gone = layout.at_every_end(unmeasured | (flows == 0).all(axis=0), live) & live & ~always_idle
    physics = None if topology.identity.variant else grid.physics(layout, topology.dead)
    if physics is None:
        lately = ~grid.state.meters.long_absent(layout)[len(layout.buses) :]
        return Switching(opened=layout.branches_of(gone & lately))
    residuals = np.median([fixed.residuals for fixed in seen], axis=0)
    injections = np.median([fixed.injections for fixed in seen], axis=0)
    return _unmetered_trip(physics, ~gone & ~unmeasured, residuals, injections, expected.tolerance)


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
    assert topology.expected
    weighted = shares * topology.expected.precision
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


def _fell_abruptly(topology: Topology, readings: Floats) -> Flags:
    """Rows whose zero was no mere step of a slow, rounded flow, and has a second witness."""
    layout, buses = topology.layout, len(topology.layout.buses)
    recent = topology.latest_readings(32)
    last, steps = np.nan_to_num(recent[-1]), np.abs(np.diff(recent[:, buses:], axis=0))
    resolution = np.where(steps > 0, steps, np.inf).min(axis=0, initial=np.inf)
    resolution = np.where(np.isfinite(resolution), resolution, 0) if len(recent) >= 8 else 0 * last[buses:]
    assert topology.expected
    abrupt = np.abs(last[buses:]) > np.maximum(3 * resolution, 1e-5 * topology.expected.typical)
    lost_load = -last[:buses][(readings[:buses] == 0) & (last[:buses] < 0)].sum()
    return np.asarray(abrupt & (layout.paired | (np.abs(last[buses:]) < 1.5 * lost_load)))
