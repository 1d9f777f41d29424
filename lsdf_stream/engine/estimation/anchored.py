"""The anchored estimator: a prior, corrected by the data as far as unseen snapshots bear that out.

The prior is the tangent of the grid's model, or the factors of the topology before, or zero. Two
regressions correct it: a ridge on the topology's A and B, and one on the latest snapshots' innovations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lsdf_stream.engine.estimation.factors import Factors, Predictor, Slopes
from lsdf_stream.engine.estimation.history import History
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.model import tracking
from lsdf_stream.model.arrays import Flags, Floats, Indices, probe_rows
from lsdf_stream.model.metering import losses
from lsdf_stream.model.physics import Linearisation, Physics, Tangent
from lsdf_stream.model.ridge import FIRMNESS, Prior, noise_shape, noise_support, solve_ridge, unexplained
from lsdf_stream.model.sums import Sums
from lsdf_stream.model.support import Support

_FIRMEST = 1000.0  # a good model of the grid is off by about 3%, so noise may bias the factors by no more
_METER_CLASS = 0.01  # of the injections. A larger imbalance is no meter's noise.
_UNSOUND = 10.0  # how much further the factors of an input may lie from a prior that does not know it
_HORIZON = 12  # snapshots for which a set is used: an hour
FEWEST = 4  # innovations, for a regression on them


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a solve has to go by. `sums` is None where the history holds all that they do."""

    layout: Layout
    history: History
    open_rows: Flags
    physics: Physics | None
    prior: Prior | None
    sums: Callable[[], Sums] | None
    distinct: int


@dataclass(frozen=True, eq=False)
class Correction:
    """
    Attributes:
        gain, input_gain: how far the offset, and the operating point, follow each new snapshot.
        noise: the mean squared error of a typical snapshot that was left out of the fit.
        misfit: the prior's errors, as a share of the flows' variation.
        row_noise: the standard deviation of each row's innovations.
        support: that of A and B, if their ridge is in the slopes. Otherwise `seen` has the readings.
        fitted_at: how many snapshots the history had been given.
    """

    slopes: Slopes
    gain: float
    input_gain: float
    noise: float
    misfit: float
    directions: float
    row_noise: Floats
    support: Support | None
    seen: Floats | None
    fitted_at: int


class _Recent(NamedTuple):
    inputs: Floats
    flows: Floats
    lengths: Indices
    probes: Indices
    imbalances: Floats
    sound_inputs: Flags
    sound_rows: Flags
    firmness: float
    most_noise: float


def correct(evidence: Evidence) -> Correction:
    """The ridge on A and B is used only if it does better than the latest snapshots alone."""
    layout, physics, prior = evidence.layout, evidence.physics, evidence.prior
    readings, earlier, lengths = evidence.history.recent()
    inputs, flows = layout.split(readings)
    moving = probe_rows(inputs.std(axis=0) * ~layout.is_control[: layout.inputs])
    input_gain = tracking.best_gain(inputs[:, moving], lengths)
    if evidence.sums and not input_gain:
        # On independent draws, a topology's own past is worth more than the recent past of others.
        readings, earlier, lengths = readings[len(earlier) :], earlier[:0], lengths[-1:]
        inputs, flows = layout.split(readings)
    if physics:
        residuals = np.vstack([earlier, physics.residuals(inputs[len(earlier) :], flows[len(earlier) :])])
        tangent = Tangent(physics.metering, linearise(physics, layout, readings.mean(axis=0), readings, 0.0))
        sound, imbalances = (physics.metering.known_inputs, physics.metering.known_rows), tangent.imbalances
    else:
        residuals = flows - inputs @ prior.factors.T if prior else flows
        prior = prior or Prior.of_nothing(len(layout.rows), layout.inputs)
        sound, imbalances = (prior.sound_inputs, prior.sound_rows), np.empty((0, layout.inputs))
    residuals = residuals * ~evidence.open_rows
    probes = probe_rows(flows.std(axis=0) * ~evidence.open_rows)
    spreads = (
        np.linalg.norm(tracking.innovations(each[:, probes], lengths, 0.0)) for each in (residuals, flows)
    )
    misfit = float(next(spreads) / (next(spreads) + 1e-300))
    firmness = min(4 / (misfit**2 + 1e-12), _FIRMEST) * bool(physics)
    most_noise = (
        min(
            _balance_noise(physics, layout, readings) / layout.inputs,
            _METER_CLASS**2 * np.mean(inputs[:, : len(layout.buses)] ** 2),
        )
        if physics
        else 0.0
    )
    recent = _Recent(inputs, flows, lengths, probes, imbalances, *sound, firmness, most_noise)

    best, error = _from_recent(layout, recent, residuals)
    best = replace(
        best,
        slopes=replace(best.slopes, dense=evidence.prior.factors if evidence.prior else None),
        seen=readings.copy(),
    )
    # Where errors persist, a fit to levels flatters itself, so it is tried only if it has more snapshots.
    more = not best.gain or evidence.distinct > len(readings)
    if evidence.sums and more and error > 1e-7 * np.abs(flows).mean():
        sums = evidence.sums()
        dense, support = _from_sums(
            evidence, sums, recent, min(best.noise, 1.1 * unexplained(sums, probes)), prior
        )
        if physics:
            residuals = _linear_residuals(physics, layout, sums, readings, residuals, len(earlier))
        other, other_error = _from_recent(
            layout, recent, ((residuals if physics else flows) - inputs @ dense.T) * ~evidence.open_rows
        )
        # These snapshots are in the sums, so their errors are smaller than those of unseen ones will be.
        optimism = max(1 - support.directions / sums.weight, 0.1)
        steady = not (best.gain or other.gain or len(lengths) > 1)
        if steady or other_error < error * optimism:
            slopes = Slopes(dense) if steady else replace(other.slopes, dense=dense)
            best = replace(
                other,
                slopes=slopes,
                support=support,
                directions=support.directions,
                noise=other.noise / optimism**2,
            )
    return replace(best, input_gain=input_gain, misfit=misfit, fitted_at=evidence.history.readings.added)


