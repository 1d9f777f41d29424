"""JSON files: a message on each line, as a topic's dump has them, or one document of readings."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import TypeVar

import msgspec
import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.messages.snapshot import Message, SnapshotDecoder, parse_json, to_blocks
from lsdf_stream.formats.tables.assembly import Assembly
from lsdf_stream.formats.tables.proposals import propose_fields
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
_SAMPLE = 100  # readings from which to propose the names of fields
_BATCH = 1 << 16
_Item = TypeVar("_Item")


class JsonFile:
    """
    Attributes:
        has_snapshots: whether it holds whole snapshots, and not single readings.
    """

    def __init__(self, source: TableSource, start: list[bytes]) -> None:
        self._source = source
        self._zone = find_zone(source.options.timezone)
        self._document: list[object] | None = None
        self._sample: list[object] = []
        # A message on each line ends with its closing bracket. A document is read whole.
        if len(start) == 1 or start[0].endswith((b"{", b"[", b",")):
            self._sample = self._parse_document(lines=len(start))
        for line in [] if self._document else start:
            try:
                self._sample.append(parse_json(line, msgspec.json.decode, source.options.limits))
            except InputError:
                break
        first = self._sample[0] if self._sample else {"injection": None}  # whose reader says what is wrong
        entry = first[0] if isinstance(first, list) and first else first
        self.has_snapshots = isinstance(entry, dict) and bool(
            entry.keys() & {"injection", "flow_from", "flow_to"}
        )
        if self.has_snapshots and (entry is not first or (self._document and len(start) > 1)):
            raise InputError(_ONE_ON_EACH_LINE)
        source.notes.understood["file"] = (
            "a JSON document" if self._document and not self.has_snapshots else "JSON lines"
        )

    @classmethod
    def open(cls, source: TableSource) -> "JsonFile | None":
        """None unless the file begins as a JSON object or an array of them does."""
        lines = (
            line.strip() for chunk in _chunks(source) for line in chunk.data.split(b"\n") if line.strip()
        )
        first = next(lines, b"")
        start = b"".join(first[:40].split())
        if start in (b"{", b"[", b"[{") or start.removeprefix(b"[").startswith((b'{"', b"{}")):
            return cls(source, [first, *islice(lines, _SAMPLE if len(first) < 1 << 14 else 1)])
        return None

    def snapshots(self) -> Iterator[Snapshots]:
        source, options = self._source, self._source.options
        source.notes.understood["layout"] = "a snapshot on each line"
        decoder = SnapshotDecoder(options.limits, grid=_UNNAMED_GRID, conventions=options)

        def read(line: bytes) -> list[Message]:
            message = decoder.decode(line)
            return [message] if message.grid == _UNNAMED_GRID or source.wants_grid(message.grid) else []

        for chunk in _chunks(source):
            yield from to_blocks(self._read_lines(chunk, read))
            source.progress(chunk.done)
        for warning in decoder.warnings():
            source.notes.warn(warning)

    def readings(self, assembly: Assembly) -> Iterator[Readings]:
        if self.has_snapshots:
            yield from map(assembly.readings, self.snapshots())
            return
        source, options = self._source, self._source.options
        source.notes.understood["layout"] = "single readings"
        propose_fields(list(islice(_records(self._sample, {}), _SAMPLE)), source, with_time=True)
        decoder = TagDecoder(options, source.translator, assembly.windows, options.limits)
        for readings in self._document_batches(decoder) if self._document else self._line_batches(decoder):
            used = [(time, reading) for time, reading in readings if reading.slot >= 0]
            assembly.assumed_utc |= not options.timezone and not all(own.stamp.zoned for _, own in used)
            assembly.bad += sum(not reading.good for _, reading in used)
            for tag in dict.fromkeys(reading.tag for _, reading in readings if reading.slot == UNKNOWN):
                assembly.note_unknown(tag)
            yield np.array([(time, reading.slot, reading.value) for time, reading in used], dtype=READING)
        for warning in decoder.left_out.warnings():
            source.notes.warn(warning)

    def _parse_document(self, lines: int) -> list[object]:
        text = b"".join(chunk.data for chunk in _chunks(self._source))
        if UNDECODED.encode() in text:
            line = text.count(b"\n", 0, text.index(UNDECODED.encode())) + 1
            raise InputError(f"this {NOT_UTF8}", place=at_line(self._source.path, line))
        limits = replace(self._source.options.limits, max_buses=len(text))  # the limit is for one scan
        try:
            self._document = parse_json(text, msgspec.json.Decoder().decode_lines, limits)
        except InputError:
            if lines > 1:
                raise
        return list(self._document or [])

    def _line_batches(self, decoder: TagDecoder) -> Iterator[list[tuple[int, Reading]]]:
        for chunk in _chunks(self._source):
            yield self._read_lines(chunk, lambda line: self._timed(decoder.decode(line)))
            self._source.progress(chunk.done)

    def _document_batches(self, decoder: TagDecoder) -> Iterator[list[tuple[int, Reading]]]:
        batch: list[tuple[int, Reading]] = []
        number = 1
        try:
            for reading in decoder.readings(self._document):
                batch += self._timed([reading])
                number += 1
                if len(batch) == _BATCH:
                    yield batch
                    batch = []
        except InputError as error:
            raise self._refusal(error, f"{self._source.path}, reading {number}") from None
        yield batch

    def _timed(self, readings: Iterable[Reading]) -> list[tuple[int, Reading]]:
        timed = []
        for reading in readings:
            try:
                timed.append((only_instant(reading.stamp, self._zone), reading))
            except RepeatedHourError:
                if not self._skips_hour():
                    raise
        return timed

    def _read_lines(self, chunk: Chunk, read: Callable[[bytes], list[_Item]]) -> list[_Item]:
        items: list[_Item] = []
        damaged = not chunk.data.isascii() and UNDECODED.encode() in chunk.data
        for number, line in enumerate(chunk.data.split(b"\n"), chunk.first_line):
            try:
                if damaged and UNDECODED.encode() in line:
                    raise InputError(f"this {NOT_UTF8}")
                if line and not line.isspace():
                    items += read(line)
            except InputError as error:
                if not (isinstance(error, RepeatedHourError) and self._skips_hour()):
                    raise self._refusal(error, at_line(self._source.path, number)) from None
        return items

    def _skips_hour(self) -> bool:
        if self._source.options.skip_repeated_hour:
            self._source.notes.warn(HOUR_LEFT_OUT)
        return self._source.options.skip_repeated_hour

    def _refusal(self, error: InputError, place: str) -> InputError:
        advice = ", or say --skip-repeated-hour" if isinstance(error, RepeatedHourError) else ""
        return InputError(error.cause + advice, place=place, reason=error.reason)


def _chunks(source: TableSource) -> Iterator[Chunk]:
    return read_chunks(source.path, source.options.encoding)


def _records(node: object, outer: dict[str, str]) -> Iterator[dict[str, str]]:
    """The innermost objects as rows of text, each with the fields of the objects around it."""
    if isinstance(node, list):
        for item in node:
            yield from _records(item, outer)
    elif isinstance(node, dict):
        fields = _texts(node)
        fields |= {name: text for name, text in outer.items() if name not in fields}
        lists = list(_lists_of_objects(node))
        yield from _records(lists, fields) if lists else [fields]


def _lists_of_objects(node: dict[str, object]) -> Iterator[object]:
    for value in node.values():
        if isinstance(value, dict):
            yield from _lists_of_objects(value)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield value


def _texts(node: dict[str, object], prefix: str = "") -> dict[str, str]:
    texts: dict[str, str] = {}
    for key, value in node.items():
        if isinstance(value, dict):
            texts |= _texts(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            texts[prefix + key] = "" if value is None else str(value)
    return texts
