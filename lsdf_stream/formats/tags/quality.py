"""Quality codes and validity flags: whether a reading may be used."""

import re
from collections.abc import Mapping
from functools import lru_cache

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.text.words import squeeze, word_set, word_value

_GOOD = word_set("good, ok, valid, normal, telemetered, measured, calculated, actual, current, process")
_SUBSTITUTED = word_set(
    "substituted, substitute, sb, manual, manually, entered, replaced, override, estimated"
)
_BAD = word_set(
    """bad, invalid, iv, not, no, nt, not topical, not valid, blocked, operator blocked, bl, overflow, ov,
    questionable, suspect, uncertain, stale, old, old data, held, failed, failure, fail, error, timeout,
    missing, test, offline, out of range, oscillatory, inconsistent, inaccurate"""
)
_LONGEST_CODE = 200

USUAL_FLAGS = ("good", "questionable", "substituted")  # as PI writes them
QUALITY_WORDS = ("quality", "status", "qual", "flag", "flags", "qualität", "statuscode", *USUAL_FLAGS)


def code_of(fields: Mapping[str, object], conventions: Conventions) -> object:
    """One quality code from the fields or columns that hold it. The name of a flag is part of its code."""
    if len(fields) != 1:
        return fields
    ((name, code),) = fields.items()
    is_flag = not conventions.good_quality and squeeze(name) and _verdict(squeeze(name)) is not None
    return fields if is_flag else code


def is_good(code: object, conventions: Conventions) -> bool:
    """Whether a quality code lets its value be used. No code at all is good, unless codes are listed.

    A code is a word, a number, a list of flags, or an object such as `{"iv": false, "sb": true}`.
    """
    text = _text(code)
    if conventions.good_quality:
        return text in map(_text, conventions.good_quality)
    verdict = _verdict(text) if len(text) < _LONGEST_CODE else None
    if verdict is None:
        raise InputError(
            f"the quality code {shorten(code)} means different things in different systems; list the codes "
            "that are good (--good-quality for a file, good_quality in the configuration)",
            reason="invalid_quality",
        )
    return verdict == "good" or (verdict == "substituted" and conventions.accept_substituted)


def _text(code: object) -> str:
    if isinstance(code, str):
        return code.strip().casefold().removesuffix(".0")
    if isinstance(code, Mapping):
        return " ".join(filter(None, (_flag(name, _text(state)) for name, state in code.items())))
    if isinstance(code, list):
        return " ".join(map(_text, code))
    return "" if code is None else _text(str(code))


def _flag(name: str, state: str) -> str:
    """What one named flag adds to a code. Under a name that says nothing, its state speaks for itself."""
    name = squeeze(name)
    if not name or _verdict(name) is None:
        return state
    if state in ("true", "1", "yes"):
        return name
    if state in ("false", "0", "no", ""):
        return f"not {name}" if name in ("good", "ok", "valid") else ""
    return state


@lru_cache(maxsize=256)
def _verdict(code: str) -> str | None:
    """Flags may come together, as in "Good, Substituted" and "IV|NT": the worst one counts."""
    flags = set(re.findall(r"[^\W_]+", code))
    bad = flags & _BAD or squeeze(code) in _BAD or code.startswith(("bad", "uncertain"))
    if bad or (flags and word_value(code) is not None):
        return "bad"
    if "override" in code or (flags & _SUBSTITUTED and not any(map(str.isdigit, flags))):
        return "substituted"
    return "good" if not code or (flags and flags <= _GOOD) else None
