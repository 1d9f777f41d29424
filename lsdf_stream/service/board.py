"""What the service shows of itself: the loop posts immutable views here, and any thread may read them."""

import logging
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from lsdf_stream.engine.outcome import Event, Score, Status
from lsdf_stream.feed.log import LONGEST_TURN_SECONDS
from lsdf_stream.model.factors import FactorSet

SCORES_KEPT = 1000
EVENTS_KEPT = 200
_NOTICES_KEPT = 10

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SolveTimes:
    """How long the solves of this process took, in seconds."""

    count: int = 0
    total: float = 0.0
    last: float | None = None

    def plus(self, seconds: list[float]) -> "SolveTimes":
        if not seconds:
            return self
        return SolveTimes(self.count + len(seconds), self.total + sum(seconds), seconds[-1])


@dataclass(frozen=True)
class GridView:
    """One grid that this instance owns. Times are seconds since the epoch, by the wall clock.

    Attributes:
        status: None where the grid failed before it had a learner.
        factors: the set to use now. None while there is too little data, and after an
            invalidation or a failure.
        invalidated: why the last set was withdrawn, until there is a new one.
        failure: why this grid has stopped learning.
        published_at: when `factors` was solved.
        on_feed: the broker has confirmed `factors`, or their withdrawal.
        snapshot_at: when a snapshot was last learned.
        scores, events: the newest ones, oldest first.
        event_counts: by kind, over the grid's whole life.
        rejected: by reason: what the learner refused, and messages that never reached it.
        unknown_tags: tag messages that the grid's tag map does not know.
        stalled: why a partition that carries this grid cannot be read.
        lag: messages not yet read from the partitions that carry this grid.
    """

    name: str
    status: Status | None = None
    factors: FactorSet | None = None
    invalidated: str | None = None
    failure: str | None = None
    published_at: float | None = None
    on_feed: bool = True
    snapshot_at: float | None = None
    scores: tuple[Score, ...] = ()
    events: tuple[Event, ...] = ()
    event_counts: Mapping[str, int] = field(default_factory=dict)
    solve_times: SolveTimes = SolveTimes()
    rejected: Mapping[str, int] = field(default_factory=dict)
    unknown_tags: int = 0
    stalled: str | None = None
    lag: int = 0
    memory_bytes: int = 0


@dataclass(frozen=True)
class Health:
    """The instance as a whole.

    Attributes:
        turned_at: when the loop last began a turn, by `time.monotonic`.
        joined: this instance is a member of its consumer group. A standby owns no partition.
        problems: a sentence for each part that is in trouble now: `broker`, `group`, `input`,
            `feed`, `publishing` or `checkpoint`.
        notices: the latest sentences on things that went wrong once and were worked around, such
            as a corrupt checkpoint or positions lost to retention.
        lag: unread messages in each partition that this instance owns.
        publish_backlog: factor sets, events and dead letters that the broker has yet to confirm.
        rejected: by reason, messages that belong to no known grid.
        dropped_records: events and dead letters that the broker has refused for good.
        topic_warnings: sentences on topics whose settings put data at risk.
        checkpoint_at: when a checkpoint was last written, by the wall clock.
    """

    turned_at: float = field(default_factory=time.monotonic)
    stopped: bool = False
    broker_reachable: bool = False
    joined: bool = False
    problems: Mapping[str, str] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    lag: Mapping[str, int] = field(default_factory=dict)
    publish_backlog: int = 0
    rejected: Mapping[str, int] = field(default_factory=dict)
    dead_letters: int = 0
    dropped_records: int = 0
    topic_warnings: tuple[str, ...] = ()
    lost_messages: int = 0
    broker_failures: int = 0
    checkpoint_failures: int = 0
    checkpoint_at: float | None = None

    @property
    def live(self) -> bool:
        """The loop is turning. Only a restart helps where it is not."""
        return not self.stopped and time.monotonic() - self.turned_at < LONGEST_TURN_SECONDS

    @property
    def ready(self) -> bool:
        """Snapshots are being read, and what is learned from them is saved and published."""
        return self.live and self.broker_reachable and self.joined and not self.problems


class Board:
    """Readers never wait for the loop: they get the views as last posted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._grids: dict[str, GridView] = {}
        self._health = Health()

    def grids(self) -> Mapping[str, GridView]:
        """Every grid that this instance owns, in order of name."""
        with self._lock:
            return dict(sorted(self._grids.items()))

    def grid(self, name: str) -> GridView | None:
        return self._grids.get(name)

    def health(self) -> Health:
        return self._health

    def post(self, view: GridView) -> None:
        with self._lock:
            self._grids[view.name] = view

    def remove(self, name: str) -> None:
        with self._lock:
            self._grids.pop(name, None)

    def report(self, **changes: Any) -> None:
        """Change these fields of the health."""
        with self._lock:
            self._health = replace(self._health, **changes)

    def count(self, name: str, more: int = 1) -> None:
        """Add to this counter of the health."""
        self.report(**{name: getattr(self._health, name) + more})

    def notice(self, sentence: str, *, once: bool = False) -> None:
        """With `once`, a sentence that is still on the board is not repeated."""
        if once and sentence in self._health.notices:
            return
        _log.warning("%s", sentence)
        self.report(notices=(*self._health.notices, sentence)[-_NOTICES_KEPT:])

    def problem(self, part: str, sentence: str | None) -> None:
        """Say what is wrong with a part, or with None that it works. Only a change is logged."""
        problems = dict(self._health.problems)
        if problems.pop(part, None) == sentence:
            return
        if sentence:
            problems[part] = sentence
            _log.error("%s", sentence)
        else:
            _log.info("The %s problem is over.", part)
        self.report(problems=problems)
