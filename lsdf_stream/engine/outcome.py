"""What the learner hands back: events, scores and rejections from one call, and its standing status."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import nan
from typing import Any, NamedTuple

import numpy as np

from lsdf_stream.errors import counted, name_some
from lsdf_stream.model.snapshots import Snapshots, format_time


@dataclass(frozen=True)
class Event:
    """Something that happened to a grid, at the time of the snapshot that showed it.

    `message` is a sentence for people. `details` holds JSON values for programs.
    """

    kind: str
    grid: str
    timestamp: np.datetime64
    message: str
    details: Mapping[str, Any] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        head = {"kind": self.kind, "grid": self.grid, "timestamp": format_time(self.timestamp)}
        return {**head, "message": self.message, **self.details}


class Score(NamedTuple):
    """One snapshot's absolute errors in MW, taken before it was learned. NaN where there is none.

    `ptdf_*` are those of the network file's DC PTDF. `hot_start_*` are those of hot-start DC: the flows
    that were measured when the set was solved, plus that PTDF times the change in injections since.
    """

    timestamp: np.datetime64
    mean: float
    rms: float
    max: float
    loss: float
    ptdf_mean: float
    ptdf_rms: float
    ptdf_max: float
    hot_start_mean: float = nan
    hot_start_rms: float = nan
    hot_start_max: float = nan


class Rejection(NamedTuple):
    """A snapshot that was not learned. `reason` is a fixed word, fit for a metric label."""

    timestamp: np.datetime64
    reason: str
    message: str

    def as_event(self, grid: str) -> Event:
        message = f"A snapshot was left out: {self.message}."
        return Event("rejected", grid, self.timestamp, message, {"reason": self.reason})


class LeftOut:
    """Rejections summed up for people: for each reason, how many and the first."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._firsts: dict[str, Rejection] = {}

    def add(self, rejections: Iterable[Rejection]) -> None:
        for rejection in rejections:
            self._counts[rejection.reason] += 1
            self._firsts.setdefault(rejection.reason, rejection)

    def sentences(self) -> list[str]:
        return [
            f"Snapshots left out ({reason}): {self._counts[reason]:,}. "
            f"The first is at {format_time(time)}: {why}."
            for time, reason, why in self._firsts.values()
        ]


@dataclass
class Outcome:
    """The result of one call. The newest factor set itself is `Learner.factors`.

    Attributes:
        invalidated: the set that was current before the call no longer describes the grid.
        published: `Learner.factors` is a new set.
        solve_seconds: the duration of each solve, by the timer that the learner was given.
    """

    events: list[Event] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    invalidated: bool = False
    published: bool = False
    solve_seconds: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Status:
    """A learner's standing, as an immutable copy. Counts run over the grid's whole life.

    Attributes:
        held: snapshots under suspicion, or awaiting enough company to be screened.
        unsolved: snapshots learned since the last solve.
        recent: errors over the last snapshots: the mean of the means, the root of the mean
            square and the largest maximum. None before the first score.
        worst_branches: up to ten branches with their recent mean error in MW, worst first.
        suspect_meters: column names, such as `flow_from/L1`, with what is wrong: `gross_error`,
            `frozen`, `dead` or `reversed`.
        warnings: sentences on standing doubts, such as ids that the network lacks.
        newest: the last snapshot that was learned, with estimates in place of bad values.
    """

    grid: str
    method: str
    buses: int
    rows: int
    topology: str
    open_branches: tuple[str, ...]
    snapshots_in_topology: int
    learned: int
    rejected: Mapping[str, int]
    repaired_values: int
    held: int
    unsolved: int
    solves: Mapping[str, int]
    resets: int
    remembered_topologies: int
    last_timestamp: np.datetime64 | None
    recent: Score | None
    worst_branches: tuple[tuple[str, float], ...]
    suspect_meters: Mapping[str, str]
    warnings: tuple[str, ...]
    newest: Snapshots | None = field(default=None, compare=False)

    def mended(self) -> list[str]:
        """A sentence on the values that were estimated, if there are any."""
        suspects = f" Suspect meters: {name_some(self.suspect_meters)}." * bool(self.suspect_meters)
        sentence = (
            f"Estimates stand in for {counted(self.repaired_values, 'missing or bad value')}.{suspects}"
        )
        return [sentence] * bool(self.repaired_values)
