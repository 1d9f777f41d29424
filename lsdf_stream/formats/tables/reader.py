"""Snapshots from files of any supported form, streamed in bounded memory."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain, islice, starmap
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.messages.json_lines import JsonFile
from lsdf_stream.formats.options import Notes, TableOptions
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.assembly import READ_SHARE, Assembly
from lsdf_stream.formats.tables.layouts import open_data
from lsdf_stream.formats.tables.source import TableSource
from lsdf_stream.formats.tables.spool import reversed_blocks
from lsdf_stream.formats.tables.wide import WideTable
from lsdf_stream.formats.tables.writer import write_snapshots
from lsdf_stream.formats.tags.tag_map import read_tag_map
from lsdf_stream.formats.tags.translator import Translator
from lsdf_stream.formats.tags.windows import Readings
from lsdf_stream.model.snapshots import Snapshots, format_time
from lsdf_stream.model.spelling import Spellings

__all__ = ["Notes", "TableOptions", "name_files", "read_snapshots", "write_snapshots"]

File = str | PathLike[str]

_ROWS_THAT_SHOW_ORDER = 32
_MOST_FORMS = 3  # that are described, of several files


def read_snapshots(
    paths: File | Sequence[File],
    options: TableOptions | None = None,
    progress: Callable[[float], None] | None = None,
    notes: Notes | None = None,
) -> Iterator[Snapshots]:
    """Blocks of snapshots from CSV, Parquet, xlsx or JSON, wide or long, oldest first.

    Several files are one input: their values are merged by time, whether the files divide the times
    or the tags. `progress` is called with the share done. `notes` is complete once the last block has
    been read.
    """
    files = [Path(paths)] if isinstance(paths, str | PathLike) else [Path(path) for path in paths]
    if not files:
        raise InputError("no file is named")
    options, notes = options or TableOptions(), notes or Notes()
    tag_map = read_tag_map(options.tag_map, options.encoding, options.decimal) if options.tag_map else None
    if tag_map and tag_map.unfilled:
        notes.warn(
            f"tag map rows with no tag (fill or delete them) were left out: {name_some(tag_map.unfilled)}"
        )
    translator, spellings, empty = Translator(tag_map, options.limits), Spellings(), True
    with ExitStack() as stack, placed(name_files(files)):
        copies = [stack.enter_context(_rereadable(path)) for path in files]
        source = TableSource(copies[0], options, translator, progress or (lambda _: None), notes, len(files))
        blocks = _one_file(source) if len(files) == 1 else _several_files(source, copies)
        for block in _watch_order(_oldest_first(filter(len, blocks), notes), notes):
            # Before the first block leaves, where possible: `send` cannot take it back.
            if empty and (cause := translator.silent.never_heard(but=source.found)):
                raise InputError(cause)
            empty = False
            yield spellings.apply(block)
        if empty and source.grids and options.only_grid not in (None, *source.grids):
            raise InputError(f"there is no grid {options.only_grid!r}, only {name_some(source.grids)}")
        if empty:
            raise InputError("; ".join(["the file holds no snapshots", *notes.warnings]))
        if cause := translator.silent.never_heard():
            raise InputError(cause)
        for warning in translator.silent.fresh(least=2):
            notes.warn(warning)


def name_files(paths: Sequence[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"


def _one_file(source: TableSource) -> Iterator[Snapshots]:
    options, whole = source.options, source.progress
    grouped = options.window_seconds or options.hold_seconds or source.translator.defaults
    own = replace(source)
    data = open_data(own)
    if isinstance(data, JsonFile) and data.has_snapshots:
        if grouped or options.tag_map or options.needs_quality:
            raise InputError(
                "these are whole snapshots, to which no tag map, window, hold or quality code applies"
            )
        return data.snapshots()
    if isinstance(data, WideTable) and data.has_one_clock and not grouped:
        return data.snapshots()
    own.progress = lambda done: whole(READ_SHARE * done)
    assembly = Assembly(source)
    return assembly.snapshots(data.readings(assembly))


def _several_files(source: TableSource, paths: Sequence[Path]) -> Iterator[Snapshots]:
    notes, assembly = source.notes, Assembly(source)
    notes.understood["files"] = f"{len(paths):,}, merged by time"
    forms: dict[str, dict[str, None]] = {}

    def readings(number: int, path: Path) -> Iterator[Readings]:
        def progress(done: float) -> None:
            source.progress(READ_SHARE * (number + done) / len(paths))

        own, count = replace(notes, understood={}), 0
        with placed(str(path)):
            for batch in open_data(replace(source, path=path, progress=progress, notes=own)).readings(
                assembly
            ):
                count += len(batch)
                yield batch
        if not count:
            notes.warn(f"{path} holds no value that is used")
        for subject, text in own.understood.items():
            forms.setdefault(subject, {})[text] = None
            others = "; and others" * (len(forms[subject]) > _MOST_FORMS)
            notes.understood[subject] = "; ".join(islice(forms[subject], _MOST_FORMS)) + others

    return assembly.snapshots(chain.from_iterable(starmap(readings, enumerate(paths))))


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
