"""What is done every few snapshots, at counts that the stream alone decides."""

from dataclasses import replace
from functools import partial

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Kirchhoff
from lsdf_stream.engine.bad_data.lasting import frozen_meters
from lsdf_stream.engine.bad_data.noise import Noise, Tally
from lsdf_stream.engine.estimation.drift import WATCHED_FROM
from lsdf_stream.engine.estimation.factors import LARGE
from lsdf_stream.engine.estimation.solving import refit_regression
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.network_check import recheck_network
from lsdf_stream.engine.state.grid_state import Topology
from lsdf_stream.engine.topology.buses import stepped_branches
from lsdf_stream.engine.topology.identity import Identity
from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Floats

_SHORTEST = 4  # snapshots that are worth measuring anything on
_LONG_STRETCH = 128  # for a large grid that has been calm for long, where tuning costs as much as learning
_STILL = 24  # distinct snapshots through which a frozen meter must stand still
_STALE_RESIDUALS = 0.02  # a change in log x after which earlier segments' residuals are no longer the model's
_LATE = "Some values arrive a scan after the others. Estimates stand in for them where that matters."


def tune(grid: Grid, topology: Topology) -> bool:
    """Measure the noise, review the meters, and refit what is due. Returns whether the flows have drifted."""
    state, history = grid.state, grid.state.history
    drifted = _stepped(grid, topology)
    _review_meters(grid, topology)
    noise = topology.tally.measured(topology.noise)
    if history.unlearned >= thresholds.STRETCH // 2 or (state.impedances and not state.impedances.count):
        drifted |= _drifted(grid, topology)
        learn_impedances(grid, topology)
    if 0 < state.reconcile_at <= history.current and not topology.identity.splits:
        recheck_network(grid, topology)
    if topology.count >= topology.carried_until:
        topology.prior, topology.unnamed = None, False
        grid.warn("unnamed", None)
    if not grid.network and (topology.count >= topology.next_fit or topology.regression is None):
        refit_regression(grid, topology)
    _restart(grid, topology, noise, history.segment()[-thresholds.STRETCH :])
    return drifted


def recentre(grid: Grid, topology: Topology, readings: Floats, noise: Noise) -> None:
    """Take these snapshots, which follow a change, as the usual ones."""
    _restart(grid, topology, noise.about(readings), readings)
    grown = np.maximum(np.abs(topology.noise.centre) - np.abs(noise.centre), 0)
    variance = topology.noise.variance + grid.branch_test(topology).test.gain_variance(grown[None])[0]
    topology.noise = replace(topology.noise, variance=variance)
    topology.next_tuning = topology.count + len(readings) + _SHORTEST


def end_segment(grid: Grid, topology: Topology) -> None:
    """Before a change, learn what is left, and keep the residuals for later corrections."""
    history = grid.state.history
    learn_impedances(grid, topology)
    if not grid.network and topology.regression and history.current >= thresholds.STRETCH:
        refit_regression(grid, topology)  # It is what the next topology starts from.
    modelled = grid.network and history.current
    history.end_segment(
        topology.identity, _residuals(grid, topology.identity, history.segment()) if modelled else None
    )


def review_absences(grid: Grid, topology: Topology) -> None:
    layout = topology.layout
    # An open branch needs no meter, and a control keeps its last value.
    expected = np.r_[~layout.is_control[: layout.inputs], ~grid.open_rows(topology)]
    grid.report_meters(grid.state.meters.review_absences(layout, expected))


