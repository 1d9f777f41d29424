"""The words that historians and gateways write in place of numbers, and as quality codes."""

import re
from collections.abc import Iterable
from functools import lru_cache
from math import nan

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.options import Conventions


def squeeze(text: str) -> str:
    """A fixed word without its case, spaces and punctuation.

    >>> squeeze(" Flow_From "), squeeze("I/O Timeout")
    ('flowfrom', 'iotimeout')
    """
    return "".join(filter(str.isalnum, text.casefold()))


def _words(text: str) -> frozenset[str]:
    return frozenset(map(squeeze, text.split(",")))


PLAIN_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)

_MISSING = _words(
    """-, NaN, NA, null, nil, none, missing, inf, infinity, #DIV/0!, #VALUE!, #REF!, #NUM!, #NAME?,
    #NV, #WERT!, bad, bad input, bad data, bad value, bad quality, bad total, invalid, invalid data,
    error, failed, calc failed, calc off, I/O timeout, timeout, comm fail, comm failure, no data, no value,
    no sample, no result, no good data, no good data for calculation, not connect, not connected,
    not available, pt created, configure, shutdown, intf shut, scan off, scan timeout, arc off-line,
    offline, out of serv, out of service, equip fail, unit down, over range, under range, overflow,
    questionable, suspect, uncertain, stale, unknown, intermediate, indeterminate"""
)
_CLOSED = _words("true, closed, close, on, yes, y, t, in, in service, wahr, vrai, verdadero")
_OPEN = _words("false, open, opened, off, no, n, f, out, tripped, falsch, faux, falso")

_GOOD = _words("good, ok, valid, normal, telemetered, measured, calculated, actual, current")
_SUBSTITUTED = _words("substituted, substitute, sb, manual, manually, entered, replaced, override, estimated")
_BAD = _words(
    """bad, invalid, iv, not, no, nt, nottopical, notvalid, blocked, bl, overflow, ov, questionable, suspect,
    uncertain, stale, old, olddata, held, failed, failure, fail, error, timeout, missing, test, offline"""
)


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


def is_good(code: object, conventions: Conventions) -> bool:
    """Whether a quality code lets its value be used. No code at all is good, unless codes are listed."""
    text = _code(code)
    if conventions.good_quality:
        return text in map(_code, conventions.good_quality)
    verdict = _verdict(text) if len(text) < 200 else None
    if verdict is None:
        raise InputError(
            f"the quality code {shorten(code)} means different things in different systems; list the codes "
            "that are good (--good-quality for a file, good_quality in the configuration)",
            reason="invalid_quality",
        )
    return verdict == "good" or (verdict == "substituted" and conventions.accept_substituted)


def _code(code: object) -> str:
    return "" if code is None else str(code).strip().casefold().removesuffix(".0")


@lru_cache(maxsize=256)
def _verdict(code: str) -> str | None:
    """Flags may come together, as in "Good, Substituted" and "IV|NT": the worst one counts."""
    flags = set(re.findall(r"[^\W_]+", code))
    if flags & _BAD or code.startswith(("bad", "uncertain")) or (flags and squeeze(code) in _MISSING):
        return "bad"
    if flags & _SUBSTITUTED or "override" in code:
        return "substituted"
    return "good" if not code or (flags and flags <= _GOOD) else None
