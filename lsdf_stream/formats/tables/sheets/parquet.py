"""Parquet files."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.tables.sheets.cells import Cells
from lsdf_stream.formats.tables.sheets.sheet import Header, Rows
from lsdf_stream.model.arrays import Floats

_BATCH_CELLS = 2 << 20


class ParquetSheet:
    def __init__(self, path: Path, header: Header) -> None:
        self._path = path
        self.place = str(path)
        self.form = "Parquet"
        self.titles: list[list[str]] = []
        self.usual_mark: DecimalMark | None = "."
        with self._open() as file:
            self.header = [name.strip() for name in file.schema_arrow.names]
        if not header.matches(self.header):
            cause = f"the columns do not name {header.description}; they are {shorten(self.header, 100)}"
            raise InputError(cause, place=self.place)

    def rows(self, numeric: Collection[int] = ()) -> Iterator[Rows]:
        with self._open() as file:
            before = 0
            numbers = [column for column, kind in enumerate(file.schema_arrow.types) if _is_number(kind)]
            textless = set(numbers) & set(numeric)
            for batch in file.iter_batches(batch_size=max(_BATCH_CELLS // len(self.header), 64)):
                place = partial(self._place, before)
                before += batch.num_rows
                done = before / file.metadata.num_rows
                texts = {k: batch.column(k) for k in range(batch.num_columns) if k not in textless}
                yield Rows(_texts(texts, batch.shape), place, done, _numbers(batch, numbers))

    def first_cells(self, count: int, numeric: Collection[int]) -> Cells | None:
        """The text of the first rows. The columns that hold numbers as expected are not even decoded."""
        with self._open() as file:
            names, kinds = file.schema_arrow.names, file.schema_arrow.types
            wanted = [k for k, kind in enumerate(kinds) if not (k in numeric and _is_number(kind))]
            # Columns are chosen by name, in which a dot would reach into a nested one.
            plain = len(set(names)) == len(names) and not any("." in names[k] for k in wanted)
            batches = file.iter_batches(count, columns=[names[k] for k in wanted] if plain else None)
            if (batch := next(batches, None)) is None:
                return None
            return _texts(
                {k: batch.column(names[k] if plain else k) for k in wanted}, (len(batch), len(names))
            )

    def rename(self, header: list[str]) -> None:
        self.header = header

    def _place(self, before: int, row: int) -> str:
        return f"{self._path}, row {before + row + 1}"

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        try:
            with pq.ParquetFile(self._path, pre_buffer=False) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(
                f"the Parquet file is damaged or cut short ({error})", place=self.place
            ) from None


def _is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def _numbers(batch: pa.RecordBatch, columns: list[int]) -> Floats:
    values = np.full(batch.shape, np.nan)
    if columns:
        numbers = batch.select(columns)
        if set(numbers.schema.types) != {pa.float64()}:
            numbers = numbers.cast(
                pa.schema([(name, pa.float64()) for name in numbers.schema.names]), safe=False
            )
        values[:, columns] = numbers.to_tensor(null_to_nan=True, row_major=False).to_numpy()
    return values


def _texts(columns: dict[int, pa.Array], shape: tuple[int, int]) -> Cells:
    """The other columns' cells are empty."""
    if not columns:
        return Cells.end_to_end(b"", np.zeros(shape, np.intp))
    texts = {k: _as_text(column) for k, column in columns.items()}
    lengths = np.zeros(shape, np.intp)
    for column, text in texts.items():
        lengths[:, column] = pc.binary_length(text).to_numpy()
    rows = pc.binary_join_element_wise(*texts.values(), "")
    return Cells.end_to_end(bytes(rows.buffers()[2]), lengths)


def _as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_nested(column.type):
        return pa.array(map(str, column.to_pylist()), pa.string())
    if pa.types.is_timestamp(column.type) and column.type.tz:
        in_utc = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        column = pc.binary_join_element_wise(in_utc, "Z", "")
    return pc.utf8_trim_whitespace(column.cast(pa.string()).fill_null(""))
