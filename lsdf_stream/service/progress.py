"""How far a shard has read, and what the topic's retention or recreation has done to that."""

from collections.abc import Collection, Mapping

from lsdf_stream.feed.log import Positions, Record
from lsdf_stream.service.board import Board
from lsdf_stream.service.inputs import Inputs


class Progress:
    """
    Attributes:
        ids: of the topics to which the positions belong, by name.
        positions: the next record to read.
        start: the records before these are in the checkpoint that the shard began with. They are
            read again only for a grid that had stopped earlier.
        told: the events and dead letters of the records before these have been confirmed. These
            are the offsets that the consumer group holds.
        offline: the partitions with no leader, whose ends are not known.
    """

    def __init__(self, board: Board, inputs: Inputs, ids: Mapping[str, str], start: Positions) -> None:
        self.ids = dict(ids)
        self.start = dict(start)
        self.positions = dict(start)
        self.told = dict(start)
        self.ends: dict[int, int] = {}
        self.offline: set[int] = set()
        self._unseen: set[int] = set()
        self._board = board
        self._inputs = inputs

    @property
    def lag(self) -> dict[int, int]:
        return {part: max(end - self.positions[part], 0) for part, end in self.ends.items()}

    @property
    def behind(self) -> bool:
        return any(self.lag.values())

    def short_of(self, positions: Positions) -> bool:
        """Whether records before these positions are still to be read."""
        unread = (part for part, lag in self.lag.items() if lag or part in self.offline)
        return any(self.positions[part] < positions.get(part, 0) for part in unread)

    def reached(self, start: Positions) -> dict[int, int]:
        """The positions of a state that began at `start`, and has taken all that was read since."""
        return {part: max(position, start.get(part, 0)) for part, position in self.positions.items()}

    def is_void(self, partitions: Collection[int]) -> bool:
        """Whether the positions belong to a log that is no more."""
        inputs = self._inputs
        cut = [
            inputs.numbering.place(part)[0]
            for part, position in self.reached(self.start).items()
            if part in partitions and position > inputs.ends.get(part, position)
        ]
        if recreated := [name for name, own in self.ids.items() if inputs.ids.get(name, own) != own]:
            what = f"{recreated[0]} is not the one that was read before"
        elif cut:
            what = f"{cut[0]} ends before the place to which it had been read"
        else:
            return False
        self._board.notice(
            f"The topic {what}. It is read from its start, what was learned is kept, "
            "and snapshots that were counted before are dropped."
        )
        return True

    def follow(self, partitions: Collection[int]) -> bool:
        """Take note of what the topics hold now. True if the positions have moved."""
        inputs, before = self._inputs, self.positions
        self.ids = {name: inputs.ids[name] for name, _ in map(inputs.numbering.place, partitions)}
        self.offline = inputs.offline.intersection(partitions)
        self.ends = {part: inputs.ends.get(part, self.ends.get(part, 0)) for part in partitions}
        self.positions = {part: max(before.get(part, 0), inputs.starts.get(part, 0)) for part in partitions}
        for part in self.positions.keys() & before.keys() - self._unseen:
            if (lost := self.positions[part] - before[part]) > 0:
                self._board.count("lost_messages", lost)
                self._board.notice(
                    f"Retention removed offsets {before[part]} to {self.positions[part] - 1} of "
                    f"{inputs.numbering.name(part)}, before they were read."
                )
        # A partition that has been offline all along will be read from wherever it starts.
        self._unseen = {part for part in self.offline if part in self._unseen or part not in before}
        return self.positions != before


def is_before(record: Record, positions: Positions) -> bool:
    return record.offset < positions.get(record.partition, 0)
