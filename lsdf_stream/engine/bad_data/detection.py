"""The normalised-residual test, on whole blocks, with estimates in place of missing readings."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Constraints, Kirchhoff
from lsdf_stream.engine.bad_data.noise import Noise
from lsdf_stream.model.arrays import Flags, Floats, scaled

_ROUNDING = 1e-5  # of the size. Exact data must not be judged by the rounding of its sums.
_GAIN_ERROR = 2.0  # a meter's error for each MW that it moves, over the feed's relative noise
_VAGUE = 3.0  # how many spreads a missing value may lie from its usual one


class Filled(NamedTuple):
    """Complete readings (snapshots x meters), the same less their usual values, and their residuals."""

    readings: Floats
    deviations: Floats
    residuals: Floats


class ResidualTest:
    """A measurement model with its measured noise. `idle_noise` is that of the open branches' meters."""

    def __init__(self, model: Constraints, noise: Noise, idle_noise: Floats) -> None:
        self.model, self.noise, self.idle_noise = model, noise, idle_noise
        self.meter_sizes = noise.sizes(model.layout)
        self.sizes = np.sqrt(model.squares @ self.meter_sizes**2) + 1e-12
        rounding = ~model.layout.is_control * noise.resolution**2 / 6
        floor = (_ROUNDING * self.sizes) ** 2 + model.squares @ (rounding + idle_noise**2)
        self.variance = np.maximum(noise.variance, floor) * (1 + 1 / noise.snapshots)
        shares = np.where(model.lossy, thresholds.NEGLIGIBLE_LOSS, thresholds.NEGLIGIBLE)
        self.negligible = shares * self.sizes + thresholds.OUTAGE * model.voltage_steps
        self._limits = np.maximum(thresholds.ALARM * np.sqrt(self.variance), self.negligible)

    @cached_property
    def relative_noise(self) -> float:
        """The noise of a typical meter, as a share of its size."""
        return float(np.median((np.sqrt(self.variance) / self.sizes)[: self.model.independent]))

    @cached_property
    def meter_noise(self) -> Floats:
        """The standard error with which the other meters can tell each one's error."""
        return np.asarray(1 / np.sqrt((1 / self.variance) @ self.model.squares + 1e-30))

    def variances(self, deviations: Floats) -> Floats:
        """Of the residuals of these snapshots. It grows with their distance from the usual readings."""
        added = self.gain_variance(deviations) + self.model.model_variance(deviations, self.variance)
        return np.asarray(self.variance + added)

    def gain_variance(self, deviations: Floats) -> Floats:
        """A meter's errors grow with its reading."""
        return np.asarray((_GAIN_ERROR * self.relative_noise) ** 2 * (self.model.squares @ deviations.T**2).T)

    def alarms(self, filled: Filled) -> Flags:
        """Snapshots x constraints: the residuals that are significant, and large enough to matter."""
        alarms: Flags = np.abs(filled.residuals) > self._limits
        if len(suspect := np.flatnonzero(alarms.any(axis=1))):
            alarms[suspect] &= ~self.loss_steps(filled.residuals[suspect])
        if len(suspect := np.flatnonzero(alarms.any(axis=1))):
            alarms[suspect] &= self.significant(Filled(*(each[suspect] for each in filled)))
        return alarms

    def significant(self, filled: Filled) -> Flags:
        """The residuals that neither noise nor the model's errors explain."""
        return np.asarray(filled.residuals**2 > thresholds.ALARM**2 * self.variances(filled.deviations))

    def loss_steps(self, residuals: Floats) -> Flags:
        """The branches whose two ends disagree only because reactive flows have changed their loss.

        A bad meter would unbalance its bus by as much. Where several losses step at once, that
        imbalance must also stand out from the noise.
        """
        steps = np.zeros(residuals.shape, dtype=bool)
        if isinstance(self.model, Kirchhoff):
            buses = self.model.witnesses
            pairs = residuals[:, : len(buses)]
            large = (np.abs(pairs) > self._limits[: len(buses)]) & (buses >= 0).all(axis=1)
            at, pair = np.nonzero(large)
            errors = -residuals[at[:, None], buses[pair]] * np.sign(pairs[at, pair])[:, None]
            shown = errors > np.abs(pairs[at, pair])[:, None] / 2
            several = np.bincount(at, ~shown.any(axis=1))[at] > 1
            shown[several] &= (errors > thresholds.OUTAGE * np.sqrt(self.variance[buses[pair]]))[several]
            steps[at, pair] = ~shown.any(axis=1)
        return steps

    def fill(self, readings: Floats, weights: Floats | None = None) -> Filled:
        """Weighted least squares for the missing readings. All snapshots share one sparse system."""
        model, centre = self.model, self.noise.centre
        deviations = readings - centre
        snapshots, meters = np.nonzero(np.isnan(deviations))
        other_end = model.layout.other_end[meters]
        deviations[snapshots, meters] = np.nan_to_num(-deviations[snapshots, other_end]) * (other_end >= 0)
        residuals = model.residuals(deviations)
        if self.noise.bias is not None:
            residuals -= self.noise.bias
        if not len(meters):
            return Filled(readings, deviations, residuals)
        root = np.sqrt((1 / self.variance if weights is None else weights) * model.worth)
        columns = model.columns(meters)
        owner = np.repeat(snapshots, np.diff(columns.indptr))
        places, compact = np.unique(owner * len(root) + columns.indices, return_inverse=True)
        at, constraint = np.divmod(places, len(root))
        signatures = sparse.csr_array((columns.data, compact, columns.indptr), (len(meters), len(places)))
        weighted = scaled(signatures, columns=root[constraint])
        normal = weighted @ weighted.T
        vague = (_VAGUE * self.noise.spread[meters] + thresholds.NEGLIGIBLE * self.meter_sizes[meters]) ** 2
        normal += sparse.diags_array(1 / (vague + 1e-12) + 1e-12 * normal.diagonal())
        steps = -spsolve(normal, weighted @ (root[constraint] * residuals[at, constraint]))
        if model.is_young:
            # The balance alone would let a missing injection take up another's gross error.
            steps = np.clip(steps, *np.outer([-1, 1], thresholds.OUTAGE * np.sqrt(vague)))
        # A junction has never moved, and least squares would give it huge factors for moving by a hair.
        steps *= (self.noise.spread[meters] > 0) | (steps**2 > thresholds.OUTAGE**2 * vague)
        residuals[at, constraint] += steps @ signatures
        deviations[snapshots, meters] += steps
        readings = readings.copy()
        # Rounded to a watt, so that the last digits, which depend on the block, never reach a regression.
        readings[snapshots, meters] = (deviations[snapshots, meters] + centre[meters]).round(6)
        return Filled(readings, deviations, residuals)
