"""A table in a file: a header, and rows that can be read in batches any number of times."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.tables.sheets.cells import Cells
from lsdf_stream.formats.text.decoding import NOT_UTF8, UNDECODED, undo_spreadsheet_safe
from lsdf_stream.model.arrays import Flags, Floats, Indices

TITLE_ROWS = 200  # how far down a header is looked for


class Header(NamedTuple):
    """How to recognise the header below any titles, and how to describe it if there is none."""

    matches: Callable[[Sequence[str]], bool]
    description: str


@dataclass(frozen=True)
class Rows:
    """Consecutive rows.

    Attributes:
        cells: rows x columns of text.
        place: names the file and line of a row.
        done: the share of the file read so far.
        stored: the cells that the file holds as numbers and not as text; NaN elsewhere.
        misfits: the rows with too few or too many cells, each with the error that it is if it holds data.
    """

    cells: Cells
    place: Callable[[int], str]
    done: float
    stored: Floats | None = None
    misfits: Mapping[int, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells.starts)

    def take(self, which: Flags) -> "Rows":
        rows = np.flatnonzero(which)
        stored = None if self.stored is None else self.stored[rows]
        return Rows(self.cells[rows], lambda row: self.place(int(rows[row])), self.done, stored)

    def row(self, row: int) -> list[str]:
        """The text of each cell of one row."""
        texts = list(self.cells[row].texts())
        if self.stored is not None:
            for column in np.flatnonzero(~np.isnan(self.stored[row])).tolist():
                texts[column] = texts[column] or str(self.stored[row, column])
        return texts

    def distinct(self, column: int | Indices, among: Flags | None = None) -> tuple[list[str], Indices]:
        """A column's different texts, and which of them each row holds. Rows not `among` read as empty.

        With an array of columns, the second result is rows x columns.
        """
        if isinstance(column, np.ndarray) and (np.diff(column) <= 0).any():
            rising, back = np.unique(column, return_inverse=True)
            texts, which = self.distinct(rising, among)
            return texts, which[:, back]
        cells = self.cells[:, column]
        if among is not None:
            cells = replace(cells, ends=np.where(among, cells.ends, cells.starts))
        written, which = cells.distinct()
        texts = [undo_spreadsheet_safe(text) for text in written]
        for position, text in enumerate(texts):
            if UNDECODED in text:
                raise InputError(f"{text!r} {NOT_UTF8}", place=self.first_place(which, position))
        return texts, which

    def first_place(self, which: Indices, position: int) -> str:
        """Where one of the `distinct` texts first stands."""
        return self.place(int(np.argwhere(which == position)[0][0]))

    def combinations(self, columns: Sequence[int | Indices]) -> tuple[list[tuple[str, ...]], Indices]:
        """As `distinct`, for the texts of several columns side by side."""
        texts, which = self.distinct(columns[0])
        combined: list[tuple[str, ...]] = [(text,) for text in texts]
        for column in columns[1:]:
            texts, own = self.distinct(column)
            pairs, which = np.unique(which * len(texts) + own, return_inverse=True)
            which = which.reshape(own.shape)
            combined = [(*combined[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs.tolist()]
        return combined, which

    def texts(self, column: int) -> list[str]:
        texts, which = self.distinct(column)
        return [texts[position] for position in which.tolist()]


class Sheet(Protocol):
    """
    Attributes:
        place: the file, and where its header stands.
        titles: the cells of the rows above the header.
        form: the kind of file, in words.
        usual_mark: the decimal mark to assume if no number shows it, or None if neither is safe.
    """

    header: list[str]
    titles: list[list[str]]
    place: str
    form: str
    usual_mark: DecimalMark | None

    def rows(self, numeric: Collection[int] = ()) -> Iterator[Rows]:
        """All rows that are not empty. Stored numbers in the `numeric` columns may come without text."""

    def rename(self, header: list[str]) -> None:
        """Read the rows under other names, which may reach past the last name that the file has."""


def trim_header(cells: Sequence[str]) -> list[str]:
    """The names of the columns, without the empty ones that trailing separators leave."""
    names = [cell.strip().lstrip("\ufeff") for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names
