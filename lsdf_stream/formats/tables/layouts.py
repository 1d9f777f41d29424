"""Telling JSON, long tables and wide tables apart."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from lsdf_stream.errors import InputError
from lsdf_stream.formats.messages.json_lines import JsonFile
from lsdf_stream.formats.tables.long import LongTable, is_long, time_headers
from lsdf_stream.formats.tables.proposals import NUMBER, propose_fields
from lsdf_stream.formats.tables.sheets.head import Head, names_time
from lsdf_stream.formats.tables.sheets.opening import is_text, open_sheet
from lsdf_stream.formats.tables.sheets.sheet import Header, Sheet
from lsdf_stream.formats.tables.source import TableSource
from lsdf_stream.formats.tables.wide import WideTable
from lsdf_stream.formats.tables.wide_columns import tag_of
from lsdf_stream.formats.text.times import is_time


def open_data(source: TableSource) -> JsonFile | LongTable | WideTable:
    if is_text(source.path) and (json := JsonFile.open(source)):
        return json
    sheet = _find_table(source)
    source.notes.understood["file"] = sheet.form
    if is_long(sheet.header, source):
        return LongTable(sheet, source)
    _move_tags_over_values(sheet, source)
    return WideTable(sheet, source)


def _move_tags_over_values(sheet: Sheet, source: TableSource) -> None:
    """A tag may head its column of times, and leave that of its values blank, as a merged cell does."""
    tags = sheet.header[::2]
    if all(tags) and not any(sheet.header[1::2]) and not names_time(tags, source.options):
        timed = Head(sheet).timestamps
        if timed and not any(column % 2 for column in timed):
            sheet.rename([name for tag in tags for name in (source.options.time_field, tag)])


def _find_table(source: TableSource) -> Sheet:
    """A header that names the times is preferred, since a title may list the tags too."""
    options, translator = source.options, source.translator

    def is_measured(name: str) -> bool:
        return translator.measures(tag_of(name, translator)[0])

    def names_values(cells: Sequence[str]) -> bool:
        return is_long(cells, source) or any(map(is_measured, cells))

    def is_all_names(cells: Sequence[str]) -> bool:
        """A header may hold a number among many names, such as the version of its report."""
        others = [cell for cell in cells if not is_measured(cell)]
        numbers = sum(1 for cell in others if NUMBER.fullmatch(cell))
        return 5 * numbers < len(cells) and not any(map(is_time, others))

    def has_times_across(cells: Sequence[str]) -> bool:
        return is_long(cells, source) and bool(time_headers(cells))

    def find(matches: Callable[[Sequence[str]], bool]) -> Sheet:
        description = (
            f"the column {options.time_field!r} (--time-column) beside either columns such as 'injection/A' "
            f"(--tag-map translates others) or {options.tag_field!r} and {options.value_field!r} "
            "(--tag-column, --value-column)"
        )
        return open_sheet(source.path, Header(matches, description), options.encoding, options.sheet)

    try:
        return find(
            lambda cells: names_values(cells) and (names_time(cells, options) or has_times_across(cells))
        )
    except InputError:
        if options.time_field == "timestamp":
            with suppress(InputError):
                return find(lambda cells: names_values(cells) and is_all_names(cells))
        with suppress(InputError):
            guessed = find(lambda cells: sum(map(bool, cells)) >= 3 and is_all_names(cells))
            propose_fields(Head(guessed).records(), source)
        raise
