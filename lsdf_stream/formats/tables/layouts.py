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
    return LongTable(sheet, source) if is_long(sheet.header, source) else WideTable(sheet, source)


def _find_table(source: TableSource) -> Sheet:
    """A header that names the times is preferred, since a title may list the tags too."""
    options, translator = source.options, source.translator

    def is_measured(name: str) -> bool:
        return translator.measures(tag_of(name, translator)[0])

    def names_values(cells: Sequence[str]) -> bool:
        return is_long(cells, source) or any(map(is_measured, cells))

    def is_all_names(cells: Sequence[str]) -> bool:
        return not any((NUMBER.fullmatch(cell) or is_time(cell)) and not is_measured(cell) for cell in cells)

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
