"""A table without the rows that plainly hold no data: rules, units, remarks and totals."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.tags.units import megawatts, mentions_unit
from lsdf_stream.formats.text.times import is_time, is_time_of_day
from lsdf_stream.formats.text.words import squeeze, word_set, word_value

_BEGINS_AS_TIME = r"^\d+([-./:T]|$)"
_RULE = re.compile(r"[-=_*+~\s]{2,}")
_NUMBER = re.compile(r"[-+\u2212]?[\d.,\s]*\d([eE][-+]?\d+)?")
_WORD = re.compile(r"[^\W\d_]{2}")
_TOTALS = word_set(
    """total, totals, sum, average, avg, mean, min, minimum, max, maximum, count, rows, records, row count,
    total rows, total records, record count, summe, mittelwert, anzahl"""
)
_ENDING = re.compile(r"\b(end of|eof|trailer)\b", re.IGNORECASE)
_ONLY_MW = re.compile(r"(?=.*[^\W\d_]{3})(?!.*[kg]w|.*watt|.*wh).*\bMW\b", re.IGNORECASE)  # "North unit 1 MW"
_MOST_NAMED = 5


class DataRows:
    """A row with a time is always data. So is any other row with a number, but for a total at the foot.

    Args:
        clocks: the columns that hold times.
        skipped: gets the place and the text of the rows that are left out.
    """

    def __init__(self, sheet: Sheet, clocks: Collection[int], skipped: list[str]) -> None:
        self.header, self.place, self.form = sheet.header, sheet.place, sheet.form
        self.usual_mark, self.titles = sheet.usual_mark, sheet.titles
        self._units: list[str] | None = None
        self._sheet = sheet
        self._clocks = np.array(sorted(clocks), dtype=np.intp)
        self._skipped = skipped

    @property
    def units(self) -> list[str] | None:
        """The row of units, under the header or in line with it above. Known once a batch has been read."""
        above = (
            cells for cells in self.titles if len(cells) == len(self.header) and any(map(megawatts, cells))
        )
        return self._units or next(above, None)

    def rows(self, numeric: Collection[int] = ()) -> Iterator[Rows]:
        skipped: list[str] = []
        count, begun, total = 0, False, None
        for rows in self._sheet.rows(numeric):
            data = rows.cells[:, self._clocks].matches(_BEGINS_AS_TIME).sum(axis=1) > 0
            data[list(rows.misfits)] = False
            first_data = int(data.argmax()) if data.any() else len(rows)
            after_total = 0
            for row in np.flatnonzero(~data).tolist():
                cells = rows.row(row)
                kind = self._kind(cells, under_header=not begun and row < first_data)
                if kind is None:
                    if row in rows.misfits:
                        raise InputError(rows.misfits[row], place=rows.place(row))
                    data[row], first_data = True, min(first_data, row)
                    continue
                if kind == "units":
                    self._units = cells
                    continue
                if kind == "total" and total is None:
                    total, after_total = (shorten(" ".join(filter(None, cells))), rows.place(row)), row
                if (count := count + 1) <= _MOST_NAMED:
                    skipped.append(f"{shorten(' '.join(filter(None, cells)), 40)} ({rows.place(row)})")
            if total and data[after_total:].any():
                raise InputError(f"{total[0]} has no timestamp, and data follows it", place=total[1])
            begun |= bool(data.any())
            if data.any():
                yield rows if data.all() else rows.take(data)
        skipped += [f"{count - _MOST_NAMED:,} more in {self.place}"] * (count > _MOST_NAMED)
        self._skipped += [text for text in skipped if text not in self._skipped]

    def rename(self, header: list[str]) -> None:
        self._sheet.rename(header)
        self.header = header

    def _kind(self, cells: Sequence[str], *, under_header: bool) -> str | None:
        """What a row is, if it is no data."""
        clocks = [cells[column] for column in self._clocks.tolist() if cells[column]]
        if any(is_time(text) or is_time_of_day(text) for text in clocks):
            return None
        filled = list(filter(None, cells))
        if all(map(_RULE.fullmatch, filled)):
            return "rule"
        if squeeze(filled[0]) in _TOTALS or (len(filled) <= 3 and any(map(_ENDING.search, filled))):
            return "total"
        if any(map(_NUMBER.fullmatch, filled)) or (len(filled) > 1 and any(map(is_time, filled))):
            return None
        if not under_header and filled[0].startswith("#") and word_value(filled[0]) is None:
            return "annotation"
        if any(mentions_unit(text) and not _ONLY_MW.match(text) for text in filled):
            # Units that change further down are not followed, so such a row must not be passed over.
            return "units" if cells == self._units or (under_header and self._units is None) else None
        is_remark = len(filled) == 1 and _WORD.search(filled[0])
        return "remark" if under_header or is_remark else None
