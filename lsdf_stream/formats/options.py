"""What a user may say about their feed or file, and what a reader tells them back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import DEFAULT_LIMITS, Limits
from lsdf_stream.formats.text.times import DateOrder, find_zone

DecimalMark = Literal[".", ","]

_LONGEST_SECONDS = 1e10


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """How readings are written and how they group into snapshots, in messages and files alike.

    Attributes:
        tag_field, time_field, value_field, quality_field: the names of JSON fields, where a dot
            reaches into a nested object, or of columns. Each may list several, with commas: the parts of a
            tag, which are joined by /; a date and a time of day; values, whose names then end the tag; and
            validity flags.
        timezone: the zone of times that name none. None means UTC.
        date_order: how to read 01/02/2026, and whether 2026031300 is an hour or counts since 1970.
        window_seconds: readings within one window make a snapshot, stamped with the window's
            start. With 0, those that share a timestamp do.
        window_offset_seconds: windows start this long after whole multiples of their length.
        hold_seconds: a reading also fills later windows that start at most this long after it.
        good_quality: the quality codes that are good; all others make a value missing. If there
            are none, the usual words are understood, and numeric codes are refused.
        accept_substituted: whether the words for substituted and manually entered values are good.
        missing_words: words that stand for a missing value, besides the usual ones.
    """

    tag_field: str = "tag"
    time_field: str = "timestamp"
    value_field: str = "value"
    quality_field: str = "quality"
    timezone: str | None = None
    date_order: DateOrder | None = None
    window_seconds: float = 0.0
    window_offset_seconds: float = 0.0
    hold_seconds: float = 0.0
    good_quality: tuple[str | int | bool, ...] = ()
    accept_substituted: bool = True
    missing_words: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        find_zone(self.timezone)
        for name, value in vars(self).items():
            lowest = -_LONGEST_SECONDS if name == "window_offset_seconds" else 0
            if name.endswith("_seconds") and value is not None and not lowest <= value <= _LONGEST_SECONDS:
                raise InputError(f"{name} must be from {lowest:g} to {_LONGEST_SECONDS:g}, not {value}")
        if self.good_quality and not self.accept_substituted:
            raise InputError("the list of good quality codes alone decides; leave substituted ones off it")

    @property
    def tag_fields(self) -> list[str]:
        return _listed(self.tag_field)

    @property
    def time_fields(self) -> list[str]:
        return _listed(self.time_field)

    @property
    def value_fields(self) -> list[str]:
        return _listed(self.value_field)

    @property
    def quality_fields(self) -> list[str]:
        return _listed(self.quality_field)

    @property
    def implies_flags(self) -> bool:
        """Whether fields with the usual names of validity flags count without being asked for."""
        return self.quality_field == "quality" and not self.good_quality

    @property
    def needs_quality(self) -> bool:
        """A misspelt field name must not pass for a feed in which everything is good."""
        asked = self.quality_field != "quality" or self.good_quality or not self.accept_substituted
        return bool(asked) and "" not in self.good_quality


@dataclass(frozen=True, kw_only=True)
class TableOptions(Conventions):
    """What a file may leave open.

    Attributes:
        encoding: the code page of a file that is not Unicode.
        decimal: the decimal mark, where no number in the file shows it.
        sheet: which sheet of a workbook, where several hold a table.
        only_grid: which grid, where the file holds several.
        skip_repeated_hour: leave out local times that happen twice in autumn.
        tag_map: the file that translates SCADA names, in a long table's tags or a wide table's header.
    """

    encoding: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    only_grid: str | None = None
    skip_repeated_hour: bool = False
    tag_map: Path | None = None
    limits: Limits = DEFAULT_LIMITS


class Proposal(NamedTuple):
    """A value for one of the `TableOptions`, and what in the file speaks for it."""

    value: Any
    evidence: str


@dataclass
class Notes:
    """What a reader tells the user.

    Attributes:
        understood: how the file was read, by subject.
        warnings: what was left out, or is in doubt.
        skipped: the rows that plainly hold no data.
        proposed: by option, settings that the file seems to need. They are also left by a reader that fails.
    """

    understood: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    proposed: dict[str, Proposal] = field(default_factory=dict)

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


def _listed(names: str) -> list[str]:
    return [name.strip() for name in names.split(",")]
