"""Excel workbooks."""

import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime
from functools import partial
from itertools import islice
from math import nan
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.tables.sheets.cells import Cells
from lsdf_stream.formats.tables.sheets.sheet import TITLE_ROWS, Header, Rows, trim_header

_BATCH_CELLS = 1 << 17


class WorkbookSheet:
    def __init__(self, path: Path, header: Header, name: str | None) -> None:
        self._path = path
        with self._open() as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if name is not None and name not in sheets:
                raise InputError(f"there is no sheet {name!r}, only {name_some(sheets)}", place=str(path))
            found = {
                title: match
                for title, sheet in sheets.items()
                if name in (None, title) and (match := _find_header(sheet, header))
            }
        if not found:
            raise InputError(f"no sheet has a header that names {header.description}", place=str(path))
        if len(found) > 1:
            cause = f"the sheets {name_some(found)} each hold such a table; choose one with --sheet"
            raise InputError(cause, place=str(path))
        self._name, (*self.titles, self.header) = found.popitem()
        self._header_row = len(self.titles) + 1
        self.place = self._place([self._header_row], 0)
        self.form = f"workbook, sheet {self._name!r}, header in row {self._header_row}"
        self.usual_mark: DecimalMark | None = None

    def rows(self, numeric: Collection[int] = ()) -> Iterator[Rows]:
        width = len(self.header)
        with self._open() as book:
            sheet = book[self._name]
            last = sheet.max_row or 0
            sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
            below = enumerate(
                sheet.iter_rows(min_row=self._header_row + 1, max_col=width), self._header_row + 1
            )
            filled = (
                (number, cells) for number, cells in below if any(_text(cell).strip() for cell in cells)
            )
            while batch := list(islice(filled, max(_BATCH_CELLS // width, 1))):
                numbers = [number for number, _ in batch]
                table = Cells.of_rows([[_text(cell) for cell in cells] for _, cells in batch], width)
                stored = np.array([[_number(cell) for cell in cells] for _, cells in batch], dtype=np.float64)
                yield Rows(table, partial(self._place, numbers), numbers[-1] / max(last, numbers[-1]), stored)

    def rename(self, header: list[str]) -> None:
        self.header = header

    def _place(self, numbers: Sequence[int], row: int) -> str:
        return f"{self._path}, sheet {self._name!r}, row {numbers[row]}"

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with self._path.open("rb") as file:
            try:
                with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
                    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                with closing(book):
                    yield book
            except InputError:
                raise
            except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
                cause = f"this is a zip archive, but no readable xlsx workbook ({error})"
                raise InputError(cause, place=str(self._path)) from None


def _find_header(sheet: Any, header: Header) -> list[list[str]] | None:
    """The rows down to the header."""
    sheet.reset_dimensions()
    rows = []
    for cells in sheet.iter_rows(max_row=TITLE_ROWS):
        rows.append(names := trim_header([_text(cell) for cell in cells]))
        if len(names) > 1 and header.matches(names):
            return rows
    return None


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        return value.isoformat()
    if type(value) in (int, float) and value % 1 == 0:
        # The number 7 in the format 000 is the id 007 to whoever typed it.
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 1
        return f"{int(value):0{digits}d}"
    return "" if value is None else str(value)


def _number(cell: Any) -> float:
    return float(cell.value) if type(cell.value) in (int, float) else nan
