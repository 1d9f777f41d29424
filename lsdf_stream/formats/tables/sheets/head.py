"""A table's first rows, which show what a column holds where its name does not."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.options import Notes, Proposal, TableOptions
from lsdf_stream.formats.tables.sheets.cells import Cells
from lsdf_stream.formats.tables.sheets.opening import find_column
from lsdf_stream.formats.tables.sheets.sheet import Sheet
from lsdf_stream.formats.text.times import is_time, is_time_of_day
from lsdf_stream.formats.text.words import squeeze
from lsdf_stream.model.arrays import Flags

Clock = tuple[int, ...]  # the column of a timestamp, or those of a date and a time of day

TIME_NAMES = ("timestamp", "datetime", "time", "date")
MIDNIGHT = re.compile(r"(^|[T ])0?0:00(:00([.,]0+)?)?$")
_ROWS = 50
_WRITTEN_TIME = r"\d:\d\d|^\d{1,4}[-./]\w+[-./]\d|^\d{8}T\d\d"
_COUNT = r"^\d{10,19}(\.\d+)?$"
_UNNAMED = re.compile(r"(Unnamed: \d+)?")  # as pandas saves a blank header


class Head:
    """`numeric` columns are known to hold values, so they are not looked at."""

    def __init__(self, sheet: Sheet, numeric: Collection[int] = ()) -> None:
        self._sheet = sheet
        self._numeric = set(numeric)
        self._others = np.array(sorted(set(range(len(sheet.header))) - self._numeric), dtype=np.intp)

    def is_unnamed(self, column: int) -> bool:
        return bool(_UNNAMED.fullmatch(self._sheet.header[column]))

    def texts(self, column: int) -> Iterator[str]:
        return self._cells[:, column].texts()

    def records(self) -> list[dict[str, str]]:
        columns = {name: list(self.texts(column)) for column, name in enumerate(self._sheet.header) if name}
        return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]

    def mostly(self, pattern: str) -> Flags:
        """For each column, whether at least half of its cells with any text match."""
        cells, mostly = self._cells[:, self._others], np.zeros(len(self._sheet.header), dtype=bool)
        mostly[self._others] = 2 * cells.matches(pattern).sum(axis=0) >= np.maximum(
            cells.filled().sum(axis=0), 1
        )
        return mostly

    @cached_property
    def timestamps(self) -> Collection[int]:
        """The columns of dates, with or without a time. A bare number counts only under a blank header."""
        counts = filter(self.is_unnamed, np.flatnonzero(self.mostly(_COUNT)).tolist())
        return dict.fromkeys(k for k in sorted({*self._written, *counts}) if any(map(is_time, self.texts(k))))

    @cached_property
    def times_of_day(self) -> Collection[int]:
        others = (column for column in self._written if column not in self.timestamps)
        return dict.fromkeys(column for column in others if any(map(is_time_of_day, self.texts(column))))

    def completes(self, date: int, time_of_day: int) -> bool:
        """Whether the first column holds only dates, to which the second adds the time."""
        if time_of_day not in self.times_of_day:
            return False
        dates = list(filter(is_time, self.texts(date)))
        if not any(":" in text or "T" in text[8:] or (text.isdigit() and len(text) > 8) for text in dates):
            return True
        times = filter(is_time_of_day, self.texts(time_of_day))
        return all(map(MIDNIGHT.search, dates)) and not all(map(MIDNIGHT.search, times))

    @cached_property
    def _written(self) -> list[int]:
        return np.flatnonzero(self.mostly(_WRITTEN_TIME)).tolist()

    @cached_property
    def _cells(self) -> Cells:
        if hasattr(self._sheet, "first_cells"):  # a columnar file need not decode whole rows
            cells: Cells | None = self._sheet.first_cells(_ROWS, self._numeric)
        else:
            rows = next(self._sheet.rows(self._numeric), None)
            cells = None if rows is None else rows.cells[:_ROWS]
        return Cells.of_rows([], len(self._sheet.header)) if cells is None else cells


def time_names(options: TableOptions) -> Sequence[str]:
    return TIME_NAMES if options.time_field == "timestamp" else [options.time_field, *options.time_fields[:1]]


def names_time(cells: Sequence[str], options: TableOptions) -> bool:
    return not set(map(squeeze, time_names(options))).isdisjoint(map(squeeze, cells))


def find_clock(sheet: Sheet, head: Head, options: TableOptions, notes: Notes) -> Clock:
    """The columns that the user named; or else those with a usual name; or else the only ones with times."""
    if len(options.time_fields) > 1 and find_column(sheet, options.time_field) is None:
        return tuple(require_column(sheet, name) for name in options.time_fields)
    named = find_column(sheet, *time_names(options))
    date, time = find_column(sheet, "date"), find_column(sheet, "time")
    if date is not None and time is not None and named in (date, time):
        return date, time
    dates = head.timestamps if named is None or named in head.times_of_day else [named]
    clocks: list[Clock] = []
    for date in dates:
        times = [named] if named is not None and named in head.times_of_day else head.times_of_day
        clocks += [(date, time) for time in times if head.completes(date, time)] or [(date,)]
    if len(clocks) == 1:
        return clocks[0]
    if named is not None and not clocks:
        return (named,)
    choices = [",".join(sheet.header[column] for column in clock) for clock in clocks]
    if choices:
        notes.proposed["time_field"] = Proposal(choices[0], f"the first of {name_some(choices)}")
    elif len(counts := np.flatnonzero(head.mostly(_COUNT))):
        notes.proposed["time_field"] = Proposal(sheet.header[counts[0]], "it may hold counts since 1970")
    cause = f"the times may be those of {name_some(choices)}" if choices else "no column plainly holds times"
    raise InputError(f"{cause}; name the right column with --time-column", place=sheet.place)


def require_column(sheet: Sheet, name: str) -> int:
    if (column := find_column(sheet, name)) is None:
        raise InputError(f"there is no column {name!r}", place=sheet.place)
    return column
