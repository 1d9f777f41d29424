"""Tables with a row for each reading, in any order."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.assembly import Assembly
from lsdf_stream.formats.tables.proposals import propose_fields
from lsdf_stream.formats.tables.sheets.data_rows import DataRows
from lsdf_stream.formats.tables.sheets.head import Head, find_clock, require_column
from lsdf_stream.formats.tables.sheets.opening import find_column
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.tables.sheets.time_column import TimeColumn
from lsdf_stream.formats.tables.source import TableSource
from lsdf_stream.formats.tables.values import ValueCells, conversion, of_good_quality
from lsdf_stream.formats.tags.quality import USUAL_FLAGS
from lsdf_stream.formats.tags.translator import UNKNOWN
from lsdf_stream.formats.tags.units import UNIT_NAMES, mentions_unit, split_unit
from lsdf_stream.formats.tags.windows import Readings, readings_of
from lsdf_stream.model.arrays import Flags, Floats, Indices


class LongTable:
    def __init__(self, sheet: Sheet, source: TableSource) -> None:
        self._source, options = source, source.options
        whole = find_column(sheet, options.tag_field)
        self._tags = (
            [require_column(sheet, name) for name in options.tag_fields] if whole is None else [whole]
        )
        self._value = require_column(sheet, options.value_field)
        self._quality = self._quality_columns(sheet)
        self._grid, self._unit = find_column(sheet, "grid"), find_column(sheet, *UNIT_NAMES)
        if self._unit in self._tags:
            self._unit = None
        head = Head(sheet)
        clock = find_clock(sheet, head, options, source.notes)
        used = {*self._tags, self._value, self._grid, self._unit, *self._quality.values(), *clock}
        others = [
            repr(name) if name else f"column {column + 1}"
            for column, name in enumerate(sheet.header)
            if column not in used and (name or any(head.texts(column)[2:]))
        ]
        if others:
            source.notes.warn(f"columns were left out: {', '.join(others)}")
            propose_fields(head.records(), source)
        self._sheet = DataRows(sheet, clock, source.notes.skipped)
        self._clock = TimeColumn(self._sheet, [clock], self._tags, options, source.notes)

    def readings(self, assembly: Assembly) -> Iterator[Readings]:
        source = self._source
        source.notes.understood["layout"] = "long: a row for each reading"
        cells = ValueCells(self._sheet, [self._value], source)
        for rows in cells.numbers.rows(parsed=False):
            times, timed = self._clock.read(rows)
            kept = timed[:, 0] & source.rows_of_grid(rows, self._grid)
            slots = self._slots(rows, kept, assembly)
            kept &= slots >= 0
            good = of_good_quality(rows, self._quality, kept, source) if self._quality else kept
            labelled = good & (slots == source.translator.label_slot)
            values = cells.read(rows, slots[:, None], (good & ~labelled)[:, None])[:, 0]
            values *= self._conversions(rows, slots, good)
            if labelled.any():
                texts, which = rows.distinct(self._value, among=labelled)
                values[labelled] = [assembly.windows.label_value(texts[k]) for k in which[labelled]]
            assembly.bad += int(np.count_nonzero(kept & ~good))
            assembly.assumed_utc |= self._clock.assumed_utc
            source.progress(rows.done)
            yield readings_of(times[kept, 0], slots[kept], values[kept])
        source.note_numbers(cells.numbers)

    def _quality_columns(self, sheet: Sheet) -> dict[str, int]:
        options = self._source.options
        names = [*options.quality_fields, *(USUAL_FLAGS if options.implies_flags else ())]
        found = {name: column for name in names if (column := find_column(sheet, name)) is not None}
        if options.needs_quality and not (found and options.implies_flags):
            return {name: require_column(sheet, name) for name in options.quality_fields}
        return found

    def _slots(self, rows: Rows, kept: Flags, assembly: Assembly) -> Indices:
        parts, which = rows.combinations(self._tags)
        slots = np.full(len(parts), UNKNOWN, dtype=np.intp)
        for k in np.flatnonzero(np.bincount(which[kept])).tolist():
            with placed(partial(rows.first_place, which, k)):
                if not (tag := "/".join(filter(None, parts[k]))):
                    raise InputError("the row has no tag")
                slots[k] = self._source.translator.slot(tag)
            if slots[k] == UNKNOWN:
                assembly.note_unknown(tag)
        return slots[which]

    def _conversions(self, rows: Rows, slots: Indices, used: Flags) -> Floats | float:
        """From a column of units, or else from the one unit in or under the header of the values."""
        source, sheet = self._source, self._sheet
        _, stated = split_unit(sheet.header[self._value])
        stated = (sheet.units and sheet.units[self._value]) or (stated if mentions_unit(stated) else "")
        if self._unit is None and not stated:
            return 1.0
        units, which = ([""], np.zeros_like(slots)) if self._unit is None else rows.distinct(self._unit)
        pairs, which = np.unique(np.where(used, slots * len(units) + which, -1), return_inverse=True)
        factors = np.ones(len(pairs))
        for k in np.flatnonzero(pairs >= 0).tolist():
            slot, unit = int(pairs[k]) // len(units), units[pairs[k] % len(units)]
            with placed(partial(rows.first_place, which, k)):
                # A column `unit` may as well name generating units.
                if unit and source.translator.conversion(slot, unit) is None:
                    name = sheet.header[self._unit or 0]
                    source.notes.warn(f"the column {name!r} was left out where it names no unit of power")
                    unit = ""
                factors[k] = conversion(source, slot, unit or stated)
        return factors[which]
