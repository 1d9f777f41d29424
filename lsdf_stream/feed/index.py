"""What partition 0 of the factors topic says: each grid's current manifest, and what is left over."""

from lsdf_stream.feed.log import Cursor, Log, Record, Topic, read_until
from lsdf_stream.feed.wire import INDEX_PARTITION, MANIFEST, PLAN, Manifest, Plan, decode_entry


class FeedIndex:
    """A manifest counts only if its sequence is above that of the grid's current one.

    Of two writers that set out from the same manifest, the first in the log therefore wins. That
    is a compare-and-swap, and it fences a writer that wakes from a pause.
    """

    def __init__(self, log: Log, name: str) -> None:
        self.topic: Topic | None = None
        self.current: dict[str, Manifest] = {}
        self.manifests: dict[str, Manifest] = {}
        self.plans: dict[str, Plan] = {}
        self._log = log
        self._name = name
        self._cursor: Cursor | None = None

    def refresh(self, topic: Topic | None = None) -> None:
        """Read to the end of the index as it stands now."""
        topic = topic or self._log.describe(self._name)
        if topic is None or self.topic is None or topic.id != self.topic.id:
            self.close()
            for known in (self.current, self.manifests, self.plans):
                known.clear()
        self.topic = topic
        if topic is not None:
            self.read_to(topic.ends[INDEX_PARTITION])

    def read_to(self, end: int) -> None:
        assert self.topic is not None
        if self._cursor is None:
            self._cursor = self._log.cursor(self._name)
            self._cursor.seek({INDEX_PARTITION: self.topic.starts[INDEX_PARTITION]})
        try:
            for record in read_until(self._cursor, INDEX_PARTITION, end):
                self._apply(record)
        except BaseException:
            self.topic = None  # Records may have been skipped, so the next refresh starts over.
            raise

    def _apply(self, record: Record) -> None:
        key = record.key or b""
        publication = key.partition(b"/")[2].decode(errors="replace")
        place = f"topic {self._name}, offset {record.offset}"
        if key.startswith(PLAN):
            if record.value is None:
                self.plans.pop(publication, None)
            elif plan := decode_entry(record.value, Plan, place):
                self.plans[plan.id] = plan
        elif key.startswith(MANIFEST):
            if record.value is None:
                gone = self.manifests.pop(publication, None)
                if gone and self.current.get(gone.grid) == gone:
                    del self.current[gone.grid]
            elif manifest := decode_entry(record.value, Manifest, place):
                self.manifests[manifest.id] = manifest
                if manifest.sequence > self.sequence(manifest.grid):
                    self.current[manifest.grid] = manifest

    def sequence(self, grid: str) -> int:
        return self.current[grid].sequence if grid in self.current else 0

    def close(self) -> None:
        if self._cursor is not None:
            self._cursor.close()
            self._cursor = None
