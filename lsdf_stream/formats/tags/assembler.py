"""Snapshots from a feed of single readings, which may be spread over partitions and out of order."""

from collections.abc import Iterable, Mapping
from struct import Struct
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import DEFAULT_LIMITS, Limits
from lsdf_stream.formats.tags.readings import Reading, TagDecoder, TagSettings
from lsdf_stream.formats.tags.targets import TagMap
from lsdf_stream.formats.tags.translator import UNKNOWN, Translator
from lsdf_stream.formats.tags.watermark import Watermark
from lsdf_stream.formats.tags.windows import NEVER, READING, Readings, Windows, readings_of
from lsdf_stream.formats.text.times import SECOND, find_zone, instants
from lsdf_stream.model.arrays import Flags
from lsdf_stream.model.snapshots import Snapshots

STATE_FORMAT = 1

_COUNTS = (
    "readings",
    "unknown_tag",
    "late",
    "duplicate",
    "conflicting",
    "bad_quality",
    "future",
    "closed_early",
)
_UNKNOWN_SAMPLE = 100
_SILENT_WINDOWS = 3  # a feed that is joined in the middle of a scan lacks tags for one
_TAKEN_VALUES = 8 << 20
_SENT_SOON = 20 * 60 * SECOND
_pack_reading = Struct("<qid").pack


class _State(msgspec.Struct):
    format: int
    tags: list[str]
    labels: list[str]
    sources: list[tuple[int, Watermark]]
    closed_until: int
    closed_idle: set[int]
    counts: dict[str, int]


