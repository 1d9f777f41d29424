"""The two kinds of consumer: one reads partitions, and one holds a place in the group."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition, errors
from kafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor

from lsdf_stream.feed.kafka.clients import Clients, Started
from lsdf_stream.feed.kafka.internals import BatchError, mend_unpacking
from lsdf_stream.feed.log import LONGEST_TURN_SECONDS, Numbering, Positions, Record, UnreadableError

_FETCH_BYTES = 16 << 20
_GROUP_POLL_MS = 60_000
_NOT_A_MEMBER = (
    errors.CommitFailedError,
    errors.IllegalGenerationError,
    errors.RebalanceInProgressError,
    errors.UnknownMemberIdError,
)


class _Consumer:
    def __init__(self, clients: Clients, numbering: Numbering, started: Started) -> None:
        self._clients, self._numbering = clients, numbering
        self._consumer, self._network = started

    def _at(self, partition: int) -> Any:
        return TopicPartition(*self._numbering.place(partition))

    def close(self) -> None:
        with suppress(errors.KafkaError):
            self._consumer.close(timeout_ms=1000)
        self._network.close()


class KafkaCursor(_Consumer):
    """Starts a new consumer when `leader_changes` has risen, so as not to wait for a silent broker."""

    def __init__(self, clients: Clients, numbering: Numbering, leader_changes: Callable[[], int]) -> None:
        super().__init__(clients, numbering, _start_reader(clients))
        self._leader_changes, self._changes_seen = leader_changes, leader_changes()
        self._positions: dict[int, int] = {}
        self._paused: set[int] = set()

    def seek(self, positions: Positions) -> None:
        self._positions = dict(positions)
        self._consumer.assign([self._at(partition) for partition in positions])
        for partition, offset in positions.items():
            self._consumer.seek(self._at(partition), offset)

    def pause(self, partitions: set[int]) -> None:
        self._paused = partitions & self._positions.keys()
        paused = {self._at(partition) for partition in self._paused}
        self._consumer.resume(*self._consumer.paused() - paused)
        self._consumer.pause(*paused)

    def read(self, timeout: float) -> list[Record]:
        if self._changes_seen != self._leader_changes():
            self._renew()
        try:
            batches = self._consumer.poll(timeout_ms=timeout * 1000)
            self._positions = {partition: self._position(partition) for partition in self._positions}
        except BatchError as error:
            partition = self._numbering.number(*error.place)
            action = f"read {self._places({partition: error.offset})} from"
            raise UnreadableError(str(self._clients.error(action, error.cause)), partition) from error
        except Exception as error:
            raise self._clients.error(f"read {self._places(self._positions)} from", error, "Read") from error
        numbered = ((self._numbering.number(*place), batch) for place, batch in batches.items())
        return [
            Record(partition, r.offset, r.key, r.value, r.headers, r.timestamp)
            for partition, batch in numbered
            for r in batch
        ]

    def _renew(self) -> None:
        started = _start_reader(self._clients)
        self.close()
        (self._consumer, self._network), self._changes_seen = started, self._leader_changes()
        self.seek(self._positions)
        self.pause(self._paused)

    def _position(self, partition: int) -> int:
        # It is unknown only while it is being reset. Otherwise a wait would be for its leader.
        for timeout in (0, self._clients.timeout):
            if (offset := self._consumer.position(self._at(partition), timeout * 1000)) is not None:
                return int(offset)
        raise TimeoutError(f"{self._numbering.name(partition)} does not answer")

    def _places(self, positions: Positions) -> str:
        return "; ".join(f"{self._numbering.name(part)}, offset {at}" for part, at in positions.items())

    def position(self, partition: int) -> int:
        return self._positions[partition]

    def end(self, partition: int) -> int | None:
        end: int | None = self._consumer.highwater(self._at(partition))
        return end


def _start_reader(clients: Clients) -> Started:
    started = clients.consumer(
        isolation_level="read_committed",
        fetch_max_wait_ms=100,
        fetch_max_bytes=2 * _FETCH_BYTES,
        max_partition_fetch_bytes=_FETCH_BYTES,
        max_poll_records=20_000,
    )
    mend_unpacking(started.client)
    return started


class _Assignment(ConsumerRebalanceListener):  # type: ignore[misc]
    """Called on the I/O thread, where waiting would stall heartbeats: it only takes a note."""

    def __init__(self, consumer: Any, numbering: Numbering) -> None:
        self._consumer, self._numbering = consumer, numbering
        self.partitions: frozenset[int] | None = None

    def on_partitions_revoked(self, revoked: Any) -> None:
        self.partitions = None

    def on_partitions_assigned(self, assigned: Any) -> None:
        for place in assigned:
            self._consumer.seek(place, 0)
        self._consumer.pause(*assigned)
        self.partitions = frozenset(self._numbering.number(*place) for place in assigned)


class KafkaMembership(_Consumer):
    """Polls on a thread of its own, so that a rebalance never waits for a solve.

    The polls are long, because kafka-python loses a join that completes between two of them.
    """

    def __init__(self, clients: Clients, numbering: Numbering, group: str, session: float) -> None:
        session_ms = int(session * 1000)
        started = clients.consumer(
            group_id=group,
            request_timeout_ms=int(clients.attempt * 1000),  # A join has a longer one of its own.
            session_timeout_ms=session_ms,
            heartbeat_interval_ms=min(session_ms // 4, 1000),
            max_poll_interval_ms=2 * session_ms + int(clients.timeout * 1000),
            metadata_max_age_ms=session_ms,
            partition_assignment_strategy=(StickyPartitionAssignor,),
        )
        super().__init__(clients, numbering, started)
        self._group = group
        self._assignment = _Assignment(self._consumer, numbering)
        self._reported: frozenset[int] | None = None
        self._patience = 4 * (session + clients.timeout)
        self._asked_at = self._settled_at = time.monotonic()
        self._failure: Exception | None = None
        self._commits_fail = False
        with suppress(errors.KafkaError):
            self._consumer.topics()  # Or else a leader's first assignment may be empty.
        self._consumer.subscribe(list(numbering.topics), listener=self._assignment)
        threading.Thread(target=self._poll, name="group", daemon=True).start()

    def _poll(self) -> None:
        try:
            # A loop that hangs for good must lose its partitions.
            while time.monotonic() - self._asked_at < LONGEST_TURN_SECONDS:
                self._consumer.poll(timeout_ms=_GROUP_POLL_MS)
            raise TimeoutError("this instance has not taken part for too long")
        except Exception as error:  # also how `close` ends this thread
            self._failure = error

    def partitions(self) -> frozenset[int] | None:
        now, was_settled = time.monotonic(), self._reported is not None
        self._asked_at, self._reported = now, self._assignment.partitions
        if (was_settled or self._reported is not None) and not self._commits_fail:
            self._settled_at = now
        if self._failure or now - self._settled_at > self._patience:
            cause = self._failure or "the group does not settle"
            raise self._clients.error(f"join the group {self._group} in", cause, "Read") from self._failure
        return self._reported

    def commit(self, positions: Positions) -> bool:
        offsets = {self._at(part): OffsetAndMetadata(offset, "", -1) for part, offset in positions.items()}
        topics = " and ".join(sorted({place.topic for place in offsets}))
        self._commits_fail = True
        action = f"commit group {self._group}'s offsets of {topics} to"
        with self._clients.trying(action, "Read"), self._clients.timing():
            try:
                self._consumer.commit(offsets, self._clients.timeout * 1000)
                confirmed = True
            except _NOT_A_MEMBER:
                confirmed = False
        self._commits_fail = False
        # The broker vouches for the generation, so the assignment must be the one that was reported.
        return confirmed and self._reported is not None and self._assignment.partitions is self._reported
