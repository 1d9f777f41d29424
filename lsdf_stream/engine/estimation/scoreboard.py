"""The errors of the published factors, taken before learning, and the bounds that follow from them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from lsdf_stream.engine.estimation.window import Window
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.outcome import Score
from lsdf_stream.model.arrays import Flags, Floats

FOR_BOUNDS = 1024  # snapshots
_RECENT = 100
_FEWEST = 12
_COVERAGE = 0.99
_UNMEASURED = -1.0


@dataclass(eq=False)
class Scoreboard:
    """A grid's latest errors, in whatever topologies: by row, and summed up by snapshot."""

    by_row: Window
    by_snapshot: Window

    @staticmethod
    def empty(rows: int) -> "Scoreboard":
        return Scoreboard(
            Window.empty(FOR_BOUNDS, rows, np.float32),
            Window.empty(_RECENT if rows else 1, len(Score._fields) - 1),
        )

    def widened(self, rows: int) -> "Scoreboard":
        values = self.by_row.values
        wider = np.pad(values, ((0, 0), (0, rows - values.shape[1])), constant_values=_UNMEASURED)
        return Scoreboard(Window(wider, self.by_row.added), self.by_snapshot)

    def record_rows(self, errors: Floats, unmeasured: Flags) -> None:
        sizes = np.abs(errors, dtype=np.float32)
        sizes[unmeasured] = _UNMEASURED
        self.by_row.extend(sizes)

    def bounds(self) -> Floats:
        """Each row's root mean square error, times the multiple that held 99% of all rows' errors.

        The older half of a short record belongs to worse factors, and is left out.
        """
        wanted = max(self.by_row.added // 2, 2 * _FEWEST)
        errors = self.by_row.values if wanted >= FOR_BOUNDS else self.by_row.last(wanted)
        counts = np.count_nonzero(errors >= 0, axis=0)
        if not (scored := counts >= _FEWEST).any():
            return np.full(len(counts), np.inf)
        squares = np.einsum("kr,kr->r", errors, errors, dtype=float) - (len(errors) - counts)
        rms = np.sqrt(np.maximum(squares, 0) / np.maximum(counts, 1)) + 1e-9
        sample = np.flatnonzero(scored)[:: scored.sum() // 128 + 1]
        multiples = (errors[:, sample] / rms[sample]).ravel()
        measured = np.quantile(multiples[multiples >= 0], _COVERAGE)
        # Errors persist, so a short record holds fewer independent ones than it has snapshots.
        few = stdtrit(np.maximum(counts / 3, 3), (1 + _COVERAGE) / 2) / stdtrit(np.inf, (1 + _COVERAGE) / 2)
        bounds = measured * few * rms
        # A row with no record of its own, such as that of a branch just closed, may be as bad as the worst.
        return np.asarray(np.where(scored, bounds, bounds[scored].max()) + 1e-9)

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
                worst.setdefault(layout.branches[layout.row_branch[row]], float(means[row]))
        return tuple(worst.items())[:most]


def summarise(errors: Floats, left_out: Flags | None) -> Floats:
    """The mean, the root mean square and the maximum of each snapshot's absolute errors."""
    sizes, rows = np.abs(errors), np.full(len(errors), float(errors.shape[1]))
    if left_out is not None:
        sizes[left_out] = 0
        rows -= left_out.sum(axis=1)
        rows[rows == 0] = np.nan
    rms = np.sqrt(np.einsum("kr,kr->k", sizes, sizes) / rows)
    return np.column_stack([sizes.sum(axis=1) / rows, rms, sizes.max(axis=1) + 0 * rms])
