"""A topology's factors by the method in force, with their bounds and their quality."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.estimation import anchored
from lsdf_stream.engine.estimation.factors import LARGE, Factors, Predictor, Slopes
from lsdf_stream.engine.estimation.heap import release_freed_memory
from lsdf_stream.engine.estimation.history import LENGTH
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.state.grid_state import Solution, Topology
from lsdf_stream.model.arrays import Floats, probe_rows
from lsdf_stream.model.blas import dgemm
from lsdf_stream.model.factors import Quality
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.plain import solve_plain
from lsdf_stream.model.ridge import noise_support, unexplained
from lsdf_stream.model.support import Support
from lsdf_stream.model.uncertainty import Z_99

CONFIRMED_AT = 32  # distinct snapshots of the grid, most of them scored
SETTLED_AT = 8  # distinct snapshots of a topology that a model of the grid has had to predict
_KNOWN_REACTANCES = 0.2  # the typical error of log x, below which transfers are more than a guess
_CARRIED_ERROR = 0.1  # of the flow that a switching moved, with no network to say how


def evidence_of(grid: Grid, topology: Topology) -> anchored.Evidence:
    history, physics = grid.state.history, grid.physics(topology.identity, topology.layout)
    # Without a network, or a prior, there is nothing else to start from.
    enough = LENGTH if physics else thresholds.FIRST if topology.prior else 1
    sums = (
        (lambda: topology.accumulator.read(grid.settings.forgetting)) if topology.distinct > enough else None
    )
    return anchored.Evidence(
        topology.layout, history, grid.open_rows(topology), physics, topology.prior, sums, topology.distinct
    )


def is_anchored(grid: Grid, topology: Topology) -> bool:
    """Plain factors too are anchored while they lean on the topology before."""
    return grid.method == "anchored" or topology.count < topology.carried_until


def find_solution(grid: Grid, topology: Topology, correction: anchored.Correction | None) -> Solution:
    """With a recent `correction`, only the operating point and the offset are new."""
    state, support = grid.state, None
    if is_anchored(grid, topology):
        evidence = evidence_of(grid, topology)
        correction = correction or _corrected(grid, evidence)
        factors, tangent = anchored.anchor(evidence, correction)
        rank, quality = round(correction.directions), _quality(grid, topology, correction)
        if grid.method == "plain":
            factors, support = _without_offset(grid, topology, Predictor(factors, tangent), correction)
        else:
            grid.predictor(topology, factors, tangent)
    else:
        _make_room(grid)
        correction, (factors, support, rank) = None, _plain(grid, topology)
        # While each snapshot still adds a direction, the fit interpolates and predicts nothing.
        quality = "confirmed" if topology.distinct >= max(2 * rank, thresholds.FIRST) else "insufficient"
    assert state.last is not None
    return Solution(
        factors,
        correction,
        support,
        state.last,
        _bounds(grid, topology),
        grid.method,
        quality,
        rank,
        topology.count,
        state.newest or 0,
        state.history.readings.added,
        _retired(grid, topology),
    )


def refit_regression(grid: Grid, topology: Topology) -> None:
    """With no network, screening expects what the anchored estimator predicts."""
    evidence = evidence_of(grid, topology)
    correction = _corrected(grid, evidence)
    factors, _ = anchored.anchor(evidence, correction)
    matrix = Predictor(factors, None).matrix()
    topology.regression = Linear(matrix, factors.level - matrix @ factors.centre)
    if topology.support is None or topology.distinct >= min(topology.support.weight, topology.carried_until):
        topology.support = anchored.support_of(topology.layout, correction, firm=False)
    # A fit changes little until its data has grown by much, unless the grid moves on meanwhile.
    moving = max(thresholds.STRETCH, topology.layout.inputs // 2) if correction.input_gain > 0.1 else np.inf
    topology.next_fit = topology.count + int(
        min(topology.count // 2, moving * topology.count / topology.distinct)
    )


def _corrected(grid: Grid, evidence: anchored.Evidence) -> anchored.Correction:
    if evidence.sums:
        _make_room(grid)
    return anchored.correct(evidence)


def _make_room(grid: Grid) -> None:
    """Memory peaks while the sums are solved."""
    if grid.state.layout.inputs * len(grid.state.layout.rows) >= LARGE:
        grid.predictors.clear()
        release_freed_memory()


def _plain(grid: Grid, topology: Topology) -> tuple[Factors, Support, int]:
    sums, open_rows = topology.accumulator.read(grid.settings.forgetting), grid.open_rows(topology)
    fit = solve_plain(sums)
    noise = unexplained(sums, probe_rows(sums.flow_scatter))
    noise = noise if np.isfinite(noise) else 1e-2 * float(sums.flow_scatter.mean()) / sums.weight
    support = replace(noise_support(sums, noise, len(topology.layout.controls)), intercept=fit.intercept)
    centre = sums.mean_injection.copy()
    return Factors(None, Slopes(fit.factors), centre, fit.factors @ centre, open_rows), support, fit.rank


def _without_offset(
    grid: Grid, topology: Topology, predictor: Predictor, correction: anchored.Correction
) -> tuple[Factors, Support]:
    """Plain factors have no offset. The steadiest mix of injections stands in for a constant."""
    support = topology.support or anchored.support_of(topology.layout, correction, firm=False)
    factors, matrix = predictor.factors, predictor.matrix()
    offset = (factors.level - matrix @ factors.centre) * ~factors.open_rows
    mix = support.steadiest_mix(topology.layout.split(grid.state.history.segment()[-64:])[0])
    matrix = dgemm(mix[:, None], offset[:, None], matrix.copy().T).T
    plain = Factors(None, Slopes(matrix), factors.centre, matrix @ factors.centre, factors.open_rows)
    return plain, replace(support, intercept=mix * np.abs(offset).max())


def _quality(grid: Grid, topology: Topology, correction: anchored.Correction) -> Quality:
    state, metering = grid.state, grid.metering(topology.identity, topology.layout)
    if metering is None or state.impedances is None or grid.method == "plain":
        if (
            topology.distinct < max(2 * correction.directions, thresholds.FIRST)
            and not topology.carried_until
        ):
            return "insufficient"
        followed = metering or (topology.prior and topology.prior.sound_rows.all() and not topology.unnamed)
        needed = CONFIRMED_AT if followed else max(CONFIRMED_AT, 2 * topology.layout.inputs)
        return "confirmed" if topology.distinct >= needed else "provisional"
    # Flows show only the ratios of the reactances, so an error that all share does not count.
    meshed = state.impedances.draws[:, np.unique(metering.loops.indices)].T
    ours, theirs = state.scoreboard.by_snapshot.last(CONFIRMED_AT)[:, [0, 7]].sum(axis=0)
    confirmed = (
        state.history.readings.added >= CONFIRMED_AT
        and topology.distinct >= max(SETTLED_AT, topology.carried_until * topology.unnamed)
        and (
            not len(meshed) or np.median((meshed - np.median(meshed, axis=0)).std(axis=1)) < _KNOWN_REACTANCES
        )
        and not ours > 2 * theirs + 1e-3
    )
    return "confirmed" if confirmed else "provisional"


def _bounds(grid: Grid, topology: Topology) -> Floats:
    """The record of past errors, widened for what a switching with no network may have spoiled."""
    layout, bounds = topology.layout, grid.state.scoreboard.bounds()
    if topology.prior and grid.state.remembered and (before := grid.state.remembered[-1]).layout is layout:
        moved = layout.split(topology.noise.centre - before.noise.centre)[1]
        bounds = np.hypot(bounds, _CARRIED_ERROR * moved * SETTLED_AT / max(topology.distinct, SETTLED_AT))
    return np.where(
        grid.open_rows(topology) & np.isfinite(bounds),
        Z_99 * layout.split(topology.idle_noise)[1] + 1e-9,
        bounds,
    )


def _retired(grid: Grid, topology: Topology) -> frozenset[str]:
    """Meters that have left the feed, and whose branch or bus now carries nothing."""
    layout, gone = topology.layout, grid.state.meters.dead
    if not gone.any():
        return frozenset()
    lately = np.sqrt(np.mean(grid.state.history.segment()[-thresholds.DEAD :] ** 2, axis=0))
    idle = (lately < 0.02 * topology.noise.sizes(layout)) & ~layout.is_control
    idle[layout.inputs :] |= grid.open_rows(topology)
    return frozenset(layout.meters[meter] for meter in np.flatnonzero(idle & gone))
