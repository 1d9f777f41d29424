"""The service's loop. The steps of a turn are numbered in `Service._turn`."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from lsdf_stream.config import Config
from lsdf_stream.feed.log import BrokerError, Log, Record
from lsdf_stream.formats.messages.snapshot import SnapshotDecoder
from lsdf_stream.service.board import Board
from lsdf_stream.service.budget import Budget
from lsdf_stream.service.connection import Connection
from lsdf_stream.service.dispatch import Dispatcher
from lsdf_stream.service.setup import Setup
from lsdf_stream.service.shard import Shard
from lsdf_stream.service.store import saved_partitions

_READ_SECONDS = 0.1
_PROBE_SECONDS = 1.0
_RECONNECT_SECONDS = 1.0

_log = logging.getLogger(__name__)


class Service:
    """One instance. `run` takes one thread, and any other may read `board`.

    Every snapshot counts once because a checkpoint holds the learners together with the positions
    that they have reached, and reading always goes on from a state's own positions.
    """

    def __init__(self, config: Config, connect: Callable[[], Log] | None = None) -> None:
        self.board = Board()
        self._config = config
        self._connect = connect or config.kafka.connect
        self._setup = Setup(config)
        self._budget = Budget(config)
        self._decoder = SnapshotDecoder(config.limits, conventions=config.tags)
        self._shards: dict[int, Shard] = {}
        self._assignment: frozenset[int] | None = None
        self._heard_at: dict[int, float] = {}
        self._probe_at = 0.0
        self._previewed: list[str] | None = None

    def run(self, stop: threading.Event) -> None:
        """Serve until `stop` is set, through any outage of the broker."""
        try:
            while not stop.is_set():
                self.board.report(turned_at=time.monotonic())
                try:
                    self._serve(stop)
                except BrokerError as error:
                    self.board.count("broker_failures")
                    self.board.report(broker_reachable=False, joined=False, publish_backlog=self._backlog())
                    self.board.problem("broker", str(error))
                    self._show_what_was_saved()
                    stop.wait(_RECONNECT_SECONDS)
            self._save_at_exit(lambda _: False)
        finally:
            self.board.report(stopped=True)

    def _show_what_was_saved(self) -> None:
        """With no broker at start, nobody knows whose grids are whose, so serve the factors of all."""
        if self._previewed is None:
            config = self._config
            for home in saved_partitions(config.state_dir, config.kafka.group_id):
                Shard(home, self._setup, self.board, Budget(config), "").show({})
            self._previewed = list(self.board.grids())

    def _serve(self, stop: threading.Event) -> None:
        with closing(Connection(self._config.kafka, self._connect)) as connection:
            self._assignment = None
            while not stop.is_set():
                self._turn(connection)
            # Before leaving the group, so that the next owner finds the checkpoint.
            self._save_at_exit(partial(self._still_owns, connection))

    def _turn(self, connection: Connection) -> None:
        self.board.report(turned_at=time.monotonic())
        # 1. Take part in the group, and adopt or give up shards.
        joined = self._follow_group(connection)
        # 2. Ask whether the broker is there, and what it holds.
        if time.monotonic() >= self._probe_at:
            self._probe(connection)
        # 3. Read and learn, unless the last turn's results still wait: that bounds the memory.
        if joined and self._shards and not any(len(shard.outbox) for shard in self._shards.values()):
            self._read(connection)
        else:
            time.sleep(_READ_SECONDS)
        for shard in self._shards.values() if joined else ():
            # 4. Solve, and show the result before the broker has it.
            shard.solve_what_is_due()
            shard.show(connection.feed.current)
            # 5. Publish sets, then events and dead letters.
            self._publish(connection, shard)
            # 6. Save the learners with their positions.
            if shard.save_is_due and not len(shard.outbox) and self._still_owns(connection, shard):
                shard.save(partial(self._still_owns, connection, shard))
        self._report(joined)

    def _follow_group(self, connection: Connection) -> bool:
        assignment = connection.group.partitions()
        if assignment is None or assignment is self._assignment:
            return assignment is not None
        homes = assignment if self._config.tags.grid is None else assignment & {0}
        for name in self._previewed or ():
            self.board.remove(name)
        self._previewed = []
        for home, shard in list(self._shards.items()):
            if home not in homes or shard.store.superseded():
                self._shards.pop(home).close()
        connection.forget_cursor()
        topic = connection.snapshots_topic()
        for home in sorted(homes & topic.ends.keys()):
            if adopted := home not in self._shards:
                self._shards[home] = Shard(home, self._setup, self.board, self._budget, topic.id)
            shard = self._shards[home]
            shard.follow(topic)
            self._learn_what_was_told(connection, shard, adopted=adopted)
        _log.info(
            "This instance owns partitions %s of %s.", sorted(homes), self._config.kafka.snapshots_topic
        )
        self._assignment, self._heard_at, self._probe_at = assignment, {}, 0.0
        return True

    def _learn_what_was_told(self, connection: Connection, shard: Shard, *, adopted: bool) -> None:
        progress, kafka = shard.progress, self._config.kafka
        for part, offset in connection.log.committed(kafka.group_id, kafka.snapshots_topic).items():
            if part in progress.ends and offset <= progress.ends[part]:
                progress.told[part] = max(progress.told.get(part, 0), offset)
        if adopted and not shard.resumed and any(progress.told.values()):
            gone = sum(progress.positions.values())
            log = f"the retained log, which lacks the first {gone:,} messages" if gone else "the whole log"
            self.board.notice(f"There is no checkpoint in {shard.store.folder}, so it is rebuilt from {log}.")

    def _probe(self, connection: Connection) -> bool:
        """False if the positions have moved, so that what the cursor gave is of no use."""
        now = time.monotonic()
        topic = connection.snapshots_topic()
        connection.feed.refresh()
        shards = [shard for shard in self._shards.values() if shard.home in topic.ends]
        if moved := [shard for shard in shards if shard.follow(topic)]:
            connection.forget_cursor()
        if self._config.tags.grid is not None and shards and self._assignment is not None:
            silent_since = now - self._config.tags.quiet_seconds
            lags = shards[0].progress.lag.items()
            quiet = [
                part for part, lag in lags if self._heard_at.setdefault(part, now) < silent_since and not lag
            ]
            self._dispatcher(connection, shards[0]).close_windows(quiet)
        self._probe_at = time.monotonic() + _PROBE_SECONDS
        return not moved

    def _read(self, connection: Connection) -> None:
        owners = {part: shard for shard in self._shards.values() for part in shard.progress.positions}
        before = {part: shard.progress.positions[part] for part, shard in owners.items()}
        cursor = connection.cursor(before)
        if self._config.tags.grid is not None:
            grid = owners[0].grids.get(self._config.tags.grid)
            cursor.pause(grid.assembler.ahead() if grid and grid.assembler else set())
        records = cursor.read(_READ_SECONDS)
        after = {part: cursor.position(part) for part in before}
        # Offsets are skipped by transactions and compaction, but also where the log has been cut.
        if sum(after.values()) - sum(before.values()) != len(records) and not self._probe(connection):
            return
        for part, shard in owners.items():
            shard.progress.positions[part] = after[part]
            shard.progress.ends[part] = max(shard.progress.ends[part], cursor.end(part))
            if after[part] != before[part]:
                self._heard_at[part] = time.monotonic()
        batches: dict[Shard, list[Record]] = {}
        for record in records:
            batches.setdefault(owners[record.partition], []).append(record)
        for shard, batch in batches.items():
            self._dispatcher(connection, shard).take(batch)

    def _dispatcher(self, connection: Connection, shard: Shard) -> Dispatcher:
        return Dispatcher(shard, self._decoder, connection.feed.current)

    def _publish(self, connection: Connection, shard: Shard) -> None:
        """The feed was last read before ownership is checked here, as `FeedWriter` requires."""
        feed, progress = connection.feed, shard.progress
        drafts = shard.drafts(feed.current)
        if drafts or len(shard.outbox):
            if not self._still_owns(connection, shard):
                return
            if drafts:
                shard.confirm(feed.publish(drafts))
                shard.show(feed.current)
            self.board.count("dead_letters", shard.outbox.flush(connection.log))
        if (told := progress.reached(progress.told)) != progress.told:
            progress.told = told
            connection.group.commit(told)

    def _still_owns(self, connection: Connection, shard: Shard) -> bool:
        told = shard.progress.told
        return connection.group.commit({part: told.get(part, 0) for part in shard.progress.positions})

    def _save_at_exit(self, still_owns: Callable[[Shard], bool]) -> None:
        for shard in self._shards.values():
            if shard.unsaved and not len(shard.outbox):
                with suppress(BrokerError):
                    shard.save(partial(still_owns, shard))
                self.board.problem("checkpoint", shard.save_problem)

    def _backlog(self) -> int:
        shards = self._shards.values()
        sets = sum(not grid.on_feed for shard in shards for grid in shard.grids.values())
        return sets + sum(len(shard.outbox) for shard in shards)

    def _report(self, joined: bool) -> None:
        shards = self._shards.values()
        self.board.problem("broker", None)
        self.board.problem("checkpoint", next(filter(None, (shard.save_problem for shard in shards)), None))
        self.board.report(
            broker_reachable=True,
            joined=joined,
            lag={part: lag for shard in shards for part, lag in shard.progress.lag.items()},
            publish_backlog=self._backlog(),
            rejected=dict(sum((shard.rejected for shard in shards), Counter())),
        )
