"""Very many short texts, as ranges of one buffer.

An array for each column costs more than the parsing when a table has thousands of columns. Arrays
cross to and from pyarrow as raw buffers, since its own conversions import pandas.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from lsdf_stream.model.arrays import Flags, Floats, Indices

_QUOTE, _LINE_FEED = b'"\n'
_BLANKS = list(b" \t\n")


@dataclass(frozen=True, eq=False)
class Cells:
    """`starts` and `ends` have one shape, and rise through `data`, which is UTF-8."""

    data: bytes
    starts: Indices
    ends: Indices

    @classmethod
    def end_to_end(cls, data: bytes, lengths: Indices) -> Self:
        ends = np.cumsum(lengths).reshape(lengths.shape)
        return cls(data, ends - lengths, ends)

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]], width: int) -> Self:
        texts = [text.strip().encode(errors="replace") for row in rows for text in row]
        return cls.end_to_end(b"".join(texts), np.fromiter(map(len, texts), np.intp).reshape(-1, width))

    @classmethod
    def of_lines(cls, data: bytes, separator: str) -> Self | None:
        """Rows x columns of CSV lines, trimmed and unquoted. None if they differ in length or hold quotes."""
        codes = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero((codes == ord(separator)) | (codes == _LINE_FEED))
        quotes = np.flatnonzero(codes == _QUOTE) if _QUOTE in data else ends[:0]
        if len(quotes):
            ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
        line_ends = np.flatnonzero(codes[ends] == _LINE_FEED) + 1
        if len(quotes) % 2 or not len(line_ends) or (np.diff(line_ends) != line_ends[0]).any():
            return None
        cells = cls(data, np.concatenate([[0], ends[:-1] + 1]), ends)
        cells._trim()
        if len(quotes):
            quoted = (codes[cells.starts] == _QUOTE) & (codes[cells.ends - 1] == _QUOTE)
            if 2 * np.count_nonzero(quoted) != len(quotes):
                return None
            cells = cls(data, cells.starts + quoted, cells.ends - quoted)
            cells._trim()
        return cls(data, cells.starts.reshape(len(line_ends), -1), cells.ends.reshape(len(line_ends), -1))

    def __getitem__(self, which: Any) -> Self:
        return replace(self, starts=self.starts[which], ends=self.ends[which])

    def columns(self, which: Indices) -> Self:
        """`which` rises."""
        adjacent = len(which) and which[-1] - which[0] == len(which) - 1
        return self[:, slice(which[0], which[-1] + 1) if adjacent else which]

    def filled(self) -> Flags:
        return self.ends > self.starts

    def end_in_digit(self) -> Flags:
        """Says nothing of empty cells."""
        last = np.frombuffer(self.data or b" ", np.uint8)[self.ends - 1]
        return (last >= ord("0")) & (last <= ord("9"))

    def distinct(self) -> tuple[list[str], Indices]:
        """The different texts, trimmed, in order of appearance, and which of them each cell holds."""
        encoded = pc.dictionary_encode(self._to_arrow())
        texts = [text.strip() for text in encoded.dictionary.to_pylist()]
        return texts, self._from_arrow(encoded.indices, np.int32).astype(np.intp)

    def texts(self) -> Iterator[str]:
        """Of one row or one column, for when only a few are needed."""
        spans = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return (self.data[start:end].decode().strip() for start, end in spans)

    def matches(self, pattern: str) -> Flags:
        found = pc.match_substring_regex(self._to_arrow(), pattern)
        return self._from_arrow(found.cast(pa.uint8()), np.uint8).astype(bool)

    def floats(self) -> Floats:
        """Raises ValueError unless every cell is a bare number with a decimal point."""
        return self._from_arrow(self._to_arrow().cast(pa.float64()), np.float64)

    def _trim(self) -> None:
        codes = np.frombuffer(self.data, np.uint8)
        for edges, step, behind in ((self.starts, 1, 0), (self.ends, -1, 1)):
            padded = np.flatnonzero(codes[edges - behind] <= ord(" "))
            while len(padded):
                blank = np.isin(codes[edges[padded] - behind], _BLANKS)
                padded = padded[blank & (self.starts[padded] < self.ends[padded])]
                edges[padded] += step

    def _to_arrow(self) -> pa.Array:
        """Without a copy of the text: what lies between two cells becomes a null."""
        offsets = np.zeros(2 * self.starts.size + 1, np.int64)
        offsets[:-1:2], offsets[1::2] = self.starts.ravel(), self.ends.ravel()
        offsets[-1] = len(self.data)
        every_other = np.full(self.starts.size // 4 + 1, 0b01010101, np.uint8)
        buffers = [pa.py_buffer(buffer) for buffer in (every_other, offsets, self.data)]
        return pa.Array.from_buffers(pa.large_string(), 2 * self.starts.size, buffers)

    def _from_arrow(self, array: pa.Array, dtype: DTypeLike) -> NDArray[Any]:
        return np.frombuffer(array.buffers()[1] or b"", dtype, len(array))[::2].reshape(self.starts.shape)
