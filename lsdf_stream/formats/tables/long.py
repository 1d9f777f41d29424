"""Tables that name the tag in each row. A row is one reading, or has several values or several times."""

from collections.abc import Iterator, Sequence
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
from lsdf_stream.formats.tags.targets import tag_of_value
from lsdf_stream.formats.tags.translator import UNKNOWN
from lsdf_stream.formats.tags.units import mentions_unit, split_unit, unit_names
from lsdf_stream.formats.tags.windows import Readings, readings_of
from lsdf_stream.formats.text.times import is_time, is_time_of_day
from lsdf_stream.formats.text.words import squeeze
from lsdf_stream.model.arrays import Flags, Floats, Indices


def is_long(header: Sequence[str], source: TableSource) -> bool:
    options = source.options
    has_values = _listed(header, options.value_field, source) or time_headers(header)
    return bool(_listed(header, options.tag_field, source) and has_values)


def time_headers(header: Sequence[str]) -> list[int]:
    """The columns that are headed by a time, if there are several."""
    columns = [k for k, name in enumerate(header) if not name.isdigit() and name[:1].isdigit()]
    columns = [k for k in columns if is_time_of_day(header[k]) or is_time(header[k])]
    return columns if len(columns) > 1 else []


def _listed(header: Sequence[str], option: str, source: TableSource) -> list[str]:
    """The names in an option, if the header has them. Each of several files may have only some."""
    names = set(map(squeeze, header))
    listed = [option] if squeeze(option) in names else [name.strip() for name in option.split(",")]
    found = [name for name in listed if squeeze(name) in names]
    return found if found == listed or source.files > 1 else []


class LongTable:
    def __init__(self, sheet: Sheet, source: TableSource) -> None:
        self._source, options = source, source.options
        self._tags = [
            require_column(sheet, name) for name in _listed(sheet.header, options.tag_field, source)
        ]
        named = {
            require_column(sheet, name): name for name in _listed(sheet.header, options.value_field, source)
        }
        self._values = sorted(named) or time_headers(sheet.header)
        several = len(options.value_fields) > 1 and options.value_field not in named.values()
        self._endings = [named[column] for column in self._values] if named and several else []
        self._quality = self._quality_columns(sheet)
        self._grid, self._unit = find_column(sheet, "grid"), find_column(sheet, *unit_names(sheet.header))
        if self._unit in self._tags:
            self._unit = None
        head = Head(sheet, self._values if not named else ())
        times = [] if named else [sheet.header[column] for column in self._values]
        clock = () if times and is_time(times[0]) else find_clock(sheet, head, options, source.notes)
        used = {*self._tags, *self._values, self._grid, self._unit, *self._quality.values(), *clock}
        self._name_the_others(
            sheet, head, [column for column in range(len(sheet.header)) if column not in used]
        )
        self._sheet = DataRows(sheet, clock, source.notes.skipped)
        self._clock = TimeColumn(self._sheet, [clock], self._tags, options, source.notes, across=times)
        row = "a tag with its times across" if times else "several readings" if self._endings else "a reading"
        source.notes.understood["layout"] = f"long: each row is {row}"

    def readings(self, assembly: Assembly) -> Iterator[Readings]:
        source = self._source
        cells = ValueCells(self._sheet, self._values, source)
        for rows in cells.numbers.rows(parsed=False):
            times, timed = self._clock.read(rows)
            of_grid = source.rows_of_grid(rows, self._grid)
            slots = self._slots(rows, of_grid & timed.any(axis=1), assembly)
            times, slots, _ = np.broadcast_arrays(times, slots, self._values)
            kept = timed & of_grid[:, None] & (slots >= 0)
            if len(self._values) > 1:
                kept &= rows.cells[:, self._values].filled()
            good = kept
            if self._quality:
                good = kept & of_good_quality(rows, self._quality, kept.sum(axis=1) > 0, source)[:, None]
            labelled = good & (slots == source.translator.label_slot)
            values = cells.read(rows, slots, good & ~labelled)
            self._convert(values, rows, slots, good)
            if labelled.any():
                texts, which = rows.distinct(np.array(self._values), among=labelled)
                values[labelled] = [assembly.windows.label_value(texts[k]) for k in which[labelled]]
            assembly.bad += int(np.count_nonzero(kept & ~good))
            assembly.assumed_utc |= self._clock.assumed_utc
            source.progress(rows.done)
            yield readings_of(times[kept], slots[kept], values[kept])
        source.note_numbers(cells.numbers)

    def _name_the_others(self, sheet: Sheet, head: Head, columns: list[int]) -> None:
        has_text = head.mostly("^[^#]")  # InfluxDB keeps a blank column for its annotations
        names = [sheet.header[k] or f"column {k + 1}" for k in columns if sheet.header[k] or has_text[k]]
        if names:
            self._source.notes.warn(f"columns were left out: {', '.join(map(repr, names))}")
            propose_fields(head.records(), self._source)

    def _quality_columns(self, sheet: Sheet) -> dict[str, int]:
        options = self._source.options
        names = [*options.quality_fields, *(USUAL_FLAGS if options.implies_flags else ())]
        found = {name: column for name in names if (column := find_column(sheet, name)) is not None}
        if options.needs_quality and not (found and options.implies_flags):
            return {name: require_column(sheet, name) for name in options.quality_fields}
        return found

    def _slots(self, rows: Rows, kept: Flags, assembly: Assembly) -> Indices:
        """Rows x value columns, or rows x 1 where all of a row's values are of one tag."""
        parts, which = rows.combinations(self._tags)
        slots = np.full((len(parts), len(self._endings) or 1), UNKNOWN, dtype=np.intp)
        for k in np.flatnonzero(np.bincount(which[kept])).tolist():
            with placed(partial(rows.first_place, which, k)):
                if not (tag := "/".join(filter(None, parts[k]))):
                    raise InputError("the row has no tag")
                for column, own in enumerate([tag_of_value(tag, name) for name in self._endings] or [tag]):
                    slots[k, column] = slot = self._source.translator.slot(own)
                    if slot == UNKNOWN:
                        assembly.note_unknown(own)
        return slots[which]

    def _convert(self, values: Floats, rows: Rows, slots: Indices, used: Flags) -> None:
        """To MW: by a column of units, or else by the unit in or under the header of the values."""
        sheet = self._sheet
        for k, column in enumerate(self._values):
            _, stated = split_unit(sheet.header[column])
            stated = (sheet.units and sheet.units[column]) or (stated if mentions_unit(stated) else "")
            if self._unit is not None or stated:
                values[:, k] *= self._factors(rows, np.where(used[:, k], slots[:, k], -1), stated)

    def _factors(self, rows: Rows, slots: Indices, stated: str) -> Floats:
        source = self._source
        units, which = ([""], np.zeros_like(slots)) if self._unit is None else rows.distinct(self._unit)
        pairs, which = np.unique(slots * len(units) + which, return_inverse=True)
        factors = np.ones(len(pairs))
        for k in np.flatnonzero(pairs >= 0).tolist():
            slot, unit = int(pairs[k]) // len(units), units[pairs[k] % len(units)]
            with placed(partial(rows.first_place, which, k)):
                # A column `unit` may as well name generating units.
                if unit and source.translator.conversion(slot, unit) is None:
                    name = self._sheet.header[self._unit or 0]
                    source.notes.warn(f"the column {name!r} was left out where it names no unit of power")
                    unit = ""
                factors[k] = conversion(source, slot, unit or stated)
        return factors[which]
