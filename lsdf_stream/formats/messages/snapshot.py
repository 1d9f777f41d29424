"""Snapshot messages, as JSON or as MessagePack with packed arrays."""

import codecs
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from math import nan
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.left_out import FieldWatch, LeftOutFields
from lsdf_stream.formats.limits import (
    DEFAULT_LIMITS,
    Limits,
    check_count,
    check_grid_name,
    check_ids,
    check_size,
    shorten,
)
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.text.json_text import check_shape, without_non_finite
from lsdf_stream.formats.text.times import EARLIEST_COUNT, LATEST, SECOND, find_zone, only_instant, parse_time
from lsdf_stream.formats.text.words import missing_numbers, read_value
from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.rows import FROM, TO, branch_of
from lsdf_stream.model.snapshots import Snapshots, format_time

BINARY_FORMAT = 1
REASONS = (
    "too_large",
    "too_deep",
    "too_many_ids",
    "malformed",
    "invalid_field",
    "invalid_timestamp",
    "invalid_id",
    "invalid_grid",
    "invalid_quality",
    "empty",
    "unknown_format",
)

_SECTIONS = ("injection", "flow_from", "flow_to", "closed", "control")
_CLOSED = _SECTIONS.index("closed")
_MAP_MARKERS = frozenset((*range(0x80, 0x90), 0xDE, 0xDF))
_CACHED_IDS = 500_000
_FEWEST_PRESENT = 0.8  # of the usual ids; a message with fewer sets them anew
_BLOCK_VALUES = 8 << 20

_Parsed = TypeVar("_Parsed")
_Section = dict[str, float | str | None]


class _Json(msgspec.Struct, gc=False):
    timestamp: str | int | float
    injection: _Section | None
    grid: str | None = None
    flow_from: _Section | None = None
    flow_to: _Section | None = None
    closed: dict[str, bool | float | str | None] | None = None
    control: _Section | None = None
    topology: str | int | None = None


class _Packed(msgspec.Struct, gc=False):
    ids: msgspec.Raw  # left unparsed: they are nearly always those of the last message
    values: bytes


class _Version(msgspec.Struct):
    format: int


class _Binary(msgspec.Struct, omit_defaults=True, gc=False):
    format: int
    timestamp: int
    injection: _Packed
    grid: str | None = None
    flow_from: _Packed | None = None
    flow_to: _Packed | None = None
    closed: _Packed | None = None
    control: _Packed | None = None
    topology: str | None = None


class Layout(NamedTuple):
    """The ids of a message, shared by the messages of a grid for as long as they hardly change."""

    buses: tuple[str, ...]
    rows: tuple[str, ...]
    switches: tuple[str, ...]
    controls: tuple[str, ...]
    counts: tuple[int, ...]  # of ids in each section


class Message(NamedTuple):
    """One decoded snapshot. `values` packs injections, flows, statuses and controls as float64."""

    grid: str
    time: int
    layout: Layout
    values: bytes
    topology: str | None

    @property
    def nbytes(self) -> int:
        return len(self.values)


