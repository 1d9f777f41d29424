"""Which columns of a wide table hold values, and where each has its time and its quality."""

import re
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.options import Proposal
from lsdf_stream.formats.tables.sheets.head import TIME_NAMES, Clock, Head, find_clock, names_time, time_names
from lsdf_stream.formats.tables.sheets.opening import find_column
from lsdf_stream.formats.tables.sheets.sheet import Sheet
from lsdf_stream.formats.tables.source import TableSource
from lsdf_stream.formats.tags.quality import QUALITY_WORDS
from lsdf_stream.formats.tags.targets import QUANTITIES
from lsdf_stream.formats.tags.translator import UNKNOWN, Translator
from lsdf_stream.formats.tags.units import megawatts, split_unit
from lsdf_stream.formats.text.decoding import NOT_UTF8, UNDECODED
from lsdf_stream.formats.text.words import squeeze
from lsdf_stream.model.spelling import composed

_EDGES = re.compile(r"^[\W_]+|[\W_]+$")
_VALUE_SUFFIX = re.compile(r"[\W_]+(value|valuey|val|wert)\W*$", re.IGNORECASE)
_GOOD_WORD = r"(?i)^(good|ok|valid|bad)$"


@dataclass
class ValueColumn:
    """`quality` gives the position of each of its quality columns, by their word: status, iv."""

    position: int
    slot: int
    unit: str
    clock: Clock = ()
    quality: dict[str, int] = field(default_factory=dict)


def tag_of(name: str, translator: Translator) -> tuple[str, str]:
    """The tag in a column's name, and the unit in brackets that a mapped tag may have after it."""
    tag, unit = split_unit(name)
    return (tag, unit) if unit and not translator.maps(name) and translator.maps(tag) else (name, "")


