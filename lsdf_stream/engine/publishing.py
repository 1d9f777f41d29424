"""Solving for the factors that users get, and deciding whether they replace the last ones."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import opening
from lsdf_stream.engine.carry_over import steadied
from lsdf_stream.engine.fitting import fit_ridge
from lsdf_stream.engine.grid import Grid, as_time
from lsdf_stream.engine.inspection import ENOUGH
from lsdf_stream.engine.layout import in_natural_order
from lsdf_stream.engine.meters import DEAD_AFTER
from lsdf_stream.engine.topology import OPENING, Solution, Topology
from lsdf_stream.errors import name_some
from lsdf_stream.model.factors import FactorSet, Quality
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.plain import solve_plain
from lsdf_stream.model.ridge import noise_support
from lsdf_stream.model.rows import INJECTION
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.model.sums import Sums
from lsdf_stream.model.support import Support

CONFIRMED_AT = 32  # snapshots, half of them scored against a fit of the others
_TRIAL = 64
_WORSE = 1.1  # two equally good sets differ by chance


def solve(grid: Grid, reason: str) -> None:
    topology, state = grid.state.current, grid.state
    if topology is None or topology.expected is None:
        return
    started = grid.timer()
    solution = _solve(grid, topology)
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
        message = f"Version {state.version} is out: {solution.quality}, from {solution.snapshots} snapshots."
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


def _solve(grid: Grid, topology: Topology) -> Solution:
    found = None if topology.opening is None else opening.audit(grid, topology)
    forgetting, count = grid.settings.forgetting, len(found.kept) if found else topology.count
    sums = found.sums(forgetting) if found else topology.flush(forgetting)
    noise = (found.expected if found else topology.screen).scatter.noise
    support: Support | None
    if grid.method == "plain" and not topology.heritage:
        plain = solve_plain(sums)
        model, rank, support = Linear(plain.factors, plain.offset), plain.rank, noise_support(sums, noise)
    else:
        model, support = _toward_prior(grid, topology, sums, noise, found)
        rank = round(support.directions) if support else 0
    if topology.dead:
        model = _dead_rows_at_zero(topology, model)
    newest = format_time(as_time(grid.state.newest or 0))
    quality = _quality(grid, topology, count, rank)
    retired = _retired(grid, topology, sums)
    return Solution(
        model, topology.scoreboard.bounds(), support, grid.method, quality, rank, count, newest, retired
    )


def _toward_prior(
    grid: Grid, topology: Topology, sums: Sums, noise: float, found: opening.Audit | None
) -> tuple[Linear, Support | None]:
    prior, heritage = (found.prior, found.heritage) if found else (None, topology.heritage)
    model: Linear
    if prior and not heritage and sums.weight < ENOUGH:
        # Too few to measure the noise by, so they only set the offset.
        model, support = Linear(prior.factors, sums.mean_flow - prior.factors @ sums.mean_injection), None
    elif topology.opening is None and topology.fitted_at == topology.count:
        model, support = topology.screen.model, topology.support
    else:
        fit = fit_ridge(grid, topology, sums, noise, prior)
        model, support = Linear(fit.factors, fit.offset), fit.support
    if heritage and sums.weight < heritage.snapshots / 4:
        model = steadied(heritage, model, sums)
    if grid.method == "plain" and (known := topology.screen.support):
        # Plain factors have no offset. The steadiest mix of injections stands in for a constant.
        recent = found.injections if found else topology.injections.last(_TRIAL)
        constant = np.outer(model.offset, known.steadiest_mix(recent))
        model = Linear(model.factors + constant, np.zeros_like(model.offset))
    return model, support


def _dead_rows_at_zero(topology: Topology, model: Linear) -> Linear:
    dead = topology.dead_rows
    if not (model.factors[dead].any() or model.offset[dead].any()):
        return model
    return Linear(model.factors * ~dead[:, None], model.offset * ~dead)


def _quality(grid: Grid, topology: Topology, count: int, rank: int) -> Quality:
    if grid.method == "plain" and not topology.heritage:
        # While each snapshot still adds a direction, the fit interpolates and predicts nothing.
        return "confirmed" if count >= max(2 * rank, OPENING) else "insufficient"
    return "confirmed" if count >= CONFIRMED_AT else "provisional"


def _is_worse(topology: Topology, model: Linear) -> bool:
    """Compare on the recent snapshots that the published factors have not seen."""
    published = topology.solution
    count = min(topology.count - published.snapshots, _TRIAL) if published else 0
    if published is None or topology.opening is not None or count < 8:
        return False
    injections, flows = topology.injections.last(count), topology.flows.last(count)
    new, old = (np.median(np.abs(flows - each(injections)).mean(axis=1)) for each in (model, published.model))
    return bool(new > _WORSE * old + 1e-5 * topology.screen.typical)


def _retired(grid: Grid, topology: Topology, sums: Sums) -> frozenset[str]:
    """Meters that have left the feed, and whose branch or bus now carries nothing."""
    layout = topology.layout
    gone = grid.state.meters.long_absent(layout)
    if not gone.any():
        return frozenset()
    usual = np.r_[sums.injection_rms, sums.flow_rms]
    lately = np.sqrt(np.mean(topology.latest_readings(DEAD_AFTER) ** 2, axis=0))
    idle = lately < np.maximum(0.2 * usual, 0.01 * topology.screen.typical)
    idle[len(layout.buses) :] |= topology.dead_rows
    return frozenset(layout.meters[meter] for meter in np.flatnonzero(idle & gone))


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
