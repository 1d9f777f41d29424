"""Tables with a row for each reading, in any order."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.sheets.numbers import NumberColumns
from lsdf_stream.formats.tables.sheets.opening import find_column
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.tables.sheets.time_column import TimeColumn
from lsdf_stream.formats.tables.source import NEEDS_ZONE, TableSource, check_statuses, time_columns
from lsdf_stream.formats.tables.spool import in_time_order
from lsdf_stream.formats.tags.quality import is_good
from lsdf_stream.formats.tags.translator import UNKNOWN
from lsdf_stream.formats.tags.windows import READING, Readings, Windows
from lsdf_stream.formats.text.times import may_repeat
from lsdf_stream.model.arrays import Flags, Indices
from lsdf_stream.model.snapshots import Snapshots

_READ_SHARE = 0.7  # of the progress bar; the rest is for assembling
_UNKNOWN_SAMPLE = 10_000


class LongReader:
    """Sorts readings by time on disk, and then assembles them.

    Attributes:
        assumed_utc: whether some time named no zone, and the user did not either.
    """

    def __init__(self, source: TableSource) -> None:
        self._source = source
        self._unknown: dict[str, None] = {}
        self._seen: set[int] = set()
        self._readings = 0
        self._bad = 0
        self.windows = Windows(source.options, source.translator)
        self.assumed_utc = False

    def snapshots(self, batches: Iterable[Readings]) -> Iterator[Snapshots]:
        source = self._source
        source.notes.understood.setdefault("layout", "long: a row for each reading")
        count = 0
        for readings, done in in_time_order(map(self._counted, batches), self.windows.start):
            if not count:
                self._check_windows(readings)
            for block in self.windows.snapshots(readings):
                if self.assumed_utc and (repeats := may_repeat(self.windows.disputed)).any():
                    time = self.windows.disputed[repeats][0].astype("datetime64[us]").astype("datetime64[s]")
                    raise InputError(f"at {time} a tag {NEEDS_ZONE}")
                count += len(block)
                yield block
            source.progress(_READ_SHARE + (1 - _READ_SHARE) * done)
        self._report()

    def batches(self, sheet: Sheet) -> Iterator[Readings]:
        source, options, translator = self._source, self._source.options, self._source.translator
        tag_column, value_column = (
            _require(sheet, name) for name in (options.tag_field, options.value_field)
        )
        quality_columns = self._quality_columns(sheet)
        grid_column = find_column(sheet, "grid")
        clock_columns = time_columns(sheet, options)
        used = {tag_column, value_column, grid_column, *quality_columns.values(), *clock_columns}
        if others := [name for column, name in enumerate(sheet.header) if name and column not in used]:
            source.notes.warn(f"columns were left out: {', '.join(map(repr, others))}")
        numbers = NumberColumns(sheet, [value_column], options.decimal, options.missing_words)
        clock = TimeColumn(sheet, clock_columns, tag_column, options, source.notes)
        for rows in numbers.rows(parsed=False):
            readings = np.empty(len(rows), READING)
            readings["time"], kept = clock.read(rows)
            kept &= source.rows_of_grid(rows, grid_column)
            readings["slot"] = slots = self._slots(rows, tag_column, kept)
            kept &= slots >= 0
            good = kept & self._good(rows, quality_columns, kept)
            labelled = good & (slots == translator.label_slot)
            statuses = good & np.isin(slots, list(translator.plain_switches))
            values = numbers.read(rows, statuses=statuses[:, None], wanted=(good & ~labelled)[:, None])
            check_statuses(np.where(statuses[:, None], values, np.nan), rows.place)
            readings["value"] = np.where(good, values[:, 0], np.nan)
            if labelled.any():
                texts, which = rows.distinct(value_column, among=labelled)
                readings["value"][labelled] = [self.windows.label_value(texts[k]) for k in which[labelled]]
            self.note(bad=int(np.count_nonzero(kept & ~good)), done=rows.done)
            self.assumed_utc = clock.assumed_utc
            yield readings[kept]
        source.note_numbers(numbers)

    def note(self, *, bad: int, done: float, unknown: Iterable[str] = ()) -> None:
        self._bad += bad
        if len(self._unknown) < _UNKNOWN_SAMPLE:
            self._unknown.update(dict.fromkeys(unknown))
        self._source.progress(_READ_SHARE * done)

    def _counted(self, readings: Readings) -> Readings:
        self._readings += len(readings)
        self._seen.update(np.flatnonzero(np.bincount(readings["slot"])).tolist())
        return readings

    def _quality_columns(self, sheet: Sheet) -> dict[str, int]:
        options = self._source.options
        if options.needs_quality or find_column(sheet, *options.quality_fields) is not None:
            return {name: _require(sheet, name) for name in options.quality_fields}
        return {}

    def _slots(self, rows: Rows, column: int, kept: Flags) -> Indices:
        tags, which = rows.distinct(column)
        slots = np.full(len(tags), UNKNOWN, dtype=np.intp)
        for k in np.flatnonzero(np.bincount(which[kept])).tolist():
            with placed(partial(rows.first_place, which, k)):
                if not tags[k]:
                    raise InputError("the row has no tag")
                slots[k] = self._source.translator.slot(tags[k])
            if slots[k] == UNKNOWN and len(self._unknown) < _UNKNOWN_SAMPLE:
                self._unknown[tags[k]] = None
        return slots[which]

    def _good(self, rows: Rows, columns: dict[str, int], kept: Flags) -> Flags:
        if not columns:
            return kept
        codes, which = rows.combinations(list(columns.values()))
        good = np.zeros(len(codes), dtype=bool)
        for k in np.flatnonzero(np.bincount(which[kept])).tolist():
            code = dict(zip(columns, codes[k], strict=True)) if len(columns) > 1 else codes[k][0]
            with placed(partial(rows.first_place, which, k)):
                good[k] = is_good(code, self._source.options)
        return good[which]

    def _check_windows(self, readings: Readings) -> None:
        """Refuse to make snapshots that are mostly empty: the user has yet to say how readings group."""
        options = self._source.options
        windows = len(np.unique(self.windows.start(readings["time"])))
        tags = len(np.unique(readings["slot"]))
        if not options.hold_seconds and len(readings) < 0.5 * windows * tags:
            raise InputError(
                f"a snapshot would hold only {len(readings) / windows:.1f} of {tags:,} tags on average; give "
                "--window SECONDS if the times of one scan differ, and --hold SECONDS if values are "
                "recorded only when they change"
            )

    def _report(self) -> None:
        source, windows = self._source, self.windows
        source.warn_of_unused(self._unknown, "tags")
        source.warn_of_absent_tags(self._seen)
        source.notes.understood["readings"] = (
            f"{self._readings:,} of {len(self._seen):,} tags; {self._bad:,} not of good quality, "
            f"{windows.duplicates:,} repeated"
        )
        if 2 * self._bad > self._readings:
            source.notes.warn(f"{self._bad:,} of {self._readings:,} readings are not of good quality")
        if windows.conflicts:
            source.notes.warn(
                f"{windows.conflicts:,} values are missing: their tag has two readings at one time"
            )


def _require(sheet: Sheet, name: str) -> int:
    if (column := find_column(sheet, name)) is None:
        raise InputError(f"there is no column {name!r}", place=sheet.place)
    return column