class SnapshotDecoder:
    """Decodes snapshot messages, checking each distinct list of ids once. Not thread-safe.

    `grid` is that of messages that name none; without it they are refused. Of the `conventions`,
    the time zone, the order of dates and the words for a missing value apply.
    """

    def __init__(
        self,
        limits: Limits = DEFAULT_LIMITS,
        *,
        grid: str | None = None,
        conventions: Conventions | None = None,
    ) -> None:
        self._default_grid = grid
        self._limits = limits
        self._conventions = conventions or Conventions()
        self._zone = find_zone(self._conventions.timezone)
        self._left_out = LeftOutFields()
        self._json = FieldWatch(msgspec.json.Decoder, _Json, self._left_out)
        self._binary = FieldWatch(msgspec.msgpack.Decoder, _Binary, self._left_out)
        self._layouts: dict[tuple[bytes, ...], Layout] = {}
        self._blanks: dict[str, tuple[Layout, list[_Section]]] = {}
        self._cached_ids = 0

    def decode(self, value: bytes | None, key: bytes | None = None) -> Message:
        """Raises InputError, with one of `REASONS`, and nothing else."""
        if not value:
            raise InputError("the message is empty", reason="empty")
        check_size(value, self._limits)
        message = self._from_binary(value, key) if value[0] in _MAP_MARKERS else self._from_json(value, key)
        if message.topology is not None:
            check_ids([message.topology], self._limits, "the topology label")
        return message

    def warnings(self) -> list[str]:
        """Sentences on the fields that were left out. Each is returned once."""
        return self._left_out.warnings()

    def _from_json(self, text: bytes, key: bytes | None) -> Message:
        body = parse_json(text, self._json.decode, self._limits)
        time = only_instant(parse_time(body.timestamp, self._conventions.date_order), self._zone)
        grid = self._grid(body.grid, key)
        given = [getattr(body, name) or {} for name in _SECTIONS]
        layout, sections = self._align(grid, given)
        values = [*map(self._pack, _SECTIONS, sections)]
        _check_statuses(values[_CLOSED])
        topology = None if body.topology in (None, "") else str(body.topology)
        return Message(grid, time, layout, b"".join(values), topology)

    def _align(self, grid: str, given: list[_Section]) -> tuple[Layout, list[_Section]]:
        """Lay a message over the ids that its grid usually has, so that absent ids make no new layout."""
        _check_not_empty(given)
        if grid in self._blanks:
            layout, blanks = self._blanks[grid]
            if [*map(list, given)] == [*map(list, blanks)]:  # the usual case, and far cheaper than merging
                return layout, given
            merged = [blank | section for blank, section in zip(blanks, given, strict=True)]
            counts = tuple(map(len, merged))
            if _FEWEST_PRESENT * sum(counts) <= sum(map(len, given)):
                if counts == layout.counts:
                    return layout, merged
                with suppress(InputError):  # the message alone may be within the limits
                    return self._adopt(grid, merged), merged
        return self._adopt(grid, given), given

    def _adopt(self, grid: str, sections: list[_Section]) -> Layout:
        layout = self._layout(sections)
        self._blanks[grid] = layout, [dict.fromkeys(section, nan) for section in sections]
        return layout

    def _pack(self, name: str, section: _Section) -> bytes:
        missing_words = self._conventions.missing_words
        try:
            values = np.fromiter(section.values(), np.float64, len(section))  # None becomes NaN
        except ValueError:
            values = np.array([_read(name, *entry, missing_words) for entry in section.items()], np.float64)
        for number in missing_numbers(missing_words):
            values[values == number] = nan
        return values.tobytes()

    def _from_binary(self, data: bytes, key: bytes | None) -> Message:
        try:
            body = _parse(self._binary.decode, data)
        except InputError:
            _check_format(_parse(msgspec.msgpack.Decoder(_Version).decode, data).format)
            raise
        _check_format(body.format)
        if not EARLIEST_COUNT * SECOND <= body.timestamp <= LATEST:
            cause = f"the timestamp {body.timestamp} is out of range; it counts microseconds since 1970"
            raise InputError(cause, reason="invalid_timestamp")
        sections = [getattr(body, name) or _ABSENT for name in _SECTIONS]
        packed_ids = tuple(bytes(section.ids) for section in sections)
        if (layout := self._layouts.get(packed_ids)) is None:
            layout = self._layouts[packed_ids] = self._layout([*map(self._ids, packed_ids)])
        values = [*map(_widen, _SECTIONS, sections, layout.counts)]
        _check_statuses(values[_CLOSED])
        return Message(
            self._grid(body.grid, key), body.timestamp, layout, b"".join(values), body.topology or None
        )

    def _ids(self, packed: bytes) -> list[str]:
        # The length of an array stands in its header, and is checked before the array is built.
        if packed[0] == 0xDD:
            check_count(range(int.from_bytes(packed[1:5])), self._limits.max_values, "ids")
        ids = _parse(msgspec.msgpack.Decoder(list[str]).decode, packed)
        if len(set(ids)) < len(ids):
            raise InputError("an id stands twice in one list", reason="invalid_id")
        return ids

    def _layout(self, sections: Sequence[Collection[str]]) -> Layout:
        _check_not_empty(sections)
        buses, from_ends, to_ends, switches, controls = sections
        branches = {*from_ends, *to_ends, *switches}
        check_count(buses, self._limits.max_buses, "buses")
        check_count(branches, self._limits.max_branches, "branches")
        check_count(controls, self._limits.max_controls, "controls")
        check_ids((*buses, *sorted(branches), *controls), self._limits)
        counts = tuple(map(len, sections))
        if self._cached_ids > _CACHED_IDS:
            self._layouts.clear()
            self._blanks.clear()
            self._cached_ids = 0
        self._cached_ids += sum(counts) + sum(map(len, (*buses, *branches, *controls))) // 32 + 10
        rows = (*(FROM + branch for branch in from_ends), *(TO + branch for branch in to_ends))
        return Layout(tuple(buses), rows, tuple(switches), tuple(controls), counts)

    def _grid(self, named: str | None, key: bytes | None) -> str:
        try:
            keyed = key.decode() if key else None
        except UnicodeDecodeError:
            raise InputError("the key is not UTF-8 text", reason="invalid_grid") from None
        name = (keyed or self._default_grid) if named is None else named
        if name is None:
            raise InputError("neither the key nor the field `grid` names a grid", reason="invalid_grid")
        if keyed not in (None, name):
            cause = f"the key is {shorten(keyed)}, but the field `grid` is {shorten(name)}"
            raise InputError(cause, reason="invalid_grid")
        check_grid_name(name, self._limits)
        return name


