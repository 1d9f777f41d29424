"""A column of timestamps: what one value leaves open, the rest of the column may settle."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.options import Notes, TableOptions
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.text.times import (
    DateOrder,
    Micros,
    Stamp,
    UnknownDateOrderError,
    date_order_of,
    find_zone,
    instants,
    parse_time,
)
from lsdf_stream.model.arrays import Flags, Indices

HOUR_LEFT_OUT = "the hour that repeats in autumn was left out"


class TimeColumn:
    """Reads each batch of rows in turn, and looks through the whole column only when it must.

    Args:
        columns: the timestamp's column, or those of a date and a time of day.
        tag_column: in a long table, the column that tells the series apart.

    Attributes:
        assumed_utc: whether some time named no zone, and the user did not either.
    """

    def __init__(
        self,
        sheet: Sheet,
        columns: Sequence[int],
        tag_column: int | None,
        options: TableOptions,
        notes: Notes,
    ) -> None:
        self._sheet = sheet
        self._columns = columns
        self._tag_column = tag_column
        self._skip = options.skip_repeated_hour
        self._notes = notes
        self._zone = find_zone(options.timezone)
        self._order = options.date_order
        self._rows_before = 0
        self._is_later: dict[int, bool] | None = None
        self.assumed_utc = False

    def read(self, rows: Rows) -> tuple[Micros, Flags]:
        """Each row's time in UTC, and which rows to keep."""
        times, later = self._candidates(rows)
        repeated = times != later
        if repeated.any() and self._skip:
            self._notes.warn(HOUR_LEFT_OUT)
        elif repeated.any():
            if self._is_later is None:
                self._is_later = self._resolve_repeats()
            for row in np.flatnonzero(repeated).tolist():
                if self._rows_before + row not in self._is_later:
                    raise InputError(
                        f"this time happens twice in {self._zone}, and the order of the rows does not show "
                        "which is meant; export with offsets from UTC, or say --skip-repeated-hour",
                        place=rows.place(row),
                    )
                if self._is_later[self._rows_before + row]:
                    times[row] = later[row]
        self._rows_before += len(rows)
        return times, ~(repeated & self._skip)

    def _texts(self, rows: Rows) -> tuple[list[str], Indices]:
        parts, which = rows.combinations(self._columns)
        # A workbook's dates are midnights.
        return [
            " ".join((*(day.removesuffix("T00:00:00") for day in days), last)) for *days, last in parts
        ], which

    def _candidates(self, rows: Rows) -> tuple[Micros, Micros]:
        texts, which = self._texts(rows)
        pairs: list[tuple[int, int]] = []
        try:
            for text in texts:
                stamp = self._parse(text)
                self.assumed_utc |= not stamp.zoned and self._zone is None
                pairs.append(instants(stamp, self._zone))
        except InputError as error:
            cause = error.cause if texts[len(pairs)] else "the row has no timestamp"
            raise InputError(cause, place=error.place or rows.first_place(which, len(pairs))) from None
        if "times" not in self._notes.understood:
            zone = "with their own zone" if stamp.zoned else f"in {self._zone or 'UTC (no zone is named)'}"
            order = f", {self._order}" if self._order else ""
            self._notes.understood["times"] = f"such as {texts[0]!r}{order}, {zone}"
        earlier, later = np.array(pairs, dtype=np.int64).T
        return earlier[which], later[which]

    def _parse(self, text: str) -> Stamp:
        try:
            return parse_time(text, self._order)
        except UnknownDateOrderError:
            self._order = self._order or next(self._date_orders(), None)
            return parse_time(text, self._order)

    def _date_orders(self) -> Iterator[DateOrder]:
        for rows in self._sheet.rows():
            yield from filter(None, map(date_order_of, self._texts(rows)[0]))

    def _resolve_repeats(self) -> dict[int, bool]:
        """For rows in a repeated hour, whether they belong to its second pass. Rows in doubt are absent."""
        hours: defaultdict[int, list[tuple[int, int, str]]] = defaultdict(list)
        before = trend = 0
        for rows in self._sheet.rows():
            times, later = self._candidates(rows)
            trend += int(np.sign(np.diff(times)).sum())
            if len(repeated := np.flatnonzero(times != later)):
                tags = [""] * len(rows) if self._tag_column is None else rows.texts(self._tag_column)
                for row in repeated.tolist():
                    # No zone turns its clocks back twice in a month.
                    month = int(np.datetime64(int(times[row]), "us").astype("datetime64[M]").astype(np.int64))
                    hours[month].append((before + row, int(times[row]), tags[row]))
            before += len(rows)
        is_later: dict[int, bool] = {}
        for hour in hours.values():
            is_later |= _passes(hour if trend >= 0 else hour[::-1], one_series=self._tag_column is None)
        return is_later


def _passes(hour: Sequence[tuple[int, int, str]], *, one_series: bool) -> dict[int, bool]:
    """Split (row, time, tag) where the clock goes back once: in the whole file, or else for each tag."""
    series = defaultdict(list)
    for entry in hour:
        series[entry[2]].append(entry)
    turns = [k for k, (a, b) in enumerate(pairwise(hour), 1) if b[1] < a[1]]
    runs_of_tags = 1 + sum(a[2] != b[2] for a, b in pairwise(hour))
    if len(turns) == 1 and (one_series or runs_of_tags > len(series)):
        return {row: k >= turns[0] for k, (row, _, _) in enumerate(hour)}
    is_later: dict[int, bool] = {}
    for entries in series.values():
        turns = [k for k, (a, b) in enumerate(pairwise(entries), 1) if b[1] <= a[1]]
        # If a snapshot table shows one pass only, either choice keeps its rows whole and in order.
        if len(turns) == 1 or (one_series and not turns):
            is_later |= {row: bool(turns) and k >= turns[0] for k, (row, _, _) in enumerate(entries)}
    return is_later
