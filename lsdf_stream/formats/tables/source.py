"""What the readers of wide tables, long tables and JSON lines have in common."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.options import Notes, TableOptions
from lsdf_stream.formats.tables.sheets.numbers import NumberColumns
from lsdf_stream.formats.tables.sheets.opening import find_column
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.tags.translator import NOT_A_STATUS, Translator
from lsdf_stream.formats.text.words import squeeze
from lsdf_stream.model.arrays import Flags, Floats

NEEDS_ZONE = (
    "has two different values, as when clocks go back in autumn; name the zone with --timezone, such as "
    "Europe/Berlin, or UTC if the times are that"
)
_TIME_NAMES = ("timestamp", "datetime", "time", "date")


@dataclass
class TableSource:
    """One reading of one file."""

    path: Path
    options: TableOptions
    translator: Translator
    progress: Callable[[float], None]
    notes: Notes
    grids: dict[str, None] = field(default_factory=dict)

    def wants_grid(self, name: str) -> bool:
        """Raises if the file holds several grids and the user chose none."""
        if name not in self.grids and len(self.grids) < 100:
            self.grids[name] = None
        if self.options.only_grid is None and len(self.grids) > 1:
            raise InputError(f"there are several grids, {name_some(self.grids)}; choose one with --only-grid")
        return self.options.only_grid in (None, name)

    def rows_of_grid(self, rows: Rows, column: int | None) -> Flags:
        if column is None:
            return np.ones(len(rows), dtype=bool)
        names, which = rows.distinct(column)
        return np.array([not name or self.wants_grid(name) for name in names], dtype=bool)[which]

    def note_numbers(self, numbers: NumberColumns) -> None:
        if numbers.mark:
            self.notes.understood["numbers"] = "decimal point" if numbers.mark == "." else "decimal comma"
        if numbers.words:
            self.notes.understood["missing values"] = tally(numbers.words)

    def warn_of_unused(self, names: Collection[str], what: str) -> None:
        if names:
            self.notes.warn(
                f"{what} that are neither column names nor in a tag map were left out: {name_some(names)}"
            )

    def warn_of_absent_tags(self, seen: Collection[int]) -> None:
        if absent := [tag for slot, tag in enumerate(self.translator.tags) if slot not in seen]:
            self.notes.warn(f"the file lacks mapped tags, so what they feed is missing: {name_some(absent)}")


def time_columns(sheet: Sheet, options: TableOptions) -> list[int]:
    named = find_column(sheet, *_time_names(options))
    date, time = find_column(sheet, "date"), find_column(sheet, "time")
    if date is not None and time is not None and named in (date, time):
        return [date, time]
    return [] if named is None else [named]


def names_time(cells: Sequence[str], options: TableOptions) -> bool:
    return not set(map(squeeze, _time_names(options))).isdisjoint(map(squeeze, cells))


def check_statuses(statuses: Floats, place: Callable[[int], str]) -> None:
    """`statuses` is rows x switches."""
    if len(wrong := np.argwhere((statuses != 0) & (statuses != 1) & ~np.isnan(statuses))):
        raise InputError(
            f"the status {statuses[tuple(wrong[0])]:g} {NOT_A_STATUS}", place=place(int(wrong[0][0]))
        )


def tally(counts: Counter[str]) -> str:
    return ", ".join(f"{word!r} {count:,} times" for word, count in counts.most_common(6))


def _time_names(options: TableOptions) -> Sequence[str]:
    return _TIME_NAMES if options.time_field == "timestamp" else [options.time_field]
