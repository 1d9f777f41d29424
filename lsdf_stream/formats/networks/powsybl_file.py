"""CGMES, PSS/E RAW, UCTE and XIIDM files, which the optional pypowsybl opens for us."""

import logging
import re
import zipfile
import zlib
from collections.abc import Iterable
from importlib import import_module
from io import BytesIO
from pathlib import Path
from types import ModuleType
from typing import Any

from lsdf_stream.errors import InputError
from lsdf_stream.formats.overwriting import protect
from lsdf_stream.formats.text.decoding import read_text

_FORMATS = {
    ".xiidm": "XIIDM",
    ".iidm": "XIIDM",
    ".jiidm": "XIIDM",
    ".biidm": "XIIDM",
    ".raw": "PSS/E RAW",
    ".rawx": "PSS/E RAW",
    ".uct": "UCTE",
    ".ucte": "UCTE",
    ".xml": "CGMES",
}
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst")
# Formats that do not state their code page, and the suffix by which pypowsybl knows each.
_PLAIN_TEXT = {".raw": ".raw", ".uct": ".uct", ".ucte": ".uct"}


def powsybl_format(path: Path) -> str | None:
    """The name of the file's format, if it is one of these. A CGMES model may also be a folder."""
    if path.is_dir():
        return _format_among(each.name for each in path.iterdir())
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return _format_among(archive.namelist())
    if _suffix(path) == ".xml":
        with path.open("rb") as file:
            return "XIIDM" if b"/schema/iidm/" in file.read(2000) else "CGMES"
    return _FORMATS.get(_suffix(path))


def load(path: Path, format_name: str, encoding: str | None = None) -> Any:
    """The file as a pypowsybl network."""
    path.stat()  # a file that is absent is reported as any other is
    protect(path)
    pypowsybl = _import_pypowsybl(format_name)
    try:
        if (suffix := _PLAIN_TEXT.get(_suffix(path))) and path.suffix.lower() in (_suffix(path), ".gz"):
            return pypowsybl.network.load_from_string(f"network{suffix}", _whole_text(path, encoding))
        if path.suffix.lower() in (".xiidm", ".iidm") and not path.suffix.islower():
            return pypowsybl.network.load_from_string("network.xiidm", read_text(path, encoding))
        if (path.is_dir() or path.suffix.lower() == ".zip") and (profiles := _zipped_profiles(path)):
            return pypowsybl.network.load_from_binary_buffers(profiles)
        # pypowsybl keeps the working directory in which it was imported.
        return pypowsybl.network.load(path.absolute())
    except pypowsybl.PyPowsyblError as error:
        hint = "; give all of its profiles in one zip or folder, the boundary set included"
        cause = f"pypowsybl cannot read this as {format_name}: {str(error).rstrip('.')}"
        raise InputError(cause + hint * (format_name == "CGMES")) from None


def _whole_text(path: Path, encoding: str | None) -> str:
    """pypowsybl would read half of a RAW file as a smaller network."""
    text = read_text(path, encoding)
    last_line = text.rstrip("\x1a \t\r\n").rpartition("\n")[2]
    if _suffix(path) == ".raw" and not re.match(r"\s*(Q|0\s*(/|$))", last_line):
        raise InputError("this PSS/E RAW file is cut short: it ends in the middle of a section")
    return text


def _zipped_profiles(path: Path) -> list[BytesIO]:
    """CGMES is often exchanged as a zip for each profile, and those in a folder or in one more zip."""
    if path.is_dir():
        return [
            BytesIO(each.read_bytes()) for each in sorted(path.iterdir()) if each.suffix.lower() == ".zip"
        ]
    try:
        with zipfile.ZipFile(path) as archive:
            return [
                BytesIO(archive.read(name)) for name in archive.namelist() if name.lower().endswith(".zip")
            ]
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(f"the archive is damaged or locked ({error})") from None


def _suffix(path: Path) -> str:
    return (Path(path.stem) if path.suffix.lower() in _COMPRESSED else path).suffix.lower()


def _format_among(names: Iterable[str]) -> str | None:
    files = [Path(name) for name in names]
    if Path("[Content_Types].xml") in files:
        return None  # a workbook
    found = {"CGMES" if _suffix(file) == ".zip" else _FORMATS.get(_suffix(file)) for file in files}
    return max(filter(None, found), default=None)


def _import_pypowsybl(format_name: str) -> ModuleType:
    # On import it warns of extras of its own that we do not use.
    logger = logging.getLogger("powsybl")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        return import_module("pypowsybl")
    except ImportError:
        raise InputError(
            f"{format_name} networks need the extra powsybl: pip install 'lsdf-stream[powsybl]'. Or convert "
            "the file where that is installed, with `lsdf-stream network FILE --out branches.csv`"
        ) from None
    finally:
        logger.disabled = was_disabled
