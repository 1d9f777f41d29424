"""One timestamp, however it is written, as microseconds since 1970."""

import re
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import lru_cache
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten

DateOrder = Literal["day-first", "month-first", "year-first"]
Micros = NDArray[np.int64]

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
EARLIEST, LATEST = -719_161 * DAY, 2_932_895 * DAY  # the years 1 to 9999, with a day to spare
EARLIEST_COUNT = 10**8  # seconds: a count since 1970 that falls before 1973 is in another unit

_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NUMBER = re.compile(r"\d{1,20}([.,]\d{1,20})?(e\+?\d\d?)?", re.ASCII)
_COMPACT = re.compile(r"(19|20)\d{10}(\d\d)?", re.ASCII)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d|\d{8}T\d{4}", re.ASCII)
_JAVA_ZONE = re.compile(r"(Z|[-+]\d\d:\d\d)\[[\w/+-]+\]$")  # +01:00[Europe/Berlin]
_WRITTEN = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?
    (?P<first>\d{1,4}|[a-z]{3,9}) (?P<mark>[-./\s])\s?
    (?P<second>\d\d?|[a-z]{3,9}) [-./,\s]\s? (?P<third>\d{1,4})
    (?: (?:t|,?\s+) (?P<hour>\d\d?)[:.](?P<minute>\d\d) (?:[:.](?P<seconds>\d\d) (?:[.,](?P<fraction>\d+))?)?
        \s*(?P<half>[ap]m)? \s*(?P<utc>z|utc|gmt)?
        (?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)? )?""",
    re.VERBOSE | re.ASCII,
)


class Stamp(NamedTuple):
    """A time in UTC if it is `zoned`, and otherwise as a wall clock showed it."""

    micros: int
    zoned: bool


class UnknownDateOrderError(InputError):
    """A date such as 01/02/2026, when nothing says which of the two numbers is the day."""


class RepeatedHourError(InputError):
    """A local time that happens twice, in a message that has no neighbours to settle which is meant."""


def parse_time(value: str | float, order: DateOrder | None = None) -> Stamp:
    """ISO 8601, a date as people write it, or seconds, milli-, micro- or nanoseconds since 1970.

    >>> parse_time("1.3.2026 12:00").micros == parse_time(1772366400).micros
    True
    """
    text = str(value).strip()
    if len(text) > 64:
        raise _refusal(text, "is not a timestamp")
    return _parse(text, order)


def date_order_of(text: str) -> DateOrder | None:
    """The order of day and month, if this date can be read in one order only."""
    date = _WRITTEN.fullmatch(_plain(text))
    if date and len(date["first"]) <= 2 and date["second"].isdigit() and not _may_lead_with_year(date):
        if int(date["first"]) > 12:
            return "day-first"
        if int(date["second"]) > 12:
            return "month-first"
    return None


def find_zone(name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone; examples are Europe/Berlin and UTC") from None


@lru_cache(maxsize=1024)
def instants(stamp: Stamp, zone: ZoneInfo | None) -> tuple[int, int]:
    """The earlier and the later UTC time that a stamp may mean: the same, but in the hour that repeats."""
    if stamp.zoned or zone is None:
        return stamp.micros, stamp.micros
    wall = _EPOCH + stamp.micros * _MICROSECOND
    earlier, later = (_micros(wall.replace(tzinfo=zone, fold=fold)) for fold in (0, 1))
    if earlier > later:
        raise _refusal(
            str(wall), f"does not exist in {zone}, whose clocks skip it; is that the right time zone?"
        )
    return earlier, later


def only_instant(stamp: Stamp, zone: ZoneInfo | None) -> int:
    earlier, later = instants(stamp, zone)
    if earlier != later:
        wall = _EPOCH + stamp.micros * _MICROSECOND
        cause = f"{wall} happens twice in {zone}; write it with its offset from UTC"
        raise RepeatedHourError(cause, reason="invalid_timestamp")
    return earlier


@lru_cache(maxsize=1024)
def _parse(text: str, order: DateOrder | None) -> Stamp:
    try:
        if _ISO.match(text):
            try:
                time = datetime.fromisoformat(_JAVA_ZONE.sub(r"\1", text))
            except ValueError:
                time = _written(text, order)
        elif _COMPACT.fullmatch(text):
            time = datetime.fromisoformat(f"{text[:8]}T{text[8:]}")
        elif _NUMBER.fullmatch(text):
            return Stamp(_since_epoch(text), zoned=True)
        else:
            time = _written(text, order)
    except (ValueError, OverflowError) as error:
        raise _refusal(text, f"is not a valid time ({error})") from None
    micros = _micros(time)
    if not EARLIEST <= micros <= LATEST:
        raise _refusal(text, "is out of range")
    return Stamp(micros, time.tzinfo is not None)


def _micros(time: datetime) -> int:
    return (time - (_UTC_EPOCH if time.tzinfo else _EPOCH)) // _MICROSECOND


def _since_epoch(text: str) -> int:
    # The years 1973 to 2286 span less than a factor of 1,000, so the size tells the unit.
    number = Decimal(text.replace(",", "."))
    for per_second in (1, 10**3, 10**6, 10**9):
        if EARLIEST_COUNT <= number / per_second < 10**10:
            return round(number * SECOND / per_second)
    raise _refusal(text, "is no plausible time since 1970; if it is a spreadsheet's date, format it as one")


def _written(text: str, order: DateOrder | None) -> datetime:
    parts = _WRITTEN.fullmatch(_plain(text))
    if not parts:
        raise _refusal(text, "is not a timestamp; one that is always understood is 2026-03-01T12:00:00Z")
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "seconds"))
    if parts["half"]:
        if hour > 12:
            raise ValueError("the hour is past 12")
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    fraction = int((parts["fraction"] or "").ljust(6, "0")[:6])
    zone = UTC if parts["utc"] else None
    if parts["sign"]:
        offset = timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
        zone = timezone(offset if parts["sign"] == "+" else -offset)
    day = datetime(*_date(parts, order), tzinfo=zone)
    if (hour, minute, second, fraction) == (24, 0, 0, 0):
        return day + timedelta(days=1)
    return day.replace(hour=hour, minute=minute, second=second, microsecond=fraction)


def _date(parts: re.Match[str], order: DateOrder | None) -> tuple[int, int, int]:
    first, second, third = parts["first"], parts["second"], parts["third"]
    if len(first) == 4 and first.isdigit():
        return int(first), _month(second), int(third)
    if order == "year-first" and len(third) <= 2:
        return _year(first), _month(second), int(third)
    if first.isalpha():
        order = "month-first"
    elif second.isalpha() or (order is None and parts["mark"] == "."):
        order = "day-first"
    elif order in (None, "year-first"):
        choices = "day-first, month-first or year-first" if len(third) == 2 else "day-first or month-first"
        raise UnknownDateOrderError(
            f"{parts.string!r} can be read as more than one date; set the date order to {choices} "
            "(--date-order for a file)",
            reason="invalid_timestamp",
        )
    day, month = (first, second) if order == "day-first" else (second, first)
    return _year(third), _month(month), int(day)


def _may_lead_with_year(date: re.Match[str]) -> bool:
    return date["mark"] == "-" and len(date["third"]) == 2


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError("the year needs two or four digits")
    return int(text) if len(text) == 4 else 1969 + (int(text) - 69) % 100


def _month(text: str) -> int:
    named = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(text))
    return int(text) if text.isdigit() else next(named, 0)


def _plain(text: str) -> str:
    return " ".join(text.lower().split())


def _refusal(text: str, cause: str) -> InputError:
    return InputError(f"{shorten(text)} {cause}", reason="invalid_timestamp")


def may_repeat(times: Micros) -> NDArray[np.bool_]:
    """Which wall-clock times fall early on a Sunday in the months in which clocks go back somewhere."""
    months = times.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64) % 12 + 1
    since_sunday = (times - 3 * DAY) % (7 * DAY)  # 1970 began on a Thursday
    return np.isin(months, (4, 10, 11)) & (since_sunday < 5 * HOUR)
