"""Reading the feed: a grid's newest whole factor set, now or as soon as there is a newer one."""

import hashlib
import time
from contextlib import closing
from dataclasses import dataclass, field
from typing import Self

from lsdf_stream.errors import InputError
from lsdf_stream.feed.index import FeedIndex
from lsdf_stream.feed.log import Log, read_until
from lsdf_stream.feed.wire import PART, File, Manifest, key_of
from lsdf_stream.formats.stored.factor_file import decode_factors
from lsdf_stream.model.factors import FactorSet

_LOOK_SECONDS = 0.25


@dataclass(frozen=True, eq=False)
class Publication:
    """A factor set and its file, or with `factors` None its withdrawal, for the `reason` given."""

    grid: str
    sequence: int
    version: int
    published_at: float
    factors: FactorSet | None
    reason: str | None
    data: bytes = field(repr=False)


class FeedReader:
    """For one thread. Closing it leaves the log open."""

    def __init__(self, log: Log, topic: str) -> None:
        self._log = log
        self._topic = topic
        self._index = FeedIndex(log, topic)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def grids(self) -> list[str]:
        self._index.refresh()
        return sorted(self._index.current)

    def newest(self, grid: str) -> Publication | None:
        """None where the topic holds nothing for this grid."""
        return self.wait(grid, None, 0.0)

    def wait(self, grid: str, after: Publication | None, timeout: float) -> Publication | None:
        """The newest publication as soon as it is not `after`, or None when the time is up."""
        deadline = time.monotonic() + timeout
        known = after and (after.sequence, after.published_at)
        while True:
            self._index.refresh()
            manifest = self._index.current.get(grid)
            if manifest and self._index.has_expired(manifest):
                manifest = None
            if manifest and (manifest.sequence, manifest.published_at.timestamp()) != known:
                return self._open(manifest)
            if (left := deadline - time.monotonic()) <= 0:
                return None
            time.sleep(min(left, _LOOK_SECONDS))

    def _open(self, manifest: Manifest) -> Publication:
        grid = manifest.grid
        place = f"topic {self._topic}, grid {grid!r}"
        data = b""
        while manifest.file and not (data := self._download(manifest.id, manifest.file)):
            # Compaction takes the parts of a set only when a newer one has replaced it.
            self._index.refresh()
            newer = self._index.current.get(grid, manifest)
            if newer == manifest:
                raise InputError(
                    f"version {manifest.version} lacks parts or fails its checksum; "
                    "`lsdf-stream solve` publishes a new one",
                    place=place,
                    reason="corrupt",
                )
            manifest = newer
        factors = decode_factors(data, place) if data else None
        published_at = manifest.published_at.timestamp()
        return Publication(
            grid, manifest.sequence, manifest.version, published_at, factors, manifest.reason, data
        )

    def _download(self, publication: str, file: File) -> bytes:
        """The whole file, or nothing."""
        topic = self._log.describe(self._topic, [file.partition])
        if topic is None or topic.ends.get(file.partition, 0) <= file.last_offset:
            return b""
        prefix = key_of(PART, publication)
        with closing(self._log.cursor(self._topic)) as cursor:
            cursor.seek({file.partition: file.first_offset})
            parts = {
                record.key: record.value
                for record in read_until(cursor, file.partition, file.last_offset + 1)
                if record.key and record.key.startswith(prefix) and record.value
            }
        data = b"".join(parts.get(key_of(PART, publication, part), b"") for part in range(len(parts)))
        return data if hashlib.sha256(data).hexdigest() == file.sha256 else b""

    def close(self) -> None:
        self._index.close()
