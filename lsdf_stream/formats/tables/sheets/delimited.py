"""CSV and its kin. Regular stretches are split at once, and only the others by Python's `csv`."""

import csv
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from io import StringIO
from itertools import islice
from pathlib import Path

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.tables.sheets.cells import Cells
from lsdf_stream.formats.tables.sheets.sheet import TITLE_ROWS, Header, Rows, trim_header
from lsdf_stream.formats.text.decoding import Chunk, at_line, read_chunks
from lsdf_stream.formats.text.times import is_time

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_CHUNK_BYTES = 4 << 20
_CHUNK_BYTES_PER_COLUMN = 2000  # a hundred rows or more, so that what follows works on good blocks
_LARGEST_CHUNK = 64 << 20


class DelimitedSheet:
    """With `ragged`, a row may leave out empty cells at its end. Otherwise rows may be `misfits`.

    The file may hold several tables, each under its own header. Their columns are matched by name.
    """

    def __init__(self, path: Path, header: Header, encoding: str | None, *, ragged: bool) -> None:
        self._path = path
        self._encoding = encoding
        self._ragged = ragged
        self._separator, (*self.titles, self.header) = self._find_header(header)
        self._header_line = len(self.titles) + 1
        self._first_header = list(self.header)
        if not self.header[0]:
            # InfluxDB begins a new table whenever the columns change. Looking for them costs a pass.
            later = (name for _, names in self._tables() for name in names or ())
            self.header += [name for name in dict.fromkeys(later) if name not in self._first_header]
        self.place = at_line(path, self._header_line)
        self.form = f"text separated by {_SEPARATORS[self._separator]}, header on line {self._header_line}"
        self.usual_mark: DecimalMark | None = "." if self._separator == "," else None

    def rows(self, numeric: Collection[int] = ()) -> Iterator[Rows]:
        names, positions = self._first_header, list(range(len(self._first_header)))
        for chunk, new in self._tables():
            if new is not None and new != names:
                names, positions = new, self._positions(new, chunk.first_line - 1)
            if names != self.header or (rows := self._regular_rows(chunk)) is None:
                rows = self._irregular_rows(chunk, positions)
            if len(rows):
                yield rows

    def rename(self, header: list[str]) -> None:
        self.header = self._first_header = header

    def _tables(self) -> Iterator[tuple[Chunk, list[str] | None]]:
        """The chunks, cut at each further header. The one that follows a header comes with its names."""
        known = set(filter(None, self._first_header))
        name = next(filter(None, self._first_header)).encode()
        mention = re.compile(rb"%b(?<!\w%b)(?!\w)" % (re.escape(name), re.escape(name)))
        for chunk in self._chunks():
            data, line, start, looked, names = chunk.data, chunk.first_line, 0, 0, None
            while (at := data.find(name, looked)) >= 0 and (found := mention.search(data, at)):
                begin, looked = data.rfind(b"\n", 0, found.start()) + 1, data.index(b"\n", found.start()) + 1
                cells = _cells(data[begin:looked].decode(), self._separator)
                if len(known.intersection(cells)) >= 2 and not any(map(is_time, set(cells) - known)):
                    yield Chunk(data[start:begin], line, chunk.done), names
                    line, start, names = line + data.count(b"\n", start, looked), looked, cells
            yield Chunk(data[start:], line, chunk.done), names

    def _positions(self, names: list[str], line: int) -> list[int]:
        """Where each column of a further table belongs."""
        if names == self._first_header:
            return list(range(len(names)))
        positions = {name: position for position, name in enumerate(self.header)}
        others = [name for name in names if name not in positions]
        if others or len(set(names)) < len(names) or len(positions) < len(self.header):
            columns = f"further columns, {name_some(others)}" if others else "other columns"
            cause = f"another table begins here, with {columns}; save it as a second file, and name both"
            raise InputError(cause, place=at_line(self._path, line))
        return [positions[name] for name in names]

    def _find_header(self, header: Header) -> tuple[str, list[list[str]]]:
        """The separator, and the rows down to the header."""
        lines = (
            line for chunk in read_chunks(self._path, self._encoding) for line in chunk.data.split(b"\n")[:-1]
        )
        first, above = "", []
        for raw in islice(lines, TITLE_ROWS):
            above.append(line := raw.decode())
            first = first or line.strip()
            for separator in _SEPARATORS:
                cells = _cells(line, separator)
                if len(cells) > 1 and header.matches(cells):
                    return separator, [_cells(own, separator) for own in above]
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

    def _regular_rows(self, chunk: Chunk) -> Rows | None:
        width = len(self.header)
        lines = Cells.of_lines(chunk.data, self._separator) if chunk.data else None
        if lines is None or lines.starts.shape[1] < width or (filled := lines.filled())[:, width:].any():
            return None
        used = filled.any(axis=1)
        cells = lines[slice(None) if used.all() else used, :width]

        def place(row: int) -> str:
            return at_line(self._path, chunk.first_line + chunk.data.count(b"\n", 0, cells.starts[row, 0]))

        return Rows(cells, place, chunk.done)

    def _irregular_rows(self, chunk: Chunk, positions: list[int]) -> Rows:
        width, in_place = len(positions), positions == list(range(len(self.header)))
        table: list[list[str]] = []
        lines, misfits = [], {}
        for line, cells in self._records(chunk):
            if any(map(str.strip, cells[width:])) or (len(cells) < width and not self._ragged):
                cause = f"the row has {len(cells)} cells, but the header has {width}"
                cause += f"; it begins {shorten(cells[0])}"
                if self._ragged or not any(map(str.strip, cells[:width])):
                    raise InputError(cause, place=at_line(self._path, line))
                misfits[len(table)] = cause
            row = cells[:width] + [""] * (width - len(cells))
            if not in_place:
                by_position = dict(zip(positions, row, strict=True))
                row = [by_position.get(position, "") for position in range(len(self.header))]
            table.append(row)
            lines.append(line)
        cells_of_rows = Cells.of_rows(table, len(self.header))
        return Rows(cells_of_rows, lambda row: at_line(self._path, lines[row]), chunk.done, misfits=misfits)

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


def _cells(line: str, separator: str) -> list[str]:
    with suppress(csv.Error):
        return trim_header(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))
    return []


def _has_open_quote(data: bytes) -> bool:
    return b'"' in data and data.count(b'"') % 2 == 1
