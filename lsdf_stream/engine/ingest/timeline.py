"""Which snapshots are new, which are late, and which have been seen before."""

from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import islice
from typing import Literal

Arrival = Literal["new", "late", "duplicate", "too_old"]

REMEMBERED = 20_000
_DAY = 86_400_000_000
_LEAP_STEPS = 20
_LATE_RUN = 3
_MOST_SPANS = 16


@dataclass(eq=False)
class Timeline:
    """The newest timestamps of one grid, in microseconds. A timestamp identifies its snapshot.

    Attributes:
        front: the time that the stream has reached. Anything before it is late.
        forgotten: the spans of the timestamps that no longer fit. One inside a span may have been
            counted already, so it is refused. History older than all the rest gets its own span.
    """

    heap: list[int] = field(default_factory=list)
    front: int | None = None
    step: int = 0
    leap: int | None = None
    late_run: list[int] = field(default_factory=list)
    forgotten: list[tuple[int, int]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._seen = set(self.heap)

    def admit(self, time: int) -> Arrival:
        if time in self._seen:
            return "duplicate"
        if any(first <= time <= last for first, last in self.forgotten):
            return "too_old"
        self._remember(time)
        if self.front is not None and time < self.front and not self._front_was_wrong(time):
            return "late"
        self._advance(time)
        return "new"

    def newest(self, so_far: int | None, times: list[int]) -> int | None:
        """The latest of these. A stray timestamp far ahead does not drag the stream's clock along."""
        credible = (time for time in (so_far, *times) if time is not None and time <= (self.front or 0))
        return max(credible, default=so_far)

    def _remember(self, time: int) -> None:
        self._seen.add(time)
        heappush(self.heap, time)
        if len(self.heap) > REMEMBERED:
            oldest = heappop(self.heap)
            self._seen.remove(oldest)
            self._forget(oldest)

    def _forget(self, time: int) -> None:
        spans = self.forgotten
        before = sum(first <= time for first, _ in spans)
        if before:
            spans[before - 1] = spans[before - 1][0], max(time, spans[before - 1][1])
        elif len(spans) < _MOST_SPANS:
            spans.insert(0, (time, time))
        else:
            spans[0] = time, spans[0][1]

    def _advance(self, time: int) -> None:
        """Follow the stream, but across a leap only once a second timestamp bears it out."""
        self.late_run.clear()
        gap = 0 if self.front is None else time - self.front
        if gap > max(_DAY, _LEAP_STEPS * self.step) and self.leap is None:
            self.leap = time
            return
        if gap > 0 and self.leap is None:
            self.step = gap
        self.front, self.leap = time, None

    def _front_was_wrong(self, time: int) -> bool:
        """Whether the stream is running on steadily, far behind a few stray timestamps."""
        run = self.late_run = [*self.late_run[1 - _LATE_RUN :], time]
        if len(run) < _LATE_RUN or run != sorted(run) or self.front is None:
            return False
        if self.front - time < _LEAP_STEPS * (run[-1] - run[0]):
            return False
        ahead = (seen for seen in reversed(self.heap) if seen > time)
        return sum(1 for _ in islice(ahead, _LATE_RUN + 1)) <= _LATE_RUN
