"""Putting snapshots on the snapshots topic."""

import time
from collections.abc import Iterable, Iterator
from typing import Literal

from lsdf_stream.config import KafkaConfig
from lsdf_stream.feed.log import Log, Message, ensure_topic
from lsdf_stream.formats.limits import check_grid_name
from lsdf_stream.formats.messages.snapshot import encode_binary, encode_json
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.tags.readings import encode_tags
from lsdf_stream.model.snapshots import Snapshots

Form = Literal["json", "binary", "tags"]

# The producer's buffer has no bound of its own.
_UNCONFIRMED_BYTES = 8 << 20
_UNCONFIRMED_MESSAGES = 5000


def send_snapshots(
    log: Log,
    kafka: KafkaConfig,
    grid: str,
    blocks: Iterable[Snapshots],
    *,
    form: Form = "json",
    conventions: Conventions | None = None,
    rate: float | None = None,
) -> int:
    """Returns the number sent, once all are confirmed. `rate` is in snapshots a second."""
    check_grid_name(grid)
    ensure_topic(log, kafka.snapshots_topic, kafka.partitions)
    started, sent = time.monotonic(), 0
    for block in _in_steps(blocks, rate):
        if form == "tags":
            values = encode_tags(block, conventions)
        else:
            values = (encode_binary if form == "binary" else encode_json)(block, grid)
        send_messages(log, (Message(kafka.snapshots_topic, grid.encode(), value) for value in values))
        sent += len(block)
        if rate:
            time.sleep(max(0.0, started + sent / rate - time.monotonic()))
    return sent


def send_messages(log: Log, messages: Iterable[Message]) -> None:
    batch: list[Message] = []
    size = 0
    for message in messages:
        batch.append(message)
        size += len(message.value or b"")
        if size >= _UNCONFIRMED_BYTES or len(batch) >= _UNCONFIRMED_MESSAGES:
            log.append(batch)
            batch, size = [], 0
    log.append(batch)


def _in_steps(blocks: Iterable[Snapshots], rate: float | None) -> Iterator[Snapshots]:
    for block in blocks:
        step = max(1, int(rate / 10) if rate else len(block))
        yield from (block[start : start + step] for start in range(0, len(block), step))
