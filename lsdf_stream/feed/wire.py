"""The records of the factors topic. docs/feed.md describes them for other languages.

A publication is a plan, the parts of a factor file, and last a manifest, which makes it count.
Every key holds the publication's random id, so no writer can overwrite another's records.
"""

from datetime import datetime
from typing import Annotated, Literal, TypeVar

import msgspec

from lsdf_stream.errors import InputError

FORMAT = 1
INDEX_PARTITION = 0
PART_BYTES = 900_000
PLAN, PART, MANIFEST = b"plan/", b"part/", b"manifest/"

# Partition 0 holds the small records and the others the parts, so a reader finds a set without
# downloading any other. Compaction removes what writers have tombstoned, but only after a minute,
# in which a download that has begun can end.
TOPIC_PARTITIONS = 2
TOPIC_SETTINGS = {
    "cleanup.policy": "compact",
    "segment.bytes": str(128 << 20),
    "segment.ms": "600000",
    "min.cleanable.dirty.ratio": "0.1",
    "min.compaction.lag.ms": "60000",
    "delete.retention.ms": "600000",
}

_Natural = Annotated[int, msgspec.Meta(ge=0)]


class Entry(msgspec.Struct, frozen=True, kw_only=True):
    """`sequence` is one more than that of the manifest which the writer means to replace, if any."""

    format: int = FORMAT
    id: str
    grid: str
    sequence: int


class Plan(Entry, frozen=True, kw_only=True):
    """Written before any part, so that the parts of a publication that crashed can be removed."""

    partition: _Natural
    parts: Annotated[int, msgspec.Meta(ge=0, le=100_000)]


class File(msgspec.Struct, frozen=True):
    """Where the parts of a factor file lie, and what they add up to."""

    partition: _Natural
    first_offset: _Natural
    last_offset: _Natural
    parts: _Natural
    size: _Natural
    sha256: str


class Source(msgspec.Struct, frozen=True):
    """How far the input had been read, and which partition carries the grid, by their `Numbering`."""

    topic_id: str
    positions: dict[int, int]
    home: int | None = None


class Manifest(Entry, frozen=True, kw_only=True):
    """A set, or with no `file` the withdrawal of the set numbered `version`."""

    state: Literal["valid", "invalid"]
    version: int
    published_at: datetime
    source: Source
    reason: str | None = None
    file: File | None = None


class _Versioned(msgspec.Struct):
    format: int


_Kind = TypeVar("_Kind", bound=Entry)


def key_of(prefix: bytes, publication: str, part: int | None = None) -> bytes:
    return prefix + (publication if part is None else f"{publication}/{part}").encode()


def decode_entry(value: bytes, kind: type[_Kind], place: str) -> _Kind | None:
    """None for what no lsdf-stream wrote."""
    try:
        found = msgspec.json.decode(value, type=_Versioned).format
        if found <= FORMAT:
            return msgspec.json.decode(value, type=kind)
    except (msgspec.MsgspecError, UnicodeError, RecursionError):
        return None
    raise InputError(
        f"the feed has format {found}, and this lsdf-stream reads up to {FORMAT}; upgrade it",
        place=place,
        reason="newer_format",
    )
