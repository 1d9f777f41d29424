"""Tables with a row for each snapshot and a column for each quantity."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.limits import Limits, check_ids
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.long import LongReader
from lsdf_stream.formats.tables.sheets.numbers import NumberColumns
from lsdf_stream.formats.tables.sheets.opening import find_column
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.tables.sheets.time_column import TimeColumn
from lsdf_stream.formats.tables.source import NEEDS_ZONE, TableSource, check_statuses, time_columns
from lsdf_stream.formats.tags.targets import QUANTITIES
from lsdf_stream.formats.tags.translator import UNKNOWN
from lsdf_stream.formats.tags.windows import READING, Readings
from lsdf_stream.formats.text.decoding import NOT_UTF8, UNDECODED
from lsdf_stream.formats.text.times import DAY, Micros, may_repeat
from lsdf_stream.formats.text.words import squeeze
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.snapshots import Snapshots

_UNIT = re.compile(r"[\[(]\s*[kg]?w\s*[\])]$", re.IGNORECASE)


class _Batch(NamedTuple):
    """Rows x slots. `given` marks the cells that hold text, which may be a word for no value."""

    times: Micros
    values: Floats
    given: Flags
    labels: list[str | None]
    done: float


def read_wide(sheet: Sheet, source: TableSource) -> Iterator[Snapshots]:
    options = source.options
    if options.needs_quality:
        raise InputError("a wide table has no quality codes, so the options for them cannot apply")
    if options.window_seconds or options.hold_seconds:
        source.notes.understood["layout"] = "wide: a reading in each cell that is not empty"
        reader = LongReader(source)
        yield from reader.snapshots(_readings(batch, source, reader) for batch in _batches(sheet, source))
        return
    source.notes.understood["layout"] = "wide: a row for each snapshot"
    for times, values, _, labels, done in _batches(sheet, source):
        source.progress(done)
        yield source.translator.snapshots(times.astype("datetime64[us]"), values, labels)


def _readings(batch: _Batch, source: TableSource, reader: LongReader) -> Readings:
    if batch.labels:
        labels = [reader.windows.label_value(label or "") for label in batch.labels]
        batch.values[:, source.translator.label_slot] = labels
    rows, slots = np.nonzero(batch.given | ~np.isnan(batch.values))
    readings = np.empty(len(rows), READING)
    readings["time"], readings["slot"], readings["value"] = (
        batch.times[rows],
        slots,
        batch.values[rows, slots],
    )
    reader.note(bad=0, done=batch.done)
    return readings


def _batches(sheet: Sheet, source: TableSource) -> Iterator[_Batch]:
    translator, options = source.translator, source.options
    clock_columns, grid_column = time_columns(sheet, options), find_column(sheet, "grid")
    with placed(sheet.place):
        column_of = _columns_by_slot(sheet, source, {*clock_columns, grid_column})
    label_column = None if translator.label_slot is None else column_of.pop(translator.label_slot, None)
    slots, columns = np.array(list(column_of)), np.array(list(column_of.values()))
    statuses = np.isin(slots, list(translator.plain_switches))
    numbers = NumberColumns(sheet, columns.tolist(), options.decimal, options.missing_words)
    clock = TimeColumn(sheet, clock_columns, None, options, source.notes)
    unnamed = np.flatnonzero([not name for name in sheet.header])
    night: dict[int, int] = {}
    for rows in numbers.rows():
        times, kept = clock.read(rows)
        kept &= source.rows_of_grid(rows, grid_column)
        values = numbers.read(rows, statuses=statuses)
        check_statuses(values[:, statuses], rows.place)
        for column in unnamed[rows.cells[:, unnamed].filled().any(axis=0)].tolist():
            source.notes.warn(f"column {column + 1} has no name, and was left out")
        if clock.assumed_utc:
            _refuse_repeated_hour(night, rows, times, values, kept)
        given = rows.cells.columns(columns).filled()
        if not np.array_equal(slots, np.arange(len(translator.tags))):
            shape, by_column = (len(rows), len(translator.tags)), (values, given)
            values, given = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
            values[:, slots], given[:, slots] = by_column
        labels = [] if label_column is None else _labels(rows, label_column, options.limits)
        which = slice(None) if kept.all() else kept
        yield _Batch(times[which], values[which], given[which], [*compress(labels, kept)], rows.done)
    source.note_numbers(numbers)


def _columns_by_slot(sheet: Sheet, source: TableSource, taken: set[int | None]) -> dict[int, int]:
    column_of: dict[int, int] = {}
    unused = []
    for column, name in enumerate(sheet.header):
        if column in taken or not name:
            continue
        slot = source.translator.slot(name)
        if UNDECODED in name and (slot >= 0 or source.options.tag_map):
            raise InputError(f"{name!r} {NOT_UTF8}")
        if slot in column_of:
            raise InputError(f"the column {name!r} stands twice")
        if slot >= 0:
            column_of[slot] = column
        elif slot == UNKNOWN:
            _refuse_misspelling(name)
            unused.append(name)
    source.warn_of_unused(unused, "columns")
    source.warn_of_absent_tags(column_of)
    if not source.options.tag_map and (with_unit := [name for name in sheet.header if _UNIT.search(name)]):
        raise InputError(
            f"values must be in MW, unlike {name_some(with_unit, 3)}; a tag map can convert them"
        )
    return column_of


def _labels(rows: Rows, column: int, limits: Limits) -> list[str | None]:
    labels, which = rows.distinct(column)
    for position, label in enumerate(labels):
        with placed(partial(rows.first_place, which, position)):
            check_ids(filter(None, [label]), limits, "the topology label")
    return [labels[position] or None for position in which.tolist()]


def _refuse_misspelling(name: str) -> None:
    word, slash, _ = name.partition("/")
    close = get_close_matches(squeeze(word), QUANTITIES, 1, 0.8) if slash else []
    if close and close[0] != squeeze(word):
        raise InputError(f"the column {name!r} is unknown; should it begin with {QUANTITIES[close[0]]}/ ?")


def _refuse_repeated_hour(
    night: dict[int, int], rows: Rows, times: Micros, values: Floats, kept: Flags
) -> None:
    """Taken as UTC, the second pass of the hour would look like resent rows, and be dropped."""
    for row in np.flatnonzero(may_repeat(times) & kept).tolist():
        time, content = int(times[row]), hash(values[row].tobytes())
        if night and next(iter(night)) // DAY != time // DAY:
            night.clear()
        if night.setdefault(time, content) != content:
            raise InputError(f"this time {NEEDS_ZONE}", place=rows.place(row))
