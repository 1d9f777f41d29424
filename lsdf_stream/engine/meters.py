"""Each meter's record: which are suspect, why, and when they recover."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from lsdf_stream.engine.layout import Layout
from lsdf_stream.engine.repair import Repair
from lsdf_stream.model.arrays import Flags, Floats

Fault = Literal["gross_error", "frozen", "dead", "reversed"]

DEAD_AFTER = 16  # snapshots without a value
_REVERSED_AFTER = 3
_LINGER = 100  # snapshots for which a gross error stays on show


@dataclass
class _Record:
    fault: Fault
    reading: float = 0.0
    mirrored: int = 0


@dataclass(eq=False)
class Meters:
    """Meters are numbered as in `Layout.meters`, but kept by name, since a layout grows.

    Attributes:
        records: the meters that were bad in the last snapshot.
        absent: how many snapshots in a row have lacked each meter that the last one lacked.
        shown: the fault that has been announced, and the snapshot count at which it lapses.
        news: faults found, and None for recoveries, since the learner last asked.
    """

    records: dict[str, _Record] = field(default_factory=dict)
    absent: dict[str, int] = field(default_factory=dict)
    shown: dict[str, tuple[Fault, int | None]] = field(default_factory=dict)
    news: list[tuple[str, Fault | None]] = field(default_factory=list)

    @property
    def watching(self) -> bool:
        return bool(self.records or self.absent)

    def faults(self, learned: int) -> dict[str, Fault]:
        return {name: fault for name, (fault, end) in self.shown.items() if end is None or end > learned}

    def suspects(self, layout: Layout) -> Flags:
        return layout.meter_flags(self.records)

    def long_absent(self, layout: Layout) -> Flags:
        return layout.meter_flags(name for name, count in self.absent.items() if count >= DEAD_AFTER)

    def without_known_faults(self, layout: Layout, readings: Floats) -> Floats:
        """The readings, with NaN where a meter is still stuck or was last seen reversed."""
        readings = readings.copy()
        for name, record in self.records.items():
            meter = layout.meter_position[name]
            stuck = record.fault in ("frozen", "dead") and readings[meter] == record.reading
            if stuck or record.fault == "reversed":
                readings[meter] = np.nan
        return readings

    def convict(self, name: str, fault: Fault, reading: float) -> None:
        """Record a lasting fault that was found over several snapshots."""
        self.records[name] = _Record(fault, reading, _REVERSED_AFTER * (fault == "reversed"))
        self._show(name, fault, None)

    def note_absences(self, layout: Layout, readings: Floats) -> None:
        names = [layout.meters[meter] for meter in np.flatnonzero(np.isnan(readings))]
        before, self.absent = self.absent, {name: self.absent.get(name, 0) + 1 for name in names}
        for name in names:
            if self.absent[name] == DEAD_AFTER:
                self._show(name, "dead", None)
        for name, count in before.items():
            if count >= DEAD_AFTER and name not in self.absent:
                self._recover(name)

    def note_repair(
        self, layout: Layout, readings: Floats, last: Floats, fixed: Repair, learned: int
    ) -> None:
        """Judge each meter by how its reading compares with the estimate and with its `last` value."""
        estimates = np.concatenate([fixed.injections, fixed.flows])
        before, self.records = self.records, {}
        for name, record in before.items():
            meter = layout.meter_position[name]
            reading, estimate = readings[meter], estimates[meter]
            turned_back = record.fault == "reversed" and abs(reading - estimate) < 0.2 * abs(estimate)
            if fixed.missing[meter] and not turned_back:
                self.records[name] = record
            elif not fixed.blamed[meter] and record.fault != "gross_error":
                self._recover(name)
        for meter in np.flatnonzero(fixed.blamed).tolist():
            name, reading, estimate = layout.meters[meter], float(readings[meter]), estimates[meter]
            earlier = before.get(name) or _Record("gross_error", last[meter])
            mirrored = (earlier.mirrored + 1) * bool(abs(reading + estimate) < 0.2 * abs(estimate))
            if mirrored >= _REVERSED_AFTER:
                self.convict(name, "reversed", reading)
            elif reading == earlier.reading:
                self.convict(name, "frozen", reading)
            else:
                self.records[name] = _Record("gross_error", reading, mirrored)
                self.note_gross_error(name, learned)

    def note_gross_error(self, name: str, learned: int) -> None:
        if (lapse := self.shown.get(name, ("", None))[1]) is not None and lapse <= learned:
            del self.shown[name]
        self._show(name, "gross_error", learned + _LINGER)

    def _show(self, name: str, fault: Fault, until: int | None) -> None:
        if self.shown.get(name, ("", None))[0] != fault:
            self.news.append((name, fault))
        self.shown[name] = fault, until

    def _recover(self, name: str) -> None:
        if self.shown.pop(name, None):
            self.news.append((name, None))
