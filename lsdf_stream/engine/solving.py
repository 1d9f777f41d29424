"""The factors that users get, by the method in force and with what is known of their quality."""

import numpy as np

from lsdf_stream.engine.carry_over import steadied
from lsdf_stream.engine.fitting import choose_prior, noise_for_fit
from lsdf_stream.engine.grid import Grid, as_time
from lsdf_stream.engine.inspection import ENOUGH
from lsdf_stream.engine.meters import DEAD_AFTER
from lsdf_stream.engine.opening import Audit
from lsdf_stream.engine.topology import OPENING, Solution, Topology
from lsdf_stream.model.blas import dgemm
from lsdf_stream.model.factors import Quality
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.plain import solve_plain
from lsdf_stream.model.ridge import noise_support, solve_few, solve_ridge
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.model.support import Support

CONFIRMED_AT = 32  # snapshots, half of them scored against a fit of the others


def has_prior(grid: Grid, topology: Topology) -> bool:
    return grid.method == "anchored" or topology.heritage is not None


def find_solution(grid: Grid, topology: Topology, opening: Audit | None) -> Solution:
    """`opening` stands in for the sums while the topology's first snapshots are not yet in them."""
    forgetting, count = grid.settings.forgetting, len(opening.kept) if opening else topology.count
    quality: Quality
    support: Support | None
    if has_prior(grid, topology):
        model, support = _toward_prior(grid, topology, opening)
        rank = round(support.directions) if support else count
        # Rows that carry-over could not follow have to be learned nearly from nothing.
        unfollowed = topology.heritage and (
            topology.identity.variant or not topology.heritage.sound_rows.all()
        )
        needed = max(CONFIRMED_AT, 2 * len(topology.layout.buses) if unfollowed else 0)
        quality = "confirmed" if count >= needed else "provisional"
    else:
        sums = opening.sums(forgetting) if opening else topology.flush(forgetting)
        plain, noise = solve_plain(sums), (opening.expected if opening else topology.screen).scatter.noise
        model, rank, support = Linear(plain.factors, plain.offset), plain.rank, noise_support(sums, noise)
        # While each snapshot still adds a direction, the fit interpolates and predicts nothing.
        quality = "confirmed" if count >= max(2 * rank, OPENING) else "insufficient"
    if model.factors[dead := topology.dead_rows].any() or model.offset[dead].any():
        model = Linear(model.factors * ~dead[:, None], model.offset * ~dead)
    newest, bounds = format_time(as_time(grid.state.newest or 0)), topology.scoreboard.bounds()
    return Solution(
        model, bounds, support, grid.method, quality, rank, count, newest, _retired(grid, topology)
    )


def _toward_prior(grid: Grid, topology: Topology, opening: Audit | None) -> tuple[Linear, Support | None]:
    heritage = opening.heritage if opening else topology.heritage
    if opening:
        model, support = _from_opening(topology, opening), None
        recent, centre, weight = opening.injections, opening.injections.mean(axis=0), float(len(opening.kept))
    else:
        sums = topology.flush(grid.settings.forgetting)
        recent, centre, weight = topology.injections.last(64), sums.mean_injection, sums.weight
        model, support = topology.screen.model, topology.support
        if topology.fitted_at != topology.count:
            prior, _ = choose_prior(grid, topology, topology.screen.centre)
            fit = solve_ridge(sums, prior, noise_for_fit(topology, topology.screen.scatter))
            model, support = Linear(fit.factors, fit.offset), fit.support
    if heritage and weight < heritage.snapshots / 4:
        model = steadied(heritage, model, centre, weight)
        # What the old data showed still holds if the change is one that carry-over can follow.
        if heritage.sound_rows.all() and not topology.identity.variant:
            support = heritage.support or support
    if grid.method == "plain" and (known := topology.screen.support):
        # Plain factors have no offset. The steadiest mix of injections stands in for a constant.
        mix = known.steadiest_mix(recent)
        model = Linear(
            dgemm(mix[:, None], model.offset[:, None], model.factors.copy().T).T, np.zeros_like(model.offset)
        )
    return model, support


def _from_opening(topology: Topology, opening: Audit) -> Linear:
    injections, flows, prior = opening.injections, opening.flows, opening.prior
    if topology.heritage or len(injections) >= ENOUGH:
        return solve_few(injections, flows, prior, noise_for_fit(topology, opening.expected.scatter))
    # Too few to measure the noise by, so they only set the offset.
    return Linear(prior.factors, flows.mean(axis=0) - prior.factors @ injections.mean(axis=0))


def _retired(grid: Grid, topology: Topology) -> frozenset[str]:
    """Meters that have left the feed, and whose branch or bus now carries nothing."""
    layout = topology.layout
    gone = grid.state.meters.long_absent(layout)
    if not gone.any():
        return frozenset()
    usual = np.r_[np.hypot(topology.screen.centre, topology.screen.spread), topology.screen.magnitude]
    lately = np.sqrt(np.mean(topology.latest_readings(DEAD_AFTER) ** 2, axis=0))
    idle = lately < np.maximum(0.2 * usual, 0.01 * topology.screen.typical)
    idle[len(layout.buses) :] |= topology.dead_rows
    return frozenset(layout.meters[meter] for meter in np.flatnonzero(idle & gone))
