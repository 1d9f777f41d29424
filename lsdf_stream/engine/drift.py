"""Notices when the error has left its usual level and stays away."""

from dataclasses import dataclass, field

import numpy as np

from lsdf_stream.engine.window import Window
from lsdf_stream.model.arrays import Floats

RUN = 8  # snapshots in a row
_ENOUGH = 32
_CREEP = 1.002  # how fast the usual level may follow a rising error, so that slow drift adds up


@dataclass(eq=False)
class DriftWatch:
    """`usual` is a level that nine snapshots in ten stay below, so daily peaks are no drift."""

    errors: Window = field(default_factory=lambda: Window.empty(1024, 1))
    usual: float | None = None
    run: int = 0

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

    def retune(self, floor: float) -> None:
        if len(self.errors) >= _ENOUGH:
            newer_half = self.errors.last(max(self.errors.added // 2, _ENOUGH))
            level = max(float(np.quantile(newer_half, 0.9)), floor)
            self.usual = level if self.usual is None else min(level, _CREEP * self.usual)
