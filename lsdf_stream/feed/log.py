"""The little that lsdf-stream needs of Kafka, so that an in-process log can stand in for it."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from lsdf_stream.errors import LsdfError

Headers = Sequence[tuple[str, bytes]]
Positions = Mapping[int, int]
"""For each partition, the offset of the next message to read."""

# A turn of the service's loop may hold the first solve of a very large grid, so this is generous.
LONGEST_TURN_SECONDS = 900.0
_PATIENCE_SECONDS = 30.0


class BrokerError(LsdfError):
    """The broker cannot be reached, or refuses. Trying again later may succeed."""


class Message(NamedTuple):
    """A message to append. Without a partition, it goes where Kafka's Java client puts its key."""

    topic: str
    key: bytes | None
    value: bytes | None
    headers: Headers = ()
    partition: int | None = None


class Record(NamedTuple):
    """A message that was read."""

    partition: int
    offset: int
    key: bytes | None
    value: bytes | None
    headers: Headers = ()
    sent_ms: int | None = None


class Topic(NamedTuple):
    """A topic's identity, which changes when it is recreated, and the offsets that it holds."""

    id: str
    starts: Positions
    ends: Positions


class Cursor(Protocol):
    """Reads some partitions of one topic. Where a position is gone, it goes on from the oldest."""

    def seek(self, positions: Positions) -> None:
        """Read exactly these partitions from now on, from these offsets."""

    def read(self, timeout: float) -> list[Record]:
        """The next records, in order within each partition. Waits only if there are none."""

    def pause(self, partitions: set[int]) -> None:
        """Leave these partitions unread for now, and read all others."""

    def position(self, partition: int) -> int: ...

    def end(self, partition: int) -> int:
        """Where the partition ended at the last read, or 0 before it."""

    def close(self) -> None: ...


class Membership(Protocol):
    """A place in a consumer group. It says which partitions are ours, and reads none of them."""

    def partitions(self) -> frozenset[int] | None:
        """None while the group has not settled. Each rebalance gives a new object."""

    def commit(self, positions: Positions) -> bool:
        """Store positions. True is the broker's word that these partitions are still ours."""

    def close(self) -> None: ...


class Log(Protocol):
    """A connection. Every call of it and its parts ends in bounded time, or raises BrokerError."""

    def describe(self, topic: str) -> Topic | None: ...

    def create(self, topic: str, partitions: int, settings: Mapping[str, str]) -> None:
        """Make the topic, unless it exists."""

    def delete(self, topic: str) -> None:
        """Remove the topic, if it exists."""

    def append(self, messages: Sequence[Message]) -> list[int]:
        """Return the offsets once the broker has confirmed every message."""

    def cursor(self, topic: str) -> Cursor: ...

    def join(self, group: str, topic: str) -> Membership: ...

    def committed(self, group: str, topic: str) -> Positions: ...

    def close(self) -> None: ...


def ensure_topic(
    log: Log, name: str, partitions: int = 1, settings: Mapping[str, str] | None = None
) -> Topic:
    if topic := log.describe(name):
        return topic
    log.create(name, partitions, settings or {})
    if topic := log.describe(name):
        return topic
    raise BrokerError(f"the topic {name} was created, but Kafka does not list it yet")


def read_until(cursor: Cursor, partition: int, end: int) -> Iterator[Record]:
    """Read a cursor's one partition at least as far as `end`, or raise if the broker falls silent."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while cursor.position(partition) < end:
        if records := cursor.read(0.2):
            yield from records
            deadline = time.monotonic() + _PATIENCE_SECONDS
        elif time.monotonic() > deadline:
            raise BrokerError(f"Kafka has sent nothing for {_PATIENCE_SECONDS:.0f} s, though it holds more")
