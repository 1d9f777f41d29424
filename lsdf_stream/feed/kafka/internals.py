"""The only two places that reach into kafka-python's private parts.

Each falls back on the library's own behaviour if the part is gone, and returns whether it was
there. A test requires that it is.
"""

from contextlib import suppress
from typing import Any

from kafka import errors


class BatchError(Exception):
    """A fetched batch cannot be unpacked. The library's own exceptions do not say where it lies."""

    def __init__(self, place: Any, offset: int, cause: Exception) -> None:
        super().__init__(place, offset, cause)
        self.place, self.offset, self.cause = place, offset, cause


def mend_unpacking(consumer: Any) -> bool:
    """Let a consumer pass the empty control batches that compaction leaves of transaction markers."""
    fetcher: Any = getattr(consumer, "_fetcher", None)
    original: Any = getattr(fetcher, "PartitionRecords", None)
    if not all(hasattr(original, name) for name in ("_contains_abort_marker", "take")):
        return False

    class Records(original):  # type: ignore[misc]
        def _contains_abort_marker(self, batch: Any) -> bool:
            try:
                return bool(super()._contains_abort_marker(batch))
            except StopIteration:
                return False

        def take(self, *most: Any) -> Any:
            try:
                return super().take(*most)
            except Exception as error:
                raise BatchError(self.topic_partition, self.next_fetch_offset, error) from error

    fetcher.PartitionRecords = Records
    return True


def abandon(producer: Any) -> bool:
    """Close a producer. With messages unconfirmed, its own `close` raises and goes on retrying them."""
    sender: Any = getattr(producer, "_sender", None)
    if found := all(hasattr(sender, name) for name in ("force_close", "join")):
        sender.force_close()
        sender.join()
    with suppress(errors.KafkaError):
        producer.close(timeout=0)
    return found
