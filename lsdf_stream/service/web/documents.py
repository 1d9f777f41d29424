"""The JSON that the API takes and gives. OpenAPI is made from these, and unknown figures become null."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from lsdf_stream.engine.outcome import Score
from lsdf_stream.formats.stored.factor_file import describe_factors
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.service.board import GridView, Health
from lsdf_stream.service.web.verdict import Verdict, idle_seconds, judge, seconds_since, sentence


class Problem(BaseModel):
    """`code` is a fixed word for programs, and `detail` a sentence for people."""

    code: str
    detail: str


class ServiceHealth(BaseModel):
    """`problems` stand now. `notices` tell of things that went wrong once and were worked around.

    `rejected` counts, by reason, the messages that belong to no known grid.
    """

    live: bool
    ready: bool
    problems: list[str]
    notices: list[str]
    rejected: dict[str, int]

    @classmethod
    def of(cls, health: Health) -> Self:
        problems = list(map(sentence, health.problems.values()))
        if not health.live:
            problems.insert(0, "The service's loop has stopped.")
        elif not health.ready and not problems:
            awaited = "its consumer group" if health.broker_reachable else "the broker"
            problems.append(f"The service is waiting for {awaited}.")
        return cls(
            live=health.live,
            ready=health.ready,
            problems=problems,
            notices=list(health.notices),
            rejected=dict(health.rejected),
        )


class Errors(BaseModel):
    """Absolute errors in MW, taken before learning, over the rows and of the total loss.

    `ptdf_*` are those of the cold DC PTDF, and `hot_start_*` those of hot-start DC.
    """

    timestamp: str
    mean: float | None
    rms: float | None
    max: float | None
    loss: float | None
    ptdf_mean: float | None
    ptdf_rms: float | None
    ptdf_max: float | None
    hot_start_mean: float | None
    hot_start_rms: float | None
    hot_start_max: float | None

    @classmethod
    def of(cls, score: Score) -> Self:
        return cls(**{**score._asdict(), "timestamp": format_time(score.timestamp)})


class BranchError(BaseModel):
    branch: str
    error: float


class GridStatus(BaseModel):
    """`factors` is the current set's `meta`, or null. `idle_seconds` runs from the last learned snapshot."""

    grid: str
    verdict: Verdict
    factors: dict[str, Any] | None
    factors_age_seconds: float | None
    idle_seconds: float | None
    lag: int
    rejected: dict[str, int]
    method: str | None = None
    buses: int = 0
    rows: int = 0
    open_branches: list[str] = []
    snapshots_in_topology: int = 0
    learned: int = 0
    held: int = 0
    last_timestamp: str | None = None
    recent: Errors | None = None
    worst_branches: list[BranchError] = []
    suspect_meters: dict[str, str] = {}

    @classmethod
    def of(cls, view: GridView, health: Health, now: float) -> Self:
        learner: dict[str, Any] = {}
        if status := view.status:
            learner = {name: getattr(status, name) for name in _FROM_LEARNER}
            if status.last_timestamp is not None:
                learner["last_timestamp"] = format_time(status.last_timestamp)
            learner["recent"] = status.recent and Errors.of(status.recent)
            learner["worst_branches"] = [BranchError(branch=b, error=mw) for b, mw in status.worst_branches]
        return cls(
            grid=view.name,
            verdict=judge(view, health, now),
            factors=describe_factors(view.factors) if view.factors else None,
            factors_age_seconds=seconds_since(view.published_at, now) if view.factors else None,
            idle_seconds=idle_seconds(view, now),
            lag=view.lag,
            rejected=dict(view.rejected),
            **learner,
        )


_FROM_LEARNER = (
    "method",
    "buses",
    "rows",
    "open_branches",
    "snapshots_in_topology",
    "learned",
    "held",
    "suspect_meters",
)


class Grids(BaseModel):
    grids: list[GridStatus]


class ErrorHistory(BaseModel):
    errors: list[Errors]


class GridEvent(BaseModel):
    """As on the events topic. Each kind has further fields of its own."""

    model_config = ConfigDict(extra="allow")

    kind: str
    grid: str
    timestamp: str
    message: str


class Events(BaseModel):
    events: list[GridEvent]


class Ids(BaseModel):
    rows: list[str]
    buses: list[str]


class AllIds(Ids):
    controls: list[str]


class FactorTable(Ids):
    """`factors` is rows x buses. Predicted flows are `factors @ injections + offset`."""

    meta: dict[str, Any]
    offset: list[float]
    bounds: list[float | None]
    factors: list[list[float]]
