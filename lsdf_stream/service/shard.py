"""The grids of one partition, which are read, saved and handed over together.

With tag input there is one grid and one shard, which reads every partition of every input topic.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from lsdf_stream.errors import InputError, LsdfError
from lsdf_stream.feed.log import Positions, Record
from lsdf_stream.feed.wire import Manifest, Source
from lsdf_stream.feed.writer import Draft
from lsdf_stream.service.board import Board, GridView
from lsdf_stream.service.budget import Budget
from lsdf_stream.service.grid import FailedGrid, LiveGrid, event_now
from lsdf_stream.service.inputs import Inputs
from lsdf_stream.service.outbox import Outbox
from lsdf_stream.service.progress import Progress, is_before
from lsdf_stream.service.saved import GridState, SavedGrid, SavedShard, pack, unpack
from lsdf_stream.service.setup import Setup
from lsdf_stream.service.store import CheckpointStore, shard_folder

_RETRY_SAVE_SECONDS = 5.0

_log = logging.getLogger(__name__)


class Shard:
    """
    Attributes:
        rejected: by reason, the messages that belong to none of the grids.
        removals: the grids that were removed here, and are still on the feed.
        stalled: why one of its partitions cannot be read.
        unsaved: the last checkpoint lacks something.
        save_problem: why the last checkpoint could not be written.
    """

    def __init__(self, home: int, setup: Setup, board: Board, budget: Budget, inputs: Inputs) -> None:
        self.home, self.setup, self.budget = home, setup, budget
        self.topic, self.name = inputs.numbering.place(home)[0], inputs.numbering.name(home)
        self.config = config = setup.config
        self.outbox = Outbox(config.kafka, board)
        self.store = CheckpointStore(
            shard_folder(config.state_dir, config.kafka.group_id, inputs.numbering, home)
        )
        self.grids: dict[str, LiveGrid] = {}
        self.failed: dict[str, FailedGrid] = {}
        self.rejected: Counter[str] = Counter()
        self.progress = Progress(board, inputs, {}, {})
        self.removals: dict[str, Source] = {}
        self.stalled: str | None = None
        self.unsaved = True
        self.save_problem: str | None = None
        self._board, self._inputs = board, inputs
        self._views: dict[str, GridView] = {}
        self._save_at = 0.0
        self._resumed = self._restore()

    @property
    def topic_id(self) -> str:
        return self.progress.ids.get(self.topic, "")

    def _restore(self) -> bool:
        checkpoint = self.store.load(self._board.notice)
        if checkpoint is None:
            return False
        saved, states = unpack(checkpoint, str(self.store.folder))
        self.rejected.update(saved.rejected)
        ids = saved.extra_topics | {self.topic: saved.topic_id}
        self.progress = Progress(self._board, self._inputs, ids, saved.positions)
        for state in states:
            self.open(state)
        positions = self.progress.positions
        for grid in self.grids.values():
            for part, position in list(positions.items()):
                if part in grid.start:
                    positions[part] = min(position, grid.start[part])
                else:
                    del positions[part]
        self.unsaved = False
        self._board.report(checkpoint_at=saved.written_at)
        _log.info("The checkpoint of %s resumes at offsets %s.", self.name, [*saved.positions.values()])
        return True

    def take_over(self, committed: Positions, *, adopted: bool) -> None:
        """Learn from the group's offsets which events and dead letters have been sent."""
        self.follow()
        progress = self.progress
        for part in progress.ends.keys() & committed.keys():
            if committed[part] <= progress.ends[part] or part in progress.offline:
                progress.told[part] = max(progress.told.get(part, 0), committed[part])
        if adopted and not self._resumed and any(progress.told.values()):
            gone = sum(progress.positions.values())
            log = f"the retained log, which lacks the first {gone:,} messages" if gone else "the whole log"
            self._board.notice(f"There is no checkpoint in {self.store.folder}, so it is rebuilt from {log}.")

    def follow(self) -> bool:
        """Take note of what the topics hold now. True if reading must go on from elsewhere."""
        partitions = [self.home] if self.config.tags.grid is None else sorted(self._inputs.partitions)
        if gone := self.progress.positions.keys() - partitions:
            for grid in self.grids.values():
                if grid.assembler:
                    grid.assembler.quiet(gone)
        if void := self.progress.is_void(partitions):
            self.progress = Progress(self._board, self._inputs, {}, {})
            for grid in self.grids.values():
                grid.start, grid.standing.rooted = {}, False
            for failed in self.failed.values():
                failed.state.saved.positions = {}
        self.unsaved |= void
        return self.progress.follow(partitions) or void

    def ahead(self) -> set[int]:
        """With tag input, the partitions that are to wait for the slowest."""
        grid = self.grids.get(self.config.tags.grid or "")
        return grid.assembler.ahead() if grid and grid.assembler else set()

    def open(self, state: GridState) -> LiveGrid | None:
        """Bring a grid to life. If its state does not fit the configuration, it waits as it is."""
        name = state.saved.name
        self.failed.pop(name, None)
        try:
            self.grids[name] = LiveGrid(self.setup, self.outbox, state)
        except Exception as error:
            self._fail(state, error)
        return self.grids.get(name)

    @contextmanager
    def guarding(self, grid: LiveGrid) -> Iterator[None]:
        """Whatever goes wrong in one grid stops that grid alone."""
        try:
            yield
        except Exception as error:
            del self.grids[grid.name]
            self._fail(self._last_saved(grid.name), error)

    def _last_saved(self, name: str) -> GridState:
        if checkpoint := self.store.last():
            saved, states = unpack(checkpoint, str(self.store.folder))
            for state in states:
                if state.saved.name == name:
                    if saved.topic_id != self.topic_id:
                        state.saved.positions = {}
                    return state
        return GridState(SavedGrid(name=name), {})

    def _fail(self, state: GridState, error: Exception) -> None:
        expected, name = isinstance(error, LsdfError), state.saved.name
        cause = str(error) if expected else f"an internal error ({type(error).__name__}: {error})"
        _log.error("Learning has stopped: %s", cause, exc_info=not expected and error, extra={"grid": name})
        self.failed[name], self.unsaved = FailedGrid(state, cause), True
        muted, self.outbox.muted = self.outbox.muted, False
        self.outbox.tell(event_now("failure", name, f"Learning has stopped: {cause}"))
        self.outbox.muted = muted

    def solve_what_is_due(self) -> None:
        if self.progress.short_of(self.progress.told):
            return
        for grid in list(self.grids.values()):
            with self.guarding(grid):
                self.unsaved |= grid.solve_if_due(behind=self.progress.behind)

    def check_home(self, name: str, feed: Mapping[str, Manifest]) -> None:
        """Two learners must not share a grid's snapshots, so its first publication fixes its partition."""
        home = self._inputs.place(feed[name].source, feed[name].source.home) if name in feed else None
        if home and home != self._inputs.numbering.place(self.home):
            raise InputError(
                f"grid {name!r} is carried by topic {home[0]}, partition {home[1]}. "
                "Key its messages by its name; if it has moved for good, `lsdf-stream reset` frees it",
                reason="wrong_partition",
            )

    def remove(self, name: str, command: Record, feed: Mapping[str, Manifest]) -> None:
        """Forget a grid. A command that is read again spares what was published after it."""
        self._drop(name)
        source = feed[name].source if name in feed else None
        later = source and source.topic_id == self.topic_id and is_before(command, source.positions)
        if not (self.outbox.muted or later):
            positions = self.progress.positions | {command.partition: command.offset}
            self.removals[name] = Source(self.topic_id, positions)

    def drafts(self, feed: Mapping[str, Manifest], expired: Collection[str]) -> list[Draft]:
        """What the feed lacks. Nothing of a grid that has yet to catch up with what is there."""
        for name in [*self.grids, *self.failed]:
            try:
                self.check_home(name, feed)
            except InputError as error:
                self._board.notice(f"What was learned from {self.name} is dropped: {error}.")
                self._drop(name)
        drafts = []
        # What is read again may still come to the command that took a grid off the feed.
        replaying = self.progress.short_of(self.progress.told)
        for name, grid in list(self.grids.items()):
            if name in expired or name not in feed:
                grid.unconfirm()
            if not (self._catching_up(name, feed) if name in feed else replaying):
                with self.guarding(grid):
                    source = self._source(rooted=grid.standing.rooted)
                    drafts.append(grid.draft(feed.get(name), source, behind=self.progress.behind))
        drafts += [
            grid.draft(feed.get(name), self._source(rooted=True)) for name, grid in self.failed.items()
        ]
        return [draft for draft in drafts if draft]

    def confirm(self, manifests: Sequence[Manifest]) -> None:
        for manifest in manifests:
            if grid := self.grids.get(manifest.grid):
                grid.confirm(manifest)
                self.unsaved = True

    def _source(self, *, rooted: bool) -> Source:
        return Source(self.topic_id, dict(self.progress.positions), self.home if rooted else None)

    def _catching_up(self, name: str, feed: Mapping[str, Manifest]) -> bool:
        source = feed[name].source if name in feed else None
        if source and source.topic_id == self.topic_id:
            return self.progress.short_of(source.positions)
        return False

    def show(self, feed: Mapping[str, Manifest]) -> None:
        for name, grid in list(self.grids.items()):
            if grid.changed:
                with self.guarding(grid):
                    view = self._views[name] = grid.view()
                    ids = (view.factors.buses, view.factors.rows) if view.factors else ((), ())
                    if grid.status.buses:
                        self.budget.hold(name, *ids, view.memory_bytes)
                    grid.changed = False
        self._views |= {name: grid.view() for name, grid in self.failed.items()}
        lag = sum(self.progress.lag.values())
        for name, view in self._views.items():
            if name in self.grids and self._catching_up(name, feed):
                reason = "This instance is catching up with the feed, whose set is newer than its own."
                view = replace(view, factors=None, invalidated=reason)
            same = (view.lag, view.stalled) == (lag, self.stalled)
            self._board.post(view if same else replace(view, lag=lag, stalled=self.stalled))

    @property
    def save_is_due(self) -> bool:
        return self.unsaved and time.monotonic() >= self._save_at

    def save(self, still_owner: Callable[[], bool]) -> None:
        """The outbox must be empty: what a checkpoint covers is never read, nor reported on, again."""
        progress, states = self.progress, []
        for grid in list(self.grids.values()):
            with self.guarding(grid):
                states.append(grid.state(progress.reached(grid.start)))
        saved = SavedShard(
            topic=self.topic,
            topic_id=self.topic_id,
            extra_topics={name: own for name, own in progress.ids.items() if name != self.topic},
            positions=progress.reached(progress.start),
            written_at=time.time(),
            rejected=dict(self.rejected),
        )
        pause = self.config.checkpoint_seconds
        try:
            if self.store.save(
                pack(saved, states + [grid.state for grid in self.failed.values()]), still_owner
            ):
                self.unsaved, self.save_problem = False, None
                self._board.report(checkpoint_at=saved.written_at)
        except OSError as error:
            self.save_problem = f"cannot write a checkpoint in {self.store.folder}: {error.strerror or error}"
            self._board.count("checkpoint_failures")
            pause = min(pause, _RETRY_SAVE_SECONDS)
        self._save_at = time.monotonic() + pause

    def close(self) -> None:
        for name in [*self.grids, *self.failed]:
            self._drop(name)

    def _drop(self, name: str) -> None:
        for known in (self.grids, self.failed, self._views):
            known.pop(name, None)
        self.budget.release(name)
        self._board.remove(name)
        self.unsaved = True