def anchor(evidence: Evidence, correction: Correction) -> tuple[Factors, Tangent | None]:
    """The factors at the present operating point, with the offset that the latest residuals call for."""
    layout, physics, segment = evidence.layout, evidence.physics, evidence.history.segment()
    sums = evidence.sums() if evidence.sums and correction.support and not correction.gain else None
    point = tangent = None
    if physics:
        now = tracking.level(segment, correction.input_gain)
        now = np.r_[sums.mean_injection, sums.mean_flow] if sums and not correction.input_gain else now
        point = linearise(physics, layout, now, evidence.history.recent()[0], correction.input_gain)
        tangent = Tangent(physics.metering, point)
    factors = Factors(
        point, correction.slopes, *layout.split(tracking.level(segment, correction.gain)), evidence.open_rows
    )
    if sums:
        # The mean of all snapshots is the surer one, on the rows where the latest do not contradict it.
        further = sums.mean_flow - Predictor(factors, tangent)(sums.mean_injection[None])[0]
        agrees = np.abs(further) < 3.5 * correction.row_noise / np.sqrt(len(segment))
        factors = replace(factors, level=factors.level + further * agrees)
    return factors, tangent


def support_of(layout: Layout, correction: Correction, firm: bool) -> Support:
    """The injections that the data has shown. With a `firm` prior, those in which it outweighs that."""
    if correction.support or correction.seen is None:
        assert correction.support
        return correction.support
    inputs, flows = layout.split(correction.seen)
    sums = Sums(layout.inputs, 1)
    sums.add(inputs, np.sqrt(np.mean(flows**2, axis=1, keepdims=True)))
    return noise_support(sums, correction.noise * (FIRMNESS if firm else 1), len(layout.controls))


