"""A log inside this process, so that the real service can run with no broker."""

import threading
import time
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from lsdf_stream.feed.log import BrokerError, Message, Numbering, Positions, Record, Topic, TopicSettings

_RECORD_OVERHEAD = 200
_READ_RECORDS = 2000

_Offsets = dict[tuple[str, int], int]


@dataclass
class _Partition:
    """Drops its oldest records when full. If compacted, it keeps every key's live value."""

    compacted: bool
    capacity: int
    records: dict[int, Record] = field(default_factory=dict)
    live: dict[bytes | None, int] = field(default_factory=dict)
    droppable: OrderedDict[int, None] = field(default_factory=OrderedDict)
    size: int = 0
    end: int = 0

    @property
    def start(self) -> int:
        return 0 if self.compacted else self.end - len(self.records)

    def append(self, record: Record) -> None:
        self.records[record.offset] = record
        self.end += 1
        if self.compacted and record.key in self.live:
            del self.records[self.live.pop(record.key)]
        if self.compacted and record.value is not None:
            self.live[record.key] = record.offset
            return
        self.droppable[record.offset] = None
        self.size += _size(record)
        while self.size > self.capacity:
            self.size -= _size(self.records.pop(self.droppable.popitem(last=False)[0]))

    def read(self, position: int) -> list[Record]:
        offsets = range(max(position, self.start), self.end)
        return list(islice(filter(None, map(self.records.get, offsets)), _READ_RECORDS))


def _size(record: Record) -> int:
    return _RECORD_OVERHEAD + len(record.value or b"")


class MemoryLog:
    """Safe to share between threads. Every member of a group owns every partition."""

    def __init__(self, partition_bytes: int = 64 << 20) -> None:
        self._capacity = partition_bytes
        self._ids: dict[str, str] = {}
        self._committed: dict[str, _Offsets] = {}
        self._topics: dict[str, list[_Partition]] = {}
        self._changed = threading.Condition()

    def describe(self, topic: str, need: Collection[int] | None = None) -> Topic | None:
        with self._changed:
            if topic not in self._topics:
                return None
            parts = self._topics[topic]
            starts = {number: part.start for number, part in enumerate(parts)}
            return Topic(self._ids[topic], starts, {number: part.end for number, part in enumerate(parts)})

    def settings(self, topic: str) -> TopicSettings:
        return TopicSettings(
            1, 1, {"cleanup.policy": "compact" if self._topics[topic][0].compacted else "delete"}
        )

    def create(self, topic: str, partitions: int, settings: Mapping[str, str]) -> None:
        compacted = settings.get("cleanup.policy") == "compact"
        with self._changed:
            self._ids.setdefault(topic, uuid.uuid4().hex)
            self._topics.setdefault(topic, [_Partition(compacted, self._capacity) for _ in range(partitions)])

    def delete(self, topic: str) -> None:
        with self._changed:
            self._ids.pop(topic, None)
            self._topics.pop(topic, None)
            for committed in self._committed.values():
                for place in [place for place in committed if place[0] == topic]:
                    del committed[place]

    def append(self, messages: Sequence[Message]) -> list[int]:
        offsets = []
        with self._changed:
            for topic, key, value, headers, number in messages:
                if topic not in self._topics:
                    raise BrokerError(f"there is no topic {topic}")
                parts = self._topics[topic]
                number = zlib.crc32(key or b"") % len(parts) if number is None else number
                offsets.append(parts[number].end)
                parts[number].append(Record(number, offsets[-1], key, value, headers, int(time.time() * 1e3)))
            self._changed.notify_all()
        return offsets

    def offer(self, messages: Sequence[Message]) -> list[int | BrokerError]:
        return [*self.append(messages)]

    def cursor(self, *topics: str) -> "_Cursor":
        return _Cursor(self._numbered(Numbering(topics)), self._changed)

    def join(self, group: str, *topics: str) -> "_Membership":
        numbering = Numbering(topics)
        return _Membership(numbering, self._numbered(numbering), self._committed.setdefault(group, {}))

    def committed(self, group: str, *topics: str) -> Positions:
        numbering, offsets = Numbering(topics), dict(self._committed.get(group, {}))
        return {numbering.number(*place): offset for place, offset in offsets.items() if place[0] in topics}

    def _numbered(self, numbering: Numbering) -> dict[int, _Partition]:
        return {
            numbering.number(topic, number): partition
            for topic in numbering.topics
            for number, partition in enumerate(self._topics[topic])
        }

    def close(self) -> None:
        """The records outlive a connection, as a broker's do."""


class _Cursor:
    def __init__(self, partitions: Mapping[int, _Partition], changed: threading.Condition) -> None:
        self._partitions = partitions
        self._changed = changed
        self._positions: dict[int, int] = {}
        self._paused: set[int] = set()

    def seek(self, positions: Positions) -> None:
        self._positions = dict(positions)

    def pause(self, partitions: set[int]) -> None:
        self._paused = partitions

    def read(self, timeout: float) -> list[Record]:
        with self._changed:
            return self._changed.wait_for(self._take, timeout)

    def _take(self) -> list[Record]:
        records = []
        for number in self._positions.keys() - self._paused:
            partition = self._partitions[number]
            taken = partition.read(self._positions[number])
            self._positions[number] = taken[-1].offset + 1 if taken else partition.end
            records += [one if one.partition == number else one._replace(partition=number) for one in taken]
        return records

    def position(self, partition: int) -> int:
        return self._positions[partition]

    def end(self, partition: int) -> int:
        return self._partitions[partition].end

    def close(self) -> None:
        self._positions = {}


class _Membership:
    def __init__(self, numbering: Numbering, partitions: Collection[int], committed: _Offsets) -> None:
        self._numbering = numbering
        self._partitions: frozenset[int] | None = frozenset(partitions)
        self._committed = committed

    def partitions(self) -> frozenset[int] | None:
        return self._partitions

    def commit(self, positions: Positions) -> bool:
        self._committed.update({self._numbering.place(part): offset for part, offset in positions.items()})
        return True

    def close(self) -> None:
        self._partitions = None
