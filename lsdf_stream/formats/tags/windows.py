"""Readings into snapshots, a window at a time. Tag feeds and long tables both end here."""

from collections.abc import Iterator
from hashlib import blake2b
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.formats.limits import check_ids
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.tags.translator import Translator
from lsdf_stream.formats.text.times import SECOND, Micros
from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.snapshots import Snapshots

READING = np.dtype([("time", "<i8"), ("slot", "<i4"), ("value", "<f8")])
Readings = NDArray[np.void]
NEVER = -(1 << 62)

_BLOCK_VALUES = 1 << 20
_Time = TypeVar("_Time", int, Micros)


def readings_of(times: Micros, slots: Indices | int, values: Floats) -> Readings:
    readings = np.empty(len(times), READING)
    readings["time"], readings["slot"], readings["value"] = times, slots, values
    return readings


class Windows:
    """Within a window, a tag's latest reading counts, whatever the order of arrival.

    Readings of one tag and time that disagree make the value missing: to prefer either would let
    the order of arrival decide.

    Attributes:
        length: of a window, in microseconds.
        held_times, held_values: the last reading of each slot.
        labels: topology labels, by the number that stands for them among the values.
        duplicates, conflicts: how many readings repeated or contradicted the one that counted.
        disputed: the times of the contradictions in the last block.
    """

    def __init__(self, conventions: Conventions, translator: Translator) -> None:
        self._translator = translator
        translator.sort = True
        self._offset = round(conventions.window_offset_seconds * SECOND)
        self._hold = round(conventions.hold_seconds * SECOND)
        self.length = max(round(conventions.window_seconds * SECOND), 1)
        self.held_times: Micros = np.empty(0, dtype=np.int64)
        self.held_values: Floats = np.empty(0)
        self.labels: dict[float, str] = {}
        self.duplicates = 0
        self.conflicts = 0
        self.disputed: Micros = np.empty(0, dtype=np.int64)

    def start(self, time: _Time) -> _Time:
        return time - (time - self._offset) % self.length

    def label_value(self, label: str) -> float:
        if not label:
            return np.nan
        check_ids([label], self._translator.limits, "the topology label")
        value = float(int.from_bytes(blake2b(label.encode(), digest_size=6).digest()))
        self.labels[value] = label
        return value

    def snapshots(self, readings: Readings) -> Iterator[Snapshots]:
        """Blocks of bounded size from all the readings of some windows, in any order."""
        starts, windows = np.unique(self.start(readings["time"]), return_inverse=True)
        step = max(_BLOCK_VALUES // max(len(self._translator.tags), 1), 1)
        for first in range(0, len(starts), step):
            own = (windows >= first) & (windows < first + step)
            yield self._block(starts[first : first + step], windows[own] - first, readings[own])

    def _block(self, starts: Micros, windows: Indices, readings: Readings) -> Snapshots:
        times, values = self._latest(len(starts), windows, readings)
        if self._hold or self._translator.defaults:
            values = self._with_held(starts, times, values)
        slot = self._translator.label_slot
        labels = [] if slot is None else [self.labels.get(value) for value in values[:, slot].tolist()]
        return self._translator.snapshots(starts.astype("datetime64[us]"), values, labels)

    def _latest(self, count: int, windows: Indices, readings: Readings) -> tuple[Micros, Floats]:
        width = len(self._translator.tags)
        cells = windows * width + readings["slot"]
        times, values = np.full(count * width, NEVER), np.full(count * width, np.nan)
        np.maximum.at(times, cells, np.ascontiguousarray(readings["time"]))
        latest = readings["time"] == times[cells]
        cells, candidates = cells[latest], readings["value"][latest]
        values[cells] = candidates
        agree = (values[cells] == candidates) | (np.isnan(values[cells]) & np.isnan(candidates))
        disputed = np.unique(cells[~agree])
        values[disputed] = np.nan
        self.conflicts += len(disputed)
        self.duplicates += len(cells) - int(np.count_nonzero(times != NEVER)) - len(disputed)
        self.disputed = times[disputed]
        return times.reshape(count, width), values.reshape(count, width)

    def _with_held(self, starts: Micros, times: Micros, values: Floats) -> Floats:
        added = (0, times.shape[1] - len(self.held_times))
        times = np.vstack([np.pad(self.held_times, added, constant_values=NEVER), times])
        values = np.vstack([np.pad(self.held_values, added, constant_values=np.nan), values])
        sources = np.maximum.accumulate(np.where(times != NEVER, np.arange(len(times))[:, None], 0), axis=0)
        times, values = np.take_along_axis(times, sources, 0)[1:], np.take_along_axis(values, sources, 0)[1:]
        self.held_times, self.held_values = times[-1].copy(), values[-1].copy()
        age = starts[:, None] - times
        usable = (age > -self.length) & (age <= self._hold)
        # A unit that was last seen running is not taken as idle when it falls silent.
        slots, defaults = list(self._translator.defaults), list(self._translator.defaults.values())
        values[:, slots] = np.where(times[:, slots] == NEVER, defaults, values[:, slots])
        usable[:, slots] |= values[:, slots] == defaults
        return np.where(usable, values, np.nan)