def _restart(grid: Grid, topology: Topology, noise: Noise, readings: Floats) -> None:
    layout, open_rows = topology.layout, grid.open_rows(topology)
    topology.noise = noise.of(grid.constraints(topology.identity, layout, topology))
    topology.tally = Tally.of(topology.noise)
    age, large = grid.state.history.current, layout.inputs * len(layout.rows) >= LARGE
    longest = _LONG_STRETCH if large and age >= 4 * _LONG_STRETCH else thresholds.STRETCH
    topology.next_tuning = topology.count + int(np.clip(age // 2, _SHORTEST, longest))
    # The open branches' meters read alike, so each is taken to be at least as noisy as they all are.
    # What both ends read alike is a flow, and must not pass for noise.
    noises = np.where(
        layout.other_end >= 0, (readings + readings[:, layout.other_end]) / np.sqrt(2), readings
    )
    squares = np.mean(layout.split(noises)[1] ** 2, axis=0) * open_rows
    pooled = squares.sum() / max(np.count_nonzero(squares), 1)
    topology.idle_noise = np.r_[np.zeros(layout.inputs), np.sqrt(np.maximum(squares, pooled * (squares > 0)))]


def learn_impedances(grid: Grid, topology: Topology) -> None:
    history, impedances = grid.state.history, grid.state.impedances
    metering, count = grid.metering(topology.identity, topology.layout), history.unlearned
    history.unlearned = 0
    if metering is None or impedances is None or count < _SHORTEST:
        return
    stretch = topology.layout.split(history.readings.last(count))
    impedances.add(metering, *stretch, topology.noise.resolution)
    if impedances.count >= impedances.next_fit:
        named = impedances.contradicted(metering.dc.network).keys()
        if impedances.refit(metering, *stretch) > _STALE_RESIDUALS:
            history.remodel(partial(_residuals, grid))
        if (wrong := impedances.contradicted(metering.dc.network)).keys() != named:
            listed = ", ".join(
                f"{branch!r} ({multiple:.2g} times)" for branch, multiple in list(wrong.items())[:20]
            )
            doubt = f"The data calls for another reactance than the network's at branch {listed}."
            grid.warn("reactances", doubt if wrong else None, branches=list(wrong))


def _residuals(grid: Grid, identity: Identity, readings: Floats) -> Floats:
    physics = grid.physics(identity, grid.state.layout)
    assert physics
    return physics.residuals(*grid.state.layout.split(readings))


def _review_meters(grid: Grid, topology: Topology) -> None:
    state, layout, test = grid.state, topology.layout, grid.branch_test(topology).test
    meters, recent = state.meters, state.history.segment()[-_STILL:]
    review_absences(grid, topology)
    meters.trust_again(state.counts.learned)
    grid.warn("late", _LATE if meters.has_late_scans else None, meters=list(meters.late)[:20])
    stuck = (
        topology.tally.snapshots >= thresholds.FIRST and not topology.tally.squared_deviations.max() > 1e-18
    )
    grid.warn("stuck", "The whole feed repeats the same values." if stuck else None)
    if len(recent) < _STILL or not grid.settings.screening:
        return
    for name, value in list(meters.stuck.items()):
        meter = layout.position[name]
        if np.abs(recent[:, meter] - value).max() < thresholds.NEGLIGIBLE * test.meter_sizes[meter]:
            grid.report_meters(meters.clear(name))
    for meter in frozen_meters(test, recent):
        grid.report_meters(
            meters.convict(layout.meters[meter], "frozen" if recent[0, meter] else "dead", recent[0, meter])
        )


def _stepped(grid: Grid, topology: Topology) -> bool:
    """Whether one branch has stepped, as by a tap, by too little for any one snapshot to raise an alarm."""
    tally, test = topology.tally, grid.branch_test(topology).test
    if tally.snapshots < thresholds.STRETCH or np.isinf(grid.settings.drift_ratio):
        return False
    model, means = test.model, tally.residuals / tally.snapshots
    limit = grid.settings.drift_ratio * np.sqrt(test.variance) + thresholds.NEGLIGIBLE * test.sizes / 2
    if not (moved := (np.abs(means) > limit) & model.dependent).any() or not isinstance(model, Kirchhoff):
        return False
    weights = model.dependent / test.variance
    ratios = ((weights * means) @ model.steps) ** 2 / (weights @ model.steps.power(2) + 1e-300)
    if ratios.max() < thresholds.EXPLAINS * (weights @ means**2):
        return False  # A new voltage schedule moves all loops a little, and the offset follows it.
    branches = stepped_branches(model, ratios)
    report_step(grid, branches, float(np.abs(means[moved]).max()), float(np.sqrt(test.variance[moved].max())))
    return True


def report_step(
    grid: Grid, branches: tuple[str, ...], error: float, usual: float, time: int | None = None
) -> None:
    message = (
        f"The flow on {name_some(branches)} has stepped away from the factors; nothing had to be forgotten."
    )
    grid.report(
        "drift",
        message,
        time=time,
        error_mw=error,
        usual_mw=usual,
        forgot=False,
        branches=list(branches[:20]),
    )


def _drifted(grid: Grid, topology: Topology) -> bool:
    settings, history = grid.settings, grid.state.history
    if topology.distinct < max(WATCHED_FROM, topology.layout.inputs // 2) or np.isinf(settings.drift_ratio):
        return False
    recent, new = topology.layout.split(history.segment()), min(history.unlearned, history.current)
    drift = topology.drift.update(
        lambda: topology.accumulator.sums(settings.forgetting),
        topology.distinct,
        *recent,
        new,
        settings.drift_ratio,
    )
    if drift is None:
        return False
    error, usual = f"{drift.error:.3g}", f"{drift.usual:.3g}"
    if drift.forgot:
        message = f"Without older snapshots the mean error is {usual} MW, not {error}; they now weigh less."
    else:
        message = f"The mean error rose to {error} MW from at most {usual}; nothing has been forgotten."
    grid.report(
        "drift", message, error_mw=drift.error, usual_mw=drift.usual, forgot=drift.forgot, branches=[]
    )
    return True
