"""Numbers as they are typed: decimal commas, grouped thousands, and words in place of a value."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.sheets.sheet import Rows, Sheet, as_text
from lsdf_stream.formats.words import missing_numbers, word_value
from lsdf_stream.model.arrays import Flags, Floats

_SPACES = " '\u2019\u00a0\u202f\u2009"  # these group thousands under either decimal mark
_MINUS = "\u2212\u2013"


def _pattern(mark: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)"
    return rf"^[-+{_MINUS}]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


_GROUP: dict[DecimalMark, str] = {".": ",", ",": "."}
_NUMBER = {mark: _pattern(mark, group) for mark, group in _GROUP.items()}


class NumberColumns:
    """Reads some columns of a sheet as numbers, under the one decimal mark that the file shows.

    Attributes:
        words: how often each word stood for a missing value.
    """

    def __init__(
        self,
        sheet: Sheet,
        columns: Sequence[int],
        mark: DecimalMark | None = None,
        missing_words: Sequence[str] = (),
    ) -> None:
        self._sheet = sheet
        self._columns = list(columns)
        self._missing_words = missing_words
        self.mark = mark or self._find_mark()
        self.words: Counter[str] = Counter()

    def rows(self, *, parsed: bool = True) -> Iterator[Rows]:
        return self._sheet.rows(self._columns if parsed else (), self.mark)

    def read(self, rows: Rows, *, statuses: Flags | None = None, wanted: Flags | None = None) -> Floats:
        """Rows x columns, NaN where missing. Both masks broadcast to that shape.

        Args:
            statuses: the cells that may hold a switch's state in words.
            wanted: the cells that matter. Others may hold anything.
        """
        values, textual, cells = self._split(rows)
        if textual:
            shape = (len(rows), len(self._columns))
            status = np.broadcast_to(False if statuses is None else statuses, shape)[:, textual].T.ravel()
            matters = np.broadcast_to(True if wanted is None else wanted, shape)[:, textual].T.ravel()
            parsed, unread = self._parse(cells, status, matters)
            if unread.any():
                row, column = np.argwhere(unread.reshape(-1, len(rows)).T)[0]
                raise self._refusal(cells[column * len(rows) + row].as_py(), rows, row, textual[column])
            values[:, textual] = np.fmin(values[:, textual], parsed.reshape(-1, len(rows)).T)
        values[np.isinf(values)] = np.nan
        for number in missing_numbers(tuple(self._missing_words)):
            values[values == number] = np.nan
        return values

    def _split(self, rows: Rows) -> tuple[Floats, list[int], pa.Array]:
        """The cells that are numbers already; the columns that hold text; and their cells, end to end."""
        table = rows.table.select(self._columns)
        types = table.schema.types
        textual = [k for k, kind in enumerate(types) if kind != _FLOAT and not _is_number(kind)]
        values = _matrix(table, textual) if rows.stored is None else rows.stored[:, self._columns]
        if not textual:
            return values, textual, pa.array([], pa.string())
        cells = pc.utf8_trim_whitespace(pa.concat_arrays([as_text(table.column(k)) for k in textual]))
        if rows.stored is not None:
            cells = pc.if_else(np.isnan(values.T.ravel()), cells, "")
        return values, textual, cells

    def _parse(self, cells: pa.Array, status: Flags, matters: Flags) -> tuple[Floats, Flags]:
        is_number = _matches(cells, _NUMBER[self.mark])
        numbers = cells.filter(is_number)
        if _matches(numbers, f"[{_GROUP[self.mark]}{_SPACES}{_MINUS}]").any():
            numbers = pc.replace_substring_regex(numbers, f"[{_GROUP[self.mark]}{_SPACES}]", "")
            numbers = pc.replace_substring_regex(numbers, f"[{_MINUS}]", "-")
        values = np.full(len(cells), np.nan)
        values[is_number] = pc.replace_substring(numbers, ",", ".").cast(_FLOAT).to_numpy()
        unread = np.zeros(len(cells), dtype=bool)
        for is_status in (False, True):
            others = ~is_number & matters & (status == is_status)
            encoded = pc.dictionary_encode(cells.filter(others))
            words, which = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
            meanings = [word_value(word, self._missing_words, status=is_status) for word in words]
            values[others] = np.array(meanings, dtype=np.float64)[which]
            unread[others] = np.array([meaning is None for meaning in meanings], dtype=bool)[which]
            for word, meaning, count in zip(words, meanings, np.bincount(which).tolist(), strict=True):
                if word and meaning not in (None, 0, 1):
                    self.words[word] += count
        return values, unread

    def _find_mark(self) -> DecimalMark:
        """The mark of the first number that can be read in one way only. 1.234 can be read in two."""
        doubt: InputError | None = None
        for rows in self._sheet.rows():
            _, textual, cells = self._split(rows)
            if not textual:
                break
            point, comma = _matches(cells, _NUMBER["."]), _matches(cells, _NUMBER[","])
            if (point != comma).any():
                return "." if (point & ~comma).sum() >= (comma & ~point).sum() else ","
            unusual = "," if self._sheet.usual_mark else "[.,]"
            if doubt is None and (doubtful := point & _matches(cells, unusual)).any():
                cell = int(doubtful.argmax())
                doubt = InputError(
                    f"in {cells[cell].as_py()!r} the mark may be a decimal one or group thousands, and "
                    "no other number shows which; say --decimal . or --decimal ,",
                    place=rows.place(cell % len(rows)),
                )
        if doubt:
            raise doubt
        return "."

    def _refusal(self, text: str, rows: Rows, row: int, column: int) -> InputError:
        if _matches(pa.array([text]), _NUMBER["," if self.mark == "." else "."])[0]:
            advice = f"does not fit the decimal mark {self.mark!r} of the other numbers or of --decimal"
        else:
            advice = f"is not a number; if it stands for a missing value, say --missing {shorten(text)}"
        name = self._sheet.header[self._columns[column]]
        return InputError(f"{shorten(text)} in the column {name!r} {advice}", place=rows.place(int(row)))


_FLOAT = pa.float64()


def _is_number(kind: pa.DataType) -> bool:
    types = pa.types
    return any(
        test(kind) for test in (types.is_floating, types.is_integer, types.is_decimal, types.is_boolean)
    )


def _matrix(table: pa.Table, textual: Sequence[int]) -> Floats:
    """The numeric columns as rows x columns, with NaN in the place of the others."""
    if len(textual) == table.num_columns:
        return np.full(table.shape, np.nan)
    if set(table.schema.types) != {_FLOAT}:
        blank, skipped = pa.nulls(len(table), _FLOAT), set(textual)
        columns = [
            blank if k in skipped else column.cast(_FLOAT, safe=False)
            for k, column in enumerate(table.columns)
        ]
        table = pa.table(columns, names=table.column_names)
    tensors = [
        batch.to_tensor(null_to_nan=True, row_major=False) for batch in table.to_batches() if len(batch)
    ]
    return np.concatenate([tensor.to_numpy() for tensor in tensors])


def _matches(cells: pa.Array, pattern: str) -> Flags:
    return _flags(pc.match_substring_regex(cells, pattern))


def _flags(array: pa.Array) -> Flags:
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=bool)
