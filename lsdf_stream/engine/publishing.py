"""Deciding whether new factors replace the last ones, and handing them out as a factor set."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import opening
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.layout import in_natural_order
from lsdf_stream.engine.scoring import score_waiting
from lsdf_stream.engine.solving import find_solution
from lsdf_stream.engine.topology import Topology
from lsdf_stream.errors import counted, name_some
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.rows import INJECTION

_TRIAL = 64
_WORSE = 1.1  # two equally good sets differ by chance


def solve(grid: Grid, reason: str, audited: opening.Audit | None = None) -> None:
    topology, state = grid.state.current, grid.state
    if topology is None or topology.expected is None:
        return
    score_waiting(grid)
    started = grid.timer()
    if topology.opening is not None:
        audited = audited or opening.audit(grid, topology)
    grid.make_room()
    solution = find_solution(grid, topology, audited)
    accepted = not _is_worse(topology, solution.model)
    grid.outcome.solve_seconds.append(grid.timer() - started)
    state.solves[reason] = state.solves.get(reason, 0) + 1
    topology.unsolved = 0
    if accepted:
        if retired := solution.retired.difference(topology.solution.retired if topology.solution else ()):
            names = in_natural_order(retired)
            grid.report(
                "layout_change", f"Retired from the factors: {name_some(names)}.", retired=list(names)
            )
        topology.solution = solution
        republish(grid)
        learned = counted(solution.snapshots, "snapshot")
        message = f"Version {state.version} is out: {solution.quality}, from {learned}."
    else:
        message = f"New factors scored worse on recent snapshots, so version {state.published_version} stays."
    details = {"version": state.published_version, "accepted": accepted, "snapshots": solution.snapshots}
    grid.report("solve", message, reason=reason, **details)


def republish(grid: Grid) -> None:
    """Give the current topology's solution a new version."""
    grid.state.version += 1
    grid.state.published_version = grid.state.version
    grid.outcome.published = True


def factor_set(grid: Grid) -> FactorSet | None:
    topology = grid.state.current
    if topology is None or topology.solution is None:
        return None
    solution, layout = topology.solution, topology.layout
    physics = grid.described(topology)
    warnings = list(grid.state.warnings.values())
    if topology.identity.variant and grid.network:
        warnings.append("The grid has changed in a way that the network does not show, such as a bus split.")
    factors = FactorSet(
        factors=solution.model.factors,
        offset=solution.model.offset,
        rows=layout.rows,
        buses=layout.buses,
        bounds=solution.bounds,
        grid=grid.name,
        version=grid.state.published_version,
        method=solution.method,
        topology=topology.identity.name,
        snapshots=solution.snapshots,
        quality=solution.quality,
        timestamp=solution.timestamp,
        rank=solution.rank,
        network=physics.dc.network if physics else None,
        warnings=tuple(warnings),
        _support=solution.support,
    )
    return _without_retired(factors, solution.retired)


def _is_worse(topology: Topology, model: Linear) -> bool:
    """Compare on the recent snapshots that the published factors have not seen."""
    published = topology.solution
    count = min(topology.count - published.snapshots, _TRIAL) if published else 0
    if published is None or topology.opening is not None or count < 8:
        return False
    injections, flows = topology.injections.last(count), topology.flows.last(count)
    new, old = (np.median(np.abs(flows - each(injections)).mean(axis=1)) for each in (model, published.model))
    return bool(new > _WORSE * old + 1e-5 * topology.screen.typical)


def _without_retired(factors: FactorSet, retired: frozenset[str]) -> FactorSet:
    if not retired:
        return factors
    factors = factors.select([row for row in factors.rows if row not in retired])
    kept = np.flatnonzero([INJECTION + bus not in retired for bus in factors.buses])
    if len(kept) == len(factors.buses):
        return factors
    return replace(
        factors,
        factors=factors.factors[:, kept],
        buses=tuple(factors.buses[bus] for bus in kept),
        _support=factors._support and factors._support.of_buses(kept),
    )
