"""Numbers as they are typed: decimal commas, grouped thousands, and words in place of a value."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from math import isnan

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.tables.sheets.cells import Cells
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.text.words import PLAIN_NUMBER, missing_numbers, word_value
from lsdf_stream.model.arrays import Flags, Floats

_SPACES = " '\u2019\u00a0\u202f\u2009"  # these group thousands under either decimal mark
_MINUS = "\u2212\u2013"


def _pattern(mark: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)"
    return rf"^[-+{_MINUS}]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


_GROUP: dict[DecimalMark, str] = {".": ",", ",": "."}
_NUMBER = {mark: _pattern(mark, group) for mark, group in _GROUP.items()}
_BARE = {
    mark: str.maketrans(dict.fromkeys(group + _SPACES) | dict.fromkeys(_MINUS, "-") | {mark: "."})
    for mark, group in _GROUP.items()
}
_CELLS_THAT_SHOW_MARK = 20_000


class NumberColumns:
    """Reads some columns of a sheet as numbers, under the one decimal mark that the file shows.

    `columns` rise. `mark` counts only if the first rows show none, since it is given for several files.

    Attributes:
        mark: None until a cell has a point or a comma, since finding it may take a pass over the file.
        words: how often each word stood for a missing value.
    """

    def __init__(
        self,
        sheet: Sheet,
        columns: Sequence[int],
        mark: DecimalMark | None = None,
        missing_words: Sequence[str] | None = None,
    ) -> None:
        self._sheet = sheet
        self._columns = np.array(columns, dtype=np.intp)
        self._missing_words = tuple(missing_words or ())
        self._takes_words = missing_words is not None
        self._given_mark = mark
        self.mark: DecimalMark | None = None
        self.words: Counter[str] = Counter()

    def rows(self, *, parsed: bool = True) -> Iterator[Rows]:
        return self._sheet.rows(self._columns.tolist() if parsed else ())

    def read(self, rows: Rows, *, statuses: Flags | None = None, wanted: Flags | None = None) -> Floats:
        """Rows x columns, NaN where missing. Both masks broadcast to that shape.

        Args:
            statuses: the cells that may hold a switch's state in words.
            wanted: the cells that matter. Others may hold anything.
        """
        cells, values, unread = self._split(rows)
        if wanted is not None:
            unread &= wanted
        if self.mark is None and cells[unread].matches(r"\d[.,]|[.,]\d").any():
            self.mark = self._find_mark(self._given_mark)
        unread &= ~self._read_bare(cells, unread, values)
        if unread.any():
            is_status = np.broadcast_to(False if statuses is None else statuses, values.shape)
            for status in (False, True):
                own = unread & (is_status == status)
                values[own], unread[own] = self._read_written(cells[own], status=status)
        if unread.any():
            row, column = np.argwhere(unread)[0].tolist()
            raise self._refusal(rows, row, int(self._columns[column]))
        values[np.isinf(values)] = np.nan
        for number in missing_numbers(self._missing_words):
            values[values == number] = np.nan
        return values

    def _split(self, rows: Rows) -> tuple[Cells, Floats, Flags]:
        """The cells, the numbers that the file stores as such, and where text has yet to be read."""
        cells = rows.cells.columns(self._columns)
        if rows.stored is None:
            return cells, np.full(cells.starts.shape, np.nan), cells.filled()
        values = rows.stored[:, self._columns]
        return cells, values, cells.filled() & np.isnan(values)

    def _read_bare(self, cells: Cells, unread: Flags, values: Floats) -> Flags:
        """Fill in the numbers that have nothing unusual about them, all at once, and say which they are."""
        if self.mark == ",":
            cells = replace(cells, data=cells.data.replace(b".", b"_").replace(b",", b"."))
        bare = unread & cells.end_in_digit()
        with suppress(ValueError):
            which = ... if bare.all() else bare
            values[which] = cells[which].floats()
            return bare
        bare &= cells.matches(f"^{PLAIN_NUMBER.pattern}$")
        values[bare] = cells[bare].floats()
        return bare

    def _read_written(self, cells: Cells, *, status: bool) -> tuple[Floats, Flags]:
        """The values of words and of ornate numbers, and which cells are neither."""
        texts, which = cells.distinct()
        mark = self.mark or "."
        is_number = re.compile(_NUMBER[mark], re.ASCII).match
        meanings = [
            float(text.translate(_BARE[mark]))
            if is_number(text)
            else word_value(text, self._missing_words, status=status)
            for text in texts
        ]
        for text, meaning, count in zip(texts, meanings, np.bincount(which).tolist(), strict=True):
            if text and meaning is not None and isnan(meaning):
                self.words[text] += count
        unknown = np.array([meaning is None for meaning in meanings], dtype=bool)
        return np.array(meanings, dtype=np.float64)[which], unknown[which]

    def _find_mark(self, given: DecimalMark | None) -> DecimalMark:
        """The mark of the first numbers that can be read in one way only. 1.234 can be read in two."""
        doubt: InputError | None = None
        for rows in self.rows():
            cells, _, unread = self._split(rows)
            rows_of, columns_of = np.nonzero(unread)
            for start in range(0, len(rows_of), _CELLS_THAT_SHOW_MARK):
                part = slice(start, start + _CELLS_THAT_SHOW_MARK)
                some = cells[rows_of[part], columns_of[part]]
                point, comma = some.matches(_NUMBER["."]), some.matches(_NUMBER[","])
                if (point != comma).any():
                    return "." if point.sum() >= comma.sum() else ","
                doubtful = point & some.matches("," if self._sheet.usual_mark else "[.,]")
                if doubt is None and doubtful.any():
                    doubt = InputError(
                        f"in {some[doubtful].distinct()[0][0]!r} the mark may be a decimal one or group "
                        "thousands, and no other number shows which; say --decimal . or --decimal , "
                        "(files.decimal in the configuration)",
                        place=rows.place(int(rows_of[part][doubtful.argmax()])),
                    )
            if given:
                break
        if doubt and not given:
            raise doubt
        return given or "."

    def _refusal(self, rows: Rows, row: int, column: int) -> InputError:
        cell = rows.cells[row : row + 1, column]
        (text,), _ = cell.distinct()
        if cell.matches(_NUMBER["." if self.mark == "," else ","])[0]:
            advice = f"does not fit the decimal mark {self.mark!r} of the rows above"
        elif not self._takes_words:
            advice = "is not a number"
        else:
            advice = f"is not a number; if it stands for a missing value, say --missing {shorten(text)}"
        name = self._sheet.header[column]
        return InputError(f"{shorten(text)} in the column {name!r} {advice}", place=rows.place(row))
