"""How far one source of readings has come in event time."""

from dataclasses import dataclass, field

from lsdf_stream.formats.windows import NEVER

_FEWEST_VOTES = 5
_MOST_VOTES = 256


@dataclass
class Watermark:
    """A clock that wrong timestamps cannot move.

    Readings vote in rounds of about one scan, and the median of their windows is the `front`, so a
    minority of bad clocks has no say. The `clock` follows a small step of the front at once. It
    follows a leap only when the front has moved on from there, which a single wrong time never does.

    Attributes:
        voters: some of the slots seen, to tell how long a scan is.
        quiet: the source has nothing more to say for now.
    """

    clock: int = NEVER
    front: int = NEVER
    quiet: bool = False
    votes: list[int] = field(default_factory=list)
    voters: set[int] = field(default_factory=set)

    def vote(self, window: int, slot: int, small_step: int) -> None:
        self.votes.append(window)
        if len(self.voters) < _MOST_VOTES:
            self.voters.add(slot)
        if len(self.votes) <= max(len(self.voters), _FEWEST_VOTES - 1):
            return
        median = sorted(self.votes)[(len(self.votes) - 1) // 2]
        self.votes.clear()
        if median > self.front:
            self.clock = max(self.clock, self.front)
        if median - self.clock <= small_step:
            self.clock = max(self.clock, median)
        self.front = median
