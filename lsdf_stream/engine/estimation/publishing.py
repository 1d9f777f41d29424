"""When to solve, whether new factors replace the last ones, and the factor set that users get."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine.estimation import anchored
from lsdf_stream.engine.estimation.solving import CONFIRMED_AT, SETTLED_AT, find_solution, is_anchored
from lsdf_stream.engine.grid import Grid, as_time
from lsdf_stream.engine.ingest.layout import in_natural_order
from lsdf_stream.engine.state.grid_state import Solution, Topology
from lsdf_stream.errors import counted, name_some
from lsdf_stream.model.arrays import Indices
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.rows import INJECTION
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.model.uncertainty import LEAST_SHARE, Uncertainty

_HOUR, _HOURS_SNAPSHOTS = 3_600_000_000, 12
_WORSE = 1.1  # two equally good sets differ by chance
_ROUTINE = ("count", "time", "topology_change", "warm_up")
_REUSED_FOR, _REUSED_BEHIND = 8, 128  # snapshots through which routine solves keep a correction


def room(grid: Grid, topology: Topology, times: Indices) -> int:
    """How many of these snapshots can be learned before a solve may fall due."""
    counts = [each - topology.count for each in _warm_up_counts(grid, topology) if each > topology.count]
    if not grid.behind:
        counts.append(grid.settings.every_snapshots - topology.unsolved)
        if (due := _due_at(grid)) is not None:
            counts += (np.flatnonzero(times >= due)[:1] + 1).tolist()
    return max(min([len(times), *counts]), 1)


def solve_if_due(grid: Grid, topology: Topology, tuned: bool) -> None:
    """In a backlog, nobody would read most sets. Then they are solved only as the snapshots double."""
    due = _due_at(grid)
    if topology.count in _warm_up_counts(grid, topology):
        solve(grid, "warm_up")
    elif topology.unsolved >= grid.settings.every_snapshots:
        if not grid.behind or (tuned and 2 * topology.unsolved >= topology.count):
            solve(grid, "count")
    elif not grid.behind and due is not None and grid.state.now >= due:
        solve(grid, "time")


def solve(grid: Grid, reason: str, earlier: Solution | None = None) -> None:
    """`earlier` is a set of another topology, whose correction may still serve."""
    topology, state = grid.state.current, grid.state
    if topology is None or not state.history.current:
        return
    started = grid.timer()
    solution = find_solution(grid, topology, _reusable(grid, earlier or topology.solution, reason))
    accepted = not _is_worse(grid, topology, solution)
    grid.outcome.solve_seconds.append(grid.timer() - started)
    state.counts.solves[reason] = state.counts.solves.get(reason, 0) + 1
    topology.unsolved, state.solved_at = 0, state.now
    if accepted:
        publish(grid, topology, solution)
        learned = counted(solution.snapshots, "snapshot")
        message = f"Version {state.counts.version} is out: {solution.quality}, from {learned}."
    else:
        kept = state.counts.published_version
        message = f"New factors scored worse on recent snapshots, so version {kept} stays."
    details = {
        "version": state.counts.published_version,
        "accepted": accepted,
        "snapshots": solution.snapshots,
    }
    grid.report("solve", message, reason=reason, **details)


def publish(grid: Grid, topology: Topology, solution: Solution) -> None:
    if retired := solution.retired.difference(topology.solution.retired if topology.solution else ()):
        names = in_natural_order(retired)
        grid.report("layout_change", f"Retired from the factors: {name_some(names)}.", retired=list(names))
    trial, counts = topology.trial, grid.state.counts
    # A first topology's earliest factors say nothing of the errors that later ones will make.
    if solution.solved_at >= SETTLED_AT and (
        trial is None
        or solution.solved_at - trial.solved_at >= _HOURS_SNAPSHOTS
        or solution.time - trial.time >= _HOUR
    ):
        topology.trial = solution
    topology.solution, grid.outcome.published = solution, True
    counts.published_version = counts.version = counts.version + 1


def factor_set(grid: Grid) -> FactorSet | None:
    state, topology = grid.state, grid.state.current
    if topology is None or (solution := topology.solution) is None:
        return None
    layout, factors, correction = topology.layout, solution.factors, solution.correction
    matrix, (inputs, _) = grid.predictor(topology, factors).matrix(), layout.split(solution.readings)
    buses, controls = slice(len(layout.buses)), slice(len(layout.buses), None)
    flows = (factors.level + matrix @ (inputs - factors.centre)) * ~factors.open_rows
    offset = (
        flows - matrix[:, buses] @ inputs[buses]
        if solution.method == "anchored"
        else matrix[:, controls] @ inputs[controls]
    )
    metering, impedances = grid.metering(topology.identity, layout), state.impedances
    network = metering.dc.network if metering else None
    if network and layout.controls:
        network = network.with_controls(dict(zip(layout.controls, inputs[controls].tolist(), strict=True)))
    support = solution.support or (
        correction and anchored.support_of(layout, correction, firm=bool(metering))
    )
    share = LEAST_SHARE + (correction.misfit / 2 if correction and topology.identity.variant else 0.0)
    whole = FactorSet(
        factors=matrix[:, buses],
        offset=offset,
        rows=layout.rows,
        buses=layout.buses,
        bounds=solution.bounds,
        grid=grid.name,
        version=state.counts.published_version,
        method=solution.method,
        topology=topology.identity.name,
        snapshots=solution.snapshots,
        quality=solution.quality,
        timestamp=format_time(as_time(solution.time)),
        rank=solution.rank,
        network=network,
        warnings=tuple(state.warnings.values()),
        controls=layout.controls,
        control_factors=matrix[:, controls] if layout.controls else np.empty((0, 0)),
        control_values=inputs[controls],
        operating_injections=inputs[buses],
        operating_flows=flows,
        parameters=impedances.parameters(network) if impedances and network else None,
        _support=support.of_buses(np.arange(len(layout.buses))) if support else None,
        _uncertainty=Uncertainty(impedances.draws, share) if impedances and network else None,
        _disputes=state.reconciled.disputes or None,
    )
    return _without_retired(whole, solution.retired)


def _warm_up_counts(grid: Grid, topology: Topology) -> tuple[int, ...]:
    if not is_anchored(grid, topology) or (grid.behind and topology.carried_until):
        return ()
    known = grid.network and topology.carried_until
    return (SETTLED_AT, CONFIRMED_AT) if known else (1, 2, anchored.FEWEST + 1, SETTLED_AT, 16, CONFIRMED_AT)


def _due_at(grid: Grid) -> float | None:
    seconds, state = grid.settings.every_seconds, grid.state
    return None if seconds is None else (state.solved_at or 0) + 1e6 * seconds


def _reusable(grid: Grid, solution: Solution | None, reason: str) -> anchored.Correction | None:
    correction = solution.correction if solution and grid.network and reason in _ROUTINE else None
    if correction is None:
        return None
    age = grid.state.history.readings.added - correction.fitted_at
    return (
        correction
        if age < min(_REUSED_BEHIND if grid.behind else _REUSED_FOR, correction.fitted_at / 4)
        else None
    )


def _is_worse(grid: Grid, topology: Topology, solution: Solution) -> bool:
    """Compare on up to 64 recent snapshots that the published factors have not seen."""
    published, history = topology.solution, grid.state.history
    count = min(solution.solved_at - published.solved_at, history.current, 64) if published else 0
    if published is None or count < 8 or (solution.correction and solution.correction.gain):
        return False
    inputs, flows = topology.layout.split(history.readings.last(count))
    old, new = (
        np.median(np.abs(flows - grid.predictor(topology, each.factors)(inputs)).mean(axis=1))
        for each in (published, solution)
    )
    return bool(new > _WORSE * old + 1e-5 * np.abs(flows).mean())


def _without_retired(factors: FactorSet, retired: frozenset[str]) -> FactorSet:
    if not retired:
        return factors
    factors = factors.select([row for row in factors.rows if row not in retired])
    kept = np.flatnonzero([INJECTION + bus not in retired for bus in factors.buses])
    assert factors.operating_injections is not None
    return replace(
        factors,
        factors=factors.factors[:, kept],
        buses=tuple(factors.buses[bus] for bus in kept),
        operating_injections=factors.operating_injections[kept],
        _support=factors._support and factors._support.of_buses(kept),
    )