class Assembler:
    """Collects one grid's readings until every source has passed their window. No I/O, no clock.

    A reading is late by the clock of its own source. So the snapshots depend on what each source
    holds, and not on how the sources were interleaved or on when `take` was called. Only `quiet`,
    running out of room, and a source whose time jumps back can change them.
    """

    def __init__(
        self,
        settings: TagSettings | None = None,
        tag_map: TagMap | None = None,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        self._settings = settings = settings or TagSettings()
        self._translator = Translator(tag_map, limits)
        self._windows = Windows(settings, self._translator)
        self._decoder = TagDecoder(settings, self._translator, self._windows, limits)
        self._zone = find_zone(settings.timezone)
        self._wait = self._windows.length + round(settings.grace_seconds * SECOND)
        self._sources: dict[int, Watermark] = {}
        self._open = bytearray()
        self._closed_until = NEVER  # windows that start at or before this are closed
        self._closed_idle: set[int] = set()  # and so are these later ones
        self._any_closed = False
        self._counts = dict.fromkeys(_COUNTS, 0)
        self._unknown: dict[str, bool] = {}

    @property
    def counts(self) -> dict[str, int]:
        return self._counts | {"duplicate": self._windows.duplicates, "conflicting": self._windows.conflicts}

    @property
    def nbytes(self) -> int:
        return len(self._open) + self._windows.held_times.nbytes + self._windows.held_values.nbytes

    def expect(self, sources: Iterable[int]) -> None:
        """Name sources that windows must wait for, although they have sent nothing yet."""
        for source in sources:
            self._sources.setdefault(source, Watermark())

    def add(self, value: bytes | None, source: int = 0, sent_ms: int | None = None) -> None:
        """Take one message, or raise InputError and take none of its readings."""
        readings = self._decoder.decode(value)
        candidates = [instants(reading.stamp, self._zone) for reading in readings]
        mark = self._sources.get(source) or self._sources.setdefault(source, Watermark())
        for reading, (earlier, later) in zip(readings, candidates, strict=True):
            self._add(reading, earlier if earlier == later else _nearer(earlier, later, mark, sent_ms), mark)
        if len(self._open) > self._settings.max_open_readings * READING.itemsize:
            self._make_room()

    def quiet(self, sources: Iterable[int]) -> None:
        """Stop waiting for these sources until they speak again. Once all are quiet, windows close."""
        marks = [self._sources.setdefault(source, Watermark()) for source in sources]
        if all(mark.quiet for mark in marks):
            return
        for mark in marks:
            mark.quiet = True
        if all(mark.quiet for mark in self._sources.values()):
            self._close_idle()

    def ahead(self) -> set[int]:
        """The sources to pause in a backlog, so that the slowest catches up before room runs out."""
        if 2 * len(self._open) < self._settings.max_open_readings * READING.itemsize:
            return set()
        slowest = self._slowest_clock()
        return {source for source, mark in self._sources.items() if not mark.quiet and mark.clock > slowest}

    def take(self) -> list[Snapshots]:
        """The closed windows, oldest first. If they are very many, the next call returns more."""
        self._close_until(self._slowest_clock() - self._wait)
        if not self._any_closed:
            return []
        readings = self._readings()
        starts = self._windows.start(readings["time"])
        closed = (starts <= self._closed_until) | np.isin(starts, list(self._closed_idle))
        windows = np.unique(starts[closed])
        most = max(_TAKEN_VALUES // max(len(self._translator.tags), 1), 1)
        self._any_closed = len(windows) > most
        if self._any_closed:
            closed &= starts < windows[most]
        blocks = list(self._windows.snapshots(readings[closed]))
        self._keep(readings, ~closed)
        return blocks

    def unknown_tags(self) -> list[str]:
        """Those of the first hundred unknown tags that were not returned before."""
        fresh = [tag for tag, told in self._unknown.items() if not told]
        self._unknown.update(dict.fromkeys(fresh, True))
        return fresh

    def warnings(self) -> list[str]:
        """Sentences on left-out fields, and on tags that keep their bus missing. Each is returned once."""
        return [*self._decoder.left_out.warnings(), *self._translator.silent.fresh(_SILENT_WINDOWS)]

    def state(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        tags, labels = self._translator.tags, list(self._windows.labels.values())
        sources = list(self._sources.items())
        state = _State(
            STATE_FORMAT, tags, labels, sources, self._closed_until, self._closed_idle, self.counts
        )
        readings = self._readings()
        arrays = {name: readings[name].copy() for name in ("time", "slot", "value")}
        held = {"held_time": self._windows.held_times, "held_value": self._windows.held_values}
        return msgspec.json.decode(msgspec.json.encode(state, order="deterministic")), arrays | held

    @classmethod
    def restore(
        cls,
        settings: TagSettings,
        tag_map: TagMap | None,
        limits: Limits,
        meta: Mapping[str, Any],
        arrays: Mapping[str, NDArray[Any]],
    ) -> Self:
        """The settings and the tag map may have changed: readings of tags that are gone are dropped."""
        if meta.get("format") != STATE_FORMAT:
            raise InputError(
                f"the open windows have format {meta.get('format')}, and this version reads {STATE_FORMAT}",
                reason="unknown_format",
            )
        assembler = cls(settings, tag_map, limits)
        try:
            assembler._load(msgspec.convert(meta, _State), arrays)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"the state of the open windows is damaged ({error})", reason="malformed"
            ) from None
        return assembler

    def _load(self, state: _State, arrays: Mapping[str, NDArray[Any]]) -> None:
        slots = np.array([self._translator.slot(tag) for tag in state.tags], dtype=np.intp)
        readings = readings_of(arrays["time"], slots[arrays["slot"]], arrays["value"])
        self._open = bytearray(readings[readings["slot"] >= 0].tobytes())
        windows, held = self._windows, slots[: len(arrays["held_time"])]
        windows.held_times = np.full(len(self._translator.tags), NEVER)
        windows.held_values = np.full(len(self._translator.tags), np.nan)
        windows.held_times[held[held >= 0]] = arrays["held_time"][held >= 0]
        windows.held_values[held[held >= 0]] = arrays["held_value"][held >= 0]
        for label in state.labels:
            windows.label_value(label)
        self._counts = {name: state.counts[name] for name in _COUNTS}
        windows.duplicates, windows.conflicts = state.counts["duplicate"], state.counts["conflicting"]
        self._sources = dict(state.sources)
        self._closed_until, self._closed_idle, self._any_closed = state.closed_until, state.closed_idle, True

    def _add(self, reading: Reading, time: int, mark: Watermark) -> None:
        self._counts["readings"] += 1
        if reading.slot == UNKNOWN:
            self._counts["unknown_tag"] += 1
            if len(self._unknown) < _UNKNOWN_SAMPLE:
                self._unknown.setdefault(reading.tag[: self._translator.limits.max_id_length], False)
        window = self._windows.start(time)
        late = (
            window <= mark.clock - self._wait or window <= self._closed_until or window in self._closed_idle
        )
        # Unused tags vote too: a partition that carries no others must not hold every window open.
        mark.quiet = False
        if mark.vote(window, reading.slot, 2 * self._wait):
            self._turn_back(mark.clock)
        if reading.slot >= 0 and late:
            self._counts["late"] += 1
        elif reading.slot >= 0:
            self._counts["bad_quality"] += not reading.good
            self._open += _pack_reading(time, reading.slot, reading.value)

    def _turn_back(self, clock: int) -> None:
        """Reopen the windows after this one. The learner drops any that it has had before."""
        self._closed_until = clock
        for mark in self._sources.values():
            mark.clock = min(mark.clock, clock)

    def _slowest_clock(self) -> int:
        return min((mark.clock for mark in self._sources.values() if not mark.quiet), default=NEVER)

    def _close_until(self, start: int) -> None:
        if start > self._closed_until:
            self._closed_until, self._any_closed = start, True
            self._closed_idle = {window for window in self._closed_idle if window > start}

    def _close_idle(self) -> None:
        """Close all windows but those of a few stray readings far ahead, which may be wrongly dated."""
        newest = max(mark.clock for mark in self._sources.values())
        windows, sizes = np.unique(self._windows.start(self._readings()["time"]), return_counts=True)
        credible = (windows <= newest + 2 * self._wait) | (2 * sizes >= self._translator.width)
        self._closed_idle.update(windows[windows <= windows[credible].max(initial=NEVER)].tolist())
        self._close_until(newest - self._wait)
        self._any_closed = True

    def _make_room(self) -> None:
        readings = self._readings()
        starts = self._windows.start(readings["time"])
        newest = max(max(mark.clock, mark.front) for mark in self._sources.values())
        future = starts > newest + 2 * self._wait
        if 4 * np.count_nonzero(future) > len(readings):
            self._counts["future"] += int(np.count_nonzero(future))
            self._keep(readings, ~future)
        elif not self._any_closed:
            half = int(np.partition(starts, len(starts) // 2)[len(starts) // 2])
            self._counts["closed_early"] += len(np.unique(starts[starts <= half]))
            self._close_until(half)

    def _readings(self) -> Readings:
        return np.frombuffer(bytes(self._open), READING)

    def _keep(self, readings: Readings, which: Flags) -> None:
        kept = readings[which]
        self._open = bytearray(kept.tobytes())
        if (slot := self._translator.label_slot) is not None:
            used = {
                *kept["value"][kept["slot"] == slot].tolist(),
                *self._windows.held_values[slot : slot + 1].tolist(),
            }
            self._windows.labels = {
                value: label for value, label in self._windows.labels.items() if value in used
            }


def _nearer(earlier: int, later: int, mark: Watermark, sent_ms: int | None) -> int:
    """Which pass of the repeated hour: the one in which the record was sent, or else its source stands."""
    for time in (earlier, later):
        if sent_ms is not None and abs(sent_ms * 1000 - time) < _SENT_SOON:
            return time
    now = sorted(mark.votes)[len(mark.votes) // 2] if mark.votes else NEVER
    return later if 2 * max(mark.front, now) >= earlier + later else earlier
