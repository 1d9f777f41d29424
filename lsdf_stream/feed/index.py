"""What partition 0 of the factors topic says: each grid's current manifest, and what is left over."""

from lsdf_stream.feed.log import BrokerError, Cursor, Log, Record, Topic, read_until
from lsdf_stream.feed.wire import INDEX_PARTITION, MANIFEST, PLAN, Manifest, Plan, decode_entry


class FeedIndex:
    """A manifest counts only if its sequence is above that of the grid's current one.

    Of two writers that set out from the same manifest, the first in the log therefore wins. That
    is a compare-and-swap, and it fences a writer that wakes from a pause.

    Unless it is `patient`, it does not wait for partition 0 to get a leader.
    """

    def __init__(self, log: Log, name: str, *, patient: bool = True) -> None:
        self.topic: Topic | None = None
        self.current: dict[str, Manifest] = {}
        self.manifests: dict[str, Manifest] = {}
        self.plans: dict[str, Plan] = {}
        self._offsets: dict[str, int] = {}
        self._need = (INDEX_PARTITION,) if patient else ()
        self._log = log
        self._name = name
        self._cursor: Cursor | None = None

    def refresh(self, topic: Topic | None = None) -> None:
        """Read to the end of the index as it stands now."""
        topic = topic or self._log.describe(self._name, self._need)
        if topic and INDEX_PARTITION in topic.offline:
            raise BrokerError(f"no leader answers for topic {self._name}, partition {INDEX_PARTITION}")
        if topic is None or self.topic is None or topic.id != self.topic.id:
            self.close()
            for known in (self.current, self.manifests, self.plans, self._offsets):
                known.clear()
        self.topic = topic
        if topic is not None:
            self.read_to(topic.ends[INDEX_PARTITION])
            # What retention has removed counts no more, for its withdrawal may have gone with it.
            for publication, offset in list(self._offsets.items()):
                if offset < topic.starts[INDEX_PARTITION]:
                    self._forget(publication)

    def has_expired(self, manifest: Manifest) -> bool:
        """Whether retention has removed parts of a set whose manifest is still there."""
        file = manifest.file
        return bool(file and self.topic and file.first_offset < self.topic.starts.get(file.partition, 0))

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
                self._forget(publication)
            elif manifest := decode_entry(record.value, Manifest, place):
                self.manifests[manifest.id], self._offsets[manifest.id] = manifest, record.offset
                before = self.current.get(manifest.grid)
                if manifest.sequence > (before.sequence if before else 0):
                    self.current[manifest.grid] = manifest

    def _forget(self, publication: str) -> None:
        self._offsets.pop(publication, None)
        gone = self.manifests.pop(publication, None)
        if gone and self.current.get(gone.grid) == gone:
            del self.current[gone.grid]

    def next_sequence(self, grid: str) -> int:
        """No manifest's sequence exceeds its offset by more than one. So where a grid's manifests
        have expired or were removed, the end of the index is above all that a subscriber has seen."""
        assert self.topic is not None
        last = self.current[grid].sequence if grid in self.current else self.topic.ends[INDEX_PARTITION]
        return last + 1

    def close(self) -> None:
        if self._cursor is not None:
            self._cursor.close()
            self._cursor = None
