"""How far one source of readings has come in event time."""

from dataclasses import dataclass, field

from lsdf_stream.formats.tags.windows import NEVER
from lsdf_stream.formats.text.times import HOUR

_FEWEST_VOTES = 5
_MOST_VOTES = 256
_STEPS_THAT_TURN_BACK = 2


@dataclass
class Watermark:
    """A clock that wrong timestamps cannot move.

    Readings vote in rounds of about one scan, and the median of their windows is the `front`, so a
    minority of bad clocks has no say. The `clock` follows a small step of the front at once. It
    follows a leap only when the front has moved on from there, which a single wrong time never does.
    It goes back only when the front keeps moving on far behind it, as after a clock was put right.

    Attributes:
        voters: some of the slots seen, to tell how long a scan is.
        steps_behind: how often in a row the front has moved on, far behind the clock.
        quiet: the source has nothing more to say for now.
    """

    clock: int = NEVER
    front: int = NEVER
    steps_behind: int = 0
    quiet: bool = False
    votes: list[int] = field(default_factory=list)
    voters: set[int] = field(default_factory=set)

    def vote(self, window: int, slot: int, small_step: int) -> bool:
        """Returns whether the clock went back."""
        self.votes.append(window)
        if len(self.voters) < _MOST_VOTES:
            self.voters.add(slot)
        if len(self.votes) <= max(len(self.voters), _FEWEST_VOTES - 1):
            return False
        previous, self.front = self.front, sorted(self.votes)[(len(self.votes) - 1) // 2]
        self.votes.clear()
        if self.front > previous:
            self.clock = max(self.clock, previous)
        if self.front - self.clock <= small_step:
            self.clock = max(self.clock, self.front)
        far_behind = self.clock - self.front > HOUR + 2 * small_step
        self.steps_behind = self.steps_behind + (self.front > previous) if far_behind else 0
        if self.steps_behind < _STEPS_THAT_TURN_BACK:
            return False
        self.clock, self.steps_behind = self.front, 0
        return True
