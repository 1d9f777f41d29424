"""Files with a message on each line: snapshots, or tag readings as a topic's dump has them."""

from collections.abc import Iterator
from contextlib import suppress

import msgspec
import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.long_table import LongReader
from lsdf_stream.formats.messages import SnapshotDecoder, parse_json, to_blocks
from lsdf_stream.formats.table_source import TableSource
from lsdf_stream.formats.tags import TagDecoder
from lsdf_stream.formats.text import NOT_UTF8, UNDECODED, Chunk, at_line, read_chunks
from lsdf_stream.formats.times import find_zone, instants
from lsdf_stream.formats.translator import UNKNOWN
from lsdf_stream.formats.windows import READING, Readings
from lsdf_stream.model.snapshots import Snapshots

_UNNAMED_GRID = "grid"


def first_message(source: TableSource) -> bytes | None:
    """The file's first line, if it begins as a JSON object or an array of them does."""
    lines = (line for chunk in _chunks(source) for line in chunk.data.split(b"\n") if line.strip())
    line = next(lines, b"").strip()
    return (
        line
        if b"".join(line[:40].split()).removeprefix(b"[").startswith((b'{"', b"{}")) or line == b"{"
        else None
    )


def read_json_lines(source: TableSource, first: bytes) -> Iterator[Snapshots]:
    source.notes.understood["file"] = "JSON lines"
    with suppress(InputError):  # the proper reader will say what is wrong, and where
        body = parse_json(first, msgspec.json.decode, source.options.limits)
        if (
            not isinstance(body, dict)
            or not body.keys() & {"injection", "flow_from", "grid"}
            or "value" in body
        ):
            reader = LongReader(source)
            return reader.snapshots(_readings(source, reader))
    return _snapshots(source)


def _snapshots(source: TableSource) -> Iterator[Snapshots]:
    source.notes.understood["layout"] = "a snapshot on each line"
    decoder = SnapshotDecoder(source.options.limits, find_zone(source.options.timezone), _UNNAMED_GRID)
    for chunk in _chunks(source):
        messages = []
        for number, line in _lines(source, chunk):
            try:
                message = decoder.decode(line)
                if source.wants_grid(message.grid):
                    messages.append(message)
            except InputError as error:
                raise InputError(
                    error.cause, place=at_line(source.path, number), reason=error.reason
                ) from None
        source.progress(chunk.done)
        yield from to_blocks(messages)


def _readings(source: TableSource, reader: LongReader) -> Iterator[Readings]:
    options, zone = source.options, find_zone(source.options.timezone)
    decoder = TagDecoder(options, source.translator, reader.windows, options.limits)
    for chunk in _chunks(source):
        rows, unknown, bad = [], [], 0
        for number, line in _lines(source, chunk):
            try:
                for reading in decoder.decode(line):
                    time, later = instants(reading.stamp, zone)
                    if time != later and not options.skip_repeated_hour:
                        raise InputError(f"this time happens twice in {zone}; say --skip-repeated-hour")
                    reader.assumed_utc |= zone is None and not reading.stamp.zoned
                    if reading.slot == UNKNOWN:
                        unknown.append(reading.tag)
                    elif reading.slot >= 0 and time == later:
                        rows.append((time, reading.slot, reading.value))
                        bad += not reading.good
            except InputError as error:
                raise InputError(
                    error.cause, place=at_line(source.path, number), reason=error.reason
                ) from None
        reader.note(bad=bad, done=chunk.done, unknown=unknown)
        yield np.array(rows, dtype=READING)


def _chunks(source: TableSource) -> Iterator[Chunk]:
    return read_chunks(source.path, source.options.encoding)


def _lines(source: TableSource, chunk: Chunk) -> Iterator[tuple[int, bytes]]:
    damaged = not chunk.data.isascii() and UNDECODED.encode() in chunk.data
    for number, line in enumerate(chunk.data.split(b"\n"), chunk.first_line):
        if damaged and UNDECODED.encode() in line:
            raise InputError(f"this {NOT_UTF8}", place=at_line(source.path, number))
        if line and not line.isspace():
            yield number, line
