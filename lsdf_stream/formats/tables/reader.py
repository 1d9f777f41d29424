"""Snapshots from a file of any supported form, streamed in bounded memory."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.messages.json_lines import first_message, read_json_lines
from lsdf_stream.formats.options import Notes, TableOptions
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.long import LongReader
from lsdf_stream.formats.tables.sheets.opening import is_text, open_sheet
from lsdf_stream.formats.tables.sheets.sheet import Header
from lsdf_stream.formats.tables.source import TableSource, names_time
from lsdf_stream.formats.tables.spool import reversed_blocks
from lsdf_stream.formats.tables.wide import read_wide
from lsdf_stream.formats.tables.writer import write_snapshots
from lsdf_stream.formats.tags.tag_map import read_tag_map
from lsdf_stream.formats.tags.targets import TOPOLOGY, TagMap, target_of_column
from lsdf_stream.formats.tags.translator import Translator
from lsdf_stream.formats.text.words import squeeze
from lsdf_stream.model.snapshots import Snapshots, format_time

__all__ = ["Notes", "TableOptions", "read_snapshots", "write_snapshots"]

_ROWS_THAT_SHOW_ORDER = 32


def read_snapshots(
    path: Path | str,
    options: TableOptions | None = None,
    progress: Callable[[float], None] | None = None,
    notes: Notes | None = None,
) -> Iterator[Snapshots]:
    """Blocks of snapshots from CSV, Parquet, xlsx or JSON lines, wide or long, oldest first.

    `progress` is called with the share done. `notes` is complete once the last block has been read.
    """
    options, notes = options or TableOptions(), notes or Notes()
    tag_map = read_tag_map(options.tag_map, options.encoding, options.decimal) if options.tag_map else None
    empty = True
    with _rereadable(Path(path)) as file, placed(str(path)):
        source = TableSource(
            file, options, Translator(tag_map, options.limits), progress or (lambda _: None), notes
        )
        for block in _watch_order(_oldest_first(filter(len, _blocks(source, tag_map)), notes), notes):
            empty = False
            yield block
        if empty and source.grids and options.only_grid not in (None, *source.grids):
            raise InputError(f"there is no grid {options.only_grid!r}, only {name_some(source.grids)}")
        if empty:
            raise InputError("; ".join(["the file holds no snapshots", *notes.warnings]))


def _blocks(source: TableSource, tag_map: TagMap | None) -> Iterator[Snapshots]:
    options = source.options
    if is_text(source.path) and (first := first_message(source)):
        return read_json_lines(source, first)

    def is_long(cells: Sequence[str]) -> bool:
        return {squeeze(options.tag_field), squeeze(options.value_field)} <= set(map(squeeze, cells))

    def is_measured(name: str) -> bool:
        target = target_of_column(name)
        return bool((target and target.quantity != TOPOLOGY) or (tag_map and tag_map.targets.get(name)))

    header = Header(
        lambda cells: names_time(cells, options) and (is_long(cells) or any(map(is_measured, cells))),
        f"the column {options.time_field!r} (--time-column) beside either columns such as 'injection/A' "
        f"(--tag-map translates others) or {options.tag_field!r} and {options.value_field!r} "
        "(--tag-column, --value-column)",
    )
    sheet = open_sheet(source.path, header, options.encoding, options.sheet)
    source.notes.understood["file"] = sheet.form
    if not is_long(sheet.header):
        return read_wide(sheet, source)
    reader = LongReader(source)
    return reader.snapshots(reader.batches(sheet))


def _oldest_first(blocks: Iterator[Snapshots], notes: Notes) -> Iterator[Snapshots]:
    first: list[Snapshots] = []
    while sum(map(len, first)) < _ROWS_THAT_SHOW_ORDER and (block := next(blocks, None)):
        first.append(block)
    if (
        not first
        or np.sign(np.diff(np.concatenate([block.timestamps for block in first])).astype(int)).sum() >= 0
    ):
        return chain(first, blocks)
    notes.understood["order"] = "newest first, so read from the end"
    return reversed_blocks(chain(first, blocks))


def _watch_order(blocks: Iterator[Snapshots], notes: Notes) -> Iterator[Snapshots]:
    previous = np.empty(0, dtype="datetime64[us]")
    count, example = 0, ""
    for block in blocks:
        times = np.concatenate([previous, block.timestamps])
        if len(stalled := times[1:][times[1:] <= times[:-1]]):
            count, example = count + len(stalled), example or format_time(stalled[0])
        previous = times[-1:]
        yield block
    if count:
        notes.warn(
            f"rows no later than the one before: {count:,}, first at {example}; a time counts only once"
        )


@contextmanager
def _rereadable(path: Path) -> Iterator[Path]:
    """Telling a file's form takes more than one look, so a pipe is saved first."""
    if path.is_file():
        yield path
        return
    with path.open("rb") as pipe, TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        with copy.open("wb") as file:
            shutil.copyfileobj(pipe, file)
        yield copy
