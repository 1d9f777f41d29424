"""Files with a message on each line: snapshots, or tag readings as a topic's dump has them."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import msgspec
import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.messages.snapshot import Message, SnapshotDecoder, parse_json, to_blocks
from lsdf_stream.formats.tables.long import LongReader
from lsdf_stream.formats.tables.sheets.time_column import HOUR_LEFT_OUT
from lsdf_stream.formats.tables.source import TableSource
from lsdf_stream.formats.tags.readings import Reading, TagDecoder
from lsdf_stream.formats.tags.translator import UNKNOWN
from lsdf_stream.formats.tags.windows import READING, Readings
from lsdf_stream.formats.text.decoding import NOT_UTF8, UNDECODED, Chunk, at_line, read_chunks
from lsdf_stream.formats.text.times import RepeatedHourError, find_zone, only_instant
from lsdf_stream.model.snapshots import Snapshots

_UNNAMED_GRID = "(unnamed)"
_ONE_ON_EACH_LINE = "a JSON file needs one message on each line; `jq -c '.[]'` makes that of an array"
_Item = TypeVar("_Item")


def first_message(source: TableSource) -> bytes | None:
    """The file's first line, if it begins as a JSON object or an array of them does."""
    lines = (line for chunk in _chunks(source) for line in chunk.data.split(b"\n") if line.strip())
    line = next(lines, b"").strip()
    start = b"".join(line[:40].split())
    if start in (b"{", b"[", b"[{"):
        raise InputError(_ONE_ON_EACH_LINE)
    return line if start.removeprefix(b"[").startswith((b'{"', b"{}")) else None


def read_json_lines(source: TableSource, first: bytes) -> Iterator[Snapshots]:
    source.notes.understood["file"] = "JSON lines"
    try:
        body = parse_json(first, msgspec.json.decode, source.options.limits)
    except InputError:
        return _snapshots(source)  # which says what is wrong, and where
    entry = body[0] if isinstance(body, list) else body
    if not entry.keys() & {"injection", "flow_from", "flow_to"}:
        reader = LongReader(source)
        return reader.snapshots(_readings(source, reader))
    if isinstance(body, list):
        raise InputError(_ONE_ON_EACH_LINE)
    return _snapshots(source)


def _snapshots(source: TableSource) -> Iterator[Snapshots]:
    options = source.options
    if options.tag_map or options.window_seconds or options.hold_seconds or options.needs_quality:
        raise InputError(
            "these are whole snapshots, to which no tag map, window, hold or quality code applies"
        )
    source.notes.understood["layout"] = "a snapshot on each line"
    decoder = SnapshotDecoder(options.limits, grid=_UNNAMED_GRID, conventions=options)

    def read(line: bytes) -> list[Message]:
        message = decoder.decode(line)
        return [message] if message.grid == _UNNAMED_GRID or source.wants_grid(message.grid) else []

    for chunk in _chunks(source):
        yield from to_blocks(_read_lines(source, chunk, read))
        source.progress(chunk.done)


def _readings(source: TableSource, reader: LongReader) -> Iterator[Readings]:
    options, zone = source.options, find_zone(source.options.timezone)
    decoder = TagDecoder(options, source.translator, reader.windows, options.limits)

    def read(line: bytes) -> list[tuple[int, Reading]]:
        return [(only_instant(reading.stamp, zone), reading) for reading in decoder.decode(line)]

    for chunk in _chunks(source):
        readings = _read_lines(source, chunk, read)
        used = [(time, reading) for time, reading in readings if reading.slot >= 0]
        reader.assumed_utc |= zone is None and not all(reading.stamp.zoned for _, reading in used)
        reader.note(
            bad=sum(not reading.good for _, reading in used),
            done=chunk.done,
            unknown=(reading.tag for _, reading in readings if reading.slot == UNKNOWN),
        )
        yield np.array([(time, reading.slot, reading.value) for time, reading in used], dtype=READING)


def _chunks(source: TableSource) -> Iterator[Chunk]:
    return read_chunks(source.path, source.options.encoding)


def _read_lines(source: TableSource, chunk: Chunk, read: Callable[[bytes], list[_Item]]) -> list[_Item]:
    items: list[_Item] = []
    damaged = not chunk.data.isascii() and UNDECODED.encode() in chunk.data
    for number, line in enumerate(chunk.data.split(b"\n"), chunk.first_line):
        try:
            if damaged and UNDECODED.encode() in line:
                raise InputError(f"this {NOT_UTF8}")
            if line and not line.isspace():
                items += read(line)
        except InputError as error:
            cause = error.cause
            if isinstance(error, RepeatedHourError):
                if source.options.skip_repeated_hour:
                    source.notes.warn(HOUR_LEFT_OUT)
                    continue
                cause += ", or say --skip-repeated-hour"
            raise InputError(cause, place=at_line(source.path, number), reason=error.reason) from None
    return items
