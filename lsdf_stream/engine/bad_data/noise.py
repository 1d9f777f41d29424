"""The usual readings, and the measured noise of each constraint about them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import lsmr
from scipy.special import chdtri

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Constraints, Regression
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.model.arrays import Flags, Floats, median, scaled

UNKNOWN_FLOWS = 0.25  # of its size, by which a flow strays while no regression predicts it
_MEMORY = 100  # snapshots' worth of weight that earlier measurements of the noise keep
_LEAST_ROOM = 9  # a true variance over a measured one: residuals persist, so a calm stretch proves little
_UNMEASURED = 3.0  # a new constraint's noise, over that of the others for its size
_UNKNOWN = 0.02  # of its size: the noise of a constraint that has not been measured at all
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True, eq=False)
class Noise:
    """
    Attributes:
        centre, spread: each meter's recent mean, and how far it strays from that before the next is taken.
        snapshots: how many the centre is the mean of.
        resolution: the step to which most of the feed is rounded.
        keys, variance, counts: for each constraint, its residual's mean square, and on how many it rests.
        bias: the usual residuals, where the centre is a median and so does not keep the constraints itself.
    """

    centre: Floats
    spread: Floats
    snapshots: int
    resolution: float
    keys: Floats
    variance: Floats
    counts: Floats
    bias: Floats | None = None

    def sizes(self, layout: Layout) -> Floats:
        size = np.abs(self.centre) + self.spread
        return np.where(layout.is_control, 0.0, size + typical_flow(size[layout.inputs :]))

    def about(self, snapshots: Floats) -> "Noise":
        return replace(self, centre=snapshots.mean(axis=0), snapshots=len(snapshots), bias=None)

    def of(self, model: Constraints) -> "Noise":
        """For another model. A constraint that is new gets a generous multiple of its kind's noise."""
        if np.array_equal(self.keys, model.keys):
            return self
        order = np.argsort(self.keys, kind="stable")
        found = order[np.searchsorted(self.keys, model.keys, sorter=order) % len(order)]
        known = self.keys[found] == model.keys
        size = model.squares @ self.sizes(model.layout) ** 2 + 1e-30
        variance = np.where(known, self.variance[found], 0.0)
        for kind in (model.dependent, ~model.dependent):
            usual = np.median((variance / size)[kind & known]) if (kind & known).any() else 1e-4
            variance[kind & ~known] = _UNMEASURED**2 * usual * size[kind & ~known]
        counts = np.where(known, self.counts[found], 4.0)
        return replace(self, keys=model.keys, variance=variance, counts=counts, bias=None)


@dataclass(eq=False)
class Tally:
    """Sums over the snapshots since the noise was last measured: by meter, and by constraint."""

    deviations: Floats
    squared_deviations: Floats
    residuals: Floats
    squared_residuals: Floats
    counts: Floats
    snapshots: int = 0

    @staticmethod
    def of(noise: Noise) -> "Tally":
        by_meter, by_constraint = np.zeros((2, len(noise.centre))), np.zeros((3, len(noise.keys)))
        return Tally(by_meter[0], by_meter[1], by_constraint[0], by_constraint[1], by_constraint[2])

    def add(self, deviations: Floats, residuals: Floats, unmeasured: Flags | None) -> None:
        """`unmeasured` marks the residuals into which an estimate went."""
        self.snapshots += len(deviations)
        self.counts += len(deviations)
        if unmeasured is not None:
            residuals = np.where(unmeasured, 0.0, residuals)
            self.counts -= unmeasured.sum(axis=0)
        self.deviations += deviations.sum(axis=0)
        self.squared_deviations += np.einsum("km,km->m", deviations, deviations)
        self.residuals += residuals.sum(axis=0)
        self.squared_residuals += np.einsum("kc,kc->c", residuals, residuals)

    def measured(self, noise: Noise) -> Noise:
        """The noise with these sums taken in, about their own mean."""
        new = np.where(self.counts > 0, self.squared_residuals / np.maximum(self.counts, 1), noise.variance)
        # A model that is learning must not be held back, so the old variance falls to what the new allows.
        degrees = np.maximum(self.counts, 1)
        most = new * np.maximum(
            degrees / chdtri(np.arange(1, degrees.max() + 1), 0.999)[degrees.astype(int) - 1], _LEAST_ROOM
        )
        old = np.minimum(noise.variance, most)
        counts = noise.counts + self.counts
        weight = self.snapshots / (self.snapshots + _MEMORY / 2)
        return replace(
            noise,
            centre=noise.centre + self.deviations / self.snapshots,
            spread=np.sqrt(
                weight * self.squared_deviations / self.snapshots + (1 - weight) * noise.spread**2
            ),
            snapshots=self.snapshots,
            variance=(noise.counts * old + self.counts * new) / counts,
            counts=np.minimum(counts, _MEMORY),
            bias=None,
        )


