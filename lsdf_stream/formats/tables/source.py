"""What the readers of wide tables, long tables and JSON lines have in common."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.options import Notes, TableOptions
from lsdf_stream.formats.tables.sheets.numbers import NumberColumns
from lsdf_stream.formats.tables.sheets.sheet import Rows
from lsdf_stream.formats.tags.translator import Translator
from lsdf_stream.model.arrays import Flags

NEEDS_ZONE = (
    "has two different values, as when clocks go back in autumn; name the zone with --timezone, such as "
    "Europe/Berlin, or UTC if the times are that"
)


@dataclass
class TableSource:
    """One file of an input. All but `path` and `progress` may be shared with the input's other files.

    Attributes:
        files: how many the input has.
        found: the slots for which the input has, or may yet have, a value.
    """

    path: Path
    options: TableOptions
    translator: Translator
    progress: Callable[[float], None]
    notes: Notes
    files: int = 1
    grids: dict[str, None] = field(default_factory=dict)
    found: set[int] = field(default_factory=set)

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
        covered = {*seen, *self.translator.defaults}
        if absent := [tag for slot, tag in enumerate(self.translator.tags) if slot not in covered]:
            self.notes.warn(f"the file lacks mapped tags, so what they feed is missing: {name_some(absent)}")


def tally(counts: Counter[str]) -> str:
    return ", ".join(f"{word!r} {count:,} times" for word, count in counts.most_common(6))
