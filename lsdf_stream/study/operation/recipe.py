"""What may be chosen about a simulated operation."""

from dataclasses import dataclass, field
from enum import IntEnum
from math import ceil

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.model.arrays import Floats, Indices, Times

HOUR = np.timedelta64(3600, "s")


class Stream(IntEnum):
    """Each part has its own random numbers, so that an option leaves the other parts as they were."""

    LOADS, WIND, WIND_PLANTS, REDISPATCH, STOPS, VOLTAGES, OUTAGES, SPLITS, SHIFTERS, STEPS, METERS = range(
        11
    )


@dataclass(frozen=True)
class Operation:
    """Daily load curves, wind, hourly redispatch, voltage schedules and overlapping outages.

    The same seed gives the same loads and dispatch, whatever the length and the other options.

    Attributes:
        outages_per_day: how often a branch is taken out, for twelve hours on average.
        splits_per_day: how often a bus is split in two, for as long.
        phase_shifters: how many branches shift the phase, by an angle that steps about six times a day.
    """

    seed: int = 0
    outages_per_day: float = 4.0
    splits_per_day: float = 0.0
    phase_shifters: int = 0
    start: np.datetime64 = field(default_factory=lambda: np.datetime64("2025-01-01T00:00:00"))
    interval_seconds: float = 300.0

    def __post_init__(self) -> None:
        for name in ("seed", "outages_per_day", "splits_per_day", "phase_shifters"):
            if not 0 <= (value := getattr(self, name)) < np.inf:
                raise InputError(f"{name} must be a number from 0 on, not {value}")
        if not 1e-3 <= self.interval_seconds <= 86_400:
            raise InputError(
                f"snapshots are a millisecond to a day apart, not {self.interval_seconds} seconds"
            )

    def snapshots_in(self, hours: float) -> int:
        """How many snapshots fall into this many hours from the start."""
        return ceil(round(hours * 3600 / self.interval_seconds, 6))

    def count(self, days: float) -> int:
        if not 0 < days < np.inf:
            raise InputError(f"a simulation needs a number of days above zero, not {days}")
        return max(self.snapshots_in(24 * days), 1)

    def hours(self, snapshots: Indices) -> Floats:
        return snapshots * self.interval_seconds / 3600

    def times(self, snapshots: Indices) -> Times:
        return np.asarray(self.start + snapshots * np.timedelta64(round(self.interval_seconds * 1e6), "us"))

    def rng(self, stream: Stream, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream, *keys])