def first_noise(model: Constraints, readings: Floats, same_topology: Flags) -> Noise:
    """From a grid's first snapshots, by medians, since any of them may be bad."""
    if (never := np.isnan(readings).all(axis=0)).any():
        # Snapshot by snapshot, since medians do not keep the balances. Those with no loss come first.
        balances = scaled(model.matrix, rows=np.where(model.lossy, 1e-3, 1))[: model.independent]
        readings = readings.copy()
        known = np.where(np.isnan(readings), median(readings), readings)
        readings[:, never] = [
            lsmr(balances[:, never], -balances @ z, atol=1e-10, btol=1e-10)[0] for z in known
        ]
    centre = median(readings[same_topology])
    centre = np.where(np.isnan(readings[same_topology]).all(axis=0), median(readings), centre)
    deviations = readings - centre
    other_end = np.where(model.layout.other_end >= 0, -deviations[:, model.layout.other_end], np.nan)
    residuals = model.residuals(np.where(np.isnan(deviations), other_end, deviations))
    bias = median(residuals[same_topology])
    resolution = _resolution(readings[:, ~model.layout.is_control])
    spread = _MAD_TO_SIGMA * median(np.abs(deviations))
    noise = Noise(centre, spread, len(readings), resolution, model.keys, 0 * bias, 0 * bias + 4, bias)
    counts = np.count_nonzero(~np.isnan(residuals), axis=0)
    variance = (_MAD_TO_SIGMA * median(np.abs(residuals - bias))) ** 2
    size = model.squares @ noise.sizes(model.layout) ** 2 + 1e-30
    # A median of few values can be far too small, so none counts for less than its kind's.
    for kind in (model.dependent, model.lossy, ~model.dependent & ~model.lossy):
        if kind.any():
            variance[kind] = 2 * np.maximum(variance, np.median((variance / size)[kind]) * size)[kind]
    # With too few values to measure it, the noise of a balance is still no larger than its mismatch.
    mismatch = (3 * median(np.abs(residuals + model.matrix @ centre))) ** 2
    few = np.where(
        (counts > 0) & ~model.dependent, np.minimum(mismatch, size * _UNKNOWN**2), size * _UNKNOWN**2
    )
    variance += few * (counts < thresholds.FIRST // 2)
    if isinstance(model, Regression):
        variance += size * model.dependent * UNKNOWN_FLOWS**2
    return replace(noise, variance=variance)


def _resolution(readings: Floats) -> float:
    """The step of which a typical meter's readings are all multiples, or 0."""
    gaps = np.nan_to_num(np.diff(np.sort(readings, axis=0), axis=0))
    gaps = gaps[:, np.count_nonzero(gaps > 1e-9, axis=0) >= 3]
    steps = np.where(gaps > 1e-9, gaps, np.inf).min(axis=0, initial=np.inf)
    whole = (np.abs(gaps / steps - np.round(gaps / steps)) < 1e-3).all(axis=0)
    return float(np.quantile(steps[whole], 0.25)) if whole.sum() > len(whole) / 4 else 0.0


def typical_flow(sizes: Floats) -> float:
    carrying = sizes[sizes > 1e-6 * sizes.max(initial=0)]
    return float(np.median(carrying)) if len(carrying) else 1.0
