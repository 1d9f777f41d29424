"""The words that historians and gateways write in place of numbers."""

import re
from collections.abc import Iterable
from functools import lru_cache
from math import nan


def squeeze(text: str) -> str:
    """A fixed word without its case, spaces and punctuation.

    >>> squeeze(" Flow_From "), squeeze("I/O Timeout")
    ('flowfrom', 'iotimeout')
    """
    return "".join(filter(str.isalnum, text.casefold()))


def word_set(text: str) -> frozenset[str]:
    return frozenset(map(squeeze, text.split(",")))


PLAIN_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)

_MISSING = word_set(
    """-, NaN, NA, null, nil, none, missing, inf, infinity, #DIV/0!, #VALUE!, #REF!, #NUM!, #NAME?,
    #NV, #WERT!, bad, bad input, bad data, bad value, bad quality, bad total, invalid, invalid data,
    error, failed, calc failed, calc off, I/O timeout, timeout, comm fail, comm failure, no data, no value,
    no sample, no result, no good data, no good data for calculation, not connect, not connected,
    not available, pt created, configure, shutdown, intf shut, scan off, scan timeout, arc off-line,
    offline, out of serv, out of service, equip fail, unit down, over range, under range, overflow,
    questionable, suspect, uncertain, stale, unknown, intermediate, indeterminate"""
)
_CLOSED = word_set("true, closed, close, on, yes, y, t, in, in service, wahr, vrai, verdadero")
_OPEN = word_set("false, open, opened, off, no, n, f, out, tripped, falsch, faux, falso")


def word_value(word: str, missing_words: Iterable[str] = (), *, status: bool = False) -> float | None:
    """NaN for a word that means "no value", 1 or 0 for a switch's `status`, and None for any other."""
    # PI puts the error's number before its text: "[-11059] No Good Data For Calculation".
    plain = squeeze(re.sub(r"^\s*\[-\d+\](?=\s*[A-Za-z])", "", word))
    if status and plain in _CLOSED | _OPEN:
        return float(plain in _CLOSED)
    if plain in _MISSING or word.strip().casefold() in (given.strip().casefold() for given in missing_words):
        return nan
    return None


@lru_cache(maxsize=8)
def missing_numbers(missing_words: tuple[str, ...]) -> frozenset[float]:
    """Those of the user's words for a missing value that are numbers, such as -9999."""
    plain = (word.strip().replace(",", ".") for word in missing_words)
    return frozenset(float(word) for word in plain if PLAIN_NUMBER.fullmatch(word))


def read_value(text: str, missing_words: Iterable[str] = (), *, status: bool = False) -> float | None:
    """A number or a word that a message gives as text. None if it is neither."""
    if PLAIN_NUMBER.fullmatch(text.strip()):
        return float(text.strip())
    return word_value(text, missing_words, status=status)
