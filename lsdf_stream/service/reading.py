"""Reading the shards' partitions. One that cannot be read waits, and the others go on."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from lsdf_stream.config import Config
from lsdf_stream.feed.log import BrokerError, Cursor, Record, UnreadableError
from lsdf_stream.service.board import Board
from lsdf_stream.service.connection import Connection
from lsdf_stream.service.inputs import Inputs
from lsdf_stream.service.schemas.unframing import Unframer
from lsdf_stream.service.shard import Shard

READ_SECONDS = 0.1
_RETRY_SECONDS = 2.0
_TIMEOUTS_OF_SILENCE = 3


class _Stall(NamedTuple):
    cause: str
    retry_at: float


class Reader:
    """`follow` describes the topics anew, and returns False if that has moved any position."""

    def __init__(
        self,
        config: Config,
        board: Board,
        connection: Connection,
        inputs: Inputs,
        unframer: Unframer,
        follow: Callable[[], bool],
    ) -> None:
        self._config, self._board, self._connection = config, board, connection
        self._inputs, self._unframer, self._follow = inputs, unframer, follow
        self._stalls: dict[int, _Stall] = {}
        self._heard_at: dict[int, float] = {}
        self._waited: defaultdict[int, float] = defaultdict(float)
        self._written_to: dict[int, int] = {}

    def restart(self) -> None:
        """After a rebalance, or when positions have moved."""
        self._connection.forget_cursor()
        self._heard_at, self._written_to = {}, {}
        self._waited.clear()

    def why_stalled(self, shard: Shard) -> str | None:
        for part in shard.progress.positions:
            if part in self._inputs.offline:
                return f"no leader answers for {self._inputs.numbering.name(part)}"
            if part in self._stalls:
                return self._stalls[part].cause
        return None

    def quiet(self, shard: Shard) -> list[int]:
        """The partitions that are read to their end, hold no open transaction, and stay silent."""
        now, progress = time.monotonic(), shard.progress
        for part, lag in progress.lag.items():
            pending = lag or self._written_to.get(part, 0) > progress.positions[part]
            if pending or part in progress.offline or part in self._stalls:
                self._heard_at[part] = now
        silent_since = now - self._config.tags.quiet_seconds
        return [part for part in progress.lag if self._heard_at.setdefault(part, now) < silent_since]

    def read(self, shards: Collection[Shard]) -> dict[Shard, list[Record]]:
        """The next records. The shards' positions are moved past them."""
        started = time.monotonic()
        owners = {
            part: shard
            for shard in shards
            for part in shard.progress.positions
            if part in self._inputs.ends
            and (part not in self._stalls or self._stalls[part].retry_at < started)
        }
        before = {part: shard.progress.positions[part] for part, shard in owners.items()}
        if not before:
            time.sleep(READ_SECONDS)
            return {}
        paused = {part for shard in shards for part in shard.ahead()}
        try:
            cursor = self._connection.cursor(before)
            cursor.pause(paused)
            records = cursor.read(READ_SECONDS)
        except BrokerError as error:
            self._board.count("broker_failures")
            self._stall([error.partition] if isinstance(error, UnreadableError) else before, str(error))
            return {}
        after = {part: cursor.position(part) for part in before}
        # Offsets are skipped by transactions and compaction, but also where the log has been cut.
        skipped = sum(after.values()) - sum(before.values()) != len(records)
        if skipped and not (self._follow() and self._inputs.offline.isdisjoint(before)):
            self._connection.forget_cursor()
            return {}
        batches, unreadable = self._with_schemas(records)
        for part, shard in owners.items():
            shard.progress.positions[part] = unreadable[part][0] if part in unreadable else after[part]
        waiting = {part: shard for part, shard in owners.items() if part not in {*paused, *unreadable}}
        self._watch(cursor, waiting, before, time.monotonic() - started)
        for part, (_, cause) in unreadable.items():
            self._stall([part], cause)
        taken: dict[Shard, list[Record]] = {}
        for part, batch in batches.items():
            taken.setdefault(owners[part], []).extend(batch)
        return taken

    def _with_schemas(
        self, records: list[Record]
    ) -> tuple[dict[int, list[Record]], dict[int, tuple[int, str]]]:
        """By partition: the records before the first that lacks its schema, and that one's offset and why."""
        batches: dict[int, list[Record]] = {}
        for record in records:
            batches.setdefault(record.partition, []).append(record)
        lacking = {}
        self._unframer.forget_refusals()
        for part, batch in batches.items():
            count, cause = self._unframer.prepare(batch)
            if cause:
                place = f"{self._inputs.numbering.name(part)}, offset {batch[count].offset}"
                lacking[part] = batch[count].offset, f"{place} waits for its schema: {cause}"
                del batch[count:]
        return batches, lacking

    def _watch(
        self, cursor: Cursor, owners: Mapping[int, Shard], before: Mapping[int, int], took: float
    ) -> None:
        """A stall ends when its partition is read again. The client retries some faults in silence."""
        silent = []
        for part, shard in owners.items():
            if (end := cursor.end(part)) is not None:
                self._written_to[part] = end
            if moved := shard.progress.positions[part] != before[part]:
                self._heard_at[part] = time.monotonic()
            if moved or (end is not None and not shard.progress.lag[part]):
                self._stalls.pop(part, None)
                self._waited[part] = 0.0
            elif shard.progress.lag[part]:
                self._waited[part] += min(took, READ_SECONDS)
                if self._waited[part] > _TIMEOUTS_OF_SILENCE * self._config.kafka.timeout_seconds:
                    silent.append(part)
        for part in silent:
            place = f"{self._inputs.numbering.name(part)}, offset {before[part]}"
            self._stall([part], f"Kafka sends nothing from {place}, though it holds more")

    def _stall(self, partitions: Collection[int], cause: str) -> None:
        self._connection.forget_cursor()
        for part in partitions:
            self._stalls[part] = _Stall(cause, time.monotonic() + _RETRY_SECONDS)
            self._waited[part] = 0.0
