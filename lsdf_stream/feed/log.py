"""The little that lsdf-stream needs of Kafka, so that an in-process log can stand in for it."""

import time
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

from lsdf_stream.errors import LsdfError

Headers = Sequence[tuple[str, bytes]]
Positions = Mapping[int, int]
"""For each partition, the offset of the next message to read."""

# A turn of the service's loop may hold the first solve of a very large grid, so this is generous.
LONGEST_TURN_SECONDS = 900.0
_PATIENCE_SECONDS = 30.0
_MOST_PARTITIONS = 100_000

Refusal = Literal["too_large", "invalid", "denied"]


class BrokerError(LsdfError):
    """The broker cannot be reached, or refuses. Trying again later may succeed."""


class RefusedError(BrokerError):
    """The broker will refuse the same request again, until an administrator changes something."""

    def __init__(self, sentence: str, reason: Refusal) -> None:
        super().__init__(sentence)
        self.reason = reason


class UnreadableError(BrokerError):
    """The client cannot get past a place in one partition. The others can still be read."""

    def __init__(self, sentence: str, partition: int) -> None:
        super().__init__(sentence)
        self.partition = partition


class Numbering:
    """One number for each partition of several topics. Positions and checkpoints are kept under it.

    The first topic's partitions keep their own numbers. Those of any other start at a number that
    depends on its name alone, so topics can be added, removed and reordered.

    >>> numbering = Numbering(["analog", "status"])
    >>> numbering.number("analog", 2), numbering.place(numbering.number("status", 2))
    (2, ('status', 2))
    """

    def __init__(self, topics: Sequence[str]) -> None:
        self.topics = tuple(topics)
        self._firsts = {
            topic: _MOST_PARTITIONS * (1 + zlib.crc32(topic.encode())) if k else 0
            for k, topic in enumerate(topics)
        }
        self._topic_at = {first: topic for topic, first in self._firsts.items()}

    def __contains__(self, number: int) -> bool:
        return number - self.partition(number) in self._topic_at

    @staticmethod
    def partition(number: int) -> int:
        return number % _MOST_PARTITIONS

    def number(self, topic: str, partition: int) -> int:
        return self._firsts[topic] + partition

    def place(self, number: int) -> tuple[str, int]:
        partition = self.partition(number)
        return self._topic_at[number - partition], partition

    def name(self, number: int) -> str:
        return "topic {}, partition {}".format(*self.place(number))

    def label(self, number: int) -> str:
        """Short, for a metric."""
        return str(number) if number < _MOST_PARTITIONS else "{}/{}".format(*self.place(number))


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
    """A topic's identity, which changes when it is recreated, and the offsets that it holds.

    Attributes:
        ends: the last stable offsets, which stop short of any open transaction.
        offline: the partitions with no leader that answers. They have neither start nor end.
    """

    id: str
    starts: Positions
    ends: Positions
    offline: frozenset[int] = frozenset()


class TopicSettings(NamedTuple):
    """`values` is empty where the broker does not let us see them."""

    brokers: int
    replicas: int
    values: Mapping[str, str]


class Cursor(Protocol):
    """Reads some partitions, by their `Numbering`. Where a position is gone, it goes on from the oldest."""

    def seek(self, positions: Positions) -> None:
        """Read exactly these partitions from now on, from these offsets."""

    def read(self, timeout: float) -> list[Record]:
        """The next records, in order within each partition. Waits only if there are none."""

    def pause(self, partitions: set[int]) -> None:
        """Leave these partitions unread for now, and read all others."""

    def position(self, partition: int) -> int: ...

    def end(self, partition: int) -> int | None:
        """Where the partition last ended, open transactions included. None until its leader answers."""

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

    def describe(self, topic: str, need: Collection[int] | None = None) -> Topic | None:
        """Waits for a leader of each partition in `need`, or by default of all."""

    def settings(self, topic: str) -> TopicSettings: ...

    def create(self, topic: str, partitions: int, settings: Mapping[str, str]) -> None:
        """Make the topic, unless it exists."""

    def delete(self, topic: str) -> None:
        """Remove the topic, if it exists."""

    def append(self, messages: Sequence[Message]) -> list[int]:
        """Return the offsets once the broker has confirmed every message."""

    def offer(self, messages: Sequence[Message]) -> list[int | BrokerError]:
        """For each message its offset, or why it was not confirmed."""

    def cursor(self, *topics: str) -> Cursor: ...

    def join(self, group: str, *topics: str) -> Membership: ...

    def committed(self, group: str, *topics: str) -> Positions: ...

    def close(self) -> None: ...


def ensure_topic(
    log: Log,
    name: str,
    partitions: int = 1,
    settings: Mapping[str, str] | None = None,
    need: Collection[int] | None = (),
) -> Topic:
    if topic := log.describe(name, need):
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
