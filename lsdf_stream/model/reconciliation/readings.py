"""A few snapshots, arranged by bus and by branch, with their gross errors taken out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lsdf_stream.model.arrays import Flags, Floats, Indices, median, positions
from lsdf_stream.model.rows import FROM, TO, branch_of

FEWEST_TO_OUTVOTE = 3  # snapshots, for a median to pass over a bad one
SLIP = 0.15  # of a flow's variation, by which two readings of it may differ
_STEPS = (1.0, 0.5, 0.1, 0.05, 0.01)  # MW
_IDLE_MW = 1.0  # the most that the meters of an open branch read
_OUTLIER = 9  # median absolute deviations, which is six standard deviations


def level(series: Floats) -> Floats:
    """The usual size of each row's known values, and 0 for a row with none."""
    return median(np.abs(series).T)


def centred(series: Floats) -> Floats:
    """Each row less its median."""
    return series - median(series.T)[:, None]


def filled(series: Floats) -> Floats:
    """Each row with its median in its gaps."""
    return np.where(np.isnan(series), median(series.T)[:, None], series)


def move_together(first: Floats, second: Floats, slip: Floats | float = SLIP) -> Flags:
    """Whether each row follows its counterpart more closely than two loads follow the time of day."""
    enough = (~np.isnan(first + second)).sum(axis=1) > 2 * FEWEST_TO_OUTVOTE
    return np.asarray(enough & (level(centred(first - second)) < slip * level(centred(first))))


def nearest(series: Floats, among: Floats) -> Indices:
    """For each row, the most similar row of another table."""
    among = filled(among)
    return np.asarray((np.einsum("kt,kt->k", among, among) - 2 * filled(series) @ among.T).argmin(axis=1))


@dataclass(frozen=True, eq=False)
class Readings:
    """MW, with time along the last axis and NaN for a missing value. Ids with no value are left out.

    Attributes:
        injections: buses x snapshots.
        ends: 2 x branches x snapshots: the from ends, then the to ends.
    """

    buses: tuple[str, ...]
    injections: Floats
    branches: tuple[str, ...]
    ends: Floats

    @staticmethod
    def of(buses: Sequence[str], rows: Sequence[str], injections: Floats, flows: Floats) -> "Readings":
        injections, flows = np.vsplit(_without_outliers(np.hstack([injections, flows]).T), [len(buses)])
        fed, metered = (np.flatnonzero(~np.isnan(table).all(axis=1)) for table in (injections, flows))
        branches = tuple(dict.fromkeys(branch_of(rows[k]) for k in metered.tolist()))
        padded = np.vstack([flows, np.full(flows.shape[1], np.nan)])
        ends = np.array([padded[positions((end + name for name in branches), rows)] for end in (FROM, TO)])
        return Readings(tuple(buses[k] for k in fed.tolist()), injections[fed], branches, ends)

    @property
    def count(self) -> int:
        return int(self.injections.shape[1])

    @cached_property
    def levels(self) -> Floats:
        """Each branch's usual flow."""
        return np.asarray(np.maximum(level(self.ends[0]), level(self.ends[1])))

    @cached_property
    def typical(self) -> float:
        """The flow on an ordinary branch of this grid."""
        carrying = self.levels[self.levels > 1e-6 * self.levels.max(initial=0)]
        return float(np.median(carrying)) if len(carrying) else 0.0

    @cached_property
    def resolution(self) -> float:
        """The step in MW to which the flows are rounded, or 0."""
        flows = self.ends[np.abs(self.ends) > 0]
        for step in _STEPS if len(flows) else ():
            # One value in five falls on a step by chance, if the true step is the next finer one.
            if np.mean(np.abs(flows / step - np.round(flows / step)) < 1e-4) > 0.4:
                return step
        return 0.0

    @cached_property
    def noise(self) -> Floats:
        """The usual reading of each branch that only hovers round zero, as an open one may. Otherwise 0."""
        variation = np.maximum(level(centred(self.ends[0])), level(centred(self.ends[1])))
        hovering = (self.levels <= _IDLE_MW) & (variation > self.levels / 2)
        # Two ends that follow each other show a true flow, however small.
        return np.asarray(hovering * np.where(self.paired, level(self.ends.sum(axis=0)), self.levels))

    @cached_property
    def paired(self) -> Flags:
        """Branches that are metered at both ends."""
        return np.asarray(~np.isnan(self.ends.sum(axis=0)).all(axis=1))

    @cached_property
    def same_way(self) -> Flags:
        """Branches whose ends both show power flowing in, or both out."""
        # A lightly loaded branch draws its losses from both ends, so the flow must also be of some size.
        alike = level(self.ends[0] - self.ends[1]) < 0.2 * self.levels
        return np.asarray(self.paired & alike & (self.levels > 0.2 * self.typical))

    def with_to_ends_turned(self) -> "Readings":
        return replace(self, ends=self.ends * np.array([1.0, -1.0])[:, None, None])


def _without_outliers(series: Floats) -> Floats:
    """Hampel's filter over each meter's values."""
    series = np.where(np.isfinite(series), series, np.nan)
    if series.shape[1] < FEWEST_TO_OUTVOTE or not len(series):
        return series
    deviations, sizes = centred(series), level(series)
    limits = _OUTLIER * level(deviations) + 0.5 * (sizes + np.median(sizes))
    return np.where(np.abs(deviations) > limits[:, None], np.nan, series)
