"""Text files however they were saved: gzip, byte-order marks, UTF-16, code pages, any line ending."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import NamedTuple

from lsdf_stream.errors import InputError
from lsdf_stream.formats.overwriting import protect

# Stands for a byte of an unknown code page. It does no harm in a title or a comment, so only the
# text that is used gets checked for it.
UNDECODED = "\ufffd"
NOT_UTF8 = (
    "is not UTF-8 text; save the file as UTF-8, or name its code page, such as cp1252 in Western Europe "
    "and the Americas (--encoding, or files.encoding in the configuration)"
)

_LONGEST_LINE = 64 << 20
_FIRST_CHUNK = 1 << 16
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


class Chunk(NamedTuple):
    """Whole lines in UTF-8, each ending in a line feed, and the share of the file read so far."""

    data: bytes
    first_line: int
    done: float


def read_text(path: Path | str, encoding: str | None = None, *, comment: str | None = None) -> str:
    """A small file's text. Bytes of an unknown code page are tolerated only after `comment`."""
    protect(Path(path))
    text = b"".join(chunk.data for chunk in read_chunks(Path(path), encoding)).decode()
    if UNDECODED in text:
        for number, line in enumerate(text.split("\n"), 1):
            used = re.split(rf"(?:^|[\s;]){re.escape(comment)}", line)[0] if comment else line
            if UNDECODED in used:
                raise InputError(
                    "this is not UTF-8 text; save the file as UTF-8", place=at_line(path, number)
                )
    return text


def read_chunks(path: Path, encoding: str | None = None, size: int = 4 << 20) -> Iterator[Chunk]:
    """Stream a file. `encoding` is the code page of a file that turns out not to be Unicode."""
    check_encoding(encoding)
    total = max(path.stat().st_size, 1)
    line, rest = 1, b""
    with path.open("rb") as file, _unzipped(file, path) as stream:
        for piece in _pieces(stream, size):
            # A carriage return at the very end may be the first half of a line ending.
            end = max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1)) + 1
            if not end:
                rest += piece
                if len(rest) > _LONGEST_LINE:
                    raise InputError("the line is longer than 64 MiB", place=at_line(path, line))
                continue
            data = _tidy(b"".join((rest, memoryview(piece)[:end])), encoding, at_line(path, line))
            rest = piece[end:]
            yield Chunk(data, line, min(file.tell() / total, 1.0))
            line += _count_lines(data)
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield Chunk(_tidy(rest + b"\n", encoding, at_line(path, line)), line, 1.0)


def check_encoding(encoding: str | None) -> None:
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding; examples are cp1252 and cp1250") from None


def at_line(path: Path | str, number: int) -> str:
    return f"{path}, line {number}"


def spreadsheet_safe(text: str) -> str:
    """Text for a CSV cell that no spreadsheet will run as a formula.

    >>> spreadsheet_safe("=1+1"), spreadsheet_safe("L1")
    ("'=1+1", 'L1')
    """
    return f"'{text}" if _FORMULA.match(text) else text


def undo_spreadsheet_safe(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


@contextmanager
def _unzipped(file: BufferedReader, path: Path) -> Iterator[BufferedIOBase]:
    try:
        yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise InputError(f"the file is damaged or cut short ({error})", place=str(path)) from None


def _pieces(stream: BufferedIOBase, size: int) -> Iterator[bytes]:
    """The stream in an encoding that extends ASCII. The first piece is small, for quick looks."""
    piece = stream.read(_FIRST_CHUNK)
    wide = _wide_encoding(piece)
    decoder = codecs.getincrementaldecoder(wide)() if wide else None
    piece = piece.removeprefix(codecs.BOM_UTF8)
    while piece:
        yield decoder.decode(piece).encode() if decoder else piece
        piece = stream.read(size)
    if decoder:
        decoder.decode(b"", final=True)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _WIDE_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) // 4 >= 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _tidy(data: bytes, code_page: str | None, place: str) -> bytes:
    if b"\0" in data:
        raise InputError("this is not a text file: there are zero bytes from here on", place=place)
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = data.decode(code_page or "utf-8", errors="replace").encode(errors="replace")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _count_lines(data: bytes) -> int:
    # On the long lines of a wide table, jumping from end to end is ten times faster than `count`.
    if data.find(b"\n") < 2000:
        return data.count(b"\n")
    count = position = 0
    while position := data.find(b"\n", position) + 1:
        count += 1
    return count
