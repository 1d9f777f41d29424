"""Keeps a topology's screening model fitted, tuned and abreast of drift."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import drift
from lsdf_stream.engine.expectation import Expectation, Scatter, measure_scatter
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.layout import in_natural_order
from lsdf_stream.engine.topology import BLOCK, NO_BOUND, OPENING, Topology
from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.reactances import wrong_reactances
from lsdf_stream.model.ridge import Prior, RidgeFit, solve_ridge, unexplained
from lsdf_stream.model.sums import Sums

# MW of error on a row for each MW of injections that the data has not shown.
_UNSEEN_WITH_NETWORK = 0.15
_UNSEEN_WITHOUT = 2.0


def choose_prior(grid: Grid, topology: Topology, injections: Floats) -> tuple[Prior, Floats]:
    """The best knowledge from outside this topology's sums, with its offset, at an operating point."""
    if heritage := topology.heritage:
        return Prior(heritage.model.factors, heritage.sound_buses, heritage.sound_rows), heritage.model.offset
    if physics := grid.physics(topology.layout, topology.dead):
        tangent = grid.tangent(physics, injections, topology.loss_weight)
        return Prior(
            tangent.factors, physics.known_buses, physics.known_rows, tangent.imbalances
        ), tangent.offset
    rows = len(topology.layout.rows)
    return Prior.loose(np.broadcast_to(0.0, (rows, len(injections)))), np.zeros(rows)


def weigh_losses(grid: Grid, topology: Topology, injections: Floats, flows: Floats) -> None:
    if physics := grid.physics(topology.layout, topology.dead):
        topology.loss_weight = physics.loss_weight(injections, flows)


def noise_for_fit(topology: Topology, scatter: Scatter) -> float:
    """The recent errors, unless they are mostly a poor prior's, which must not be taken for noise."""
    if topology.heritage:
        inherited = topology.heritage.scatter.noise
        return (
            inherited if topology.count <= OPENING else min(scatter.noise, 4 * inherited, topology.most_noise)
        )
    return min(scatter.noise, topology.most_noise)


def _bound_noise(grid: Grid, topology: Topology, scatter: Scatter) -> None:
    """Noisy meters upset the power balance. Large errors that do not are checked against a free fit."""
    from_balance = scatter.balance**2 / len(topology.layout.meters)
    doubtful = scatter.noise > max(20 * from_balance, (2e-3 * topology.screen.typical) ** 2)
    has_prior = topology.heritage or grid.physics(topology.layout, topology.dead)
    topology.most_noise = (
        min(2 * unexplained(topology.sums), NO_BOUND) if doubtful and has_prior else NO_BOUND
    )


