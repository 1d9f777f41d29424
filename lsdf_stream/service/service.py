"""The service's loop. The steps of a turn are numbered in `Service._turn`."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from lsdf_stream.config import Config
from lsdf_stream.feed.log import BrokerError, Log, RefusedError
from lsdf_stream.formats.messages.snapshot import SnapshotDecoder
from lsdf_stream.service.board import Board
from lsdf_stream.service.budget import Budget
from lsdf_stream.service.connection import Connection
from lsdf_stream.service.dispatch import Dispatcher
from lsdf_stream.service.inputs import Inputs
from lsdf_stream.service.reading import READ_SECONDS, Reader
from lsdf_stream.service.schemas.unframing import Unframer
from lsdf_stream.service.setup import Setup
from lsdf_stream.service.shard import Shard
from lsdf_stream.service.steps import Step
from lsdf_stream.service.store import saved_partitions
from lsdf_stream.service.topic_checks import TopicChecks

_PROBE_SECONDS = 1.0
_RECONNECT_SECONDS = 1.0

_log = logging.getLogger(__name__)


class Service:
    """One instance. `run` takes one thread, and any other may read `board`.

    Every snapshot counts once because a checkpoint holds the learners together with the positions
    that they have reached, and reading always goes on from a state's own positions.
    """

    def __init__(self, config: Config, connect: Callable[[], Log] | None = None) -> None:
        self.board = board = Board()
        self._config = config
        self._setup = Setup(config)
        self._budget = Budget(config)
        self._decoder = SnapshotDecoder(config.limits, conventions=config.tags)
        self._unframer = Unframer(config)
        self._connection = Connection(config.kafka, connect or config.kafka.connect)
        self._inputs = Inputs(config.kafka)
        self._reader = Reader(
            config, board, self._connection, self._inputs, self._unframer, self._follow_inputs
        )
        self._checks = TopicChecks(config, board)
        self._joining, self._reading_feed = Step(board, "group"), Step(board, "feed")
        self._publishing = Step(board, "publishing")
        self._shards: dict[int, Shard] = {}
        self._assignment: frozenset[int] | None = None
        self._feed_is_read = False
        self._probe_at = 0.0
        self._previewed: list[str] | None = None

    def run(self, stop: threading.Event) -> None:
        """Serve until `stop` is set, through any outage of the broker."""
        try:
            with closing(self._connection):
                while not stop.is_set():
                    self.board.report(turned_at=time.monotonic())
                    try:
                        self._turn()
                    except BrokerError as error:
                        self._lose_broker(error)
                        stop.wait(_RECONNECT_SECONDS)
                # Before leaving the group, so that the next owner finds the checkpoint.
                self._save_at_exit()
        finally:
            self.board.report(stopped=True)

    def _turn(self) -> None:
        # 1. Ask whether the broker is there, and what it holds.
        if time.monotonic() >= self._probe_at:
            self._probe()
        # 2. Take part in the group, and adopt or give up shards.
        joined = self._joining.attempt(self._follow_group)
        # 3. Read and learn, while there is room for what is to be published.
        if joined and not any(shard.outbox.full for shard in self._shards.values()):
            for shard, batch in self._reader.read(self._shards.values()).items():
                self._dispatcher(shard).take(batch)
        else:
            time.sleep(READ_SECONDS)
        # 4. Solve, and show the result before the broker has it.
        for shard in self._shards.values() if joined else ():
            shard.solve_what_is_due()
            shard.stalled = self._reader.why_stalled(shard)
            shard.show(self._connection.manifests)
        # 5. Publish sets, then events and dead letters, and save the learners with their positions.
        if joined and self._feed_is_read:
            # After a failure, the feed must be read again to see what has reached it.
            self._feed_is_read = self._publishing.attempt(self._publish_and_save)
        self._report(joined)

    def _lose_broker(self, error: BrokerError) -> None:
        """The input topics cannot even be looked up, so every client is made anew."""
        self.board.count("broker_failures")
        self.board.problem("broker", str(error))
        answers = isinstance(error, RefusedError)
        self.board.report(broker_reachable=answers, joined=False, publish_backlog=self._backlog())
        self._connection.close()
        self._assignment, self._feed_is_read, self._probe_at = None, False, 0.0
        self._show_what_was_saved()

    def _show_what_was_saved(self) -> None:
        """Outside the group, nobody knows whose grids are whose, so serve the factors of all."""
        if self._previewed is None:
            config = self._config
            for home in saved_partitions(config.state_dir, config.kafka.group_id, self._inputs.numbering):
                Shard(home, self._setup, self.board, Budget(config), self._inputs).show({})
            self._previewed = list(self.board.grids())

    def _probe(self) -> None:
        self._follow_inputs()
        self.board.report(broker_reachable=True)
        self.board.problem("broker", None)
        self._feed_is_read = self._reading_feed.attempt(self._read_feed)
        self._checks.run_if_due(self._connection.log)
        if self._config.tags.grid is not None and self._assignment is not None:
            for shard in self._shards.values():
                self._dispatcher(shard).close_windows(self._reader.quiet(shard))
        self._probe_at = time.monotonic() + _PROBE_SECONDS

    def _follow_inputs(self) -> bool:
        """False if the positions have moved, so that what the cursor gave is of no use."""
        self._inputs.refresh(self._connection.log)
        present = self._inputs.partitions
        if moved := [shard for shard in self._shards.values() if shard.home in present and shard.follow()]:
            self._reader.restart()
        return not moved

    def _read_feed(self) -> bool:
        self._connection.feed.refresh()
        return True

    def _follow_group(self) -> bool:
        try:
            assignment = self._connection.assignment()
        except BrokerError:
            self._show_what_was_saved()
            raise
        if assignment is None or assignment is self._assignment:
            return assignment is not None
        self._assignment = None
        homes = assignment if self._config.tags.grid is None else assignment & {0}
        for name in self._previewed or ():
            self.board.remove(name)
        self._previewed = []
        for home, shard in list(self._shards.items()):
            if home not in homes or shard.store.superseded():
                self._shards.pop(home).close()
        self._reader.restart()
        # The last owner may have published until just now.
        self._probe()
        kafka = self._config.kafka
        committed = self._connection.log.committed(kafka.group_id, *kafka.input_topics)
        for home in sorted(homes & self._inputs.partitions):
            if adopted := home not in self._shards:
                self._shards[home] = Shard(home, self._setup, self.board, self._budget, self._inputs)
            self._shards[home].take_over(committed, adopted=adopted)
        places = [self._inputs.numbering.place(home) for home in sorted(homes)]
        for name in kafka.input_topics:
            _log.info("This instance owns partitions %s of %s.", [k for of, k in places if of == name], name)
        self._assignment = assignment
        return True

    def _dispatcher(self, shard: Shard) -> Dispatcher:
        return Dispatcher(shard, self._decoder, self._unframer, self._connection.manifests)

    def _publish_and_save(self) -> bool:
        """False if the group is rebalancing, so that something is left to do."""
        shards = self._shards.values()
        owned = [shard for shard in shards if self._publish_sets(shard)]
        for shard in owned:
            shard.outbox.flush(self._connection.log)
            progress = shard.progress
            # After a failure the commit may be what is still owed.
            if (told := progress.reached(progress.told)) != progress.told or self._publishing.failing:
                progress.told = told
                self._connection.commit(told)
            if shard.save_is_due and self._still_owns(shard):
                shard.save(partial(self._still_owns, shard))
        return len(owned) == len(shards)

    def _publish_sets(self, shard: Shard) -> bool:
        """The feed was last read before ownership is checked here, as `FeedWriter` requires."""
        feed = self._connection.feed
        drafts = [] if shard.removals else shard.drafts(feed.current, feed.expired)
        if (drafts or len(shard.outbox)) and not self._still_owns(shard):
            return False
        if shard.removals:
            feed.remove(*next(iter(shard.removals.items())))
            shard.removals = {name: source for name, source in shard.removals.items() if name in feed.current}
            return not shard.removals and self._publish_sets(shard)
        if drafts:
            shard.confirm(feed.publish(drafts))
            shard.show(feed.current)
        return True

    def _still_owns(self, shard: Shard) -> bool:
        told = shard.progress.told
        return self._connection.commit({part: told.get(part, 0) for part in shard.progress.positions})

    def _save_at_exit(self) -> None:
        for shard in self._shards.values():
            if shard.unsaved and not len(shard.outbox):
                with suppress(BrokerError):
                    shard.save(partial(self._still_owns, shard))
                self.board.problem("checkpoint", shard.save_problem)

    def _backlog(self) -> int:
        shards = self._shards.values()
        sets = sum(not grid.on_feed for shard in shards for grid in shard.grids.values())
        return sets + sum(len(shard.outbox) for shard in shards)

    def _report(self, joined: bool) -> None:
        shards, label = self._shards.values(), self._inputs.numbering.label
        self.board.problem("input", next(filter(None, (shard.stalled for shard in shards)), None))
        self.board.problem("checkpoint", next(filter(None, (shard.save_problem for shard in shards)), None))
        self.board.report(
            joined=joined,
            lag={label(part): lag for shard in shards for part, lag in shard.progress.lag.items()},
            publish_backlog=self._backlog(),
            rejected=dict(sum((shard.rejected for shard in shards), Counter())),
        )
