"""Each meter's record: which are suspect, why, and when they recover."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.identification import Repair
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.model.arrays import Flags, Floats

Fault = Literal["gross_error", "frozen", "dead", "reversed"]

_LINGER = 100  # snapshots for which a gross error stays on show
_LATE_FOR = 600  # snapshots after which a meter that was a scan behind is trusted again
_LATE_METERS = 6  # that have each been a scan behind, before the feed is said to have late scans


class Finding(NamedTuple):
    """A meter's new fault, or None for its recovery."""

    meter: str
    fault: Fault | None


@dataclass(frozen=True)
class Streak:
    """How many snapshots in a row have contradicted a meter, and how many of them in the same way."""

    length: int = 0
    repeated: int = 0
    mirrored: int = 0


@dataclass(eq=False)
class Meters:
    """Meters are kept by name, since a layout grows.

    Attributes:
        previous: the last snapshot as it was read.
        absent: how many snapshots in a row have lacked each meter.
        stuck: the value of each frozen meter, which is not used while it lasts.
        reversed: the meters whose sign is turned on arrival.
        late: the meters that have been a scan behind, and the count at which they last were.
        shown: the fault that has been announced, and the count of snapshots at which it lapses.
    """

    previous: Floats = field(default_factory=lambda: np.empty(0))
    absent: Floats = field(default_factory=lambda: np.empty(0))
    stuck: dict[str, float] = field(default_factory=dict)
    reversed: frozenset[str] = frozenset()
    late: dict[str, int] = field(default_factory=dict)
    streaks: dict[str, Streak] = field(default_factory=dict)
    shown: dict[str, tuple[Fault, int | None]] = field(default_factory=dict)

    @property
    def dead(self) -> Flags:
        return self.absent >= thresholds.DEAD

    @property
    def has_late_scans(self) -> bool:
        return len(self.late) >= _LATE_METERS

    def known_late(self, layout: Layout) -> Flags:
        late = np.zeros(len(layout.meters), dtype=bool)
        late[[layout.position[name] for name in self.late if self.has_late_scans]] = True
        return late

    def trust_again(self, learned: int) -> None:
        self.late = {name: seen for name, seen in self.late.items() if learned - seen < _LATE_FOR}

    def faults(self, learned: int) -> dict[str, Fault]:
        return {name: fault for name, (fault, end) in self.shown.items() if end is None or end > learned}

    def corrected(self, layout: Layout, readings: Floats) -> Floats:
        """Snapshots x meters, with reversed meters turned and NaN for those that are still stuck."""
        if self.stuck or self.reversed:
            readings = readings.copy()
            stuck = [layout.position[name] for name in self.stuck]
            readings[:, stuck] = np.where(
                readings[:, stuck] == list(self.stuck.values()), np.nan, readings[:, stuck]
            )
            readings[:, [layout.position[name] for name in self.reversed]] *= -1
        return readings

    def moving_again(self, layout: Layout, readings: Floats) -> Flags:
        """Snapshots x stuck meters: which have left their value."""
        return (
            np.abs(readings[:, [layout.position[name] for name in self.stuck]] - list(self.stuck.values()))
            > 0
        )

    def note_readings(self, readings: Floats) -> None:
        """Count the absences in these snapshots."""
        missing = np.flatnonzero(np.isnan(readings[-1]))
        present = ~np.isnan(readings[::-1, missing])
        runs = np.where(present.any(axis=0), present.argmax(axis=0), self.absent[missing] + len(readings))
        self.absent = np.zeros(readings.shape[1])
        self.absent[missing], self.previous = runs, readings[-1].copy()

    def note_repair(
        self, layout: Layout, readings: Floats, repair: Repair, learned: int, slight: Flags
    ) -> list[Finding]:
        """Judge each flagged meter by how its reading compares with the estimate and with its last."""
        moved = [
            name
            for name, moves in zip(self.stuck, self.moving_again(layout, readings[None])[0], strict=True)
            if moves
        ]
        findings = [finding for name in moved for finding in self.clear(name)]
        before, self.streaks = self.streaks, {}
        # One stale value may be a gross error by chance. Several are late scans.
        behind = repair.stale & ~slight & (readings != self.previous)
        self.late.update({layout.meters[meter]: learned for meter in np.flatnonzero(behind)})
        for meter in np.flatnonzero(repair.flagged).tolist():
            name, reading, estimate = layout.meters[meter], float(readings[meter]), repair.readings[meter]
            used, old = -reading if name in self.reversed else reading, before.get(name, Streak())
            streak = self.streaks[name] = Streak(
                old.length + 1,
                (old.repeated + 1) * bool(reading == self.previous[meter]),
                (old.mirrored + 1) * bool(abs(used + estimate) < 0.2 * abs(estimate)),
            )
            if slight[meter]:
                continue
            if streak.mirrored and name in self.reversed:
                findings += self.clear(name)
            elif streak.mirrored > thresholds.REPEATED:
                findings += self.convict(name, "reversed", reading)
            elif streak.repeated >= thresholds.REPEATED:
                findings += self.convict(name, "frozen" if reading else "dead", reading)
            elif repair.stale[meter] and (streak.repeated or self.has_late_scans):
                continue
            elif not self.faults(learned).get(name):
                self.shown[name] = "gross_error", learned + _LINGER
                findings.append(Finding(name, "gross_error"))
            elif self.shown[name][0] == "gross_error":
                self.shown[name] = "gross_error", learned + _LINGER
        return findings

    def review_absences(self, layout: Layout, expected: Flags) -> list[Finding]:
        """Name the `expected` meters that have been absent for long, and those that are back."""
        dead = [layout.meters[meter] for meter in np.flatnonzero(self.dead & expected)]
        lasting = [
            name for name, (fault, _) in self.shown.items() if fault == "dead" and name not in self.stuck
        ]
        back = [name for name in lasting if not self.dead[layout.position[name]]]
        return [
            *(f for name in back for f in self.clear(name)),
            *(f for name in dead for f in self._show(name, "dead")),
        ]

    def convict(self, name: str, fault: Fault, reading: float) -> list[Finding]:
        """Record a lasting fault."""
        if fault == "reversed":
            self.reversed |= {name}
        else:
            self.stuck[name] = reading
        self.streaks.pop(name, None)
        self.late.pop(name, None)
        return self._show(name, fault)

    def clear(self, name: str) -> list[Finding]:
        self.stuck.pop(name, None)
        self.streaks.pop(name, None)
        self.reversed -= {name}
        return [Finding(name, None)] if self.shown.pop(name, None) else []

    def _show(self, name: str, fault: Fault) -> list[Finding]:
        news = self.shown.get(name) != (fault, None)
        self.shown[name] = fault, None
        return [Finding(name, fault)] * news
