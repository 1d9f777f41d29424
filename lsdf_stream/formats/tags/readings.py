"""Tag messages: one reading, or an array of them, as JSON with field names of the sender's choice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from math import isfinite, nan
from typing import NamedTuple

import msgspec

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits, check_size, shorten
from lsdf_stream.formats.messages.snapshot import parse_json
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.tags.quality import is_good
from lsdf_stream.formats.tags.targets import TOPOLOGY
from lsdf_stream.formats.tags.translator import IGNORED, NOT_A_STATUS, Translator
from lsdf_stream.formats.tags.windows import Windows
from lsdf_stream.formats.text.times import Stamp, parse_time
from lsdf_stream.formats.text.words import missing_numbers, read_value
from lsdf_stream.model.rows import INJECTION
from lsdf_stream.model.snapshots import Snapshots, format_time

_ABSENT = object()


@dataclass(frozen=True, kw_only=True)
class TagSettings(Conventions):
    """The conventions of a live feed, and how long to wait for it.

    Attributes:
        grace_seconds: how far behind the newest readings of its partition a reading may be.
        idle_seconds: how long a partition must be silent to count as quiet. None means a window
            and its grace.
        max_open_readings: past this many, 20 bytes each, the oldest windows close early.
    """

    grace_seconds: float = 5.0
    idle_seconds: float | None = None
    max_open_readings: int = 4_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_open_readings < 100:
            raise InputError(f"max_open_readings must be at least 100, not {self.max_open_readings}")

    @property
    def quiet_seconds(self) -> float:
        return (
            max(self.window_seconds + self.grace_seconds, 1.0)
            if self.idle_seconds is None
            else self.idle_seconds
        )


class Reading(NamedTuple):
    """`slot` is negative for a tag that is not used. `value` is NaN if it is missing or not `good`."""

    tag: str
    slot: int
    stamp: Stamp
    value: float
    good: bool


class TagDecoder:
    def __init__(
        self, conventions: Conventions, translator: Translator, windows: Windows, limits: Limits
    ) -> None:
        self._conventions = conventions
        self._translator = translator
        self._windows = windows
        self._limits = limits
        self._decode = msgspec.json.Decoder().decode
        self._missing_numbers = missing_numbers(conventions.missing_words)
        self._quality_fields = conventions.quality_fields
        self._needs_quality = conventions.needs_quality

    def decode(self, message: bytes | None) -> list[Reading]:
        if not message:
            raise InputError("the message is empty", reason="empty")
        check_size(message, self._limits)
        body = parse_json(message, self._decode, self._limits)
        return [self._reading(item) for item in (body if isinstance(body, list) else [body])]

    def _reading(self, body: object) -> Reading:
        names = self._conventions
        tag, time = _field(body, names.tag_field), _field(body, names.time_field)
        if type(tag) not in (str, int):
            raise InputError(f"the tag {shorten(tag)} is not text", reason="invalid_id")
        if not isinstance(time, str | int | float):
            raise InputError(f"{shorten(time)} is not a timestamp", reason="invalid_timestamp")
        stamp = parse_time(time, names.date_order)
        slot = self._translator.slot(str(tag))
        if slot <= IGNORED:
            return Reading(str(tag), slot, stamp, nan, good=True)
        good = is_good(self._quality(body), names)
        value = self._value(_field(body, names.value_field), slot) if good else nan
        return Reading(str(tag), slot, stamp, value, good)

    def _quality(self, body: object) -> object:
        if len(self._quality_fields) == 1:
            return _field(body, self._quality_fields[0], required=self._needs_quality)
        return {
            path.rpartition(".")[2]: _field(body, path, required=self._needs_quality)
            for path in self._quality_fields
        }

    def _value(self, value: object, slot: int) -> float:
        if value is None:
            return nan
        if slot == self._translator.label_slot and isinstance(value, str | int):
            return self._windows.label_value(str(value).strip())
        is_switch = slot in self._translator.plain_switches
        numeric = (float, int, bool) if is_switch else (float, int)
        if isinstance(value, float | int) and type(value) in numeric and abs(value) < 1e308:
            number: float | None = float(value)
        elif isinstance(value, str):
            number = read_value(value, self._conventions.missing_words, status=is_switch)
        else:
            number = None
        if number is None:
            cause = f"the value {shorten(value)} is not a number, nor one of missing_words"
            raise InputError(cause, reason="invalid_field")
        if not isfinite(number) or number in self._missing_numbers:
            return nan
        if is_switch and number not in (0, 1):
            raise InputError(f"the status {number:g} {NOT_A_STATUS}", reason="invalid_field")
        return number


def encode_tags(block: Snapshots, conventions: Conventions | None = None) -> Iterator[bytes]:
    """A message for each value that is not missing, with its column's name as the tag."""
    names = conventions or Conventions()
    tags, table = block.column_names(), block.table()
    fields = names.quality_fields
    codes = str(names.good_quality[0]).split(maxsplit=len(fields) - 1) if names.good_quality else []
    quality = dict(zip_longest(fields, codes, fillvalue="" if codes else "good"))
    for time, row, label in zip(map(format_time, block.timestamps), table, block.topologies, strict=True):
        values = [(tag, value) for tag, value in zip(tags, row.tolist(), strict=True) if isfinite(value)]
        for tag, value in [*values, *([(TOPOLOGY, label)] if label else [])]:
            body: dict[str, object] = {}
            _put(body, names.tag_field, tag)
            _put(body, names.time_field, time)
            _put(body, names.value_field, value)
            for field, code in quality.items():
                _put(body, field, code)
            yield msgspec.json.encode(body)


def column_names(buses: Sequence[str], rows: Sequence[str], switches: Sequence[str]) -> list[str]:
    return [*(INJECTION + bus for bus in buses), *rows, *(f"closed/{branch}" for branch in switches)]


def _field(body: object, path: str, *, required: bool = True) -> object:
    if not isinstance(body, dict):
        raise InputError(f"a reading is a JSON object, not {shorten(body)}", reason="invalid_field")
    value = body.get(path, _ABSENT)
    if value is _ABSENT:
        outer, _, inner = path.partition(".")
        if inner and isinstance(body.get(outer), dict):
            return _field(body[outer], inner, required=required)
        if required:
            cause = f"the field {path!r} is absent; the fields are {shorten(list(body), 120)}"
            raise InputError(cause, reason="invalid_field")
        return None
    return value


def _put(body: dict[str, object], path: str, value: object) -> None:
    outer, _, inner = path.partition(".")
    nested = body.setdefault(outer, {} if inner else value)
    if inner and isinstance(nested, dict):
        _put(nested, inner, value)
