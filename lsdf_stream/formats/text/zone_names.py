"""Names such as CEST and EDT, with the meanings that the time zone database gives them."""

from collections import defaultdict
from datetime import datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from lsdf_stream.errors import InputError

_GERMAN = {"MEZ": "CET", "MESZ": "CEST"}
_YEAR = 2025  # whose names count; one fixed year keeps a live feed from searching the database twice


def named_offset(name: str, wall: datetime, zone: ZoneInfo | None) -> timedelta:
    """How far ahead of UTC a wall clock is that bears this name. `zone` settles names such as CST."""
    name = _GERMAN.get(name, name)
    if zone is not None:
        for fold in (0, 1):
            if (local := wall.replace(tzinfo=zone, fold=fold)).tzname() == name:
                return local.utcoffset() or timedelta()
    offsets = _offsets().get(name, set())
    if zone is not None and name in _names_in(zone):
        cause = f"is not the name that {zone} uses at {wall}; is that the right time zone?"
    elif len(offsets) == 1:
        return next(iter(offsets))
    elif offsets:
        cause = (
            "names more than one time zone; say which, such as America/Chicago for CST "
            "(--timezone, or tags.timezone in the configuration)"
        )
    else:
        cause = "is no known time zone; write the offset from UTC, as in +01:00"
    raise InputError(f"{name!r} {cause}", reason="invalid_timestamp")


@lru_cache(maxsize=1)
def _offsets() -> dict[str, set[timedelta]]:
    offsets = defaultdict(set)
    for key in available_timezones():
        for name, offset in _names_in(ZoneInfo(key)).items():
            offsets[name].add(offset)
    # The database has no letters for Bangladesh and Arabia, but their clocks print these.
    offsets["BST"].add(timedelta(hours=6))
    offsets["AST"].add(timedelta(hours=3))
    return dict(offsets)


def _names_in(zone: ZoneInfo) -> dict[str, timedelta]:
    seasons = (datetime(_YEAR, month, 15, tzinfo=zone) for month in (1, 7))
    return {time.tzname() or "": time.utcoffset() or timedelta() for time in seasons}
