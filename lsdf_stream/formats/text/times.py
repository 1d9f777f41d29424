"""One timestamp, however it is written, as microseconds since 1970."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import lru_cache
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.text.zone_names import named_offset

DateOrder = Literal["day-first", "month-first", "year-first", "epoch"]
Micros = NDArray[np.int64]

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
EARLIEST, LATEST = -719_161 * DAY, 2_932_895 * DAY  # the years 1 to 9999, with a day to spare
EARLIEST_COUNT = 10**8  # seconds: a count since 1970 that falls before 1973 is in another unit

_CACHED_TIMES = 1 << 14  # an export that is sorted by tag goes through all of its times for each tag
_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NUMBER = re.compile(r"\d{1,20}([.,]\d{1,20})?(e\+?\d\d?)?", re.ASCII)
_COMPACT = re.compile(r"(19|20)\d{6}(\d{4}|\d{6}|\d{9})?", re.ASCII)
_COMPACT_DATE_AND_TIME = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d) (\d\d?:.*|\d{4}|\d{6})", re.ASCII)
_COMPACT_HOUR = re.compile(r"20\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-4])", re.ASCII)
# Dates that are written as one number, and have as many digits as seconds or milliseconds since 1970.
_DIGIT_LAYOUTS = {
    10: ("%y%m%d%H%M", "%d%m%Y%H", "%m%d%Y%H"),
    12: ("%y%m%d%H%M%S", "%d%m%Y%H%M", "%m%d%Y%H%M"),
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d|T\d\d(Z|[-+][\d:]+)?$)|\d{8}T\d\d(\d\d|Z?$)", re.ASCII)
_ZONE_NAME = re.compile(r"(.*\d:\d\d.*?)\s*\(?\b(?!UTC|GMT)([A-Z]{2,4}[TZ]|MSK)\)?", re.ASCII)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([-+][\d:]+|[a-z\s]+)?", re.ASCII | re.IGNORECASE)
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
    """A time in UTC if it is `zoned`, and otherwise as a wall clock showed it.

    With a `zone_name`, such as CEST, it is zoned, but `micros` is still the wall clock's.
    """

    micros: int
    zoned: bool
    zone_name: str = ""


class UnknownDateOrderError(InputError):
    """A date such as 01/02/2026, or a number such as 2026031300, when nothing says how to read it."""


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


def order_of_digits(texts: Collection[str]) -> DateOrder | None:
    """Whether a column of bare numbers holds hours such as 2026031300, or counts since 1970.

    Raises if every one of them is also a date in a layout that we do not read.
    """
    texts = list(map(_without_zero_fraction, texts))
    if not all(text.isdigit() for text in texts):
        return None
    if 2 * sum(1 for text in texts if _COMPACT_HOUR.fullmatch(text)) > len(texts):
        return "year-first"
    first = next(iter(texts))
    for layout in _DIGIT_LAYOUTS.get(len(first), ()):
        if len(texts) > 1 and all(_fits(text, layout) for text in texts):
            raise _refusal(
                first,
                "and the times after it read as dates, and also as counts since 1970; export them as "
                "2026-03-01T12:00, or say --date-order epoch if they are counts",
            )
    return "epoch" if len(first) == 10 else None


def is_time(text: str) -> bool:
    """Whether this is a timestamp under some order of dates."""
    orders: tuple[DateOrder, ...] = ("day-first", "month-first", "year-first")
    for order in orders:
        with suppress(InputError):
            parse_time(text, order)
            return True
    return False


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(text))


def find_zone(name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone; examples are Europe/Berlin and UTC") from None


@lru_cache(maxsize=_CACHED_TIMES)
def instants(stamp: Stamp, zone: ZoneInfo | None) -> tuple[int, int]:
    """The earlier and the later UTC time that a stamp may mean: the same, but in the hour that repeats."""
    wall = _EPOCH + stamp.micros * _MICROSECOND
    if stamp.zone_name:
        time = stamp.micros - named_offset(stamp.zone_name, wall, zone) // _MICROSECOND
        return time, time
    if stamp.zoned or zone is None:
        return stamp.micros, stamp.micros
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


@lru_cache(maxsize=_CACHED_TIMES)
def _parse(text: str, order: DateOrder | None) -> Stamp:
    text = _without_zero_fraction(text)
    if named := _ZONE_NAME.fullmatch(text):
        stamp = _parse(named[1], order)
        return stamp if stamp.zoned else Stamp(stamp.micros, True, named[2])
    if split := _COMPACT_DATE_AND_TIME.fullmatch(text):
        return _parse("{}-{}-{} {}".format(*split.groups()) if ":" in text else text.replace(" ", "T"), order)
    try:
        if _ISO.match(text):
            try:
                time = datetime.fromisoformat(_JAVA_ZONE.sub(r"\1", text))
            except ValueError:
                time = _written(text, order)
        elif _COMPACT.fullmatch(text):
            time = datetime.fromisoformat(f"{text[:8]}T{text[8:14]:0<6}.{text[14:]:0<3}")
        elif _is_compact_hour(text, order):
            time = _compact_hour(text, order)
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


def _without_zero_fraction(text: str) -> str:
    """A date such as 2026031300 gains a `.0` or an exponent when it passes through a column of floats."""
    if text.isdigit() or not _NUMBER.fullmatch(text):
        return text
    number = Decimal(text.replace(",", "."))
    return str(int(number)) if number == int(number) else text


def _is_compact_hour(text: str, order: DateOrder | None) -> bool:
    if order == "year-first":  # so that a mistyped one is refused, and not read as a count
        return len(text) == 10 and text.startswith("20") and text.isdigit()
    return order != "epoch" and bool(_COMPACT_HOUR.fullmatch(text))


def _compact_hour(text: str, order: DateOrder | None) -> datetime:
    if order != "year-first":
        raise UnknownDateOrderError(
            f"{text!r} may be a date and an hour, or seconds since 1970; set the date order to year-first "
            "or epoch (--date-order for a file)",
            reason="invalid_timestamp",
        )
    if int(text[8:]) > 24:
        raise ValueError("the hour is past 24")
    return datetime.fromisoformat(text[:8]) + timedelta(hours=int(text[8:]))


def _fits(text: str, layout: str) -> bool:
    with suppress(ValueError):
        time = datetime.strptime(text, layout)
        return 2000 <= time.year < 2100 and time.strftime(layout) == text
    return False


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
    elif order in (None, "year-first", "epoch"):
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
