"""Errors that a user can act on. Each prints as one sentence naming the cause and the place."""

from collections.abc import Iterable
from itertools import islice


class LsdfError(Exception):
    """The base of every error that lsdf-stream raises on purpose."""


class InputError(LsdfError):
    """A file, message or argument that cannot be used.

    `reason` is a fixed word, fit for a metric label. `place` says where: a file and line, or a
    topic, partition and offset.
    """

    def __init__(self, cause: str, *, place: str | None = None, reason: str = "invalid") -> None:
        super().__init__(f"{place}: {cause}" if place else cause)
        self.cause = cause
        self.place = place
        self.reason = reason


class UnsupportedError(LsdfError):
    """A question that neither the data nor a network can answer."""


class IslandingError(LsdfError):
    """An outage that splits the grid, and so has no outage factors."""


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "snapshot"), counted(1200, "snapshot")
    ('1 snapshot', '1,200 snapshots')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"


def name_some(ids: Iterable[str], most: int = 8) -> str:
    """List ids for a message, without letting thousands of them drown it.

    >>> name_some(["A", "B", "C"], most=2)
    "'A', 'B' and 1 more"
    """
    remaining = iter(ids)
    named = ", ".join(repr(name) for name in islice(remaining, most))
    others = sum(1 for _ in remaining)
    return f"{named} and {others} more" if others else named
