"""What the next snapshot should look like, and how far from that it may stray."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lsdf_stream.engine.layout import Layout
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.support import Support

DEVIATIONS = 7.0  # of the usual error, before a value is in doubt
NEGLIGIBLE = 0.01  # of a row's size: an error this small is never held against a meter


@dataclass(frozen=True, eq=False)
class Scatter:
    """The usual error, in MW, of each row, of each branch's loss and of the power balance."""

    rows: Floats
    pairs: Floats
    balance: float
    mean_imbalance: float
    level: Floats  # the size of the flows at which these were measured
    noise: float  # the mean squared error of a typical snapshot

    def rounded_to(self, step: float, meters: int) -> "Scatter":
        """No less than rounding causes. A median may see none of it, when most values repeat."""
        return replace(
            self,
            rows=np.maximum(self.rows, 0.4 * step),
            pairs=np.maximum(self.pairs, 0.4 * step),
            balance=max(self.balance, 0.2 * step * meters**0.5),
        )


@dataclass(frozen=True, eq=False)
class Expectation:
    """The screening model. It is refitted at points that the stream alone decides, so what is
    learned does not depend on when factors were published.

    Attributes:
        centre, spread: the usual value and variation of each injection.
        magnitude: the usual size of each flow.
        support: the injections that the model knows.
        unseen_error: the error, in MW per MW, that it may make on others.
    """

    model: Linear
    centre: Floats
    spread: Floats
    magnitude: Floats
    scatter: Scatter
    support: Support | None = None
    unseen_error: float = 0.0

    @cached_property
    def typical(self) -> float:
        return typical_flow(self.magnitude)

    @cached_property
    def size(self) -> Floats:
        """A yardstick for each row that does not vanish with its flow."""
        return self.magnitude + self.typical

    @cached_property
    def tolerance(self) -> Floats:
        return DEVIATIONS * self.scatter.rows + NEGLIGIBLE * self.size

    @cached_property
    def pair_tolerance(self) -> Floats:
        return DEVIATIONS * self.scatter.pairs + 2 * NEGLIGIBLE * self.size

    @cached_property
    def balance_tolerance(self) -> float:
        # Losses that the feed does not measure are part of the imbalance, and may double.
        usual = DEVIATIONS * self.scatter.balance + abs(self.scatter.mean_imbalance)
        return usual + 2 * NEGLIGIBLE * self.typical

    @cached_property
    def precision(self) -> Floats:
        """The weight of each row as a witness."""
        return 1 / (self.scatter.rows**2 + (1e-4 * self.typical) ** 2)

    @cached_property
    def bus_visibility(self) -> Floats:
        """The squared length, in tolerances, of the mark that 1 MW at each bus leaves on the rows."""
        return np.asarray(np.einsum("rn,rn,r->n", self.model.factors, self.model.factors, self.tolerance**-2))

    def meter_noise(self, layout: Layout) -> Floats:
        """Of each flow meter. Where both ends are measured, it can be told from the model's error."""
        return np.where(layout.paired, self.scatter.pairs / np.sqrt(2), self.scatter.rows)

    def fits(self, layout: Layout, injections: Floats, flows: Floats, residuals: Floats) -> Flags:
        """For a block: which snapshots are complete and within every tolerance."""
        fine = (np.abs(residuals) <= self.tolerance).all(axis=1)
        imbalance = layout.imbalance(injections, flows) - self.scatter.mean_imbalance
        fine &= np.abs(imbalance) <= self.balance_tolerance
        # The loss check adds something only where it is tighter than those of the two ends.
        near = np.flatnonzero(layout.paired & (self.pair_tolerance < self.tolerance))
        losses = residuals[:, near] + residuals[:, layout.other_end[near]]
        return np.asarray(fine & (np.abs(losses) <= self.pair_tolerance[near]).all(axis=1))

    def vanished(self, injections: Floats) -> Flags:
        """Which of the injections that have never stopped are now gone."""
        return np.abs(injections) < self._vanishing_level

    @cached_property
    def _vanishing_level(self) -> Floats:
        return np.where(np.abs(self.centre) > 4 * self.spread, 0.1 * np.abs(self.centre), 0.0)

    def growth(self, predicted: Floats) -> Floats:
        """A meter's noise grows with its reading, so tolerances widen for flows above the recent ones."""
        margin = 0.2 * self.typical
        return np.clip((np.abs(predicted) + margin) / (self.scatter.level + margin), 1, 4)

    def novelty(self, injections: Floats) -> float:
        """The MW by which any row may be off because the model has not seen injections like these."""
        if self.support is None:
            return 0.0
        unseen = np.abs(self.support.unseen_part(injections - self.support.mean))
        usual = 4 * np.minimum(self.spread, np.sqrt(self.support.floor / self.support.weight))
        return self.unseen_error * float(np.linalg.norm(np.maximum(unseen - usual, 0)))


def typical_flow(magnitude: Floats) -> float:
    carrying = magnitude[magnitude > 1e-6 * magnitude.max(initial=0)]
    return max(float(np.median(carrying)) if len(carrying) else 0.0, 1e-6)


def measure_scatter(layout: Layout, injections: Floats, flows: Floats, residuals: Floats) -> Scatter:
    """From snapshots that have been screened."""
    imbalance, count = layout.imbalance(injections, flows), len(flows)
    squares, both_ends = np.einsum("kr,kr->r", residuals, residuals), np.zeros(len(layout.rows))
    for start in range(0, count, 8):  # a few at a time stay in cache
        some = residuals[start : start + 8]
        both_ends += np.einsum("kr,kr->r", some, some.take(layout.other_end, axis=1))
    pairs = layout.paired * np.maximum(squares + squares[layout.other_end] + 2 * both_ends, 0)
    return Scatter(
        rows=np.sqrt(squares / count),
        pairs=np.sqrt(pairs / count),
        balance=float(imbalance.std()),
        mean_imbalance=float(imbalance.mean()),
        level=np.sqrt(np.einsum("kr,kr->r", flows, flows) / count),
        noise=float(np.median(np.einsum("kr,kr->k", residuals, residuals))) / len(layout.rows),
    )
