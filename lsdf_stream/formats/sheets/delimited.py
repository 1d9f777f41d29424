"""CSV and its kin. Tidy stretches go through pyarrow, and only untidy ones through Python's `csv`."""

import csv
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial
from io import StringIO
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.sheets.sheet import TITLE_ROWS, Header, Rows, text_table, trim_header
from lsdf_stream.formats.text import Chunk, at_line, read_chunks

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_CHUNK_BYTES = 4 << 20
_CHUNK_BYTES_PER_COLUMN = 6000  # pyarrow pays for each column of each chunk
_LARGEST_CHUNK = 64 << 20


class DelimitedSheet:
    """With `ragged`, a row may leave out empty cells at its end. Otherwise that is a row cut short."""

    def __init__(self, path: Path, header: Header, encoding: str | None, *, ragged: bool) -> None:
        self._path = path
        self._encoding = encoding
        self._ragged = ragged
        self._header_line, self._separator, self.header = self._find_header(header)
        self.place = at_line(path, self._header_line)
        self.form = f"text separated by {_SEPARATORS[self._separator]}, header on line {self._header_line}"
        self.usual_mark: DecimalMark | None = "." if self._separator == "," else None

    def rows(self, numeric: Collection[int] = (), mark: DecimalMark = ".") -> Iterator[Rows]:
        for chunk in self._chunks():
            table = self._parse_tidy(chunk.data, numeric, mark)
            if table is None and numeric:
                table = self._parse_tidy(chunk.data, (), mark)
            if table is None:
                table = text_table([self._fit(cells, line) for line, cells in self._records(chunk)])
            if table.num_rows:
                yield Rows(table, partial(self._place, chunk), chunk.done)

    def _find_header(self, header: Header) -> tuple[int, str, list[str]]:
        lines = (
            line for chunk in read_chunks(self._path, self._encoding) for line in chunk.data.split(b"\n")[:-1]
        )
        first = ""
        for number, raw in enumerate(islice(lines, TITLE_ROWS), 1):
            line = raw.decode()
            first = first or line.strip()
            for separator in _SEPARATORS:
                with suppress(csv.Error):
                    cells = trim_header(
                        next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
                    )
                    if len(cells) > 1 and header.matches(cells):
                        return number, separator, cells
        cause = f"no header names {header.description}; the file begins {shorten(first, 100)}"
        raise InputError(cause if first else "the file is empty", place=str(self._path))

    def _chunks(self) -> Iterator[Chunk]:
        """The lines below the header, cut where no quoted cell is open."""
        size = min(max(_CHUNK_BYTES, _CHUNK_BYTES_PER_COLUMN * len(self.header)), _LARGEST_CHUNK)
        held: Chunk | None = None
        for chunk in read_chunks(self._path, self._encoding, size):
            if (titles := self._header_line + 1 - chunk.first_line) > 0:
                chunk = Chunk(chunk.data.split(b"\n", titles)[-1], self._header_line + 1, chunk.done)
            if held:
                chunk, held = Chunk(held.data + chunk.data, held.first_line, chunk.done), None
            if len(chunk.data) < 3 * size and _has_open_quote(chunk.data):
                held = chunk
            elif chunk.data:
                yield chunk
        if held:
            yield held

    def _parse_tidy(self, data: bytes, numeric: Collection[int], mark: DecimalMark) -> pa.Table | None:
        quoted = b'"' in data
        if quoted and (f'{self._separator} "'.encode() in data or _has_open_quote(data)):
            return None
        width = len(self.header)
        surplus = 0 if quoted else data.count(self._separator.encode(), 0, data.find(b"\n")) + 1 - width
        names = [str(position) for position in range(width + max(surplus, 0))]
        types = dict.fromkeys(names, pa.string()) | dict.fromkeys(map(str, numeric), pa.float64())
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(column_names=names, block_size=max(len(data) // 2 + 1, 1 << 20)),
                arrow_csv.ParseOptions(delimiter=self._separator, newlines_in_values=quoted),
                arrow_csv.ConvertOptions(column_types=types, null_values=[""], decimal_point=mark),
            )
        except pa.ArrowInvalid:
            return None
        if any(pc.any(pc.not_equal(table.column(name), "")).as_py() for name in names[width:]):
            return None
        return _without_empty_rows(table.select(range(width)) if surplus > 0 else table)

    def _records(self, chunk: Chunk) -> Iterator[tuple[int, list[str]]]:
        lines = StringIO(chunk.data.decode(), newline="\n")
        strict = _has_open_quote(chunk.data)
        reader = csv.reader(lines, delimiter=self._separator, skipinitialspace=True, strict=strict)
        line = chunk.first_line
        try:
            for cells in reader:
                if any(map(str.strip, cells)):
                    yield line, cells
                line = chunk.first_line + reader.line_num
        except csv.Error as error:
            raise InputError(f"a quote is not closed ({error})", place=at_line(self._path, line)) from None

    def _fit(self, cells: list[str], line: int) -> list[str]:
        width = len(self.header)
        if any(map(str.strip, cells[width:])) or (len(cells) < width and not self._ragged):
            cause = (
                f"the row has {len(cells)} cells, but the header has {width}; it begins {shorten(cells[0])}"
            )
            raise InputError(cause, place=at_line(self._path, line))
        return cells[:width] + [""] * (width - len(cells))

    def _place(self, chunk: Chunk, row: int) -> str:
        line, _ = next(islice(self._records(chunk), row, None), (chunk.first_line, None))
        return at_line(self._path, line)


def _has_open_quote(data: bytes) -> bool:
    return b'"' in data and data.count(b'"') % 2 == 1


def _without_empty_rows(table: pa.Table) -> pa.Table:
    empty = None
    for column in table.itercolumns():
        blank = (
            pc.equal(pc.utf8_trim_whitespace(column), "") if column.type == pa.string() else column.is_null()
        )
        empty = blank if empty is None else pc.and_(empty, blank)
        if not pc.any(empty).as_py():
            return table
    return table.filter(pc.invert(empty))