class WideColumns:
    """
    Attributes:
        values: from left to right.
        grid: the column that names the grid, if there is one.
        unnamed: the columns under a blank header that nothing reads.
    """

    def __init__(self, sheet: Sheet, source: TableSource) -> None:
        self._sheet, self._source, self._header = sheet, source, sheet.header
        options, translator = source.options, source.translator
        self.grid = find_column(sheet, "grid")
        self._free = set(range(len(self._header))) - {self.grid}
        self._words = {squeeze(word) for word in (*QUALITY_WORDS, *options.quality_fields)} - {""}
        qualities = self._named_after_tags([*QUALITY_WORDS, *options.quality_fields])
        times = self._named_after_tags([*TIME_NAMES, "zeit", options.time_field])
        self.values = self._find_values()
        self._free -= {value.position for value in self.values}
        ignored = {column for column in self._free if translator.maps(self._header[column])}
        self._free -= {column for column in ignored if not names_time([self._header[column]], options)}
        self._head = Head(sheet, [value.position for value in self.values])
        for value in self.values:
            value.quality = qualities[value.position]
            value.clock = tuple(sorted(times[value.position].values(), key=self._is_time_of_day))
        self._add_clocks()
        self._add_bare_qualities(
            {column for own in (*qualities.values(), *times.values()) for column in own.values()}
        )
        self.unnamed = np.array(
            [column for column in sorted(self._free) if not self._header[column]], np.intp
        )
        names = dict.fromkeys(self._header[column] for column in sorted(self._free) if self._header[column])
        source.warn_of_unused(names, "columns")

    def _named_after_tags(self, words: Sequence[str]) -> defaultdict[int, dict[str, int]]:
        """For each tag's column, those named like it with one of these words before or after."""
        either = "|".join(re.escape(word) for word in words if word)
        patterns = [
            re.compile(pattern, re.IGNORECASE)
            for pattern in (rf"(?P<tag>.*[\W_])(?P<word>{either})\W*", rf"(?P<word>{either})(?P<tag>[\W_].*)")
        ]
        translator = self._source.translator
        candidates = [
            (column, match)
            for column in sorted(self._free)
            for pattern in patterns
            if (match := pattern.fullmatch(self._header[column])) and not translator.maps(match.string)
        ]
        found: defaultdict[int, dict[str, int]] = defaultdict(dict)
        for column, match in candidates:
            if (owner := self._tags.get(_key(match["tag"]), column)) != column:
                if found[owner].setdefault(squeeze(match["word"]), column) != column:
                    raise InputError(f"the column {match.string!r} stands twice")
                self._free.discard(column)
        return found

    @cached_property
    def _tags(self) -> dict[str, int]:
        """The column of each known tag, by every name after which another column may be called."""
        translator = self._source.translator
        columns: dict[str, int] = {}
        for column, name in enumerate(self._header):
            tag = tag_of(name, translator)[0]
            if translator.maps(tag) or translator.measures(tag):
                columns.setdefault(_key(_VALUE_SUFFIX.sub("", tag)), column)
                columns[_key(tag)] = columns[_key(name)] = column
        return columns

    def _find_values(self) -> list[ValueColumn]:
        translator = self._source.translator
        values: dict[int, ValueColumn] = {}
        for column in sorted(self._free):
            name = self._header[column]
            tag, unit = tag_of(name, translator)
            slot = translator.slot(tag)
            if UNDECODED in name and (slot >= 0 or self._source.options.tag_map):
                raise InputError(f"{name!r} {NOT_UTF8}")
            if slot in values:
                raise InputError(f"the column {name!r} stands twice")
            if slot == UNKNOWN:
                _refuse_misspelling(name)
            elif not translator.maps(tag):
                _refuse_other_unit(name)
            if slot >= 0:
                values[slot] = ValueColumn(column, slot, unit)
        return list(values.values())

    def _add_clocks(self) -> None:
        if waiting := [value for value in self.values if not value.clock]:
            columns = self._repeated_clocks([value.position for value in waiting])
            if len(columns) > 1:
                for value in waiting:
                    column = _neighbour(value.position, columns, left=columns[0] < waiting[0].position)
                    if column is None:
                        raise InputError(f"{self._header[value.position]!r} has no column of times beside it")
                    value.clock = (
                        (column, column + 1) if self._head.completes(column, column + 1) else (column,)
                    )
                self._free -= set(columns)
            else:
                clock = find_clock(self._sheet, self._head, self._source.options, self._source.notes)
                for value in waiting:
                    value.clock = clock
        if len({len(value.clock) for value in self.values}) > 1:
            raise InputError("some values have their date and time in one column, and others in two")
        self._free -= {column for value in self.values for column in value.clock}

    def _repeated_clocks(self, values: Sequence[int]) -> list[int]:
        """The columns of times that stand between those of values, if the table has several."""
        head, options = self._head, self._source.options
        timed = [column for column in head.timestamps if column in self._free]
        places = {bisect(timed, value) for value in values}
        if 1 < len(values) == len(places) <= len(timed):
            return timed  # each value has its own, whatever their names
        holds_times = set(timed)
        names = {_bare(name) for name in time_names(options)}
        named = [column for column in sorted(self._free) if _bare(self._header[column]) in names]
        first = next((column for column in named if column in holds_times), next(iter(timed), None))
        if first is None:
            return []
        alike = [
            column
            for column in sorted(self._free)
            if (
                column in holds_times
                if head.is_unnamed(column)
                else _bare(self._header[column]) == _bare(self._header[first])
            )
        ]
        # Of several with no value between them, one is a second spelling of the other.
        return sorted({bisect(values, column): column for column in [*alike, first]}.values())

    def _add_bare_qualities(self, companions: Collection[int]) -> None:
        """Columns named only `Status` or the like belong to their neighbour, and a single one to the row."""
        options, head = self._source.options, self._head
        worded = head.mostly(_GOOD_WORD)
        words = {
            column: "quality" if head.is_unnamed(column) and worded[column] else _bare(self._header[column])
            for column in sorted(self._free)
        }
        words = {column: word for column, word in words.items() if word in self._words}
        taken = {*words, *companions, *(column for value in self.values for column in value.clock)}
        tags = [k for k, name in enumerate(self._header) if name and k not in taken and k != self.grid]
        tags = [column for column in tags if column not in head.timestamps]
        values, counts = {value.position: value for value in self.values}, Counter(words.values())
        for column, word in words.items():
            if counts[word] > 1 or len(tags) == 1:
                owner = _neighbour(column, tags, left=tags[0] < next(iter(words)))
                owners = [values[owner]] if owner in values else []
            elif word in map(squeeze, options.quality_fields):
                owners = self.values
            else:
                name = self._header[column]
                self._source.notes.proposed["quality_field"] = Proposal(name, "its name suggests so")
                continue
            for value in owners:
                if value.quality.setdefault(word, column) != column:
                    raise InputError(f"{self._header[value.position]!r} has two columns for its {word}")
            self._free.discard(column)
        if options.needs_quality and not any(value.quality for value in self.values):
            raise InputError(
                f"there is no column {name_some(options.quality_fields)}, alone or after a tag's name, so "
                "the options for quality codes cannot apply"
            )

    def _is_time_of_day(self, column: int) -> bool:
        return column in self._head.times_of_day


def _neighbour(column: int, others: Sequence[int], *, left: bool) -> int | None:
    position = bisect(others, column) - left
    return others[position] if 0 <= position < len(others) else None


def _key(name: str) -> str:
    return composed(_EDGES.sub("", name))


def _bare(name: str) -> str:
    """A name without the number that tells its repeats apart, as in `Timestamp.1`."""
    return squeeze(name).rstrip("0123456789")


def _refuse_other_unit(name: str) -> None:
    if megawatts(split_unit(name)[1]) not in (None, 1) and not squeeze(name).startswith("control"):
        raise InputError(f"values must be in MW, unlike {name!r}; a tag map can convert them")


def _refuse_misspelling(name: str) -> None:
    word, slash, _ = name.partition("/")
    close = get_close_matches(squeeze(word), QUANTITIES, 1, 0.8) if slash else []
    if close and close[0] != squeeze(word):
        raise InputError(f"the column {name!r} is unknown; should it begin with {QUANTITIES[close[0]]}/ ?")
