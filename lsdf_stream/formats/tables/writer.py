"""Snapshots to a file: a wide CSV or Parquet table, or JSON lines."""

import csv
from collections.abc import Iterable, Iterator
from io import BufferedIOBase, StringIO
from pathlib import Path

import msgspec
import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.messages.snapshot import encode_json
from lsdf_stream.formats.stored.replacing import replacing
from lsdf_stream.formats.tables.spool import shelved
from lsdf_stream.formats.tags.targets import TOPOLOGY
from lsdf_stream.formats.text.decoding import spreadsheet_safe
from lsdf_stream.model.arrays import Floats, positions
from lsdf_stream.model.snapshots import Snapshots, format_time

SUFFIXES = (".csv", ".csv.gz", ".parquet", ".jsonl", ".jsonl.gz")

_ROW_GROUP_VALUES = 4 << 20

_Aligned = Iterable[tuple[Snapshots, Floats]]


def write_snapshots(path: Path | str, blocks: Iterable[Snapshots], grid: str = "grid") -> int:
    """Write in the form that the suffix names, and return the count. The file appears whole or not at all."""
    path = Path(path)
    name = path.name.lower()
    if not name.endswith(SUFFIXES):
        raise InputError(f"the name must end in one of {', '.join(SUFFIXES)}", place=str(path))
    count, labelled = 0, False
    columns: dict[str, None] = {}

    def surveyed() -> Iterator[Snapshots]:
        nonlocal count, labelled
        for block in filter(len, blocks):
            count, labelled = count + len(block), labelled or any(block.topologies)
            columns.update(dict.fromkeys(block.column_names()))
            yield block

    with replacing(path) as file:
        if ".jsonl" in name[-9:]:
            file.writelines(line + b"\n" for block in surveyed() for line in encode_json(block, grid))
        else:
            # The header must name ids that only later blocks bring.
            with shelved(surveyed()) as shelf:
                write = _write_parquet if name.endswith(".parquet") else _write_csv
                write(file, list(columns), _aligned((read() for read in shelf), list(columns)), labelled)
    return count


def _aligned(blocks: Iterator[Snapshots], columns: list[str]) -> _Aligned:
    """Blocks joined up to a good size, each with its values under these columns."""
    while True:
        group: list[Snapshots] = []
        room = _ROW_GROUP_VALUES
        while room > 0 and (block := next(blocks, None)):
            group.append(block)
            room -= len(block) * len(columns)
        if not group:
            return
        joined = Snapshots.join(group)
        values = np.full((len(joined), len(columns)), np.nan)
        values[:, positions(joined.column_names(), columns)] = joined.table()
        yield joined, values


def _write_csv(file: BufferedIOBase, columns: list[str], blocks: _Aligned, labelled: bool) -> None:
    file.write(_csv_line(["timestamp", *columns, *[TOPOLOGY] * labelled]) + b"\n")
    statuses = np.flatnonzero([name.startswith("closed/") for name in columns]).tolist()
    for block, values in blocks:
        for time, row, label in zip(block.timestamps, values, block.topologies, strict=True):
            cells = row.tolist()
            for column in statuses:
                cells[column] = {1: 1, 0: 0}.get(cells[column])
            # msgspec prints the shortest digits that read back exactly, and far faster than `repr`.
            numbers = msgspec.json.encode(cells)[1:-1].replace(b"null", b"")
            tail = _csv_line(["", spreadsheet_safe(label or "")]) if labelled else b""
            file.write(b"%s,%s%s\n" % (format_time(time).encode(), numbers, tail))


def _write_parquet(file: BufferedIOBase, columns: list[str], blocks: _Aligned, labelled: bool) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    fields = [("timestamp", pa.timestamp("us", "UTC")), *((name, pa.float64()) for name in columns)]
    schema = pa.schema(fields + [(TOPOLOGY, pa.string())] * labelled)
    with pq.ParquetWriter(file, schema, use_dictionary=False, write_statistics=False) as writer:
        for block, values in blocks:
            numbers = [pa.array(column, from_pandas=True) for column in np.ascontiguousarray(values.T)]
            arrays = [pa.array(block.timestamps, schema.types[0]), *numbers]
            labels = [pa.array(block.topologies, pa.string())] * labelled
            writer.write_table(pa.Table.from_arrays(arrays + labels, schema=schema))


def _csv_line(cells: list[str]) -> bytes:
    line = StringIO()
    csv.writer(line).writerow(cells)
    return line.getvalue().removesuffix("\r\n").encode()
