"""Snapshots from the readings of one or more files, in any order."""

from collections.abc import Iterable, Iterator

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.tables.proposals import propose_windows
from lsdf_stream.formats.tables.source import NEEDS_ZONE, TableSource
from lsdf_stream.formats.tables.spool import in_time_order
from lsdf_stream.formats.tags.windows import Readings, Windows, readings_of
from lsdf_stream.formats.text.times import may_repeat
from lsdf_stream.model.snapshots import Snapshots

READ_SHARE = 0.7  # of the progress bar; the rest is for assembling
_UNKNOWN_SAMPLE = 10_000


class Assembly:
    """Sorts readings by time on disk, and then assembles them.

    Attributes:
        assumed_utc: whether some time named no zone, and the user did not either.
        bad: how many readings were not of good quality.
    """

    def __init__(self, source: TableSource) -> None:
        self._source = source
        self._unknown: dict[str, None] = {}
        self._seen: set[int] = set()
        self._readings = 0
        self.windows = Windows(source.options, source.translator)
        self.assumed_utc = False
        self.bad = 0

    def snapshots(self, batches: Iterable[Readings]) -> Iterator[Snapshots]:
        count = 0
        for readings, done in in_time_order(map(self._counted, batches), self.windows.start):
            if not count:
                self._check_windows(readings)
            for block in self.windows.snapshots(readings):
                if self.assumed_utc and (repeats := may_repeat(self.windows.disputed)).any():
                    time = self.windows.disputed[repeats][0].astype("datetime64[us]").astype("datetime64[s]")
                    raise InputError(f"at {time} a tag {NEEDS_ZONE}")
                count += len(block)
                yield block
            self._source.progress(READ_SHARE + (1 - READ_SHARE) * done)
        self._report()

    def note_unknown(self, tag: str) -> None:
        if len(self._unknown) < _UNKNOWN_SAMPLE:
            self._unknown[tag] = None

    def readings(self, block: Snapshots) -> Readings:
        """The values of whole snapshots, to be merged with those of other files."""
        slot = self._source.translator.slot
        names, table = block.column_names(), block.table()
        if any(block.topologies):
            labels = [self.windows.label_value(label or "") for label in block.topologies]
            names, table = [*names, "topology"], np.column_stack([table, labels])
        slots = np.array([slot(name) for name in names], dtype=np.intp)
        rows, columns = np.nonzero(~np.isnan(table) & (slots >= 0))
        return readings_of(block.timestamps.astype(np.int64)[rows], slots[columns], table[rows, columns])

    def _counted(self, readings: Readings) -> Readings:
        self._readings += len(readings)
        self._seen.update(np.flatnonzero(np.bincount(readings["slot"])).tolist())
        valued = readings["slot"][~np.isnan(readings["value"])]
        self._source.found.update(np.flatnonzero(np.bincount(valued)).tolist())
        return readings

    def _check_windows(self, readings: Readings) -> None:
        """Refuse to make snapshots that are mostly empty: the user has yet to say how readings group."""
        source = self._source
        readings = readings[~np.isin(readings["slot"], list(source.translator.defaults))]
        windows = len(np.unique(self.windows.start(readings["time"])))
        tags = len(np.unique(readings["slot"]))
        if source.options.hold_seconds or len(readings) >= windows * tags:
            return
        propose_windows(readings, source.options, source.notes)
        out_of_step = source.files > 1 and "window_seconds" in source.notes.proposed
        if out_of_step or len(readings) < 0.5 * windows * tags:
            raise InputError(
                f"a snapshot would hold only {len(readings) / windows:.1f} of {tags:,} tags on average; give "
                "--window SECONDS if the times of one scan differ, and --hold SECONDS if values are "
                "recorded only when they change"
            )

    def _report(self) -> None:
        source, windows = self._source, self.windows
        source.warn_of_unused(self._unknown, "tags")
        source.warn_of_absent_tags(self._seen)
        source.notes.understood["readings"] = (
            f"{self._readings:,} of {len(self._seen):,} tags; {self.bad:,} not of good quality, "
            f"{windows.duplicates:,} repeated"
        )
        if 2 * self.bad > self._readings:
            source.notes.warn(f"{self.bad:,} of {self._readings:,} readings are not of good quality")
        if windows.conflicts:
            source.notes.warn(
                f"{windows.conflicts:,} values are missing: their tag has two readings at one time"
            )
