"""One grid in the service: its learner, and what the feed and the board are to say of it."""

import logging
import time
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.outcome import Event, Outcome, Score, Status
from lsdf_stream.feed.log import Positions
from lsdf_stream.feed.wire import Manifest, Source
from lsdf_stream.feed.writer import Draft
from lsdf_stream.formats.stored.factor_file import encode_factors
from lsdf_stream.formats.tags.assembler import Assembler
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.snapshots import Snapshots, format_time
from lsdf_stream.service.board import EVENTS_KEPT, SCORES_KEPT, GridView, SolveTimes
from lsdf_stream.service.commands import Action
from lsdf_stream.service.outbox import Outbox
from lsdf_stream.service.saved import GridState, SavedGrid, as_builtins, under, within
from lsdf_stream.service.setup import Setup

# In a backlog, a set is superseded before anyone has read it.
_BACKLOG_PUBLISH_SECONDS = 30.0
_TAG_REJECTIONS = ("late", "duplicate", "conflicting", "future")

_log = logging.getLogger(__name__)


class LiveGrid:
    """
    Attributes:
        start: the records before these positions are in the state that the grid began with.
        changed: the board does not show the grid as it is now.
    """

    def __init__(self, setup: Setup, outbox: Outbox, state: GridState) -> None:
        saved, arrays = state
        self.name, self.start, self.standing = saved.name, saved.positions, saved.standing
        self.learner: Learner = setup.learner(self.name, saved.learner, within("learner", arrays))
        self.assembler: Assembler | None = setup.assembler(self.name, saved.assembler, within("tags", arrays))
        self.changed = True
        self._solving = setup.config.solve
        self._outbox = outbox
        self._events = deque(map(_event_of, saved.events), EVENTS_KEPT)
        self._scores: deque[Score] = deque(maxlen=SCORES_KEPT)
        self._solve_times = SolveTimes()
        self._solved_at = time.monotonic()
        self._publish_after = 0.0
        self._backlog = 0
        self._outdated = False
        self._status: Status | None = None
        self._factors: FactorSet | None = None

    @property
    def status(self) -> Status:
        self._status = self._status or self.learner.status()
        return self._status

    @property
    def factors(self) -> FactorSet | None:
        if self._factors is None and (solved := self.learner.factors):
            version = self.standing.version = max(solved.version, self.standing.version)
            self._factors = solved if solved.version == version else replace(solved, version=version)
        return self._factors

    def learn(self, blocks: Iterable[Snapshots], *, behind: bool) -> None:
        for block in blocks:
            learned = self.status.learned
            # Solves inside a large block would be superseded before they could be published.
            hurried = behind or len(block) > self._solving.every_snapshots
            self._backlog += len(block) if hurried else 0
            self._note(self.learner.learn(block, behind=hurried))
            self.standing.rooted = True
            if self.status.learned > learned:
                self.standing.snapshot_at = time.time()

    def solve_if_due(self, *, behind: bool) -> bool:
        """By time, also when the stream is idle; and by count, at the end of a backlog."""
        unsolved = self.status.unsolved
        if not behind:
            backlog, self._backlog = self._backlog, 0
            if unsolved and max(unsolved, backlog) >= self._solving.every_snapshots:
                return self._solve("count")
        if unsolved and time.monotonic() - self._solved_at >= self._solving.every_seconds:
            return self._solve("time")
        return False

    def obey(self, action: Action) -> tuple[bool, str]:
        """Whether it was done, and a sentence for the operator."""
        self._publish_after = 0.0
        if action == "reset":
            self._note(self.learner.reset())
            self.standing.rooted, self.standing.publication = False, None
            self.standing.invalidated = "An operator has reset the grid."
            return True, f"Grid {self.name!r} has forgotten all that it learned."
        outcome = self.learner.warm_start(()) if action == "warm_start" else self.learner.solve("operator")
        self._note(outcome)
        answers = [event.message for event in outcome.events if event.kind == "solve"]
        return bool(answers), answers[-1] if answers else f"Grid {self.name!r} has nothing to solve yet."

    def reject(self, reason: str) -> None:
        self.standing.rejected[reason] = self.standing.rejected.get(reason, 0) + 1
        self.changed = True

    def draft(self, current: Manifest | None, source: Source, *, behind: bool) -> Draft | None:
        """What the feed must be told, given its `current` manifest."""
        standing = self.standing
        if current and current.id == standing.publication:
            return None
        on_feed = current.version if current else 0
        if behind and time.monotonic() < self._publish_after:
            if self._outdated and current and current.file:
                return Draft(self.name, on_feed, source, reason="The topology has changed.")
            return None
        self._publish_after = 0.0
        if self.factors and self.factors.version <= on_feed:
            self._overtake(on_feed)
        if self.factors:
            data = encode_factors(self.factors, compact=True)
            return Draft(self.name, standing.version, source, data, solved_at=standing.published_at)
        if current or standing.invalidated:
            reason = standing.invalidated or "The service has begun anew, and has no factors yet."
            return Draft(self.name, max(on_feed, standing.version), source, reason=reason)
        return None

    def confirm(self, manifest: Manifest) -> None:
        """The broker has made this manifest, of the last draft, the current one."""
        self._outdated = False
        if manifest.file or not self.factors:
            self.standing.publication = manifest.id
        if manifest.file:
            self._publish_after = time.monotonic() + min(
                _BACKLOG_PUBLISH_SECONDS, self._solving.every_seconds
            )
        self.changed = True

    def unconfirm(self) -> None:
        """The feed has lost what was published."""
        self.changed |= self.standing.publication is not None
        self.standing.publication = None

    @property
    def on_feed(self) -> bool:
        return self.standing.publication is not None or not (self.factors or self.standing.invalidated)

    def view(self) -> GridView:
        tags = self.assembler.counts if self.assembler else {}
        stale_tags = {f"{reason}_reading": tags[reason] for reason in _TAG_REJECTIONS if tags.get(reason)}
        return GridView(
            name=self.name,
            status=self.status,
            factors=self.factors,
            invalidated=self.standing.invalidated,
            published_at=self.standing.published_at,
            on_feed=self.on_feed,
            snapshot_at=self.standing.snapshot_at,
            scores=tuple(self._scores),
            events=tuple(self._events),
            event_counts=dict(self.standing.event_counts),
            solve_times=self._solve_times,
            rejected=dict(Counter(self.status.rejected) + Counter(self.standing.rejected)) | stale_tags,
            unknown_tags=tags.get("unknown_tag", 0),
            memory_bytes=self.learner.nbytes + (self.assembler.nbytes if self.assembler else 0),
        )

    def state(self, positions: Positions) -> GridState:
        learner, arrays = self.learner.state()
        assembler, readings = self.assembler.state() if self.assembler else (None, {})
        saved = SavedGrid(
            name=self.name,
            positions=dict(positions),
            standing=self.standing,
            events=[event.as_json() for event in self._events],
            learner=learner,
            assembler=assembler,
            learned=self.status.learned,
        )
        return GridState(saved, under("learner", arrays) | under("tags", readings))

    def _overtake(self, version: int) -> None:
        """Number the set above one that an earlier owner published, which may have known more."""
        self.learner.advance_version(version)
        if self.status.unsolved:
            self._solve("resume")
        if self.factors and self.factors.version <= version:
            self.learner.advance_version(version + 1)
            self.standing.version, self._factors = version + 1, None

    def _solve(self, reason: str) -> bool:
        self._solved_at = time.monotonic()
        outcome = self.learner.solve(reason)
        self._note(outcome)
        return bool(outcome.solve_seconds)

    def _note(self, outcome: Outcome) -> None:
        standing = self.standing
        self._status, self.changed = None, True
        self._scores.extend(outcome.scores)
        self._solve_times = self._solve_times.plus(outcome.solve_seconds)
        if outcome.solve_seconds:
            self._solved_at = time.monotonic()
        for event in (replace(each, details=as_builtins(each.details)) for each in outcome.events):
            standing.event_counts[event.kind] = standing.event_counts.get(event.kind, 0) + 1
            self._events.append(event)
            self._outbox.tell(event)
        if outcome.invalidated or outcome.published:
            self._factors, standing.publication = None, None
            self._outdated |= outcome.invalidated
            standing.published_at = time.time() if self.factors else None
            standing.invalidated = None if self.factors else _why_invalid(outcome)
        if outcome.rejections and not self._outbox.muted:
            first, count = outcome.rejections[0], len(outcome.rejections)
            _log.warning(
                "The snapshot of %s was not learned: %s.%s",
                format_time(first.timestamp),
                first.message,
                f" Nor were {count - 1} more." if count > 1 else "",
                extra={"grid": self.name, "reason": first.reason},
            )


