"""Tables with a column for each quantity: a row for each snapshot, or a column of times for each tag."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits, check_ids
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.assembly import Assembly
from lsdf_stream.formats.tables.sheets.data_rows import DataRows
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.tables.sheets.time_column import TimeColumn
from lsdf_stream.formats.tables.source import NEEDS_ZONE, TableSource
from lsdf_stream.formats.tables.values import ValueCells, conversion, of_good_quality
from lsdf_stream.formats.tables.wide_columns import WideColumns
from lsdf_stream.formats.tags.windows import Readings, readings_of
from lsdf_stream.formats.text.times import DAY, Micros, may_repeat
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.snapshots import Snapshots

_TIME_OR_SERIAL_DATE = r"\d:\d\d|^[45]\d{4}[.,]\d{3,}$"


class _Batch(NamedTuple):
    """`times` and `kept` are rows x clocks. `values` is rows x value columns, and NaN where `bad`."""

    rows: Rows
    times: Micros
    kept: Flags
    values: Floats
    bad: Flags | None


class WideTable:
    def __init__(self, sheet: Sheet, source: TableSource) -> None:
        with placed(sheet.place):
            self._layout = layout = WideColumns(sheet, source)
        self._source = source
        self._label = next((own for own in layout.values if own.slot == source.translator.label_slot), None)
        self._values = [value for value in layout.values if value is not self._label]
        self._slots = np.array([value.slot for value in self._values], dtype=np.intp)
        self._columns = np.array([value.position for value in self._values], dtype=np.intp)
        self._clocks = {clock: k for k, clock in enumerate(dict.fromkeys(own.clock for own in layout.values))}
        self._clock_of = np.array([self._clocks[value.clock] for value in self._values], dtype=np.intp)
        self._sheet = DataRows(
            sheet, {column for clock in self._clocks for column in clock}, source.notes.skipped
        )
        self._clock = TimeColumn(self._sheet, list(self._clocks), None, source.options, source.notes)
        self._by_quality = defaultdict(list)
        for k, value in enumerate(self._values):
            if value.quality:
                self._by_quality[tuple(value.quality)].append(k)

    @property
    def has_one_clock(self) -> bool:
        return len(self._clocks) == 1

    def snapshots(self) -> Iterator[Snapshots]:
        """A snapshot for each row. Needs one clock."""
        source, translator = self._source, self._source.translator
        source.notes.understood["layout"] = "wide: a row for each snapshot"
        source.found.update(value.slot for value in self._layout.values)
        source.warn_of_absent_tags(source.found)
        for rows, times, kept, values, _ in self._batches():
            if not np.array_equal(self._slots, np.arange(len(translator.tags))):
                by_column, values = values, np.full((len(rows), len(translator.tags)), np.nan)
                values[:, self._slots] = by_column
            which = slice(None) if kept.all() else kept[:, 0]
            labels = list(compress(self._labels(rows, source.options.limits), kept[:, 0]))
            source.progress(rows.done)
            yield translator.snapshots(times[which, 0].astype("datetime64[us]"), values[which], labels)

    def readings(self, assembly: Assembly) -> Iterator[Readings]:
        """A reading for each cell that is not empty, if only with a word for no value."""
        source = self._source
        layout = (
            "a reading in each cell that is not empty"
            if self.has_one_clock
            else "each tag with its own times"
        )
        source.notes.understood["layout"] = f"wide: {layout}"
        for rows, times, kept, values, bad in self._batches():
            given = self._given(rows, values) | (False if bad is None else bad)
            row, column = np.nonzero(given & kept[:, self._clock_of])
            yield readings_of(times[row, self._clock_of[column]], self._slots[column], values[row, column])
            if self._label:
                clock, labels = self._clocks[self._label.clock], self._labels(rows, source.options.limits)
                codes = np.array([assembly.windows.label_value(label or "") for label in labels])
                own = kept[:, clock] & ~np.isnan(codes)
                yield readings_of(times[own, clock], self._label.slot, codes[own])
            assembly.assumed_utc |= self._clock.assumed_utc
            assembly.bad += 0 if bad is None else int(bad.sum())
            source.progress(rows.done)

    def _batches(self) -> Iterator[_Batch]:
        source, factors, bad_cells = self._source, None, 0
        cells = ValueCells(self._sheet, self._columns.tolist(), source)
        night: dict[int, int] = {}
        for rows in cells.numbers.rows():
            times, kept = self._clock.read(rows)
            kept &= source.rows_of_grid(rows, self._layout.grid)[:, None]
            bad = self._bad(rows) if self._by_quality else None
            values = cells.read(rows, self._slots, None if bad is None else ~bad)
            factors = self._conversions() if factors is None else factors
            if (factors != 1).any():
                values *= factors
            self._watch_unnamed(rows)
            if not self.has_one_clock:
                self._refuse_untimed(rows, values)
            elif self._clock.assumed_utc:
                _refuse_repeated_hour(night, rows, times[:, 0], values, kept[:, 0])
            bad_cells += 0 if bad is None else int(bad.sum())
            yield _Batch(rows, times, kept, values, bad)
        source.note_numbers(cells.numbers)
        if judged := sum(map(len, self._by_quality.values())):
            text = (
                f"for {judged:,} of {len(self._values):,} columns; {bad_cells:,} values not of good quality"
            )
            source.notes.understood["quality"] = text

    def _given(self, rows: Rows, values: Floats) -> Flags:
        return rows.cells.columns(self._columns).filled() | ~np.isnan(values)

    def _bad(self, rows: Rows) -> Flags:
        filled = rows.cells.filled()
        if rows.stored is not None:
            filled |= ~np.isnan(rows.stored)
        bad = np.zeros((len(rows), len(self._values)), dtype=bool)
        for words, own in self._by_quality.items():
            columns = {word: np.array([self._values[k].quality[word] for k in own]) for word in words}
            wanted = np.logical_or.reduce(
                [filled[:, each] for each in (self._columns[own], *columns.values())]
            )
            bad[:, own] = wanted & ~of_good_quality(rows, columns, wanted, self._source)
        return bad

    def _conversions(self) -> Floats:
        units = self._sheet.units or [""] * len(self._sheet.header)
        with placed(self._sheet.place):
            return np.array(
                [conversion(self._source, own.slot, units[own.position] or own.unit) for own in self._values]
            )

    def _watch_unnamed(self, rows: Rows) -> None:
        cells = rows.cells[:, self._layout.unnamed]
        if len(timed := np.argwhere(cells.matches(_TIME_OR_SERIAL_DATE))):
            row, column = int(timed[0][0]), int(self._layout.unnamed[timed[0][1]])
            cause = f"column {column + 1} has no name and holds times, and it is not clear whose they are"
            raise InputError(
                f"{cause}; name it after its tag, as in 'L1.MW time', or remove it", place=rows.place(row)
            )
        for column in self._layout.unnamed[cells.filled().any(axis=0)].tolist():
            self._source.notes.warn(f"column {column + 1} has no name, and was left out")

    def _refuse_untimed(self, rows: Rows, values: Floats) -> None:
        timed = rows.cells.filled()[:, [value.clock[0] for value in self._values]]
        if len(untimed := np.argwhere(~timed & ~np.isnan(values))):
            name = self._sheet.header[self._columns[untimed[0][1]]]
            raise InputError(f"the value of {name!r} has no timestamp", place=rows.place(int(untimed[0][0])))

    def _labels(self, rows: Rows, limits: Limits) -> list[str | None]:
        if self._label is None:
            return []
        labels, which = rows.distinct(self._label.position)
        for position, label in enumerate(labels):
            with placed(partial(rows.first_place, which, position)):
                check_ids(filter(None, [label]), limits, "the topology label")
        return [labels[position] or None for position in which.tolist()]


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