_ABSENT = _Packed(msgspec.Raw(msgspec.msgpack.encode([])), b"")


def to_blocks(messages: Sequence[Message]) -> Iterator[Snapshots]:
    """One grid's messages as one block, or as several where their ids differ so that one would be huge."""
    runs: list[Snapshots] = []
    ids: set[tuple[int, str]] = set()
    layouts: set[int] = set()
    count = 0
    for identity, run in groupby(messages, key=lambda message: id(message.layout)):
        block = _block(list(run))
        if runs and (count + len(block)) * len(ids) > _BLOCK_VALUES:
            yield Snapshots.join(runs)
            runs, ids, layouts, count = [], set(), set(), 0
        runs.append(block)
        count += len(block)
        if identity not in layouts and len(block) < len(messages):
            layouts.add(identity)
            tables = (block.buses, block.rows, block.switches, block.controls)
            ids.update((table, name) for table, names in enumerate(tables) for name in names)
    if runs:
        yield Snapshots.join(runs)


def parse_json(text: bytes, decode: Callable[[bytes], _Parsed], limits: Limits) -> _Parsed:
    """Parse within the limits, taking NaN and Infinity as null."""
    text = text.removeprefix(codecs.BOM_UTF8)
    check_shape(text, limits)
    try:
        return _parse(decode, text)
    except InputError as error:
        if error.reason != "malformed":
            raise
    return _parse(decode, without_non_finite(text))


def _parse(decode: Callable[[bytes], _Parsed], data: bytes) -> _Parsed:
    try:
        return decode(data)
    except msgspec.ValidationError as error:
        raise InputError(f"a field is wrong: {error!s:.200}", reason="invalid_field") from None
    except RecursionError:
        raise InputError("the message is nested too deeply", reason="too_deep") from None
    except (msgspec.DecodeError, ValueError, OverflowError) as error:
        raise InputError(f"the message cannot be parsed: {error!s:.200}", reason="malformed") from None