class FailedGrid:
    """A grid that has stopped. It keeps its last checkpoint, and a restart goes on from there."""

    def __init__(self, state: GridState, failure: str) -> None:
        self.name = state.saved.name
        self.state = state
        self.failure = state.saved.failure = failure
        state.saved.standing.publication = None

    def draft(self, current: Manifest | None, source: Source) -> Draft | None:
        version = current.version if current else self.state.saved.standing.version
        # Where the set has expired, a subscriber may still hold it.
        if current.file if current else version:
            return Draft(self.name, version, source, reason=f"Learning has stopped: {self.failure}")
        return None

    def view(self) -> GridView:
        return GridView(self.name, failure=self.failure)


def event_now(kind: str, grid: str, message: str, **details: Any) -> Event:
    """An event of the service's own, stamped by the wall clock."""
    return Event(kind, grid, np.datetime64(int(time.time()), "s"), message, details)


def _event_of(saved: dict[str, Any]) -> Event:
    details = dict(saved)
    kind, grid, stamp, message = map(details.pop, ("kind", "grid", "timestamp", "message"))
    return Event(kind, grid, np.datetime64(stamp.removesuffix("Z"), "us"), message, details)


def _why_invalid(outcome: Outcome) -> str:
    changes = [event.message for event in outcome.events if event.kind == "topology_change"]
    return changes[-1] if changes else "The factors no longer describe the grid."
