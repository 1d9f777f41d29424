"""A table in a file: a header, and rows that can be read in batches any number of times."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lsdf_stream.errors import InputError
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.text import NOT_UTF8, UNDECODED, undo_spreadsheet_safe
from lsdf_stream.model.arrays import Floats, Indices

TITLE_ROWS = 200  # how far down a header is looked for


class Header(NamedTuple):
    """How to recognise the header below any titles, and how to describe it if there is none."""

    matches: Callable[[Sequence[str]], bool]
    description: str


@dataclass(frozen=True)
class Rows:
    """Consecutive rows, each column as text or, where the file's reader could tell, as numbers.

    Attributes:
        place: names the file and line of a row.
        done: the share of the file read so far.
        stored: in a workbook, the cells that are numbers and not text; NaN elsewhere.
    """

    table: pa.Table
    place: Callable[[int], str]
    done: float
    stored: Floats | None = None

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def distinct(self, column: int) -> tuple[list[str], Indices]:
        """A column's different texts, trimmed, and which of them each row holds."""
        encoded = pc.dictionary_encode(as_text(self.table.column(column)))
        texts = [undo_spreadsheet_safe(text.strip()) for text in encoded.dictionary.to_pylist()]
        which = encoded.indices.to_numpy().astype(np.intp)
        for position, text in enumerate(texts):
            if UNDECODED in text:
                raise InputError(f"{text!r} {NOT_UTF8}", place=self.place(int(np.argmax(which == position))))
        return texts, which

    def texts(self, column: int) -> list[str]:
        texts, which = self.distinct(column)
        return [texts[position] for position in which.tolist()]


class Sheet(Protocol):
    """
    Attributes:
        place: the file, and where its header stands.
        form: the kind of file, in words.
        usual_mark: the decimal mark to assume if no number shows it, or None if neither is safe.
    """

    header: list[str]
    place: str
    form: str
    usual_mark: DecimalMark | None

    def rows(self, numeric: Collection[int] = (), mark: DecimalMark = ".") -> Iterator[Rows]:
        """All rows that are not empty. Columns in `numeric` may come already parsed."""


def as_text(column: pa.ChunkedArray) -> pa.Array:
    if pa.types.is_timestamp(column.type) and column.type.tz:
        in_utc = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        column = pc.replace_substring_regex(in_utc, "$", "Z", max_replacements=1)
    return column.cast(pa.string()).fill_null("").combine_chunks()


def text_table(rows: Sequence[Sequence[str]]) -> pa.Table:
    columns = [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
    return pa.table(columns, names=[str(position) for position in range(len(columns))])


def trim_header(cells: Sequence[str]) -> list[str]:
    """The names of the columns, without the empty ones that trailing separators leave."""
    names = [cell.strip().lstrip("\ufeff") for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names