def expect(grid: Grid, topology: Topology, sums: Sums, fit: RidgeFit, scatter: Scatter) -> None:
    """Make this fit the topology's screening model."""
    inherited = topology.heritage and topology.heritage.support
    topology.support, topology.fitted_at = fit.support, topology.count
    topology.expected = Expectation(
        Linear(fit.factors, fit.offset),
        sums.mean_injection.copy(),
        np.sqrt(sums.injection_variance),
        sums.flow_rms,
        scatter,
        inherited if inherited and inherited.weight > sums.weight else fit.support,
        unseen_error(grid, topology),
    )
    # A fit changes little until its data has grown by much, so the cost of refitting fades away.
    growth = 1.0 if grid.described(topology) else 0.5
    topology.next_fit = topology.count + max(8, int(growth * sums.weight))
    topology.next_tuning = min(topology.next_fit, topology.count + BLOCK // 2)


def unseen_error(grid: Grid, topology: Topology) -> float:
    return _UNSEEN_WITH_NETWORK if grid.described(topology) else _UNSEEN_WITHOUT


def refit(grid: Grid, topology: Topology, scatter: Scatter) -> None:
    sums = topology.flush(grid.settings.forgetting)
    if topology.heritage and topology.count >= _outgrown_at(grid, topology):
        topology.heritage = None
    if topology.count >= 2 * OPENING:
        _check_reactances(grid, topology)
    weigh_losses(grid, topology, sums.mean_injection, sums.mean_flow)
    _bound_noise(grid, topology, scatter)
    prior, _ = choose_prior(grid, topology, sums.mean_injection)
    grid.make_room()
    expect(grid, topology, sums, solve_ridge(sums, prior, noise_for_fit(topology, scatter)), scatter)


def _check_reactances(grid: Grid, topology: Topology) -> None:
    """Let the data outvote the network where a reactance is plainly wrong."""
    state, before = grid.state, grid.state.reactances
    given = grid.baseline(topology.layout, topology.dead)
    if topology.heritage or topology.identity.variant or not (given and state.network_fits):
        return
    unobservable = {branch: multiple for branch, multiple in before.items() if branch in topology.dead}
    state.reactances = unobservable | wrong_reactances(given, topology.sums, before)
    if state.reactances.keys() != before.keys():
        named = ", ".join(
            f"{branch!r} ({multiple:.2g} times)" for branch, multiple in state.reactances.items()
        )
        doubt = f"The data calls for another reactance than the network's at branch {named}."
        grid.warn("reactances", doubt if named else None)
        grid.report_warnings(branches=list(state.reactances))


def tune(grid: Grid, topology: Topology) -> None:
    """Follow the recent errors with the tolerances, and refit when that is due."""
    scatter = _recent_scatter(topology)
    topology.drift.retune(1e-5 * topology.screen.typical, scatter.rows)
    stuck = not np.ptp(topology.latest_readings(OPENING), axis=0).any()
    grid.warn("stuck", "The whole feed repeats the same values." if stuck else None)
    grid.report_warnings()
    if topology.count >= topology.next_fit:
        refit(grid, topology, scatter)
    else:
        topology.expected = replace(topology.screen, scatter=scatter)
        topology.next_tuning = min(topology.next_fit, topology.count + BLOCK // 2)


def follow_drift(grid: Grid, topology: Topology) -> bool:
    """If the errors have drifted: refit, and forget only if the past keeps the fit from following."""
    watch, everywhere = topology.drift, topology.drift.run >= drift.RUN
    count = drift.RUN if everywhere else drift.ROW_RUN

    def drifting(residuals: Floats) -> Flags:
        return watch.drifting_rows(residuals, grid.settings.drift_ratio, 2e-3 * topology.screen.size)

    due = everywhere or topology.count >= topology.next_tuning
    if not due or not ((rows := drifting(topology.residuals.last(count))).any() or everywhere):
        return False
    usual, error = watch.usual or 0.0, float(watch.errors.last(count).mean())
    scatter = topology.screen.scatter
    refit(grid, topology, scatter)
    left = topology.flows.last(count) - topology.screen.model(topology.injections.last(count))
    bias = left.mean(axis=0)
    # More noise is no reason to forget: only an error that keeps its direction is.
    forgot = bool(np.abs(left).mean() > 2 * usual and bias @ bias > 0.5 * np.sum(left**2) / count)
    if forgot := forgot or bool(drifting(2 * left)[rows].any()):
        sums = topology.sums
        sums.scale(min(1.0, max(32, sums.buses) / sums.weight))
        # The old slopes are still the best guess. Moving the past by the step keeps them.
        sums.mean_flow += bias
        refit(grid, topology, scatter)
    topology.next_fit = topology.next_tuning = topology.count + 4 * drift.RUN
    topology.drift = drift.DriftWatch()
    branches = in_natural_order(topology.layout.branches_of(rows))
    what = f"The mean error rose to {error:.3g} MW from at most {usual:.3g}"
    what = what if everywhere else f"The flow on {name_some(branches)} has moved away from the factors"
    consequence = "older snapshots now count for less" if forgot else "nothing had to be forgotten"
    grid.report(
        "drift",
        f"{what}; {consequence}.",
        error_mw=error,
        usual_mw=usual,
        forgot=forgot,
        branches=list(branches[:20]),
    )
    return True


def _recent_scatter(topology: Topology) -> Scatter:
    count = min(max(topology.count // 2, 16), len(topology.residuals))
    recent = (window.last(count) for window in (topology.injections, topology.flows, topology.residuals))
    new, old = measure_scatter(topology.layout, *recent), topology.screen.scatter
    new = new.rounded_to(topology.resolution, len(topology.layout.meters))
    # A quiet spell must not leave the tolerances too tight for the hours after it. But a young
    # model's errors fall because it is learning, and those will not come back.
    keep = 0.7
    if topology.count < 4 * len(topology.layout.buses) + BLOCK:
        keep *= min(1.0, float(np.sqrt(new.noise / (old.noise + 1e-300))))
    return replace(
        new, rows=np.maximum(new.rows, keep * old.rows), pairs=np.maximum(new.pairs, keep * old.pairs)
    )


def _outgrown_at(grid: Grid, topology: Topology) -> int:
    assert topology.heritage
    buses = len(topology.layout.buses)
    least = 32 if grid.method == "anchored" else 3 * buses
    return max(least, min(topology.heritage.snapshots, 10 * buses))
