"""Notices when one topology's flows stop following its sums, and tests whether forgetting would help.

It watches a sample of rows through a fit of its own, so that it does not depend on when sets are solved.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lsdf_stream.engine.estimation.window import Window
from lsdf_stream.model.arrays import Floats, Indices, probe_rows
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.ridge import Prior, solve_ridge, unexplained
from lsdf_stream.model.sums import Sums

WATCHED_FROM = 128  # snapshots in the topology
_RUN = 12  # snapshots, of which most must be off
_NEGLIGIBLE = 2e-4  # of the flows: an error below this is no drift, whatever it was before
_CREEP = 1.002  # how fast the usual level may follow a rising error, so that slow drift adds up
_PAYS = 0.7  # forgetting must bring the error on unseen snapshots down to this share
_PAST = 4.0  # snapshots' worth of weight that a forgotten past keeps, for what the present has not shown


class Drift(NamedTuple):
    """The mean error in MW, its usual level, and whether the past has been weighted down."""

    error: float
    usual: float
    forgot: bool


@dataclass(eq=False)
class DriftWatch:
    """
    Attributes:
        fit: the regression of the watched `rows` on all snapshots, as it was at the last refit.
        rival: after a drift, one that has forgotten the snapshots before it.
        usual: a level that nine errors in ten stay below, so that daily peaks are no drift.
        since: how many snapshots have followed the drift.
    """

    rows: Indices | None = None
    fit: Linear | None = None
    rival: Linear | None = None
    errors: Window = field(default_factory=lambda: Window.empty(1024, 1))
    usual: float | None = None
    since: int = 0
    next_fit: int = 0

    def update(
        self, sums: Callable[[], Sums], count: int, inputs: Floats, flows: Floats, new: int, ratio: float
    ) -> Drift | None:
        """Of these latest snapshots the last `new` are unseen. All are in the sums, which hold `count`."""
        drift, self.since = None, self.since + new
        if self.rows is not None and self.fit:
            errors = np.abs(flows[-new:, self.rows] - self.fit(inputs[-new:])).mean(axis=1)
            usual = max(self.usual or np.inf, _NEGLIGIBLE * np.abs(flows[-new:, self.rows]).mean())
            if self.rival:
                rival = np.abs(flows[-new:, self.rows] - self.rival(inputs[-new:])).mean()
                if rival < _PAYS * errors.mean():
                    forget(sums(), inputs[-self.since :], flows[-self.since :])
                    drift = Drift(float(errors.mean()), float(rival), forgot=True)
                self.rival, self.usual, self.next_fit, self.errors.added = None, None, 0, 0
            elif len(errors) >= _RUN and np.median(errors[-_RUN:]) > ratio * usual:
                self.doubt(sums(), inputs, flows, new - int(np.argmax(errors > ratio * usual)))
                drift = Drift(float(errors[-_RUN:].mean()), usual, forgot=False)
            else:
                self.errors.extend(errors[:, None])
                level = float(np.quantile(self.errors.last(max(self.errors.added // 2, new)), 0.9))
                self.usual = min(level, _CREEP * (self.usual or np.inf))
        if count >= self.next_fit:
            self._refit(sums())
            self.next_fit = count + int(sums().weight / 2)
        return drift

    def doubt(self, sums: Sums, inputs: Floats, flows: Floats, since: int) -> None:
        """Set a fit to the last `since` snapshots against the one to all. The next ones will decide."""
        self._refit(sums)
        assert self.rows is not None
        trial, self.since = sums.of_rows(self.rows), since
        noise = unexplained(trial, np.arange(trial.rows))
        forget(trial, inputs[-since:], flows[-since:, self.rows])
        self.rival = _fit(trial, min(noise, self.usual or np.inf) ** 2 if self.usual else noise)

    def _refit(self, sums: Sums) -> None:
        self.rows = probe_rows(sums.flow_scatter, 32) if self.rows is None else self.rows
        watched = sums.of_rows(self.rows)
        self.fit = _fit(watched, unexplained(watched, np.arange(watched.rows)))


def forget(sums: Sums, inputs: Floats, flows: Floats) -> None:
    """Weight down all but these latest snapshots, which are in the sums already."""
    keep = min(_PAST / sums.weight, 1.0)
    sums.scale(keep)
    sums.add(inputs, flows, weight=max(1 - keep, 1e-9))


def _fit(sums: Sums, noise: float) -> Linear:
    noise = min(noise, 1e-2 * float(sums.flow_scatter.mean()) / sums.weight)
    fit = solve_ridge(sums, Prior.of_nothing(sums.rows, sums.buses), noise)
    return Linear(fit.factors, fit.offset)
