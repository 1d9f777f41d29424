"""Parquet files."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.sheets.sheet import Header, Rows

_BATCH_CELLS = 2 << 20


class ParquetSheet:
    def __init__(self, path: Path, header: Header) -> None:
        self._path = path
        self.place = str(path)
        self.form = "Parquet"
        self.usual_mark: DecimalMark | None = "."
        with self._open() as file:
            self.header = [name.strip() for name in file.schema_arrow.names]
        if not header.matches(self.header):
            cause = f"the columns do not name {header.description}; they are {shorten(self.header, 100)}"
            raise InputError(cause, place=self.place)

    def rows(self, numeric: Collection[int] = (), mark: DecimalMark = ".") -> Iterator[Rows]:
        with self._open() as file:
            before = 0
            for batch in file.iter_batches(batch_size=max(_BATCH_CELLS // len(self.header), 64)):
                place = partial(self._place, before)
                before += batch.num_rows
                yield Rows(pa.Table.from_batches([batch]), place, before / max(file.metadata.num_rows, 1))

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
