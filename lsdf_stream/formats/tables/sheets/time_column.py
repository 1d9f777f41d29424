"""A column of timestamps: what one value leaves open, the rest of the column may settle."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.options import Notes, TableOptions
from lsdf_stream.formats.tables.sheets.head import MIDNIGHT, Clock
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.text.times import (
    DateOrder,
    Micros,
    Stamp,
    UnknownDateOrderError,
    date_order_of,
    find_zone,
    instants,
    order_of_digits,
    parse_time,
)
from lsdf_stream.model.arrays import Flags, Indices

HOUR_LEFT_OUT = "the hour that repeats in autumn was left out"

_NAMES_ZONE = re.compile(
    r"(?i:local|ortszeit)|(UTC|GMT)\s*[-+]\s*0?[1-9]|\b(?!GMT)([A-Z]{1,2}[ESD]T|MES?Z)\b"
)
_Cell = tuple[int, int]  # a row and a clock
_Entry = tuple[_Cell, int, int]  # with its wall-clock time and its series


class TimeColumn:
    """Reads each batch of rows in turn, and looks through the whole column only when it must.

    Args:
        clocks: where the times are. Of several, each is a series of its own, and may end before the others.
        tag_columns: in a long table, the columns that tell the series apart.
        across: the times that head the columns of values. With a clock, they are times of its day.

    Attributes:
        assumed_utc: whether some time named no zone, and the user did not either.
    """

    def __init__(
        self,
        sheet: Sheet,
        clocks: Sequence[Clock],
        tag_columns: Sequence[int] | None,
        options: TableOptions,
        notes: Notes,
        across: Sequence[str] = (),
    ) -> None:
        self._sheet = sheet
        self._columns = list(np.array(clocks, dtype=np.intp).T)
        self._clocks = len(clocks)
        self._across = across
        self._tag_columns = tag_columns
        self._skip = options.skip_repeated_hour
        self._notes = notes
        self._zone = find_zone(options.timezone)
        self._order = options.date_order
        self._rows_before = 0
        self._is_later: dict[_Cell, bool] | None = None
        self.assumed_utc = False

    def read(self, rows: Rows) -> tuple[Micros, Flags]:
        """Rows x clocks: the times in UTC, and which of them to keep."""
        times, later, present = self._candidates(rows)
        repeated = times != later
        if repeated.any() and self._skip:
            self._notes.warn(HOUR_LEFT_OUT)
        elif repeated.any():
            if self._is_later is None:
                self._is_later = self._resolve_repeats()
            for row, clock in np.argwhere(repeated).tolist():
                if (is_later := self._is_later.get((self._rows_before + row, clock))) is None:
                    raise InputError(
                        f"this time happens twice in {self._zone}, and the order of the rows does not show "
                        "which is meant; export with offsets from UTC, or say --skip-repeated-hour",
                        place=rows.place(row),
                    )
                if is_later:
                    times[row, clock] = later[row, clock]
        self._rows_before += len(rows)
        return times, present & ~(repeated & self._skip)

    def _texts(self, rows: Rows) -> tuple[list[str], Indices]:
        parts, which = (
            rows.combinations(self._columns) if self._columns else ([()], np.zeros((len(rows), 1), np.intp))
        )
        if self._across:
            parts = [(*day, time) for day in parts for time in self._across]
            which = which * len(self._across) + np.arange(len(self._across))
        # Workbooks and databases write a date as its midnight.
        return [
            " ".join((*(MIDNIGHT.sub("", day) for day in days), last)).strip() for *days, last in parts
        ], which

    def _candidates(self, rows: Rows) -> tuple[Micros, Micros, Flags]:
        texts, which = self._texts(rows)
        pairs: list[tuple[int, int]] = []
        try:
            if not self._rows_before and self._order != "epoch" and any(texts):
                self._order = order_of_digits(list(filter(None, texts))) or self._order
            for text in texts:
                stamp = self._parse(text) if text or self._clocks == 1 else Stamp(0, zoned=True)
                self.assumed_utc |= not stamp.zoned and self._zone is None
                pairs.append(instants(stamp, self._zone))
                if text and "times" not in self._notes.understood:
                    self._describe(text, stamp)
        except InputError as error:
            cause = error.cause if texts[len(pairs)] else "the row has no timestamp"
            raise InputError(cause, place=error.place or rows.first_place(which, len(pairs))) from None
        earlier, later = np.array(pairs, dtype=np.int64).T
        return earlier[which], later[which], np.array([bool(text) for text in texts])[which]

    def _describe(self, text: str, stamp: Stamp) -> None:
        names = " and ".join(
            repr(self._sheet.header[part[0]] or f"column {part[0] + 1}") for part in self._columns
        )
        where = f"from {names}" if self._clocks == 1 else f"from {self._clocks:,} columns"
        if self._across:
            where = f"{where} and the header" if names else "from the header"
        if not stamp.zoned and self._zone is None and _NAMES_ZONE.search(names):
            self._notes.warn(f"the times in {names} are taken as UTC; name their zone with --timezone")
        zone = "with their own zone" if stamp.zoned else f"in {self._zone or 'UTC (no zone is named)'}"
        if stamp.zoned and text.replace(".", "").isdigit():
            how = "counted from 1970"
        else:
            how = f"{self._order}, {zone}" if self._order else zone
        self._notes.understood["times"] = f"{where}, such as {text!r}, {how}"

    def _parse(self, text: str) -> Stamp:
        try:
            return parse_time(text, self._order)
        except UnknownDateOrderError:
            self._order = self._order or next(self._date_orders(), None)
            return parse_time(text, self._order)

    def _date_orders(self) -> Iterator[DateOrder]:
        for rows in self._sheet.rows():
            yield from filter(None, map(date_order_of, self._texts(rows)[0]))

    def _resolve_repeats(self) -> dict[_Cell, bool]:
        """For times in a repeated hour, whether they belong to its second pass. Those in doubt are absent."""
        hours: defaultdict[int, list[_Entry]] = defaultdict(list)
        series: dict[object, int] = {}
        before = trend = 0
        for rows in self._sheet.rows():
            times, later, present = self._candidates(rows)
            trend += int(np.sign(np.diff(times, axis=0))[present[1:] & present[:-1]].sum())
            if len(repeated := np.argwhere(times != later)):
                tags, which = rows.combinations(self._tag_columns or [0])
                for row, clock in repeated.tolist():
                    own = series.setdefault(tags[which[row]] if self._tag_columns else clock, len(series))
                    time = int(times[row, clock])
                    # No zone turns its clocks back twice in a month.
                    month = int(np.datetime64(time, "us").astype("datetime64[M]").astype(np.int64))
                    hours[month].append(((before + row, clock), time, own))
            before += len(rows)
        is_later: dict[_Cell, bool] = {}
        for hour in hours.values():
            hour.sort(key=lambda entry: entry[0][1])
            one_series = self._tag_columns is None and self._clocks == 1
            is_later |= _passes(hour if trend >= 0 or self._across else hour[::-1], one_series=one_series)
        return is_later


def _passes(hour: Sequence[_Entry], *, one_series: bool) -> dict[_Cell, bool]:
    """Split the hour where the clock goes back once: in the whole file, or else for each series."""
    series = defaultdict(list)
    for entry in hour:
        series[entry[2]].append(entry)
    turns = [k for k, (a, b) in enumerate(pairwise(hour), 1) if b[1] < a[1]]
    runs_of_tags = 1 + sum(a[2] != b[2] for a, b in pairwise(hour))
    if len(turns) == 1 and (one_series or runs_of_tags > len(series)):
        return {row: k >= turns[0] for k, (row, _, _) in enumerate(hour)}
    is_later: dict[_Cell, bool] = {}
    for entries in series.values():
        turns = [k for k, (a, b) in enumerate(pairwise(entries), 1) if b[1] <= a[1]]
        # If a snapshot table shows one pass only, either choice keeps its rows whole and in order.
        if len(turns) == 1 or (one_series and not turns):
            is_later |= {row: bool(turns) and k >= turns[0] for k, (row, _, _) in enumerate(entries)}
    return is_later
