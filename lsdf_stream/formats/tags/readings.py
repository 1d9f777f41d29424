"""Tag messages: one reading, or an array of them, as JSON with field names of the sender's choice."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from math import isfinite, nan
from typing import NamedTuple

import msgspec

from lsdf_stream.errors import InputError
from lsdf_stream.formats.left_out import LeftOutFields
from lsdf_stream.formats.limits import Limits, check_size, shorten
from lsdf_stream.formats.messages.snapshot import parse_json
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.tags.fields import FieldFinder, Fields
from lsdf_stream.formats.tags.quality import code_of, is_good
from lsdf_stream.formats.tags.switches import state_number
from lsdf_stream.formats.tags.targets import TOPOLOGY, tag_of_value
from lsdf_stream.formats.tags.translator import IGNORED, NOT_A_STATUS, Translator
from lsdf_stream.formats.tags.units import UNIT_NAMES
from lsdf_stream.formats.tags.windows import Windows
from lsdf_stream.formats.text.times import Stamp, parse_time
from lsdf_stream.formats.text.words import missing_numbers, read_value, squeeze
from lsdf_stream.model.snapshots import Snapshots, format_time

_CACHED_VERDICTS, _LONGEST_CACHED = 1000, 200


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
    """
    Attributes:
        left_out: the fields that nothing reads.
    """

    def __init__(
        self, conventions: Conventions, translator: Translator, windows: Windows, limits: Limits
    ) -> None:
        self.left_out = LeftOutFields()
        self._conventions = conventions
        self._translator = translator
        self._windows = windows
        self._limits = limits
        self._decode = msgspec.json.Decoder().decode
        self._finder = FieldFinder(conventions, self.left_out)
        self._missing_numbers = missing_numbers(conventions.missing_words)
        self._tag_fields, self._time_fields = conventions.tag_fields, conventions.time_fields
        self._quality_fields = conventions.quality_fields
        self._needs_quality = conventions.needs_quality
        self._verdicts: dict[str, tuple[bool, tuple[str, object] | None]] = {}
        self._value_fields = conventions.value_fields
        self._required = {*self._tag_fields, *self._time_fields, *self._value_fields}

    def decode(self, message: bytes | None) -> list[Reading]:
        if not message:
            raise InputError("the message is empty", reason="empty")
        check_size(message, self._limits)
        return list(self.readings(parse_json(message, self._decode, self._limits)))

    def readings(self, body: object) -> Iterator[Reading]:
        """Those of a message that has been parsed."""
        order, several = self._conventions.date_order, len(self._value_fields) > 1
        for fields in self._finder.readings(body):
            tag = _joined(fields, self._tag_fields, "/", (str, int), "a tag", "invalid_id")
            time = _joined(
                fields, self._time_fields, " ", (str, int, float), "a timestamp", "invalid_timestamp"
            )
            stamp = parse_time(time, order)
            for name in self._value_fields:
                if name in fields:
                    yield self._reading(
                        tag_of_value(tag, name) if several else tag, stamp, fields[name], fields
                    )

    def _reading(self, tag: str, stamp: Stamp, written: object, fields: Fields) -> Reading:
        slot = self._translator.slot(tag)
        if slot <= IGNORED:
            return Reading(tag, slot, stamp, nan, good=True)
        extras = {name: value for name, value in fields.items() if name not in self._required}
        # A feed has few different codes and units. By `repr`, since Python takes True for 1.
        if (verdict := self._verdicts.get(key := repr(extras))) is None:
            units = {name: extras.pop(name) for name in list(extras) if self._is_unit(name)}
            verdict = self._is_good(extras), units.popitem() if units else None
            if len(self._verdicts) < _CACHED_VERDICTS and len(key) < _LONGEST_CACHED:
                self._verdicts[key] = verdict
        good, unit = verdict
        if not good:
            return Reading(tag, slot, stamp, nan, good)
        value = self._value(written, slot)
        return Reading(tag, slot, stamp, value * self._conversion(slot, *unit) if unit else value, good)

    def _is_unit(self, name: str) -> bool:
        return name not in self._quality_fields and squeeze(name) in UNIT_NAMES

    def _conversion(self, slot: int, name: str, unit: object) -> float:
        conversion = self._translator.conversion(slot, "" if unit is None else str(unit))
        if conversion is None:
            self.left_out.add([name])
        return conversion or 1.0

    def _is_good(self, codes: Fields) -> bool:
        conventions = self._conventions
        if self._needs_quality and not (codes and conventions.implies_flags):
            for name in self._quality_fields:
                if name not in codes:
                    raise InputError(f"the field {name!r} is absent", reason="invalid_field")
        if not conventions.implies_flags:
            codes = {name.rpartition(".")[2]: codes.get(name) for name in self._quality_fields}
        try:
            return is_good(code_of(codes, conventions), conventions)
        except InputError:
            if self._needs_quality or not conventions.implies_flags or "quality" in codes:
                raise
        # Nobody asked for these fields, so a code that we cannot read must not stop the feed.
        self.left_out.add(codes)
        return True

    def _state(self, value: Fields, slot: int) -> object:
        """PI gives a state as its name and number. A system state's number is no measurement."""
        state = {squeeze(key): own for key, own in value.items()}
        if not isinstance(name := state.get("name"), str):
            return value
        if state.get("issystem") is True:
            return None
        if slot in self._translator.coded_switches:
            return state.get("value", name)
        if slot in self._translator.plain_switches and read_value(name, status=True) is None:
            return state.get("value", name)
        return name

    def _value(self, value: object, slot: int) -> float:
        if isinstance(value, dict):
            value = self._state(value, slot)
        if value is None:
            return nan
        if slot in self._translator.worded_switches and isinstance(value, str | int | float):
            return state_number(str(value))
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
            for field, part in (*_parts(names.tag_fields, tag, "/"), *_parts(names.time_fields, time, "T")):
                _put(body, field, part)
            _put(body, names.value_fields[0], value)
            for field, code in quality.items():
                _put(body, field, code)
            yield msgspec.json.encode(body)


def _joined(
    fields: Fields, names: list[str], mark: str, kinds: tuple[type, ...], what: str, reason: str
) -> str:
    """The text of one field, or of several. Empty parts are dropped."""
    if len(names) == 1 and type(only := fields[names[0]]) is str:
        return only
    parts = [fields[name] for name in names]
    for part in parts:
        if type(part) not in kinds:
            raise InputError(f"{shorten(part)} is not {what}", reason=reason)
    return mark.join([str(part) for part in parts if part != ""])


def _parts(names: list[str], text: str, mark: str) -> Iterator[tuple[str, str]]:
    return zip_longest(names, text.split(mark, len(names) - 1), fillvalue="")


def _put(body: dict[str, object], path: str, value: object) -> None:
    outer, _, inner = path.partition(".")
    nested = body.setdefault(outer, {} if inner else value)
    if inner and isinstance(nested, dict):
        _put(nested, inner, value)
