"""Telling kinds of table apart by their content, and finding their columns by name."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.tables.sheets.delimited import DelimitedSheet
from lsdf_stream.formats.tables.sheets.sheet import Header, Sheet
from lsdf_stream.formats.text.words import squeeze

_PARQUET, _ZIP, _OLD_OFFICE = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def open_sheet(
    path: Path, header: Header, encoding: str | None = None, sheet: str | None = None, *, ragged: bool = False
) -> Sheet:
    magic = _magic(path)
    if magic == _PARQUET:
        from lsdf_stream.formats.tables.sheets.parquet import ParquetSheet

        return ParquetSheet(path, header)
    if magic == _ZIP:
        from lsdf_stream.formats.tables.sheets.workbook import WorkbookSheet

        return WorkbookSheet(path, header, sheet)
    if magic == _OLD_OFFICE:
        raise InputError(
            "this is an old .xls or an encrypted workbook; save it as xlsx or CSV", place=str(path)
        )
    return DelimitedSheet(path, header, encoding, ragged=ragged)


def is_text(path: Path) -> bool:
    return _magic(path) not in (_PARQUET, _ZIP, _OLD_OFFICE)


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def find_column(sheet: Sheet, *names: str) -> int | None:
    """The column with the first of these names that the header has, in any case and spacing."""
    header = [squeeze(cell) for cell in sheet.header]
    for name in names:
        found = [position for position, cell in enumerate(header) if cell == squeeze(name)]
        if len(found) > 1:
            raise InputError(f"the column {name!r} stands twice", place=sheet.place)
        if found:
            return found[0]
    return None


def header_with(names: Iterable[str]) -> Header:
    wanted = tuple(names)

    def matches(cells: Sequence[str]) -> bool:
        return set(map(squeeze, wanted)) <= set(map(squeeze, cells))

    return Header(matches, f"the columns {name_some(wanted)}")
