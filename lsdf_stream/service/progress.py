"""How far a shard has read, and what the topic's retention or recreation has done to that."""

from collections.abc import Iterable

from lsdf_stream.feed.log import Positions, Record, Topic
from lsdf_stream.service.board import Board


class Progress:
    """
    Attributes:
        positions: the next record to read.
        start: the records before these are in the checkpoint that the shard began with. They are
            read again only for a grid that had stopped earlier.
        told: the events and dead letters of the records before these have been confirmed. These
            are the offsets that the consumer group holds.
    """

    def __init__(self, board: Board, name: str, topic_id: str, start: Positions) -> None:
        self.topic_id = topic_id
        self.start = dict(start)
        self.positions = dict(start)
        self.told = dict(start)
        self.ends: dict[int, int] = {}
        self._board = board
        self._name = name

    @property
    def lag(self) -> dict[int, int]:
        return {part: max(end - self.positions[part], 0) for part, end in self.ends.items()}

    @property
    def behind(self) -> bool:
        return any(self.lag.values())

    def short_of(self, positions: Positions) -> bool:
        """Whether records before these positions are still to be read."""
        return any(lag and self.positions[part] < positions.get(part, 0) for part, lag in self.lag.items())

    def reached(self, start: Positions) -> dict[int, int]:
        """The positions of a state that began at `start`, and has taken all that was read since."""
        return {part: max(position, start.get(part, 0)) for part, position in self.positions.items()}

    def is_void(self, topic: Topic) -> bool:
        """Whether the positions belong to a log that is no more."""
        if topic.id != self.topic_id:
            what = "is not the one that was read before"
        elif any(position > topic.ends.get(part, 0) for part, position in self.reached(self.start).items()):
            what = "ends before the place to which it had been read"
        else:
            return False
        self._board.notice(
            f"The topic {self._name} {what}. It is read from its start, what was learned is kept, "
            "and snapshots that were counted before are dropped."
        )
        return True

    def follow(self, topic: Topic, partitions: Iterable[int]) -> bool:
        """Take note of what the topic holds now. True if the positions have moved."""
        before = self.positions
        self.ends = {part: topic.ends[part] for part in partitions}
        self.positions = {part: max(before.get(part, 0), topic.starts[part]) for part in self.ends}
        for part, position in self.positions.items():
            if (lost := position - before.get(part, position)) > 0:
                self._board.count("lost_messages", lost)
                self._board.notice(
                    f"Retention removed offsets {before[part]} to {position - 1} of topic {self._name}, "
                    f"partition {part}, before they were read."
                )
        return self.positions != before


def is_before(record: Record, positions: Positions) -> bool:
    return record.offset < positions.get(record.partition, 0)
