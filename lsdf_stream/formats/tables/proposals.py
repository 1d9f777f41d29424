"""Settings that a file seems to need. `check` shows them, and no reader acts on them unasked."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.options import Conventions, Notes, Proposal
from lsdf_stream.formats.tables.source import TableSource
from lsdf_stream.formats.tags.quality import QUALITY_WORDS, USUAL_FLAGS, is_good
from lsdf_stream.formats.tags.units import UNIT_NAMES
from lsdf_stream.formats.tags.windows import Readings
from lsdf_stream.formats.text.times import SECOND, is_time, is_time_of_day
from lsdf_stream.formats.text.words import squeeze, word_set

Records = Sequence[Mapping[str, str]]

NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_TAG_NAMES = word_set("tag, tag name, point, point name, name, mrid, id, item, path, messstelle")
_VALUE_NAMES = word_set("value, val, v, wert")
_QUALITY_NAMES = {*QUALITY_WORDS, "q"} - set(USUAL_FLAGS)
_MOST_PARTS, _MOST_CANDIDATES = 6, 10  # of a tag that is spread over several columns
_SPARSE = 0.9  # of the windows; a tag with readings in fewer is recorded by exception


def propose_fields(records: Records, source: TableSource, *, with_time: bool = False) -> None:
    """From the first rows of a long table or a feed of readings, for each field that is not found."""
    options, proposed = source.options, source.notes.proposed
    columns: dict[str, list[str]] = {}
    for record in records:
        for name, text in record.items():
            columns.setdefault(name, []).extend([text] if text else [])

    across = [name for name in columns if is_time_of_day(name) or is_time(name)]
    columns = {name: texts for name, texts in columns.items() if name not in across}

    def present(names: Sequence[str]) -> list[str]:
        return [name for name in columns if squeeze(name) in map(squeeze, names)]

    def mostly(test: Callable[[str], object]) -> list[str]:
        return [name for name, texts in columns.items() if 2 * sum(map(bool, map(test, texts))) > len(texts)]

    dates, clocks = mostly(is_time), mostly(is_time_of_day)
    if with_time and dates and not present(options.time_fields):
        names = dates[-1:] + clocks[:1] * (
            ":" not in columns[dates[-1]][0] and not columns[dates[-1]][0].isdigit()
        )
        proposed["time_field"] = Proposal(",".join(names), "it holds times")
    free = [name for name in columns if name not in (*dates, *clocks) and _word(name) not in UNIT_NAMES]
    qualities = [name for name in free if _word(name) in _QUALITY_NAMES]
    free = [name for name in free if name not in qualities and _word(name) not in USUAL_FLAGS]
    numeric = [name for name in mostly(NUMBER.fullmatch) if name in free]
    has_value = bool(across or present([options.value_field, *options.value_fields]))
    value = (
        None
        if has_value
        else max(
            numeric, key=lambda name: (_word(name) in _VALUE_NAMES, len(set(columns[name]))), default=None
        )
    )
    free = [name for name in free if name not in (value, *present(options.value_fields))]
    tag = None if present(options.tag_fields) else _tag_fields(records, free, numeric, source)
    if not (has_value or value) or not (tag or present(options.tag_fields)):
        return
    if tag:
        proposed["tag_field"] = tag
    if value:
        proposed["value_field"] = Proposal(value, "it holds the numbers")
    if qualities and options.quality_field == "quality":
        if not present(["quality"]):
            proposed["quality_field"] = Proposal(qualities[0], "its name suggests so")
        if not options.good_quality and not all(map(_is_understood, set(columns[qualities[0]]))):
            propose_good_code(Counter(columns[qualities[0]]), source.notes)


def propose_good_code(counts: Mapping[str, int], notes: Notes) -> None:
    code = max(counts, key=counts.__getitem__)
    if (share := counts[code] / sum(counts.values())) > 0.5:
        evidence = f"{share:.0%} of the first readings have it; look it up, and add any other good code"
        notes.proposed["good_quality"] = Proposal((code,), evidence)


def propose_windows(readings: Readings, options: Conventions, notes: Notes) -> None:
    """A window if the times of one scan differ, and a hold if some tags miss many scans."""
    order = np.lexsort((readings["time"], readings["slot"]))
    times, slots = readings["time"][order], readings["slot"][order]
    steps = np.where(np.diff(slots) == 0, np.diff(times), 0)
    if not steps.any():
        return
    counts, moments = np.bincount(slots), np.unique(times)
    scan = float(np.median(steps[steps > 0])) / SECOND
    scan = options.window_seconds or (round(scan) if scan >= 1 else float(f"{scan:.1g}"))
    length, scans = round(scan * SECOND), len(moments)
    if options.window_seconds or scans > 1.5 * counts.max():
        offset = options.window_offset_seconds
        if not options.window_seconds:
            notes.proposed["window_seconds"] = Proposal(scan, "tags are read this often, at different times")
            if offset := _quiet_phase(moments, length) / SECOND:
                notes.proposed["window_offset_seconds"] = Proposal(offset, "no scan is under way then")
        scans = len(np.unique((moments - round(offset * SECOND)) // length))
    sparse = (counts < _SPARSE * scans)[slots]
    if sparse.any():
        ends = np.append(np.diff(slots) != 0, True)
        silences = np.where(ends, moments[-1] - times, np.append(steps, 0))[sparse]
        hold = max(-(-int(silences.max()) // length), 1) * scan
        evidence = "some tags are silent this long; right only if they are recorded when they change"
        notes.proposed["hold_seconds"] = Proposal(hold, evidence)


def _quiet_phase(moments: np.ndarray, length: int) -> int:
    """Where to start windows so that they cut no scan: 0, unless there is a much longer lull elsewhere."""
    phases = np.unique(moments % length)
    lulls = np.diff(phases, append=phases[0] + length)
    if 2 * lulls[-1] >= lulls.max() or 4 * lulls.max() < length:
        return 0
    middle = int(phases[lulls.argmax()] + lulls.max() // 2)
    return round(middle, -6 if lulls.max() > 2 * SECOND else -3)


def _tag_fields(
    records: Records, names: Sequence[str], numeric: Sequence[str], source: TableSource
) -> Proposal | None:
    choices = [
        parts for size in range(1, _MOST_PARTS + 1) for parts in combinations(names[:_MOST_CANDIDATES], size)
    ]

    def known(parts: Sequence[str]) -> int:
        tags = {"/".join(filter(None, (record.get(name) for name in parts))) for record in records}
        return sum(map(source.translator.measures, tags))

    if choices and known(best := max(choices, key=known)):
        return Proposal(",".join(best), "it holds tags that are known")
    if named := [name for name in names if _word(name) in _TAG_NAMES]:
        return Proposal(named[0], "its name suggests so")
    if texts := [k for k, name in enumerate(names) if name not in numeric]:
        return Proposal(",".join(names[texts[0] : texts[-1] + 1]), "it holds the text that is left")
    return None


def _is_understood(code: str) -> bool:
    with suppress(InputError):
        is_good(code, Conventions())
        return True
    return False


def _word(name: str) -> str:
    return squeeze(name.rpartition(".")[2])
