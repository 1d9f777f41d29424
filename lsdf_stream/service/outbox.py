"""Events and dead letters, kept until the broker has confirmed them."""

import logging
from collections import Counter

import msgspec

from lsdf_stream.config import KafkaConfig
from lsdf_stream.engine.outcome import Event
from lsdf_stream.errors import InputError
from lsdf_stream.feed.log import Log, Message, Record
from lsdf_stream.feed.wire import PART_BYTES

_KEY_BYTES = 1000
_CAUSE_CHARACTERS = 2000

_log = logging.getLogger(__name__)


class Outbox:
    """`muted` is set while the shard reads again what it, or an earlier owner, has reported on."""

    def __init__(self, kafka: KafkaConfig) -> None:
        self.muted = False
        self._kafka = kafka
        self._messages: list[Message] = []
        self._reasons: Counter[str] = Counter()

    def __len__(self) -> int:
        return len(self._messages)

    def tell(self, event: Event) -> None:
        if self.muted:
            return
        action = f"Command {event.details['action']}: " if event.kind == "command" else ""
        _log.info("%s%s", action, event.message, extra={"grid": event.grid, "kind": event.kind})
        value = msgspec.json.encode(event.as_json())
        if len(value) > PART_BYTES:
            short = Event(event.kind, event.grid, event.timestamp, event.message[:_CAUSE_CHARACTERS])
            value = msgspec.json.encode(short.as_json() | {"truncated": True})
        self._messages.append(Message(self._kafka.events_topic, event.grid.encode(), value))

    def bury(self, record: Record, error: InputError) -> None:
        """The message as it came, as far as a broker with default limits takes it."""
        if self.muted:
            return
        topic = self._kafka.snapshots_topic
        if not self._reasons[error.reason]:
            place = f"topic {topic}, partition {record.partition}, offset {record.offset}"
            _log.warning("%s: %s", place, error.cause, extra={"reason": error.reason})
        self._reasons[error.reason] += 1
        headers = {
            "reason": error.reason,
            "cause": error.cause[:_CAUSE_CHARACTERS],
            "topic": topic,
            "partition": record.partition,
            "offset": record.offset,
            "size": len(record.value or b""),
        }
        self._messages.append(
            Message(
                self._kafka.dead_letter_topic,
                record.key and record.key[:_KEY_BYTES],
                record.value and record.value[:PART_BYTES],
                [(f"lsdf-{name}", str(value).encode(errors="replace")) for name, value in headers.items()],
            )
        )

    def flush(self, log: Log) -> int:
        """Returns the number of dead letters sent."""
        log.append(self._messages)
        letters = self._reasons.total()
        if letters > len(self._reasons):
            _log.warning("%d messages went to %s", letters, self._kafka.dead_letter_topic)
        self._messages, self._reasons = [], Counter()
        return letters