def linearise(physics: Physics, layout: Layout, now: Floats, recent: Floats, gain: float) -> Linearisation:
    """At the readings `now`. The `recent` ones show how far the injections stray while a set is in use."""
    inputs = layout.split(recent)[0]
    lag = min(_HORIZON, len(inputs) // 2)
    swings = inputs[lag:] - inputs[:-lag] if gain and lag else inputs - inputs.mean(axis=0)
    if len(swings) < 2 * FEWEST:
        swings = np.outer([0, 0.1, 0.2], inputs[-1])
    middle = physics.metering.branch_flows(*layout.split(now[None]), physics.resistances)[:, 0]
    return physics.linearise(
        middle, swings[:: len(swings) // 32 + 1], inputs, _balance_noise(physics, layout, recent)
    )


def _balance_noise(physics: Physics, layout: Layout, readings: Floats) -> float:
    """The variance of the injections' sum less the losses, which sound meters would keep constant."""
    inputs, flows = layout.split(readings[-64:])
    metering = physics.metering
    balance = inputs[:, : len(layout.buses)].sum(axis=1) - flows @ (layout.other_end[layout.inputs :] >= 0)
    if (metering.ends < 2).any():
        balance -= (metering.ends < 2) @ losses(physics.resistances, metering.branch_flows(inputs, flows))
    return float(np.median(np.diff(balance) ** 2)) if len(balance) > 1 else 0.0


def _from_recent(layout: Layout, recent: _Recent, residuals: Floats) -> tuple[Correction, float]:
    """The best correction from the latest snapshots, and its error on those that were left out.

    Residuals can wander only because the slopes are wrong. So the gain is chosen again after each fit.
    """
    gain = tracking.best_gain(residuals[:, recent.probes], recent.lengths)
    best, error = _on_innovations(layout, recent, residuals, gain)
    while best.gain < gain and not recent.firmness:
        other, other_error = _on_innovations(layout, recent, residuals, gain := best.gain)
        best, error = (other, other_error) if other_error < error else (best, error)
    return best, error


def _on_innovations(
    layout: Layout, recent: _Recent, residuals: Floats, gain: float
) -> tuple[Correction, float]:
    inputs, targets = (
        tracking.innovations(each, recent.lengths, gain) for each in (recent.inputs, residuals)
    )
    row_noise = np.sqrt(np.sum(targets**2, axis=0) / max(len(targets), 1))
    noise = float(np.mean(row_noise[recent.probes] ** 2))
    nothing = Correction(Slopes(), gain, 0.0, noise, 0.0, 0.0, row_noise, None, None, 0)
    if len(targets) < FEWEST or noise < 1e-16 * np.mean(recent.flows**2):
        return nothing, noise**0.5
    scale, mixes = _scales(layout, recent, inputs)
    features = np.c_[inputs * scale, inputs @ mixes.T]
    lefts, rights, fits = [], [], []
    for sound in (True, False):
        if len(rows := np.flatnonzero((recent.sound_rows == sound) & (row_noise > 0))):
            probes = rows[probe_rows(row_noise[rows])]
            fit = tracking.regress(features, targets[:, probes], recent.firmness * sound, recent.most_noise)
            lefts.append(targets.T @ fit.basis * (recent.sound_rows == sound)[:, None])
            rights.append(fit.loadings[:, : len(scale)] * scale + fit.loadings[:, len(scale) :] @ mixes)
            fits.append((len(rows), fit))
    left, right = np.hstack(lefts), np.vstack(rights)
    error, noise = np.average([(fit.error, fit.noise) for _, fit in fits], 0, [rows for rows, _ in fits])
    if not len(right):
        return replace(nothing, noise=noise), error
    gain = tracking.best_gain(
        residuals[:, recent.probes] - recent.inputs @ right.T @ left[recent.probes].T, recent.lengths
    )
    directions = max(fit.directions for _, fit in fits)
    return replace(
        nothing, slopes=Slopes(None, left, right), gain=gain, noise=noise, directions=directions
    ), error


def _scales(layout: Layout, recent: _Recent, innovations: Floats) -> tuple[Floats, Floats]:
    """How freely each input's factors may leave the prior, and the islands' imbalances, which are free."""
    is_control = layout.is_control[: layout.inputs]
    sizes = (np.sqrt(np.mean(each**2, axis=0)) for each in (recent.inputs, recent.flows))
    scale = np.where(recent.sound_inputs | ~recent.sound_inputs.any(), 1.0, _UNSOUND) / np.sqrt(
        noise_shape(*sizes)
    )
    moves = np.linalg.norm(innovations, axis=0)
    largest = (moves * scale)[~is_control].max()
    free = np.where(recent.sound_inputs, 1.0, 3.0) * largest / np.where(moves > 0, moves, np.inf)
    swings = np.linalg.norm(innovations @ recent.imbalances.T, axis=0)
    mixes = recent.imbalances * (3 * largest / np.where(swings > 1e-6 * largest, swings, np.inf))[:, None]
    return np.where(is_control, free, scale), mixes


def _from_sums(
    evidence: Evidence, sums: Sums, recent: _Recent, noise: float, prior: Prior | None
) -> tuple[Floats, Support]:
    """With a network, what the ridge adds to the tangent at the sums' mean. Without one, all of the ridge."""
    physics, controls = evidence.physics, len(evidence.layout.controls)
    if physics:
        tangent = _mean_tangent(physics, evidence.layout, sums, np.hstack([recent.inputs, recent.flows]))
        prior = Prior(tangent.factors(), recent.sound_inputs, recent.sound_rows, tangent.imbalances)
    assert prior
    firmness = max(FIRMNESS, recent.firmness * min(recent.most_noise / (noise + 1e-300), 1))
    fit = solve_ridge(sums, prior, noise, controls, firmness)
    return np.subtract(fit.factors, prior.factors, out=fit.factors) if physics else fit.factors, fit.support


def _mean_tangent(physics: Physics, layout: Layout, sums: Sums, recent: Floats) -> Tangent:
    return Tangent(
        physics.metering, linearise(physics, layout, np.r_[sums.mean_injection, sums.mean_flow], recent, 0.0)
    )


def _linear_residuals(
    physics: Physics, layout: Layout, sums: Sums, readings: Floats, residuals: Floats, earlier: int
) -> Floats:
    """The ridge corrects the tangent, curvature and all, so it is judged on the tangent's residuals."""
    inputs, flows = layout.split(readings[earlier:])
    return np.vstack([residuals[:earlier], flows - _mean_tangent(physics, layout, sums, readings)(inputs)])
