"""Small tables that are read whole, a record for each row: branch tables and tag maps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from math import isnan
from pathlib import Path

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.tables.sheets.numbers import NumberColumns
from lsdf_stream.formats.tables.sheets.opening import find_column, header_with, open_sheet
from lsdf_stream.formats.text.words import squeeze


@dataclass(frozen=True)
class Record:
    """A row's cells by column. Absent columns read as empty, like empty cells."""

    texts: dict[str, str]
    numbers: dict[str, float]
    place: Callable[[], str]

    def text(self, name: str, default: str | None = None) -> str:
        if text := self.texts.get(name):
            return text
        if default is None:
            raise InputError(f"{name} is empty")
        return default

    def number(self, name: str, default: float | None = None) -> float:
        if not isnan(number := self.numbers.get(name, np.nan)):
            return number
        if default is None or self.texts.get(name):
            raise InputError(f"{name} needs a number")
        return default


@dataclass(frozen=True)
class RecordTable:
    """The columns of one kind of table. `numeric` ones are parsed; `statuses` also from words.

    `other_names` are what people may call an optional column, which must not be passed over in silence.
    """

    required: Sequence[str]
    optional: Sequence[str]
    numeric: Sequence[str]
    other_names: Mapping[str, str]
    statuses: Sequence[str] = ()

    def read(self, path: Path, encoding: str | None, decimal: DecimalMark | None) -> Iterator[Record]:
        sheet = open_sheet(path, header_with(self.required), encoding, ragged=True)
        found = {name: find_column(sheet, name) for name in (*self.required, *self.optional)}
        columns = {name: position for name, position in found.items() if position is not None}
        names = {name: name for name in self.optional} | dict(self.other_names)
        absent = {squeeze(other): name for other, name in names.items() if name not in columns}
        for position, cell in enumerate(sheet.header):
            close = get_close_matches(squeeze(cell), absent, 1, 0.81)
            if close and position not in columns.values():
                cause = f"the column {cell!r} is unknown; rename it {absent[close[0]]!r}, or remove it"
                raise InputError(cause, place=sheet.place)
        numeric = sorted(columns.keys() & set(self.numeric), key=columns.__getitem__)
        numbers = NumberColumns(sheet, [columns[name] for name in numeric], decimal)
        statuses = np.array([name in self.statuses for name in numeric], dtype=bool)
        for rows in numbers.rows(parsed=False):
            texts = zip(*(rows.texts(position) for position in columns.values()), strict=True)
            values = numbers.read(rows, statuses=statuses).tolist()
            for row, cells in enumerate(texts):
                by_name = dict(zip(columns, cells, strict=True))
                yield Record(by_name, dict(zip(numeric, values[row], strict=True)), partial(rows.place, row))
