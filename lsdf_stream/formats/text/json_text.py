"""What has to be looked at in JSON text before a parser sees it."""

import re

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits

_STRUCTURE = b'"[]{}'
_NOT_STRUCTURE = bytes(set(range(256)) - set(_STRUCTURE))
_NON_FINITE = re.compile(rb"NaN|Infinity")


def check_shape(text: bytes, limits: Limits) -> None:
    """Refuse text that would parse into something too deep or too large."""
    # Twice the limit, since ids may hold commas too. The exact count follows after parsing.
    most_commas = 2 * limits.max_values + 100
    if len(text) > 2 * most_commas and text.count(b",") > most_commas:
        raise InputError(f"the message holds more than {limits.max_values:,} values", reason="too_many_ids")
    if _opens_more_than(text, limits.max_nesting) and _depth(text) > limits.max_nesting:
        raise InputError(f"the message is nested more than {limits.max_nesting} deep", reason="too_deep")


def without_non_finite(text: bytes) -> bytes:
    """Write null for the NaN and Infinity that Python's `json` emits, though JSON has neither."""
    masked = _mask_escapes(text)
    mended = bytearray()
    copied = seen = quotes = 0
    for token in _NON_FINITE.finditer(masked):
        quotes += masked.count(b'"', seen, token.start())
        seen = token.end()
        if quotes % 2 == 0:
            mended += text[copied : token.start()].removesuffix(b"-") + b"null"
            copied = seen
    return bytes(mended) + text[copied:]


def _opens_more_than(text: bytes, most: int) -> bool:
    found = 0
    for bracket in b"{[":
        position = 0
        while found <= most and (position := text.find(bracket, position) + 1):
            found += 1
    return found > most


def _depth(text: bytes) -> int:
    marks = np.frombuffer(_mask_escapes(text).translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    opening = (brackets == ord("{")) | (brackets == ord("["))
    return int(np.cumsum(opening.view(np.int8) * 2 - 1, dtype=np.int32).max(initial=0))


def _mask_escapes(text: bytes) -> bytes:
    """The same length of text, in which every quote begins or ends a string."""
    return text.replace(b"\\\\", b"__").replace(b'\\"', b"__")
