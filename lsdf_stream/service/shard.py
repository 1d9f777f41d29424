"""The grids of one partition, which are read, saved and handed over together.

With tag input there is one grid and one shard, which reads every partition.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from lsdf_stream.errors import InputError, LsdfError
from lsdf_stream.feed.log import Topic
from lsdf_stream.feed.wire import Manifest, Source
from lsdf_stream.feed.writer import Draft
from lsdf_stream.service.board import Board, GridView
from lsdf_stream.service.budget import Budget
from lsdf_stream.service.grid import FailedGrid, LiveGrid, event_now
from lsdf_stream.service.outbox import Outbox
from lsdf_stream.service.progress import Progress
from lsdf_stream.service.saved import GridState, SavedGrid, SavedShard, pack, unpack
from lsdf_stream.service.setup import Setup
from lsdf_stream.service.store import CheckpointStore, shard_folder

_RETRY_SAVE_SECONDS = 5.0

_log = logging.getLogger(__name__)


class Shard:
    """
    Attributes:
        rejected: by reason, the messages that belong to none of the grids.
        unsaved: the last checkpoint lacks something.
        save_problem: why the last checkpoint could not be written.
    """

    def __init__(self, home: int, setup: Setup, board: Board, budget: Budget, topic_id: str) -> None:
        self.home, self.setup, self.budget = home, setup, budget
        self.config = config = setup.config
        self.outbox = Outbox(config.kafka)
        self.store = CheckpointStore(shard_folder(config.state_dir, config.kafka.group_id, home))
        self.grids: dict[str, LiveGrid] = {}
        self.failed: dict[str, FailedGrid] = {}
        self.rejected: Counter[str] = Counter()
        self.progress = Progress(board, config.kafka.snapshots_topic, topic_id, {})
        self.unsaved = True
        self.save_problem: str | None = None
        self._board = board
        self._views: dict[str, GridView] = {}
        self._save_at = 0.0
        self.resumed = self._restore()

    def _restore(self) -> bool:
        checkpoint = self.store.load(self._board.notice)
        if checkpoint is None:
            return False
        saved, states = unpack(checkpoint, str(self.store.folder))
        self.rejected.update(saved.rejected)
        self.progress = Progress(
            self._board, self.config.kafka.snapshots_topic, saved.topic_id, saved.positions
        )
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
        _log.info("Partition %d resumes from its checkpoint, at offsets %s.", self.home, saved.positions)
        return True

    def follow(self, topic: Topic) -> bool:
        """Take note of what the topic holds now. True if reading must go on from elsewhere."""
        if void := self.progress.is_void(topic):
            self.progress = Progress(self._board, self.config.kafka.snapshots_topic, topic.id, {})
            for grid in self.grids.values():
                grid.start, grid.standing.rooted = {}, False
            for failed in self.failed.values():
                failed.state.saved.positions = {}
        partitions = [self.home] if self.config.tags.grid is None else list(topic.ends)
        moved = self.progress.follow(topic, partitions) or void
        self.unsaved |= void
        return moved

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
                    if saved.topic_id != self.progress.topic_id:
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
        home = feed[name].source.home_in(self.progress.topic_id) if name in feed else None
        if home not in (None, self.home):
            raise InputError(
                f"grid {name!r} is carried by partition {home}. Key its messages by its name; "
                "if it has moved for good, `lsdf-stream reset` frees it",
                reason="wrong_partition",
            )

    def drafts(self, feed: Mapping[str, Manifest]) -> list[Draft]:
        """What the feed lacks. Nothing of a grid that has yet to catch up with what is there."""
        for name in [*self.grids, *self.failed]:
            try:
                self.check_home(name, feed)
            except InputError as error:
                self._board.notice(f"Partition {self.home} drops what it knew of a grid: {error}.")
                self._drop(name)
        drafts = []
        for name, grid in list(self.grids.items()):
            if not self._catching_up(name, feed):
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
        return Source(self.progress.topic_id, dict(self.progress.positions), self.home if rooted else None)

    def _catching_up(self, name: str, feed: Mapping[str, Manifest]) -> bool:
        source = feed[name].source if name in feed else None
        if source and source.topic_id == self.progress.topic_id:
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
            self._board.post(view if view.lag == lag else replace(view, lag=lag))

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
            topic=self.config.kafka.snapshots_topic,
            topic_id=progress.topic_id,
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
