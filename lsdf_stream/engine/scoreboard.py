"""The errors of the published factors, taken before learning, and the bounds that follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from lsdf_stream.engine.layout import Layout
from lsdf_stream.engine.outcome import Score
from lsdf_stream.engine.window import Window
from lsdf_stream.model.arrays import Flags, Floats

FOR_BOUNDS = 1024
_RECENT = 100
_FEWEST = 12
_MISSED = 0.01
_UNMEASURED = -1.0  # below every absolute error, so it sorts out of the way


@dataclass(eq=False)
class Scoreboard:
    """One topology's latest errors: by row, and summed up by snapshot."""

    by_row: Window
    by_snapshot: Window

    @staticmethod
    def empty(rows: int) -> "Scoreboard":
        return Scoreboard(
            Window.empty(FOR_BOUNDS, rows, np.float32), Window.empty(_RECENT, len(Score._fields) - 1)
        )

    def record_rows(self, errors: Floats, estimated: Flags | None) -> None:
        self.by_row.extend(errors if estimated is None else np.where(estimated, _UNMEASURED, errors))

    def bounds(self) -> Floats:
        """The 99% point of each row's errors. The older half belongs to worse factors, and is left out."""
        wanted = max(self.by_row.added // 2, _RECENT)
        errors = self.by_row.values if wanted >= FOR_BOUNDS else self.by_row.last(wanted)
        length, rows = errors.shape
        if length < _FEWEST:
            return np.full(rows, np.inf)
        counts = length - (errors < 0).sum(axis=0, dtype=np.int16).astype(int)
        # The k-th largest of n errors is exceeded by a new one with probability k / (n + 1).
        rank = np.maximum((_MISSED * (counts + 1)).astype(int), 1)
        bounds = _largest(errors, int(rank.max()))[rank - 1, np.arange(rows)].astype(float)
        if (few := counts < 1 / _MISSED - 1).any():
            known = np.maximum(counts[few], 1)
            rms = np.sqrt((np.maximum(errors[:, few], 0) ** 2).sum(axis=0) / known)
            bounds[few] = np.maximum(bounds[few], stdtrit(known, 1 - _MISSED / 2) * rms)
        return np.where(counts < _FEWEST, np.inf, bounds * (1 + 1e-6) + 1e-9)

    def recent(self, timestamp: np.datetime64) -> Score | None:
        table = self.by_snapshot.last(_RECENT)
        if not np.isfinite(table).any():
            return None
        combined = []
        for name, column in zip(Score._fields[1:], table.T, strict=True):
            known = column[np.isfinite(column)]
            if not len(known):
                combined.append(np.nan)
            elif name.endswith("rms"):
                combined.append(float(np.sqrt(np.mean(known**2))))
            else:
                combined.append(float(known.max() if name.endswith("max") else known.mean()))
        return Score(timestamp, *combined)

    def worst_branches(self, layout: Layout, most: int = 10) -> tuple[tuple[str, float], ...]:
        errors = self.by_row.last(_RECENT)
        counts = np.count_nonzero(errors >= 0, axis=0)
        means = np.maximum(errors, 0).sum(axis=0) / np.maximum(counts, 1)
        worst: dict[str, float] = {}
        for row in np.argsort(-means, kind="stable")[: 2 * most]:
            if counts[row]:
                worst.setdefault(layout.branches[row], float(means[row]))
        return tuple(worst.items())[:most]


def _largest(table: Floats, count: int) -> Floats:
    """Each column's largest values, the largest first.

    A full window is folded first. Two of its top hundredth seldom meet in one fold.
    """
    if len(table) == FOR_BOUNDS:
        table = table.reshape(4, FOR_BOUNDS // 4, -1).max(axis=0)
    return np.sort(np.ascontiguousarray(table.T), axis=1)[:, : -count - 1 : -1].T