def _read(section: str, name: str, value: float | str | None, missing_words: Sequence[str]) -> float | None:
    if not isinstance(value, str):
        return value
    if (number := read_value(value, missing_words, status=section == "closed")) is None:
        cause = f"`{section}` holds {shorten(value)} for {shorten(name)}, which is not a number"
        raise InputError(cause, reason="invalid_field")
    return number


def _check_not_empty(sections: Sequence[Collection[str]]) -> None:
    if not any(sections[:3]):
        raise InputError("the snapshot holds neither injections nor flows", reason="empty")


def _widen(name: str, section: _Packed, count: int) -> bytes:
    for dtype in ("<f8", "<f4"):
        if len(section.values) == count * np.dtype(dtype).itemsize:
            with np.errstate(invalid="ignore"):
                return np.frombuffer(section.values, dtype).astype(np.float64, copy=False).tobytes()
    cause = f"`{name}` has {count} ids, but {len(section.values)} bytes of values"
    raise InputError(cause, reason="invalid_field")


def _check_format(version: int) -> None:
    if version != BINARY_FORMAT:
        cause = f"the message has format {version}, and this version reads format {BINARY_FORMAT}"
        raise InputError(cause, reason="unknown_format")


def _check_statuses(packed: bytes) -> None:
    if packed:
        statuses = np.frombuffer(packed)
        if len(wrong := statuses[(statuses != 0) & (statuses != 1) & ~np.isnan(statuses)]):
            raise InputError(f"`closed` holds {wrong[0]:g}, which is neither 1 nor 0", reason="invalid_field")


def _block(messages: Sequence[Message]) -> Snapshots:
    buses, rows, switches, controls, _ = messages[0].layout
    values = np.frombuffer(bytearray().join(message.values for message in messages))
    values[np.isinf(values)] = np.nan
    injections, flows, closed, settings = np.hsplit(
        values.reshape(len(messages), -1), np.cumsum([len(buses), len(rows), len(switches)])
    )
    times = np.array([message.time for message in messages], dtype="datetime64[us]")
    topologies = tuple(message.topology for message in messages)
    return Snapshots(times, buses, injections, rows, flows, switches, closed, topologies, controls, settings)


def encode_json(block: Snapshots, grid: str) -> Iterator[bytes]:
    sections = _sections(block)
    for k, time in enumerate(block.timestamps):
        body: dict[str, object] = {"grid": grid, "timestamp": format_time(time)}
        for name, (ids, table) in sections.items():
            values = table[k].tolist()  # msgspec writes NaN as null
            if name == "closed":
                values = [{1: True, 0: False}.get(value) for value in values]
            body[name] = dict(zip(ids, values, strict=True))
        if block.topologies[k] is not None:
            body["topology"] = block.topologies[k]
        yield msgspec.json.encode(body)


def encode_binary(block: Snapshots, grid: str) -> Iterator[bytes]:
    sections = _sections(block)
    ids = {name: msgspec.Raw(msgspec.msgpack.encode(ids)) for name, (ids, _) in sections.items()}
    for k, time in enumerate(block.timestamps.astype(np.int64).tolist()):
        packed = {
            name: _Packed(ids[name], table[k].astype("<f8").tobytes())
            for name, (_, table) in sections.items()
        }
        body = _Binary(BINARY_FORMAT, time, grid=grid, topology=block.topologies[k], **packed)
        yield msgspec.msgpack.encode(body)


def _sections(block: Snapshots) -> dict[str, tuple[Sequence[str], Floats]]:
    sections: dict[str, tuple[Sequence[str], Floats]] = {"injection": (block.buses, block.injections)}
    for name, end in (("flow_from", FROM), ("flow_to", TO)):
        columns: Indices = np.flatnonzero([row.startswith(end) for row in block.rows])
        if len(columns) or end == FROM:
            sections[name] = ([branch_of(block.rows[column]) for column in columns], block.flows[:, columns])
    if block.switches:
        sections["closed"] = (block.switches, block.closed)
    if block.controls:
        sections["control"] = (block.controls, block.control_values)
    return sections
