"""Notices when the error has left its usual level and stays away."""

from dataclasses import dataclass, field

import numpy as np

from lsdf_stream.engine.window import Window
from lsdf_stream.model.arrays import Flags, Floats

RUN = 8  # snapshots in a row
ROW_RUN = 32  # snapshots over which a single row must be off
_ENOUGH = 32
_SETTLED = 384  # snapshots: more than a day at five minutes, so the peak has been seen
_CREEP = 1.002  # how fast the usual level may follow a rising error, so that slow drift adds up


@dataclass(eq=False)
class DriftWatch:
    """`usual` is a level that nine snapshots in ten stay below, so daily peaks are no drift."""

    errors: Window = field(default_factory=lambda: Window.empty(1024, 1))
    usual: float | None = None
    run: int = 0
    usual_rows: Floats | None = None
    latest_rows: Floats | None = None

    def first_drift(self, errors: Floats, ratio: float) -> int | None:
        """How many of these mean errors it takes to complete a run, if they do."""
        if self.usual is None:
            return None
        run = self.run
        for count, high in enumerate((errors > ratio * self.usual).tolist(), 1):
            run = run + 1 if high else 0
            if run >= RUN:
                return count
        return None

    def add(self, errors: Floats, ratio: float) -> None:
        self.errors.extend(errors[:, None])
        calm = np.flatnonzero(errors <= ratio * (np.inf if self.usual is None else self.usual))
        self.run = len(errors) - 1 - int(calm[-1]) if len(calm) else self.run + len(errors)

    def drifting_rows(self, residuals: Floats, ratio: float, floor: Floats) -> Flags:
        """Rows that are off in one direction. A tap step moves a few, and hardly shows in the mean."""
        if self.usual_rows is None or self.errors.added < _SETTLED:
            return np.zeros(len(floor), dtype=bool)
        limit = ratio * self.usual_rows + floor
        one_way = np.abs(np.sign(residuals).mean(axis=0)) > 0.9
        return np.asarray(one_way & (np.abs(residuals.mean(axis=0)) > limit))

    def retune(self, floor: float, rows: Floats) -> None:
        # The rows' usual level lags by one tuning, so that a step just begun is not yet part of it.
        if self.latest_rows is not None:
            faded = 0.0 if self.usual_rows is None else 0.8 * self.usual_rows
            self.usual_rows = np.maximum(self.latest_rows, faded)
        self.latest_rows = rows
        if len(self.errors) >= _ENOUGH:
            newer_half = self.errors.last(max(self.errors.added // 2, _ENOUGH))
            level = max(float(np.quantile(newer_half, 0.9)), floor)
            self.usual = level if self.usual is None else min(level, _CREEP * self.usual)
